"""Hundreds of independent certificates against the exact answer: does 95% mean 95%?"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from scipy.stats import binomtest
from torch import Tensor

from samegrid.errors import InputError, suggestion
from samegrid.jobs import ranks
from samegrid.jobs.progress import no_progress
from samegrid.kinds.frictionless.hedge import HedgeDual, HedgePolicy
from samegrid.model.problem import Problem
from samegrid.networks.base import Policy
from samegrid.reference import PolicyError, Solution, solve
from samegrid.reference.diagnostics import dual_excess_at
from samegrid.runs.frozen import FrozenRun
from samegrid_workflows.setup.config import Config
from samegrid_workflows.studies import rule_coverage
from samegrid_workflows.studies.context import Row, StudyContext, bundled
from samegrid_workflows.studies.rule_markets import rule_market
from samegrid_workflows.studies.truth import holds, optimum_holds, state_counts
from verify.audit import error_budget
from verify.certificate import CertificateRecord

_MARKETS = ("merton", "one_asset", "us_stocks", "twenty_years", "mostly_cash")
# The share of today's weights that a fixed mix holds throughout.
_FIXED_MIXES = {"poor": 0.6, "near": 0.99}
_KINDS = ("good", "half_trained", "plain", *_FIXED_MIXES)
_HALF_TRAINED_STEPS, _BATCH, _SIGNIFICANCE = 16, 20, 0.05
_NAIVE = "normal bound, not issued"


@dataclass(frozen=True)
class Case:
    run: FrozenRun
    policy: Policy | None
    config: Config


@dataclass(frozen=True)
class Truth:
    solution: Solution
    error: PolicyError
    long_run: CertificateRecord
    companion_loss: float


def run(study: StudyContext) -> bool:
    known = [*(f"{market}-{kind}" for market in _MARKETS for kind in _KINDS), *rule_coverage.CASES]
    for name in study.sizes["cases"]:
        if name not in known:
            raise InputError(
                f"study.cases has the unknown case {name!r}. {suggestion(name, known)}"
            )
    rules = [name for name in study.sizes["cases"] if name in rule_coverage.CASES]
    repeated = [name for name in study.sizes["cases"] if name not in rules]
    parts = (_run_repeated, repeated), (rule_coverage.run, rules)
    passed = [part(study, cases) for part, cases in parts if cases]
    return all(passed)


def _run_repeated(study: StudyContext, cases: list[str]) -> bool:
    rows = [row for name in cases for row in _case_rows(study, name)]
    issued = [row for row in rows if row["statement"] != _NAIVE]
    for row in rows:
        row["below_nominal"] = row["p_value"] < _SIGNIFICANCE / len(issued)
    study.table("coverage", rows, shown=False)
    shown = [row for row in rows if row["statement"] == "all" or row["held"] < row["stated"]]
    study.table("coverage_summary", shown)
    with study.figure("coverage", xlabel="share of certificates with no false statement") as axes:
        whole = [row for row in rows if row["statement"] == "all"]
        for row in whole:
            axes.plot([row["coverage_low"], row["coverage_high"]], [row["case"]] * 2, color="C0")
            axes.plot([row["coverage"]], [row["case"]], "o", color="C0")
        axes.axvline(whole[0]["nominal"], color="grey", label="nominal")
    return not any(row["below_nominal"] for row in issued)


def _case_rows(study: StudyContext, name: str) -> list[Row]:
    case = cache(partial(_case, study, name))
    truth = cache(lambda: _truth(study, case()))
    first, count = study.plan.default.seed + 1, study.sizes["replications"]

    def batch(seeds: range) -> list[Row]:
        certificates = [
            study.certify(case().run, case().config, case().policy, seed=seed) for seed in seeds
        ]
        return [_judge(certificate, truth()) for certificate in certificates]

    batches = [range(first + i, first + min(i + _BATCH, count)) for i in range(0, count, _BATCH)]
    keys = {f"{name}-{seeds[0]}-{seeds[-1]}": seeds for seeds in batches}
    if not all(study.is_kept(key) for key in keys):
        truth()  # all ranks train and measure together, and then each takes its own seeds
    parts = ranks.shared_map(
        lambda key: study.kept(key, partial(batch, keys[key])), list(keys), name
    )
    outcomes = [outcome for part in parts for outcome in part]
    rows = []
    for statement, nominal in _nominal(_config(study, name)).items():
        stated = [outcome[statement] for outcome in outcomes if outcome.get(statement) is not None]
        row = {"case": name, "statement": statement, "nominal": nominal, "certificates": count}
        row |= {
            "warned": sum(outcome["warned"] for outcome in outcomes),
            "stated": len(stated),
            "held": sum(stated),
        }
        if not stated:
            rows.append(row | {"p_value": 1.0})
            continue
        low, high = binomtest(sum(stated), len(stated)).proportion_ci()
        p_value = float(binomtest(sum(stated), len(stated), nominal, alternative="less").pvalue)
        rows.append(
            row
            | {
                "coverage": sum(stated) / len(stated),
                "coverage_low": float(low),
                "coverage_high": float(high),
                "p_value": p_value,
            }
        )
    return rows


def _config(study: StudyContext, name: str) -> Config:
    config, sizes = study.plan.default, study.sizes
    settings = replace(
        config.verify,
        baseline_paths=0,
        **{key: sizes[key] for key in ("paths", "calibration_paths", "states")},
    )
    if name.endswith("-plain"):
        # The paper's sampling, dual and bounds; its calibration would only add a floor.
        settings = replace(
            settings,
            sampling="plain",
            narrow=False,
            bounds="normal",
            states=0,
            paths=sizes["plain_paths"],
        )
    if name.partition("-")[2] in _FIXED_MIXES:
        # Statements at states do not depend on the policy, so the good case has tested them.
        settings = replace(settings, states=0)
    recipe = config.recipe
    if name.endswith("-half_trained"):
        recipe = replace(
            recipe,
            dual=replace(recipe.dual, steps=_HALF_TRAINED_STEPS),
            policy=replace(recipe.policy, steps=0),
        )
    return replace(config, recipe=recipe, verify=settings)


def _problem(market: str) -> Problem:
    if market == "twenty_years":
        return replace(bundled("us_stocks"), horizon=20.0, steps=80, risk_aversion=10.0)
    return rule_market(market) if market == "mostly_cash" else bundled(market)


def _case(study: StudyContext, name: str) -> Case:
    market, _, kind = name.partition("-")
    config, problem = _config(study, name), _problem(market)
    frozen = study.trained(name if kind == "half_trained" else market, problem, config)
    if kind not in _FIXED_MIXES:
        return Case(frozen, None, config)
    zero = torch.zeros(1, dtype=torch.float64)
    weights = _FIXED_MIXES[kind] * frozen.policy(zero, zero + 1, problem.start(1))

    def fixed_mix(time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        return weights.expand(len(time), -1)

    return Case(frozen, fixed_mix, config)


def _truth(study: StudyContext, case: Case) -> Truth:
    """The dual's own excess has no closed form: a long run with a seed of its own measures it."""
    sizes: dict[str, Any] = {
        "paths": study.sizes["long_run_paths"],
        "states": 0,
        "sampling": "shifted",
    }
    with no_progress():
        long_run = study.certify(case.run, case.config, **sizes)
    solution, dual = solve(case.run.problem), case.run.dual.cpu()
    assert isinstance(dual, HedgeDual)
    companion = HedgePolicy.companion_of(dual).requires_grad_(False)
    return Truth(
        solution,
        solution.evaluate(case.policy or case.run.policy),
        long_run,
        solution.evaluate(companion).loss,
    )


