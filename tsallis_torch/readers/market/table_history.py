"""One table's prices or returns, checked and in their final unit."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.calendar import is_dated
from tsallis_torch.readers.market.captions import excess_assets, seems_price_only
from tsallis_torch.readers.market.column import Column
from tsallis_torch.readers.market.options import Options
from tsallis_torch.readers.market.risk_free import Rate, read_rate
from tsallis_torch.readers.market.total_return import payout_factors
from tsallis_torch.readers.market.values import check_prices, decide_kind, decide_unit, simple_returns
from tsallis_torch.readers.market.vocabulary import Field, excess_names, fold, is_real, names_statistic
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table


@dataclass(frozen=True)
class TableHistory:
    """Prices, or simple returns as fractions, with one column an asset. There may be only a rate."""

    values: pd.DataFrame
    prices: bool
    rate: Rate | None
    excess: list[str]
    payouts: dict[str, pd.Series]  # the factors for dividends and splits that the prices lack
    last_prices: dict[str, tuple[Any, float]]  # the date and amount of each asset's latest traded price


def merge_rows(values: pd.DataFrame, dates: pd.Index, prices: bool) -> pd.DataFrame:
    """Return the last price, or the compounded return, of the rows that share an entry of `dates`."""
    if dates.is_unique:
        return values.set_axis(dates)
    if prices:
        return values.groupby(dates).last()
    return ((1 + values).groupby(dates).prod() - 1).mask(values.isna().groupby(dates).any())


def read_history(
    table: Table, columns: list[Column], default_name: str, options: Options, messages: Messages
) -> TableHistory:
    """Read the assets and the rate among a table's columns, and add to each one's reason how it was read."""
    assets = [column for column in columns if column.role == Role.ASSET]
    values = pd.DataFrame(index=max((column.numbers.dates for column in columns), key=len))
    kind = "prices"
    levels: list[Column] = []
    if assets:
        block = np.array([column.numbers.values for column in assets]).T
        values = pd.DataFrame(block, values.index, [column.asset for column in assets], copy=False)
        kind, levels = decide_kind(assets, table.title, options, messages)
    unit = None
    payouts = {}
    excess = []
    priced = set(assets if kind == "prices" else levels)
    if kind == "prices":
        check_prices(values)
        payouts = _payouts(assets, options, messages)
        _check_meaning(assets, columns, bool(payouts), [default_name, table.sheet, *table.captions], messages)
    else:
        returns = [column for column in assets if column not in priced]
        unit = decide_unit(returns, kind, options, messages)
        values = _as_returns(values, returns, kind, unit)
        excess = _excess(assets, columns, table, messages)
    for column in assets:
        reading = f"{kind}, {'in percent' if unit == 'percent' or column.numbers.percent else 'as fractions'}"
        if column in priced:
            reading = "prices, with dividends or splits" if column.asset in payouts else "prices"
        column.why = "; ".join(filter(None, [column.why, reading]))
    rate = _rate(columns, unit, options, messages)
    history = TableHistory(values, kind == "prices", rate, excess, payouts, _last_prices(assets, priced))
    return _by_day(history, messages)


def _as_returns(values: pd.DataFrame, returns: list[Column], kind: str, unit: str) -> pd.DataFrame:
    """Return the columns `returns` as fractions, and the returns of the others, which are prices."""
    names = [column.asset for column in returns]
    levels = values.drop(columns=names)
    check_prices(levels)
    found = simple_returns(values[names], kind, unit, [column.numbers.percent for column in returns])
    return found if levels.empty else found.join(levels / levels.shift() - 1)[list(values)]


def _rate(columns: list[Column], unit: str | None, options: Options, messages: Messages) -> Rate | None:
    rates = [column for column in columns if column.role == Role.CASH and len(column.numbers.known)]
    if len(rates) > 1:
        raise ValueError(
            f"{listing(rate.heading for rate in rates)} cannot all be the cash rate; choose one."
        )
    try:
        return read_rate(rates[0], unit, options, messages) if rates else None
    except ValueError as error:
        if options.insists_on(Role.CASH, rates[0].asked):
            raise
        messages.warn(f"There is no risk-free rate, as {error}")
        rates[0].ignore("cannot be a cash rate")
        return None


def _traded(column: Column) -> np.ndarray | None:
    """Return the plain close, where an adjusted one or a return was read."""
    closes = [pair for pair in column.details if pair[0].role == Role.TRADED and np.isfinite(pair[1]).any()]
    if not closes or column.field in (Field.CLOSE, Field.LAST, Field.PRICE):
        return None
    # CRSP negates a price that is the mean of a bid and an offer.
    return abs(min(closes, key=lambda pair: pair[0].field or 0)[1])


def _is_adjusted(column: Column) -> bool:
    """Some providers' adjusted close is only the close again."""
    traded = _traded(column)
    repeats = traded is not None and np.allclose(traded, column.numbers.values, equal_nan=True)
    return column.field == Field.ADJUSTED and not repeats


