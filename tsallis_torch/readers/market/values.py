"""Decide whether numbers are prices or returns, and in what unit."""

import re

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.calendar import asset_frequencies, when
from tsallis_torch.readers.market.grid import Grid
from tsallis_torch.readers.market.options import Options
from tsallis_torch.readers.market.vocabulary import Field, field_of

# Yearly volatility is below this as a fraction, for all but the wildest coins, and above it in percent.
_PERCENT_VOLATILITY = 2.0
_READINGS = {"percent": "in percent (1.5 is 1.5%)", "fraction": "fractions (0.015 is 1.5%)"}


def _known(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return each column's values without the missing ones."""
    return {name: column[~np.isnan(column)] for name, column in zip(frame, frame.to_numpy().T, strict=True)}


def _size(values: np.ndarray) -> float:
    """Return the typical magnitude: for returns, a standard deviation that a few wild rows do not move."""
    sizes = abs(values[values != 0])
    return 1.48 * float(np.median(sizes)) if len(sizes) else 0.0


def _roughness(values: np.ndarray) -> float:
    """Return the usual relative change from one positive value to the next."""
    positive = values[values > 0]
    return float(np.median(abs(np.diff(np.log(positive))))) if len(positive) > 3 else 0.0


def _looks_like_returns(values: np.ndarray) -> bool:
    """Return whether a series is returns. Prices stay near their last value, even if a few are negative."""
    roughness, negatives = _roughness(values), int((values < 0).sum())
    if not negatives:
        return roughness > 0.5 and _size(values) < 0.3
    share = negatives / len(values)
    return roughness > 0.35 or (share >= 0.1 and _size(values) < 0.75) or (share >= 0.25 and negatives > 1)


def _persistence(values: np.ndarray) -> float:
    """Return about 1 for a random walk and 0 for independent draws, or NaN if the series cannot tell."""
    if len(values) < 30 or values.std() < 1e-12:
        return np.nan
    ranks = np.sort(values).searchsorted(values)  # so that one mistyped value does not decide
    return 1 - np.diff(ranks).var() / (2 * ranks.var())


def _scatters(values: np.ndarray) -> bool:
    """Return whether a series forgets its last value as returns do, and is no price that hops on a tick."""
    return (
        _size(values) < 15
        and _roughness(values) > 0.08
        and _persistence(values) < 0.3
        and len(set(values)) > 9
    )


def decide_kind(
    frame: pd.DataFrame, grid: Grid, title: str, options: Options, messages: Messages
) -> tuple[str, list[str]]:
    """Return one of the choices for the option `kind`, and the columns that are prices beside returns."""
    levels: list[str] = []
    if options.kind is not None:
        messages.note(f"The values are {options.kind}, as given.")
        return options.kind, levels
    columns = _known(frame)
    fields = {field_of(field) for field in grid.fields}
    rough = [name for name, values in columns.items() if name in grid.percent or _looks_like_returns(values)]
    small = all(_size(values) < 0.3 for values in columns.values())
    words = " ".join([title, *grid.fields, *frame.columns[:20]])
    if fields & {Field.ADJUSTED, Field.CLOSE, Field.LAST}:
        kind = "prices"
    elif rough or (small and re.search(r"(?i)return|\bret\b", words)):
        levels = _levels(frame, columns, rough, options, messages)
        kind = "log-returns" if re.search(r"(?i)(?<![a-z])log[-_ ]?ret", words) else "returns"
        if smooth := [name for name in rough if _persistence(columns[name]) > 0.9]:
            messages.warn(
                f"The values of {listing(smooth)} change little from row to row, as yields and cumulative "
                "returns do, yet they were read as the returns of single periods."
            )
    elif not fields - {None} and all(
        abs(np.median(v) - 1) < 0.05 and _persistence(v) < 0.4 for v in columns.values()
    ):
        raise ValueError(
            "the values scatter around 1, so they may be 1 + return rather than prices; set "
            f"{option('kind', 'gross-returns')}, {option('kind', 'returns')} or {option('kind', 'prices')}."
        )
    elif Field.PRICE not in fields and all(map(_scatters, columns.values())):
        messages.warn(
            "The values hardly ever fall below zero, but they scatter as no price does, so they were read "
            f"as returns; if that is wrong, set {option('kind', 'prices')}."
        )
        return "returns", levels
    else:
        kind = "prices"
    messages.note(
        f"The values are {kind}; if not, set {option('kind', 'returns' if kind == 'prices' else 'prices')}."
    )
    return kind, levels


def _levels(
    frame: pd.DataFrame,
    columns: dict[str, np.ndarray],
    rough: list[str],
    options: Options,
    messages: Messages,
) -> list[str]:
    """Return the columns that are far too large and steady to be returns. Unless asked for, refuse them."""
    if not rough:
        return []
    ceiling = max(4 * np.median([_size(columns[name]) for name in rough]), 0.5)
    levels = [
        name for name, values in columns.items() if name not in set(rough) and np.median(values) > ceiling
    ]
    if levels and options.assets is not None:
        messages.warn(f"{listing(levels, 3)} was read as prices, and {listing(rough, 3)} as returns.")
    elif levels:
        lowest = frame[rough[0]].idxmin()
        raise ValueError(
            f"{listing(levels, 3)} would be prices, but {listing(rough, 3)} returns ({rough[0]} is "
            f"{frame.at[lowest, rough[0]]:g} {when(lowest)}); keep one sort with {option('assets', 'A,B')} "
            f"or {option('exclude', 'A,B')}, or set {option('kind', 'prices')} or "
            f"{option('kind', 'returns')}."
        )
    return levels


def check_prices(prices: pd.DataFrame) -> None:
    """Raise ValueError, naming the asset and the date, if a price is zero or negative."""
    for row, column in np.argwhere(prices.to_numpy() <= 0)[:1]:
        name = prices.columns[column]
        raise ValueError(
            f"{name} has the non-positive price {prices.iat[row, column]:g} {when(prices.index[row])}; "
            f"correct or empty the cell, leave the asset out with {option('exclude', 'NAME')}, "
            f"or set {option('kind', 'returns')} if these are returns."
        )


def decide_unit(frame: pd.DataFrame, kind: str, grid: Grid, options: Options, messages: Messages) -> str:
    """Return "percent" or "fraction" for the returns that have no percent sign."""
    plain = _known(frame[[name for name in frame if name not in grid.percent]])
    if not plain:
        messages.note("Returns are in percent, as their signs say.")
        return "percent"
    if options.unit is not None:
        messages.note(f"Returns are {_READINGS[options.unit]}, as given.")
        return options.unit
    sizes = {name: _size(values) for name, values in plain.items()}
    size = float(np.median(list(sizes.values())))
    periods = options.periods_per_year or asset_frequencies(frame).max()
    volatility = size * periods**0.5
    # Bonds in percent swing no more than coins in fractions, but no asset steadily doubles every year.
    drift = periods * np.median([np.median(v) - 2.5 * v.std() / len(v) ** 0.5 for v in plain.values()])
    drift *= len(frame) >= max(periods, 12)
    ruinous = np.mean([(values < -1).mean() for values in plain.values()]) > 0.02
    labelled = any(re.search(r"(?i)%|percent", name) for name in grid.fields or plain)
    # Nobody rounds daily or weekly returns to whole percent.
    coarse = periods >= 52 and all(len(v) >= 30 and (v.round(2) == v).all() for v in plain.values())
    if kind == "gross-returns":
        percent, sure = size > 10, True
    else:
        proven = volatility > 3 or (volatility > 0.5 and (labelled or ruinous or coarse))
        percent = proven or volatility > _PERCENT_VOLATILITY or drift > 1
        sure = proven or (volatility <= 1 and drift <= 0.5)
    unit, other = ("percent", "fraction") if percent else ("fraction", "percent")
    doubt = "" if sure else f", which makes the yearly volatility {volatility / (100 if percent else 1):.0%}"
    (messages.notes if sure else messages.warnings).append(
        f"Returns are {_READINGS[unit]}{doubt}; if not, set {option('unit', other)}."
    )
    tiny = [name for name, values in plain.items() if 40 * sizes[name] < size and (values < 0).mean() > 0.25]
    if percent and tiny:
        messages.warn(f"The returns of {listing(tiny)} are so small that they may be fractions.")
    return unit


def simple_returns(frame: pd.DataFrame, kind: str, unit: str, grid: Grid) -> pd.DataFrame:
    """Return simple returns as fractions, none of which loses more than everything."""
    _check_one_frequency(frame)
    scale = [100.0 if unit == "percent" and name not in grid.percent else 1.0 for name in frame]
    returns = frame / np.array(scale)
    if kind == "gross-returns":
        returns = returns - 1
    elif kind == "log-returns":
        returns = np.expm1(returns.clip(upper=700))
    for row, column in np.argwhere(returns.to_numpy() < -1)[:1]:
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
