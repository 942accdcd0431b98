"""Find the largest withdrawal, or the least contribution, that leaves a given chance of success."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import option
from tsallis_torch._common.progress import report
from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.flows import Flow, payments
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.simulation.forecast import horizon

DEFAULT_SUCCESS = 0.9
_CLOSE_CHANCE = 5e-4  # Well within the noise of the simulated futures.
_PRECISION, _PRECISION_IF_CERTAIN = 1e-3, 1e-9
_WIDENINGS = (1.25, 1.6, 3, 10, 100)
_TYPICAL_PREMIUM = 0.02
_SHARES_SHOWN = (0.6, 0.8, 0.9, 1.1, 1.25, 1.5)


def checked_success(success: float | None, flows: tuple[Flow, ...], target: float | None) -> float | None:
    """Return the chance of success to solve for, or None if no amount is sought."""
    if not any(flow.sought for flow in flows):
        if success is not None:
            raise ValueError(
                f"{option('success', success)} needs an amount to solve for; give 'max' as the amount of a "
                "withdrawal, or 'min' as that of a contribution."
            )
        return None
    if target is not None:
        raise ValueError(
            "With a yearly target, the goal would move with the amount that is sought; give "
            f"{option('final_amount', 'AMOUNT')} instead, or neither."
        )
    if success is not None and not 0 < success <= 1:
        raise ValueError(
            f"A success of {success:g} is no chance; give more than 0 and at most 1, as 0.9 for 90%."
        )
    return DEFAULT_SUCCESS if success is None else success


def easiest(flows: tuple[Flow, ...], wealth: float, final_amount: float | None) -> tuple[Flow, ...]:
    """Return the flows with no sought withdrawal, or a huge sought contribution, to check all else with."""
    plenty = 1e3 * (1 + abs(wealth) + abs(final_amount or 0) + sum(abs(flow.amount) for flow in flows))
    return tuple(flow.sized(0 if flow.sought == "max" else plenty) for flow in flows)


class AmountSearch:
    """Plans afresh for each amount that it tries, always in the same futures.

    Args:
        goal_with: Gives the goal for its argument `flows`.
        flows: All the dated flows. Those that are sought share one amount.
    """

    def __init__(
        self, model: MarketModel, objective: str, goal_with: Callable[..., Goal], flows: tuple[Flow, ...]
    ) -> None:
        self._model = model
        self._objective = objective
        self._goal_with = goal_with
        self._flows = flows
        self._sought = [flow for flow in flows if flow.sought]
        self._withdraws = self._sought[0].sought == "max"
        self._chances: dict[float, float] = {}

    def goal_at(self, amount: float) -> Goal:
        return self._goal_with(flows=tuple(flow.sized(amount) for flow in self._flows))

    def chance(self, amount: float) -> float:
        """Return the chance of no shortfall with an amount."""
        amount = float(f"{amount:.8g}")  # More digits would only find the round-off that a goal forgives.
        if amount not in self._chances:
            report(f"trying an amount of {float(f'{amount:.4g}'):,.10g}")
            try:
                goal = self.goal_at(amount)
            except ValueError:  # No return meets the goal, or nothing is ever invested.
                self._chances[amount] = 0.0
            else:
                self._chances[amount] = 1 - horizon(self._model, self._objective, goal)["shortfall_chance"]
        return self._chances[amount]

    def solve(self, success: float, goal: Goal) -> float:
        """Return the amount that just has the chance `success`. `goal` is that of the `easiest` flows."""
        from scipy.optimize import brentq

        def spare(amount: float) -> float:
            """An exact 0 ends the search. Many amounts may never fail, and the last of those is wanted."""
            chance = self.chance(amount)
            over = chance - success + 1e-9
            return 0.0 if 0 < over < _CLOSE_CHANCE and chance < 1 else over

        near = guess = self._guess(goal)
        upward = (spare(near) > 0) == self._withdraws
        for factor in _WIDENINGS if upward else (*_WIDENINGS[:3], np.inf):
            far = near * factor if upward else near / factor
            if spare(near) * spare(far) <= 0:
                certain = set(self._chances.values()) == {0, 1}
                precision = _PRECISION_IF_CERTAIN if certain else _PRECISION
                brentq(spare, near, far, xtol=1e-3 * precision * max(near, far), rtol=precision, disp=False)
                break
            near = far
        enough = [amount for amount in self._chances if spare(amount) >= 0]
        if self._withdraws and max(enough, default=0) > 1e-6 * guess:
            return max(enough)
        if enough and not self._withdraws:
            return min(enough)
        raise ValueError(self._why_not(success, goal))

    def curve(self, solved: float) -> pd.Series:
        """Return the chance of success at some amounts around `solved`."""
        amounts = sorted({solved, *(float(f"{share * solved:.3g}") for share in _SHARES_SHOWN)})
        index = pd.Index(amounts, name="amount")
        return pd.Series([self.chance(amount) for amount in amounts], index, name="success")

    def _guess(self, goal: Goal) -> float:
        """Return the amount that would just do if wealth earned a little more than cash."""
        discount = goal.per_step(_TYPICAL_PREMIUM) ** -np.arange(goal.steps + 1.0)
        unit = payments(self._sought, goal.steps, goal.steps_per_year) @ discount
        others = payments([flow for flow in self._flows if not flow.sought], goal.steps, goal.steps_per_year)
        others[0] += goal.wealth - goal.paid_today
        others[1:] += goal.contribution / goal.steps_per_year
        others[-1] -= goal.path[-1]
        return max(-others @ discount / unit, 0.02 * np.abs(others) @ discount / abs(unit), 1e-6)

    def _why_not(self, success: float, goal: Goal) -> str:
        when = self._sought[0].when(goal.age)
        asked = f"{when} leaves a {100 * success:g}% chance of success"
        best = f"{max(self._chances.values()):.0%}"
        lower = f"a lower {option('success', 'CHANCE')}"
        if self._withdraws:
            if self.chance(0) >= success:
                return f"No withdrawal {asked}: no money is spare when it falls due. Start it later."
            return (
                f"No withdrawal {asked}: even with none it is {best}. Ask less of the other flows or the "
                f"final amount, or give {lower}."
            )
        return (
            f"No contribution {asked}: the best is {best}. A withdrawal may fall due before the saving can "
            f"pay it; save earlier, or give {lower}."
        )
