"""A policy that passes a limit, certified with the projection as its last layer."""

import pytest
import torch
from checks import fixed_mix
from commands import certificate_in
from in_process import call
from kind_cases import CASES, SETTINGS

import samegrid
import verify
from samegrid import InputError
from samegrid.reference import solve

LEAN = {"paths": 2048, "calibration_paths": 256, "states": 0, "baseline_paths": 0}
RULE = """
import torch

def rule(time, wealth, predictors):
    # The total passes 100% by up to 0.002, where wealth has more than trebled.
    first = 0.49 + 0.012 * torch.sigmoid(20 * (wealth - 3))
    return torch.stack([first, torch.full_like(first, 0.5)], 1)
"""


def test_a_remote_excess_withholds_the_bound_and_the_offered_flag_gives_one(tiny_run, tmp_path):
    (file := tmp_path / "net.py").write_text(RULE)
    lean = [f"verify.{key}={value}" for key, value in LEAN.items()]
    command = "verify", tiny_run, "--policy", f"{file}:rule", *lean, "wandb.mode=off", "--out"
    assert "--project" in call(*command, tmp_path / "alone").stderr
    done = call(*command, tmp_path / "projected", "--project")
    alone, projected = (certificate_in(tmp_path / name) for name in ("alone", "projected"))
    assert alone["loss_bp_per_year"]["upper"] is None
    # No ordinary path gets there, so the loss is that of the mix below the threshold.
    mix = torch.tensor([0.49, 0.5], dtype=torch.float64)
    solution = solve(samegrid.load_run(tiny_run).problem)
    truth = solution.evaluate(lambda time, *_: mix.expand(len(time), 2)).loss_bp_per_year
    assert projected["loss_bp_per_year"]["lower"] <= truth <= projected["loss_bp_per_year"]["upper"]
    assert projected["provenance"]["policy_sha256"] != alone["provenance"]["policy_sha256"]
    assert "projection" in projected["provenance"]["policy_sha256_covers"]
    report = (tmp_path / "projected" / "report.html").read_text("utf-8")
    for text in (projected["provenance"]["policy"], done.stdout.splitlines()[0], report):
        assert "net.py:rule, projected" in text
    assert "moved a weight by up to 0.001 " in done.stderr and "samegrid.project" in report


@pytest.mark.parametrize("kind", CASES)
def test_the_certificate_is_that_of_the_deployed_policy(kind):
    case = CASES[kind]()
    run, others = case.run, [0.2] * (len(case.run.problem.market.assets) - 1)
    short = fixed_mix(*others, -0.05)
    with pytest.raises(InputError, match=r"breaks .* project=True"):
        verify.certify(run, short, settings=SETTINGS)
    certificate = verify.certify(run, short, settings=LEAN, project=True)
    layer = samegrid.project(run.problem, [0.0], run.problem.start(1), [[*others, -0.05]])
    for weights in (list(certificate.start_weights.values()), layer[0].tolist()):
        assert weights == pytest.approx([*others, 0.0], abs=1e-12)
    loss, error = certificate.loss_bp_per_year, case.reference_error
    assert loss.lower - error <= case.true_loss_bp(fixed_mix(*others, 0.0)) <= loss.upper + error


def test_the_projection_needs_a_policy_and_well_shaped_states():
    run = CASES["frictionless"]().run
    with pytest.raises(InputError, match="Give a policy"):
        verify.certify(run, project=True)
    with pytest.raises(InputError, match=r"shaped \(N,\), \(N, 0\) and \(N, 5\)"):
        samegrid.project(run.problem, [0.0], [[]], [0.2] * 5)
