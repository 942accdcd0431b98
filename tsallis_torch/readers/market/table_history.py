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
from tsallis_torch.readers.market.grid import Grid, to_grid
from tsallis_torch.readers.market.inflation import is_price_index
from tsallis_torch.readers.market.month_grid import by_month
from tsallis_torch.readers.market.options import Options, among
from tsallis_torch.readers.market.risk_free import Rate, find_rate_column, read_rate
from tsallis_torch.readers.market.total_return import payout_factors
from tsallis_torch.readers.market.values import check_prices, decide_kind, decide_unit, simple_returns
from tsallis_torch.readers.market.vocabulary import Detail, Field, excess_names, field_of, names_statistic
from tsallis_torch.readers.tables import Table


@dataclass(frozen=True)
class TableHistory:
    """Prices, or simple returns as fractions, with one column an asset. There may be only a rate."""

    values: pd.DataFrame
    prices: bool
    rate: Rate | None
    excess: list[str]
    names: list[str]  # every asset in the table, kept or not
    payouts: dict[str, pd.Series]  # the factors for dividends and splits that the prices lack
    last_prices: dict[str, tuple[Any, float]]  # the date and amount of each asset's latest traded price
    others: dict[str, tuple[pd.Series, bool]]  # what may be a price index, and whether it had percent signs


def merge_rows(values: pd.DataFrame, dates: pd.Index, prices: bool) -> pd.DataFrame:
    """Return the last price, or the compounded return, of the rows that share an entry of `dates`."""
    if dates.is_unique:
        return values.set_axis(dates)
    if prices:
        return values.groupby(dates).last()
    return ((1 + values).groupby(dates).prod() - 1).mask(values.isna().groupby(dates).any())


def read_history(
    table: Table, default_name: str, alone: bool, options: Options, messages: Messages
) -> TableHistory:
    """Read a table, `alone` or as one of several. `default_name` is for an asset that it does not name."""
    table = by_month(table, options, messages)
    grid = to_grid(table, default_name, options, messages)
    messages.notes += table.messages.notes
    messages.warnings += table.messages.warnings
    if empty := list(grid.values.columns[grid.values.isna().all()]):
        messages.warn(f"Left out {listing(empty)}, for having no values.")
    frame = grid.values.drop(columns=empty)
    rate_name = find_rate_column(frame, options, messages)
    names = [name for name in frame if name != rate_name and options.keeps(name)]
    indexes = [name for name in names if not options.asks_for(name) and is_price_index(name, frame[name])]
    indexes += [name for name in names if among(name, options.price_index) and name not in indexes]
    if indexes and not (alone and len(indexes) == len(names)):
        messages.note(
            f"{listing(indexes)} measures inflation, and is no asset; if it is one, name it in "
            f"{option('assets', 'A,B')}."
        )
        grid.others |= {name: frame[name] for name in indexes}
    values = frame[[name for name in names if name not in grid.others]]
    kind, levels = (
        ("prices", []) if values.empty else decide_kind(values, grid, table.title, options, messages)
    )
    unit, payouts, excess = None, {}, []
    last_prices = _last_prices(values, list(values) if kind == "prices" else levels, grid)
    if kind == "prices":
        check_prices(values)
        payouts = _payouts(values, grid, table, default_name, options, messages)
    else:
        check_prices(values[levels])
        returns = values.drop(columns=levels)
        unit = decide_unit(returns, kind, grid, options, messages)
        returns = simple_returns(returns, kind, unit, grid)
        values = (
            returns.join(values[levels] / values[levels].shift() - 1)[list(values)] if levels else returns
        )
        excess = _excess(
            list(values), [name for name in grid.names if name != rate_name], grid, table, messages
        )
    rate = None
    if rate_name is not None:
        try:
            rate = read_rate(frame[rate_name], rate_name in grid.percent, unit, options, messages)
        except ValueError as error:
            if options.insists_on(rate_name):
                raise
            messages.warn(f"There is no risk-free rate, as {error}")
    others = {name: (column, name in grid.percent) for name, column in grid.others.items()}
    history = TableHistory(values, kind == "prices", rate, excess, grid.names, payouts, last_prices, others)
    return _by_day(history, messages)


