"""A stored run with costs, holdings and an estimation record. Never regenerate it."""

import pytest
from checkout import TESTS

import verify

STORED = TESTS / "format_1_costs"


def test_a_stored_run_with_costs_opens_whole():
    stored, fresh = verify.Certificate.read(STORED / "certificate.json"), verify.certify(STORED)
    # Its networks are float32, whose rounding differs between processors.
    assert fresh.residual.mean == pytest.approx(stored.residual.mean, rel=1e-2)
    assert fresh.turnover_per_year == pytest.approx(stored.turnover_per_year, rel=1e-3)
    assert fresh.start_weights == pytest.approx(stored.start_weights, abs=1e-5)
    assert set(stored.baselines) == {"myopic", "fixed_mix", "equal"}
    for key in ("problem_sha256", "policy_sha256", "dual_sha256"):
        assert fresh.provenance[key] == stored.provenance[key]
