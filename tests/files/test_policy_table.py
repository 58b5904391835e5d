"""Fixed mixes and glide paths from tables, and the CSV that spreadsheets open safely."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

from samegrid.errors import InputError
from samegrid.files.policy_table import read_policy_table, table_from_frame
from samegrid.files.spreadsheet import csv_bytes
from samegrid.model.problem import Problem
from verify.policies.typed_weights import within_limits

ASSETS = ["NO", "0700", "7203"]


@pytest.fixture
def read(tmp_path):
    def read(text, assets=ASSETS, encoding="utf-8"):
        path = tmp_path / "policy.csv"
        path.write_bytes(text.encode(encoding))
        return read_policy_table(path, assets)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "NO,0700,7203\n0.6,-0.125,1e-3",
        "7203\tNO\t0700\r\n0.001\t0.6\t-0.125\r\n",
        "NO;0700;7203\n0,6;-0,125;0,001\n;;\n",
        'NO,0700,7203\n"0,6","-0,125","0,001"\n',
        "NO,0700,7203\n60%,(12.5%),0.1 %\n",
        "Our mix, as agreed\n\n no , 0700 , 7203 \n0.6, −0.125, .001\n\nSource: the committee\n",
        ",NO,0700,7203\n0,0.6,-0.125,0.001\n",
        "NO,0700,7203,Cash\n0.6,-0.125,0.001,0.524\n",
        "NO,0700,7203\n%,%,%\n60,-12.5,0.1\n",
        "Mix,NO,0700,7203,Comment\nBalanced,0.6,-0.125,0.001,as agreed\n",
        "NO,0.6\n0700,-0.125\n7203,0.001\n",
        "Asset;Weight\n7203;0,1%\nno;60%\n0700;-12,5%\n;47,6%\n",
        "Mix\nAs of,2024\n\nNo.,Ticker,Sector,Weight (%),Price\n1,NO,a,60,7\n2,0700,b,-12.5,8\n"
        "3,7203,c,0.1,9\n,Cash,,52.4,\n,Total,,100,\nSource: the committee\n",
        ",0\nNO,0.6\n0700,-0.125\n7203,0.001\n",
        "sep=;\nNO;0700;7203\n0.6;-0.125;0.001\n",
    ],
)
def test_a_fixed_mix_however_it_is_written(read, text, encoding):
    table = read(text, encoding=encoding)
    assert table.times.tolist() == [0]
    np.testing.assert_allclose(table.weights, [[0.6, -0.125, 0.001]])


@pytest.mark.parametrize(
    "text",
    [
        "years to retirement,a\n5,80%\n3,60%\n1,40%\n",
        "a;Years left\n0,4;1\n0,6;3\n0,8;5\n",
        "years_to_target_date,5,3,1\na,0.8,0.6,0.4\n",
    ],
)
def test_a_glide_path_may_count_down_to_the_horizon(read, text):
    table = read(text, ["a"])
    np.testing.assert_allclose(table.weights[:, 0], [0.8, 0.6, 0.4])
    for horizon, times in {5: [0, 2, 4], 2: [-3, -1, 1], 10: [0, 7, 9]}.items():
        timed = table.ending_at(horizon)
        assert timed.times.tolist() == times
        assert any("counts down" in note for note in timed.notes) == (horizon != 5)


def test_years_left_written_as_negative_numbers_are_refused(read):
    with pytest.raises(InputError, match="positive numbers that fall"):
        read("years to retirement,a\n-5,0.8\n0,0.4\n", ["a"])


@pytest.mark.parametrize(
    "text", ["b;Time;a\n0,7;1,125;0,3\n0,4;0;0,6\n", "time,1.125,0\nb,0.7,0.4\na,0.3,0.6\n"]
)
def test_a_glide_path_is_sorted_by_time(read, text):
    table = read(text, ["a", "b"])
    assert table.times.tolist() == [0, 1.125]
    assert table.weights.tolist() == [[0.6, 0.4], [0.3, 0.7]]


def test_one_asset_with_a_decimal_comma_or_leverage(read):
    assert read("US stocks\n0,6\n", ["US stocks"]).weights.tolist() == [[0.6]]
    assert read("US stocks,0.6\n", ["US stocks"]).weights.tolist() == [[0.6]]
    assert read("a,b\n1.5,-0.5\n", ["a", "b"]).weights.tolist() == [[1.5, -0.5]]


def test_a_workbook_with_numeric_headers_behind_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Weights")
    for row in (["time", 7203, 700, "NO"], [0, 0.1, "20%", 0.7], [2, 0.3, 0.3, 0.4]):
        sheet.append(row)
    book.save(tmp_path / "policy.xlsx")
    table = read_policy_table(tmp_path / "policy.xlsx", ASSETS)
    assert table.times.tolist() == [0, 2]
    assert table.weights.tolist() == [[0.7, 0.2, 0.1], [0.4, 0.3, 0.3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stocks,bonds,stocks\n0.3,0.4,0.3\n", "'stocks' appears twice"),
        ("stocks,bnods\n0.6,0.4\n", "'bnods' is not an asset.*Did you mean 'bonds'"),
        (
            "stocks,bonds,cash\n0.5,0.4,0.2\n",
            "column cash: this is 0.2, but the weights leave over 0.1",
        ),
        ("stocks\n0.6\n", "no column for bonds"),
        ("stocks,bonds\n60,40\n", "looks like a percentage. Write 0.6 or 60%"),
        ("stocks,bonds\n95%,5\n", "bonds is 5, which looks like a percentage"),
        ("stocks,bonds\n0,6,0,4\n", "under no column name"),
        ("stocks,bonds\n0.6,\n", "line 2, column bonds: an empty cell"),
        ("stocks,bonds\n0.6,NaN\n", "'NaN' is not a number"),
        ("stocks,bonds\n0.6,0.4\n0.5,0.5\n", "no time column"),
        ("stocks,bonds\n", "no row of weights"),
        ("stocks,0.6\nbonds,0.3\ngold,0.1\n", "line 3: 'gold' is not an asset"),
        ("gold,0.1\nstocks,0.6\nbonds,0.3\n", "line 1: 'gold' is not an asset"),
        ("stocks,0.6\nbonds,\n", r"line 2 \(bonds\): an empty cell"),
        ("stocks,0.6\n", "no line for bonds"),
        ("stocks,0,6\nbonds,0,4\n", "several columns of figures"),
        ("stocks,0.6\nbonds,0.3\ntotal,1\n", "the weights add up to 0.9"),
        ("time,stocks,bonds\n1,0.6,0.4\n", "the first must be 0"),
        ("time,stocks,bonds\n2030,0.6,0.4\n", "years from the start"),
        ("time,stocks,bonds\n0,0.6,0.4\n0,0.5,0.5\n", "line 3: the time 0 appears twice"),
        ("time,stocks,bonds\nmonths,%,%\n0,0.6,0.4\n", "'months' is not a number"),
        ("", "is empty"),
    ],
)
def test_a_bad_table_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, ["stocks", "bonds"])


def test_exported_names_are_not_formulas_and_read_back(tmp_path):
    path, assets = tmp_path / "weights.csv", ["=1+1", "-x", "@y", "é;=2"]
    path.write_bytes(csv_bytes(["time", *assets], [[0, *np.array([-0.25, 0.5, 0.125, 0.1])]]))
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, row = csv.reader(file)
    assert header == ["time", "'=1+1", "'-x", "'@y", "é;=2"]
    assert row == ["0", "-0.25", "0.5", "0.125", "0.1"]
    assert read_policy_table(path, assets).weights.tolist() == [[-0.25, 0.5, 0.125, 0.1]]


def test_a_frame_is_read_like_a_file():
    frame = pd.DataFrame({"b": [0.7, 0.4], "a": [0.3, 0.6]}, pd.Index([2, 0], name="time"))
    for given in (frame, frame.reset_index()):
        assert table_from_frame(given, ["a", "b"]).weights.tolist() == [[0.6, 0.4], [0.3, 0.7]]
    with pytest.raises(InputError, match="the policy, row 0, column b: the weight of b is 70"):
        table_from_frame(100 * frame, ["a", "b"])


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("50.00%,16.67%,16.67%,16.67%", np.array([0.5, 0.1667, 0.1667, 0.1667]) - 0.000025),
        ("33%,33%,33%,0", [1 / 3, 1 / 3, 1 / 3, 0]),
        ("0.667,0.111,0.111,0.111", [2 / 3, 1 / 9, 1 / 9, 1 / 9]),
        ("0.4,0.3,0.2,0.1", None),
        ("0.4,0.3,0.2,0.2", None),
        ("60%,39%,0,0", None),
        ("50.00%,17.00%,17.00%,17.00%", None),
        ("67%,11%,11%,11%", None),
    ],
)
def test_only_the_rounding_of_typed_digits_is_projected_away(read, typed, meant):
    market = {"rate": 0, "assets": list("ABCD"), "premium": 4 * [0.05], "volatility": 4 * [0.2]}
    limits = {"min_weight": 0, "max_weight": 2 / 3, "min_total": 1, "max_total": 1}
    problem = Problem.from_document(
        {"horizon": 1, "steps": 4, "risk_aversion": 3, "market": market, "constraints": limits}
    )
    table = read(f"A,B,C,D\n{typed}\n", list("ABCD"))
    weights, notes = within_limits(table, problem)
    np.testing.assert_allclose(weights[0], table.weights[0] if meant is None else meant, atol=1e-12)
    assert len(notes) == (meant is not None)
