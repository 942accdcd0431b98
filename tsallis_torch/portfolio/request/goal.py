"""What the investor asks for: money paid in and out, and a path of wealth that ends on a final amount."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import option
from tsallis_torch.portfolio.request.flows import MAX_YEARS, Flow, Life, payments, years_covered

ROUND_OFF = 1e-9
"""An amount below this share of the goal's scale counts as nothing."""
_LOWEST_RATE, _HIGHEST_RATE = -0.99, 3.0
_RATE_TOLERANCE = 1e-15
_LEAST_AVERSION, _MOST_AVERSION = 0.5, 20


@dataclass
class Goal:
    """Wealth that grows at the yearly rate `target`, with money paid in or out after each step.

    Attributes:
        wealth: Today's, after any flow that is dated today.
        contribution: The yearly amount that has no dates.
        flows: The amounts that have dates.
        final_amount: With dated flows, the amount to end on, if the target was worked out from one.
        age: The investor's today, if dates are to be told as ages.
        upside: The weight that `balanced` gives a surplus.
        floor, risk_aversion: Of a flexible withdrawal: the least to spend in a year, and the utility's index.
        life: If given, each date counts by the chance of living to it.
        log_prices: The expected logarithm of the price level after each whole year, for nominal flows.
        dates, survival: The years from today to each of the steps + 1 dates, and the chance of living to it.
        payments: The net amount paid in at each date, with nominal flows at the expected prices. Today's is
            0, as `wealth` includes `paid_today`. A flexible withdrawal is left out.
        flexible: The withdrawal whose amount the rule chooses, if there is one.
        spending_years: The years of it that are paid for as each step begins, (steps,).
    """

    wealth: float
    target: float
    contribution: float
    steps: int
    steps_per_year: float
    flows: tuple[Flow, ...] = ()
    final_amount: float | None = None
    age: float | None = None
    upside: float = 0.02
    floor: float = 0.0
    risk_aversion: float = 4.0
    life: Life | None = None
    log_prices: tuple[float, ...] = (0.0,)

    def __post_init__(self) -> None:
        steps, per_year = self.steps, self.steps_per_year
        self.years = steps / per_year
        self.dates = pd.Index(np.arange(steps + 1) / per_year, name="year")
        self.survival = np.ones(steps + 1) if self.life is None else self.life.survival(self.dates.to_numpy())
        self._real = payments([flow for flow in self.flows if not flow.nominal], steps, per_year)
        self._nominal = payments([flow for flow in self.flows if flow.nominal], steps, per_year)
        self.paid_today = float(self._real[0] + self._nominal[0])
        self._real += self.contribution / per_year
        self._real[0] = self._nominal[0] = 0
        prices = np.exp(np.interp(self.dates, np.arange(len(self.log_prices)), self.log_prices))
        self.payments = self.due(slice(None), prices)
        self.flexible = next((flow for flow in self.flows if flow.flexible), None)
        self.spending_years = years_covered(self.flexible or Flow(0, 0), steps, per_year)

    @classmethod
    def checked(
        cls,
        wealth: float,
        target: float | None,
        final_amount: float | None,
        contribution: float,
        years: float,
        steps_per_year: float,
        flows: tuple[Flow, ...] = (),
        **others: Any,
    ) -> Self:
        """Return the goal for a yearly target or a final amount, or say why there is none."""
        if flows and target is None and final_amount is None:
            final_amount = 0.0
        if (target is None) == (final_amount is None):
            raise ValueError("Give either a yearly target or a final amount, and not both.")
        steps = _step_count(years, steps_per_year, flows, others.get("age"))
        today = float(payments(flows, 0, steps_per_year)[0])
        goal = cls(wealth + today, 0.0, contribution, steps, steps_per_year, flows, **others)
        goal._check_numbers()
        if not 0 <= wealth < 1e18 or (goal.wealth == 0 and goal.payments.max() <= 0):
            raise ValueError(
                f"Wealth is {goal.wealth if wealth > 0 else wealth:g}; give a positive amount, or 0 with a "
                "contribution that exceeds the withdrawals."
            )
        if goal.wealth < 0:
            raise ValueError(
                f"Today's withdrawal of {-today:,.10g} is more than the {wealth:,.10g} you have."
            )
        if target is None:
            assert final_amount is not None
            return goal.ending_at(final_amount)
        goal = replace(goal, target=check_rate("target", target))
        if goal.runs_out is not None and goal.path[-1] <= 0:
            which = "the withdrawals" if flows else f"withdrawals of {-contribution:,.10g} a year"
            raise ValueError(
                f"Even at the target of {goal.target:.2%} a year, {which} use up wealth after "
                f"{goal.runs_out:.1f} of {years:g} years. Withdraw less, or ask for a final amount of 0 to "
                "see the return that they need."
            )
        return goal

    def _check_numbers(self) -> None:
        if not math.isfinite(self.contribution):
            raise ValueError(f"The contribution is {self.contribution}; give a yearly amount.")
        if not 0 <= self.upside < math.inf:
            raise ValueError(f"An upside of {self.upside:g} is no weight; give 0 or more, as {Goal.upside}.")
        if not 0 <= self.floor < math.inf:
            raise ValueError(f"{option('floor', f'{self.floor:g}')} is no yearly amount; give 0 or more.")
        if not _LEAST_AVERSION <= self.risk_aversion <= _MOST_AVERSION:
            raise ValueError(
                f"{option('risk_aversion', f'{self.risk_aversion:g}')} is not usable; choose from "
                f"{_LEAST_AVERSION} to {_MOST_AVERSION}, where {Goal.risk_aversion:g} is usual."
            )

    def ending_at(self, amount: float) -> Self:
        """Return this goal at the lowest yearly rate that pays every withdrawal and leaves `amount`.

        Dated flows may be paid at any rate, and then get a target of 0, or at none, and then get the highest.
        """
        from scipy.optimize import brentq

        withdrawals = self.payments < 0

        def surplus(rate: float) -> float:
            wealth = self.grown(self.per_step(rate))
            return wealth[withdrawals].min(initial=wealth[-1] - amount)

        low, high = _LOWEST_RATE, _HIGHEST_RATE
        dated = replace(self, final_amount=amount) if self.flows else self
        if amount >= 0 and surplus(low) < 0 < surplus(high):
            rate = brentq(surplus, low, high, xtol=_RATE_TOLERANCE, maxiter=500)
            while surplus(rate) < 0:  # A path to 0 must not end below it.
                rate += _RATE_TOLERANCE
            return replace(dated, target=rate)
        if self.flows and 0 <= amount <= replace(self, target=high).path[-1]:
            return replace(dated, target=0.0 if surplus(low) >= 0 else high)
        raise ValueError(
            f"No yearly return from {low:.0%} to {high:.0%} turns {self.wealth:,.10g} into a final "
            f"amount of {amount:,.10g} in {self.years:g} years; check the amounts and the horizon."
        )

    def due(self, date: int | slice, prices: np.ndarray | float) -> np.ndarray:
        """Return the net amount paid in at a date, in today's money, if prices have grown by `prices`."""
        return self._real[date] + self._nominal[date] / prices

    @cached_property
    def fixed_spending(self) -> np.ndarray:
        """The yearly rate of the yearly withdrawals in each step, (steps,); 0 if one is flexible."""
        yearly = tuple(flow for flow in self.flows if flow.amount < 0 and flow.end is not None)
        drawn = replace(self, flows=yearly, contribution=min(self.contribution, 0)).payments[1:]
        return np.zeros(self.steps) if self.flexible else np.abs(drawn) * self.steps_per_year

    @cached_property
    def shortfall_weights(self) -> np.ndarray:
        """How much a shortfall counts at each date: by survival, unless the heirs would feel it too."""
        return np.ones(self.steps + 1) if self.path[-1] > 0 else self.survival

    @property
    def first_saving(self) -> tuple[int, float]:
        """The first step after which money is paid in, and the amount."""
        step = int(np.argmax(self.payments > 0))
        return step, float(self.payments[step])

    @cached_property
    def runs_out(self) -> float | None:
        """The year in which wealth that earns the target first fails to pay a withdrawal, if it does."""
        short = self.grown(self.per_step(self.target)) < -ROUND_OFF * self.wealth
        return float(self.dates[short.argmax()]) if short.any() else None

    def per_step(self, rate: float) -> float:
        """Return the gross return of one step at a yearly rate."""
        return (1 + rate) ** (1 / self.steps_per_year)

    def grown(self, gross_rate: float | np.ndarray) -> np.ndarray:
        """Return wealth at each date if it grows by `gross_rate` in each step, and may fall below 0."""
        growth = np.append(1, np.broadcast_to(gross_rate, self.steps).cumprod())
        return growth * (self.wealth + (self.payments / growth).cumsum())

    def needed(self, gross_rates: np.ndarray, spending: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the least wealth at each date that pays every later withdrawal and meets the goal.

        The rates are by step, (steps, cases), and the result is by date, (steps + 1, cases). `spending` is a
        level yearly amount for the flexible withdrawal, (cases,).
        """
        final = self.path[-1] if self.final_amount is None else self.final_amount
        need = np.full((self.steps + 1, np.broadcast(gross_rates[0], spending).size), float(final))
        for step in reversed(range(self.steps)):
            invested = np.maximum(need[step + 1] - self.payments[step + 1], 0) / gross_rates[step]
            need[step] = invested + self.spending_years[step] * spending
        return need

    @cached_property
    def path(self) -> np.ndarray:
        """The target wealth d_t at each of the steps + 1 dates."""
        rate = self.per_step(self.target)
        if self.final_amount is not None:
            return self.needed(np.full((self.steps, 1), rate))[:, 0]
        return self._never_negative(rate)

    @cached_property
    def scale(self) -> np.ndarray:
        """What a gap to target is a share of: the highest target so far, as withdrawals may take it to 0."""
        sizes = np.maximum(self.path, self._never_negative(1.0)) if self.flows else self.path
        highest = np.maximum.accumulate(sizes)
        return highest.clip(highest[np.argmax(highest > 0)])

    def _never_negative(self, gross_rate: float) -> np.ndarray:
        """Return wealth at each date if withdrawals stop while there is no money."""
        wealth = [self.wealth]
        for payment in self.payments[1:].tolist():
            wealth.append(max(wealth[-1] * gross_rate + payment, 0.0))
        return np.array(wealth, dtype=float)


def _step_count(years: float, steps_per_year: float, flows: tuple[Flow, ...], age: float | None) -> int:
    """Return the whole number of steps that is nearest to the horizon and leaves no flow out."""
    if not 0 < years <= MAX_YEARS:
        hint = f" If the dates are ages, set {option('age', 'AGE')}." if flows and age is None else ""
        raise ValueError(f"The horizon is {years:g} years; give more than 0 and at most {MAX_YEARS}.{hint}")
    if years * steps_per_year < 1 - 1e-9:
        raise ValueError(
            f"{years:g} years is less than the {1 / steps_per_year:.3g} years between trades; "
            "give a longer horizon, or rebalance more often."
        )
    last_date = max((flow.last_date for flow in flows), default=0)
    return max(round(years * steps_per_year), math.ceil(last_date * steps_per_year - 1e-9))


def check_rate(name: str, rate: float) -> float:
    """Return a yearly rate, unless it is too far out to be a fraction."""
    if not _LOWEST_RATE < rate < _HIGHEST_RATE:
        raise ValueError(
            f"The {name} of {rate:g} means {rate:.0%} a year; "
            f"give a rate between {_LOWEST_RATE:.0%} and {_HIGHEST_RATE:.0%}, where 0.08 is 8%."
        )
    return float(rate)
