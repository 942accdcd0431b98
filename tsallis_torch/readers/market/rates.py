"""Read a rate of interest or of inflation in its unit, and put it on the dates of the returns."""

import re

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch.readers.market.calendar import DAYS_A_YEAR, by_day, days, frequency, is_dated, period_ends
from tsallis_torch.readers.market.evidence import Numbers, share, size
from tsallis_torch.readers.market.reading import DataColumn, Rate, Reading, with_role
from tsallis_torch.readers.market.vocabulary import QUOTED_RATE
from tsallis_torch.readers.market_choices import Role

_USUAL_RATE, HIGHEST_RATE = 0.03, 0.16  # yearly, on average over a history
_LARGEST_FRACTION = 0.3  # A yearly rate above this is in percent.
_LONG_WEEKEND = 5  # days
_LOWEST_LEVEL = 0.1  # Smaller values are rates, as fractions.
_SURE_LEVEL = 20  # Larger ones are levels, unless the name says otherwise.
_INDEX_VOLATILITY = 0.1  # yearly. An index moves less, and a rate moves far more for its size.
_INDEX_FALLS = 0.25  # An index falls in a smaller share of its changes.
_LONGEST_CLIMB = 5  # years, for which a rate may rise smoothly
_OVERLAP = 0.4  # Rates on the year before change from row to row by less than this share of their variance.


def read_cash_rate(table_unit: str | None, reading: Reading) -> None:
    """Read the table's cash rate, if it has one, beside returns in `table_unit`."""
    rates = [column for column in with_role(reading.columns, Role.CASH) if len(column.numbers.known)]
    if len(rates) > 1:
        raise ValueError(f"{listing(c.heading for c in rates)} cannot all be the cash rate; choose one.")
    try:
        reading.rate = _read_rate(rates[0], table_unit, reading) if rates else None
    except ValueError as error:
        if reading.options.insists_on(Role.CASH, rates[0].asked):
            raise
        reading.warn(f"There is no risk-free rate, as {error}")
        rates[0].ignore("cannot be a cash rate")


def _read_rate(column: DataColumn, table_unit: str | None, reading: Reading) -> Rate:
    """Read a column of rates, or of the level to which cash grows."""
    name = column.asset
    numbers = column.numbers
    unit = reading.options.risk_free_unit
    # Beside gross returns, the rate is gross too, unless it starts at 1 as a level does.
    gross = any(other.kind == "gross-returns" for other in reading.columns)
    if gross and unit is None and numbers.is_near_one and numbers.known[0] != 1:
        numbers = column.numbers = Numbers(numbers.values - 1, numbers.dates, percent=True)
    values = numbers.series.rename(name)
    remedy = f"if not, set {option('risk_free_unit', 'UNIT')} or {option('risk_free_column', 'none')}."
    if unit == "level" or (unit is None and numbers.accrues):
        if len(numbers.known) < 2 or numbers.known.min() <= 0:
            raise ValueError(f"{name} is no level, which needs two or more values above 0.")
        column.explain("a level, which compounds")
        reading.note(f"{name} is the risk-free rate, read as the level to which cash grows; {remedy}")
        return Rate(by_day(values.dropna().pct_change().iloc[1:], prices=False), yearly=False)
    values = values.loc[values.first_valid_index() : values.last_valid_index()]
    values = values * (100 if numbers.percent else 1)
    periods = reading.options.periods_per_year or frequency(values.index)
    scales = {"fraction": periods, "percent": periods / 100, "yearly-fraction": 1, "yearly-percent": 0.01}
    on_change = table_unit is None and numbers.is_listed_on_change
    unit, sure = (unit, True) if unit else _infer_unit(column, values.abs(), scales, table_unit, on_change)
    yearly = unit.startswith("yearly")
    meaning = "percent" if "percent" in unit else "a fraction"
    meaning += " a year" if yearly else " for each period"
    column.explain(meaning)
    mean = values.mean() * scales[unit]
    if open_ended := on_change and yearly:
        mean = np.average(values.ffill()[:-1], weights=np.diff(days(values.index))) * scales[unit]
        reading.note(f"Each value of {name} holds until the next, and the last to the history's end.")
    tell = reading.note if sure else reading.warn
    tell(f"{name} is the risk-free rate, read as {meaning}, which averages {mean:.2%} a year; {remedy}")
    if (gaps := int(values.isna().sum())) and not yearly:
        reading.note(f"In {counted(gaps, 'row')} without a value of {name}, the last one stands.")
    values = values.ffill() / (100 if "percent" in unit else 1)
    if values.min() <= -1:
        remedy = f"set {option('risk_free_unit', 'UNIT')}"
        raise ValueError(f"{name} falls to {values.min():.0%}, too low for a risk-free rate; {remedy}.")
    return Rate(by_day(values, prices=yearly), yearly, open_ended)


