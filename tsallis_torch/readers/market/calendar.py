"""How often a history is sampled, and how its rows merge into longer periods."""

from typing import Any

import numpy as np
import pandas as pd

DAYS_A_YEAR = 365.25
LONGEST_HOLIDAY = 14  # days
# The usual gap in days, from and to, and the periods a year.
_SPACINGS = [(5, 9, 52), (12, 16, 26), (26, 35, 12), (85, 97, 4), (175, 190, 2), (355, 375, 1)]
PERIODS: dict[float, tuple[str, str]] = {12: ("M", "month"), 4: ("Q", "quarter"), 1: ("Y", "year")}
NAMES: dict[float, str] = {365: "daily, 7 days a week", 252: "daily", 52: "weekly", 26: "fortnightly"}
NAMES |= {12: "monthly", 4: "quarterly", 2: "half-yearly", 1: "yearly"}
_OPEN_SHARE = 0.4  # A weekday counts as open if it has this share of the rows of the commonest.
_FULL_SHARE = 0.9  # A column with values in this share of the rows has the frequency of the table.
_PAUSE_PERIODS = 1.7  # A gap of more periods is a pause, unless it may be a holiday.


def is_dated(index: pd.Index) -> bool:
    """Return whether the rows have dates, and not only an order."""
    return isinstance(index, pd.DatetimeIndex)


def days(index: pd.Index) -> np.ndarray:
    """Return dates as day numbers."""
    return index.to_numpy().astype("datetime64[D]").astype(int)


def union(indexes: list[pd.Index]) -> pd.Index:
    return indexes[0].append(indexes[1:]).unique().sort_values()


def frequency(index: pd.Index) -> float:
    """Return the periods a year of ascending dates; rows without dates are taken to be months."""
    if not is_dated(index) or len(index) < 2:
        return 12
    gaps = np.diff(days(index))
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    if usual == 1:
        # Six-day weeks and stray weekend rows still count as trading days.
        weekdays = np.bincount(index.day_of_week, minlength=7)
        return 365 if weekdays.min() > _OPEN_SHARE * weekdays.max() else 252
    for shortest, longest, periods in _SPACINGS:
        if shortest <= usual <= longest:
            return periods
    return 252 if len(gaps) == 1 and usual < 5 else round(float(DAYS_A_YEAR / gaps.mean()), 2)


def asset_frequencies(values: pd.DataFrame) -> pd.Series:
    """Return the periods a year of each column, on the dates where it has a value."""
    whole = frequency(values.index)
    known = values.notna().to_numpy().T
    most = _FULL_SHARE * len(values)
    periods = [frequency(values.index[rows]) if 1 < rows.sum() < most else whole for rows in known]
    return pd.Series(periods, values.columns, dtype=float)


def longest_gap(periods_per_year: float) -> float:
    """Return the most days between two rows that are no pause in the history."""
    return max(LONGEST_HOLIDAY, _PAUSE_PERIODS * DAYS_A_YEAR / periods_per_year)


def period_ends(index: pd.Index, periods_per_year: float) -> pd.Index:
    """Move each date to the end of its month, quarter or year, if the periods are one of those."""
    if periods_per_year not in PERIODS:
        return index
    return index.to_period(PERIODS[periods_per_year][0]).end_time.normalize().as_unit("us")


def merge_rows(values: pd.DataFrame | pd.Series, dates: pd.Index, prices: bool) -> Any:
    """Return the last price, or the compounded return, of the rows that share an entry of `dates`."""
    if dates.is_unique:
        return values.set_axis(dates)
    rows = values.groupby(dates)
    if prices:
        return rows.last()
    compounded = (values.add(1).groupby(dates).prod() - 1).where(rows.count() > 1, rows.last())
    return compounded.mask(values.isna().groupby(dates).any())


def by_day(values: pd.DataFrame | pd.Series, prices: bool) -> Any:
    """Drop the time of day, and merge the rows that then share a date."""
    timed = is_dated(values.index) and not values.index.is_normalized
    return merge_rows(values, values.index.normalize(), prices) if timed else values


def when(label: Any) -> str:
    """Return "on 2024-01-31" for a date, and "in data row 3" for the row number 2."""
    return f"on {label:%Y-%m-%d}" if isinstance(label, pd.Timestamp) else f"in data row {label + 1}"
