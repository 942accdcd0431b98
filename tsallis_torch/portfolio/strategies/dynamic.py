"""The least expected loss at the horizon, by backward induction over a grid of wealth and a set of mixes.

The grid is even in the logarithm of wealth. A mix then moves every wealth by the same numbers of cells, and
the expected values of all wealths and mixes are one product of two matrices.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.strategies.frontiers import COARSE, Frontier
from tsallis_torch.portfolio.strategies.moves import Moves
from tsallis_torch.portfolio.strategies.protocol import Choice, Today

MARGIN = 0.01
"""How far past the target the program aims, so that costs and the grid do not turn an arrival into a miss."""
MIXES = 41
_HIGHEST_BORROWED_VOLATILITY = 0.4  # In one stage. More would often lose everything at once.
_LOWEST_WEALTH, _HIGHEST_WEALTH = 0.1, 4.0  # The grid's ends, as multiples of the target.
_LEAST_SURPLUS, _MOST_SURPLUS = 0.02, 10.0  # Its ends where a surplus counts, as multiples of the scale.
_TIE = 1e-9
_FAR = 1e6
_STORED_DIGITS = 7

Loss = Callable[[np.ndarray, Goal], np.ndarray]
"""Of the gap: final wealth less the aim, over the goal's scale."""
Value = Callable[[np.ndarray], np.ndarray]


def amount_missing(gap: np.ndarray, goal: Goal) -> np.ndarray:
    return np.maximum(-gap, 0)


def missed(gap: np.ndarray, goal: Goal) -> np.ndarray:
    return (gap < -1e-12).astype(float)


def missing_less_upside(gap: np.ndarray, goal: Goal) -> np.ndarray:
    return amount_missing(gap, goal) - goal.upside * np.log1p(np.maximum(gap, 0))


class Curve(NamedTuple):
    """A function of wealth: straight between its points, and level beyond them."""

    wealth: np.ndarray
    values: np.ndarray

    def thinned(self, tolerance: np.ndarray | float) -> "Curve":
        """Drop points until straight lines between the rest miss the curve by about `tolerance`."""
        distinct = np.append(np.diff(self.wealth) > 0, True)
        wealth, values = self.wealth[distinct], self.values[distinct]
        share = (wealth[1:-1] - wealth[:-2]) / (wealth[2:] - wealth[:-2])
        miss = np.abs(values[:-2] + share * (values[2:] - values[:-2]) - values[1:-1])
        # The miss grows with the square of the points skipped, so its roots add up.
        budget = np.sqrt(miss / np.broadcast_to(tolerance, distinct.shape)[distinct][1:-1]).cumsum() // 1
        kept = np.concatenate([[True], np.diff(budget, prepend=0) > 0, [True]])
        return Curve(wealth[kept], values[kept])

    def extended(self) -> "Curve":
        """Return the curve with a point far beyond any wealth, in proportion to its last."""
        return Curve(*(np.append(column, _FAR * column[-1]) for column in self))

    def stored(self, name: str) -> dict[str, list[float]]:
        wealth, values = ([float(f"{number:.{_STORED_DIGITS}g}") for number in column] for column in self)
        return {"wealth": wealth, name: values}


class StageRule(NamedTuple):
    """The number of the mix to hold by the wealth to invest, and any yearly spending by wealth."""

    mix: Curve
    spending: Curve | None = None


class Induction(ABC):
    """A rule that is solved from the horizon back, and only as far as it is asked for.

    A backtest's late refits never need the early stages.

    Attributes:
        starts: The first step of each stage. A stage is `stride` steps, or fewer where the flows change.
    """

    def __init__(self, model: MarketModel, goal: Goal, stride: int) -> None:
        self.frontier = _by_volatility(model, stride)
        real = replace(goal, log_prices=(0.0,))  # The slow decline of a nominal flow is no change.
        changes = np.flatnonzero(np.diff(real.payments[1:])) + 1
        self.starts = np.union1d(np.arange(0, goal.steps, stride), changes)
        self._goal = goal
        self._moves = Moves(model, goal, self.frontier.table[1], stride)
        self._unsolved = self._solve()
        self._solved: list[StageRule] = []

    def choose(self, today: Today, wealth: np.ndarray) -> Choice:
        return Choice(wealth.clip(0), self.frontier, np.interp(wealth, *self.rule(today.step).mix))

    def rule(self, step: int) -> StageRule:
        """Return the rule of the stage that holds a step."""
        from_end = len(self.starts) - int(self.starts.searchsorted(step, "right"))
        while len(self._solved) <= from_end:
            self._solved.append(next(self._unsolved))
        return self._solved[from_end]

    def stored(self) -> dict[str, Any]:
        """Return the rule as plan.json holds it."""
        dates = []
        for start in self.starts:
            mix, spending = self.rule(start)
            dates.append({"period": int(start), **mix.stored("mix")})
            if spending is not None:
                dates[-1]["spending"] = spending.stored("rate")
        return {"mixes": self.frontier.table[1].tolist(), "dates": dates}

    def __getstate__(self) -> dict[str, Any]:
        """Finish solving, as the work in hand cannot be pickled or copied."""
        self.rule(0)
        return {name: value for name, value in vars(self).items() if name not in ("_unsolved", "_moves")}

    @abstractmethod
    def _solve(self) -> Iterator[StageRule]:
        """Yield the rule of each stage, the last first."""


