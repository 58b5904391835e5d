"""What a backtest takes from a problem: everything but its market."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from samegrid.backtest.exposure import no_more_exposure_at_any_date
from samegrid.errors import InputError
from samegrid.files.remarks import Remarks, listing
from samegrid.history.sample import Sample
from samegrid.model.costs import RATE_KEYS
from samegrid.model.life_file import LIFE_KEYS
from samegrid.model.problem_file import MAX_STEPS

KEYS = (
    "horizon",
    "risk_aversion",
    "initial_wealth",
    "constraints",
    "costs",
    "holdings",
    *LIFE_KEYS,
)
_BY_ASSET = ("min_weight", "max_weight", "benchmark", "max_active_weight", "weights")


def mandate_for(document: Mapping[str, Any], sample: Sample, remarks: Remarks) -> dict[str, Any]:
    """A checked problem without its market, on the history's assets. A lump sum gets a date a
    period, and a life keeps its own."""
    named = document["market"]["assets"]
    is_life = "cash_flows" in document or "spending" in document
    if "changes" in document["constraints"] and not is_life:
        raise InputError(
            "a backtest starts a lump sum's horizon again at each refit, so constraints.changes "
            "has no dates there. Remove it, or add cash_flows: {none: {amount: 0}} to replay the "
            "whole plan from every start."
        )

    def translated(figures: Mapping[str, float] | Sequence[float], key: str) -> dict[str, float]:
        by_name = (
            figures if isinstance(figures, Mapping) else dict(zip(named, figures, strict=True))
        )
        return _on_assets(by_name, named, sample.assets, key)

    def limits(section: Mapping[str, Any], key: str) -> dict[str, Any]:
        return {
            name: translated(entry, f"{key}.{name}")
            if name in _BY_ASSET and entry is not None and not key.endswith(".linear")
            else limits(entry, f"{key}.{name}")
            if isinstance(entry, Mapping)
            else entry
            for name, entry in section.items()
        }

    mandate = {key: document[key] for key in ("risk_aversion", "initial_wealth")}
    if is_life:
        mandate |= {
            key: document[key] for key in ("horizon", "steps", *LIFE_KEYS) if key in document
        }
        if wage := document.get("wage"):
            correlation = translated(wage["correlation"], "wage.correlation")
            mandate["wage"] = wage | {"correlation": correlation}
    else:
        mandate |= _dates(document, sample, remarks)
    mandate["constraints"] = limits(document["constraints"], "constraints")
    if len(sample.assets) >= len(named) and set(sample.assets) != set(named):
        mandate["constraints"] = no_more_exposure_at_any_date(
            mandate["constraints"], sample.assets, document["constraints"], named, remarks
        )
    if costs := document.get("costs"):
        sides = {key: translated(costs[key], f"costs.{key}") for key in RATE_KEYS if key in costs}
        for key, rates in sides.items():
            if missing := [asset for asset in sample.assets if asset not in rates]:
                raise InputError(f"costs.{key} gives no cost for {listing(missing)}. Add it.")
        mandate["costs"] = costs | sides
    return mandate


def starting_holdings(
    document: Mapping[str, Any], assets: Sequence[str], remarks: Remarks
) -> np.ndarray:
    """The problem's holdings, by name; cash if it has none, or if the history lacks one of them."""
    pairs = zip(document["market"]["assets"], document.get("holdings", ()), strict=False)
    held = {asset: weight for asset, weight in pairs if weight}
    if unknown := [asset for asset in held if asset not in assets]:
        remarks.warn(
            f"the problem holds {listing(unknown)}, which the history lacks, so every strategy "
            "starts in cash."
        )
        held = {}
    elif held:
        remarks.note("Every strategy starts from the problem's holdings.")
    return np.array([held.get(asset, 0.0) for asset in assets])


def _on_assets(
    figures: Mapping[str, float], named: Sequence[str], assets: Sequence[str], key: str
) -> dict[str, float]:
    """A figure that is the same for every asset holds for any assets; others go by name."""
    uniform = set(figures) == set(named) and len(set(figures.values())) == 1
    if uniform and (not key.endswith(("weights", "benchmark")) or len(named) == len(assets)):
        return dict.fromkeys(assets, next(iter(figures.values())))
    if unknown := [name for name in figures if name not in assets]:
        raise InputError(
            f"{key} names {listing(unknown)}, and the history's assets are {listing(assets)}. "
            "Give the problem the history's names, or change --columns."
        )
    if key.endswith(("min_weight", "max_weight", "max_active_weight")) and (
        new := [asset for asset in assets if asset not in named]
    ):
        raise InputError(
            f"{key} differs by asset, and the problem does not know {listing(new)} of the history. "
            "Add them to the problem, or change --columns."
        )
    return dict(figures)


def _dates(document: Mapping[str, Any], sample: Sample, remarks: Remarks) -> dict[str, Any]:
    steps = max(1, round(document["horizon"] * sample.per_year))
    if steps > MAX_STEPS:
        raise InputError(
            f"the horizon holds {steps} {sample.every}s; the limit is {MAX_STEPS} dates. Shorten "
            "it, or choose a longer period with --every."
        )
    horizon = steps / sample.per_year
    if steps != document["steps"] or abs(horizon - document["horizon"]) > 1e-6:
        remarks.note(
            f"The strategies decide once a {sample.every}, so the problem has {steps} dates in "
            f"{horizon:.4g} years, not {document['steps']}. --every changes the period."
        )
    return {"horizon": horizon, "steps": steps}


def in_problem_order(sample: Sample, named: Sequence[str]) -> Sample:
    """A policy written for the problem returns its weights in the problem's order."""
    if set(named) != set(sample.assets):
        return sample
    order = [sample.assets.index(asset) for asset in named]
    return replace(sample, assets=list(named), excess_returns=sample.excess_returns[:, order])