def _infer_unit(
    column: DataColumn, sizes: pd.Series, scales: dict[str, float], table_unit: str | None, on_change: bool
) -> tuple[str, bool]:
    """Return a rate's unit, and whether that is sure. `scales` turn each unit into a yearly fraction."""
    if QUOTED_RATE.fullmatch(column.asset):
        return "yearly-percent", True
    signed = column.numbers.percent
    percent = signed or (on_change and sizes.max() > _LARGEST_FRACTION)
    expected = "percent" if percent else table_unit or "fraction"
    means = {unit: sizes.mean() * scale for unit, scale in scales.items() if "percent" in unit or not signed}
    if on_change or re.search(r"(?i)yield|yld|annuali|p\.a\b|bor\b", column.heading):
        expected = f"yearly-{expected}"  # A yield is no return.
        means = {unit: mean for unit, mean in means.items() if "yearly" in unit}
    if means[expected] <= HIGHEST_RATE:
        return expected, True
    return min(means, key=lambda unit: abs(np.log(means[unit] / _USUAL_RATE))), False


def rate_on(rate: Rate, index: pd.Index, periods_per_year: float) -> pd.Series:
    """Return the risk-free return of the period that ends on each entry of `index`, or NaN if unknown."""
    values = rate.values
    if not is_dated(index):
        return (np.expm1(np.log1p(values) / periods_per_year) if rate.yearly else values).reindex(index)
    own = values.index[(values.index >= index[0]) & (values.index <= index[-1])]
    if not rate.yearly and len(own) and own.equals(index[(index >= own[0]) & (index <= own[-1])]):
        return values.reindex(index)
    # On other dates, let cash grow steadily between the rate's own, and read off the growth.
    knots, growth = days(values.index), np.log1p(values.to_numpy())
    spacing = np.ceil(DAYS_A_YEAR / frequency(values.index))
    if rate.yearly:
        # A quote holds until the next. The first and the last also serve for one period beyond them.
        reach = _LONG_WEEKEND if rate.open_ended else max(spacing, _LONG_WEEKEND)
        end = max(knots[-1], days(index)[-1]) if rate.open_ended else knots[-1]
        knots = np.r_[knots[0] - reach, knots, end + reach]
        growth = np.r_[growth[0], growth] * np.diff(knots) / DAYS_A_YEAR
    else:
        knots = np.r_[knots[0] - spacing, knots]
    ends = np.r_[days(index)[0] - np.floor(DAYS_A_YEAR / periods_per_year), days(index)]
    cash = np.interp(ends, knots, np.r_[0, growth.cumsum()], left=np.nan, right=np.nan)
    return pd.Series(np.expm1(np.diff(cash)), index, name=values.name)


def inflation_on(name: str, numbers: Numbers, index: pd.Index, periods_per_year: float) -> pd.Series:
    """Return the rise of prices in each row of `index`, from a column of levels or of rates."""
    known = by_day(numbers.series.dropna(), prices=True)
    periods = frequency(known.index) if is_dated(index) else periods_per_year
    rises = _rises(name, known, numbers, periods)
    rises = rises[(rises > -1) & np.isfinite(rises)]
    if len(known) < 2 or rises.empty or is_dated(known.index) != is_dated(index):
        return pd.Series(np.nan, index)
    dates = index
    if is_dated(index) and (periods < periods_per_year or not known.index.isin(index).any()):
        # A month's figure may be dated by any of its days.
        rises = (1 + rises).groupby(period_ends(rises.index, periods)).prod() - 1
        dates = period_ends(index, periods_per_year)
    return rate_on(Rate(rises, yearly=False), dates, periods_per_year).set_axis(index)


def _rises(name: str, known: pd.Series, numbers: Numbers, periods: float) -> pd.Series:
    """Return the inflation up to each value, as a fraction."""
    if numbers.scatters_around_one:
        return known - 1
    levels = known[known != 0]  # a level of 0 is one that was not yet published
    if not numbers.percent and _is_level(name, levels.to_numpy(), periods):
        return levels.pct_change()
    year_on_year = periods > 1 and known.diff().var() < _OVERLAP * known.var()
    yearly_size = known.abs().median() * (1 if year_on_year else periods)
    rates = known if numbers.percent or yearly_size < _LARGEST_FRACTION else known / 100
    return (1 + rates) ** (1 / periods) - 1 if year_on_year else rates


def _is_level(name: str, values: np.ndarray, periods: float) -> bool:
    """Return whether values are a price level. One that is called "inflation" needs stronger evidence."""
    if len(values) < 2 or values.min() <= 0 or np.median(values) <= _LOWEST_LEVEL:
        return False
    steps = np.diff(np.log(values))
    smooth = 0 < size(steps) * periods**0.5 < _INDEX_VOLATILITY
    if re.search("(?i)index", name) or not re.search(r"(?i)infl|%|yoy|change|rate", name):
        return smooth or share(steps < 0) < _INDEX_FALLS or values.max() > _SURE_LEVEL
    rising = share(steps[steps != 0] < 0) < _INDEX_FALLS
    inflation_if_level = steps.mean() * periods
    inflation_if_rate = values.mean() / 100
    if smooth and rising:
        return len(steps) > _LONGEST_CLIMB * periods or inflation_if_level < inflation_if_rate
    return (smooth or rising) and inflation_if_rate > max(HIGHEST_RATE, inflation_if_level)
