"""The loop that joins an agent to a source: gather a batch, learn from it, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from tsallis_torch._common.progress import report
from tsallis_torch.learning.agent import Agent
from tsallis_torch.learning.batch import Batch
from tsallis_torch.learning.rollouts import stream
from tsallis_torch.learning.sources import Request, Source
from tsallis_torch.learning.workers import ALONE, Workers

Streams = Callable[[int, int], torch.Generator]
"""Gives the random stream of an iteration and a worker's rank."""


@dataclass(eq=False)
class Loop:
    """Takes `iterations` times `samples` steps, over all the workers, unless the source is a fixed set."""

    agent: Agent
    source: Source
    iterations: int = 1
    samples: int = 1
    streams: Streams = partial(stream, 0)  # noqa: RUF009
    iteration: int = 0

    def __post_init__(self) -> None:
        self.iterations = self.source.blocks or self.iterations

    def advance(self, workers: Workers = ALONE) -> Batch:
        """Do one iteration, and return this worker's share of its steps."""
        agent = self.agent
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

    def state_dict(self, workers: Workers = ALONE) -> dict[str, Any]:
        """Return what it takes to carry on, as tensors and plain values. Every worker must call this."""
        own = {"iteration": self.iteration, "states": workers.gather(self.source.states)}
        return own | self.agent.state_dict(workers)

    def load_state_dict(self, state: dict[str, Any], workers: Workers = ALONE) -> None:
        """Carry on from `state_dict`, with as many workers as there were."""
        self.iteration = state["iteration"]
        self.source.states = state["states"][workers.rank]
        self.agent.load_state_dict(state, workers)
        if self.iteration == self.iterations:
            self.agent.finish(workers)
