"""The one batch of transitions, which every source gives and every agent learns from."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tsallis_torch.learning.workers import Workers

_UNKNOWN = torch.empty(0, device="cpu")


class Batch(NamedTuple):
    """Transitions, one a row, in float64. A source with no rewards or episodes leaves the last three empty.

    Attributes:
        reward: of each step, (N,).
        terminated: whether the step ended its episode, (N,). A time limit does not count.
        first: whether the step began its episode, (N,).
    """

    x: Tensor
    u: Tensor
    x_next: Tensor
    reward: Tensor = _UNKNOWN
    terminated: Tensor = _UNKNOWN
    first: Tensor = _UNKNOWN

    @property
    def z(self) -> Tensor:
        """The rows [x; u]."""
        return torch.cat([self.x, self.u], 1)

    def gathered(self, workers: Workers) -> "Batch":
        """Return every worker's part of this batch."""
        return Batch.joined(workers.gather(self))

    @staticmethod
    def joined(batches: "Sequence[Batch]") -> "Batch":
        """Return the rows of all the batches, in order."""
        return batches[0] if len(batches) == 1 else Batch(*map(torch.cat, zip(*batches, strict=True)))
