"""Every kind of problem on a pretend GPU, which enforces CUDA's rules on devices."""

import pytest
import torch
from kind_cases import CASES
from markets import bundled

import verify
from benchmarks.pretend_gpu import GPU, on_gpu, pretend_gpu
from lightning_modules import train
from verify.bounds.rare_outcomes import fewest_paths
from verify.policies.arguments import Arguments
from verify.policies.calling import Caller

RECIPE = {
    "dual": {"steps": 3, "paths": 16, "width": 8},
    "policy": {"steps": 1, "paths": 16},
    "selection_paths": 16,
}
SETTINGS = {"calibration_paths": 64, "states": 1, "state_paths": 256}


def test_the_pretend_gpu_refuses_what_cuda_does_and_counts_exactly():
    with pretend_gpu() as gpu:
        there, here = torch.ones(3, device=GPU, requires_grad=True), torch.ones(3)
        (2 * there).sum().backward()
        assert there.grad.device == there[1:].device == GPU and not on_gpu(there.cpu())
        values = there.detach()
        for slip in (lambda: values + here, lambda: here[values > 0], values.numpy):
            with pytest.raises((RuntimeError, TypeError), match="cuda:0"):
                slip()
        gpu.launches.clear(), gpu.waits.clear()
        assert float((values.view(3, 1) * torch.tensor(2.0)).sum()) == 6 and values.tolist()
        assert (gpu.launches.total(), gpu.waits.total()) == (2, 2)


@pytest.mark.parametrize("kind", [*CASES, "hedging"])
def test_training_stays_on_the_device(kind):
    problem = bundled("two_asset", steps=2) if kind == "hedging" else CASES[kind]().run.problem
    with pretend_gpu() as gpu:
        run = train(problem, recipe=RECIPE, accelerator="cuda")
    if run.curves["dual"]["loss"]:
        assert gpu.launches.total() > 100 and len(run.curves["dual"]["loss"]) == 3
    else:
        assert not problem.market.predictors


@pytest.mark.parametrize("kind", CASES)
def test_a_certificate_from_the_device_holds_the_exact_optimum(kind, tmp_path):
    case = CASES[kind]()
    case.run.save(tmp_path / "run")  # a copy, since an audit moves the networks
    paths = {"paths": max(512, fewest_paths(case.run.problem))}
    with pretend_gpu():
        certificate = verify.certify(
            tmp_path / "run", settings=SETTINGS | paths, accelerator="cuda"
        )
    assert certificate.provenance["device"] == "cuda"
    optimum = certificate.optimal_certainty_equivalent
    slack = 1 + 1e-4 * case.reference_error * case.run.problem.horizon
    assert optimum.lower / slack <= case.optimum <= optimum.upper * slack


def test_a_function_that_holds_gpu_tensors_answers_for_states_on_the_host():
    with pretend_gpu():
        mix = torch.tensor([0.5, 0.25], dtype=torch.float64, device=GPU)
        caller = Caller(lambda t, w, y: w[:, None] * mix, bundled("two_asset"), "rule")
        weights = caller(Arguments(torch.zeros(2), torch.ones(2), torch.zeros(2, 1)))
        assert weights.tolist() == [[0.5, 0.25]] * 2 and not on_gpu(weights)
