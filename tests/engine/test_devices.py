"""Device-cleanliness without a GPU, and the real thing wherever there is one."""

import pytest
import torch
from checks import assert_true
from commands import TINY, certificate_in, samegrid
from markets import QUICK, bundled, random_problem
from torch._subclasses.fake_tensor import FakeTensorMode

import verify
from lightning_modules import DualModule, PrimalModule, train
from lightning_modules.paper import BackpropPrimalModule, MomentDualModule
from samegrid import Problem, load_policy
from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.engine.sampling import Law
from samegrid.engine.walk import walk
from samegrid.kinds.frictionless.hedge import HedgeDual, HedgePolicy
from samegrid.kinds.frictionless.paper import DistortionDual, FeasiblePolicy
from samegrid.kinds.frictionless.step import FRICTIONLESS
from samegrid.qp.kkt import KktSystem
from samegrid.qp.pivoting import _exchange
from samegrid.qp.splitting import Splitting
from samegrid.reference import solve
from samegrid.runs.recipe import DualRecipe, PolicyRecipe

META = torch.device("meta")
SHOCKS = Shocks(0, Bank.TRAINING, 1, 0, 16, META)


def gpus(count):
    return pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPU")


class FakeMode(FakeTensorMode):
    """Fake tensors refuse a mix of devices, and any read by the host."""

    def __init__(self):
        super().__init__(allow_non_fake_inputs=True)

    def __deepcopy__(self, memo):
        # torchmetrics deep-copies its states, and a fake tensor takes its mode along. A copied
        # mode frees the original's raw storage handles a second time, which corrupts the heap.
        return self


def faked(mode, network):
    for module in network.to(META).modules():
        for store in (module._parameters, module._buffers):
            store.update({name: mode.from_tensor(value) for name, value in store.items()})
    return network


def test_training_and_booking_stay_on_the_device_and_never_wait_for_the_host():
    # With no rows there is no active set, whose search is the one step that must ask the host.
    problem = Problem.from_document(
        random_problem(0, 3, 2, steps=2).document() | {"constraints": {}}
    )
    mode = FakeMode()
    dual, policy = faked(mode, HedgeDual(problem, 4, 1)), faked(mode, HedgePolicy(problem, 4, 1))
    with mode:
        DualModule(dual, DualRecipe()).loss(SHOCKS).backward()
        assert dual.matrices[0].grad.device == META
        PrimalModule(policy, PolicyRecipe(), dual).loss(SHOCKS).backward()
        assert policy.matrices[0].grad.device == META
        ledger = PathLedger.of(walk(FRICTIONLESS, dual, [SHOCKS], Law.POLICY, [policy]))
        residual = ledger.residual(ledger.policies[0], 0.0)
        assert residual.device == META
        for slip in (lambda: residual + torch.ones(16), lambda: float(residual.sum())):
            with pytest.raises(RuntimeError):
                slip()


def test_the_papers_losses_stay_on_the_device():
    problem, mode = bundled("two_asset", steps=2), FakeMode()
    policy, dual = (
        faked(mode, FeasiblePolicy(problem, 4, 1)),
        faked(mode, DistortionDual(problem, 4, 1)),
    )
    with mode:
        BackpropPrimalModule(policy, PolicyRecipe()).loss(SHOCKS).backward()
        MomentDualModule(dual, DualRecipe(), policy).loss(SHOCKS).backward()
        assert policy.matrices[0].grad.device == dual.matrices[0].grad.device == META


def test_a_round_of_the_solver_stays_on_the_device():
    constraints = bundled("two_asset").constraints
    with FakeMode():
        system = KktSystem(constraints, META)
        hessian, linear = (torch.ones(size, 2, dtype=torch.float64, device=META) for size in (2, 5))
        estimate = Splitting(system, hessian).guess(linear)
        point = system.solve(system.matrix(hessian), linear, system.limits, estimate > 0)
        assert _exchange(estimate > 0, estimate, point.margins, linear[:, :1])[0].device == META


@gpus(1)
def test_a_certificate_made_on_cuda_is_true(tmp_path):
    problem = bundled("us_industries", steps=6)
    train(problem, tmp_path, QUICK, accelerator="cuda")
    certificate = verify.certify(tmp_path, accelerator="cuda")
    assert certificate.provenance["device"] == "cuda"
    assert_true(certificate, solve(problem), load_policy(tmp_path))


@gpus(2)
def test_two_gpus_give_what_one_does(tmp_path):
    for devices in (1, 2):
        samegrid(
            "run",
            "two_asset",
            *TINY,
            f"trainer.devices={devices}",
            "--out",
            tmp_path / str(devices),
        )
    one, two = (certificate_in(tmp_path / name)["residual"]["upper"] for name in "12")
    assert two == pytest.approx(one, rel=1e-6)
