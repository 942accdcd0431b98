"""Check the costs and the transitions that a caller brings, and hand the transitions over in blocks."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tsallis_torch._arguments import TensorLike, as_tensors, check_finite
from tsallis_torch.learning.learner import Batch, Learner
from tsallis_torch.learning.workers import ALONE, Workers

_BLOCK_ROWS = 65_536
# Squares of anything larger may overflow once the data are rescaled.
_HUGE = 1e120


def cost_matrix(name: str, value: TensorLike, size: int | None = None) -> Tensor:
    """Return a float64 cost matrix. Where `size` is known, a number or a diagonal stands for one too."""
    (matrix,) = as_tensors(**{name: value})
    roundoff = 100 * torch.finfo(matrix.dtype).eps + 1e-7
    matrix = matrix.detach().double()
    if size is not None and matrix.shape in ((), (size,)):
        matrix = matrix.expand(size).diag()
    if matrix.ndim != 2 or matrix.shape != (size or len(matrix),) * 2 or not len(matrix):
        wanted = f"({size}, {size})" if size else "a square matrix"
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}; it must be {wanted} to match the system.")
    check_finite(name, matrix)
    slack = roundoff * matrix.abs().max()
    if (matrix - matrix.T).abs().max() > slack:
        raise ValueError(f"{name} is not symmetric; pass ({name} + {name}') / 2, which gives the same cost.")
    matrix = (matrix + matrix.T) / 2
    if (lowest := torch.linalg.eigvalsh(matrix)[0]) < -slack:
        raise ValueError(
            f"{name} has the eigenvalue {lowest:.3g}; learning needs a positive semidefinite cost."
        )
    return matrix


@dataclass(frozen=True)
class Log:
    """A fixed set of transitions, one a row, read in blocks that each stand for the whole."""

    x: Tensor
    u: Tensor
    x_next: Tensor

    def __post_init__(self) -> None:
        for name, table in vars(self).items():
            if table.ndim != 2 or not table.shape[1]:
                raise ValueError(f"{name} has shape {tuple(table.shape)}; pass one row for each transition.")
            if len(table) != len(self.x):
                raise ValueError(f"x has {len(self.x)} rows and {name} has {len(table)}; pass equally many.")
            # The extremes show any NaN, and need no mask as large as the table.
            if len(table) and not all(abs(float(end)) < _HUGE for end in table.detach().aminmax()):
                rows = (~(table.double().abs() < _HUGE)).any(1).nonzero()
                raise ValueError(
                    f"{name} has a NaN, an infinity or a value beyond {_HUGE:g} in row {int(rows[0])} "
                    f"(counting from 0; {len(rows)} such rows in all). Drop or mend those transitions."
                )
        if self.x_next.shape != self.x.shape:
            raise ValueError(
                f"x has {self.x.shape[1]} columns and x_next has {self.x_next.shape[1]}; "
                "both must hold the state."
            )

    @property
    def blocks(self) -> int:
        """The number of blocks."""
        return max(math.ceil(len(self.x) / _BLOCK_ROWS), 1)

    def teach(self, learner: Learner, block: int, workers: Workers = ALONE) -> Batch:
        """Give the learner this worker's part of a block, and return it. After the last, let it settle."""
        rows = self._order[block :: self.blocks][workers.rank :: workers.size]
        batch = Batch(*(table.detach()[rows].double() for table in (self.x, self.u, self.x_next)))
        learner.update(batch, workers)
        if block == self.blocks - 1:
            learner.settle()
        return batch

    @cached_property
    def _order(self) -> Tensor:
        # Logs are often sorted or periodic, so neither the first rows nor every k-th would be typical.
        return torch.randperm(len(self.x), generator=torch.Generator().manual_seed(0)).to(self.x.device)
