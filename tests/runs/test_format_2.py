"""Stored runs with the keys that format 2 added. Once released, never regenerate them."""

import json

import pytest
import torch
from checkout import TESTS

import verify

STORED = TESTS / "format_2"


@pytest.mark.parametrize("name", ["life", "regimes", "changing_limits", "costs_by_side"])
def test_a_stored_run_opens_whole_and_verifies(name):
    folder = STORED / name
    stored, fresh = verify.Certificate.read(folder / "certificate.json"), verify.certify(folder)
    assert torch.load(folder / "checkpoints" / "dual.pt")["format"] == 2
    assert fresh.start_weights == pytest.approx(stored.start_weights, abs=1e-5)
    assert (fresh.start_spending or 0) == pytest.approx(stored.start_spending or 0, rel=1e-6)
    for key in ("problem_sha256", "policy_sha256", "dual_sha256"):
        assert fresh.provenance[key] == stored.provenance[key]
    old, new = stored.optimal_certainty_equivalent, fresh.optimal_certainty_equivalent
    assert old.lower <= new.upper and new.lower <= old.upper


@pytest.mark.parametrize(
    ("path", "keys"),
    [
        ("life/certificate.json", ["loss_percent", "loss_money", "optimal_spending", "causes"]),
        ("life/rule.json", ["loss_split"]),
        ("life/ruinous_rule.json", ["ruin"]),
        ("changing_limits/certificate.json", ["periods"]),
    ],
)
def test_a_stored_certificate_loses_nothing_on_the_way_through(path, keys):
    text = (STORED / path).read_text("utf-8")
    certificate = verify.Certificate.read(STORED / path)
    assert certificate.format == 2 and all(f'"{key}"' in text for key in keys)
    assert json.loads(certificate.to_json()) == json.loads(text)
