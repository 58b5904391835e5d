"""The modules with costs: resuming, a user's Trainer, and the optimiser."""

import pytest
import pytorch_lightning
import torch
from cost_markets import random_cost_dual
from markets import bundled

from datamodules import BrownianDataModule
from lightning_modules import DualModule, PrimalModule, train
from lightning_modules.costs import losses
from lightning_modules.costs.paths import simulate
from lightning_modules.rotated_adam import RotatedAdam
from samegrid import load_run
from samegrid.engine.banks import Bank, Shocks
from samegrid.errors import InputError
from samegrid.kinds.costs.market_features import MarketFeatures
from verify import certify

DUAL = {"steps": 15, "paths": 16, "width": 8, "select_every": 4}
RECIPE = {"dual": DUAL, "selection_paths": 32}


@pytest.fixture(scope="module")
def problem():
    return bundled("brown_smith_costs", steps=3)


class Interruption(pytorch_lightning.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, module, *rest):
        if module.steps_done == self.step:
            raise ConnectionAbortedError


def test_a_run_resumed_in_either_part_repeats_the_unbroken_one(problem, tmp_path):
    unbroken = train(problem, None, RECIPE)
    for step in (5, 10):
        with pytest.raises(ConnectionAbortedError):
            train(problem, tmp_path, RECIPE, callbacks=[Interruption(step)])
    resumed = train(problem, tmp_path, RECIPE)
    assert resumed.curves == unbroken.curves
    for name, values in unbroken.dual.state_dict().items():
        assert torch.equal(values, resumed.dual.state_dict()[name])


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
def test_a_users_trainer_fits_saves_and_hands_over_the_companion(problem, tmp_path):
    trainer = pytorch_lightning.Trainer(max_steps=10, accelerator="cpu", barebones=True)
    module = DualModule.for_problem(problem, DUAL)
    state = [torch.tensor(part).double() for part in ([0.0], [1.0], [[0.5]], [[0.0, 0.1, 0.0]])]
    before = module(*state)
    trainer.fit(module, BrownianDataModule.for_problem(problem))
    trainer.save_checkpoint(tmp_path / "dual.ckpt")
    loaded = DualModule.load_from_checkpoint(tmp_path / "dual.ckpt")
    assert not torch.equal(module(*state), before)
    assert torch.equal(PrimalModule.for_problem(problem, loaded)(*state), module(*state))


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
def test_the_policy_learns_on_its_share_of_accumulated_batches_in_any_default_dtype(problem):
    moved = []

    class Watching(pytorch_lightning.Callback):
        def on_before_optimizer_step(self, trainer, module, optimiser):
            gradient = module.network.companion.perceptron.last.grad
            moved.append(gradient is not None and bool(gradient.any()))

    trainer = pytorch_lightning.Trainer(
        max_steps=5, accumulate_grad_batches=3, precision="64-true", accelerator="cpu",
        callbacks=[Watching()], logger=False, enable_checkpointing=False,
        enable_progress_bar=False, enable_model_summary=False, num_sanity_val_steps=0,
    )  # fmt: skip
    trainer.fit(DualModule.for_problem(problem, DUAL), BrownianDataModule.for_problem(problem))
    assert moved == [True, True, False, False, False]


def test_a_users_network_is_trained_stored_and_certified_as_the_policy(problem, tmp_path):
    layers = torch.nn.Sequential(torch.nn.Linear(3, 6), torch.nn.Tanh())
    before = layers[0].weight.detach().double().clone()
    run = train(problem, tmp_path, RECIPE, network=layers)
    assert not torch.equal(layers[0].weight, before)
    stored = load_run(tmp_path)
    assert torch.equal(stored.policy.body.tensor_0, layers[0].weight)
    state = [torch.tensor(part).double() for part in ([0.0], [1.0], [[0.5]], [[0.0, 0.1, 0.0]])]
    assert torch.equal(stored.policy(*state), run.dual.companion(*state))
    settings = {"paths": 512, "calibration_paths": 256, "states": 0, "baseline_paths": 0}
    assert certify(stored, settings=settings).loss_bp_per_year.upper < 100


def test_the_spreads_gradient_is_that_of_a_plain_loop_over_the_dates(monkeypatch):
    def plain_loop(first, correction, ramps):
        spreads = [first]
        for start in range(0, len(correction.gain) - len(first), len(first)):
            own, shocked = (
                type(parts)(*(part[start : start + len(first)] for part in parts))
                for parts in (correction, ramps)
            )
            spreads.append(shocked.after(own.answer(spreads[-1])[0]))
        return torch.cat(spreads)

    problem = bundled("mandate_costs", steps=5)
    dual = random_cost_dual(problem, 0, size=0.1).requires_grad_(True)
    paths = simulate(dual.companion, [Shocks(0, Bank.TRAINING, 1, 0, 16)])

    def gradient():
        flat = paths.flat()
        features = MarketFeatures.of(problem, flat.time, flat.predictors)
        total = losses.decrements(dual.propose(features, flat.decision), paths).sum()
        return torch.autograd.grad(total, dual.perceptron.last)[0]

    batched = gradient()
    monkeypatch.setattr(losses, "spreads_along", plain_loop)
    assert (batched - gradient()).norm() < 1e-4 * batched.norm()  # both are in float32


def test_what_does_not_serve_costs_is_refused(problem):
    dual = DualModule.for_problem(problem)
    with pytest.raises(InputError, match="the dual's module trains the policy too"):
        PrimalModule.for_problem(problem, dual, network=torch.nn.Linear(3, 4))
    with pytest.raises(InputError, match="may be at most 64,000"):
        train(bundled("fifty_assets_costs", steps=2520))
    with pytest.raises(InputError, match="know no costs"):
        train(problem, None, {"policy": {"network": "projected"}})


def test_the_optimiser_beats_adam_on_an_ill_conditioned_regression():
    generator = torch.Generator().manual_seed(0)
    mixing, target = torch.randn(2, 12, 12, generator=generator, dtype=torch.float64)
    mixing = mixing * torch.logspace(0, -2, 12)

    def error_after(kind):
        values = torch.zeros_like(target, requires_grad=True)
        optimiser = kind([values])
        for step in range(200):
            optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / 200)
            optimiser.zero_grad()
            (error := ((values - target) @ mixing).square().sum()).log().backward()
            optimiser.step()
        return error.item()

    assert error_after(RotatedAdam) < 0.2 * error_after(torch.optim.Adam)
