"""From the columns of one table to its prices or returns: their kind, their unit, and what they leave out."""

import re

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch.readers.market import vocabulary as words
from tsallis_torch.readers.market.calendar import asset_frequencies, by_day, is_dated, when
from tsallis_torch.readers.market.evidence import FEW, median, persistence, roughness, share, size, spread
from tsallis_torch.readers.market.rates import read_cash_rate
from tsallis_torch.readers.market.reading import DataColumn, Panel, Reading, with_role
from tsallis_torch.readers.market.total_return import read_payouts
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table

_LARGEST_LOG = 700  # whose exponential is finite
_FEWEST_RETURNS, _FREQUENCY_RATIO = 10, 2.5  # to tell an asset's frequency, and between two that differ
_ENOUGH_ROWS = 30  # to go by the numbers alone
_PEG_VOLATILITY, _NEAR_ONE = 0.02, 0.05  # A price that is pegged to 1 scatters less, and stays this near it.
_LARGEST_FRACTION, _LARGEST_PERCENT = 0.3, 15  # usual sizes of returns
_FORGETFUL, _DOUBTFUL, _PERSISTENT = 0.3, 0.4, 0.9  # autocorrelations
_ROUGH, _FEWEST_DISTINCT = 0.08, 10  # Returns differ from row to row by more than a price's tick.
_LEVEL_RATIO, _LOWEST_LEVEL = 4, 0.5  # A price among returns is that many times their size, and above this.
_CALM, _USUAL, _WILD, _IMPOSSIBLE = 0.5, 1, 2, 3  # yearly volatilities, were the returns fractions
_DOUBLING, _LUCK = 1, 2.5  # a yearly gain that no asset keeps up, and the standard errors that luck explains
_RUINS, _LOSSES = 0.02, 0.25  # shares of the rows that are below -1 only in percent, and below 0 in any asset
_TINY = 1 / 40  # of the other returns in the table
_READINGS = {"percent": "in percent (1.5 is 1.5%)", "fraction": "fractions (0.015 is 1.5%)"}


def read_histories(reading: Reading) -> None:
    """Read a history for each kind of values, and the cash rate. Each asset's reason says how it was read."""
    _mark_real(reading)
    unit = None
    for kind, assets in _group_by_kind(reading).items():
        for column in assets:
            column.kind = kind
        dates = max((column.numbers.dates for column in assets), key=len)
        block = np.array([column.numbers.values for column in assets]).T
        values = pd.DataFrame(block, dates, [column.asset for column in assets], copy=False)
        if kind == "prices":
            reading.histories.append(_read_prices(values, assets, reading))
        else:
            unit = _decide_unit(assets, kind, reading)
            reading.histories.append(_read_returns(values, assets, unit, reading))
    read_cash_rate(unit, reading)
    for history in reading.histories:
        _drop_times(history, reading)


def _read_prices(prices: pd.DataFrame, assets: list[DataColumn], reading: Reading) -> Panel:
    if len(bad := np.argwhere(prices.to_numpy() <= 0)):
        row, at = bad[0]
        raise ValueError(
            f"{assets[at].asset} has the non-positive price {prices.iat[row, at]:g} "
            f"{when(prices.index[row])}; correct or empty the cell, leave the asset out with "
            f"{option('exclude', 'NAME')}, or set {option('kind', 'returns')} if these are returns."
        )
    payouts = read_payouts([column for column in assets if not column.is_adjusted], reading)
    for column in assets:
        column.explain("prices, with dividends or splits" if column.asset in payouts else "prices")
    dividends = [detail.numbers.values for c in assets for detail in with_role(c.details, Role.DIVIDEND)]
    if figures := [c.asset for c in assets if words.names_statistic(c.asset) and not c.doubtful]:
        reading.warn(
            f"Read {listing(figures)} as prices, though named like a yield or a statistic; "
            f"keep only what can be bought with {option('assets', 'A,B')}."
        )
    elif payouts.empty and not any((values > 0).any() for values in dividends):
        _warn_of_missing_dividends(assets, reading)
    return Panel(prices, True, payouts)


