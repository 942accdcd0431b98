"""What a strategy may bring: the fan of wealth, the risks at the horizon, and the goals within reach."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import option
from tsallis_torch._common.progress import report
from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.flows import Flow, payments
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.simulation.futures import Paths, Tally, simulate
from tsallis_torch.portfolio.strategies.baselines import equal_weight
from tsallis_torch.portfolio.strategies.frontiers import highest_mean
from tsallis_torch.portfolio.strategies.protocol import Strategy
from tsallis_torch.portfolio.strategies.registry import find_objective

QUANTILES = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
MEAN_TOLERANCE = 0.01
"""A mean within this share of the target has reached it."""
_MOST_FAN_DATES = 600
_PATHS_FOR_OTHER_TARGETS = 2_500
RATE_DOUBT = 0.01
"""How far today's cash rate is moved, either way, for the range of a solved amount."""
_ALL_CASH = "all cash"
_CLOSE_CHANCE = 5e-4  # Well within the noise of the simulated futures.
_CLOSE_FOR_RANGE = 1.5e-3
_BETTER_IN_CASH = 1e-6
_PRECISION, _PRECISION_IF_CERTAIN = 1e-3, 1e-9
_WIDENINGS = (1.25, 1.6, 3, 10, 100)
_TYPICAL_PREMIUM = 0.02
_SHARES_SHOWN = (0.6, 0.8, 0.9, 1.1, 1.25, 1.5)


def fan(model: MarketModel, strategy: Strategy, goal: Goal) -> tuple[pd.DataFrame, pd.DataFrame, Tally]:
    """Return the spread of wealth and of any flexible spending by year, and what the futures come to."""
    stride = math.ceil(goal.steps / _MOST_FAN_DATES)
    wealths: dict[float, dict[str, float]] = {}
    rates: dict[float, dict[str, float]] = {}

    def noted() -> Iterator[Paths]:
        for step, paths in enumerate(simulate(model, strategy, goal)):
            if step % stride == 0 or step == goal.steps:
                wealths[goal.dates[step]] = {"target": goal.path[step], **_spread(paths.wealth)}
            if step and goal.spending_years[step - 1] and ((step - 1) % stride == 0 or not rates):
                rates[goal.dates[step - 1]] = _spread(paths.spent / goal.spending_years[step - 1])
            yield paths

    tally = Tally(goal, noted())
    wealth, spending = (pd.DataFrame(rows).T.rename_axis("year") for rows in (wealths, rates))
    return wealth, spending, tally


def _spread(amounts: np.ndarray) -> dict[str, float]:
    quantiles = np.quantile(np.sort(amounts), list(QUANTILES.values()))  # Sorting first is twice as fast.
    return {"mean": amounts.mean(), "std": amounts.std(), **dict(zip(QUANTILES, quantiles, strict=True))}


def outcome(model: MarketModel, strategy: Strategy, goal: Goal) -> dict[str, float]:
    """Return final wealth and the risks on the way."""
    return Tally(goal, simulate(model, strategy, goal)).figures()


def horizon(model: MarketModel, objective: str, goal: Goal) -> dict[str, float]:
    """Return the `outcome` of the rule that an objective gives."""
    return outcome(model, find_objective(objective).build(model, goal), goal)


def frontier(model: MarketModel, objective: str, goal: Goal, known: dict[str, float]) -> pd.DataFrame:
    """Return final wealth and its risk at round targets on both sides of the goal's, whose are `known`.

    Where dated flows set the target, there is no other to choose.
    """
    rows = {goal.target: {"final_target": goal.path[-1], **known}}
    model = replace(model, paths=_PATHS_FOR_OTHER_TARGETS)
    for target in _nearby_targets(goal.target, model.cash.real_rate) if goal.final_amount is None else ():
        if (other := replace(goal, target=target)).runs_out is None:
            report(f"forecasting a target of {target:.1%}")
            rows[target] = {"final_target": other.path[-1], **horizon(model, objective, other)}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("target").sort_index()
    return table[["final_target", "mean", "std", "p05", "shortfall_chance"]]


def best_rate(model: MarketModel, goal: Goal) -> float:
    """Return the highest yearly return that any allowed holdings are expected to earn up to the horizon."""
    premium = highest_mean(model.estimates.mean, model.limits)
    cash = [growth.mean() for growth, _ in model.cash.futures(goal, 2_000, [model.seed, 2])]
    with np.errstate(over="ignore"):
        return float(np.expm1(np.log(np.maximum(np.add(cash, premium), 1e-9)).mean() * goal.steps_per_year))


