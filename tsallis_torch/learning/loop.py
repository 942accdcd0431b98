"""The one loop of every way to learn: gather a batch, learn from it, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from tsallis_torch._common.memory import check_batch_fits
from tsallis_torch._common.warnings import AssumptionWarning, warn
from tsallis_torch.learning.batch import Batch
from tsallis_torch.learning.linear.assumptions import diagnose
from tsallis_torch.learning.linear.learner import Fit, Learner
from tsallis_torch.learning.rollouts import stream
from tsallis_torch.learning.sources import Behaviour, Log, Request, Source
from tsallis_torch.learning.workers import ALONE, Workers

# A late batch barely moves the fit, so it waits for others, unless this many rows are waiting.
_WAITING_ROWS = 32_768


@dataclass(eq=False)
class Loop:
    """Takes `iterations` batches of `samples`, unless the source is a fixed set.

    Attributes:
        streams: gives the random stream of an iteration and a worker's rank.
        eager: the number of first iterations that each end in a refit. Later ones share refits.
    """

    learner: Learner
    source: Source
    iterations: int = 1
    samples: int = 1
    streams: Callable[[int, int], torch.Generator] = partial(stream, 0)  # noqa: RUF009
    online: bool = True
    iteration: int = 0
    eager: int = 30

    def __post_init__(self) -> None:
        self.iterations = self.source.blocks or self.iterations
        self.learner.check_samples(self.samples if self.source.rows is None else self.source.rows)
        if self.source.rows is None:
            check_batch_fits(self.samples, len(self.learner.H) + self.learner.state_dim)
        self.learner.state_moment *= self.source.radii**2
        self._waiting: list[Batch] = []
        self._act: Behaviour | None = None
        # The learner as it was before `catch_up`. A longer run carries on from there, as if never stopped.
        self._rewind: dict[str, Any] | None = None

    def advance(self, workers: Workers = ALONE) -> Batch:
        """Gather this worker's share of one iteration, learn from it if a refit is due, and return it."""
        learner = self.learner
        generator = self.streams(self.iteration, workers.rank)
        if self._rewind is not None:
            learner.load_state_dict(self._rewind)
            self._rewind = None
        if self._act is None or not self._waiting:
            self._act = learner.behaviour(online=self.online, largest_spread=self.source.largest_spread)
        size = workers.share(self.samples)
        informed = learner.accepted > 0
        request = Request(
            self._act, size, generator, informed=informed, iteration=self.iteration, workers=workers
        )
        batch = self.source.collect(request)
        self._waiting.append(batch)
        self.iteration += 1
        if self._refit_is_due():
            learner.update(Batch.joined(self._waiting), workers)
            self._waiting = []
        if self.iteration == self.source.blocks:
            learner.settle()
        elif self.iteration == self.iterations:
            self.catch_up(workers)
        return batch

    def catch_up(self, workers: Workers = ALONE) -> None:
        """Learn from the batches that wait for a refit, because the run ends. Every worker must call this."""
        if self._waiting and self._rewind is None:
            self._rewind = self.learner.state_dict()
            self.learner.update(Batch.joined(self._waiting), workers)

    def finish(self) -> None:
        """Do the iterations that are left."""
        while self.iteration < self.iterations:
            self.advance()

    def result(self) -> Fit:
        """Return what was learned, after a warning if the source is a log that breaks the assumptions."""
        learner = self.learner
        if isinstance(self.source, Log) and (fault := diagnose(self.source, learner.H, learner.gamma)):
            warn(fault, AssumptionWarning)
        return learner.result()

    def run(self) -> Fit:
        """Do the iterations that are left, and return what was learned."""
        self.finish()
        return self.result()

    def state_dict(self, workers: Workers = ALONE) -> dict[str, Any]:
        """Return what it takes to carry on, as tensors and plain values. Every worker must call this."""
        return {
            "iteration": self.iteration,
            "learner": self.learner.state_dict(),
            "states": workers.gather(self.source.states),
            "waiting": workers.gather([list(batch[:3]) for batch in self._waiting]),
            "rewind": self._rewind,
        }

    def load_state_dict(self, state: dict[str, Any], workers: Workers = ALONE) -> None:
        """Carry on from `state_dict`, with as many workers as there were."""
        self.iteration = state["iteration"]
        self._rewind = state.get("rewind")
        self._act = None
        self.learner.load_state_dict(state["learner"])
        self.source.states = state["states"][workers.rank]
        waiting = state["waiting"][workers.rank] if "waiting" in state else []
        self._waiting = [Batch(*parts) for parts in waiting]
        if self.iteration == self.iterations:
            self.catch_up(workers)

    def _refit_is_due(self) -> bool:
        return (
            self.iteration <= self.eager
            or self.iteration % (10 if self.iteration < 200 else 20) == 0
            or not self.learner.accepted
            or len(self._waiting) * self.samples >= _WAITING_ROWS
            or self.source.blocks is not None
            or not self.learner.estimator.pools_batches
        )