def _last_prices(assets: list[Column], priced: set[Column]) -> dict[str, tuple[Any, float]]:
    found = {}
    for column in assets:
        traded = _traded(column)
        prices = column.numbers.values if traded is None else traded
        if (traded is not None or column in priced) and len(rows := np.flatnonzero(prices > 0)):
            found[column.asset] = column.numbers.dates[rows[-1]], float(prices[rows[-1]])
    return found


def _payouts(assets: list[Column], options: Options, messages: Messages) -> dict[str, pd.Series]:
    """Return the factors that make total returns of the prices that are not adjusted."""
    plain = [column for column in assets if not _is_adjusted(column)]
    return payout_factors(plain, options.value_column is not None, options.periods_per_year, messages)


def _check_meaning(
    assets: list[Column], columns: list[Column], paid: bool, labels: list[str], messages: Messages
) -> None:
    """Warn of prices whose returns are not what a holder earns. `labels` are the texts around the table."""
    if figures := [
        column.asset for column in assets if names_statistic(column.asset) and not column.doubtful
    ]:
        messages.warn(
            f"Read {listing(figures)} as prices, though named like a yield or a statistic; "
            f"keep only what can be bought with {option('assets', 'A,B')}."
        )
    if real := [column.title for column in assets if column.surely_price and is_real(column.title)]:
        messages.warn(
            f"{listing(real)} is adjusted for inflation, so its returns are too, unlike a nominal risk-free "
            "rate."
        )
    dividends = [values for c in assets for detail, values in c.details if detail.role == Role.DIVIDEND]
    if paid or figures or not assets or any((values > 0).any() for values in dividends):
        return
    plain = not _is_adjusted(assets[0])
    yields = dict.fromkeys(column.title for column in columns if re.search("div.*yield", fold(column.title)))
    if plain and yields:
        messages.warn(
            f"{listing(yields)} is no amount paid on a date, so the returns leave those dividends out."
        )
    name = assets[0].asset
    if len(assets) == 1 and (plain or name[0] == "^") and seems_price_only([name, assets[0].title, *labels]):
        messages.warn(
            f"{name} seems to be a stock index without its dividends, so its returns are too low by "
            "their yield; use its total return version, or the adjusted close of a fund that follows it."
        )


def _excess(assets: list[Column], columns: list[Column], table: Table, messages: Messages) -> list[str]:
    """Return the assets whose returns are excess returns, by their names or by the text around them."""
    names = [column.asset for column in columns if column.asset and column.role != Role.CASH]
    fields = {column.quantity for column in assets if column.quantity not in (column.asset, column.heading)}
    fields |= {column.quantity for column in assets if column.field is not None}
    # A header row is a title too if it has one heading for all the columns, or begins with a phrase.
    upper = {" ".join(row): row for row in table.header[:-1]}
    spanning = [text for text, row in upper.items() if " " in row[0] or set(row[2:]) <= {"", *row[1:2]}]
    captions = [table.title, table.sheet, *table.captions, *spanning, *fields]
    found = {*excess_assets(captions, names), *excess_names(names)}
    if not found and (
        said := next((text for text in (*captions, *upper) if re.search(r"(?i)\bexcess\b", text)), "")
    ):
        messages.warn(
            f"The returns were not taken for excess returns, though the file says {said[:100]!r}; "
            f"if they are, set {option('excess', 'all')}."
        )
    return [column.asset for column in assets if column.asset in found]


def _by_day(history: TableHistory, messages: Messages) -> TableHistory:
    """Drop the time of day, and merge the rows that then share a date."""
    if not is_dated(history.values) or history.values.index.is_normalized:
        return history
    dates = history.values.index.normalize()
    repeats = history.values.notna().groupby(dates).sum() > 1 if dates.has_duplicates else pd.DataFrame()
    if repeats.any(axis=None):
        date = repeats.any(axis=1).idxmax()
        remedy = "the day's last price is used" if history.prices else "each day's returns are compounded"
        messages.warn(
            f"{repeats.loc[date].idxmax()} has a duplicate date, {date:%Y-%m-%d}, with different times; "
            f"there and wherever else that happens, {remedy}."
        )
    if rate := history.rate:
        merged = merge_rows(rate.values.to_frame(), rate.values.index.normalize(), rate.yearly)
        history = replace(history, rate=replace(rate, values=merged.iloc[:, 0]))
    payouts = {
        name: factors.groupby(factors.index.normalize()).prod() for name, factors in history.payouts.items()
    }
    return replace(history, values=merge_rows(history.values, dates, history.prices), payouts=payouts)
