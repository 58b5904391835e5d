"""A Trainer on the process group that the command has already joined."""

from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, ModelSummary, ProgressBar
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy

from samegrid.jobs import ranks


class _JoinedGroup(LightningEnvironment):
    """Stops Lightning from launching processes or reading SLURM's variables by itself."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def world_size(self) -> int:
        return ranks.count()

    def global_rank(self) -> int:
        return ranks.rank()

    def local_rank(self) -> int:
        return 0  # the strategy is given this process's device alone

    def teardown(self) -> None:
        """The group outlives a stage."""


def new_trainer(
    device: torch.device, callbacks: list[Callback], select_every: int, logger: Any = False
) -> Trainer:
    """One Trainer serves one stage: a finished one does nothing when fitted again."""

    def asked_for(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    trainer = Trainer(
        accelerator=device.type,
        devices=[device.index or 0] if device.type == "cuda" else 1,
        # Every rank computes the same buffers, so none needs broadcasting.
        strategy=DDPStrategy(broadcast_buffers=False) if ranks.count() > 1 else "auto",
        plugins=[_JoinedGroup()],
        callbacks=callbacks,
        max_epochs=1,
        val_check_interval=select_every,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        use_distributed_sampler=False,
        inference_mode=False,
        logger=logger,
        log_every_n_steps=1,
        enable_checkpointing=asked_for(Checkpoint),
        enable_progress_bar=asked_for(ProgressBar),
        enable_model_summary=asked_for(ModelSummary),
    )
    # Lightning's own handler exits 0 on SIGTERM, and under DDP can hang in a collective.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer
