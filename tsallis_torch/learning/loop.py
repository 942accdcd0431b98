"""The loop that joins an agent to a source: gather a batch, learn from it, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import check_seed
from tsallis_torch._common.progress import report
from tsallis_torch.learning.sources import Batch, Request, Source
from tsallis_torch.learning.workers import ALONE, Workers

MOST_ITERATIONS = 10**9

Streams = Callable[[int, int], torch.Generator]
"""Gives the random stream of an iteration and a worker's rank."""


def stream(seed: int, iteration: int, rank: int = 0) -> torch.Generator:
    """Return the random stream of one worker in one iteration. Nothing need be stored to resume it."""
    check_seed(seed)
    (mixed,) = np.random.SeedSequence([seed, iteration, rank]).generate_state(1)
    return torch.Generator().manual_seed(int(mixed))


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
