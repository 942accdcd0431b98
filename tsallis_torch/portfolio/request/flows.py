"""Money paid in or taken out at given dates, and the life that ends those with an open end."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from tsallis_torch._common.messages import listing, option

GivenFlows = Iterable[Sequence[Any]] | None
MAX_YEARS = 100
_SIGNS = {"max": -1.0, "min": 1.0}
_DEFAULT_SUCCESS = 0.9
_ROUND_OFF = 1e-9
_OLDEST, _HIGHEST_EXPECTANCY = 130, 120
_DISPERSION = 10.0  # The years in which the rate of death grows e-fold, about as in rich countries' tables.
_LAST_SURVIVAL = 0.01


@dataclass(frozen=True)
class Flow:
    """An amount a year from `start` to `end`, in years from today. With no `end` it is paid once.

    Attributes:
        amount: Negative for a withdrawal.
        sought: "max" or "min", if the amount is to be solved for. Until it is, `amount` holds only its sign.
        nominal: Whether the amount stays the same while prices rise.
        flexible: Whether the rule chooses the amount in each period. `amount` is then 0.
    """

    amount: float
    start: float
    end: float | None = None
    sought: str | None = None
    nominal: bool = False
    flexible: bool = False

    @property
    def last_date(self) -> float:
        return self.start if self.end is None else self.end

    def sized(self, size: float) -> Self:
        """Return the flow with `size` as its amount, if that was sought."""
        return replace(self, amount=_SIGNS[self.sought] * size) if self.sought else self

    def when(self, age: float | None) -> str:
        """Return "a year from age 65 to 90" or "at year 5", and if flexible, "from age 65 on"."""
        if self.end is None:
            return f"at {date_name(self.start, age)}"
        end = "on" if self.end == math.inf else f"to {self.end + (age or 0):.4g}"
        return f"{'' if self.flexible else 'a year '}from {date_name(self.start, age)} {end}"


@dataclass(frozen=True)
class Life:
    """Gompertz's law: death comes at the age `expectancy` on average, and today at the rate `hazard`."""

    expectancy: float
    hazard: float

    @classmethod
    def checked(cls, age: float | None, expectancy: float) -> Self:
        """Return the law under which someone of `age` dies at `expectancy` on average."""
        from scipy.optimize import brentq
        from scipy.special import hyperu

        named = option("life_expectancy", f"{expectancy:g}")
        if age is None:
            raise ValueError(f"{named} is an age, so it needs yours today; set {option('age', 'AGE')}.")
        if not age < expectancy <= _HIGHEST_EXPECTANCY:
            raise ValueError(
                f"{named} must be above your age of {age:g}, and at most {_HIGHEST_EXPECTANCY}; give the age "
                "that someone like you, who has lived until today, reaches on average."
            )

        def spare_years(log_hazard: float) -> float:
            """The mean of the years left is b exp(x) E1(x), where b is the dispersion and x = b hazard."""
            return _DISPERSION * hyperu(1, 1, _DISPERSION * math.exp(log_hazard)) - (expectancy - age)

        return cls(expectancy, math.exp(brentq(spare_years, -40, 40)))

    def survival(self, years: np.ndarray) -> np.ndarray:
        """Return the chance of being alive after each number of years."""
        return np.exp(-self.hazard * _DISPERSION * np.expm1(years / _DISPERSION))

    @property
    def horizon(self) -> int:
        """The whole years after which hardly anyone is alive."""
        return math.ceil(_DISPERSION * math.log1p(-math.log(_LAST_SURVIVAL) / (self.hazard * _DISPERSION)))


def date_name(year: float, age: float | None) -> str:
    """Return "year 5", or "age 50" for someone who is 45 today."""
    return f"year {year:.4g}" if age is None else f"age {age + year:.4g}"


def years_covered(flow: Flow, steps: int, steps_per_year: float) -> np.ndarray:
    """Return the years of each step that lie between the dates of a yearly flow, (steps,)."""
    dates = np.arange(steps + 1.0).clip(flow.start * steps_per_year, flow.last_date * steps_per_year)
    return np.diff(dates).round(12) / steps_per_year


def payments(flows: Iterable[Flow], steps: int, steps_per_year: float) -> np.ndarray:
    """Return the net amount paid in at each of the steps + 1 dates.

    A yearly amount is paid at the end of each step, for the part of the step that it covers. A single amount
    is paid at the nearest date.
    """
    paid = np.zeros(steps + 1)
    for flow in flows:
        if flow.end is not None:
            paid[1:] += flow.amount * years_covered(flow, steps, steps_per_year)
        elif (step := math.floor(flow.start * steps_per_year + 0.5)) <= steps:
            paid[step] += flow.amount
    return paid


