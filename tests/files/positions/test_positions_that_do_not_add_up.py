"""Lines and tables whose plain sum is not the portfolio."""

import pytest

from samegrid import InputError
from samegrid.files.positions.reading import read_positions

VALUES = "Asset,Market value\nstocks,60\nbonds,40\n"


def read(folder, texts):
    paths = [folder / f"{index}.csv" for index in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, "utf-8")
    return read_positions(paths, ["stocks", "bonds"])


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["Asset,Value (USD)\nstocks,60\n", "Asset,Value (JPY)\nbonds,4000\n"], "currencies"),
        ([f"Asset,Currency,Value\nstocks,{code},60\n" for code in ("USD", "EUR")], "currencies"),
        (["Asset,Value\nstocks,$60\n\nAsset,Value\nbonds,¥4000\n"], "currencies"),
        (["Asset,Long/Short,Value\nstocks,Long,90\nbonds,Short,20\n"], "is short"),
        (["Asset,Quantity,Value\nstocks,9,90\nbonds,-2,20\n"], "is short"),
        ([f"Date,Account,Asset,Value\n2024-0{m}-28,A,stocks,60\n" for m in (1, 2)], "same account"),
        (["Month,Asset,Value\n2024-01-31,stocks,60\n2024-02-29,stocks,70\n"], "one date"),
        (["Kind,Symbol,Value\nSummary,stocks,60\nLot,stocks,24\nLot,stocks,36\n"], "summaries"),
    ],
)
def test_it_is_refused(tmp_path, texts, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, texts)


def test_a_sign_and_its_code_are_one_currency(tmp_path):
    found = read(tmp_path, ["Asset,Value\nstocks,€60\n", "Asset,Value (EUR)\nbonds,40\n"])
    assert (found.weights, found.wealth) == ({"stocks": 0.6, "bonds": 0.4}, 100)


def test_one_account_that_may_be_counted_twice_is_warned_of(tmp_path):
    assert "hold the same" in read(tmp_path, [VALUES, VALUES]).warnings[0]
    stacked = f"As of,2024-01-31\n{VALUES}\nAs of,2024-02-29\n{VALUES.replace('60', '70')}"
    assert "several dates" in read(tmp_path, [stacked]).warnings[0]
