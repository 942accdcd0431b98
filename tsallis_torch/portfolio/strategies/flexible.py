"""Spending and holdings that give the most expected power utility (Samuelson, 1969).

The program carries the marginal utility of wealth back from the horizon, by Carroll's endogenous grid: for
each amount saved, the spending whose marginal utility equals that of the savings is known in closed form.
A marginal utility is kept as its *equivalent*, the yearly spending that has it, which is nearly straight in
wealth and so loses nothing to interpolation.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import ROUND_OFF, Goal
from tsallis_torch.portfolio.strategies.dynamic import Curve, Induction, StageRule
from tsallis_torch.portfolio.strategies.moves import Stage
from tsallis_torch.portfolio.strategies.protocol import Today

_FLOOR_WEIGHT = 4.0  # Money missing from the floor, at any age, against money spent just above it today.
_UNPAID_WEIGHT = 100.0  # The least that a fixed withdrawal or the final amount counts, against spending.
_UNPAID_EQUIVALENT = 0.25  # They also come before any spending above this share of the typical.
_LEAST_EQUIVALENT, _MOST_EQUIVALENT = 1e-3, 1e12  # As multiples of the typical spending.
_LEAST_SAVED, _MOST_SAVED = 0.02, 500.0  # The grid's ends, in years of the typical spending.
_LEAST_MEANS = 0.01  # As a share of the goal's scale, where the other flows leave nothing for certain.
_CELLS_APART = 2
_FLOOR_LEVELS = 9
_RATE_TOLERANCE, _MIX_TOLERANCE = 1e-4, 0.1  # Of a stored curve: a share of the spending, and of a mix.


class FlexibleSpending(Induction):
    """Chooses the spending at the start of each step, and then the mix for what is left.

    Spending stays at the floor or above while the money can keep that up: while it would pay the floor to
    the end if it grew as the fastest allowed mix does in its median future.
    """

    def __init__(self, model: MarketModel, goal: Goal) -> None:
        super().__init__(model, goal, stride=1)
        # The unit of spending is the level amount at a certain return that is as good as the best mix's.
        discount = np.append(1, 1 / self._best_growth(goal.risk_aversion).cumprod())
        means = goal.wealth + goal.payments @ discount - goal.path[-1] * discount[-1]
        means = max(means, _LEAST_MEANS * goal.scale[-1] * discount[-1])
        self._typical = means / (goal.spending_years @ discount[:-1])

    def _best_growth(self, aversion: float) -> np.ndarray:
        """Return each step's highest certainty equivalent of growth. At an aversion of 1 it is the median."""
        moves = self._moves
        return moves.growth * np.exp((moves.mean - aversion * moves.volatility**2 / 2).max())

    def spend(self, today: Today, wealth: np.ndarray) -> np.ndarray:
        spending = self.rule(today.step).spending
        assert spending is not None
        return np.interp(wealth, *spending)

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"spending_years": self._goal.spending_years.tolist()}

    def _solve(self) -> Iterator[StageRule]:
        goal = self._goal
        typical = self._typical
        unpaid = typical * min(_UNPAID_EQUIVALENT, _UNPAID_WEIGHT ** (-1 / goal.risk_aversion))
        least = min(unpaid, _LEAST_EQUIVALENT * typical)
        owed = goal.needed(self._moves.growth[:, None])[:, 0]
        levels = np.linspace(0, goal.floor, _FLOOR_LEVELS)
        needs = goal.needed(self._best_growth(1)[:, None], levels)
        later = Curve(goal.path[-1:], np.array([_MOST_EQUIVALENT * typical]))
        for step in reversed(range(goal.steps)):
            stage = self._moves.stage(step, step + 1)
            # The marginal utility jumps where cash just pays what is owed, so the grid has a point there.
            anchor = owed[step] or typical
            high = _MOST_SAVED * typical + 2 * owed[step]
            saved = self._moves.grid(anchor, _LEAST_SAVED * typical, high, _CELLS_APART)
            reached = stage.reached(saved)
            wealth = reached + goal.payments[step + 1] - ROUND_OFF * owed[step] / 2
            equivalent = np.interp(wealth, *later, left=min(later.values[0], unpaid)).clip(least)
            mixes, equivalent = self._invest(stage, saved, reached, equivalent)
            saved = np.append(0, saved)
            years = goal.spending_years[step]
            kept_up = np.interp(saved, needs[step] - years * levels, levels)
            later, spending = self._consume(step, saved, equivalent, kept_up)
            yield StageRule(Curve(saved[1:], mixes).thinned(_MIX_TOLERANCE), spending)

    def _invest(
        self, stage: Stage, saved: np.ndarray, reached: np.ndarray, equivalent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the best mix for each amount saved, and the equivalent of saving 0 and each of them."""
        aversion = self._goal.risk_aversion
        marginal = (equivalent / self._typical) ** -aversion
        # Utility is summed from the top, where it is flat, so that the rich cells keep their digits.
        slices = np.diff(reached) * (marginal[1:] + marginal[:-1]) / 2
        utility = -np.append(slices[::-1].cumsum()[::-1], 0)
        expected = stage.by_move(utility, _CELLS_APART) @ stage.odds
        best = expected.argmax(1)
        # By the envelope theorem, savings have the marginal utility E[growth u'(wealth)] under the best mix.
        outcomes = stage.by_move(marginal * reached, _CELLS_APART)
        of_saving = np.einsum("wm,wm->w", outcomes, stage.odds.T[best]) / saved
        of_saving = np.minimum.accumulate(np.append(max(stage.growth * marginal[0], of_saving[0]), of_saving))
        return _peaks(expected, best), self._typical * of_saving ** (-1 / aversion)

    def _consume(
        self, step: int, saved: np.ndarray, equivalent: np.ndarray, kept_up: np.ndarray
    ) -> tuple[Curve, Curve]:
        """Return the equivalent and the yearly spending by wealth. Spending is at least `kept_up`."""
        goal = self._goal
        years = goal.spending_years[step]
        if not years:
            return Curve(saved, equivalent).extended(), Curve(np.zeros(1), np.zeros(1))
        per_equivalent = goal.survival[step] ** (1 / goal.risk_aversion)
        at_floor = goal.floor * _FLOOR_WEIGHT ** (-1 / goal.risk_aversion)
        # Below the first point nothing is saved. That stretch bends where spending meets the floor.
        bends = [0, np.nextafter(at_floor, 0), at_floor, goal.floor / per_equivalent]
        poorest = np.minimum(bends, equivalent[0])
        equivalent = np.append(poorest, equivalent)
        rate = np.maximum(per_equivalent * equivalent, goal.floor * (equivalent >= at_floor))
        rate[len(poorest) :] = np.maximum(rate[len(poorest) :], kept_up)
        wealth = np.append(np.zeros_like(poorest), saved) + years * rate
        spending = Curve(wealth, rate).thinned(_RATE_TOLERANCE * rate)
        return Curve(wealth, equivalent).extended(), spending.extended()


def _peaks(expected: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Return where each row peaks, between its columns, by a parabola through the best and its neighbours."""
    middle = best.clip(1, expected.shape[1] - 2)
    left, centre, right = np.take_along_axis(expected, middle[:, None] + [-1, 0, 1], 1).T
    bend = np.where(middle == best, 2 * centre - left - right, 0)
    return best + np.divide(right - left, 2 * bend, out=np.zeros_like(bend), where=bend > 0)