def checked_flows(
    real: GivenFlows, nominal: GivenFlows, age: float | None, years: float | None, expectancy: float | None
) -> tuple[tuple[Flow, ...], float, Life | None]:
    """Return the user's flows, in years from today and with no open end, the horizon, and the law of life.

    Unless `years` is given, an open end lasts for life, if there is a life expectancy.
    """
    if age is not None and not 0 <= age < _OLDEST:
        raise ValueError(f"An age of {age:g} is no age; give yours today, in years, below {_OLDEST}.")
    life = None if expectancy is None else Life.checked(age, expectancy)
    flows = [_read(one, age or 0) for one in (() if real is None else real)]
    flows += [replace(_read(one, age or 0), nominal=True) for one in (() if nominal is None else nominal)]
    _check_flexible(flows, age)
    if years is None:
        dates = [date for flow in flows for date in (flow.start, flow.end or 0) if date < math.inf]
        if life is not None and (not flows or any(flow.end == math.inf for flow in flows)):
            dates.append(min(life.horizon, MAX_YEARS))
        years = max(dates, default=0)
        if flows:  # A flow in the past is the likelier fault.
            _check_dates(min(flows, key=lambda flow: flow.start), age, math.inf)
        if years <= 0 or any(flow.start == years and flow.end == math.inf for flow in flows):
            raise ValueError(
                f"No date tells when the plan ends; set {option('years', 'YEARS')} or "
                f"{option('life_expectancy', 'AGE')}, or end the last flow."
            )
    for flow in flows:
        _check_dates(flow, age, years)
    if len({flow.sought for flow in flows} - {None}) > 1:
        raise ValueError(
            "Both 'max' and 'min' are asked for, but every amount saved has its own largest withdrawal. "
            "Give an amount for one, and solve for the other."
        )
    return tuple(replace(flow, end=years) if flow.end == math.inf else flow for flow in flows), years, life


def checked_success(success: float | None, flows: tuple[Flow, ...], target: float | None) -> float | None:
    """Return the chance of success to solve for, or None if no amount is sought."""
    if not any(flow.sought for flow in flows):
        if success is not None:
            raise ValueError(
                f"{option('success', success)} needs an amount to solve for; give 'max' as the amount of a "
                "withdrawal, or 'min' as that of a contribution."
            )
        return None
    if target is not None:
        raise ValueError(
            "With a yearly target, the goal would move with the amount that is sought; give "
            f"{option('final_amount', 'AMOUNT')} instead, or neither."
        )
    if success is not None and not 0 < success <= 1:
        raise ValueError(
            f"A success of {success:g} is no chance; give more than 0 and at most 1, as 0.9 for 90%."
        )
    return _DEFAULT_SUCCESS if success is None else success


def easiest(flows: tuple[Flow, ...], wealth: float, final_amount: float | None) -> tuple[Flow, ...]:
    """Return the flows with no sought withdrawal, or a huge sought contribution, to check all else with."""
    plenty = 1e3 * (1 + abs(wealth) + abs(final_amount or 0) + sum(abs(flow.amount) for flow in flows))
    return tuple(flow.sized(0 if flow.sought == "max" else plenty) for flow in flows)


def _check_flexible(flows: list[Flow], age: float | None) -> None:
    flexible = [flow for flow in flows if flow.flexible]
    if len(flexible) > 1:
        raise ValueError(
            f"There are flexible withdrawals {listing(one.when(age) for one in flexible)}; give only one, "
            "for all the years, and fixed amounts for what comes on top."
        )
    if flexible and (flexible[0].end is None or flexible[0].nominal):
        raise ValueError(
            f"The flexible withdrawal {flexible[0].when(age)} is chosen anew in each period, so it can be "
            "neither paid once nor nominal; give it a start and an end, of which either may be open."
        )
    if flexible and any(flow.sought for flow in flows):
        raise ValueError(
            "A flexible withdrawal spends what the other flows leave, so there is no 'max' or 'min' to find "
            "beside it; give those flows amounts."
        )


def _read(given: Any, today: float) -> Flow:
    """An open end becomes infinity."""
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) not in (2, 3):
        raise ValueError(f"The flow {given!r} is not (amount, date) or (amount a year, start, end).")
    amount, *dates = given
    sought = amount if isinstance(amount, str) and amount in _SIGNS else None
    if flexible := isinstance(amount, str) and amount == "flexible":
        amount = 0.0
    if not (sought or _is_number(amount)):
        raise ValueError(f"The flow {given!r} has no amount; give a number, 'flexible', 'max' or 'min'.")
    if not all(_is_number(date) or (date is None and len(dates) == 2) for date in dates):
        raise ValueError(f"The flow {given!r} has a date that is no number; only a start or end may be None.")
    start = 0.0 if dates[0] is None else float(dates[0] - today)
    flow = Flow(_SIGNS[sought] if sought else float(amount), start, sought=sought, flexible=flexible)
    if len(dates) == 1:
        return flow
    return replace(flow, end=math.inf if dates[1] is None else float(dates[1] - today))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _check_dates(flow: Flow, age: float | None, years: float) -> None:
    kind = "withdrawal" if flow.amount < 0 else "contribution"
    size = flow.sought or f"{abs(flow.amount):,.10g}"
    named = f"The {'flexible withdrawal' if flow.flexible else f'{kind} of {size}'} {flow.when(age)}"
    if min(flow.start, flow.last_date) < 0:
        hint = "" if age is None else f" With {option('age', f'{age:g}')}, dates are ages."
        raise ValueError(f"{named} has a date before today, {date_name(0, age)}; give a later one.{hint}")
    if flow.last_date <= flow.start and flow.end is not None:
        raise ValueError(f"{named} does not end after it starts; give the earlier date first, or one date.")
    outside = flow.start >= years if flow.end == math.inf else flow.last_date > years + _ROUND_OFF
    if outside:
        hint = f" If its dates are ages, set {option('age', 'AGE')}." if age is None else ""
        raise ValueError(
            f"{named} lies beyond the horizon, {date_name(years, age)}; move it, or lengthen the plan with "
            f"{option('years', 'YEARS')}.{hint}"
        )
