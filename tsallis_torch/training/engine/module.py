"""The LightningModule: it advances an experiment, and `global_step` counts the iterations."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, cast

import torch
from lightning.pytorch import LightningModule

from tsallis_torch.learning.sources import Batch
from tsallis_torch.learning.workers import Workers
from tsallis_torch.training.experiment import Experiment


class PolicyIteration(LightningModule):
    """Lets a Trainer drive an experiment, on one process or on many."""

    latest: Batch

    def __init__(self, experiment: Experiment) -> None:
        super().__init__()
        self.experiment = experiment
        self.automatic_optimization = False
        # An agent has its own optimizers, if any, but DDP wants a parameter and Lightning an optimizer.
        self.idle = torch.nn.Parameter(torch.zeros(()))

    @property
    def workers(self) -> Workers:
        """This process's place among the Trainer's."""
        return Workers(self.trainer.global_rank, self.trainer.world_size)

    def setup(self, stage: str) -> None:
        self.experiment.worker_count = self.trainer.world_size
        # Both are about data loaders, and ours yields only ticks. Here, they reach spawned workers too.
        warnings.filterwarnings("ignore", ".*resuming from a checkpoint that ended before the epoch")
        warnings.filterwarnings("ignore", ".*LeafSpec")

    def teardown(self, stage: str) -> None:
        self.experiment.source.close()  # A spawned worker has a copy of its own.

    def train_dataloader(self) -> Iterator[int]:
        """Return bare ticks. The data depend on the current policy, so they cannot be fetched ahead."""
        return itertools.count()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.idle], lr=0.0)

    def training_step(self, tick: int) -> None:
        self.latest = self.experiment.advance(self.workers)
        cast(torch.optim.Optimizer, self.optimizers()).step()  # `global_step` counts these.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["experiment"] = self.experiment.state_dict(self.workers)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.experiment.load_state_dict(checkpoint["experiment"], self.workers)
