"""The strategies that are set beside the plan: fixed mixes, usual spending rules, and the user's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing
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
_LARGEST_NET_SHARE = 20

ShareFunction = Callable[[pd.DataFrame, float, float], Any]
"""From the returns so far, wealth and the years into the episode to shares of wealth by asset."""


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
    """Return `holder`, with any flexible spending of `spender` unless it has its own."""
    if hasattr(spender, "spend") and not hasattr(holder, "spend"):
        return WithSpending(holder.choose, spender.spend)
    return holder


class Annuity:
    """Spends the level amount that wealth and the later flows would pay to the end at a yearly `rate`."""

    def __init__(self, goal: Goal, rate: float) -> None:
        self._levels = goal.scale[-1] * _LEVELS
        self._needs = goal.needed(np.full((goal.steps, 1), goal.per_step(rate)), self._levels)
        self.at_start = float(np.interp(goal.wealth, self._needs[0], self._levels))

    def spend(self, today: Today, wealth: np.ndarray) -> np.ndarray:
        return np.interp(wealth, self._needs[today.step], self._levels)


def fixed_amount(goal: Goal) -> float:
    """Return the 4% rule's yearly amount, carried over to any horizon and any other flows."""
    return Annuity(goal, _FIXED_AMOUNT_RATE).at_start


def peers(goal: Goal, mixes: dict[str, np.ndarray], usual_mix: np.ndarray) -> dict[str, Strategy]:
    """Return the user's mixes by name, after the two usual rules for any flexible withdrawal."""
    fixed: dict[str, Strategy] = {name: FixedMix(shares) for name, shares in mixes.items()}
    if not goal.flexible:
        return fixed
    choose = FixedMix(usual_mix).choose
    amount = fixed_amount(goal)
    rules = Annuity(goal, VARIABLE_PERCENTAGE_RATE).spend, lambda _, wealth: np.full_like(wealth, amount)
    return {
        name: WithSpending(choose, rule) for name, rule in zip(SPENDING_RULES, rules, strict=True)
    } | fixed


class UserStrategy:
    """Calls `function` with a copy of the past, so that it can neither see nor change what comes later."""

    def __init__(self, name: str, function: ShareFunction, returns: pd.DataFrame) -> None:
        if not isinstance(name, str) or not name or not callable(function):
            raise ValueError(
                f"The strategy {name!r} needs a name in text and a function f(past, wealth, year)."
            )
        self.name = name
        self.function = function
        self.returns = returns

    def choose(self, today: Today, wealth: np.ndarray) -> Choice:
        past = self.returns.iloc[: today.row].copy()
        year = today.step / today.goal.steps_per_year
        answer = self.function(past, float(wealth[0]), year)
        try:
            return Choice(wealth.clip(0), Frontier.single(self._shares(answer)))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The strategy {self.name!r} returned {' '.join(repr(answer).split()):.80} in year "
                f"{year:.3g} ({error}); return a share of wealth for each asset, in order or by name."
            ) from None

    def _shares(self, answer: Any) -> np.ndarray:
        assets = self.returns.columns
        if hasattr(answer, "keys"):
            if strangers := [repr(name) for name in dict(answer) if name not in assets]:
                raise ValueError(f"no asset is named {listing(strangers)}")
            answer = [answer.get(name, 0.0) for name in assets]
        shares = np.array(answer, dtype=float)
        if shares.shape != assets.shape:
            raise ValueError(f"not one number for each of {len(assets)} assets")
        if not np.isfinite(shares).all():
            raise ValueError("not all finite")
        if abs(shares.sum()) > _LARGEST_NET_SHARE:
            raise ValueError(f"{shares.sum():,.0f} times wealth, as amounts or percentages would be")
        return shares
