"""Decide whether numbers are prices or returns, and in what unit."""

import re

import numpy as np
import pandas as pd

from tsallis_torch.portfolio.market.calendar import frequency, when
from tsallis_torch.portfolio.market.grid import Grid
from tsallis_torch.portfolio.market.options import Options
from tsallis_torch.portfolio.market.vocabulary import Field, field_of
from tsallis_torch.tables import Remarks, listing

# Yearly volatility is below this as a fraction, for all but the wildest coins, and above it in percent.
_PERCENT_VOLATILITY = 2.0


def _known(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return each column's values without the missing ones."""
    return {name: column[~np.isnan(column)] for name, column in zip(frame, frame.to_numpy().T, strict=True)}


def _size(values: np.ndarray) -> float:
    """Return the typical magnitude: for returns, a standard deviation that a few wild rows do not move."""
    sizes = abs(values[values != 0])
    return 1.48 * float(np.median(sizes)) if len(sizes) else 0.0


def looks_like_returns(values: np.ndarray) -> bool:
    """Return whether a series is returns. Prices stay near their last value, even if a few are negative."""
    positive, negatives = values[values > 0], int((values < 0).sum())
    roughness = np.median(abs(np.diff(np.log(positive)))) if len(positive) > 3 else 0.0
    if not negatives:
        return roughness > 0.5 and _size(values) < 0.3
    share = negatives / len(values)
    return roughness > 0.35 or (share >= 0.1 and _size(values) < 0.75) or (share >= 0.25 and negatives > 1)


def _persistence(values: np.ndarray) -> float:
    """Return about 1 for a random walk and 0 for independent draws, or NaN if the series cannot tell."""
    if len(values) < 30 or values.std() < 1e-12:
        return np.nan
    return 1 - np.diff(values).var() / (2 * values.var())


def decide_kind(frame: pd.DataFrame, grid: Grid, title: str, options: Options, remarks: Remarks) -> str:
    """Return one of the choices for the option `kind`."""
    if options.kind is not None:
        remarks.notes.append(f"The values are {options.kind}, as given.")
        return options.kind
    columns = _known(frame)
    fields = {field_of(field) for field in grid.fields}
    rough = [name for name, values in columns.items() if name in grid.percent or looks_like_returns(values)]
    small = all(_size(values) < 0.3 for values in columns.values())
    words = " ".join([title, *grid.fields, *frame.columns[:20]])
    if fields & {Field.ADJUSTED, Field.CLOSE} and options.unit is None:
        kind = "prices"
    elif rough or options.unit is not None or (small and re.search(r"(?i)return|\bret\b", words)):
        _refuse_mixture(frame, columns, rough)
        kind = "log-returns" if re.search(r"(?i)(?<![a-z])log[-_ ]?ret", words) else "returns"
        if smooth := [name for name in rough if _persistence(columns[name]) > 0.9]:
            remarks.warnings.append(
                f"The values of {listing(smooth)} change little from row to row, as yields and cumulative "
                "returns do, yet they were read as the returns of single periods."
            )
    else:
        kind = "prices"
        if not fields - {None} and all(
            abs(np.median(v) - 1) < 0.05 and _persistence(v) < 0.4 for v in columns.values()
        ):
            raise ValueError(
                "the values scatter around 1, so they may be 1 + return rather than prices; "
                "set kind=gross-returns or kind=prices."
            )
    remarks.notes.append(
        f"The values are {kind}; if not, set kind={'returns' if kind == 'prices' else 'prices'}."
    )
    return kind


def _refuse_mixture(frame: pd.DataFrame, columns: dict[str, np.ndarray], rough: list[str]) -> None:
    """Raise ValueError if some columns are returns while others are far too large and steady to be."""
    if not rough:
        return
    ceiling = max(4 * np.median([_size(columns[name]) for name in rough]), 0.5)
    levels = [
        name for name, values in columns.items() if name not in set(rough) and np.median(values) > ceiling
    ]
    if levels:
        lowest = frame[rough[0]].idxmin()
        raise ValueError(
            f"{listing(levels, 3)} would be prices, but {listing(rough, 3)} returns ({rough[0]} is "
            f"{frame.at[lowest, rough[0]]:g} {when(lowest)}); keep one sort with assets=A,B or exclude=A,B, "
            "or set kind=prices or kind=returns."
        )


def check_prices(prices: pd.DataFrame) -> None:
    """Raise ValueError, naming the asset and the date, if a price is zero or negative."""
    for row, column in np.argwhere(prices.to_numpy() <= 0)[:1]:
        name = prices.columns[column]
        raise ValueError(
            f"{name} has the non-positive price {prices.iat[row, column]:g} {when(prices.index[row])}; correct or "
            "empty the cell, leave the asset out with exclude=NAME, or set kind=returns if these are returns."
        )


def decide_unit(frame: pd.DataFrame, kind: str, grid: Grid, options: Options, remarks: Remarks) -> str:
    """Return "percent" or "fraction" for the returns that have no percent sign."""
    plain = frame[[name for name in frame if name not in grid.percent]]
    if plain.empty:
        remarks.notes.append("Returns are in percent, as their signs say.")
        return "percent"
    if options.unit is not None:
        remarks.notes.append(f"Returns are in the unit {options.unit}, as given.")
        return options.unit
    periods = options.periods_per_year or frequency(frame.index)
    if kind == "gross-returns":
        unit = "percent" if plain.median().median() > 10 else "fraction"
        volatility = 0.0
    else:
        volatility = float(np.median([_size(values) for values in _known(plain).values()]) * periods**0.5)
        ruinous = (plain < -1).sum().sum() / plain.count().sum()
        labelled = any(re.search(r"(?i)%|percent", name) for name in [*grid.fields, *plain.columns])
        percent = volatility > _PERCENT_VOLATILITY or (volatility > 0.5 and (labelled or ruinous > 0.02))
        unit = "percent" if percent else "fraction"
    reading = "in percent (1.5 is 1.5%)" if unit == "percent" else "fractions (0.015 is 1.5%)"
    other = f"if not, set unit={'fraction' if unit == 'percent' else 'percent'}."
    if unit == "fraction" and volatility > 1:
        remarks.warnings.append(
            f"Returns were read as {reading}, which gives a yearly volatility of {volatility:.0%}; {other}"
        )
    else:
        remarks.notes.append(f"Returns are {reading}; {other}")
    return unit


def simple_returns(frame: pd.DataFrame, kind: str, unit: str, grid: Grid) -> pd.DataFrame:
    """Return simple returns as fractions, none of which loses more than everything."""
    scale = [100.0 if unit == "percent" and name not in grid.percent else 1.0 for name in frame]
    returns = frame / np.array(scale)
    if kind == "gross-returns":
        returns = returns - 1
    elif kind == "log-returns":
        returns = np.expm1(returns.clip(upper=700))
    for row, column in np.argwhere(returns.to_numpy() < -1)[:1]:
        raise ValueError(
            f"{frame.columns[column]} returns {returns.iat[row, column]:.0%} {when(frame.index[row])}, which is "
            "more than a total loss; correct the cell, or set unit=percent or kind=log-returns if that is meant."
        )
    return returns
