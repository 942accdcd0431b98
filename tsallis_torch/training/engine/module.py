"""The LightningModule: it advances an experiment, and `global_step` counts the iterations."""

import itertools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule

from tsallis_torch.learning.batch import Batch
from tsallis_torch.learning.workers import Workers
from tsallis_torch.training.engine import signals
from tsallis_torch.training.experiment import Experiment

FIRST_LOGGED = 10  # iterations
_LONGEST_STEP = 0.2  # seconds


class PolicyIteration(LightningModule):
    """Lets a Trainer drive an experiment, on one process or on many.

    Args:
        stride: quick iterations share a training step, up to the next multiple of this. Lightning's work
            for a step is a third of theirs.
    """

    latest: Batch

    def __init__(self, experiment: Experiment, stride: int = 1) -> None:
        super().__init__()
        self.experiment = experiment
        self.stride = stride
        self.automatic_optimization = False
        # An agent has its own optimizers, if any, but DDP wants a parameter and Lightning an optimizer.
        self.idle = torch.nn.Parameter(torch.zeros(()))

    @property
    def workers(self) -> Workers:
        """This process's place among the Trainer's."""
        return Workers(self.trainer.global_rank, self.trainer.world_size)

    def setup(self, stage: str) -> None:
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
        experiment = self.experiment
        workers = self.workers
        start = time.monotonic()
        # What `global_step` reads. It is private to Lightning, so a test pins it. The public way, a step of
        # the idle optimizer, is slow beside a quick iteration.
        steps = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
        while True:
            self.latest = experiment.advance(workers)
            steps.increment_ready()
            steps.increment_completed()
            done = experiment.iteration
            watched = done <= FIRST_LOGGED or done % self.stride == 0 or done >= experiment.iterations
            if watched or signals.received() or time.monotonic() - start > _LONGEST_STEP:
                return

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["experiment"] = self.experiment.state_dict(self.workers)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.experiment.load_state_dict(checkpoint["experiment"], self.workers)
