"""Batches are addresses in a bank; the shocks are drawn where and when they are used."""

from dataclasses import replace

import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from samegrid.jobs import ranks
from samegrid.simulation.banks import Bank, Shocks


class _Batches(Dataset[Shocks]):
    """This rank's share of a bank's successive steps."""

    def __init__(self, whole: Shocks, steps: range) -> None:
        self.own, self.steps = whole.share(ranks.rank(), ranks.count()), steps

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int) -> Shocks:
        return replace(self.own, step=self.steps[index])


class BrownianDataModule(LightningDataModule):
    """Fresh training paths for each of ``steps``, and one fixed selection bank.

    Path counts are global: the ranks split each batch, so their number does not change it. The
    calibration and test banks are served as ``predict`` and ``test`` data; training never reads
    them.
    """

    def __init__(self, seed: int, steps: range, batch_paths: int, held_out_paths: int) -> None:
        super().__init__()
        self.seed, self.steps = seed, steps
        self.batch_paths, self.held_out_paths = batch_paths, held_out_paths

    def train_dataloader(self) -> DataLoader[Shocks]:
        whole = Shocks(self.seed, Bank.TRAINING, 0, 0, self.batch_paths)
        return DataLoader(_Batches(whole, self.steps), batch_size=None)

    def val_dataloader(self) -> DataLoader[Shocks]:
        return self._held_out(Bank.SELECTION)

    def predict_dataloader(self) -> DataLoader[Shocks]:
        return self._held_out(Bank.CALIBRATION)

    def test_dataloader(self) -> DataLoader[Shocks]:
        return self._held_out(Bank.TEST)

    def transfer_batch_to_device(
        self, batch: Shocks, device: torch.device, dataloader_idx: int
    ) -> Shocks:
        return replace(batch, device=device)

    def _held_out(self, bank: Bank) -> DataLoader[Shocks]:
        return DataLoader(
            _Batches(Shocks(self.seed, bank, 0, 0, self.held_out_paths), range(1)), batch_size=None
        )
