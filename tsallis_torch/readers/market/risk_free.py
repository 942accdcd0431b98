"""Find the risk-free rate in a table, and put it on the dates of the returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.calendar import DAYS_A_YEAR, days, frequency
from tsallis_torch.readers.market.options import Options
from tsallis_torch.readers.market.vocabulary import names_yield

_USUAL_RATE, _HIGHEST_RATE = 0.03, 0.16  # yearly, on average over a history


@dataclass(frozen=True)
class Rate:
    """A risk-free rate as fractions: the return of the period that ends on each date, or a yearly quote."""

    values: pd.Series
    yearly: bool


def find_rate_column(frame: pd.DataFrame, options: Options, messages: Messages) -> str | None:
    """Return the name of the column that holds the risk-free rate, if any does."""
    for name in filter(options.is_rate, frame):
        certain = options.risk_free_column is not None or names_yield(name)
        if certain or not _behaves_like_asset(name, frame[name].dropna().to_numpy()):
            return name
        if options.keeps(name):
            messages.warn(
                f"{name} does not behave like a risk-free rate, so it was read as an asset; "
                f"if it is the rate, set {option('risk_free_column', name)}."
            )
    return None


def _behaves_like_asset(name: str, values: np.ndarray) -> bool:
    """RF is also a bank's ticker, whose returns keep changing sign and whose price is seldom unchanged."""
    if len(values) < 6:
        return bool(np.median(values) > 25)
    swings = (values[1:] * values[:-1] < 0).mean() > 0.25
    traded = name == "RF" and values.min() > 2 and (np.diff(values) != 0).mean() > 0.8
    return bool(swings or (traded and values.max() > 8) or np.median(values) > 25)


def read_rate(
    column: pd.Series, signed: bool, table_unit: str | None, options: Options, messages: Messages
) -> Rate:
    """Read a column of rates, `signed` if it had percent signs, beside returns in `table_unit`."""
    column = column.loc[column.first_valid_index() : column.last_valid_index()] * (100 if signed else 1)
    periods = options.periods_per_year or frequency(column.index)
    scales = {"fraction": periods, "percent": periods / 100, "yearly-fraction": 1, "yearly-percent": 0.01}
    yearly = {
        unit: column.abs().mean() * scale for unit, scale in scales.items() if not signed or "percent" in unit
    }
    expected = "percent" if signed else table_unit or "fraction"
    unit = options.risk_free_unit or ("yearly-percent" if names_yield(str(column.name)) else None)
    if unit is None and yearly[expected] <= _HIGHEST_RATE:
        unit = expected
    sure = unit is not None
    unit = unit or min(yearly, key=lambda unit: abs(np.log(yearly[unit] / _USUAL_RATE)))
    quoted = unit.startswith("yearly")
    reading = (
        f"{'percent' if 'percent' in unit else 'a fraction'} {'a year' if quoted else 'for each period'}"
    )
    (messages.notes if sure else messages.warnings).append(
        f"{column.name} is the risk-free rate, read as {reading}, which averages "
        f"{column.mean() * scales[unit]:.2%} a year; if not, set "
        f"{option('risk_free_unit', 'UNIT')} or {option('risk_free_column', 'none')}."
    )
    if (gaps := int(column.isna().sum())) and not quoted:
        messages.note(f"In {counted(gaps, 'row')} without a value of {column.name}, the last one stands.")
    values = column.ffill() / (100 if "percent" in unit else 1)
    if values.min() <= -1:
        raise ValueError(
            f"{column.name} falls to {values.min():.0%}, too low for a risk-free rate; "
            f"set {option('risk_free_unit', 'UNIT')}."
        )
    return Rate(values, quoted)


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
        reach = max(spacing, 5)
        knots = np.r_[knots[0] - reach, knots, knots[-1] + reach]
        growth = np.r_[growth[0], growth] * np.diff(knots) / DAYS_A_YEAR
    else:
        knots = np.r_[knots[0] - spacing, knots]
    ends = np.r_[days(index)[0] - np.floor(DAYS_A_YEAR / periods_per_year), days(index)]
    cash = np.interp(ends, knots, np.r_[0, growth.cumsum()], left=np.nan, right=np.nan)
    return pd.Series(np.expm1(np.diff(cash)), index, name=values.name)
