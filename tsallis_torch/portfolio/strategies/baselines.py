"""The strategies that a backtest sets beside the plan."""

import numpy as np

from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.strategies.frontiers import Frontier
from tsallis_torch.portfolio.strategies.protocol import Choice, Today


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
