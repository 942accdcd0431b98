"""Frontiers: lines of allowed mixes that run from the safest to the riskiest."""

from bisect import bisect_left
from functools import cached_property
from itertools import pairwise

import numpy as np

from tsallis_torch.portfolio.request.limits import Limits
from tsallis_torch.portfolio.strategies.quadratic import best_weights

_MANY_ASSETS = 100
FINE, COARSE = 1e-3, 5e-2


class Frontier:
    """Mixes, (k, n), at rising levels of risk tolerance, (k,). Between two levels, mixes are blended."""

    def __init__(self, levels: np.ndarray, mixes: np.ndarray) -> None:
        self.table = levels, mixes

    def locate(self, risk_tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the table's rows on both sides of each risk tolerance, and the share of the upper one."""
        levels = self.table[0]
        position = np.interp(risk_tolerance, levels, np.arange(len(levels)))
        below = position.astype(int)
        return below, np.minimum(below + 1, len(levels) - 1), position - below

    def at(self, risk_tolerance: float) -> np.ndarray:
        """Return the weights at one risk tolerance."""
        if len(mixes := self.table[1]) == 1:
            return mixes[0]
        (below,), (above,), (share,) = self.locate(np.array([risk_tolerance]))
        return mixes[below] + share * (mixes[above] - mixes[below])

    @staticmethod
    def single(mix: np.ndarray) -> "Frontier":
        """Return the frontier with one mix."""
        return Frontier(np.zeros(1), mix[None])


class OptimalFrontier(Frontier):
    """The allowed x that maximise b (reward'x - x'Dx / 2) - x'Mx / 2, for each risk tolerance b >= 0.

    M is `metric`, and D has `penalty` on its diagonal. With no penalty, x is the allowed point nearest
    to b inv(M) reward in the norm of M.
    """

    def __init__(
        self, metric: np.ndarray, reward: np.ndarray, limits: Limits, penalty: np.ndarray | None = None
    ) -> None:
        assert limits.start is not None
        size = metric.diagonal().max()
        self.limits = limits
        self._metric, self._reward = metric / size, reward / size
        self._penalty = None if penalty is None else penalty / size
        # Near this level a holding reaches the size of wealth. Far beyond it the answer stops moving,
        # and the QP would only lose digits.
        self._unit = 1 / max(np.abs(self._reward).max(), 1e-100)
        self._grid = [0.0, *(self._unit * 4.0**power for power in range(-4, 9))]
        # A blend of two solutions is allowed, and its loss is of second order. Large QPs are worth saving.
        self._many = len(reward) > _MANY_ASSETS
        self._tolerance = COARSE if self._many else FINE
        self._levels = [0.0]
        self._mixes = [best_weights(self._metric, np.zeros_like(reward), limits, limits.start)]

    def at(self, risk_tolerance: float) -> np.ndarray:
        if self._many:
            return super().at(risk_tolerance)
        return self._solve(min(risk_tolerance, self._grid[-1]))

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        """Levels and their mixes, close enough to blend."""
        return self.tabulate(self._tolerance)

    def tabulate(self, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Return levels and mixes whose blends miss the solutions by about `tolerance` of their size."""
        levels = [0.0]
        pending = list(pairwise(self._grid))[::-1]
        while pending:
            low, high = pending.pop()
            if self._is_straight(low, high, tolerance):
                levels += [(low + high) / 2, high] if tolerance > FINE else [high]
            else:
                pending += [((low + high) / 2, high), (low, (low + high) / 2)]
        mixes = [self._kept(level) for level in levels]
        while len(mixes) > 2 and np.allclose(mixes[-2], mixes[-1], atol=1e-7):
            mixes.pop()
        return np.array(levels[: len(mixes)]), np.array(mixes)

    def earning(self, mean: np.ndarray, wanted: float) -> np.ndarray:
        """Return the mix x with mean'x = `wanted`, or the end of the frontier that comes closest."""
        above = next((i for i, level in enumerate(self._grid) if self._kept(level) @ mean >= wanted), None)
        if not above:
            return self._kept(self._grid[-1 if above is None else 0])
        low, high = self._grid[above - 1 : above + 1]
        while not self._is_straight(low, high, self._tolerance):
            middle = (low + high) / 2
            low, high = (middle, high) if self._kept(middle) @ mean < wanted else (low, middle)
        start = self._kept(low)
        change = self._kept(high) - start
        return start + change * (wanted - start @ mean) / (change @ mean)

    def _solve(self, risk_tolerance: float) -> np.ndarray:
        """Solve the QP, starting from the kept solution just below."""
        place = bisect_left(self._levels, risk_tolerance)
        if place < len(self._levels) and self._levels[place] == risk_tolerance:
            return self._mixes[place]
        hessian, pull = self._metric, risk_tolerance * self._reward
        if self._penalty is not None:
            size = 1 + risk_tolerance * self._penalty.max()
            hessian, pull = hessian / size, pull / size
            hessian.flat[:: len(pull) + 1] += risk_tolerance * self._penalty / size
        return best_weights(hessian, pull, self.limits, self._mixes[place - 1])

    def _kept(self, risk_tolerance: float) -> np.ndarray:
        mix = self._solve(risk_tolerance)
        place = bisect_left(self._levels, risk_tolerance)
        if self._levels[place : place + 1] != [risk_tolerance]:
            self._levels.insert(place, risk_tolerance)
            self._mixes.insert(place, mix)
        return mix

    def _is_straight(self, low: float, high: float, tolerance: float) -> bool:
        """The weights are piecewise smooth in the risk tolerance, so only a stretch with a bend is split."""
        start, middle, end = self._kept(low), self._kept((low + high) / 2), self._kept(high)
        error = np.abs(middle - (start + end) / 2).sum()
        return error <= tolerance * np.abs(middle).sum() + 1e-7 or high - low < 1e-9 * self._unit
