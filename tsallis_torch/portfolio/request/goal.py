"""What the investor asks for: a path that mean wealth is to follow."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

MAX_YEARS = 100
_LOWEST_RATE, _HIGHEST_RATE = -0.99, 3.0
_RATE_TOLERANCE = 1e-15


@dataclass(frozen=True)
class Goal:
    """Wealth that grows at the yearly rate `target`, with a share of `contribution` after each step."""

    wealth: float
    target: float
    contribution: float
    steps: int
    steps_per_year: float

    @classmethod
    def checked(
        cls,
        wealth: float,
        target: float | None,
        final_amount: float | None,
        contribution: float,
        years: float,
        steps_per_year: float,
    ) -> Self:
        """Return the goal for a yearly target or a final amount, or say why there is none."""
        if (target is None) == (final_amount is None):
            raise ValueError("Give either a yearly target or a final amount, and not both.")
        if not math.isfinite(contribution):
            raise ValueError(f"The contribution is {contribution}; give a yearly amount.")
        if not (0 < wealth < 1e18 or (wealth == 0 and contribution > 0)):
            raise ValueError(f"Wealth is {wealth:g}; give a positive amount, or 0 with a contribution.")
        if not 0 < years <= MAX_YEARS:
            raise ValueError(f"The horizon is {years:g} years; give more than 0 and at most {MAX_YEARS}.")
        if years * steps_per_year < 1 - 1e-9:
            raise ValueError(
                f"{years:g} years is less than the {1 / steps_per_year:.3g} years between trades; "
                "give a longer horizon, or rebalance more often."
            )
        goal = cls(wealth, 0.0, contribution, round(years * steps_per_year), steps_per_year)
        if target is not None:
            goal = replace(goal, target=check_rate("target", target))
        if final_amount is not None:
            goal = goal.ending_at(final_amount)
        if not goal.lasts:
            raise ValueError(
                f"Even at the target of {goal.target:.2%} a year, withdrawals of {-contribution:,.10g} "
                f"a year use up wealth after {np.argmax(goal.path < 0) / steps_per_year:.1f} of {years:g} "
                "years. Withdraw less, or ask for a final amount of 0 to see the return that they need."
            )
        return goal

    def ending_at(self, amount: float) -> Self:
        """Return this goal at the yearly rate that ends on `amount`."""
        from scipy.optimize import brentq

        def surplus(rate: float) -> float:
            return replace(self, target=rate).path[-1] - amount

        low, high = _LOWEST_RATE, _HIGHEST_RATE
        if not (amount >= 0 and surplus(low) <= 0 < surplus(high)):
            raise ValueError(
                f"No yearly return from {low:.0%} to {high:.0%} turns {self.wealth:,.10g} into a final "
                f"amount of {amount:,.10g} in {self.years:g} years; check the amounts and the horizon."
            )
        rate = brentq(surplus, low, high, xtol=_RATE_TOLERANCE, maxiter=500)
        while surplus(rate) < 0:  # A path to 0 must not end below it.
            rate += _RATE_TOLERANCE
        return replace(self, target=rate)

    @property
    def years(self) -> float:
        return self.steps / self.steps_per_year

    @property
    def flow(self) -> float:
        """The contribution of one step."""
        return self.contribution / self.steps_per_year

    @property
    def lasts(self) -> bool:
        """Whether wealth that stays on target pays every withdrawal."""
        return bool(self.path.min() >= 0)

    def per_step(self, rate: float) -> float:
        """Return the gross return of one step at a yearly rate."""
        return (1 + rate) ** (1 / self.steps_per_year)

    @cached_property
    def path(self) -> np.ndarray:
        """The target wealth d_t at each of the steps + 1 dates."""
        growth = self.per_step(self.target) ** np.arange(self.steps + 1)
        return self.wealth * growth + self.flow * (growth.cumsum() - growth)

    @cached_property
    def scale(self) -> np.ndarray:
        """What a gap to target is a share of. Not the target alone, which withdrawals may take to 0."""
        return np.maximum(self.path, self.wealth)


def check_rate(name: str, rate: float) -> float:
    """Return a yearly rate, unless it is too far out to be a fraction."""
    if not _LOWEST_RATE < rate < _HIGHEST_RATE:
        raise ValueError(
            f"The {name} of {rate:g} means {rate:.0%} a year; "
            f"give a rate between {_LOWEST_RATE:.0%} and {_HIGHEST_RATE:.0%}, where 0.08 is 8%."
        )
    return float(rate)
