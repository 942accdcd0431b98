"""Warnings about returns that can be read but may be wrong."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch.readers.market.calendar import days, is_dated, longest_gap, when
from tsallis_torch.readers.market.evidence import FEW, median, share, spread
from tsallis_torch.readers.market.rates import HIGHEST_RATE

_SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "GBp": "GBP", "GBX": "GBP", "円": "JPY"}
_JUMP_MEDIANS = 11.84  # times the median size of a return, which is 8 standard deviations
# In log size, a 3-for-2 split is 0.41 and stands out in a calm asset. 2-for-1 is 0.69, and always does.
_JUMP_BOUNDS = (0.4, 0.65)
_LONG_PERIOD_JUMP = 1.2  # for rows longer than a month
# What markets have shown in a year. None has made 12% for long without risk.
_LOWEST_RATE, _RATE_VOLATILITY = -0.02, 0.1
_HIGHEST_GROWTH = 0.25
_RISKLESS_GROWTH, _RISKLESS_VOLATILITY = 0.12, 0.02
_WILD_VOLATILITY, _WILD_WITHOUT_JUMPS = 1.5, 1.2
_STILL_VOLATILITY, _LOSING_SHARE = 0.0025, 0.3  # as when fractions are taken for percent
_LUCK = 3  # standard errors
_ACTIVE_SHARE = 0.8  # of the rows, in which a traded asset moves
_FILLER_ROWS = 10


def jump_warnings(returns: pd.DataFrame, periods_per_year: float) -> Iterator[str]:
    """Name the assets with a move that is huge both in itself and for that asset, the worst first."""
    found = []
    for name, column in zip(returns, returns.to_numpy().T, strict=True):
        sizes = abs(np.log1p(np.maximum(column, -1 + 1e-12)))
        unusual = _JUMP_MEDIANS * median(sizes[~np.isnan(sizes)])
        limit = np.clip(unusual, *_JUMP_BOUNDS) if periods_per_year >= 12 else _LONG_PERIOD_JUMP
        if count := int((sizes > limit).sum()):
            row = np.nanargmax(sizes)
            more = f", and {count - 1:,} more" if count > 1 else ""
            found.append((sizes[row], f"{name} ({column[row]:+.1%} {when(returns.index[row])}{more})"))
    if worst := listing((text for _, text in sorted(found, reverse=True)), 10):
        yield f"Implausible jumps, to be checked for an unadjusted split or a mistyped value: {worst}."


def plausibility_warnings(returns: pd.DataFrame, rate: pd.Series | None, periods: float) -> Iterator[str]:
    """Name the columns whose mean or volatility is far outside what markets have shown."""
    faults = [_implausible(column[np.isfinite(column)], periods) for column in returns.to_numpy(float).T]
    if found := [f"{name} ({fault})" for name, fault in zip(returns, faults, strict=True) if fault]:
        remedy = "check that each is an asset, and its unit and frequency"
        yield f"Markets have hardly shown returns like those of {listing(found, 10)}; {remedy}."
    if rate is not None and (figures := _implausible_rate(rate, periods)):
        remedy = f"set {option('risk_free_unit', 'UNIT')} or {option('risk_free_column', 'none')}"
        yield f"Cash earns {figures}, as it hardly ever has; check that column, and {remedy}."


def inflation_warnings(indexes: pd.DataFrame, periods_per_year: float) -> Iterator[str]:
    """Name the price indexes whose inflation is far outside what markets have shown."""
    for _, rises in indexes.items():
        if figures := _implausible_rate(rises, periods_per_year):
            remedy = "head a column of levels CPI, and write rates with percent signs"
            yield f"Prices rise by {figures}, as they hardly ever have; {remedy}."


def _implausible_rate(rate: pd.Series, periods_per_year: float) -> str:
    """Return the figures of a rate of interest or of inflation, if they are hard to believe."""
    mean = rate.mean() * periods_per_year
    volatility = rate.std() * periods_per_year**0.5
    plausible = rate.count() < 2 or (_LOWEST_RATE <= mean <= HIGHEST_RATE and volatility <= _RATE_VOLATILITY)
    return "" if plausible else f"{mean:.1%} a year by {rate.name}, with a volatility of {volatility:.1%}"


def _implausible(returns: np.ndarray, periods_per_year: float) -> str:
    """Return what is hard to believe of an asset's returns, allowing for luck in a short history."""
    if len(returns) < FEW:
        return ""
    logs = np.log1p(np.maximum(returns, -0.99))
    growth = logs.mean() * periods_per_year
    volatility = logs.std() * periods_per_year**0.5
    years = len(returns) / periods_per_year
    beyond_luck = abs(growth) - _LUCK * volatility / years**0.5
    riskless = volatility < _RISKLESS_VOLATILITY and years >= 1
    if beyond_luck > (_RISKLESS_GROWTH if riskless else _HIGHEST_GROWTH):
        return f"a mean of {returns.mean() * periods_per_year:.0%} a year"
    wild = volatility > _WILD_VOLATILITY and spread(logs) * periods_per_year**0.5 > _WILD_WITHOUT_JUMPS
    still = volatility < _STILL_VOLATILITY and share(returns < 0) > _LOSING_SHARE
    return f"a volatility of {volatility:.1%} a year" if wild or still else ""