def _traded(name: str, grid: Grid) -> np.ndarray | None:
    """Return the plain close, where an adjusted one or a return was read."""
    closes = [
        pair
        for pair in grid.details.get(name, ())
        if pair[0].detail == Detail.CLOSE and np.isfinite(pair[1]).any()
    ]
    if not closes or {field_of(field) for field in grid.fields} & {Field.CLOSE, Field.LAST, Field.PRICE}:
        return None
    # CRSP negates a price that is the mean of a bid and an offer.
    return abs(min(closes, key=lambda pair: field_of(pair[0].field) or 0)[1])


def _is_traded(prices: pd.Series, grid: Grid) -> bool:
    traded = _traded(str(prices.name), grid)
    return traded is not None and np.allclose(traded, prices, equal_nan=True)


def _last_prices(values: pd.DataFrame, priced: list[str], grid: Grid) -> dict[str, tuple[Any, float]]:
    found, has_prices = {}, set(priced)
    for name, column in zip(values, values.to_numpy().T, strict=True):
        traded = _traded(name, grid)
        prices = column if traded is None else traded
        if (traded is not None or name in has_prices) and len(rows := np.flatnonzero(prices > 0)):
            found[name] = values.index[rows[-1]], float(prices[rows[-1]])
    return found


def _payouts(
    prices: pd.DataFrame, grid: Grid, table: Table, default_name: str, options: Options, messages: Messages
) -> dict[str, pd.Series]:
    """Return the factors that make total returns of the prices, and warn of those that are not such."""
    if figures := list(filter(names_statistic, prices)):
        messages.warn(
            f"Read {listing(figures)} as prices, though named like a yield or a statistic; "
            f"keep only what can be bought with {option('assets', 'A,B')}."
        )
    adjusted = Field.ADJUSTED in map(field_of, grid.fields)
    # Some providers' adjusted close is only the close again.
    plain = [name for name in prices if not adjusted or _is_traded(prices[name], grid)]
    as_given = options.value_column is not None
    payouts = payout_factors(prices[plain], grid.details, as_given, options.periods_per_year, messages)
    if prices.shape[1] == 1 and not payouts and not figures:
        name = prices.columns[0]
        paying = any(
            value.detail == Detail.DIVIDEND and (column > 0).any()
            for value, column in grid.details.get(name, ())
        )
        labels = [name, default_name, table.sheet, *grid.fields, *table.captions]
        if not paying and (plain or name.startswith("^")) and seems_price_only(labels):
            messages.warn(
                f"{name} seems to be a stock index without its dividends, so its returns are too low by "
                "their yield; use its total return version, or the adjusted close of a fund that follows it."
            )
    return payouts


def _excess(assets: list[str], names: list[str], grid: Grid, table: Table, messages: Messages) -> list[str]:
    """Return the assets whose returns are excess returns, by their names or by the text around them."""
    # A header row is a title too if it has one heading for all the columns, or begins with a phrase.
    upper = {" ".join(row): row for row in table.header[:-1]}
    spanning = [text for text, row in upper.items() if " " in row[0] or set(row[2:]) <= {"", *row[1:2]}]
    captions = [table.title, table.sheet, *table.captions, *spanning, *grid.fields]
    found = {*excess_assets(captions, names), *excess_names(names)}
    if not found and (
        said := next((text for text in (*captions, *upper) if re.search(r"(?i)\bexcess\b", text)), "")
    ):
        messages.warn(
            f"The returns were not taken for excess returns, though the file says {said[:100]!r}; "
            f"if they are, set {option('excess', 'all')}."
        )
    return [name for name in assets if name in found]


def _by_day(history: TableHistory, messages: Messages) -> TableHistory:
    """Drop the time of day, and merge the rows that then share a date."""
    if not is_dated(history.values):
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
