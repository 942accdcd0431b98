"""The past, as a plan and its backtest both see it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import DataWarning, warn
from tsallis_torch.portfolio.beliefs.cash import Cash
from tsallis_torch.portfolio.beliefs.estimates import Estimates
from tsallis_torch.portfolio.request.goal import check_rate
from tsallis_torch.portfolio.request.limits import ByAsset, by_asset, check_share
from tsallis_torch.readers.market import Market

STEPS_PER_YEAR = {"daily": 252, "weekly": 52, "monthly": 12, "quarterly": 4, "yearly": 1}
_FEWEST_ROWS = 3
_HIGHEST_FEE = 0.1
_LONGEST_WEEKEND = 4  # In days, with a holiday.
_FEWEST_ROWS_OF_CASH = 8
_DEEPEST_FALL_OF_CASH = 0.01
_MOST_JITTER_OF_CASH = 0.02


class History:
    """A market with no gaps, and how to estimate from it.

    Cash earned the file's rates; else its cash fund's; else the yearly `risk_free`; else nothing.

    Attributes:
        excess: Returns over cash, after inflation and before fees, (T, n).
        rates: What cash earned in each row, before inflation, (T,).
        inflation: The rise of prices in each row, (T,).
        fees: The share of each asset that goes in fees each year, (n,).
        window: The years of rows that an estimate uses, if the user chose. `recent` slices the latest.
        funds: The assets that count as cash. The first gave `rates`, unless the market has its own.
        has_rates: Whether the file tells what cash earned.
        left_out: The columns that were dropped from the assets.
        price_index: The column that gave `inflation`, if one did.
    """

    def __init__(
        self,
        market: Market,
        risk_free: float | None,
        inflation: float | str,
        rebalance: str | None,
        shrink: bool,
        window: float | None,
        fees: ByAsset = None,
    ) -> None:
        columns = market.returns.columns
        per_year = market.periods_per_year
        self.price_index = inflation if isinstance(inflation, str) else None
        self.market = market = _investable(market, self.price_index)
        if len(market.returns) < _FEWEST_ROWS:
            raise ValueError(
                f"The assets share only {len(market.returns)} returns, and a plan needs {_FEWEST_ROWS}. "
                "Use a longer history, or leave out the assets that start late."
            )
        if window is not None and not _FEWEST_ROWS <= window * per_year < math.inf:
            raise ValueError(f"A window of {window:g} years must hold {_FEWEST_ROWS} or more returns.")
        self.window = window
        self.shrink = shrink
        self.assets = [str(name) for name in market.returns.columns]
        self.left_out = [str(name) for name in columns if name not in market.returns.columns]
        self.fees = by_asset("a fee", fees, self.assets, self.left_out, 0.0)
        for name, fee in zip(self.assets, self.fees, strict=True):
            check_share("fee", fee, f"{name} each year", below=_HIGHEST_FEE, usual=0.003)
        self._fees_per_row = 1 - (1 - self.fees) ** (1 / per_year)

        def steady(name: str, rate: float) -> pd.Series:
            return pd.Series((1 + check_rate(name, rate)) ** (1 / per_year) - 1, market.returns.index)

        rises = _rises(market, inflation) if isinstance(inflation, str) else steady("inflation", inflation)
        nominal = _nominal(market, rises)
        funds = _cash_funds(market)
        self.funds = [str(name) for name in funds]
        rates = steady("risk-free rate", risk_free or 0)
        if nominal.risk_free is not None:
            rates = nominal.risk_free
        elif funds:
            fee = self._fees_per_row[self.assets.index(self.funds[0])]
            rates = nominal.returns[funds[0]] * (1 - fee) - fee
        self.excess = np.ascontiguousarray(nominal.excess_returns(rates).div(1 + rises, axis=0), dtype=float)
        self.rates = rates.to_numpy(float)
        self.inflation = rises.to_numpy(float)
        self.real_rates = (self.rates - self.inflation) / (1 + self.inflation)
        self.steps_per_year = _steps_per_year(rebalance, per_year)
        self.rows_per_step = per_year / self.steps_per_year
        self.rows_per_year = max(self.rows(1), 1)
        self.recent = slice(None if window is None else -self.rows(window), None)
        self.has_rates = market.risk_free is not None or bool(funds)
        self.in_todays_money = self.price_index is not None or bool(self.inflation.any())

    def rows(self, years: float) -> int:
        return round(years * self.market.periods_per_year)

    def episode_rows(self, steps: int, first: int = 0) -> np.ndarray:
        """Return the row of each date in the episodes that fit, a year apart, (episodes, steps + 1)."""
        offsets = np.floor(np.arange(steps + 1) * self.rows_per_step + 0.5).astype(int)
        return np.arange(first, len(self.excess) - offsets[-1] + 1, self.rows_per_year)[:, None] + offsets

    def growth(self, rows: slice) -> np.ndarray:
        """Return the gross real returns after fees of the assets, and last of cash, (rows, n + 1)."""
        cash = 1 + self.real_rates[rows, None]
        return np.concatenate([(cash + self.excess[rows]) * (1 - self._fees_per_row), cash], axis=1)

    def mean_real_rate(self, rows: slice = slice(None)) -> float:
        return float(1 + self.real_rates[rows].mean()) ** self.market.periods_per_year - 1

    def real_rate_before(self, row: int) -> float:
        return Cash(*self._known[row - 1].tolist()).real_rate

    def start_of(self, row: int) -> Any:
        """Return the date on which a row's period begins. Most files label a row with its end."""
        dates = self.market.returns.index
        if not isinstance(dates, pd.DatetimeIndex):
            return dates[row]
        monthly = self.market.periods_per_year <= STEPS_PER_YEAR["monthly"]
        if monthly and dates.is_month_start.all() and self.market.last_prices.isna().all():
            return dates[row]  # Returns by month or year, each labelled with its first day.
        if not monthly:
            return dates[row - 1] if row else dates[0] - (dates[1] - dates[0])
        period = pd.DateOffset(months=round(12 / self.market.periods_per_year))
        before = dates[row - 1] if row else dates[0] - period
        # The close of a month's last trading day opens the next month.
        next_month = pd.offsets.MonthBegin().rollforward(before)
        return next_month if (next_month - before).days <= _LONGEST_WEEKEND else before

    def cash_before(self, row: int, risk_free: float | None = None) -> Cash:
        """Return the rate and inflation known when `row` began. Each varies as it had, unless it is given."""
        rate, inflation = self._known[row - 1].tolist()
        past = np.log1p(self._known[:row]) * [risk_free is None, self.price_index is not None]
        return Cash(rate if risk_free is None else risk_free, inflation, past, self.market.periods_per_year)

    def checked_views(self, expected: Mapping[str, float] | None) -> np.ndarray:
        """Return the yearly return that the user expects of each asset, or NaN."""
        views = by_asset("an expected return", expected, self.assets, self.left_out, math.nan)
        for name, view in pd.Series(views, self.assets).dropna().items():
            check_rate(f"expected return on {name!r}", view)
            if name in self.funds:
                raise ValueError(f"{name} counts as cash, so give its return as the risk-free rate.")
        return views

    def estimates(self, rows: slice, cash: Cash, expected: np.ndarray | None = None) -> Estimates:
        """Return the law of one step after fees, from `rows` and the yearly `expected` that are not NaN."""
        per_row = 1 / self.market.periods_per_year
        sample = self.excess[rows] * ~np.isin(self.assets, self.funds)
        found = Estimates.of(sample, self.market.periods_per_year, shrink=self.shrink)
        mean = found.mean * sample.any(0)
        rate = (1 + cash.real_rate) ** per_row - 1
        if expected is not None:
            given = ((1 + expected) / (1 + cash.inflation)) ** per_row - 1 - rate
            mean = np.where(np.isnan(expected), mean, given)
        # Fees are certain, so they come off after the prior has had its say. A cash fund's are in the rate.
        mean = mean - self._fees_per_row * (1 + rate + mean) * sample.any(0)
        return replace(found, mean=mean).compound(self.rows_per_step, rate)

    @cached_property
    def _known(self) -> np.ndarray:
        """The yearly rate over the month, and inflation over the year, that end with each row, (T, 2).

        One daily row will not do for the rate: a Monday's holds three days of interest.
        """
        means = [
            pd.Series(series).rolling(min(max(self.rows(years), 1), len(series)), min_periods=1).mean()
            for series, years in ((self.rates, 1 / 12), (self.inflation, 1))
        ]
        return (1 + np.column_stack(means)) ** self.market.periods_per_year - 1


