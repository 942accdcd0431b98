"""The least expected loss at the horizon, by backward induction over a grid of wealth and a set of mixes.

The grid is even in the logarithm of wealth. A mix then moves every wealth by the same numbers of cells, and
the expected values of all wealths and mixes are one product of two matrices.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsallis_torch.portfolio.beliefs.estimates import Estimates, standardised
from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.strategies.frontiers import COARSE, Frontier
from tsallis_torch.portfolio.strategies.protocol import Choice, Today

MARGIN = 0.01
"""How far past the target the program aims, so that fees and the grid do not turn an arrival into a miss."""
MIXES = 41
_HIGHEST_BORROWED_VOLATILITY = 0.4  # In one stage. More would often lose everything at once.
_NARROWEST_CELL, _WIDEST_CELL = 0.001, 0.005
_LOWEST_WEALTH, _HIGHEST_WEALTH = 0.1, 4.0  # The grid's ends, as multiples of the target.
_DEEPEST_MOVE = 0.2  # A step that leaves less of wealth is split between this and nothing.
_FEWEST_OUTCOMES = 1000
_SAME_VARIANCE = 0.06  # Stages whose variances differ by less share a table of odds.
_TIE = 1e-9

Loss = Callable[[np.ndarray], np.ndarray]
"""Of final wealth less the aim, over the goal's scale."""


def amount_missing(gap: np.ndarray) -> np.ndarray:
    return np.maximum(-gap, 0)


def missed(gap: np.ndarray) -> np.ndarray:
    return (gap < -1e-12).astype(float)


