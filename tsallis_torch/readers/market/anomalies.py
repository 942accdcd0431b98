"""Warnings about returns that can be read but may be wrong."""

from collections import defaultdict

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch.readers.market.calendar import DAYS_A_YEAR, days, is_dated, when
from tsallis_torch.readers.market.evidence import FEW, median, share, spread
from tsallis_torch.readers.market.risk_free import HIGHEST_RATE

_SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "GBp": "GBP", "GBX": "GBP", "円": "JPY"}


def jump_warnings(returns: pd.DataFrame, periods_per_year: float) -> list[str]:
    """Name the assets with a move that is huge both in itself and for that asset, the worst first."""
    found = []
    for name, column in zip(returns, returns.to_numpy().T, strict=True):
        sizes = abs(np.log1p(np.maximum(column, -1 + 1e-12)))
        usual = 1.48 * median(sizes[~np.isnan(sizes)])
        # A 3-for-2 split has size 0.41 and stands out in a calm asset; 2-for-1 has 0.69 and always does.
        limit = np.clip(8 * usual, 0.4, 0.65) if periods_per_year >= 12 else 1.2
        if count := int((sizes > limit).sum()):
            row = np.nanargmax(sizes)
            more = f", and {count - 1:,} more" if count > 1 else ""
            found.append((sizes[row], f"{name} ({column[row]:+.1%} {when(returns.index[row])}{more})"))
    if not found:
        return []
    worst = [text for _, text in sorted(found, reverse=True)]
    return [
        f"Implausible jumps, to be checked for an unadjusted split or a mistyped value: {listing(worst, 10)}."
    ]


def plausibility_warnings(
    returns: pd.DataFrame, rate: pd.Series | None, periods_per_year: float
) -> list[str]:
    """Name the columns whose mean or volatility is far outside what markets have shown."""
    found = [
        f"{name} ({fault})"
        for name, column in zip(returns, returns.to_numpy(float).T, strict=True)
        if (fault := _implausible(column[np.isfinite(column)], periods_per_year))
    ]
    warnings = []
    if found:
        warnings.append(
            f"Markets have hardly shown returns like those of {listing(found, 10)}; check that each is an "
            "asset, and its unit and frequency."
        )
    if rate is None or rate.count() < 2:
        return warnings
    mean = rate.mean() * periods_per_year
    volatility = rate.std() * periods_per_year**0.5
    if not -0.02 <= mean <= HIGHEST_RATE or volatility > 0.1:
        warnings.append(
            f"Cash earns {mean:.1%} a year by {rate.name}, with a volatility of {volatility:.1%}, as it "
            "hardly ever has; check that column, and "
            f"set {option('risk_free_unit', 'UNIT')} or {option('risk_free_column', 'none')}."
        )
    return warnings


def _implausible(returns: np.ndarray, periods_per_year: float) -> str:
    """Return what is hard to believe of an asset's returns, allowing for luck in a short history."""
    if len(returns) < FEW:
        return ""
    logs = np.log1p(np.maximum(returns, -0.99))
    growth = logs.mean() * periods_per_year
    volatility = logs.std() * periods_per_year**0.5
    years = len(returns) / periods_per_year
    beyond_luck = abs(growth) - 3 * volatility / years**0.5
    # The best funds have grown by 25% a year for long, and none has made 12% without risk.
    if beyond_luck > 0.25 or (beyond_luck > 0.12 and volatility < 0.02 and years >= 1):
        return f"a mean of {returns.mean() * periods_per_year:.0%} a year"
    wild = volatility > 1.5 and spread(logs) * periods_per_year**0.5 > 1.2  # and not by one jump
    still = volatility < 0.0025 and share(returns < 0) > 0.3  # as when fractions are taken for percent
    return f"a volatility of {volatility:.1%} a year" if wild or still else ""


def currency_warnings(currencies: dict[str, str]) -> list[str]:
    """Name the assets' currencies, if they differ."""
    assets = defaultdict(list)
    for name, currency in currencies.items():
        if currency and currency != name:
            assets[_SIGNS.get(currency, currency)].append(name)
    mixed = listing(f"{listing(names, 3)} in {currency}" for currency, names in assets.items())
    text = (
        f"The assets are in different currencies, {mixed}, and nothing was converted, so the returns leave "
        "out the exchange rates; convert the prices to your own currency first."
    )
    return [text] if len(assets) > 1 else []


def padding_warnings(returns: pd.DataFrame) -> list[str]:
    """Name the assets that stand still at one end, as when a file fills in the dates outside a listing."""
    found = []
    for name, column in zip(returns, returns.to_numpy().T, strict=True):
        known = column[~np.isnan(column)]
        moves = np.flatnonzero(known)
        # Cash, and a price that seldom trades, stand still in the middle too.
        if len(moves) and len(moves) > 0.8 * (moves[-1] - moves[0]):
            ends = {"first": moves[0], "last": len(known) - 1 - moves[-1]}
            found += [f"the {end} {rows:,} rows of {name}" for end, rows in ends.items() if rows >= 10]
    text = f"The return is exactly 0 in {listing(found)}; if those cells are only filler, empty them."
    return [text] if found else []


def gap_warnings(returns: pd.DataFrame, deferred: pd.DataFrame, periods_per_year: float) -> list[str]:
    """Name the pauses that are too long to be holidays: in every asset at once, or in one."""
    if not is_dated(returns):
        return []
    numbers, longest = days(returns.index), max(14, 1.7 * DAYS_A_YEAR / periods_per_year)

    def pause(rows: np.ndarray) -> str | None:
        gaps = np.diff(numbers[rows])
        if not len(gaps) or gaps.max() <= longest:
            return None
        start, end = returns.index[rows[gaps.argmax() : gaps.argmax() + 2]]
        return f"between {start:%Y-%m-%d} and {end:%Y-%m-%d}"

    everywhere = pause(np.arange(len(numbers)))
    warnings = [f"There are no rows {everywhere}, far more than one period."] if everywhere else []
    own = {
        name: pause(np.flatnonzero(~deferred[name].to_numpy())) for name in returns.columns[deferred.any()]
    }
    if suspended := [f"{name} {text}" for name, text in own.items() if text and text != everywhere]:
        warnings.append(f"There is no price for {listing(suspended)}; the next return spans the whole pause.")
    return warnings
