"""Write checkpoints that a kill cannot spoil, and stop at one when a signal asks."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.torch_files import load_checked
from tsallis_torch.training.artifacts.folder import LAST
from tsallis_torch.training.artifacts.resuming import fingerprint
from tsallis_torch.training.engine import signals
from tsallis_torch.training.engine.module import PolicyIteration
from tsallis_torch.training.settings import Settings


class AtomicCheckpointIO(TorchCheckpointIO):
    """Takes every path for a local file, where Lightning may see a URL, and drafts beside the target.

    Lightning drafts in the temporary folder, whence a move may be a copy.
    """

    def load_checkpoint(self, path: str | Path, *_: Any, **__: Any) -> dict[str, Any]:
        return cast(dict[str, Any], load_checked(path))

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        with atomic_write(path) as file:
            torch.save(checkpoint, file)


class Checkpoints(Callback):
    """Saves at the start, every `checkpoint_every` iterations, and at the end."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.path = folder / LAST
        self.settings = settings
        self.fingerprint = fingerprint(settings.problem.get("data"))

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step % self.settings.checkpoint_every == 0:
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        experiment = cast(PolicyIteration, module).experiment
        checkpoint.update(
            format_version=experiment.checkpoint_version,
            curve_step=experiment.curve_step(),
            settings=asdict(self.settings),
            fingerprint=self.fingerprint,
        )


class Stopping(Callback):
    """Ends the loop on every worker after the iteration in which any of them was signalled."""

    def __init__(self) -> None:
        self.signal = 0

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        signals.defer()  # A spawned worker starts here.

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        # Lightning has just put in a handler that broadcasts, whatever exchange the workers are in.
        signals.defer()

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        votes: Any = [signals.received() == number for number in signals.STOPS]
        if trainer.world_size > 1:
            (votes,) = cast(PolicyIteration, module).workers.sum(torch.tensor(votes).long())
        if any(votes):
            self.signal = next(number for number, vote in zip(signals.STOPS, votes, strict=True) if vote)
            trainer.should_stop = True
            # A floor on the steps must not outweigh a signal.
            trainer.fit_loop.min_epochs = None
            trainer.fit_loop.epoch_loop.min_steps = None
