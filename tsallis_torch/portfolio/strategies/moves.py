"""How each mix moves wealth over a grid that is even in its logarithm."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsallis_torch.portfolio.beliefs.estimates import standardised
from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal

_NARROWEST_CELL, _WIDEST_CELL = 0.001, 0.005
_DEEPEST_MOVE = 0.2  # A step that leaves less of wealth is split between this and nothing.
_FEWEST_OUTCOMES = 1000
_SAME_VARIANCE = 0.06  # Stages whose variances differ by less share a table of odds.
_RATE_FUTURES, _MOST_RATES = 1000, 3_000_000  # Decades of daily steps get fewer futures.


class Stage(NamedTuple):
    """What may become of wealth between two dates.

    Attributes:
        growth: What cash is expected to grow by, as a geometric mean.
        first: The lowest move, in cells beyond that growth.
        odds: By mix, of losing all and of each move, (1 + moves, mixes).
        blur: The odds of each further move that the cash rate brings, centred on none.
    """

    growth: float
    cell: float
    first: int
    odds: np.ndarray
    blur: np.ndarray

    def reached(self, grid: np.ndarray) -> np.ndarray:
        """Return 0 and every cell that the wealths of `grid` can reach, before any flow."""
        span = round(math.log(grid[-1] / grid[0]) / self.cell)
        cells = np.arange(span + len(self.odds) + len(self.blur) - 2) + self.first - len(self.blur) // 2
        return np.append(0, self.growth * grid[0] * np.exp(self.cell * cells))

    def by_move(self, values: np.ndarray, every: int = 1) -> np.ndarray:
        """Lay out the `values` of `reached` as (wealths, 1 + moves), for a grid `every` cells apart."""
        blurred = np.convolve(values[1:], self.blur, "valid")
        windows = sliding_window_view(blurred, len(self.odds) - 1)[::every]
        return np.column_stack([np.full(len(windows), values[0]), windows])


class Moves:
    """The forecast's law of returns, as the odds with which each mix moves wealth by each number of cells.

    Two of the forecast's risks last for years: the error in the mean, and the path of the cash rate. A rule
    sees only wealth, so each stage gets the independent noise that leaves the right variance from it onward.

    Args:
        stride: The steps in a usual stage.

    Attributes:
        growth: What cash is expected to grow by in each step, (steps,).
    """

    def __init__(self, model: MarketModel, goal: Goal, mixes: np.ndarray, stride: int) -> None:
        futures = min(_RATE_FUTURES, _MOST_RATES // goal.steps)
        rates = np.log(model.cash.growth(goal, futures))
        self._exposure = exposure = _exposure(goal)
        # From each step on, the sum of the rates by the money that they work for.
        sums = _from_each_on(exposure[:, None] * rates)
        self.growth = np.exp(rates.mean(1))
        if model.rolling and model.cash.varies:  # Each step may be today, so its sum starts at today's rate.
            from scipy.signal import fftconvolve

            sums = fftconvolve(exposure[::-1, None], rates, axes=0)[goal.steps - 1 :: -1]
            self.growth = np.exp(-np.diff(sums.mean(1), append=0) / exposure)
        # A rule from a few stormy years expects more of the same. A few calm ones do not lower its guard.
        turbulence = max(model.cash.turbulence(len(model.estimates.sample)), 1) if model.cash.varies else 0
        self._rate_variance = turbulence * np.append(sums.var(1), 0)
        self._draws = goal.flexible is not None or goal.payments.min() < 0
        self._estimates = estimates = model.estimates
        gross_rate = self.growth.mean()
        self.mean = mixes @ estimates.mean / gross_rate
        self.volatility = estimates.volatility(mixes) / gross_rate
        self._outcomes = estimates.outcomes(mixes) / gross_rate
        self.cell = float(np.clip(self.volatility[-1] * stride**0.5 / 10, _NARROWEST_CELL, _WIDEST_CELL))
        self.riskless = not model.cash.varies and (not mixes[0].any() or self.volatility[0] < 1e-6)
        self._shapes = lru_cache(4)(self._draw)
        self._tabulate = lru_cache(4)(self._table)

    def stage(self, start: int, end: int) -> Stage:
        """Return the moves from one step to a later one."""
        estimates = self._estimates
        exposure = self._exposure[start:] / self._exposure[start]
        steps_seen = len(estimates.sample) / estimates.rows_per_step
        # An error in the mean adds h^2 times its variance to h steps. These take what the later ones leave.
        doubt = (2 * exposure.sum() - (end - start)) / steps_seen if estimates.guarded else 0
        in_forecast = doubt * (1 - estimates.mean_shrinkage)
        # A plan that only saves leaves out the prior, so it is more cautious, by up to a step's own variance.
        doubt = in_forecast if self._draws else min(doubt, max(1, in_forecast))
        doubt = math.expm1(round(math.log1p(max(doubt, 0)) / _SAME_VARIANCE) * _SAME_VARIANCE)
        variance = max(self._rate_variance[start] - self._rate_variance[end], 0)
        blur = _bell(variance**0.5 / self._exposure[start] / self.cell)
        return Stage(self.growth[start:end].prod(), self.cell, *self._tabulate(end - start, doubt), blur)

    def grid(self, anchor: float, low: float, high: float, every: int = 1) -> np.ndarray:
        """Return wealths from about `low` to about `high`, `every` cells apart and in step with `anchor`."""
        first, last = (round(math.log(end / anchor) / (every * self.cell)) for end in (low, high))
        return anchor * np.exp(every * self.cell * np.arange(first, last + 1))

    def _draw(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Return standardised outcomes of some steps, (outcomes, mixes), and normal noise to add to them."""
        rng = np.random.default_rng(0)
        one = np.tile(1 + self._outcomes, (math.ceil(_FEWEST_OUTCOMES / len(self._outcomes)), 1))
        shape = standardised(math.prod((rng.permutation(one) for _ in range(steps - 1)), start=one))
        noise = rng.standard_normal((len(one), 1))
        return shape, standardised(noise - shape * (noise * shape).mean(0))

    def _table(self, steps: int, doubt: float) -> tuple[int, np.ndarray]:
        growth = 1 + self._outcomes
        if steps > 1 or doubt:
            # The doubt enters as normal noise, which also smooths over the few rows of a short history.
            shape, noise = self._shapes(steps)
            growth = (1 + self.mean) ** steps + (shape + doubt**0.5 * noise) * self.volatility * steps**0.5
        first = math.floor(math.log(max(growth.min(), _DEEPEST_MOVE)) / self.cell)
        last = max(math.ceil(math.log(max(growth.max(), 1)) / self.cell), first + 1)
        nodes = np.append(0, np.exp(self.cell * np.arange(first, last + 1)))
        # Each outcome is split between the nodes on both sides of it, in the shares that keep its mean.
        below = (np.log(growth.clip(1e-9)) / self.cell - first + 1).astype(int).clip(0, len(nodes) - 2)
        share = ((growth - nodes.take(below)) / np.diff(nodes).take(below)).ravel()
        mixes = growth.shape[1]
        slots = (below * mixes + np.arange(mixes)).ravel()
        size = len(nodes) * mixes
        odds = np.bincount(slots, 1 - share, size) + np.bincount(slots + mixes, share, size)
        return first, odds.reshape(-1, mixes) / len(growth)


def _exposure(goal: Goal) -> np.ndarray:
    """Return the money that each step's return still has to work for: all that is taken out after it."""
    taken = np.maximum(-goal.payments[1:], 0) * goal.shortfall_weights[1:]
    taken[-1] += goal.path[-1] + 1e-6 * goal.scale[-1]
    if goal.flexible:
        spending = goal.spending_years * goal.survival[:-1]
        taken += spending / spending.sum() * goal.scale[-1]
    return _from_each_on(taken)


def _from_each_on(by_step: np.ndarray) -> np.ndarray:
    return by_step[::-1].cumsum(0)[::-1]


def _bell(deviation: float) -> np.ndarray:
    """Return the odds of each whole number under a normal law around 0."""
    reach = math.ceil(3.5 * deviation)
    odds = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(deviation, 1e-9)) ** 2)
    return odds / odds.sum()
