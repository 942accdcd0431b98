"""Put the inflation that a price index shows on the dates of the returns."""

import re

import numpy as np
import pandas as pd

from tsallis_torch.readers.market.calendar import frequency, period_ends
from tsallis_torch.readers.market.evidence import Numbers
from tsallis_torch.readers.market.risk_free import Rate, rate_on

_HIGHEST = 0.3  # yearly inflation as a fraction, on average; a larger figure is in percent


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
    named_rate = re.search(r"(?i)infl|%|yoy|change|rate", name) and not re.search("(?i)index", name)
    positive = known[known != 0]  # a level of 0 is one that was not yet published
    signed = numbers.percent
    steady = positive.max() > 20 or (positive.diff() < 0).mean() < 0.25 or 0 < numbers.volatility < 0.1
    if not signed and not named_rate and positive.min() > 0 and positive.median() > 0.1 and steady:
        return (positive / positive.shift() - 1).iloc[1:]
    periods = frequency(known.index) if isinstance(known.index, pd.DatetimeIndex) else periods_per_year
    # Rates on the year before overlap, so each is close to the last.
    overlapping = periods > 1 and known.diff().var() < 0.4 * known.var()
    rates = (
        known if signed or known.abs().median() * (1 if overlapping else periods) < _HIGHEST else known / 100
    )
    return (1 + rates) ** (1 / periods) - 1 if overlapping else rates