def _warn_of_missing_dividends(assets: list[DataColumn], reading: Reading) -> None:
    plain = not assets[0].is_adjusted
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


def _read_returns(values: pd.DataFrame, assets: list[DataColumn], unit: str, reading: Reading) -> Panel:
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
    return Panel(returns, False, pd.DataFrame())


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


def _excess_names(assets: list[DataColumn], reading: Reading) -> set[str]:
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


def _drop_times(history: Panel, reading: Reading) -> None:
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


def _names(columns: list[DataColumn], most: int = 6) -> str:
    return listing((column.asset for column in columns), most)


def _group_by_kind(reading: Reading) -> dict[str, list[DataColumn]]:
    """Return the assets under each choice for the option `kind`."""
    assets = with_role(reading.columns, Role.ASSET)
    options = reading.options
    rough = [column for column in assets if column.numbers.like_returns]
    # Beside returns in percent, values around 1 are returns of 1%.
    settled = options.kind or options.unit == "percent" or rough
    if gross := [] if settled else list(filter(_is_gross, assets)):
        reading.warn(
            f"The values of {_names(gross)} scatter around 1, so they were read "
            f"as 1 + return; if they are prices, set {option('kind', 'prices')}."
        )
    kinds = {"gross-returns": gross}
    if rest := [column for column in assets if column not in gross]:
        kind = _decide_kind(rest, rough, reading)
        kinds["prices"] = _levels(rest, rough, reading) if kind != "prices" and not options.kind else []
        kinds[kind] = [column for column in rest if column not in kinds["prices"]]
    return {kind: group for kind, group in kinds.items() if group}


def _is_gross(column: DataColumn) -> bool:
    """Return whether an asset's values are 1 + return. Without a heading, they must show it clearly."""
    numbers = column.numbers
    if column.surely_price or not numbers.scatters_around_one:
        return False
    named = re.search(r"(?i)return|gross|(?<![a-z])ret\b", f"{column.asset} {column.heading}")
    volatility = spread(numbers.known) * numbers.periods**0.5
    return bool(named) or (len(numbers.known) >= _ENOUGH_ROWS and volatility > _PEG_VOLATILITY)


def _decide_kind(assets: list[DataColumn], rough: list[DataColumn], reading: Reading) -> str:
    """Return the kind of most of the assets, of which the `rough` ones jump about as returns do."""
    if kind := reading.options.kind:
        reading.note(f"The values are {kind}, as given.")
        return kind
    columns = [column.numbers.known for column in assets]
    fields = {column.field for column in assets} - {None}
    closes = fields & {words.Field.ADJUSTED, words.Field.CLOSE, words.Field.LAST}
    text = " ".join([reading.table.title, *(f"{column.asset} {column.quantity}" for column in assets[:20])])
    said = re.search(r"(?i)return|\bret\b", text) and max(map(size, columns)) < _LARGEST_FRACTION
    kind = "prices"
    if (rough or said) and not closes:
        kind = "log-returns" if re.search(r"(?i)(?<![a-z])log[-_ ]?ret", text) else "returns"
        if smooth := [column for column in rough if persistence(column.numbers.known) > _PERSISTENT]:
            reading.warn(
                f"The values of {_names(smooth)} change little from row to row, as yields and cumulative "
                "returns do, yet they were read as the returns of single periods."
            )
    elif not fields and all(abs(median(v) - 1) < _NEAR_ONE and persistence(v) < _DOUBTFUL for v in columns):
        raise ValueError(
            "the values scatter around 1, so they may be 1 + return rather than prices; set "
            f"{option('kind', 'gross-returns')}, {option('kind', 'returns')} or {option('kind', 'prices')}."
        )
    elif not closes and words.Field.PRICE not in fields and all(map(_scatters, columns)):
        reading.warn(
            "The values hardly ever fall below zero, but they scatter as no price does, so they were read "
            f"as returns; if that is wrong, set {option('kind', 'prices')}."
        )
        return "returns"
    other = "returns" if kind == "prices" else "prices"
    reading.note(f"The values are {kind}; if not, set {option('kind', other)}.")
    return kind


