"""The loop that joins an agent to a source: gather a batch, learn from it, and repeat.

Several processes may share a loop. `Workers` is what they exchange.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from tsallis_torch._common.arguments import check_seed
from tsallis_torch._common.progress import report

MOST_ITERATIONS = 10**9
MOST_SAMPLES = 50_000_000  # In one iteration.
_UNKNOWN = torch.empty(0, device="cpu")

Streams = Callable[[int, int], torch.Generator]
"""Gives the random stream of an iteration and a worker's rank."""


def stream(seed: int, iteration: int, rank: int = 0) -> torch.Generator:
    """Return the random stream of one worker in one iteration. Nothing need be stored to resume it."""
    check_seed(seed)
    (mixed,) = np.random.SeedSequence([seed, iteration, rank]).generate_state(1)
    return torch.Generator().manual_seed(int(mixed))


@dataclass(frozen=True)
class Workers:
    """This process's place in torch.distributed's default group. The default is to work alone."""

    rank: int = 0
    size: int = 1

    def share(self, total: int) -> int:
        """Return this worker's part of `total` samples."""
        return len(range(self.rank, total, self.size))

    def sum(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Return each tensor summed over the workers, in one exchange."""
        if self.size == 1:
            return tensors
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        dist.all_reduce(flat)
        parts = flat.split([tensor.numel() for tensor in tensors])
        return tuple(part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True))

    def gather(self, item: Any) -> list[Any]:
        """Return every worker's item, in the order of their ranks."""
        items = [item] * self.size
        if self.size > 1:
            dist.all_gather_object(items, item)
        return items


ALONE = Workers()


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


class Request(NamedTuple):
    """One worker's share of one iteration, or of a part of one. `act` is the agent's."""

    act: Callable[..., Tensor]
    size: int
    generator: torch.Generator
    iteration: int = 0
    workers: Workers = ALONE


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


@dataclass(eq=False)
class Loop:
    """Takes `iterations` times `samples` steps, over all the workers, unless the source is a fixed set.

    Every worker has a copy, and calls its methods in step.
    """

    agent: Agent
    source: Source
    iterations: int = 1
    samples: int = 1
    streams: Streams = partial(stream, 0)  # noqa: RUF009
    iteration: int = 0
    workers: Workers = ALONE

    def __post_init__(self) -> None:
        self.iterations = self.source.blocks or self.iterations

    def advance(self) -> Batch:
        """Do one iteration, and return this worker's share of its steps."""
        agent, workers = self.agent, self.workers
        generator = self.streams(self.iteration, workers.rank)
        batch_size = agent.learns_every * workers.size if agent.learns_every else self.samples
        batches = []
        for done in range(0, self.samples, batch_size):
            if done:
                report(f"{done / self.samples:.0%} of this iteration")
            share = workers.share(min(batch_size, self.samples - done))
            batches.append(self.source.collect(Request(agent.act, share, generator, self.iteration, workers)))
            agent.learn(batches[-1], workers)
        self.iteration += 1
        if self.iteration == self.iterations:
            agent.finish(workers)
        return Batch.joined(batches)

    def run(self) -> None:
        """Do the iterations that are left."""
        while self.iteration < self.iterations:
            self.advance()

    def state_dict(self) -> dict[str, Any]:
        """Return what it takes to carry on, as tensors and plain values."""
        own = {"iteration": self.iteration, "states": self.workers.gather(self.source.states)}
        return own | self.agent.state_dict(self.workers)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from `state_dict`, with as many workers as there were."""
        self.iteration = state["iteration"]
        self.source.states = state["states"][self.workers.rank]
        self.agent.load_state_dict(state, self.workers)
        if self.iteration == self.iterations:
            self.agent.finish(self.workers)
