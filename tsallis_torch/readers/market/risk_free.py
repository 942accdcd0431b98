"""Read the risk-free rate in its unit, and put it on the dates of the returns."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.calendar import DAYS_A_YEAR, NAMES, days, frequency
from tsallis_torch.readers.market.column import Column
from tsallis_torch.readers.market.evidence import Numbers, median, share
from tsallis_torch.readers.market.options import Options
from tsallis_torch.readers.market.vocabulary import names_quoted_rate

_USUAL_RATE = 0.03
HIGHEST_RATE = 0.16  # yearly, on average over a history
LARGEST_FRACTION = 0.3  # A yearly rate above this is in percent.
_LONG_WEEKEND, _WEEK = 5, 7  # days
_GAP_TOLERANCE = 0.15  # of the median gap between dates. Months differ by less.
_REGULAR_SHARE = 0.6  # of the gaps, which are within that tolerance in a calendar with some rows missing


@dataclass(frozen=True)
class Rate:
    """A risk-free rate as fractions: the return of the period that ends on each date, or a yearly quote."""

    values: pd.Series
    yearly: bool
    open_ended: bool = False  # whether the last quote is still in force


def is_listed_on_change(numbers: Numbers) -> bool:
    """Return whether values come weeks apart and on no calendar, as a central bank's decisions do."""
    dates = numbers.series.dropna().index
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return False
    gaps = np.diff(days(dates))
    regular = share(abs(gaps / median(gaps) - 1) < _GAP_TOLERANCE) > _REGULAR_SHARE
    return median(gaps) > _WEEK and not (regular and numbers.periods in NAMES)


def read_rate(source: Column, table_unit: str | None, options: Options, messages: Messages) -> Rate:
    """Read a column of rates, or of the level to which cash grows, beside returns in `table_unit`."""
    column = source.numbers.series.rename(source.asset)
    remedy = f"if not, set {option('risk_free_unit', 'UNIT')} or {option('risk_free_column', 'none')}."
    if options.risk_free_unit == "level" or (options.risk_free_unit is None and source.numbers.accrues):
        levels = column.dropna()
        if len(levels) < 2 or levels.min() <= 0:
            raise ValueError(f"{column.name} is no level, which needs two or more values above 0.")
        source.why += "; a level, which compounds"
        messages.note(f"{column.name} is the risk-free rate, read as the level to which cash grows; {remedy}")
        return Rate((levels / levels.shift() - 1).iloc[1:], yearly=False)
    signed = source.numbers.percent
    column = column.loc[column.first_valid_index() : column.last_valid_index()] * (100 if signed else 1)
    periods = options.periods_per_year or frequency(column.index)
    scales = {"fraction": periods, "percent": periods / 100, "yearly-fraction": 1, "yearly-percent": 0.01}
    yearly = {
        unit: column.abs().mean() * scale for unit, scale in scales.items() if not signed or "percent" in unit
    }
    expected = "percent" if signed else table_unit or "fraction"
    on_change = table_unit is None and is_listed_on_change(source.numbers)
    if on_change and column.abs().max() > LARGEST_FRACTION:
        expected = "percent"
    if on_change or re.search(r"(?i)yield|yld|annuali|p\.a\b|bor\b", source.heading):
        expected = f"yearly-{expected}"  # A yield is no return.
        yearly = {unit: mean for unit, mean in yearly.items() if "yearly" in unit}
    unit = options.risk_free_unit or ("yearly-percent" if names_quoted_rate(source.asset) else None)
    if unit is None and yearly[expected] <= HIGHEST_RATE:
        unit = expected
    sure = unit is not None
    unit = unit or min(yearly, key=lambda unit: abs(np.log(yearly[unit] / _USUAL_RATE)))
    quoted = unit.startswith("yearly")
    reading = "percent" if "percent" in unit else "a fraction"
    reading += " a year" if quoted else " for each period"
    source.why += f"; {reading}"
    open_ended = on_change and quoted
    mean = column.mean()
    if open_ended:
        mean = np.average(column.ffill()[:-1], weights=np.diff(days(column.index)))
        messages.note(f"Each value of {column.name} holds until the next, and the last to the history's end.")
    (messages.note if sure else messages.warn)(
        f"{column.name} is the risk-free rate, read as {reading}, which averages "
        f"{mean * scales[unit]:.2%} a year; {remedy}"
    )
    if (gaps := int(column.isna().sum())) and not quoted:
        messages.note(f"In {counted(gaps, 'row')} without a value of {column.name}, the last one stands.")
    values = column.ffill() / (100 if "percent" in unit else 1)
    if values.min() <= -1:
        raise ValueError(
            f"{column.name} falls to {values.min():.0%}, too low for a risk-free rate; "
            f"set {option('risk_free_unit', 'UNIT')}."
        )
    return Rate(values, quoted, open_ended)


def rate_on(rate: Rate, index: pd.Index, periods_per_year: float) -> pd.Series:
    """Return the risk-free return of the period that ends on each entry of `index`, or NaN if unknown."""
    values = rate.values
    if not isinstance(index, pd.DatetimeIndex):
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
