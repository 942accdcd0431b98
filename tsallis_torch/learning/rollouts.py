"""Gather transitions from a simulator."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from tsallis_torch._common.arguments import as_tensors, check_positive, check_seed
from tsallis_torch.learning.batch import Batch
from tsallis_torch.learning.exploration import sample_ball
from tsallis_torch.learning.sources import Request, Source

# A trajectory this many radii from the origin restarts, so that an unstable loop cannot overflow.
_ESCAPE = 1e4


class Simulator(Protocol):
    """Anything that takes (N, m) states and (N, n) actions to (N, m) next states."""

    def step(self, x: Tensor, u: Tensor, generator: torch.Generator | None = None) -> Tensor: ...


def stream(seed: int, iteration: int, rank: int = 0) -> torch.Generator:
    """Return the random stream of one worker in one iteration. Nothing need be stored to resume it."""
    check_seed(seed)
    return torch.Generator().manual_seed(
        int(np.random.SeedSequence([seed, iteration, rank]).generate_state(1)[0])
    )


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
        act = request.act
        count = request.size
        generator = request.generator
        trajectories = math.ceil(count / self.horizon)
        x = self._start(trajectories, generator) if self.states is None else self.states
        steps = []
        length = min(self.horizon, count)
        for step in range(1, length + 1):
            u = act(x, generator)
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
