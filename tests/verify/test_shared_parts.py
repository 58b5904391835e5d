"""What a certificate says alike with costs and without."""

import pytest
import torch
from markets import bundled

import verify
from lightning_modules import train

UNTRAINED = {"dual": {"steps": 0}, "policy": {"steps": 0}, "selection_paths": 64}
SMALL = {"paths": 256, "calibration_paths": 64, "states": 0}


def just_over(time, wealth, predictors):
    return torch.full((len(time), 1), 1 + 1e-7, dtype=torch.float64)


@pytest.mark.parametrize("costs", [None, {"proportional": 0.005}])
def test_the_guard_the_sampling_and_the_baselines_are_recorded(costs):
    run = train(bundled("one_asset_costs", steps=1, costs=costs, holdings=None), recipe=UNTRAINED)
    certificate = verify.certify(run, just_over, settings=SMALL | {"sampling": "plain"})
    sampling, guard = certificate.warnings[-2:]
    assert sampling.startswith("Plain sampling") and "by up to 1.0e-07" in guard
    provenance = certificate.provenance
    assert (provenance["policy"], len(provenance["policy_sha256"])) == ("just_over", 64)
    assert certificate.start_weights == pytest.approx({"stock": 1}, abs=1e-12)
    # Equal weights are this very policy, on the same paths.
    equal, own = certificate.baselines["equal"], certificate.loss_bp_per_year
    assert equal.start_weights == pytest.approx({"stock": 1})
    assert equal.loss_bp_per_year.lower < own.lower < own.upper < equal.loss_bp_per_year.upper
    assert (certificate.turnover_per_year is None) == (costs is None)
