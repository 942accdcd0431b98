"""The strategies that a backtest sets beside the plan."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.strategies.frontiers import Frontier
from tsallis_torch.portfolio.strategies.protocol import Choice, Strategy, Today

SPENDING_RULES = ("variable percentage", "fixed amount")
STOCK_VOLATILITY = 0.12
"""An asset with at least this yearly volatility counts as a stock."""
VARIABLE_PERCENTAGE_RATE = 0.038
"""The real return that the variable-percentage rule assumes of 60% stocks and 40% bonds."""
_FIXED_AMOUNT_RATE = 0.0131  # At this real return, 4% of today's wealth lasts 30 years.
_LEVELS = np.append(0, np.geomspace(1e-5, 1e5, 800))  # Of yearly spending, as multiples of the goal's scale.


class FixedMix:
    """The same shares of wealth at every date, whatever the limits."""

    def __init__(self, shares: np.ndarray) -> None:
        self.frontier = Frontier.single(shares)

    def choose(self, today: Today, wealth: np.ndarray) -> Choice:
        return Choice(wealth.clip(0), self.frontier)


def equal_weight(model: MarketModel, goal: Goal, invested: float = 1.0) -> FixedMix:
    """Return the same share of every asset, with `invested` of wealth in all."""
    n = len(model.estimates.mean)
    return FixedMix(np.full(n, invested / n))


class StaticMarkowitz:
    """The least risky efficient mix that is expected to earn the target, whatever the wealth."""

    def __init__(self, model: MarketModel, goal: Goal) -> None:
        self.model = model
        self.growth = goal.per_step(goal.target)
        self._by_rate: dict[float, Frontier] = {}

    def choose(self, today: Today, wealth: np.ndarray) -> Choice:
        if today.gross_rate not in self._by_rate:
            mix = self.model.efficient.earning(self.model.estimates.mean, self.growth - today.gross_rate)
            self._by_rate[today.gross_rate] = Frontier.single(mix)
        return Choice(wealth.clip(0), self._by_rate[today.gross_rate])


@dataclass(frozen=True)
class WithSpending:
    """One strategy's holdings, with another's spending."""

    choose: Callable[[Today, np.ndarray], Choice]
    spend: Callable[[Today, np.ndarray], np.ndarray]


def spending_as(spender: Strategy, holder: Strategy) -> Strategy:
    """Return `holder`, with the flexible spending of `spender` if that has any."""
    return WithSpending(holder.choose, spender.spend) if hasattr(spender, "spend") else holder


class Annuity:
    """Spends the level amount that wealth and the later flows would pay to the end at a yearly `rate`."""

    def __init__(self, goal: Goal, rate: float) -> None:
        self._levels = goal.scale[-1] * _LEVELS
        self._needs = goal.needed(np.full((goal.steps, 1), goal.per_step(rate)), goal.path[-1], self._levels)
        self.at_start = float(np.interp(goal.wealth, self._needs[0], self._levels))

    def spend(self, today: Today, wealth: np.ndarray) -> np.ndarray:
        return np.interp(wealth, self._needs[today.step], self._levels)


def fixed_amount(goal: Goal) -> float:
    """Return the 4% rule's yearly amount, carried over to any horizon and any other flows."""
    return Annuity(goal, _FIXED_AMOUNT_RATE).at_start


def spending_rules(goal: Goal, shares: np.ndarray) -> dict[str, Strategy]:
    """Return the two usual rules for a flexible withdrawal, by name, each on a fixed mix."""
    if not goal.flexible:
        return {}
    choose = FixedMix(shares).choose
    amount = fixed_amount(goal)
    rules = Annuity(goal, VARIABLE_PERCENTAGE_RATE).spend, lambda _, wealth: np.full_like(wealth, amount)
    return {name: WithSpending(choose, rule) for name, rule in zip(SPENDING_RULES, rules, strict=True)}
