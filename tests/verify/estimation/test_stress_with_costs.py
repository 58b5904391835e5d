"""Stress with trading costs, against the dynamic program of the drawn market."""

from markets import bundled

from lightning_modules import train
from samegrid import Problem
from samegrid.reference import solve
from verify.baselines.policies import baseline_policies
from verify.estimation.result import StressResult
from verify.policies.files import load_policy_file


def test_the_brackets_hold_the_true_losses_with_costs(tmp_path, command):
    problem = bundled("one_asset_costs", steps=4, estimation={"years": 20})
    run = train(problem, tmp_path / "run", {"dual": {"steps": 0}, "selection_paths": 16})
    (mix := tmp_path / "mix.csv").write_text(f"{problem.market.assets[0]}\n0.5\n")
    options = "--draws", 1, "wandb.mode=off"
    command("stress", tmp_path / "run", *options)
    command("stress", tmp_path / "run", "--policy", mix, "--rebalance", "every=2", *options)
    (own,), (users,) = (
        StressResult.read(path).draws
        for path in (tmp_path / "run/stress.json", *tmp_path.glob("run/audits/*/stress.json"))
    )
    solution = solve(Problem.from_document(problem.document() | {"market": own.market}), nodes=81)
    pairs = [
        (own.loss_bp_per_year, run.policy),
        (users.loss_bp_per_year, load_policy_file(str(mix), problem, "every=2").policy),
        *((own.baselines[name], rule) for name, rule in baseline_policies(problem).items()),
    ]
    for bracket, policy in pairs:
        truth = solution.evaluate(policy).loss_bp_per_year
        assert bracket.lower - 0.02 <= truth <= bracket.upper + 0.02  # the coarse grid's error
        assert bracket.upper - bracket.lower < max(0.5 * truth, 6)
