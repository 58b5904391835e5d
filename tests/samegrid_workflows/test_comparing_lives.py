"""`compare` on lives: what does retiring a year later bring?"""

import pytest
from kind_cases import CASES

import samegrid_workflows as jobs
from lightning_modules import train
from samegrid import InputError, Problem
from samegrid.reference import solve

RECIPE = {"dual": {"steps": 40, "paths": 64, "width": 16}, "selection_paths": 64}


def retiring_at(age, **keys):
    return Problem.from_moments(
        {"stocks": 0.04}, [[0.03]], rate=0.01, horizon=4, steps=4, risk_aversion=3, age=64,
        initial_wealth=1e5, constraints={"min_weight": 0, "max_total": 1},
        cash_flows={"pay": {"amount": 3e4, "until": age}}, **({"spending": {}} | keys),
    )  # fmt: skip


@pytest.fixture(scope="module")
def early():
    return train(retiring_at(65), None, RECIPE)


def test_a_later_retirement_is_bracketed_in_money_and_percent(early, capsys):
    late = train(retiring_at(66), None, RECIPE)
    first, second = (solve(run.problem, nodes=200).certainty_equivalent for run in (early, late))
    result = jobs.compare(early, late, settings={"paths": 1024, "calibration_paths": 256})
    found = result.runs[1]
    assert found.given_up_money.lower <= first - second <= found.given_up_money.upper < -7000
    percent = found.given_up_percent
    assert percent.lower <= 100 * (1 - second / first) <= percent.upper < percent.lower + 1
    assert found.differs_in == ["cash_flows.pay"]
    assert found.given_up_bp_per_year is None
    assert "Sure spending a year" in str(result)
    assert result.table().loc["run 2", "given_up_percent_upper"] == percent.upper
    assert any("work that earns an income" in warning for warning in result.warnings)


def test_another_investor_is_refused(early):
    patient = train(retiring_at(65, spending={"discount": 0.9}), None, {"dual": {"steps": 0}})
    with pytest.raises(InputError, match="differ in spending"):
        jobs.compare(early, patient)
    with pytest.raises(InputError, match=r"only one of .* has cash flows"):
        jobs.compare(early, CASES["frictionless"]().run)
