"""From the columns of one table to its prices or returns, checked and in their final unit."""

import re

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch.readers.market import vocabulary as words
from tsallis_torch.readers.market.calendar import asset_frequencies, by_day, is_dated, when
from tsallis_torch.readers.market.rates import read_cash_rate
from tsallis_torch.readers.market.reading import Column, History, Reading, with_role
from tsallis_torch.readers.market.total_return import read_payouts
from tsallis_torch.readers.market.values import decide_kinds, decide_unit
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table

_LARGEST_LOG = 700  # whose exponential is finite
_FEWEST_RETURNS, _FREQUENCY_RATIO = 10, 2.5  # to tell an asset's frequency, and between two that differ


def read_histories(reading: Reading) -> None:
    """Read a history for each kind of values, and the cash rate. Each asset's reason says how it was read."""
    _mark_real(reading)
    unit = None
    for kind, assets in decide_kinds(reading).items():
        dates = max((column.numbers.dates for column in assets), key=len)
        block = np.array([column.numbers.values for column in assets]).T
        values = pd.DataFrame(block, dates, [column.asset for column in assets], copy=False)
        if kind == "prices":
            history = _read_prices(values, assets, reading)
        else:
            unit = decide_unit(assets, kind, reading)
            history = _read_returns(values, assets, unit, reading)
        reading.histories.append(history)
    read_cash_rate(unit, reading)
    for history in reading.histories:
        _drop_times(history, reading)


def _read_prices(prices: pd.DataFrame, assets: list[Column], reading: Reading) -> History:
    if len(bad := np.argwhere(prices.to_numpy() <= 0)):
        row, at = bad[0]
        raise ValueError(
            f"{assets[at].asset} has the non-positive price {prices.iat[row, at]:g} "
            f"{when(prices.index[row])}; correct or empty the cell, leave the asset out with "
            f"{option('exclude', 'NAME')}, or set {option('kind', 'returns')} if these are returns."
        )
    payouts = read_payouts([column for column in assets if not _is_adjusted(column)], reading)
    for column in assets:
        column.explain("prices, with dividends or splits" if column.asset in payouts else "prices")
    dividends = [values for c in assets for detail, values in c.details if detail.role == Role.DIVIDEND]
    if figures := [c.asset for c in assets if words.names_statistic(c.asset) and not c.doubtful]:
        reading.warn(
            f"Read {listing(figures)} as prices, though named like a yield or a statistic; "
            f"keep only what can be bought with {option('assets', 'A,B')}."
        )
    elif payouts.empty and not any((values > 0).any() for values in dividends):
        _warn_of_missing_dividends(assets, reading)
    return History(prices, True, payouts)


def _is_adjusted(column: Column) -> bool:
    """Some providers' adjusted close is only the close again."""
    repeats = column.traded is not None and np.allclose(column.traded, column.numbers.values, equal_nan=True)
    return column.field == words.Field.ADJUSTED and not repeats


def _warn_of_missing_dividends(assets: list[Column], reading: Reading) -> None:
    plain = not _is_adjusted(assets[0])
    titles = dict.fromkeys(column.title for column in reading.columns)
    if plain and (yields := listing(title for title in titles if re.search("div.*yield", words.fold(title)))):
        reading.warn(f"{yields} is no amount paid on a date, so the returns leave those dividends out.")
    name = assets[0].asset
    labels = [name, assets[0].title, reading.name, reading.table.sheet, *reading.table.captions]
    if len(assets) == 1 and (plain or name[0] == "^") and words.seems_price_only(labels):
        reading.warn(
            f"{name} seems to be a stock index without its dividends, so its returns are too low by "
            "their yield; use its total return version, or the adjusted close of a fund that follows it."
        )


