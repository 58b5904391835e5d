"""Problem files as people save them, and the messages for bad ones."""

import copy

import pytest
import yaml

from samegrid.errors import InputError
from samegrid.model.problem_file import MAX_FILE_MB, check_problem, read_problem_file

TEXT = """\
horizon: 3.0
steps: 36
risk_aversion: 4.0
market:
  rate: 0.04
  assets: [equity, crédit]
  premium: [0.05, 0.02]
  volatility: [0.16, 0.07]
  correlation: [[1, 0.3], [0.3, 1]]
  predictors:
    - name: yield
      mean_reversion: 0.1
      volatility: 0.15
      correlation: [-0.9, -0.3]
      slope: [0.06, 0.01]
constraints:
  min_weight: 0.0
  max_weight: {crédit: 0.4}
  max_total: 1.0
  linear:
    duration: {weights: {crédit: 6.0}, min: 0.5, max: 2.0}
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "problem.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return check_problem(read_problem_file(path)[0])

    return load


def edited(old, new):
    assert old in TEXT
    return TEXT.replace(old, new)


def test_defaults_are_filled_and_a_second_check_changes_nothing(load):
    checked = load(TEXT)
    assert checked.warnings == []
    assert checked.document["initial_wealth"] == 1.0
    assert checked.document["market"]["predictors"][0]["start"] == 0.0
    assert checked.document["constraints"]["min_weight"] == {"equity": 0.0, "crédit": 0.0}
    assert check_problem(copy.deepcopy(checked.document)).document == checked.document


SAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "cp1252": TEXT.encode("cp1252"),
    "one cp1252 byte": TEXT.encode().replace("é".encode(), b"\xe9", 1),
    "Windows line ends": TEXT.replace("\n", "\r\n"),
    "exponent": edited("rate: 0.04", "rate: 4e-2"),
    "quoted number": edited("steps: 36", "steps: '36'"),
    "minus sign": edited("-0.9", "\N{MINUS SIGN}0.9"),
    "no-break spaces": TEXT.replace(" ", "\N{NO-BREAK SPACE}"),
    "split accent": TEXT.replace("é", "e\N{COMBINING ACUTE ACCENT}", 1),
    "code fence": f"```yaml\n{TEXT}```\n",
}


@pytest.mark.parametrize("how", SAVED)
def test_the_way_it_was_saved_makes_no_difference(load, how):
    assert load(SAVED[how]).document == load(TEXT).document


@pytest.mark.parametrize("ticker", ["NO", "7203", "0700", "^GSPC", "BRK.B", "1e3", "null", "on"])
def test_tickers_stay_as_written(load, ticker):
    document = load(TEXT.replace("crédit", ticker)).document
    assert document["market"]["assets"] == ["equity", ticker]
    assert document["constraints"]["max_weight"] == {ticker: 0.4}


def test_interpolations_and_tags_are_inert(load, tmp_path, monkeypatch):
    monkeypatch.setenv("SAMEGRID_TEST_RATE", "0.01")
    name = "${oc.env:SAMEGRID_TEST_RATE}"
    assert load(edited("equity", f"'{name}'")).document["market"]["assets"][0] == name
    with pytest.raises(InputError, match=r"market\.rate must be a number"):
        load(edited("0.04", name))
    folder = tmp_path / "made"
    with pytest.raises(InputError, match=r"market\.rate must be a number"):
        load(edited("0.04", f"!!python/object/apply:os.mkdir ['{folder}']"))
    assert not folder.exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("risk_aversion", "risk_aversoin", "unknown key risk_aversoin.*'risk_aversion'"),
        ("max_total", "max_totl", r"constraints\.max_totl.*'max_total'"),
        ("{crédit: 0.4}", "{credit: 0.4}", "unknown asset 'credit'.*'crédit'"),
        ("horizon: 3.0\n", "", "horizon is missing"),
        ("[0.05, 0.02]", "[0.05]", r"market\.premium must list 2 numbers"),
        ("[0.05, 0.02]", "[0,05, 0,02]", "decimal mark is a point"),
        ("[0.06, 0.01]", "[0.06, 0.01, 0.1]", r"predictors\[0\]\.slope must list 2"),
        ("0.04", ".nan", r"market\.rate is \.nan"),
        ("0.04", "1e999", r"market\.rate .* limit"),
        ("0.04", "4%", "0.05 for 5%"),
        ("0.16", "0", "volatility of equity must be above 0"),
        ("0.3], [0.3", "1], [1", r"market\.correlation is not positive definite"),
        ("[0.3, 1]]", "[0.2, 1]]", "symmetric"),
        ("[-0.9, -0.3]", "[-0.9, 0.9]", "joint correlation matrix"),
        ("risk_aversion: 4.0", "risk_aversion: 0.9", "risk_aversion must be from 1"),
        ("min: 0.5, max: 2.0", "min: 3", r"together: crédit\.max, duration\.min\."),
        ("min_weight: 0.0", "min_weight: {equity: 1}", r"equity\.min, total\.max, duration\.min"),
        ("steps: 36", "steps: 36\nsteps: 12", "line 3: the key 'steps' appears twice"),
        ("{crédit: 0.4}", "{crédit: 0.4, crédit: 0.5}", "'crédit' appears twice"),
        ("[equity, crédit]", "[crédit, crédit]", "'crédit' twice"),
        ("  rate", "\trate", "line 5.*spaces, not tabs"),
        ("steps: 36", "steps: 36.5", "steps must be a whole number"),
        ("steps: 36", "steps: 1000000", "from 1 to 3000"),
        ("horizon: 3.0", "horizon: 360", "horizon is in years"),
        ("0.04", "[" * 50 + "]" * 50, "nested deeper"),
    ],
)
def test_bad_input_is_named(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(edited(old, new))


def test_empty_missing_and_oversized_input(load, tmp_path):
    with pytest.raises(InputError, match="is empty"):
        load("# nothing\n")
    with pytest.raises(InputError, match="cannot read"):
        read_problem_file(tmp_path / "absent.yaml")
    with pytest.raises(InputError, match=f"{MAX_FILE_MB} MB"):
        load(b" " * (MAX_FILE_MB * 2**20 + 1))
    content = yaml.safe_load(TEXT)
    content["market"]["assets"] = [f"a{i}" for i in range(501)]
    with pytest.raises(InputError, match="501 entries; the limits are 1 to 500"):
        check_problem(content)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rate: 0.04", "rate: 4", "write 0.04 for 4%"),
        ("[0.16, 0.07]", "[16, 7]", "market.volatility has 16"),
        ("{crédit: 0.4}", "{crédit: 40}", "constraints.max_weight has 40"),
        ("mean_reversion: 0.1", "mean_reversion: 0", "does not revert"),
        ("max_total: 1.0", "max_total:", "constraints.max_total has no value"),
    ],
)
def test_odd_figures_get_a_warning(load, old, new, message):
    (warning,) = load(edited(old, new)).warnings
    assert message in warning
