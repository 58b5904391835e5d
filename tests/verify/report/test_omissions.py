"""What the model or the problem lacks is said, and nothing else is offered for it."""

import pytest
from checkout import TESTS
from in_process import call

import verify
from samegrid import load_problem
from verify.report.omissions import omissions


def left_out(name):
    return " ".join(omissions(load_problem(name))).lower()


def test_a_problem_lists_only_what_it_leaves_out():
    for word in ("contributions", "spending", "trading costs", "taxes"):
        assert word in left_out("merton")
    assert "trading costs" not in left_out("one_asset_costs")
    assert "spending" not in left_out("retiree") and "taxes" in left_out("retiree")


def test_the_reports_assumptions_have_the_list():
    stored = verify.Certificate.read(TESTS / "format_1" / "certificate.json")
    assert "Contributions and income" in stored.plot("assumptions").html


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("problem.constraints.max_turnover=0.5", "does not model a limit on turnover"),
        ("constraints.max_turnover=0.5", "does not model a limit on turnover"),
        ("problem.tax_rate=0.2", "does not model taxes"),
        ("problem.constraints.locked=[stock]", "does not model a locked"),
        ("+problem.costs.fixed=5", "does not model fixed"),
        ("problem.constraints.max_drawdown=0.2", "does not model a limit on drawdown"),
        ("problem.contributions=100", "goes under cash_flows"),
        ("problem.costs.liquidat=true", "Did you mean 'liquidate'"),
    ],
)
def test_a_key_for_what_is_not_modelled_says_so(override, message):
    refusal = call("train", "one_asset_costs", override, status=2).stderr
    assert message in refusal and refusal.count("Did you mean") == message.count("Did you mean")
