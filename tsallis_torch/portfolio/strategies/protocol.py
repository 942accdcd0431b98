"""What a strategy is told, and what it answers."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.strategies.frontiers import Frontier


class Today(NamedTuple):
    """A step toward `goal`, in which cash grows by `gross_rate`. In a backtest, `row` rows are known."""

    goal: Goal
    step: int
    gross_rate: float
    row: int = 0


class Choice(NamedTuple):
    """For each wealth, hold `stake` times the mix that `frontier` has at `risk_tolerance`."""

    stake: np.ndarray
    frontier: Frontier
    risk_tolerance: np.ndarray = np.zeros(1)


class Strategy(Protocol):
    def choose(self, today: Today, wealth: np.ndarray) -> Choice:
        """Return what to hold at each wealth, (paths,). With no money left, it is minus what is unpaid."""


class Rule(Strategy, Protocol):
    """A strategy that a plan can follow."""

    def stored(self) -> dict[str, Any]:
        """Return the rule as plan.json holds it."""


def amounts(strategy: Strategy, today: Today, wealth: float) -> np.ndarray:
    """Return what a strategy holds of each asset at one wealth."""
    stake, frontier, risk_tolerance = strategy.choose(today, np.array([wealth], dtype=float))
    return stake[0] * frontier.at(risk_tolerance[0]) + 0.0  # The sum turns -0.0 into 0.0.
