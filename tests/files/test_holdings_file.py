"""``--holdings FILE``, as brokers and spreadsheets write it."""

import pytest

from samegrid.errors import InputError
from samegrid_cli.holdings import read_holdings


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "held.csv").write_text(text)
        return read_holdings([str(tmp_path / "held.csv")], ["stocks", "gold", "bonds"])

    return read


@pytest.mark.parametrize(
    "text",
    [
        "date,stocks,bonds\n45379,0.355,0.2\n",
        "As of,bonds,stocks\n20240328,0.2,0.355\n",
        "Name,Value,Weight\n,USD,%\nstocks,35500,35.5\nbonds,20000,20\nCash,44500,44.5\n",
        "Name,Weight (%),Shares\n-,-,-\nstocks,35.5,1200\nbonds,20,300\n",
        "Weights\nNo.,,Share\n1,stocks,0.355\n2,bonds,0.2\n",
    ],
)
def test_dates_and_units_are_not_taken_for_weights(read, text):
    assert read(text) == pytest.approx([0.355, 0, 0.2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,stocks\n2024-02-29,0.3\n2024-03-28,0.4\n", "2 rows of weights. Keep today's alone"),
        ("time,stocks\n0,0.3\n1,0.4\n", "2 rows of weights. Keep today's alone"),
        ("date,stocks,bnds\n45379,0.355,0.2\n", "Did you mean 'bonds'"),
        ("Name,Weight,Weight\n,now,target\nstocks,0.3,0.4\nbonds,0.2,0.1\n", "several columns"),
    ],
)
def test_a_file_that_leaves_the_holdings_open_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
