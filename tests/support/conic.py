"""The one-step program as a conic one, written from the problem file's keys and nothing else."""

import clarabel
import numpy as np
from scipy import sparse


def conic_optimum(limits, covariance, linear, risk_aversion):
    """The weights, or None if the limits cannot be met. Keys hold numbers or lists."""
    n = len(linear)
    one, none, total = np.eye(n), np.zeros((n, n)), np.ones((1, n))
    benchmark = np.array(limits.get("benchmark", np.zeros(n)))
    rows = [(np.hstack([one, -one]), 0.0), (np.hstack([-one, -one]), 0.0)]
    rows.append((np.hstack([0 * total, total]), limits.get("max_gross", 1e3)))
    for key, matrix, sign in [
        ("min_weight", one, -1), ("max_weight", one, 1),
        ("min_total", total, -1), ("max_total", total, 1),
    ]:  # fmt: skip
        if key in limits:
            rows.append((np.hstack([sign * matrix, 0 * matrix]), sign * np.array(limits[key])))
    if "max_active_weight" in limits:
        for sign in (-1, 1):
            band = np.array(limits["max_active_weight"])
            rows.append((np.hstack([sign * one, none]), band + sign * benchmark))
    rows = [(matrix, np.broadcast_to(side, len(matrix))) for matrix, side in rows]
    cones = [clarabel.NonnegativeConeT(sum(len(side) for _, side in rows))]
    root = np.linalg.cholesky(covariance).T
    for key, centre in ("max_tracking_error", benchmark), ("max_volatility", np.zeros(n)):
        if key in limits:
            matrix = np.vstack([np.zeros(2 * n), np.hstack([root, none])])
            rows.append((matrix, np.append(limits[key], root @ centre)))
            cones.append(clarabel.SecondOrderConeT(n + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    result = clarabel.DefaultSolver(
        sparse.triu(sparse.block_diag([risk_aversion * covariance, none]), format="csc"),
        np.append(-np.asarray(linear), np.zeros(n)),
        sparse.csc_matrix(np.vstack([matrix for matrix, _ in rows])),
        np.concatenate([side for _, side in rows]),
        cones,
        settings,
    ).solve()
    return None if "Infeasible" in str(result.status) else np.array(result.x[:n])


def random_mandate(random, assets):
    """A covariance, and limits of every kind that may or may not be feasible."""
    factors = random.normal(0.08, 0.06, (assets, 2))
    covariance = factors @ factors.T + np.diag(random.uniform(0.05, 0.15, assets) ** 2)
    choices = {
        "min_weight": random.choice([0.0, -0.2, 0.02], assets).tolist(),
        "max_weight": random.choice([2 / assets, 1.0, 0.0], assets, p=[0.5, 0.4, 0.1]).tolist(),
        "min_total": random.choice([1.0, 0.5]),
        "max_total": 1.0,
        "max_gross": random.choice([1.0, 1.3, 1.6]),
        "max_active_weight": random.choice([1 / assets, 0.3]),
        "max_tracking_error": random.uniform(0.01, 0.08),
        "max_volatility": random.uniform(0.08, 0.18),
    }
    limits = {key: value for key, value in choices.items() if random.random() < 0.55}
    return covariance, limits | {"benchmark": [1 / assets] * assets}
