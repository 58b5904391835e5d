"""Life tables as they are published and saved."""

import pandas as pd
import pytest
import yaml

from samegrid import load_problem
from samegrid.errors import InputError
from samegrid.files.life_table import read_life_table

WOMEN = {65: 0.0099, 66: 0.0107, 67: 0.0117}
MEN = {65: 0.016, 66: 0.0171, 67: 0.0184}


def rows(pattern):
    return "".join(
        pattern.format(age=age, next=age + 1, q=q, male=MEN[age], percent=100 * q, mille=1000 * q)
        + "\n"
        for age, q in WOMEN.items()
    )


def read(tmp_path, text, column=None):
    path = tmp_path / "table.csv"
    path.write_text(text)
    return read_life_table(path, column)[0]


BY_SEX = (
    "Period life table, 2017\n"
    "Exact age,Male,,,Female,,\n"
    + ",Death probability,Number of lives,Life expectancy" * 2
    + "\n"
    + rows('{age},{male},"79,795",17.9,{q},"87,488",20.5')
    + "Source: an office of statistics\n"
)
SAVED = {
    "plain": ("age,q\n" + rows("{age},{q}"), None),
    "no header": (rows("{age},{q}"), None),
    "decimal commas": ("Alter;qx\n" + rows("{age};{q}").replace(".", ","), None),
    "percent signs": ("age,q\n" + rows("{age},{percent:.2f}%"), None),
    "percent in the header": ("age,q (%)\n" + rows("{age},{percent:.2f}"), None),
    "per thousand": ('age,"Deaths per 1,000"\n' + rows("{age},{mille:.1f}"), None),
    "ages across": ("age,65,66,67\nq,0.0099,0.0107,0.0117\n", None),
    "age last, with row numbers": (",q,age\n0,0.0099,65\n1,0.0107,66\n2,0.0117,67\n", None),
    "intervals": ("Age,q(x),l(x),e(x)\n" + rows("{age}-{next},{q},87488,20.5"), None),
    "spaces": ("Year Age mx qx ax lx dx\n" + rows("2017 {age} {male} {q} 0.5 87488 864"), None),
    "one of two": ("age,q_male,q_female\n" + rows("{age},{male},{q}"), "female"),
    "one of two years": ("age,2016,2017\n" + rows("{age},{male},{q}"), "2017"),
    "grouped by sex": (BY_SEX, "Female"),
}


@pytest.mark.parametrize(("text", "column"), SAVED.values(), ids=SAVED)
def test_each_layout_gives_the_same_chances(tmp_path, text, column):
    assert read(tmp_path, text, column) == WOMEN


def test_male_does_not_select_female(tmp_path):
    assert read(tmp_path, BY_SEX, "male") == MEN


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (BY_SEX, None, "'Male Death probability', 'Female Death probability'. Name one"),
        ("age,M,F\n" + rows("{age},{mille},{q}"), None, "several columns"),
        ("age,q\n" + rows("{age},{q}").replace(".", ","), None, "several columns"),
        (BY_SEX, "women", "no column 'women'"),
        ("age,px\n" + rows("{age},0.99"), None, "1 - p"),
        ("age,sex,q\n" + rows("{age},F,{q}") + rows("{age},M,{male}"), None, "line 5.*again"),
        ("age,q\n65,0.01\n66,0.02\n67,o.03\n68,0.04\n", None, "line 4: 'o.03' is not a number"),
        ("date,price\n2020-01-31,5\n2020-02-29,6\n", None, "not a life table"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, column, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, column)


def test_a_workbook_beside_the_problem_file_is_stored_in_the_problem(tmp_path):
    with pd.ExcelWriter(tmp_path / "tables.xlsx") as book:
        for sheet, table in (("Men", MEN), ("Women", WOMEN)):
            pd.Series(table, name="qx").rename_axis("age").to_excel(book, sheet_name=sheet)
    document = load_problem("retiree").document() | {"horizon": 4, "steps": 4}
    document["mortality"] = {"file": "tables.xlsx", "column": "women"}
    (tmp_path / "life.yaml").write_text(yaml.safe_dump(document))
    stored = load_problem(tmp_path / "life.yaml").document()["mortality"]
    assert stored == {str(age): chance for age, chance in WOMEN.items()}
