"""Put the inflation that a price index shows on the dates of the returns."""

import re

import numpy as np
import pandas as pd

from tsallis_torch.readers.market.calendar import frequency, period_ends
from tsallis_torch.readers.market.evidence import Numbers, share, size
from tsallis_torch.readers.market.gross import scatters_around_one
from tsallis_torch.readers.market.risk_free import HIGHEST_RATE, LARGEST_FRACTION, Rate, rate_on

_LOWEST_LEVEL = 0.1  # Smaller values are rates, as fractions.
_SURE_LEVEL = 20  # Larger ones are levels, unless the name says otherwise.
_INDEX_VOLATILITY = 0.1  # yearly. An index moves less, and a rate moves far more for its size.
_INDEX_FALLS = 0.25  # An index falls in a smaller share of its changes.
_LONGEST_CLIMB = 5  # years, for which a rate may rise smoothly
_OVERLAP = 0.4  # Rates on the year before change from row to row by less than this share of their variance.


def inflation_on(name: str, numbers: Numbers, index: pd.Index, periods_per_year: float) -> pd.Series:
    """Return the rise of prices in each row of `index`, from a column of levels or of rates."""
    known = numbers.series.dropna()
    if isinstance(known.index, pd.DatetimeIndex) and not known.index.is_normalized:
        known = known.groupby(known.index.normalize()).last()
    if len(known) < 2 or isinstance(known.index, pd.DatetimeIndex) != isinstance(index, pd.DatetimeIndex):
        return pd.Series(np.nan, index)
    rises = _rises(name, known, numbers, periods_per_year)
    rises = rises[(rises > -1) & np.isfinite(rises)]
    if rises.empty:
        return pd.Series(np.nan, index)
    dates = index
    if isinstance(index, pd.DatetimeIndex) and (
        frequency(known.index) < periods_per_year or not known.index.isin(index).any()
    ):
        # A month's figure may be dated by any of its days.
        rises = (1 + rises).groupby(period_ends(rises.index, frequency(known.index))).prod() - 1
        dates = period_ends(index, periods_per_year)
    return rate_on(Rate(rises, yearly=False), dates, periods_per_year).set_axis(index)


def _rises(name: str, known: pd.Series, numbers: Numbers, periods_per_year: float) -> pd.Series:
    """Return the inflation up to each value, as a fraction."""
    if scatters_around_one(numbers):
        return known - 1
    levels = known[known != 0]  # a level of 0 is one that was not yet published
    periods = frequency(known.index) if isinstance(known.index, pd.DatetimeIndex) else periods_per_year
    if not numbers.percent and _is_level(name, levels.to_numpy(), periods):
        return (levels / levels.shift() - 1).iloc[1:]
    year_on_year = periods > 1 and known.diff().var() < _OVERLAP * known.var()
    yearly_size = known.abs().median() * (1 if year_on_year else periods)
    rates = known if numbers.percent or yearly_size < LARGEST_FRACTION else known / 100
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
