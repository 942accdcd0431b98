"""The past, as a plan and its backtest both see it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import DataWarning, warn
from tsallis_torch.portfolio.beliefs.cash import Cash
from tsallis_torch.portfolio.beliefs.estimates import Estimates
from tsallis_torch.portfolio.beliefs.screening import cash_funds, ended_early
from tsallis_torch.portfolio.request.goal import check_rate
from tsallis_torch.portfolio.request.limits import ByAsset, by_asset
from tsallis_torch.readers.market import Market

STEPS_PER_YEAR = {"daily": 252, "weekly": 52, "monthly": 12, "quarterly": 4, "yearly": 1}
_FEWEST_ROWS = 3
_HIGHEST_FEE = 0.1
_LONGEST_WEEKEND = 4  # In days, with a holiday.


@dataclass(frozen=True, eq=False)
class History:
    """A market with no gaps, and how to estimate from it.

    Attributes:
        excess: Returns over cash, after inflation and before fees, (T, n).
        rates: What cash earned in each row, before inflation, (T,).
        inflation: The rise of prices in each row, (T,).
        fees: The share of each asset that goes in fees each year, (n,).
        window: The years of rows that an estimate uses, if the user chose.
        funds: The assets that count as cash. The first gave `rates`, unless the market has its own.
        left_out: The columns that were dropped from the assets.
        price_index: The column that gave `inflation`, if one did.
    """

    market: Market
    excess: np.ndarray
    rates: np.ndarray
    inflation: np.ndarray
    fees: np.ndarray
    steps_per_year: float
    shrink: bool
    window: float | None
    funds: list[str]
    left_out: list[str]
    price_index: str | None

    @classmethod
    def of(
        cls,
        market: Market,
        *,
        risk_free: float | None,
        inflation: float | str,
        rebalance: str | None,
        shrink: bool,
        window: float | None,
        fees: ByAsset = None,
    ) -> Self:
        """Cash earned the file's rates; else its cash fund's; else the yearly `risk_free`; else nothing."""
        columns = list(market.returns.columns)
        per_year = market.periods_per_year
        index = inflation if isinstance(inflation, str) else None
        market = _investable(market, index)
        if len(market.returns) < _FEWEST_ROWS:
            raise ValueError(
                f"The assets share only {len(market.returns)} returns, and a plan needs {_FEWEST_ROWS}. "
                "Use a longer history, or leave out the assets that start late."
            )
        if window is not None and not _FEWEST_ROWS <= window * per_year < math.inf:
            raise ValueError(f"A window of {window:g} years must hold {_FEWEST_ROWS} or more returns.")

        def steady(name: str, rate: float) -> pd.Series:
            return pd.Series((1 + check_rate(name, rate)) ** (1 / per_year) - 1, market.returns.index)

        assets = [str(name) for name in market.returns.columns]
        left_out = [str(name) for name in columns if name not in market.returns.columns]
        yearly_fees = _checked_fees(fees, assets, left_out)
        rises = _rises(market, inflation) if isinstance(inflation, str) else steady("inflation", inflation)
        nominal = _nominal(market, rises)
        funds = cash_funds(market)
        rates = steady("risk-free rate", risk_free or 0)
        if nominal.risk_free is not None:
            rates = nominal.risk_free
        elif funds:
            fee = 1 - (1 - yearly_fees[assets.index(str(funds[0]))]) ** (1 / per_year)
            rates = nominal.returns[funds[0]] * (1 - fee) - fee
        excess = np.ascontiguousarray(nominal.excess_returns(rates).div(1 + rises, axis=0), dtype=float)
        return cls(
            market=market,
            excess=excess,
            rates=rates.to_numpy(float),
            inflation=rises.to_numpy(float),
            fees=yearly_fees,
            steps_per_year=_steps_per_year(rebalance, per_year),
            shrink=shrink,
            window=window,
            funds=[str(name) for name in funds],
            left_out=left_out,
            price_index=index,
        )

    @cached_property
    def assets(self) -> list[str]:
        return [str(name) for name in self.market.returns.columns]

    @property
    def has_rates(self) -> bool:
        """Whether the file tells what cash earned."""
        return self.market.risk_free is not None or bool(self.funds)

    @property
    def in_todays_money(self) -> bool:
        return self.price_index is not None or bool(self.inflation.any())

    @cached_property
    def real_rates(self) -> np.ndarray:
        return (self.rates - self.inflation) / (1 + self.inflation)

    @cached_property
    def fees_per_row(self) -> np.ndarray:
        return 1 - (1 - self.fees) ** (1 / self.market.periods_per_year)

    @property
    def rows_per_step(self) -> float:
        return self.market.periods_per_year / self.steps_per_year

    @property
    def recent(self) -> slice:
        """The rows from which today's plan is estimated."""
        end = len(self.excess)
        return slice(0 if self.window is None else max(end - self.rows(self.window), 0), end)

    def rows(self, years: float) -> int:
        return round(years * self.market.periods_per_year)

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
        before = (
            dates[row - 1]
            if row
            else dates[0] - pd.DateOffset(months=round(12 / self.market.periods_per_year))
        )
        # The close of a month's last trading day opens the next month.
        next_month = pd.offsets.MonthBegin().rollforward(before)
        return next_month if (next_month - before).days <= _LONGEST_WEEKEND else before

    def cash_before(self, row: int, risk_free: float | None = None) -> Cash:
        """Return the rate and inflation known when `row` began. Each varies as it had, unless it is given."""
        rate, inflation = self._known[row - 1].tolist()
        past = np.log1p(self._known[:row]) * [risk_free is None, self.price_index is not None]
        return Cash(rate if risk_free is None else risk_free, inflation, past, self.market.periods_per_year)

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
        mean = mean - self.fees_per_row * (1 + rate + mean) * sample.any(0)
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
    if ended := ended_early(market):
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


def _checked_fees(fees: ByAsset, assets: list[str], left_out: list[str]) -> np.ndarray:
    rates = by_asset("a fee", fees, assets, left_out, 0.0)
    for name, fee in zip(assets, rates, strict=True):
        if not 0 <= fee < _HIGHEST_FEE:
            raise ValueError(
                f"A fee of {fee:g} takes {fee:.1%} of {name} each year; give 0 to under {_HIGHEST_FEE:.0%}, "
                "as 0.003 for 0.3%."
            )
    return rates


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
