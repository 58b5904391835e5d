"""What every certificate must satisfy beside the exact answer."""

import torch

from samegrid_workflows.studies.truth import optimum_holds, state_counts


def fixed_mix(*weights):
    def mix(time, wealth, predictors):
        return torch.tensor(weights, dtype=torch.float64).expand(len(time), -1)

    return mix


def assert_true(certificate, solution, policy):
    """Nothing over the whole horizon is withheld, and nothing at all is false."""
    error, loss = solution.evaluate(policy), certificate.loss_bp_per_year
    assert certificate.residual.upper is not None
    assert optimum_holds(certificate, solution) == (True, True)
    assert certificate.residual.upper >= error.loss
    assert loss.lower <= max(error.loss_bp_per_year, 0) <= loss.upper
    assert certificate.radius.covariance >= error.covariance_distance - 1e-12
    for radius, distance in zip(
        certificate.radius.assets.values(), error.asset_distances, strict=True
    ):
        assert radius >= distance - 1e-12
    counts = state_counts(solution, certificate.states)
    assert counts["false_intervals"] == counts["false_faces"] == counts["false_multipliers"] == 0
    assert counts["false_continuations"] == 0
    return counts