def _nominal(config: Config) -> dict[str, float]:
    budget = error_budget(config.verify)
    radius = 1 - budget["residual"] - budget["dual_moment"]
    at_states = ("intervals", "faces", "multipliers", "q* brackets") if config.verify.states else ()
    naive = {_NAIVE: 0.975} if config.verify.sampling == "plain" else {}
    return {
        "residual upper": 1 - budget["residual"],
        "loss upper": radius,
        "loss lower": 1 - budget["policy_gap"] - budget["companion_value"],
        "optimum lower": 1 - budget["companion_value"],
        "optimum upper": 1 - budget["dual_moment"],
        "covariance radius": radius,
        "asset radii": radius,
        **dict.fromkeys(at_states, 1 - budget["states"]),
        "all": config.verify.confidence,
        **naive,
    }


def _judge(certificate: CertificateRecord, truth: Truth) -> Row:
    solution, error, long_run = truth.solution, truth.error, truth.long_run
    problem, loss, radius = solution.problem, certificate.loss_bp_per_year, certificate.radius
    residual = error.loss + dual_excess_at(
        certificate.provenance["y"],
        known=(long_run.provenance["y"], long_run.residual.companion_mean - truth.companion_loss),
        continuation=solution.certainty_equivalent ** (1 - problem.risk_aversion),
        risk_aversion=problem.risk_aversion,
    )
    counts = state_counts(solution, certificate.states)
    radii = [
        holds(*pair, "upper")
        for pair in zip(radius.assets.values(), error.asset_distances, strict=True)
    ]
    outcome: Row = {
        "residual upper": holds(certificate.residual.upper, residual, "upper"),
        "loss upper": holds(loss.upper, error.loss_bp_per_year, "upper"),
        "loss lower": holds(loss.lower, max(0.0, error.loss_bp_per_year), "lower"),
        **dict(
            zip(
                ("optimum lower", "optimum upper"),
                optimum_holds(certificate, solution),
                strict=True,
            )
        ),
        "covariance radius": holds(radius.covariance, error.covariance_distance, "upper"),
        "asset radii": None if None in radii else all(radii),
        "intervals": not counts["false_intervals"] if counts["intervals"] else None,
        "faces": not counts["false_faces"] if certificate.states else None,
        "q* brackets": not counts["false_continuations"] if counts["continuations"] else None,
        "multipliers": not counts["false_multipliers"] if counts["multipliers"] else None,
    }
    naive = certificate.residual.mean + 1.96 * certificate.residual.standard_error
    return outcome | {
        "all": False not in outcome.values(),
        _NAIVE: holds(naive, residual, "upper"),
        "warned": bool(certificate.warnings),
    }
