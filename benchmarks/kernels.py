"""The verifier's inner parts, each on one thread."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import daqp
import numpy as np
import torch

from benchmarks.harness import Harness, Row, one_thread, seconds
from lightning_modules import starting_point
from samegrid.engine.banks import Bank
from samegrid.engine.sampling import Law
from samegrid.engine.walk import Step
from samegrid.kinds.frictionless.hedge import HedgeDual, HedgePolicy
from samegrid.networks.base import StateNetwork
from samegrid.networks.hedge_program import HedgeProgram
from samegrid.reference import solve
from samegrid.runs.frozen import load_run
from samegrid_workflows.setup.config import compose_config
from samegrid_workflows.studies.truth import state_counts
from verify.core.passes import calibration_pass, residual_pass
from verify.kinds.frictionless.audit import FrictionlessAudit
from verify.kinds.frictionless.states import audit_states
from verify.settings import Settings

_DAQP_PATHS = 256


def face_audit(harness: Harness) -> Iterator[Row]:
    audit, trained = _audit(harness, "one_asset")
    problem = audit.dual.problem
    overrides = [
        "verify.state_calibration_paths=16384",
        "verify.relaxations=[0.005,0.01,0.02,0.04,0.08,0.12,0.16]",
    ]
    config = compose_config(["recipe=paper", "budget=paper", *overrides])
    # Untrained networks of the paper's size cost what trained ones do.
    dual = starting_point.distortion_dual(problem, config.recipe.dual, 0)
    policy = starting_point.feasible_policy(problem, config.recipe.policy, 0)
    paper, states = replace(audit, dual=dual, settings=config.verify), []
    with one_thread():
        visits = audit.draw_visits(trained)
        alpha = 0.025 / len(visits)
        ours = seconds(lambda: states.extend(audit_states(audit, visits, alpha, trained)))
        sample = visits[47:49]
        share = sum(problem.steps - v.step for v in sample) / sum(
            problem.steps - v.step for v in visits
        )
        baseline = seconds(lambda: audit_states(paper, sample, alpha, policy)) / share
    counts = state_counts(solve(problem), states)
    found = f"{ours:.1f} s, {counts['found_binding']} of {counts['truly_binding']} found"
    label = f"{baseline:.0f} s: the paper's audit at its budget, scaled from 2 states"
    yield Row(
        "binding rows at 96 states, `one_asset`",
        found,
        label,
        f"{baseline / ours:.0f}× faster",
        "20×, 90% found",
    )


def quadratic_program(harness: Harness) -> Iterator[Row]:
    for name in ("fifty_assets", "mandate"):
        (audit, _), (twin, _) = _audit(harness, name), _audit(harness, name)
        with one_thread():
            # The paths come from a twin, so that the timed cache has seen only other paths.
            dates = list(twin.walk(audit.blocks(Bank.TEST, 4096), law=Law.REAL))
            calibration_pass(audit)
            ours, weights = _batched(audit.dual.program, dates)
            theirs, other = _daqp_loop(audit.dual.program, dates)
        result = f"{theirs / ours:.0f}× faster, equal to {np.abs(weights - other).max():.0e}"
        label = f"{1e6 * theirs:.1f} µs: DAQP in a loop, warm-started"
        yield Row(
            f"the QP on real paths, `{name}`",
            f"{1e6 * ours:.2f} µs a point",
            label,
            result,
            "20×, 1e-9",
        )


def _batched(program: HedgeProgram, dates: list[Step]) -> tuple[float, np.ndarray]:
    weights: list[torch.Tensor] = []

    def sweep() -> None:
        weights[:] = [
            program.solve(d.state.predictors, d.state.coefficients, d.dual.output.hedge).weights
            for d in dates
        ]

    elapsed = seconds(sweep) / (len(dates) * len(dates[0].log_weight))
    return elapsed, torch.stack(weights, dim=1)[:_DAQP_PATHS].flatten(0, 1).numpy()


def _daqp_loop(program: HedgeProgram, dates: list[Step]) -> tuple[float, np.ndarray]:
    """Along each path, so that the last active set is a good start; bounds are passed as bounds."""
    constraints, assets = program.problem.constraints, program.problem.market.assets
    linear = torch.stack(
        [program.linear(d.state.coefficients, d.dual.output.hedge) for d in dates], dim=1
    )
    costs = -linear[:_DAQP_PATHS].flatten(0, 1).numpy()
    lower = [constraints.document.get("min_weight", {}).get(asset, -1e30) for asset in assets]
    upper = [constraints.document.get("max_weight", {}).get(asset, 1e30) for asset in assets]
    general = np.count_nonzero(constraints.matrix, axis=1) > 1
    model = daqp.Model()
    model.setup(
        program.hessian(dates[0].state.coefficients).numpy(),
        costs[0],
        constraints.matrix[general],
        np.concatenate([upper, constraints.limits[general]]),
        np.concatenate([lower, np.full(general.sum(), -1e30)]),
    )
    model.settings = {"primal_tol": 1e-11}
    weights = np.empty_like(costs)

    def loop() -> None:
        for index, cost in enumerate(costs):
            model.update(f=cost)
            weights[index] = model.solve()[0]

    return seconds(loop, 3) / len(costs), weights


def residual_pass_cost(harness: Harness) -> Iterator[Row]:
    for name in ("one_asset", "fifty_assets"):
        yield _residual_row(name, *_audit(harness, name))


def _residual_row(name: str, audit: FrictionlessAudit, policy: StateNetwork) -> Row:
    problem, paths = audit.dual.problem, audit.settings.paths
    count = len(problem.market.predictors)
    networks = cast(HedgeDual, audit.dual), cast(HedgePolicy, policy)

    def shocks_and_networks() -> None:
        for block in audit.blocks(Bank.TEST, paths):
            for noise in block.stream(problem.steps, len(problem.market.assets) + count)[1]:
                for network in networks:
                    network.scaled_outputs(noise.new_zeros(len(noise)), noise[:, :count])

    with one_thread():
        calibration = calibration_pass(audit)
        ours, bare = (
            seconds(lambda: residual_pass(audit, calibration, [policy]), 2),
            seconds(shocks_and_networks, 2),
        )
    label = f"{paths / bare:,.0f}: the shocks and both networks alone"
    return Row(
        f"residual pass, `{name}`",
        f"{paths / ours:,.0f} paths a second",
        label,
        f"{ours / bare:.1f}× slower",
        "at most 2×",
    )


def _audit(harness: Harness, name: str) -> tuple[FrictionlessAudit, StateNetwork]:
    run = load_run(harness.run(name)[0])
    return FrictionlessAudit(run.dual, Settings(), 0, torch.device("cpu")), run.policy