def target_within_reach(model: MarketModel, goal: Goal, ceiling: float) -> float | None:
    """Return a round target under `ceiling` on which `track` lands its mean, if a search finds one."""
    target = math.floor(1000 * ceiling - 1e-6) / 1000
    for stride in (0.002, 0.003, 0.005, 0.01, 0.02, 0.04):
        if target < -0.9 or (other := replace(goal, target=target)).runs_out is not None:
            return None
        report(f"looking for a target within reach: {target:.1%}")
        mean = horizon(model, "track", other)["mean"]
        if other.path[-1] - mean <= MEAN_TOLERANCE * other.scale[-1]:
            return target
        target = round(target - stride, 3)
    return None


def _nearby_targets(target: float, risk_free: float) -> list[float]:
    reach = 2 * max(target - risk_free, 0.02)
    step = next(step for step in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1) if reach <= 8 * step)
    others = step * (math.ceil(risk_free / step) + np.arange(math.ceil(reach / step)))
    return [round(float(other), 3) for other in others if abs(other - target) > step / 4]


@dataclass
class AmountSearch:
    """Plans afresh for each amount that it tries, always in the same futures.

    Attributes:
        goal_with: Gives the goal for its argument `flows`.
        flows: All the dated flows. Those that are sought share one amount.
    """

    model: MarketModel
    objective: str
    goal_with: Callable[..., Goal]
    flows: tuple[Flow, ...]

    def __post_init__(self) -> None:
        self._sought = [flow for flow in self.flows if flow.sought]
        self._withdraws = self._sought[0].sought == "max"
        self._chances: dict[float, float] = {}

    def goal_at(self, amount: float) -> Goal:
        return self.goal_with(flows=tuple(flow.sized(amount) for flow in self.flows))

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
                self._chances[amount] = 1 - self._outcome(goal)["shortfall_chance"]
        return self._chances[amount]

    def _outcome(self, goal: Goal) -> dict[str, float]:
        if self.objective == _ALL_CASH:
            return outcome(self.model, equal_weight(self.model, goal, invested=0), goal)
        return horizon(self.model, self.objective, goal)

    def solve(self, success: float, goal: Goal) -> tuple[float, "AmountSearch"]:
        """Return the amount that just has the chance `success`, and the search whose objective gives it.

        A rule that invests a surplus fails in a few futures even where cash would be safe. So if cash alone
        does better, the first objective that matches it takes over. `goal` is that of the `easiest` flows.
        """
        guess = self._guess(goal)
        found = self._search(success, guess)
        in_cash = replace(self, objective=_ALL_CASH)
        bolder = 1 + (1 if self._withdraws else -1) * _BETTER_IN_CASH
        may_hold_cash = not np.any(self.model.limits.start)
        if may_hold_cash and found != 0 and (found is None or in_cash.chance(found * bolder) >= success):
            certain = in_cash._search(success, found or guess)
            for search in (self, replace(self, objective="shortfall"), replace(self, objective="chance")):
                if certain is not None and search.chance(certain) >= success:
                    return search._search(success, certain or guess) or certain, search
        if found is None:
            raise ValueError(self._why_not(success, goal))
        return found, self

    def rate_range(self, solved: float, success: float) -> tuple[float, float]:
        """Return the least and the most of the amounts for a cash rate today that is lower or higher."""
        amounts = [solved]
        for change in (-RATE_DOUBT, RATE_DOUBT):
            cash = replace(self.model.cash, rate=self.model.cash.rate + change)
            search = replace(self, model=replace(self.model, cash=cash))
            amounts.append(search._search(success, solved, _CLOSE_FOR_RANGE) or 0.0)
        return min(amounts), max(amounts)

    def _search(self, success: float, guess: float, close: float = _CLOSE_CHANCE) -> float | None:
        """Return the amount whose chance is within `close` above `success`, or None if none has that much."""
        from scipy.optimize import brentq

        def spare(amount: float) -> float:
            """An exact 0 ends the search. Many amounts may never fail, and the last of those is wanted."""
            chance = self.chance(amount)
            over = chance - success + 1e-9
            return 0.0 if 0 < over < close and chance < 1 else over

        near = guess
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
        return None

    def curve(self, solved: float) -> pd.Series:
        """Return the chance of success at some amounts around `solved`."""
        amounts = sorted({solved, *(float(f"{share * solved:.3g}") for share in _SHARES_SHOWN)})
        index = pd.Index(amounts, name="amount")
        return pd.Series([self.chance(amount) for amount in amounts], index, name="success")

    def _guess(self, goal: Goal) -> float:
        """Return the amount that would just do if wealth earned a little more than cash."""
        discount = goal.per_step(_TYPICAL_PREMIUM) ** -np.arange(goal.steps + 1.0)
        unit = payments(self._sought, goal.steps, goal.steps_per_year) @ discount
        others = payments([flow for flow in self.flows if not flow.sought], goal.steps, goal.steps_per_year)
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
