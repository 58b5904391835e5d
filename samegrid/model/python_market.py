"""Checking a market written in Python, and recognising it again without storing its code."""

from typing import Any

import torch

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.market import Market
from samegrid.model.market_file import MAX_ASSETS, MAX_PREDICTORS

_PROBES = 13


def describe_market(market: Market, horizon: float) -> dict[str, Any]:
    """Names, and a fingerprint of the coefficients at a few states near the start."""
    label = type(market).__name__
    assets, count = len(market.assets), len(market.predictors)
    if not 1 <= assets <= MAX_ASSETS or count > MAX_PREDICTORS or len(market.start) != count:
        raise InputError(
            f"{label} needs 1 to {MAX_ASSETS} assets, at most {MAX_PREDICTORS} predictors and "
            "one start for each predictor."
        )
    entries.distinct(market.assets, f"{label}.assets")
    entries.distinct(market.predictors, f"{label}.predictors")
    ramp = torch.linspace(0, 1, _PROBES + 1, dtype=torch.float64)[:-1]
    start = torch.tensor(list(market.start), dtype=torch.float64)
    coefficients = market.coefficients(horizon * ramp, start * (1 + 0.01 * ramp[:, None]))
    shapes = {
        "rate": (),
        "premium": (assets,),
        "loadings": (assets, assets),
        "drift": (count,),
        "traded": (count, assets),
        "orthogonal": (count, count),
    }
    for name, shape in shapes.items():
        value = getattr(coefficients, name)
        allowed = [(_PROBES, *shape), shape] if len(shape) == 2 else [(_PROBES, *shape)]
        if not torch.is_tensor(value) or value.dtype != torch.float64 or value.shape not in allowed:
            raise InputError(
                f"{label}.coefficients: on {_PROBES} paths, {name} must be a float64 tensor "
                f"shaped {allowed[0]}; got {getattr(value, 'dtype', type(value).__name__)} "
                f"{tuple(getattr(value, 'shape', ()))}."
            )
        if not value.isfinite().all():
            raise InputError(f"{label}.coefficients: {name} is not finite near the start.")
    if torch.linalg.cholesky_ex(coefficients.covariance).info.any():
        raise InputError(f"{label}.coefficients: loadings must be invertible.")

    # One standard deviation of a tenth of a year away, so that the slopes leave a mark too.
    spread = coefficients.predictor_covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    moved = market.coefficients(horizon * ramp, start + 0.3 * spread * ramp[:, None])
    fingerprint = []
    for name in shapes:
        values = getattr(moved, name).nan_to_num().flatten()
        fingerprint.append(
            float(f"{float(values @ (2 + torch.arange(len(values)).double().cos())):.9e}")
        )
    return {
        "python": label,
        "assets": [str(asset) for asset in market.assets],
        "predictors": [str(name) for name in market.predictors],
        "start": start.tolist(),
        "constant_loadings": bool(market.constant_loadings),
        "fingerprint": fingerprint,
    }
