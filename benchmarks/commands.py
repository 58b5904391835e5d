"""Whole processes, as a user starts them."""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from benchmarks.harness import Cost, Harness, Row, seconds
from conf import bundled_problems
from lightning_modules.paper import BackpropPrimalModule
from lightning_modules.starting_point import feasible_policy
from samegrid.engine.banks import Bank, Shocks
from samegrid.model.problem import load_problem
from samegrid.model.synthetic import synthetic_problem
from samegrid.runs.recipe import PolicyRecipe
from verify.certificate import CertificateRecord
from verify.outward import upward


def start_up(harness: Harness) -> Iterator[Row]:
    text = bundled_problems()["us_industries"].read_text()
    (harness.scratch / "bad.yaml").write_text(text.replace("min_weight: 0.0", "min_weight: 0.2"))
    helped = min(harness.command("--help").seconds for _ in range(3))
    refused = min(harness.command("run", "bad.yaml", status=2).seconds for _ in range(3))
    yield Row("`samegrid --help`", f"{helped:.2f} s", "", "", "under 1 s")
    yield Row("refusing contradictory limits", f"{refused:.2f} s", "", "", "under 2 s")


def whole_run(harness: Harness) -> Iterator[Row]:
    cost = harness.run("one_asset")[1]
    recipe = PolicyRecipe("feasible", width=128, depth=3, paths=8192)
    policy = feasible_policy(load_problem(bundled_problems()["one_asset"]), recipe, 0)
    module, optimiser = BackpropPrimalModule(policy, recipe), torch.optim.Adam(policy.parameters())

    def step() -> None:
        optimiser.zero_grad()
        module.loss(Shocks(0, Bank.TRAINING, 1, 0, recipe.paths)).backward()
        optimiser.step()

    baseline = 6500 * seconds(step, 4)
    label = (
        f"{baseline:.0f} s: 6,500 plain DPO steps at the paper's size, scaled from the best of 4"
    )
    yield Row(
        "`run one_asset`", _cost(cost), label, f"{baseline / cost.seconds:.0f}× faster", "800×"
    )


def fifty_assets(harness: Harness) -> Iterator[Row]:
    one, fifty = harness.run("one_asset")[1], harness.run("fifty_assets")[1]
    ratio = f"{fifty.seconds / one.seconds:.1f}× the time"
    yield Row("`run fifty_assets`", _cost(fifty), "`run one_asset`", ratio, "at most 3×")


def two_ranks(harness: Harness) -> Iterator[Row]:
    folder = harness.run("one_asset")[0]

    def audit(name: str, ranks: int, paths: int) -> float:
        sizes = f"verify.paths={paths}", "verify.state_paths=4096", "wandb.mode=off"
        return harness.command(
            "verify", folder, *sizes, f"trainer.devices={ranks}", "--out", name, threads=1
        ).seconds

    large, small = 2**20, 2**18
    alone = {paths: audit(f"one-rank-{paths}", 1, paths) for paths in (large, small)}
    for paths, one in alone.items():
        two = audit(f"two-ranks-{paths}", 2, paths)
        yield Row(
            f"`verify` on two ranks, {paths:,} paths",
            f"{two:.1f} s",
            f"{one:.1f} s on one",
            f"{one / two:.2f}× faster",
            "1.7×",
        )
    with ThreadPoolExecutor(2) as pool:
        both = max(pool.map(audit, ("left", "right"), (1, 1), (small, small)))
    in_turn = 2 * alone[small]
    yield Row(
        "the machine's limit: two unrelated one-rank jobs",
        f"{both:.1f} s",
        f"{in_turn:.1f} s in turn",
        f"{in_turn / both:.2f}× faster",
        "",
    )


def scaling(harness: Harness) -> Iterator[Row]:
    folder, whole = harness.run("one_asset")
    usual, tenfold = (
        harness.command(
            "verify", folder, f"verify.paths={paths}", "verify.states=0", "--out", f"paths-{paths}"
        )
        for paths in (32768, 327680)
    )
    ratio = f"{tenfold.seconds / usual.seconds:.1f}× the time"
    yield Row(
        "`verify` with 10× the paths, no states",
        _cost(tenfold),
        _cost(usual),
        ratio,
        "at most 11×, flat memory",
    )
    longer = harness.command("run", "one_asset", "problem.steps=300")
    ratio = f"{longer.seconds / whole.seconds:.1f}× the time"
    yield Row(
        "`run one_asset` with 10× the dates", _cost(longer), _cost(whole), ratio, "at most 11×"
    )


def life_scaling(harness: Harness) -> Iterator[Row]:
    folder, whole = harness.run("retiree")
    lean = "verify.states=0", "verify.baseline_paths=0"
    usual, tenfold = (
        harness.command("verify", folder, f"verify.paths={paths}", *lean, "--out", f"life-{paths}")
        for paths in (4096, 40960)
    )
    longer = harness.command("run", "retiree", "problem.steps=400")
    for what, cost, base, target in (
        ("`verify` of `retiree` with 10× the paths", tenfold, usual, "at most 11×, flat memory"),
        ("`run retiree` with 10× the dates", longer, whole, "at most 11×"),
    ):
        ratio = f"{cost.seconds / base.seconds:.1f}× the time"
        yield Row(what, _cost(cost), _cost(base), ratio, target)


def two_hundred_assets(harness: Harness) -> Iterator[Row]:
    problem = synthetic_problem(200, 5, position_limit=0.05)
    yield _large(harness, "200 assets, 5 predictors, 411 rows", problem, "1e-5, 150 s")


def five_hundred_assets(harness: Harness) -> Iterator[Row]:
    problem = synthetic_problem(500, 10, position_limit=0.05)
    yield _large(harness, "500 assets, 10 predictors, 1,011 rows", problem, "1e-5, 900 s, 4 GB")


def daily_dates(harness: Harness) -> Iterator[Row]:
    problem = synthetic_problem(50, 2) | {"horizon": 10.0, "steps": 2520}
    yield _large(harness, "50 assets, 2 predictors, 2,520 dates", problem, "1200 s, 4 GB")


def _large(harness: Harness, what: str, problem: dict[str, Any], target: str) -> Row:
    path = harness.scratch / f"large-{what.split()[0]}.yaml"
    path.write_text(json.dumps(problem))
    folder, cost = harness.run(str(path))
    residual = CertificateRecord.read(folder / "certificate.json").residual.upper
    result = "withheld" if residual is None else f"residual {upward(residual)}"
    return Row(what, _cost(cost), "", result, target)


def _cost(cost: Cost) -> str:
    return f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB"
