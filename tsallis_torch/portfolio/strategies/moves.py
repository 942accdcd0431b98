"""How each mix moves wealth over a grid that is even in its logarithm."""

import math
from functools import lru_cache

import numpy as np

from tsallis_torch.portfolio.beliefs.estimates import Estimates, standardised

_NARROWEST_CELL, _WIDEST_CELL = 0.001, 0.005
_DEEPEST_MOVE = 0.2  # A step that leaves less of wealth is split between this and nothing.
_FEWEST_OUTCOMES = 1000
_SAME_VARIANCE = 0.06  # Stages whose variances differ by less share a table of odds.


class Moves:
    """The odds with which each mix moves wealth by each number of cells, beyond what cash earns.

    Args:
        stride: The steps in a usual stage.
        caps_doubt: Whether the doubt about the mean is kept from swamping a long plan on a short history.
    """

    def __init__(
        self, estimates: Estimates, mixes: np.ndarray, gross_rate: float, stride: int, *, caps_doubt: bool
    ) -> None:
        self._estimates = estimates
        self._caps_doubt = caps_doubt
        self._mean = mixes @ estimates.mean / gross_rate
        self._volatility = estimates.volatility(mixes) / gross_rate
        self._outcomes = estimates.outcomes(mixes) / gross_rate
        self.cell = float(np.clip(self._volatility[-1] * stride**0.5 / 10, _NARROWEST_CELL, _WIDEST_CELL))
        self.has_cash = not mixes[0].any() or self._volatility[0] < 1e-6
        self._tabulate = lru_cache(4)(self._table)

    def odds(self, steps: int, steps_left: int) -> tuple[int, np.ndarray]:
        """Return the lowest move, and the odds by mix of losing all and of each move, (1 + moves, mixes).

        An error in the mean lasts to the horizon, so the variance of the h steps left is 1 + h / steps_seen
        times as large. These steps take their part of that, h^2 less what the later ones take.
        That counts only the history, and not the prior as the forecast does, so it is the more cautious.
        Under the cap it at most doubles a step's variance, unless the forecast's own doubt is larger.
        """
        doubt = (2 * steps_left - steps) / self._estimates.steps_seen if self._estimates.guarded else 0
        if self._caps_doubt:
            doubt = min(doubt, max(1, doubt * (1 - self._estimates.mean_shrinkage)))
        return self._tabulate(steps, math.expm1(round(math.log1p(doubt) / _SAME_VARIANCE) * _SAME_VARIANCE))

    def _table(self, steps: int, doubt: float) -> tuple[int, np.ndarray]:
        rng = np.random.default_rng(0)
        growth = 1 + self._outcomes
        if steps > 1 or doubt:
            one = np.tile(growth, (math.ceil(_FEWEST_OUTCOMES / len(growth)), 1))
            shape = standardised(math.prod((rng.permutation(one) for _ in range(steps - 1)), start=one))
            # The doubt enters as normal noise, which also smooths over the few rows of a short history.
            shape = standardised(shape + doubt**0.5 * rng.standard_normal((len(one), 1)))
            growth = (1 + self._mean) ** steps + shape * self._volatility * (steps * (1 + doubt)) ** 0.5
        first = math.floor(math.log(max(growth.min(), _DEEPEST_MOVE)) / self.cell)
        last = max(math.ceil(math.log(max(growth.max(), 1)) / self.cell), first + 1)
        nodes = np.append(0, np.exp(self.cell * np.arange(first, last + 1)))
        # Each outcome is split between the nodes on both sides of it, in the shares that keep its mean.
        below = (np.log(growth.clip(1e-9)) / self.cell - first + 1).astype(int).clip(0, len(nodes) - 2)
        share = ((growth - nodes[below]) / np.diff(nodes)[below]).ravel()
        mixes = growth.shape[1]
        slots = (below * mixes + np.arange(mixes)).ravel()
        size = len(nodes) * mixes
        odds = np.bincount(slots, 1 - share, size) + np.bincount(slots + mixes, share, size)
        return first, odds.reshape(-1, mixes) / len(growth)
