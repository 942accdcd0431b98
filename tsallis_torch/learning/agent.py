"""What the loop asks of every way to learn."""

from typing import Any, Protocol

import torch
from torch import Tensor, nn

from tsallis_torch.learning.batch import Batch
from tsallis_torch.learning.workers import Workers


class Agent(Protocol):
    """Acts, and learns from what followed. Every worker has a copy, and calls all but `act` in step.

    Attributes:
        learns_every: the steps that each worker takes between calls of `learn`. None is a whole iteration.
    """

    learns_every: int | None = None

    def act(self, x: Tensor, generator: torch.Generator, age: int = 0) -> Tensor:
        """Draw an action for each row of x. An environment gives one row, `age` steps after its reset."""

    def learn(self, batch: Batch, workers: Workers) -> None:
        """Take in this worker's part of a batch."""

    def finish(self, workers: Workers) -> None:
        """Do any learning that was put off, because the run ends. A second call must change nothing."""
        return

    def metrics(self) -> dict[str, float]:
        """Return figures that show how learning goes, by their TensorBoard tags."""

    def policy(self) -> nn.Module:
        """Return the policy that has been learned so far."""

    def state_dict(self, workers: Workers) -> dict[str, Any]:
        """Return what it takes to carry on, as tensors and plain values."""

    def load_state_dict(self, state: dict[str, Any], workers: Workers) -> None:
        """Carry on from `state_dict`, to which the loop has added the keys "iteration" and "states"."""