def _investable(market: Market, price_index: str | None) -> Market:
    """Return the complete history of the assets that can be bought today, and warn of each loss."""
    if price_index is not None:
        market.inflation(price_index)  # Refuses a name that is no column.
        market = market.without(*(n for n in market.returns if str(n).casefold() == price_index.casefold()))
        if market.returns.columns.empty:
            raise ValueError(f"{price_index} is the only column; add the prices of some assets.")
    if ended := _ended_early(market):
        named = listing([f"{name} ({date_label(date)})" for name, date in ended.items()], 6)
        warn(f"Left out, as the prices end well before the others': {named}.", DataWarning)
        market = market.without(*ended)
    market = market.complete()
    if price_index is not None and (first := int(market.inflation(price_index).notna().argmax())):
        rates = None if market.risk_free is None else market.risk_free.iloc[first:]
        market = replace(market, returns=market.returns.iloc[first:], risk_free=rates)
        if first > market.periods_per_year:
            start = date_label(market.returns.index[0])
            warn(f"{price_index} starts late, so the returns before {start} are left out.", DataWarning)
    return market


def _ended_early(market: Market) -> dict[str, object]:
    """Return the last date of each asset whose prices stopped, or froze, well before the others'."""
    values = market.returns.to_numpy(float)
    rows = len(values)
    per_year = market.periods_per_year
    moving = np.isfinite(values) & ((values != 0) | _like_cash(market.returns, per_year))
    ends = np.where(moving.any(0), rows - moving[::-1].argmax(0), 0)
    behind = ends.max(initial=0) - ends
    # Sources publish at different speeds, so a month, or two monthly rows, is not yet an end.
    missing = np.isnan(values[-1:]).any(0) & (behind >= per_year / 2)
    ended = (ends > 0) & (behind > per_year / 12) & ((behind > 2) | missing)
    return {market.returns.columns[i]: market.returns.index[ends[i] - 1] for i in np.flatnonzero(ended)}


