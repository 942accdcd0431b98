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
from tsallis_torch.readers.market.gross import is_gross, make_cash_net
from tsallis_torch.readers.market.options import Options
from tsallis_torch.readers.market.risk_free import Rate, read_rate
from tsallis_torch.readers.market.total_return import payout_factors
from tsallis_torch.readers.market.values import check_prices, decide_kind, decide_unit, simple_returns
from tsallis_torch.readers.market.vocabulary import Field, excess_names, fold, names_statistic, says_real
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table


@dataclass(frozen=True)
class TableHistory:
    """Prices, or simple returns as fractions, with one column an asset. There may be only a rate."""

    values: pd.DataFrame
    prices: bool
    rate: Rate | None
    excess: list[str]
    real: list[str]  # the assets, and maybe the rate, that are adjusted for inflation
    payouts: dict[str, pd.Series]  # the factors for dividends and splits that the prices lack
    last_prices: dict[str, tuple[Any, float]]  # the date and amount of each asset's latest traded price


def merge_rows(values: pd.DataFrame, dates: pd.Index, prices: bool) -> pd.DataFrame:
    """Return the last price, or the compounded return, of the rows that share an entry of `dates`."""
    if dates.is_unique:
        return values.set_axis(dates)
    if prices:
        return values.groupby(dates).last()
    return ((1 + values).groupby(dates).prod() - 1).mask(values.isna().groupby(dates).any())


def read_histories(
    table: Table, columns: list[Column], default_name: str, options: Options, messages: Messages
) -> list[TableHistory]:
    """Return a history for each kind of values in a table, and add to each asset's reason how it was read."""
    dates = max((column.numbers.dates for column in columns), key=len)
    real = _real(columns, table, messages)
    kinds = _by_kind(columns, table.title, options, messages)
    histories = []
    unit = None
    for kind, assets in kinds.items():
        block = np.array([column.numbers.values for column in assets]).reshape(len(assets), len(dates)).T
        values = pd.DataFrame(block, dates, [column.asset for column in assets], copy=False)
        prices = kind == "prices"
        payouts = {}
        excess = []
        if prices:
            check_prices(values)
            payouts = _payouts(assets, options, messages)
            labels = [default_name, table.sheet, *table.captions]
            _check_meaning(assets, columns, bool(payouts), labels, messages)
        else:
            unit = decide_unit(assets, kind, options, messages)
            values = simple_returns(values, kind, unit, [column.numbers.percent for column in assets])
            excess = _excess(assets, columns, table, messages)
        for column in assets:
            percent = unit == "percent" or column.numbers.percent
            reading = f"{kind}, {'in percent' if percent else 'as fractions'}"
            if prices:
                reading = "prices, with dividends or splits" if column.asset in payouts else "prices"
            column.why = "; ".join(filter(None, [column.why, reading]))
        last_prices = _last_prices(assets, prices)
        histories.append(TableHistory(values, prices, None, excess, real, payouts, last_prices))
    if "gross-returns" in kinds and options.risk_free_unit is None:
        make_cash_net(columns)
    histories[0] = replace(histories[0], rate=_rate(columns, unit, options, messages))
    return [_by_day(history, messages) for history in histories]


def _by_kind(
    columns: list[Column], title: str, options: Options, messages: Messages
) -> dict[str, list[Column]]:
    """Group the assets by the choices for the option `kind`. A table without any counts as one of prices."""
    assets = [column for column in columns if column.role == Role.ASSET]
    # Beside returns in percent, values around 1 are returns of 1%.
    settled = options.kind or options.unit == "percent" or any(c.numbers.like_returns for c in assets)
    if gross := [] if settled else list(filter(is_gross, assets)):
        messages.warn(
            f"The values of {listing(column.asset for column in gross)} scatter around 1, so they were read "
            f"as 1 + return; if they are prices, set {option('kind', 'prices')}."
        )
    kinds = {"gross-returns": gross}
    if rest := [column for column in assets if column not in gross]:
        kind, levels = decide_kind(rest, title, options, messages)
        kinds["prices"] = levels
        kinds[kind] = [column for column in rest if column not in levels]
    return {kind: group for kind, group in kinds.items() if group} or {"prices": []}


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


def _last_prices(assets: list[Column], priced: bool) -> dict[str, tuple[Any, float]]:
    found = {}
    for column in assets:
        traded = _traded(column)
        prices = column.numbers.values if traded is None else traded
        if (traded is not None or priced) and len(rows := np.flatnonzero(prices > 0)):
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
    if figures := [c.asset for c in assets if names_statistic(c.asset) and not c.doubtful]:
        messages.warn(
            f"Read {listing(figures)} as prices, though named like a yield or a statistic; "
            f"keep only what can be bought with {option('assets', 'A,B')}."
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


def _titles(table: Table) -> list[str]:
    """A header row is a title too if it has one heading for all the columns, or begins with a phrase."""
    spanning = [row for row in table.header[:-1] if " " in row[0] or set(row[2:]) <= {"", *row[1:2]}]
    return [table.title, table.sheet, *map(" ".join, spanning)]


def _real(columns: list[Column], table: Table, messages: Messages) -> list[str]:
    """Return the assets and the rate that are adjusted for inflation, by their headings or by a title."""
    titled = any(says_real(title) and re.search("(?i)return|price|terms", title) for title in _titles(table))
    series = [column for column in columns if column.role in (Role.ASSET, Role.CASH)]
    real = [column for column in series if titled or says_real(column.title) or says_real(column.asset)]
    if real:
        messages.warn(
            f"{listing(c.heading for c in real)} {'are' if real[1:] else 'is'} adjusted for inflation, by "
            "the file's words, so a plan takes no more off; if that is wrong, delete those words."
        )
    return [column.asset for column in real]


def _excess(assets: list[Column], columns: list[Column], table: Table, messages: Messages) -> list[str]:
    """Return the assets whose returns are excess returns, by their names or by the text around them."""
    names = [column.asset for column in columns if column.asset and column.role != Role.CASH]
    fields = {column.quantity for column in assets if column.quantity not in (column.asset, column.heading)}
    fields |= {column.quantity for column in assets if column.field is not None}
    captions = [*_titles(table), *table.captions, *fields]
    found = {*excess_assets(captions, names), *excess_names(names)}
    texts = [*captions, *map(" ".join, table.header[:-1])]
    if not found and (said := next((text for text in texts if re.search(r"(?i)\bexcess\b", text)), "")):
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
    payouts = {name: own.groupby(own.index.normalize()).prod() for name, own in history.payouts.items()}
    return replace(history, values=merge_rows(history.values, dates, history.prices), payouts=payouts)
