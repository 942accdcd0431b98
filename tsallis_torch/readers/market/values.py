"""Decide whether numbers are prices or returns, and in what unit."""

import re

import numpy as np

from tsallis_torch._common.messages import listing, option
from tsallis_torch.readers.market.calendar import when
from tsallis_torch.readers.market.evidence import FEW, median, persistence, roughness, share, size, spread
from tsallis_torch.readers.market.reading import Column, Reading, with_role
from tsallis_torch.readers.market.vocabulary import Field
from tsallis_torch.readers.market_choices import Role

_ENOUGH_ROWS = 30  # to go by the numbers alone
_PEG_VOLATILITY = 0.02  # yearly. A price that is pegged to 1 scatters less than this.
_LARGEST_FRACTION, _LARGEST_PERCENT = 0.3, 15  # usual sizes of returns
_FORGETFUL, _DOUBTFUL, _PERSISTENT = 0.3, 0.4, 0.9  # autocorrelations
_ROUGH, _FEWEST_DISTINCT = 0.08, 10  # Returns differ from row to row by more than a price's tick.
_NEAR_ONE, _LEVEL_RATIO, _LOWEST_LEVEL = 0.05, 4, 0.5  # A price is that many times the returns beside it.
# Yearly volatilities, were the returns fractions. All but the wildest coins stay under the third.
_CALM, _USUAL, _WILD, _IMPOSSIBLE = 0.5, 1, 2, 3
_DOUBLING, _LUCK = 1, 2.5  # a yearly gain that no asset keeps up, less so many standard errors
_RUINS, _LOSSES = 0.02, 0.25  # shares of the rows that are below -1 only in percent, and below 0 in any asset
_TINY = 1 / 40  # of the other returns in the table
_READINGS = {"percent": "in percent (1.5 is 1.5%)", "fraction": "fractions (0.015 is 1.5%)"}


def _names(columns: list[Column], most: int = 6) -> str:
    return listing((column.asset for column in columns), most)


def decide_kinds(reading: Reading) -> dict[str, list[Column]]:
    """Give each asset one of the choices for the option `kind`, and return the assets of each kind."""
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
    for kind, group in kinds.items():
        for column in group:
            column.kind = kind
    return {kind: group for kind, group in kinds.items() if group}


def _is_gross(column: Column) -> bool:
    """Return whether an asset's values are 1 + return. Without a heading, they must show it clearly."""
    numbers = column.numbers
    if column.surely_price or not numbers.scatters_around_one:
        return False
    named = re.search(r"(?i)return|gross|(?<![a-z])ret\b", f"{column.asset} {column.heading}")
    volatility = spread(numbers.known) * numbers.periods**0.5
    return bool(named) or (len(numbers.known) >= _ENOUGH_ROWS and volatility > _PEG_VOLATILITY)


def _decide_kind(assets: list[Column], rough: list[Column], reading: Reading) -> str:
    """Return the kind of most of the assets, of which the `rough` ones jump about as returns do."""
    if kind := reading.options.kind:
        reading.note(f"The values are {kind}, as given.")
        return kind
    columns = [column.numbers.known for column in assets]
    fields = {column.field for column in assets} - {None}
    closes = fields & {Field.ADJUSTED, Field.CLOSE, Field.LAST}
    words = " ".join([reading.table.title, *(f"{column.asset} {column.quantity}" for column in assets[:20])])
    said = re.search(r"(?i)return|\bret\b", words) and max(map(size, columns)) < _LARGEST_FRACTION
    kind = "prices"
    if (rough or said) and not closes:
        kind = "log-returns" if re.search(r"(?i)(?<![a-z])log[-_ ]?ret", words) else "returns"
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
    elif not closes and Field.PRICE not in fields and all(map(_scatters, columns)):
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


def _levels(assets: list[Column], rough: list[Column], reading: Reading) -> list[Column]:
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


def decide_unit(assets: list[Column], kind: str, reading: Reading) -> str:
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
    tiny = [
        name for name, v in plain.items() if percent and size(v) < _TINY * usual and share(v < 0) > _LOSSES
    ]
    if tiny:
        reading.warn(f"The returns of {listing(tiny)} are so small that they may be fractions.")
    return unit
