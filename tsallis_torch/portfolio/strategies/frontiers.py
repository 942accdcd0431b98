"""Frontiers: lines of allowed mixes from the safest to the riskiest, and their quadratic programs (QP)."""

import math
from functools import cached_property
from itertools import pairwise

import daqp
import numpy as np

from tsallis_torch.portfolio.request.limits import Limits

_MANY_ASSETS = 100
FINE, COARSE = 1e-3, 5e-2
_FIRST_BATCH = 32
_TOLERANCE = 1e-11
_NO_BOUND = 1e30  # What DAQP takes for infinity.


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
        self._mixes = {0.0: best_weights(self._metric, np.zeros_like(reward), limits, limits.start)}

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
        if risk_tolerance in self._mixes:
            return self._mixes[risk_tolerance]
        below = max((level for level in self._mixes if level < risk_tolerance), default=0.0)
        hessian, pull = self._metric, risk_tolerance * self._reward
        if self._penalty is not None:
            size = 1 + risk_tolerance * self._penalty.max()
            hessian, pull = hessian / size, pull / size
            hessian.flat[:: len(pull) + 1] += risk_tolerance * self._penalty / size
        return best_weights(hessian, pull, self.limits, self._mixes[below])

    def _kept(self, risk_tolerance: float) -> np.ndarray:
        return self._mixes.setdefault(risk_tolerance, self._solve(risk_tolerance))

    def _is_straight(self, low: float, high: float, tolerance: float) -> bool:
        """The weights are piecewise smooth in the risk tolerance, so only a stretch with a bend is split."""
        start, middle, end = self._kept(low), self._kept((low + high) / 2), self._kept(high)
        error = np.abs(middle - (start + end) / 2).sum()
        return error <= tolerance * np.abs(middle).sum() + 1e-7 or high - low < 1e-9 * self._unit


def best_weights(hessian: np.ndarray, pull: np.ndarray, limits: Limits, start: np.ndarray) -> np.ndarray:
    """Return the allowed x that minimises x'Hx / 2 - pull'x, searching from `start`. H's entries are about 1.

    Weights are counted as moves from `Limits.base`. Each asset is bought or shorted, never both, which makes
    the cap on leverage linear.
    """
    if limits.unlimited:
        return np.linalg.solve(hessian, pull)
    moves = _working_set(hessian, pull - _times(hessian, limits.base), limits, start - limits.base)
    if (total := np.abs(moves).sum()) > max(limits.spare_leverage, 0):  # By round-off alone.
        moves *= max(limits.spare_leverage, 0) / total
    return np.clip(limits.base + moves, limits.lowest, limits.caps)


def highest_mean(mean: np.ndarray, limits: Limits) -> float:
    """Return the highest mean'x of any allowed weights, which may be infinite."""
    assert limits.start is not None
    # Far enough along its pull, the nearest allowed point solves the linear program.
    pull = 1e6 * mean / max(np.abs(mean).max(), 1e-100)
    weights = best_weights(np.eye(len(mean)), pull, limits, limits.start)
    return math.inf if np.abs(weights).max() > 1e3 else float(weights @ mean)


def _times(hessian: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return hessian @ moves, reading only the rows of the assets held where those are few."""
    held = np.flatnonzero(moves)
    return moves[held] @ hessian[held] if 4 * len(held) < len(moves) else hessian @ moves


def _inside(moves: np.ndarray, limits: Limits) -> np.ndarray:
    """Return which moves lie between 0 and their bound, by more than round-off."""
    return (moves != 0) & (np.abs(moves) < limits.room(moves) * (1 - 1e-9))


def _working_set(hessian: np.ndarray, pull: np.ndarray, limits: Limits, moves: np.ndarray) -> np.ndarray:
    """Solve on the assets that are between their bounds, and free others until none would improve it."""
    members, low, high = limits.sums
    signs = np.sign(moves)
    tolerance = _TOLERANCE * max(np.abs(pull).max(), 1e-3)
    chosen = _inside(moves, limits)
    prices = np.zeros(1 + len(members))
    slope = pull - _times(hessian, moves)
    for _ in range(100 + 10 * len(pull)):
        moved = False
        if len(index := np.flatnonzero(chosen)):
            sign, sizes = signs[index], np.abs(moves[index])
            block = hessian[index[:, None], index] * sign * sign[:, None]
            rows = np.vstack([np.ones(len(index)), members[:, index] * sign])
            totals = members @ moves
            down = np.concatenate([[-math.inf], np.minimum(low - totals, 0)])
            up = np.concatenate([[limits.spare_leverage - np.abs(moves).sum()], high - totals]).clip(0)
            room = limits.room(signs)[index]
            bounds = rows @ sizes + [down, up]
            solved = _solve_qp(block, sign * slope[index] + block @ sizes, room, rows, bounds)
            if solved is None:
                break
            moved = np.abs(solved[0] - sizes).max() > 1e-7
            moves[index], prices = sign * solved[0], solved[1]
            slope = pull - _times(hessian, moves)
        # What one more unit would bring, at the prices of leverage and of the groups.
        net = slope - prices[1:] @ members
        side = np.where(moves == 0, np.sign(net), signs)
        benefit = (side * net - prices[0]) * np.where(moves == 0, 1, -1)
        benefit[(chosen & (side == signs)) | (limits.room(side) <= 0)] = 0
        entering = np.flatnonzero(benefit > tolerance)
        if not len(entering):
            return moves
        if moved:  # Dropping assets while standing still could go round in circles.
            chosen &= _inside(moves, limits)
        entering = entering[np.argsort(-benefit[entering])[: max(_FIRST_BATCH, chosen.sum())]]
        chosen[entering], signs[entering] = True, side[entering]
    raise ValueError(
        "The holdings could not be fitted to the limits. Some assets may be copies of others: drop them, "
        "or leave shrinkage on."
    )


def _solve_qp(
    hessian: np.ndarray, pull: np.ndarray, room: np.ndarray, rows: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Minimise v'Hv / 2 - pull'v over 0 <= v <= room, with rows v between the two rows of `bounds`.

    Returns v and the multiplier of each row, or None if DAQP finds no solution.
    """
    n = len(pull)
    used = rows.any(1)
    lower, upper = np.hstack([[np.zeros(n), room], bounds[:, used]]).clip(-_NO_BOUND, _NO_BOUND).copy("C")
    sizes, _, status, info = daqp.solve(
        hessian, -pull, np.ascontiguousarray(rows[used]), upper, lower, primal_tol=1e-9, iter_limit=100_000
    )
    if status < 1:
        return None
    prices = np.zeros(len(rows))
    bound, prices[used] = info["lam"][:n], info["lam"][n:]
    # Remove the solver's round-off, so that the bounds hold and an asset not held is exactly 0.
    sizes = np.where(bound > 0, room, sizes.clip(0, room))
    return np.where(bound < 0, 0, sizes), prices