def _cash_funds(market: Market) -> list[str]:
    """Return the assets that all but never fall, the one that earned most in the last year first."""
    returns = market.returns.loc[:, _like_cash(market.returns, market.periods_per_year)]
    returns = returns.drop(columns=list(market.excess), errors="ignore")
    last_year = returns.tail(max(round(market.periods_per_year), 1)).sum()
    return list(last_year.sort_values(ascending=False, kind="stable").index)


def _like_cash(returns: pd.DataFrame, per_year: float) -> np.ndarray:
    """Cash gains, loses at most 1% within any year, and earns in each row about what it did in the last."""
    # The second test keeps out a stock that happened only to rise in a short history.
    jitter = (returns.diff().std() * (per_year / 2) ** 0.5).to_numpy()
    found = (jitter < _MOST_JITTER_OF_CASH) & (returns.count() >= _FEWEST_ROWS_OF_CASH).to_numpy()
    level = (1 + returns.loc[:, found].fillna(0)).cumprod()
    peak = level.rolling(min(round(per_year), len(level)) + 1, min_periods=1).max()
    found[found] = ((level / peak).min() >= 1 - _DEEPEST_FALL_OF_CASH) & (level.iloc[-1] > 1)
    return found


def _rises(market: Market, price_index: str) -> pd.Series:
    """Return inflation by row. An index is published late, so a few rows may repeat its last year's pace."""
    rises = market.inflation(price_index)
    year = max(round(market.periods_per_year), 1)
    if rises.isna().sum() > min(year, len(rises) // 2):
        raise ValueError(
            f"{price_index} is unknown in {rises.isna().sum():,} of the {len(rises):,} rows of the history; "
            "use a price index that reaches its end, or give inflation as a rate."
        )
    return rises.fillna(rises.dropna().rolling(year, min_periods=1).mean().reindex(rises.index).ffill())


def _nominal(market: Market, rises: pd.Series) -> Market:
    """Put inflation back into the returns that are real, so that it comes off every return exactly once."""
    returns = market.returns.copy()
    real = returns.columns.intersection(market.real)
    for name in real:
        # An excess return is the difference of two returns, in which the rise itself cancels.
        returns[name] = returns[name] * (1 + rises) + (0 if name in market.excess else rises)
    rate = market.risk_free
    real_rate = rate is not None and rate.name in market.real
    if rate is not None and real_rate:
        rate = rate * (1 + rises) + rises
    if 0 < len(real) + real_rate < returns.shape[1] + (rate is not None) and not rises.any():
        warn(
            f"Only {listing(market.real)} had inflation taken off, so the returns cannot be compared; "
            f"set {option('inflation', 'RATE')}.",
            DataWarning,
        )
    return replace(market, returns=returns, risk_free=rate)


def _steps_per_year(rebalance: str | None, periods_per_year: float) -> float:
    if rebalance is None:
        return min(STEPS_PER_YEAR["monthly"], periods_per_year)
    if rebalance not in STEPS_PER_YEAR:
        raise ValueError(f"rebalance={rebalance!r} is unknown; choose from {', '.join(STEPS_PER_YEAR)}.")
    steps = STEPS_PER_YEAR[rebalance]
    # Markets differ in their trading days, from under 245 a year to 365.
    if 0.9 * steps <= periods_per_year <= (1.5 if rebalance == "daily" else 1.1) * steps:
        return periods_per_year
    if periods_per_year < steps:
        raise ValueError(
            f"The history has {periods_per_year:g} returns a year, too few to rebalance {rebalance}; "
            "rebalance less often."
        )
    return steps


def date_label(date: Any) -> str:
    """Return a row's label as text: its date, or its number from 1 in a file without dates."""
    return f"{date:%Y-%m-%d}" if isinstance(date, pd.Timestamp) else f"row {date + 1}"