class DynamicProgram(Induction):
    """Holds the mix that leaves the least expected loss, for each date and wealth.

    Attributes:
        values_surplus: Whether the loss goes on falling above the target.
    """

    def __init__(self, model: MarketModel, goal: Goal, loss: Loss) -> None:
        # With daily or weekly trading, one rule serves for up to a month.
        stride = max(min(round(goal.steps_per_year / 12), math.ceil(goal.steps / 120)), 1)
        super().__init__(model, goal, stride)
        self._gap_loss = loss
        self.values_surplus = bool(loss(np.ones(1), goal)[0] < 0)

    def _solve(self) -> Iterator[StageRule]:
        goal = self._goal
        moves = self._moves
        scale = goal.scale[-1]
        in_cash = goal.grown(moves.growth)
        safe = _with_margin(goal.path[-1], in_cash[-1], scale)
        value: Value = partial(self._loss, goal.shortfall_weights[-1], safe)
        for start, end in reversed(list(pairwise([*self.starts, goal.steps]))):
            stage = moves.stage(start, end)
            flow = goal.payments[start + 1 : end + 1] @ (stage.growth / moves.growth[start:end].cumprod())
            floor = 0.0
            if flow < 0 and safe <= 0:  # Later income meets the goal, so this is a goal of its own.
                floor = safe = _with_margin(0.0, in_cash[end], goal.scale[end])
            if end < goal.steps:
                value = partial(self._add_unpaid, value, floor, start, end)
            # From this wealth on, cash alone reaches the aim. The value has a corner here, so a cell is too.
            safe = (max(safe, 0) - flow) / stage.growth
            wealth = self._grid(safe, max(goal.path[start], abs(flow), 1e-6 * scale))
            reached = value(stage.reached(wealth) + flow)
            expected = stage.by_move(reached) @ stage.odds
            least = expected.min(1)
            choices = (expected <= least[:, None] + _TIE * goal.shortfall_weights[end]).argmax(1)
            # The lowest cells see the grid's edge, which bends their choice, so the rule starts above them.
            kept = slice(min(len(stage.blur) // 2 - stage.first, len(wealth) // 4), None)
            yield StageRule(Curve(wealth[kept], choices[kept]).thinned(_TIE))
            known = Curve(np.append(0, wealth), np.append(reached[0], least))
            value = partial(self._interpolate, known)

    def _loss(self, weight: float, aim: float, wealth: np.ndarray) -> np.ndarray:
        return weight * self._gap_loss((wealth - aim) / self._goal.scale[-1], self._goal)

    def _interpolate(self, known: Curve, wealth: np.ndarray) -> np.ndarray:
        """Above the grid the loss is level, or else goes on in a straight line in the logarithm of wealth."""
        found = np.interp(wealth, *known)
        if self.values_surplus:
            slope = (known.values[-1] - known.values[-2]) / self._moves.cell
            found += slope * np.log((wealth / known.wealth[-1]).clip(1))
        return found

    def _add_unpaid(self, value: Value, floor: float, start: int, end: int, wealth: np.ndarray) -> np.ndarray:
        """Return `value`, plus the loss of what is missing below `floor`. No later income makes up for it."""
        weights = self._goal.shortfall_weights
        later = value(wealth)
        if (died := weights[start] - weights[end]) > 0:  # What is left at death is a surplus.
            later += self._loss(died, 0, wealth.clip(0))
        short = wealth < floor
        # No loss is worse than that of missing everything, which for a chance is 1.
        worst = self._loss(weights[end], 0, np.array([-np.inf]))
        later[short] = np.minimum(later[short] + self._loss(weights[end], floor, wealth[short]), worst)
        return later

    def _grid(self, safe: float, target: float) -> np.ndarray:
        """Return rising wealths, one of them `safe`. Where cash is safe, nothing may change beyond that."""
        riskless = self._moves.riskless and not self.values_surplus
        scale = self._goal.scale[-1]
        if self.values_surplus:
            target = max(target, _LEAST_SURPLUS * scale)
        anchor = safe
        if safe <= _LOWEST_WEALTH * target:
            anchor = _LOWEST_WEALTH * target if riskless else target
        low = _LOWEST_WEALTH * min(anchor, target)
        high = anchor if riskless else _HIGHEST_WEALTH * max(anchor, target)
        if self.values_surplus:
            high = max(high, _MOST_SURPLUS * scale)
        return self._moves.grid(anchor, low, high)


def _by_volatility(model: MarketModel, stride: int) -> Frontier:
    """Return mixes of the efficient frontier from the safest to the riskiest, closer together at low risk."""
    levels, mixes = model.efficient.tabulate(COARSE)  # Only to place the mixes, which are then solved for.
    volatility = np.maximum.accumulate(model.estimates.volatility(mixes))
    unborrowed = volatility[np.abs(mixes).sum(1) <= 1 + 1e-9].max(initial=volatility[0])
    top = min(volatility[-1], max(_HIGHEST_BORROWED_VOLATILITY / stride**0.5, unborrowed))
    wanted = volatility[0] + (top - volatility[0]) * np.linspace(0, 1, MIXES) ** 1.5
    chosen = np.append(0, np.interp(wanted[1:], volatility, levels))
    return Frontier(np.arange(MIXES, dtype=float), np.array([model.efficient.at(level) for level in chosen]))


def _with_margin(target: float, in_cash: float, scale: float) -> float:
    """Return the target plus the margin, of which a target that cash reaches gets only what cash leaves."""
    spare = in_cash - target
    margin = MARGIN * scale
    reached = spare > -1e-9 * margin and in_cash > 1e-6 * margin
    return float(target + (min(margin, spare - 1e-8 * margin) if reached else margin))
