"""Two sources of transitions: a log, and a simulator."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from tsallis_torch._common.arguments import as_tensors, as_transitions, check_positive
from tsallis_torch.learning.exploration import sample_ball
from tsallis_torch.learning.loop import Batch, Request, Source

_BLOCK_ROWS = 65_536
# A trajectory this many radii from the origin restarts, so that an unstable loop cannot overflow.
_ESCAPE = 1e4


class Log(Source):
    """Transitions, one a row, read in blocks that each stand for the whole. A vector is one column."""

    def __init__(self, x: Tensor, u: Tensor, x_next: Tensor) -> None:
        self.x, self.u, self.x_next = as_transitions(x, u, x_next)
        self.rows = len(x)
        self.blocks = max(math.ceil(len(x) / _BLOCK_ROWS), 1)
        # Logs are often sorted or periodic, so neither the first rows nor every k-th would be typical.
        self.order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0)).to(x.device)

    def collect(self, request: Request) -> Batch:
        rows = self.order[request.iteration :: self.blocks][request.workers.rank :: request.workers.size]
        return Batch(*(table.index_select(0, rows).double() for table in (self.x, self.u, self.x_next)))


class Simulator(Protocol):
    """Anything that takes (N, m) states and (N, n) actions to (N, m) next states."""

    def step(self, x: Tensor, u: Tensor, generator: torch.Generator | None = None) -> Tensor: ...


@dataclass
class Rollouts(Source):
    """Parallel trajectories of `horizon` steps, which start in a ball or carry on where the last ended."""

    simulator: Simulator
    state_dim: int
    horizon: int = 1
    radius: float | list[float] = 1.0
    carry_on: bool = False

    def __post_init__(self) -> None:
        check_positive("horizon", self.horizon)
        radii = self.radius if isinstance(self.radius, list) else [self.radius] * self.state_dim
        if len(radii) != self.state_dim:
            raise ValueError(f"state_radius={radii} does not fit {self.state_dim} states; give one for each.")
        for radius in radii:
            check_positive("state_radius", radius)
        self.radii = torch.tensor(radii, dtype=torch.float64)

    @torch.no_grad()
    def collect(self, request: Request) -> Batch:
        count, generator = request.size, request.generator
        trajectories = math.ceil(count / self.horizon)
        x = self._start(trajectories, generator) if self.states is None else self.states
        steps = []
        length = min(self.horizon, count)
        for step in range(1, length + 1):
            u = request.act(x, generator)
            steps.append(Batch(x, u, self._step(x, u, generator)))
            if step < length or self.carry_on:
                x = self._restart_escaped(steps[-1].x_next, generator)
        self.states = x if self.carry_on else None
        batch = Batch.joined(steps)
        return batch if len(batch.x) == count else Batch(*(part[:count] for part in batch))

    def _restart_escaped(self, x: Tensor, generator: torch.Generator) -> Tensor:
        escaped = (x / self.radii).norm(dim=1, keepdim=True) > _ESCAPE
        return torch.where(escaped, self._start(len(x), generator), x) if escaped.any() else x

    def _start(self, count: int, generator: torch.Generator) -> Tensor:
        return self.radii * sample_ball(count, self.state_dim, generator)

    def _step(self, x: Tensor, u: Tensor, generator: torch.Generator) -> Tensor:
        # Copies, in case the simulator works in place or reuses its output.
        (x_next,) = as_tensors(x_next=self.simulator.step(x.clone(), u.clone(), generator=generator))
        if x_next.shape != x.shape:
            raise ValueError(
                f"The simulator's step returned shape {tuple(x_next.shape)} for states of shape "
                f"{tuple(x.shape)}; it must return one next state for each row."
            )
        if not math.isfinite(x_next.sum()) and not x_next.isfinite().all():
            row = int((~x_next.isfinite()).nonzero()[0, 0])
            raise ValueError(
                f"The simulator's step returned {x_next[row].tolist()} for x={x[row].tolist()} and "
                f"u={u[row].tolist()}; mend it, or lower state_radius and the exploration."
            )
        return x_next.to(x, copy=True)
