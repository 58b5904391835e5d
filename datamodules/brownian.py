"""Batches are addresses in a bank; the shocks are drawn where and when they are used."""

from dataclasses import replace
from typing import Self

import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from samegrid.engine.banks import Bank, Shocks
from samegrid.files import arguments, entries
from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.runs.defaults import recipe_for
from samegrid.runs.recipe import MAX_PATHS, MAX_STEPS, Recipe, checked_seed

# No certificate reads this step of a bank, so what a user chooses on it cannot bias one.
_USERS_STEP = 2**31


class _Batch(Shocks):
    """``precision="64-true"`` copies a batch field by field, and refuses a frozen one."""

    __setattr__ = object.__setattr__


class _Batches(Dataset[Shocks]):
    """This rank's share of a bank's successive steps."""

    def __init__(self, whole: Shocks, steps: range, copyable: bool) -> None:
        own = whole.share(ranks.rank(), ranks.count())
        self.own, self.steps = _Batch(**vars(own)) if copyable else own, steps

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int) -> Shocks:
        return replace(self.own, step=self.steps[index])


class BrownianDataModule(LightningDataModule):
    """Fresh training paths for every step, and fixed held-out paths. Start from ``for_problem``.

    Args:
        seed: Of every path.
        steps: The steps of the training bank that make the first epoch; later epochs go on from
            there. Step 0 is kept for scaling the networks.
        batch_paths: For each step. The ranks split a batch, so their number does not change it.
        held_out_paths: For each of ``validate``, ``test`` and ``predict``. Those three are
            independent of each other, of training, and of the paths of any certificate.

    >>> data = BrownianDataModule(seed=0, steps=range(1, 4), batch_paths=64, held_out_paths=256)
    >>> [batch.step for batch in data.train_dataloader()]
    [1, 2, 3]
    """

    def __init__(self, seed: int, steps: range, batch_paths: int, held_out_paths: int) -> None:
        super().__init__()
        arguments.of_type(steps, range, "steps", "Write range(1, n + 1).")
        self.seed, self.steps = checked_seed(seed), steps
        self.batch_paths = entries.whole_number(batch_paths, "batch_paths", 2, MAX_PATHS)
        self.held_out_paths = entries.whole_number(held_out_paths, "held_out_paths", 2, MAX_PATHS)

    @classmethod
    def for_problem(
        cls, problem: Problem, recipe: Recipe | None = None, *, seed: int = 0, epoch_steps: int = 10
    ) -> Self:
        """The data for a ``DualModule`` or a ``PrimalModule`` under your own Trainer.

        Args:
            problem: It decides the default recipe.
            recipe: Its ``dual.paths`` make a batch, and its ``selection_paths`` a held-out set.
            seed: Of every path.
            epoch_steps: The steps in an epoch, and so between two validations.

        >>> import samegrid
        >>> data = BrownianDataModule.for_problem(samegrid.load_problem("two_asset"))
        >>> len(data.train_dataloader())
        10
        """
        arguments.of_type(problem, Problem, "problem")
        recipe = recipe_for(problem, recipe)
        steps = range(1, entries.whole_number(epoch_steps, "epoch_steps", 1, MAX_STEPS) + 1)
        return cls(seed, steps, recipe.dual.paths, recipe.selection_paths)

    def train_dataloader(self) -> DataLoader[Shocks]:
        # Lightning validates only after a whole epoch, so a shorter fit is made one.
        most = self.trainer.max_steps * self.trainer.accumulate_grad_batches if self.trainer else 0
        steps = self.steps[:most] if most > 0 else self.steps
        return self._loader(Bank.TRAINING, steps, self.batch_paths)

    def val_dataloader(self) -> DataLoader[Shocks]:
        return self._loader(Bank.SELECTION, range(1), self.held_out_paths)

    def predict_dataloader(self) -> DataLoader[Shocks]:
        steps = range(_USERS_STEP, _USERS_STEP + 1)
        return self._loader(Bank.CALIBRATION, steps, self.held_out_paths)

    def test_dataloader(self) -> DataLoader[Shocks]:
        return self._loader(Bank.TEST, range(_USERS_STEP, _USERS_STEP + 1), self.held_out_paths)

    def transfer_batch_to_device(
        self, batch: Shocks, device: torch.device, dataloader_idx: int
    ) -> Shocks:
        step = batch.step
        if batch.bank is Bank.TRAINING and self.trainer is not None:
            # A loader starts again in each epoch and after a resume; the Trainer's count does not.
            taken = self.trainer.fit_loop.epoch_loop.total_batch_idx + 1
            step = self.steps.start + taken * self.steps.step
        return Shocks(batch.seed, batch.bank, step, batch.first, batch.count, device)

    def _loader(self, bank: Bank, steps: range, paths: int) -> DataLoader[Shocks]:
        batches = _Batches(Shocks(self.seed, bank, 0, 0, paths), steps, self.trainer is not None)
        # The ranks split each step's paths. Lightning would split the steps too, unless it finds
        # a distributed sampler in place.
        every_step = DistributedSampler[int](batches, num_replicas=1, rank=0, shuffle=False)
        return DataLoader(batches, batch_size=None, sampler=every_step)
