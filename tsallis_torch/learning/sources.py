"""Where transitions come from: the protocol of a source, and a log as one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from tsallis_torch._common.arguments import as_transitions
from tsallis_torch.learning.batch import Batch
from tsallis_torch.learning.workers import Workers

MOST_SAMPLES = 50_000_000  # In one iteration.
_BLOCK_ROWS = 65_536


class Request(NamedTuple):
    """One worker's share of one iteration, or of a part of one. `act` is the agent's."""

    act: Callable[..., Tensor]
    size: int
    generator: torch.Generator
    iteration: int = 0
    workers: Workers = Workers()


@runtime_checkable
class Source(Protocol):
    """Gives a batch on request. A subclass needs only `collect`."""

    rows: int | None = None  # Of a fixed set of transitions, which is read once, in `blocks` iterations.
    blocks: int | None = None
    radii: Tensor | float = 1.0  # The size of the states, until a batch shows it.
    states: Any = None  # What carries over between iterations. Checkpoints keep it.

    def collect(self, request: Request) -> Batch:
        """Return the transitions asked for."""

    def close(self) -> None:
        """Release what the source holds. A second call does nothing."""
        return


class Log(Source):
    """Transitions, one a row, read in blocks that each stand for the whole. A vector is one column."""

    def __init__(self, x: Tensor, u: Tensor, x_next: Tensor) -> None:
        self.x, self.u, self.x_next = as_transitions(x, u, x_next)
        self.rows = len(x)
        self.blocks = max(math.ceil(len(x) / _BLOCK_ROWS), 1)
        # Logs are often sorted or periodic, so neither the first rows nor every k-th would be typical.
        self._order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0)).to(x.device)

    def sample(self, count: int) -> Tensor:
        """Return the numbers of `count` rows that stand for the whole, or of all if there are no more."""
        return self._order[:count]

    def collect(self, request: Request) -> Batch:
        rows = self._order[request.iteration :: self.blocks][request.workers.rank :: request.workers.size]
        return Batch(*(table.index_select(0, rows).double() for table in (self.x, self.u, self.x_next)))
