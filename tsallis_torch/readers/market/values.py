"""Decide whether numbers are prices or returns, and in what unit."""

import re

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.calendar import asset_frequencies, when
from tsallis_torch.readers.market.column import Column
from tsallis_torch.readers.market.evidence import median, persistence, roughness, share, size
from tsallis_torch.readers.market.options import Options
from tsallis_torch.readers.market.vocabulary import Field

# Yearly volatility is below this as a fraction, for all but the wildest coins, and above it in percent.
_PERCENT_VOLATILITY = 2.0
_READINGS = {"percent": "in percent (1.5 is 1.5%)", "fraction": "fractions (0.015 is 1.5%)"}


def _scatters(values: np.ndarray) -> bool:
    """Return whether a series forgets its last value as returns do, and is no price that hops on a tick."""
    return (
        size(values) < 15 and roughness(values) > 0.08 and persistence(values) < 0.3 and len(set(values)) > 9
    )


def _names(columns: list[Column], most: int = 6) -> str:
    return listing((column.asset for column in columns), most)


def decide_kind(
    assets: list[Column], title: str, options: Options, messages: Messages
) -> tuple[str, list[Column]]:
    """Return one of the choices for the option `kind`, and the columns that are prices beside returns."""
    if options.kind is not None:
        messages.note(f"The values are {options.kind}, as given.")
        return options.kind, []
    columns = [column.numbers.known for column in assets]
    fields = {column.field for column in assets} - {None}
    closes = fields & {Field.ADJUSTED, Field.CLOSE, Field.LAST}
    rough = [column for column in assets if not closes and column.numbers.like_returns]
    words = " ".join([title, *(f"{column.asset} {column.quantity}" for column in assets[:20])])
    said = re.search(r"(?i)return|\bret\b", words) and all(size(values) < 0.3 for values in columns)
    kind = "prices"
    if rough or (said and not closes):
        kind = "log-returns" if re.search(r"(?i)(?<![a-z])log[-_ ]?ret", words) else "returns"
        if smooth := [column for column in rough if persistence(column.numbers.known) > 0.9]:
            messages.warn(
                f"The values of {_names(smooth)} change little from row to row, as yields and cumulative "
                "returns do, yet they were read as the returns of single periods."
            )
    elif not fields and all(abs(median(v) - 1) < 0.05 and persistence(v) < 0.4 for v in columns):
        raise ValueError(
            "the values scatter around 1, so they may be 1 + return rather than prices; set "
            f"{option('kind', 'gross-returns')}, {option('kind', 'returns')} or {option('kind', 'prices')}."
        )
    elif not closes and Field.PRICE not in fields and all(map(_scatters, columns)):
        messages.warn(
            "The values hardly ever fall below zero, but they scatter as no price does, so they were read "
            f"as returns; if that is wrong, set {option('kind', 'prices')}."
        )
        return "returns", []
    other = "returns" if kind == "prices" else "prices"
    messages.note(f"The values are {kind}; if not, set {option('kind', other)}.")
    return kind, _levels(assets, rough, messages) if rough else []


def _levels(assets: list[Column], rough: list[Column], messages: Messages) -> list[Column]:
    """Return the columns that are far too large and steady to be returns. Unless asked for, refuse them."""
    ceiling = max(4 * np.median([size(column.numbers.known) for column in rough]), 0.5)
    levels = [c for c in assets if not c.numbers.like_returns and median(c.numbers.known) > ceiling]
    if not levels:
        return []
    if not any(all(column.asked for column in sort) for sort in (levels, rough)):
        series = rough[0].numbers.series
        raise ValueError(
            f"{_names(levels, 3)} would be prices, but {_names(rough, 3)} returns ({rough[0].asset} is "
            f"{series.min():g} {when(series.idxmin())}); keep one sort with {option('assets', 'A,B')} "
            f"or {option('exclude', 'A,B')}, or set {option('kind', 'prices')} or "
            f"{option('kind', 'returns')}."
        )
    messages.warn(f"{_names(levels, 3)} was read as prices, and {_names(rough, 3)} as returns.")
    return levels


