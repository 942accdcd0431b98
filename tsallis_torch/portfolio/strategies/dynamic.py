"""The least expected loss at the horizon, by backward induction over a grid of wealth and a set of mixes.

The grid is even in the logarithm of wealth. A mix then moves every wealth by the same numbers of cells, and
the expected values of all wealths and mixes are one product of two matrices.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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

Loss = Callable[[np.ndarray], np.ndarray]
"""Of final wealth less the aim, over the goal's scale."""


def amount_missing(gap: np.ndarray) -> np.ndarray:
    return np.maximum(-gap, 0)


def missed(gap: np.ndarray) -> np.ndarray:
    return (gap < -1e-12).astype(float)


def missing_less_upside(gap: np.ndarray, upside: float) -> np.ndarray:
    return amount_missing(gap) - upside * np.log1p(np.maximum(gap, 0))


def balanced(model: MarketModel, goal: Goal) -> "DynamicProgram":
    """Return the rule that leaves little missing, and gives a surplus a small weight."""
    return DynamicProgram(model, goal, partial(missing_less_upside, upside=goal.upside), caps_doubt=True)


class DynamicProgram:
    """Holds the mix that leaves the least expected loss, for each date and wealth.

    Stages are solved from the horizon back, and only as far as they are asked for: a backtest's late refits
    never need the early ones.

    Attributes:
        starts: The first step of each stage. A stage is one step, or up to a month of shorter ones.
        values_surplus: Whether the loss goes on falling above the target.
    """

    def __init__(self, model: MarketModel, goal: Goal, loss: Loss, *, caps_doubt: bool = False) -> None:
        stride = max(min(round(goal.steps_per_year / 12), math.ceil(goal.steps / 120)), 1)
        self.frontier = _by_volatility(model, stride)
        # A stage also ends wherever the flows change, so that a large one is paid between two stages.
        changes = np.flatnonzero(np.diff(goal.payments[1:])) + 1
        self.starts = np.union1d(np.arange(0, goal.steps, stride), changes)
        self._model = model
        self._goal = goal
        self._loss = loss
        self.values_surplus = bool(loss(np.ones(1))[0] < 0)
        self._moves = Moves(
            model.estimates,
            self.frontier.table[1],
            model.gross_rate,
            stride,
            caps_doubt=caps_doubt or bool(goal.flows),
        )
        self._unsolved = self._solve()
        self._solved: list[tuple[np.ndarray, np.ndarray]] = []

    def choose(self, today: Today, wealth: np.ndarray) -> Choice:
        stage = int(self.starts.searchsorted(today.step, "right")) - 1
        return Choice(wealth.clip(0), self.frontier, np.interp(wealth, *self.rule(stage)))

    def rule(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        """Return rising amounts of wealth, and the number of the mix to hold at each."""
        from_end = len(self.starts) - 1 - stage
        while len(self._solved) <= from_end:
            self._solved.append(next(self._unsolved))
        return self._solved[from_end]

    def stored(self) -> dict[str, Any]:
        """Return the rule as plan.json holds it."""
        dates = []
        for stage, start in enumerate(self.starts):
            wealth, mix = self.rule(stage)
            dates.append({"period": int(start), "wealth": wealth.tolist(), "mix": mix.tolist()})
        return {"mixes": self.frontier.table[1].tolist(), "dates": dates}

    def __getstate__(self) -> dict[str, Any]:
        """Finish solving, as the work in hand cannot be pickled or copied."""
        self.rule(0)
        return {name: value for name, value in vars(self).items() if name not in ("_unsolved", "_moves")}

    def _solve(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rule of each stage, the last first."""
        model = self._model
        goal = self._goal
        moves = self._moves
        scale = goal.scale[-1]
        in_cash = goal.grown(model.gross_rate)
        safe = _with_margin(goal.path[-1], in_cash[-1], scale)
        value = partial(_final_loss, self._loss, safe, scale)
        for start, end in reversed(list(pairwise([*self.starts, goal.steps]))):
            growth = model.gross_rate ** (end - start)
            flow = goal.payments[end] * (model.gross_rate ** np.arange(end - start)).sum()
            floor = 0.0
            if flow < 0 and safe <= 0:  # Later income meets the goal, so this is a goal of its own.
                floor = safe = _with_margin(0.0, in_cash[end], goal.scale[end])
            if end < goal.steps:
                value = partial(_with_unpaid, value, self._loss, floor, scale)
            # From this wealth on, cash alone reaches the aim. The value has a corner here, so a cell is too.
            safe = (max(safe, 0) - flow) / growth
            first, odds = moves.odds(end - start, goal.steps - start)
            # A change in the rate moves the safe wealth by the years left times the change.
            years = (end - start) / goal.steps_per_year
            years_left = (goal.steps - end) / goal.steps_per_year
            blur = _bell(model.rate_volatility * years**0.5 * years_left / moves.cell)
            wealth = self._grid(safe, max(goal.path[start], abs(flow), 1e-6 * scale))
            cells = np.arange(len(wealth) + len(odds) + len(blur) - 3) + first - len(blur) // 2
            reached = value(np.append(0, growth * wealth[0] * np.exp(moves.cell * cells)) + flow)
            reached = np.append(reached[0], np.convolve(reached[1:], blur, "valid"))
            by_move = np.empty((len(odds), len(wealth)))
            by_move[0] = reached[0]
            by_move[1:] = sliding_window_view(reached[1:], len(wealth))
            expected = odds.T @ by_move
            least = expected.min(0)
            # The lowest cells see the grid's edge, which bends their choice, so the rule starts above them.
            kept = slice(min(len(blur) // 2 - first, len(wealth) // 4), None)
            yield _corners(wealth[kept], (expected <= least + _TIE).argmax(0)[kept])
            value = partial(
                _interpolate, np.append(0, wealth), np.append(reached[0], least), self.values_surplus
            )

    def _grid(self, safe: float, target: float) -> np.ndarray:
        """Return rising wealths, one of them `safe`. Where cash is safe, nothing may change beyond that."""
        riskless = self._moves.has_cash and not self._model.rate_volatility and not self.values_surplus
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
        first, last = (round(math.log(end / anchor) / self._moves.cell) for end in (low, high))
        return anchor * np.exp(self._moves.cell * np.arange(first, last + 1))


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


def _bell(deviation: float) -> np.ndarray:
    """Return the odds of each whole number under a normal law around 0."""
    reach = math.ceil(3.5 * deviation)
    odds = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(deviation, 1e-9)) ** 2)
    return odds / odds.sum()


def _final_loss(loss: Loss, aim: float, scale: float, wealth: np.ndarray) -> np.ndarray:
    return loss((wealth - aim) / scale)


def _interpolate(grid: np.ndarray, values: np.ndarray, keeps_falling: bool, wealth: np.ndarray) -> np.ndarray:
    """Above the grid the loss is level, or else goes on in a straight line in the logarithm of wealth."""
    found = np.interp(wealth, grid, values)
    if keeps_falling:
        beyond = wealth > grid[-1]
        slope = (values[-1] - values[-2]) / math.log(grid[-1] / grid[-2])
        found[beyond] += slope * np.log(wealth[beyond] / grid[-1])
    return found


def _with_unpaid(value: Loss, loss: Loss, floor: float, scale: float, wealth: np.ndarray) -> np.ndarray:
    """Return `value`, plus the loss of what is missing below `floor`. No later income makes up for it."""
    later = value(wealth)
    if not (short := wealth < floor).any():
        return later
    # No loss is worse than that of missing everything, which for a chance is 1.
    worst = loss(np.array([-np.inf]))[0]
    later[short] = np.minimum(later[short] + loss((wealth[short] - floor) / scale), worst)
    return later


def _corners(wealth: np.ndarray, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the points of a rule that lie between two with the same choice."""
    changes = np.diff(choices) != 0
    kept = np.append(True, changes) | np.append(changes, True)
    return wealth[kept], choices[kept]
