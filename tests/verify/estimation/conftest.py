import pytest
from markets import QUICK, bundled

from lightning_modules import train
from samegrid_cli.main import main


@pytest.fixture(scope="session")
def stocks_run(tmp_path_factory):
    """The bundled stock market over three years of half-yearly dates. Read only."""
    folder = tmp_path_factory.mktemp("stress") / "stocks"
    train(bundled("us_stocks", horizon=3, steps=6), folder, QUICK)
    return folder


@pytest.fixture
def command(capsys):
    """Run ``samegrid`` in this process; what it printed comes back."""

    def run(*arguments, status=0):
        found = main([*map(str, arguments)])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run
