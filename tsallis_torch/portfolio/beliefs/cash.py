"""What cash earns from now on, after inflation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np

from tsallis_torch.portfolio.request.goal import Goal

_FEWEST_ROWS = 6
_HIGHEST_PERSISTENCE = 0.95


@dataclass(frozen=True, eq=False)
class Cash:
    """Today's yearly `rate` and `inflation`, which stay fixed unless their past is given.

    Attributes:
        past: The logarithms of one plus each, in each row of history, (T, 2). A constant column is fixed.
    """

    rate: float
    inflation: float = 0.0
    past: np.ndarray | None = None
    rows_per_year: float = 1.0

    @property
    def real_rate(self) -> float:
        return (self.rate - self.inflation) / (1 + self.inflation)

    @cached_property
    def varies(self) -> bool:
        past = self.past
        return past is not None and len(past) >= _FEWEST_ROWS and bool(np.ptp(past, axis=0).max() > 1e-9)

    def growth(self, goal: Goal, paths: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the gross real return of cash on each path, (paths,), step after step."""
        if not self.varies:
            yield from repeat(np.full(paths, goal.per_step(self.real_rate)), goal.steps)
            return
        span, levels = self._levels(paths, rng)
        reached = 0
        before, after = next(levels), next(levels)
        for step in range(goal.steps):
            while (share := step / goal.steps_per_year / span - reached) >= 1:
                reached += 1
                before, after = after, next(levels)
            yield np.exp((before + share * (after - before)) / goal.steps_per_year)

    def _levels(self, paths: int, rng: np.random.Generator) -> tuple[float, Iterator[np.ndarray]]:
        """Return a span of about a year, and the real log rate of each path at the start of each span.

        The rate and inflation each follow a first-order autoregression, fitted on rows a span apart. Their
        shocks are history's own, drawn in pairs.
        """
        assert self.past is not None
        lag = max(min(round(self.rows_per_year), len(self.past) // 3), 1)
        today = np.log1p([self.rate, self.inflation])
        moves = np.ptp(self.past, axis=0) > 1e-9
        usual = np.where(moves, self.past.mean(0), today)
        floor = min(self.past[:, 0].min(), today[0], 0)
        early, late = (self.past[:-lag] - usual) * moves, (self.past[lag:] - usual) * moves
        fitted = (early * late).sum(0) / np.maximum((early**2).sum(0), 1e-300)
        # Least squares finds too little persistence in a short history, by Kendall's (1 + 3 phi) / spans.
        persistence = np.clip(fitted + (1 + 3 * fitted) * lag / len(self.past), 0, _HIGHEST_PERSISTENCE)
        shocks = late - persistence * early
        shocks -= shocks.mean(0)
        deck = np.tile(shocks, (math.ceil(paths / len(shocks)), 1))

        def levels() -> Iterator[np.ndarray]:
            state = np.tile(today, (paths, 1))
            while True:
                yield np.maximum(state[:, 0], floor) - state[:, 1]
                state = usual + persistence * (state - usual) + deck[rng.permutation(len(deck))[:paths]]

        return lag / self.rows_per_year, levels()
