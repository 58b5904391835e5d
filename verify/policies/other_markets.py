"""A policy in another market than the one it was made for. Assets and predictors go by name."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from samegrid.errors import InputError
from samegrid.files.remarks import listing
from samegrid.model.problem import Problem
from samegrid.model.regime_market import RegimeMarket
from verify.policies.signatures import asked_arguments


def matched(
    policy: Callable[..., Any], own: Problem, other: Problem, name: str
) -> Callable[..., Any]:
    """``policy``, which was made for ``own``, as one that takes and gives the columns of ``other``.

    Only a policy that returns tensors can serve the assets in another order.
    """
    assets, columns = _asset_order(own, other, name), _predictor_columns(own, other, name)
    same_assets = assets == sorted(assets)
    if same_assets and tuple(own.market.predictors) == tuple(other.market.predictors):
        return policy
    asked = asked_arguments(policy, other, name)
    taken = {"predictors": columns, "holdings": assets}
    given = [assets.index(place) for place in range(len(assets))]

    def selected(key: str, values: Tensor) -> Tensor:
        return values[:, taken[key]] if key in taken else values

    def in_other_market(*by_position: Tensor, **by_keyword: Tensor) -> Any:
        answer = policy(
            *map(selected, asked.by_position, by_position),
            **{key: selected(key, values) for key, values in by_keyword.items()},
        )
        if same_assets:
            return answer
        return (answer[0], answer[1][:, given]) if isinstance(answer, tuple) else answer[:, given]

    # So that it is asked for the same arguments.
    setattr(in_other_market, "__wrapped__", getattr(policy, "forward", policy))  # noqa: B010
    return in_other_market


def filter_notes(own: Problem, other: Problem, name: str) -> list[str]:
    """Regimes of one name may be other regimes, and then so are their chances."""
    if not _chances(own) or own.market.stored_section() == other.market.stored_section():
        return []
    return [
        f"{name} is shown {listing(_chances(own))} as this market's filter gives it. With the "
        "filter of the market that it was made for, it would be another policy, and may lose more."
    ]


def _asset_order(own: Problem, other: Problem, name: str) -> list[int]:
    theirs, ours = own.market.assets, list(other.market.assets)
    if sorted(theirs) != sorted(ours):
        raise InputError(
            f"{name} has the assets {listing(theirs)}, and this market has {listing(ours)}. A "
            "policy needs the same assets, by name."
        )
    return [ours.index(asset) for asset in theirs]


def _predictor_columns(own: Problem, other: Problem, name: str) -> list[int]:
    ours = list(other.market.predictors)
    missing = [predictor for predictor in own.market.predictors if predictor not in ours]
    if chances := [predictor for predictor in missing if predictor in _chances(own)]:
        raise InputError(
            f"{name} reads {listing(chances)}, the chance of a regime that this market does not "
            "have. Its own filter would have to remember past returns, and only a policy that is "
            "a function of the market's state can be certified."
        )
    if missing:
        raise InputError(
            f"{name} reads the predictors {listing(missing)}, and this market has "
            f"{listing(ours) or 'none'}. They are matched by name."
        )
    return [ours.index(predictor) for predictor in own.market.predictors]


def _chances(problem: Problem) -> Sequence[str]:
    market = problem.market
    return market.predictors[market.signal_count :] if isinstance(market, RegimeMarket) else ()
