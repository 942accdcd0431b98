"""All that a strategy is built from, apart from the goal."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tsallis_torch.portfolio.beliefs.cash import Cash
from tsallis_torch.portfolio.beliefs.estimates import Estimates
from tsallis_torch.portfolio.beliefs.gains import Gain, exact_gain
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.request.limits import Limits
from tsallis_torch.portfolio.strategies.frontiers import Frontier, OptimalFrontier

_MOST_STEPS_ON_ALL_PATHS = 600


@dataclass(frozen=True, eq=False)
class MarketModel:
    """The market as it is believed to be on one date, and the investor's limits.

    Attributes:
        paths: How many futures to simulate.
        given_gain: A learned or saved gain, in place of the exact one.
        usual_rate: The yearly rate that a target must beat to be worth a risk, if not today's.
        rolling: Whether any step may be today, as where the episodes of a backtest share one fit.
        cost: What the forecast pays on each amount traded, as a fraction.
        held: The amounts from which the forecast's first trade starts, if not from cash.
    """

    estimates: Estimates
    limits: Limits
    cash: Cash
    steps_per_year: float
    seed: int = 0
    paths: int = 10_000
    given_gain: Gain | None = field(default=None, repr=False)
    usual_rate: float | None = None
    rolling: bool = False
    cost: float = 0.0
    held: np.ndarray | None = None

    @property
    def gross_rate(self) -> float:
        """What cash grows by in the coming step, after inflation."""
        return (1 + self.cash.real_rate) ** (1 / self.steps_per_year)

    def borrows(self, goal: Goal) -> bool:
        """Return whether the plan goes on investing, on borrowed money, after wealth has gone."""
        return self.limits.unlimited and not goal.flexible

    def path_count(self, goal: Goal) -> int:
        """Return how many futures to simulate: fewer where each has many steps."""
        return self.paths if goal.steps <= _MOST_STEPS_ON_ALL_PATHS else max(self.paths // 5, 500)

    @cached_property
    def gain(self) -> Gain:
        return self.given_gain or exact_gain(self.estimates, self.gross_rate, self.steps_per_year)

    @cached_property
    def nearest(self) -> Frontier:
        """The allowed mixes nearest to each multiple of K, in the Q-function's norm; K if unlimited.

        The entropy penalty spreads them, as it does the efficient ones.
        """
        K, theta_uu = self.gain.K, self.gain.theta_uu
        if self.limits.unlimited:
            return Frontier.single(K)
        reward = theta_uu @ K
        premium = self.estimates.mean @ K
        penalty = self.estimates.entropy_penalty
        if penalty is None or premium <= 0:
            return OptimalFrontier(theta_uu, reward, self.limits)
        # The reward is the mean in the Q-function's units, and the penalty must be in those too.
        return OptimalFrontier(theta_uu, reward, self.limits, penalty * (reward @ K) / premium)

    @cached_property
    def efficient(self) -> OptimalFrontier:
        """The allowed mixes of least variance for their mean, less the entropy penalty."""
        estimates = self.estimates
        ridge = 1e-7 * estimates.covariance.diagonal().max() + 1e-16
        metric = estimates.covariance + ridge * np.eye(len(estimates.mean))
        return OptimalFrontier(metric, estimates.mean, self.limits, estimates.entropy_penalty)
