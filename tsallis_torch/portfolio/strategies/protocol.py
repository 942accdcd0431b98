"""What a strategy is told, and what it answers."""

from typing import Any, NamedTuple, Protocol, cast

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
    """For a flexible withdrawal, one also needs `spend(today, wealth)`, the yearly rate at each wealth."""

    def choose(self, today: Today, wealth: np.ndarray) -> Choice:
        """Return what to hold of each wealth that spending leaves, (paths,). Below 0 it is what is unpaid."""


def spent(strategy: Strategy, today: Today, wealth: np.ndarray) -> np.ndarray:
    """Return the flexible withdrawal that a strategy takes from each wealth as a step begins."""
    if not (years := today.goal.spending_years[today.step]):
        return np.zeros_like(wealth)
    return np.minimum(years * cast(Any, strategy).spend(today, wealth), wealth.clip(0))


def decide(strategy: Strategy, today: Today, wealth: float) -> tuple[float, np.ndarray]:
    """Return what a strategy spends of one wealth, and what it holds of each asset."""
    (spending,) = spent(strategy, today, np.array([wealth], dtype=float))
    stake, frontier, risk_tolerance = strategy.choose(today, np.array([wealth - spending]))
    return float(spending), stake[0] * frontier.at(risk_tolerance[0]) + 0.0  # The sum turns -0.0 into 0.0.
