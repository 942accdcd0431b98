"""Recognise, by their numbers, columns that only say again what another one says."""

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.fields import NumericColumn
from tsallis_torch.readers.market.vocabulary import Field, field_of
from tsallis_torch.readers.tables.table import Columns

_MOST_COMPARED = 100  # columns


def close_of_bars(
    values: list[NumericColumn], columns: Columns, moments: pd.DatetimeIndex, messages: Messages
) -> NumericColumn | None:
    """Return the close if the columns are one asset's open, high, low and close under unknown names."""
    if not 4 <= len(values) <= 15 or any(value.field for value in values):
        return None
    rows = np.column_stack([columns.numbers[value.column] for value in values])[moments.argsort()]
    for start in range(len(values) - 3):
        bars = rows[:, start : start + 4]
        bars = bars[(bars > 0).all(axis=1)]
        if len(bars) < 5:
            continue
        low, first, second, high = bars.mean(axis=0).argsort()
        inner = bars[:, [first, second]]
        bounded = (bars[:, [low]] <= inner).all(axis=1) & (inner <= bars[:, [high]]).all(axis=1)
        # Four separate assets can keep their order, but then the middle two do not keep changing places.
        above = inner[:, 0] > inner[:, 1]
        tight = np.median(bars[:, high] - bars[:, low]) < 8 * np.median(abs(np.diff(inner[:, 0])))
        if bounded.mean() > 0.98 and (above[1:] != above[:-1]).mean() > 0.2 and tight:
            # Each period opens near the last close.
            opens_first = abs(inner[1:, 0] - inner[:-1, 1]).sum() < abs(inner[1:, 1] - inner[:-1, 0]).sum()
            close = values[start + (second if opens_first else first)]
            messages.warn(
                f"{listing(value.asset for value in values[start : start + 4])} behave as the open, high, "
                f"low and close of one asset, so only {close.asset} was read; "
                f"if that is wrong, set {option('value_column', 'NAME')}."
            )
            return close
    if sum(field_of(value.asset) == Field.BAR for value in values) >= 3:
        raise ValueError(
            f"there is an open, a high and a low, but no close; set {option('value_column', 'NAME')}."
        )
    return None


def derived_columns(values: list[NumericColumn], columns: Columns, messages: Messages) -> list[NumericColumn]:
    """Return the columns that a spreadsheet works out from its returns, such as the growth of $100."""
    read = [value for value in values[:_MOST_COMPARED] if value.column in columns.numbers and not value.field]
    numbers = [columns.numbers[value.column][:500] for value in read]
    returns = [
        at for at, cells in enumerate(numbers) if read[at].column in columns.percent or (cells < 0).any()
    ]
    sources = {
        level: source
        for level in range(len(read))
        if level not in returns
        for source in reversed(returns)
        if _compounds(numbers[level], numbers[source])
    }
    if not sources:
        return []
    first = min(sources)
    # After a block of returns and a block of their values, whatever follows is taken for more workings.
    found = (
        values[values.index(read[first]) :] if sources[first] < first - 1 else [read[at] for at in sources]
    )
    messages.warn(
        f"{read[first].asset} only compounds the returns of {read[sources[first]].asset}, so "
        f"{listing((value.label for value in found), 3)} did not count among the assets; to choose them "
        f"yourself, set {option('assets', 'A,B')}."
    )
    return found


def _compounds(level: np.ndarray, returns: np.ndarray) -> bool:
    """Return whether a level grows by the returns beside it, in either order of rows and either unit."""
    for step in (1, -1):
        with np.errstate(all="ignore"):
            growth, stated = level[::step][1:] / level[::step][:-1] - 1, returns[::step][1:]
        known = np.isfinite(growth) & np.isfinite(stated) & (stated != 0)
        if known.sum() >= 5 and any(
            np.median(abs(growth[known] * scale / stated[known] - 1)) < 0.02 for scale in (1, 100)
        ):
            return True
    return False