class DynamicProgram:
    """Holds the mix that leaves the least expected loss, for each date and wealth.

    Attributes:
        starts: The first step of each stage. A stage is one step, or up to a month of shorter ones.
        rules: For each stage, rising amounts of wealth and the number of the mix to hold at each.
    """

    def __init__(self, model: MarketModel, goal: Goal, loss: Loss) -> None:
        stride = max(min(round(goal.steps_per_year / 12), math.ceil(goal.steps / 120)), 1)
        self.frontier, self.starts = _by_volatility(model, stride), np.arange(0, goal.steps, stride)
        self.rules: list[tuple[np.ndarray, np.ndarray]] = []
        moves = _Moves(model.estimates, self.frontier.table[1], model.gross_rate, stride)

        safe, scale = _aim(goal, model.gross_rate), goal.scale[-1]
        value = partial(_final_loss, loss, safe, scale)
        debt_price = float(np.ptp(loss(np.array([-3.0, -2.0])))) / scale
        for start, end in reversed(list(pairwise([*self.starts, goal.steps]))):
            growth = model.gross_rate ** (end - start)
            flow = goal.flow * (model.gross_rate ** np.arange(end - start)).sum()
            # From this wealth on, cash alone reaches the aim. The value has a corner here, so a cell is too.
            safe = (safe - flow) / growth
            first, odds = moves.odds(end - start, goal.steps - start)
            # A change in the rate moves the safe wealth by the years left times the change.
            years, years_left = (end - start) / goal.steps_per_year, (goal.steps - end) / goal.steps_per_year
            blur = _bell(model.rate_volatility * years**0.5 * years_left / moves.cell)
            target = max(goal.path[start], abs(goal.flow), 1e-6 * scale)
            wealth = _grid(safe, target, moves.cell, moves.has_cash and not model.rate_volatility)
            cells = np.arange(len(wealth) + len(odds) + len(blur) - 3) + first - len(blur) // 2
            reached = value(np.append(0, growth * wealth[0] * np.exp(moves.cell * cells)) + flow)
            reached = np.append(reached[0], np.convolve(reached[1:], blur, "valid"))
            windows = np.ascontiguousarray(sliding_window_view(reached[1:], len(odds) - 1))
            expected = odds[1:].T @ windows.T + reached[0] * odds[0, :, None]
            least = expected.min(0)
            # The lowest cells see the grid's edge, which bends their choice, so the rule starts above them.
            kept = slice(min(len(blur) // 2 - first, len(wealth) // 4), None)
            self.rules.append(_corners(wealth[kept], (expected <= least + _TIE).argmax(0)[kept]))
            value = partial(_interpolate, np.append(0, wealth), np.append(reached[0], least), debt_price)
        self.rules.reverse()

    def choose(self, today: Today, wealth: np.ndarray) -> Choice:
        stage = self.starts.searchsorted(today.step, "right") - 1
        return Choice(wealth.clip(0), self.frontier, np.interp(wealth, *self.rules[stage]))


class _Moves:
    """The odds with which each mix moves wealth by each number of cells, beyond what cash earns."""

    def __init__(self, estimates: Estimates, mixes: np.ndarray, gross_rate: float, stride: int) -> None:
        self._estimates = estimates
        self._mean, self._volatility = (
            mixes @ estimates.mean / gross_rate,
            estimates.volatility(mixes) / gross_rate,
        )
        self._outcomes = estimates.outcomes(mixes) / gross_rate
        self.cell = float(np.clip(self._volatility[-1] * stride**0.5 / 10, _NARROWEST_CELL, _WIDEST_CELL))
        self.has_cash = not mixes[0].any() or self._volatility[0] < 1e-6
        self._tabulate = lru_cache(2)(self._table)

    def odds(self, steps: int, steps_left: int) -> tuple[int, np.ndarray]:
        """Return the lowest move, and the odds by mix of losing all and of each move, (1 + moves, mixes).

        An error in the mean lasts to the horizon, so the variance of the h steps left is 1 + h / steps_seen
        times as large. These steps take their part of that, h^2 less what the later ones take.
        """
        doubt = (2 * steps_left - steps) / self._estimates.steps_seen if self._estimates.guarded else 0
        return self._tabulate(steps, math.expm1(round(math.log1p(doubt) / _SAME_VARIANCE) * _SAME_VARIANCE))

    def _table(self, steps: int, doubt: float) -> tuple[int, np.ndarray]:
        rng, growth = np.random.default_rng(0), 1 + self._outcomes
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
        slots, size = (below * mixes + np.arange(mixes)).ravel(), len(nodes) * mixes
        odds = np.bincount(slots, 1 - share, size) + np.bincount(slots + mixes, share, size)
        return first, odds.reshape(-1, mixes) / len(growth)


def _by_volatility(model: MarketModel, stride: int) -> Frontier:
    """Return mixes of the efficient frontier from the safest to the riskiest, closer together at low risk."""
    levels, mixes = model.efficient.tabulate(COARSE)  # Only to place the mixes, which are then solved for.
    volatility = np.maximum.accumulate(model.estimates.volatility(mixes))
    unborrowed = volatility[np.abs(mixes).sum(1) <= 1 + 1e-9].max(initial=volatility[0])
    top = min(volatility[-1], max(_HIGHEST_BORROWED_VOLATILITY / stride**0.5, unborrowed))
    wanted = volatility[0] + (top - volatility[0]) * np.linspace(0, 1, MIXES) ** 1.5
    chosen = np.append(0, np.interp(wanted[1:], volatility, levels))
    return Frontier(np.arange(MIXES, dtype=float), np.array([model.efficient.at(level) for level in chosen]))


def _aim(goal: Goal, gross_rate: float) -> float:
    """Return the target plus the margin, of which a target that cash reaches gets only what cash leaves."""
    growth = gross_rate ** np.arange(goal.steps + 1)
    spare = goal.wealth * growth[-1] + goal.flow * growth[:-1].sum() - goal.path[-1]
    margin = MARGIN * goal.scale[-1]
    reached = spare > -1e-9 * margin and spare + goal.path[-1] > 1e-6 * margin
    return float(goal.path[-1] + (min(margin, spare - 1e-8 * margin) if reached else margin))


def _grid(safe: float, target: float, cell: float, riskless: bool) -> np.ndarray:
    """Return rising wealths, one of them `safe`. Where cash is allowed, nothing changes beyond that."""
    anchor = safe if safe > _LOWEST_WEALTH * target else _LOWEST_WEALTH * target if riskless else target
    low = _LOWEST_WEALTH * min(anchor, target)
    high = anchor if riskless else _HIGHEST_WEALTH * max(anchor, target)
    first, last = (round(math.log(end / anchor) / cell) for end in (low, high))
    return anchor * np.exp(cell * np.arange(first, last + 1))


def _bell(deviation: float) -> np.ndarray:
    """Return the odds of each whole number under a normal law around 0."""
    reach = math.ceil(3.5 * deviation)
    odds = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(deviation, 1e-9)) ** 2)
    return odds / odds.sum()


def _final_loss(loss: Loss, aim: float, scale: float, wealth: np.ndarray) -> np.ndarray:
    return loss((wealth - aim) / scale)


def _interpolate(grid: np.ndarray, values: np.ndarray, debt_price: float, wealth: np.ndarray) -> np.ndarray:
    """Below 0 nothing is held, and each unit of debt or unpaid withdrawal adds its price to the loss."""
    return np.interp(wealth, grid, values) + debt_price * np.maximum(-wealth, 0)


def _corners(wealth: np.ndarray, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the points of a rule that lie between two with the same choice."""
    changes = np.diff(choices) != 0
    kept = np.append(True, changes) | np.append(changes, True)
    return wealth[kept], choices[kept]
