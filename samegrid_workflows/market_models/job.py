"""Bracketing one policy's loss in each fitted market, against a dual that is trained there."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning_modules.training import train
from samegrid.errors import Failure, InputError
from samegrid.files import arguments
from samegrid.files.remarks import printable
from samegrid.history.api import request_for, with_keywords
from samegrid.history.request import FitRequest, Source
from samegrid.jobs import ranks
from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.problem import Problem
from samegrid.runs.defaults import merged, recipe_for
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid.runs.recipe import Recipe
from samegrid_workflows.market_models.fits import FittedProblem, HistoryFits
from samegrid_workflows.market_models.result import ModelRiskResult
from samegrid_workflows.setup.config import Config
from samegrid_workflows.setup.workload import Workload, forecasting
from samegrid_workflows.stress_test.publishing import claimed_folder, run_title, write_beside_run
from samegrid_workflows.stress_test.request import MODEL_RISK_PATHS, refuse_python_market
from verify.audit import certify_frozen
from verify.bounds.rare_outcomes import fewest_paths
from verify.estimation.brackets import brief_settings
from verify.estimation.model_risk import MODEL_RISK_FILE, MODELS, ModelLoss
from verify.policies.files import PolicyFile, in_other_market, run_policy
from verify.policies.forms import as_policy
from verify.policies.identity import policy_identity
from verify.settings import Settings, Tolerance, run_settings

_BRIEF_STEPS = 320


def model_risk(
    run: FrozenRun | str | Path,
    history: "Source | Sequence[Source]",
    policy: Any = None,
    folder: str | Path | None = None,
    *,
    rebalance: str | None = None,
    project: bool = False,
    spending: Any = None,
    settings: Settings | dict[str, Any] | None = None,
    recipe: Recipe | dict[str, Any] | None = None,
    accelerator: str = "auto",
    **options: Any,
) -> ModelRiskResult:
    """A policy's loss under the Gaussian, regime and resampled fits, as ``samegrid model-risk``.

    Args:
        run: A run, or its folder.
        history: As for ``samegrid.fit``, of the run's assets.
        policy: The run's own by default, or anything that ``verify.certify`` takes.
        folder: Where to write ``model_risk.json``; by default nothing is written. The run's own
            folder also brings its reports up to date.
        rebalance, project, spending, settings, accelerator: As for ``verify.certify``.
        recipe: For the dual of each fit, as for ``lightning_modules.train``.
        options: The keywords of ``samegrid.fit`` that read the history. ``regimes`` is 2 by
            default, and ``shrink`` is for the Gaussian fit.

    >>> import lightning_modules, numpy as np, pandas as pd, samegrid
    >>> years = pd.date_range("1990-12-31", periods=20, freq="YE")
    >>> frame = pd.DataFrame({"stocks": np.random.default_rng(0).normal(0.1, 0.15, 20)}, years)
    >>> run = lightning_modules.train(samegrid.fit(frame, rate=0.02, horizon=1, steps=2))
    >>> result = model_risk(run, frame, rate=0.02, settings={"paths": 512})
    >>> result.models["gaussian"].loss_bp_per_year.upper < 0.01
    True
    """
    out = None if folder is None else arguments.path(folder, "folder")
    run, accelerator = as_run(run), arguments.accelerator(accelerator)
    chosen = run_settings(run.config, merged({"paths": MODEL_RISK_PATHS}, settings))
    audited = as_policy(
        policy, run.problem, rebalance, spending=spending, trained=run.policy, project=project
    )
    try:
        request = request_for(history, **options)
        return run_model_risk(run, audited, request, chosen, recipe, accelerator, out)
    except InputError as error:
        raise InputError(with_keywords(str(error))) from error.__cause__


def run_model_risk(
    run: FrozenRun,
    policy: PolicyFile | None,
    request: FitRequest,
    settings: Settings,
    recipe: Recipe | dict[str, Any] | None,
    accelerator: str,
    out: Path | None,
) -> ModelRiskResult:
    refuse_python_market(run.problem.document(), run_title(run))
    fits, identity = HistoryFits(run.problem, request), policy_identity(run, policy)
    own = policy or run_policy(run, run.problem, "trained")
    each = replace(brief_settings(settings), confidence=1 - (1 - settings.confidence) / len(MODELS))
    ready, losses = {}, {}
    for model in MODELS:
        try:
            fit = fits.fitted(model)
            ready[model] = fit, in_other_market(own, run.problem, fit.problem)
        except (InputError, Failure) as error:
            losses[model] = ModelLoss(None, None, None, str(error), [])
    if not ready:
        reasons = (f"{MODELS[model]}: {loss.withheld}" for model, loss in losses.items())
        raise InputError("the policy can be certified under no fit.\n" + "\n".join(reasons))
    recipes = {model: _recipe(fit.problem, recipe) for model, (fit, _) in ready.items()}
    loads = [
        Workload.of(fit.problem.document(), Config(recipe=recipes[model], verify=each))
        for model, (fit, _) in ready.items()
    ]
    work = sum(load.training(ranks.count()) + load.verifying(ranks.count()) for load in loads)
    with claimed_folder(run, policy, out) as target:
        with forecasting(work):
            for model, (fit, moved) in ready.items():
                losses[model] = _bracketed(fit, moved, recipes[model], each, accelerator)
        if policy_identity(run, policy) != identity:
            raise InputError(f"the policy {own.name} changed meanwhile. Start again.")
        result = ModelRiskResult(
            confidence=settings.confidence,
            history=f"{fits.sample.source}, {fits.sample.span}",
            models={model: losses[model] for model in MODELS},
            warnings=[*map(printable, fits.remarks.warnings), *own.notes],
            provenance={"problem_sha256": run.problem.sha256(), **identity}
            | {"seed": settings.seed or 0, "paths": settings.paths},
            title=run_title(run),
        )
        if target is None:
            return result
        path = target.root / MODEL_RISK_FILE
        written = ranks.on_first(lambda: write_beside_run(path, result, run, policy))
        return replace(result, written=written)


def _recipe(problem: Problem, given: Recipe | dict[str, Any] | None) -> Recipe:
    """Only a dual is needed, and a brief one is tight enough beside losses of this size."""
    brief: dict[str, Any] = {"policy": {"steps": 0}}
    if problem.life is not None or isinstance(problem.market, MixtureMarket):
        brief["dual"] = {"steps": _BRIEF_STEPS}
    return recipe_for(problem, merged(brief, given))


def _bracketed(
    fit: FittedProblem, policy: PolicyFile, recipe: Recipe, settings: Settings, accelerator: str
) -> ModelLoss:
    problem, market = fit.problem, fit.problem.document()["market"]
    settings = replace(settings, paths=max(settings.paths, fewest_paths(problem)))
    try:
        trained = train(problem, None, recipe, settings.seed or 0, accelerator=accelerator)
        found = certify_frozen(trained, policy, settings, Tolerance(), accelerator)
    except (InputError, Failure) as error:  # such as a limit on risk that it breaks in this market
        return ModelLoss(market, None, None, str(error), fit.warnings)
    notes = [note for note in found.warnings if note not in problem.warnings()]
    if (found.loss_percent or found.loss_bp_per_year).upper is None:
        return ModelLoss(
            market, found.loss_bp_per_year, found.loss_percent, " ".join(notes), fit.warnings
        )
    return ModelLoss(market, found.loss_bp_per_year, found.loss_percent, None, fit.warnings + notes)