def _read_returns(values: pd.DataFrame, assets: list[Column], unit: str, reading: Reading) -> History:
    periods = asset_frequencies(values.loc[:, values.count() >= _FEWEST_RETURNS])
    if periods.max() > _FREQUENCY_RATIO * periods.min():
        raise ValueError(
            f"{periods.idxmax()} has {periods.max():g} returns a year and {periods.idxmin()} has "
            f"{periods.min():g}; put each frequency in a file of its own, and name both files."
        )
    kind = assets[0].kind
    returns = values / np.array([100 if unit == "percent" and not c.numbers.percent else 1 for c in assets])
    if kind == "gross-returns":
        returns = returns - 1
    elif kind == "log-returns":
        returns = np.expm1(returns.clip(upper=_LARGEST_LOG))
    if len(bad := np.argwhere(returns.to_numpy() < -1)):
        row, at = bad[0]
        raise ValueError(
            f"{assets[at].asset} returns {returns.iat[row, at]:.0%} {when(returns.index[row])}, "
            "which is more than a total loss; correct the cell, "
            f"or set {option('unit', 'percent')} or {option('kind', 'log-returns')} if that is meant."
        )
    excess = _excess_names(assets, reading)
    for column in assets:
        column.excess = column.asset in excess
        percent = unit == "percent" or column.numbers.percent
        column.explain(f"{kind}, {'in percent' if percent else 'as fractions'}")
    return History(returns, False, pd.DataFrame())


def _titles(table: Table) -> list[str]:
    """A header row is a title too if it has one heading for all the columns, or begins with a phrase."""
    spanning = [row for row in table.header[:-1] if " " in row[0] or set(row[2:]) <= {"", *row[1:2]}]
    return [table.title, table.sheet, *map(" ".join, spanning)]


def _mark_real(reading: Reading) -> None:
    """Mark the assets and the rate that are adjusted for inflation, by their headings or by a title."""
    titles = filter(words.says_real, _titles(reading.table))
    titled = any(re.search("(?i)return|price|terms", title) for title in titles)
    for column in with_role(reading.columns, Role.ASSET, Role.CASH):
        column.real = titled or words.says_real(column.title) or words.says_real(column.asset)
    if real := [column.heading for column in reading.columns if column.real]:
        reading.warn(
            f"{listing(real)} {'are' if real[1:] else 'is'} adjusted for inflation, by the file's words, "
            "so a plan takes no more off; if that is wrong, delete those words."
        )


def _excess_names(assets: list[Column], reading: Reading) -> set[str]:
    """Return the series whose returns are excess returns, by their names or by the text around them."""
    table = reading.table
    names = [column.asset for column in reading.columns if column.asset and column.role != Role.CASH]
    fields = {c.quantity for c in assets if c.field is not None or c.quantity not in (c.asset, c.heading)}
    captions = [*_titles(table), *table.captions, *fields]
    found = words.excess_by_caption(captions, names) | words.excess_by_name(names)
    texts = [*captions, *map(" ".join, table.header[:-1])]
    if not found and (said := next((text for text in texts if re.search(r"(?i)\bexcess\b", text)), "")):
        reading.warn(
            f"The returns were not taken for excess returns, though the file says {said[:100]!r}; "
            f"if they are, set {option('excess', 'all')}."
        )
    return found


def _drop_times(history: History, reading: Reading) -> None:
    """Leave one row for each day, and warn if an asset had several."""
    index = history.values.index
    if is_dated(index) and not index.is_normalized:
        repeats = history.values.notna().groupby(index.normalize()).sum() > 1
        if repeats.any(axis=None):
            date = repeats.any(axis=1).idxmax()
            remedy = "the day's last price is used" if history.prices else "each day's returns are compounded"
            reading.warn(
                f"{repeats.loc[date].idxmax()} has a duplicate date, {date:%Y-%m-%d}, with different times; "
                f"there and wherever else that happens, {remedy}."
            )
        history.values = by_day(history.values, history.prices)
        history.payouts = by_day(history.payouts, prices=False)