def check_prices(prices: pd.DataFrame) -> None:
    """Raise ValueError, naming the asset and the date, if a price is zero or negative."""
    if len(bad := np.argwhere(prices.to_numpy() <= 0)):
        row, column = bad[0]
        name = prices.columns[column]
        raise ValueError(
            f"{name} has the non-positive price {prices.iat[row, column]:g} {when(prices.index[row])}; "
            f"correct or empty the cell, leave the asset out with {option('exclude', 'NAME')}, "
            f"or set {option('kind', 'returns')} if these are returns."
        )


def decide_unit(assets: list[Column], kind: str, options: Options, messages: Messages) -> str:
    """Return "percent" or "fraction" for the returns that have no percent sign."""
    plain = {column.asset: column.numbers.known for column in assets if not column.numbers.percent}
    if not plain:
        messages.note("Returns are in percent, as their signs say.")
        return "percent"
    if options.unit is not None:
        messages.note(f"Returns are {_READINGS[options.unit]}, as given.")
        return options.unit
    sizes = {name: size(values) for name, values in plain.items()}
    usual = float(np.median(list(sizes.values())))
    fullest = max(assets, key=lambda column: len(column.numbers.known)).numbers
    periods = options.periods_per_year or fullest.periods
    volatility = usual * periods**0.5
    # Bonds in percent swing no more than coins in fractions, but no asset steadily doubles every year.
    drift = periods * np.median([median(v) - 2.5 * v.std() / len(v) ** 0.5 for v in plain.values()])
    drift *= len(fullest.values) >= max(periods, 12)
    ruinous = bool(np.mean([share(values < -1) for values in plain.values()]) > 0.02)
    labelled = any(re.search(r"(?i)%|percent", column.quantity) for column in assets)
    # Nobody rounds daily or weekly returns to whole percent.
    coarse = periods >= 52 and all(len(v) >= 30 and (v.round(2) == v).all() for v in plain.values())
    if kind == "gross-returns":
        percent = usual > 10
        sure = True
    else:
        proven = volatility > 3 or (volatility > 0.5 and (labelled or ruinous or coarse))
        percent = proven or volatility > _PERCENT_VOLATILITY or drift > 1
        sure = proven or (volatility <= 1 and drift <= 0.5)
    unit, other = ("percent", "fraction") if percent else ("fraction", "percent")
    doubt = "" if sure else f", which makes the yearly volatility {volatility / (100 if percent else 1):.0%}"
    (messages.notes if sure else messages.warnings).append(
        f"Returns are {_READINGS[unit]}{doubt}; if not, set {option('unit', other)}."
    )
    tiny = [name for name, values in plain.items() if 40 * sizes[name] < usual and share(values < 0) > 0.25]
    if percent and tiny:
        messages.warn(f"The returns of {listing(tiny)} are so small that they may be fractions.")
    return unit


def simple_returns(frame: pd.DataFrame, kind: str, unit: str, signed: list[bool]) -> pd.DataFrame:
    """Return simple returns as fractions, none of which loses more than everything. `signed` ones had a %."""
    _check_one_frequency(frame)
    scale = [100.0 if unit == "percent" and not done else 1.0 for done in signed]
    returns = frame / np.array(scale)
    if kind == "gross-returns":
        returns = returns - 1
    elif kind == "log-returns":
        returns = np.expm1(returns.clip(upper=700))
    if len(bad := np.argwhere(returns.to_numpy() < -1)):
        row, column = bad[0]
        raise ValueError(
            f"{frame.columns[column]} returns {returns.iat[row, column]:.0%} {when(frame.index[row])}, "
            "which is more than a total loss; correct the cell, "
            f"or set {option('unit', 'percent')} or {option('kind', 'log-returns')} if that is meant."
        )
    return returns


def _check_one_frequency(returns: pd.DataFrame) -> None:
    """Raise ValueError if a row would put one asset's monthly return beside another's daily one."""
    periods = asset_frequencies(returns.loc[:, returns.count() >= 10])
    if periods.max() > 2.5 * periods.min():
        raise ValueError(
            f"{periods.idxmax()} has {periods.max():g} returns a year and {periods.idxmin()} has "
            f"{periods.min():g}; put each frequency in a file of its own, and name both files."
        )
