"""Warnings about returns that can be read but may be wrong."""

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing
from tsallis_torch.readers.market.calendar import DAYS_A_YEAR, days, is_dated, when


def jump_warnings(returns: pd.DataFrame, periods_per_year: float) -> list[str]:
    """Name the assets with a move that is huge both in itself and for that asset, the worst first."""
    found = []
    for name, column in zip(returns, returns.to_numpy().T, strict=True):
        sizes = abs(np.log1p(np.maximum(column, -1 + 1e-12)))
        spread = 1.48 * np.nanmedian(sizes)
        # A 3-for-2 split has size 0.41 and stands out in a calm asset; 2-for-1 has 0.69 and always does.
        limit = np.clip(8 * spread, 0.4, 0.65) if periods_per_year >= 12 else 1.2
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
