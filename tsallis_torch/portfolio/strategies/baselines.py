"""The strategies that a backtest sets beside the plan."""

import numpy as np

from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.strategies.frontiers import Frontier
from tsallis_torch.portfolio.strategies.protocol import Choice, Today


class EqualWeight:
    """The same share of every asset, whatever the limits, with `invested` of wealth in all."""

    def __init__(self, model: MarketModel, goal: Goal, invested: float = 1.0) -> None:
        n = len(model.estimates.mean)
        self.frontier = Frontier.single(np.full(n, invested / n))

    def choose(self, today: Today, wealth: np.ndarray) -> Choice:
        return Choice(wealth.clip(0), self.frontier)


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
