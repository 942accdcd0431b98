"""What cash earns from now on, after inflation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from tsallis_torch.portfolio.request.flows import MAX_YEARS
from tsallis_torch.portfolio.request.goal import Goal

_FEWEST_ROWS = 6
_HIGHEST_PERSISTENCE = 0.95
_RIDGE_YEARS = 5  # The effect of each series on the other is shrunk, as if this many more years showed none.


class _Autoregression(NamedTuple):
    """In each `span` of about a year, x becomes usual + (x - usual) @ matrix + a row of `shocks`."""

    span: float
    usual: np.ndarray
    matrix: np.ndarray
    shocks: np.ndarray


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

    def growth(self, goal: Goal, paths: int) -> np.ndarray:
        """Return the gross real return of cash in some futures to plan on, (steps, paths)."""
        return np.array([growth for growth, _ in self.futures(goal, paths, seed=0)])

    def futures(
        self, goal: Goal, paths: int, seed: int | list[int]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the gross real return of cash and the gross rise of prices in each step, each (paths,)."""
        if not self.varies:
            growth, rise = (np.full(paths, goal.per_step(rate)) for rate in (self.real_rate, self.inflation))
            yield from repeat((growth, rise), goal.steps)
            return
        spans = pairwise(self._states(paths, np.random.default_rng(seed)))
        reached = -1
        for step in range(goal.steps):
            while (share := step / goal.steps_per_year / self._fitted.span - reached) >= 1:
                reached += 1
                # Inflation is measured over the year before, so a span's own is known only at its end.
                (before, _), (after, inflation) = next(spans)
                rise = np.exp(inflation / goal.steps_per_year)
            yield np.exp((before + share * (after - before)) / goal.steps_per_year) / rise, rise

    @cached_property
    def log_prices(self) -> tuple[float, ...]:
        """The expected logarithm of the price level after each whole year, from 0 today."""
        years = np.arange(MAX_YEARS + 2)
        if not self.varies:
            return tuple(years * math.log1p(self.inflation))
        span, usual, matrix, _ = self._fitted
        deviation = np.log1p([self.rate, self.inflation]) - usual
        levels = [0.0]
        for _ in range(math.ceil(years[-1] / span)):
            deviation = deviation @ matrix
            levels.append(levels[-1] + span * (usual[1] + deviation[1]))
        return tuple(np.interp(years, span * np.arange(len(levels)), levels))

    def turbulence(self, rows: int) -> float:
        """Return how many times their usual variance the real rate's shocks had in the latest `rows`."""
        squares = (self._fitted.shocks @ [1, -1]) ** 2
        return float(squares[-rows:].mean() / max(squares.mean(), 1e-300))

    def _states(self, paths: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the log rate and the log inflation of each path, today and after each span."""
        assert self.past is not None
        _, usual, matrix, shocks = self._fitted
        state = np.tile(np.log1p([self.rate, self.inflation]), (paths, 1))
        lowest_rate = min(self.past[:, 0].min(), state[0, 0], 0)
        deck = np.tile(shocks, (math.ceil(paths / len(shocks)), 1))
        while True:
            yield np.maximum(state[:, 0], lowest_rate), state[:, 1]
            state = usual + (state - usual) @ matrix + deck[rng.permutation(len(deck))[:paths]]

    @cached_property
    def _fitted(self) -> _Autoregression:
        """A first-order vector autoregression of the rate and inflation, with history's own shocks.

        Each follows the other. Fitted apart, they would keep today's real rate about twice as long as
        history did.
        """
        assert self.past is not None
        lag = max(min(round(self.rows_per_year), len(self.past) // 3), 1)
        spans = len(self.past) / lag
        moves = np.ptp(self.past, axis=0) > 1e-9
        usual = np.where(moves, self.past.mean(0), np.log1p([self.rate, self.inflation]))
        early, late = (self.past[:-lag] - usual) * moves, (self.past[lag:] - usual) * moves
        gram = early.T @ early
        matrix = np.zeros((2, 2))
        for own in np.flatnonzero(moves):
            ridge = np.diag(gram.diagonal() * (np.arange(2) != own)) * _RIDGE_YEARS / spans
            matrix[:, own] = np.linalg.pinv(gram + ridge) @ early.T @ late[:, own]
        if not moves.all():
            # For one series, least squares finds too little persistence, by Kendall's (1 + 3 phi) / spans.
            matrix = (matrix + np.diag(moves) * (1 + 3 * matrix) / spans).clip(0)
        matrix /= max(np.abs(np.linalg.eigvals(matrix)).max() / _HIGHEST_PERSISTENCE, 1)
        shocks = late - early @ matrix
        return _Autoregression(lag / self.rows_per_year, usual, matrix, shocks - shocks.mean(0))
