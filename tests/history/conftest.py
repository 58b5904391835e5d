import argparse
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import yaml

from samegrid.errors import InputError
from samegrid.model.problem_file import check_problem, read_problem_file
from samegrid_cli import fit as command


@pytest.fixture
def fit(tmp_path, capsys):
    """Fit a path, a frame, text or bytes. A refusal must leave nothing written."""

    def fit(history, *flags):
        if not isinstance(history, Path):
            text = history.to_csv() if isinstance(history, pd.DataFrame) else history
            history = tmp_path / "history.csv"
            history.write_bytes(text.encode() if isinstance(text, str) else text)
        out = tmp_path / "fitted.yaml"
        out.unlink(missing_ok=True)
        parser = argparse.ArgumentParser()
        command.add_arguments(parser)
        try:
            status = command.execute(
                parser.parse_args([str(history), *map(str, flags), "--out", str(out)])
            )
        except InputError:
            assert not out.exists()
            raise
        assert status == 0
        text = out.read_text(encoding="utf-8")
        market = yaml.safe_load(text)["market"]
        checked = check_problem(read_problem_file(out)[0]).document["market"]
        assert checked["assets"] == market["assets"]
        printed = capsys.readouterr()
        return SimpleNamespace(market=market, text=text, out=printed.out, err=printed.err)

    return fit