def _scatters(values: np.ndarray) -> bool:
    """Return whether a series forgets its last value as returns do, and is no price that hops on a tick."""
    forgetful = size(values) < _LARGEST_PERCENT and persistence(values) < _FORGETFUL
    return forgetful and roughness(values) > _ROUGH and len(set(values)) >= _FEWEST_DISTINCT


def _levels(assets: list[DataColumn], rough: list[DataColumn], reading: Reading) -> list[DataColumn]:
    """Return the columns that are far too large and steady to be returns. Unless asked for, refuse them."""
    usual = median(np.array([size(column.numbers.known) for column in rough]))
    ceiling = np.maximum(_LEVEL_RATIO * usual, _LOWEST_LEVEL)  # NaN if none is rough
    levels = [c for c in assets if not c.numbers.like_returns and median(c.numbers.known) > ceiling]
    if not levels:
        return []
    if not any(all(column.asked for column in sort) for sort in (levels, rough)):
        series = rough[0].numbers.series
        raise ValueError(
            f"{_names(levels, 3)} would be prices, but {_names(rough, 3)} returns ({rough[0].asset} is "
            f"{series.min():g} {when(series.idxmin())}); keep one sort with {option('assets', 'A,B')} or "
            f"{option('exclude', 'A,B')}, or set {option('kind', 'prices')} or {option('kind', 'returns')}."
        )
    reading.warn(f"{_names(levels, 3)} was read as prices, and {_names(rough, 3)} as returns.")
    return levels


def _decide_unit(assets: list[DataColumn], kind: str, reading: Reading) -> str:
    """Return "percent" or "fraction" for the returns that have no percent sign."""
    plain = {column.asset: column.numbers.known for column in assets if not column.numbers.percent}
    if not plain:
        reading.note("Returns are in percent, as their signs say.")
        return "percent"
    if unit := reading.options.unit:
        reading.note(f"Returns are {_READINGS[unit]}, as given.")
        return unit
    columns = list(plain.values())
    usual = float(np.median(list(map(size, columns))))
    fullest = max(assets, key=lambda column: len(column.numbers.known)).numbers
    periods = reading.options.periods_per_year or fullest.periods
    volatility = usual * periods**0.5
    # Bonds in percent swing no more than coins in fractions, but no asset steadily doubles every year.
    drift = periods * np.median([median(v) - _LUCK * v.std() / len(v) ** 0.5 for v in columns])
    drift *= len(fullest.values) >= max(periods, FEW)
    ruinous = bool(np.mean([share(values < -1) for values in columns]) > _RUINS)
    labelled = any(re.search(r"(?i)%|percent", column.quantity) for column in assets)
    # Nobody rounds daily or weekly returns to whole percent.
    coarse = periods >= 52 and all(len(v) >= _ENOUGH_ROWS and (v.round(2) == v).all() for v in columns)
    proven = volatility > _IMPOSSIBLE or (volatility > _CALM and (labelled or ruinous or coarse))
    percent = proven or volatility > _WILD or drift > _DOUBLING
    sure = proven or (volatility <= _USUAL and drift <= _DOUBLING / 2)
    if kind == "gross-returns":
        percent = usual > 10  # nearer to 100 than to 1
        sure = True
    unit, other = ("percent", "fraction") if percent else ("fraction", "percent")
    doubt = "" if sure else f", which makes the yearly volatility {volatility / (100 if percent else 1):.0%}"
    tell = reading.note if sure else reading.warn
    tell(f"Returns are {_READINGS[unit]}{doubt}; if not, set {option('unit', other)}.")
    tiny = [name for name, v in plain.items() if size(v) < _TINY * usual and share(v < 0) > _LOSSES]
    if percent and tiny:
        reading.warn(f"The returns of {listing(tiny)} are so small that they may be fractions.")
    return unit