def currency_warnings(currencies: dict[str, str]) -> Iterator[str]:
    """Name the assets' currencies, if they differ."""
    assets = defaultdict(list)
    for name, currency in currencies.items():
        if currency and currency != name:
            assets[_SIGNS.get(currency, currency)].append(name)
    if len(assets) > 1:
        mixed = listing(f"{listing(names, 3)} in {currency}" for currency, names in assets.items())
        doubt = "nothing was converted, so the returns leave out the exchange rates"
        remedy = "convert the prices to your own currency first"
        yield f"The assets are in different currencies, {mixed}, and {doubt}; {remedy}."


def padding_warnings(returns: pd.DataFrame) -> Iterator[str]:
    """Name the assets that stand still at one end, as when a file fills in the dates outside a listing."""
    found = []
    for name, column in zip(returns, returns.to_numpy().T, strict=True):
        known = column[~np.isnan(column)]
        moves = np.flatnonzero(known)
        # Cash, and a price that seldom trades, stand still in the middle too.
        if len(moves) and len(moves) > _ACTIVE_SHARE * (moves[-1] - moves[0]):
            ends = {"first": moves[0], "last": len(known) - 1 - moves[-1]}
            found += [f"the {end} {n:,} rows of {name}" for end, n in ends.items() if n >= _FILLER_ROWS]
    if found:
        yield f"The return is exactly 0 in {listing(found)}; if those cells are only filler, empty them."


def gap_warnings(deferred: pd.DataFrame, periods_per_year: float) -> Iterator[str]:
    """Name the pauses that are too long to be holidays: in every asset at once, or in one."""
    if everywhere := _pause(deferred.index, periods_per_year):
        yield f"There are no rows {everywhere}, far more than one period."
    columns = zip(deferred, deferred.to_numpy(bool).T, strict=True)
    own = {name: _pause(deferred.index[~rows], periods_per_year) for name, rows in columns if rows.any()}
    if suspended := [f"{name} {text}" for name, text in own.items() if text and text != everywhere]:
        yield f"There is no price for {listing(suspended)}; the next return spans the whole pause."


def _pause(dates: pd.Index, periods_per_year: float) -> str:
    gaps = np.diff(days(dates))
    if not is_dated(dates) or gaps.max(initial=0) <= longest_gap(periods_per_year):
        return ""
    return f"between {dates[gaps.argmax()]:%Y-%m-%d} and {dates[gaps.argmax() + 1]:%Y-%m-%d}"
