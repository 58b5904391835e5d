"""A run's problem in the Gaussian, regime and resampled fits of one history."""

import math
from dataclasses import dataclass, replace
from typing import Any

from samegrid.backtest.mandate import in_problem_order
from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, listing
from samegrid.history.fitting import fit_sample
from samegrid.history.method import FitMethod
from samegrid.history.periods import PER_YEAR
from samegrid.history.request import FitRequest
from samegrid.history.resampling import without_predictors
from samegrid.history.sample import Sample, read_sample
from samegrid.model.problem import Problem
from samegrid.model.problem_file import without_estimation

_REGIMES = 2


@dataclass(frozen=True)
class FittedProblem:
    problem: Problem
    warnings: list[str]


class HistoryFits:
    """Only the law of the returns changes. The problem keeps its rate and today's predictors."""

    def __init__(self, problem: Problem, request: FitRequest) -> None:
        if request.resample:
            raise InputError("--resample is one of the three fits already. Leave it out.")
        self.problem, self.request, self.remarks = problem, request, Remarks()
        self.document = without_estimation(problem.document())
        self.sample = self._read(request, self.remarks)
        theirs = [predictor.name for predictor in self.sample.predictors]
        ours = [entry["name"] for entry in self.document["market"]["predictors"]]
        lone = len(theirs) == len(ours) == 1 and theirs != ours
        self._renamed = {theirs[0]: ours[0]} if lone else {}
        if lone:
            self.remarks.warn(f"the history's one predictor, {theirs[0]}, is taken for {ours[0]}.")

    def fitted(self, model: str) -> FittedProblem:
        """``model`` is a key of ``MODELS``. One that cannot be had is refused with the reason."""
        sample, method = self.sample, replace(self.request.method, regimes=None)
        if model == "regimes":
            own = len(self.document["market"].get("regimes", ()))
            count = self.request.regimes or own or _REGIMES
            method = FitMethod(regimes=count, tie=method.tie, sign=method.sign)
            # A regime lasts for whole steps, so it is fitted to periods of that length.
            if self.request.every is None and self._step and PER_YEAR[self._step] < sample.per_year:
                sample = self._by_step()
        elif model == "resampled":
            sample, method = without_predictors(self._by_step()), FitMethod(resample=True)
        fit = fit_sample(sample, method)
        document = self.document | {"market": self._as_of_today(fit.document["market"])}
        return FittedProblem(Problem.from_document(document), fit.warnings)

    @property
    def _step(self) -> str | None:
        """The period that one step of the problem is."""
        length = self.problem.step_length
        same = (name for name, count in PER_YEAR.items() if math.isclose(count * length, 1))
        return next(same, None)

    def _by_step(self) -> Sample:
        if self._step is None:
            raise InputError(
                f"a step of this problem is {self.problem.step_length:.3g} years, and a history's "
                f"rows are by {listing(list(PER_YEAR))}."
            )
        if self._step == self.sample.every:
            return self.sample
        return self._read(replace(self.request, every=self._step), Remarks())

    def _read(self, request: FitRequest, remarks: Remarks) -> Sample:
        sample, assets = read_sample(request, remarks), list(self.problem.market.assets)
        if len(sample.assets) == len(assets) == 1 and sample.assets != assets:
            remarks.warn(f"the history's one asset, {sample.assets[0]}, is taken for {assets[0]}.")
            return replace(sample, assets=assets)
        if set(sample.assets) != set(assets):
            raise InputError(
                f"the run has the assets {listing(assets)}, and the history has "
                f"{listing(sample.assets)}. Choose the run's with --columns."
            )
        return in_problem_order(sample, assets)

    def _as_of_today(self, market: dict[str, Any]) -> dict[str, Any]:
        own = self.document["market"]
        today = {entry["name"]: entry["start"] for entry in own["predictors"]}
        predictors = []
        for entry in market["predictors"]:
            name = self._renamed.get(entry["name"], entry["name"])
            predictors.append(entry | {"name": name, "start": today.get(name, entry["start"])})
        # A moving rate is quoted at its own fit's means.
        moves = any(entry.get("rate_slope") for entry in (*predictors, *own["predictors"]))
        return market | {"predictors": predictors, "rate": (market if moves else own)["rate"]}
