"""Put the histories of one or more tables on one calendar, as returns."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.calendar import (
    NAMES,
    PERIODS,
    asset_frequencies,
    days,
    frequency,
    is_dated,
    period_ends,
    rows_a_year,
    when,
)
from tsallis_torch.readers.market.options import check_grid
from tsallis_torch.readers.market.table_history import TableHistory, merge_rows

_LONGEST_HOLIDAY, _LONGEST_WEEK = 14, 9  # days between daily rows, and between weekly ones
_EDGE_SLACK = 5  # days by which a history may miss the start or the end of a period
_FEWEST_DATES = 20  # shared by all assets, to tell the frequency by
_GIVEN_SLACK, _FEWEST_COUNTED = 0.25, 24  # a given frequency's log error, and the rows that can show it
_SLACK = 0.08  # exchanges open on 240 to 261 days a year, and all count as 252


def add_payouts(histories: list[TableHistory]) -> list[TableHistory]:
    """Multiply each price by its asset's dividends and splits so far, whichever file tells of them."""
    pieces = defaultdict(list)
    for history in histories:
        for name, factors in history.payouts.items():
            pieces[name].append(factors)
    growth = {name: pd.concat(parts).groupby(level=0).max().cumprod() for name, parts in pieces.items()}

    adjusted = []
    for history in histories:
        values = history.values
        if history.prices and (paying := [name for name in values if name in growth]):
            values = values.copy()
            for name in paying:
                values[name] *= growth[name].reindex(values.index, method="ffill").fillna(1)
        adjusted.append(replace(history, values=values))
    return adjusted


def align_periods(histories: list[TableHistory], messages: Messages) -> list[TableHistory]:
    """Date each row by the end of its month, quarter or year, if the assets date those differently."""
    tables = [history.values.dropna(how="all") for history in histories if not history.values.empty]
    # A table of one date, such as a day's price list, has no frequency.
    speeds = [asset_frequencies(table).max() for table in tables if len(table) > 1]
    if not speeds or not is_dated(tables[0]):
        return histories
    slowest = min(speeds)
    if slowest == 52 < max(speeds):
        messages.warn(
            "Weekly rows were matched to daily ones by their dates, which is wrong if a week is dated by its "
            "first day; if so, download all the assets at one frequency."
        )
    if slowest not in PERIODS:
        return histories
    code, name = PERIODS[slowest]
    rates = [h.rate.values for h in histories if h.rate and not h.rate.yearly and h.values.empty]
    tables += [rate.to_frame() for rate in rates if frequency(rate.index) == slowest]
    dates = _union([table.index for table in tables]).to_period(code).value_counts()
    counts = [table.notna().groupby(table.index.to_period(code)).sum() for table in tables]
    if all((count.eq(0) | count.eq(dates[count.index], axis=0)).all(axis=None) for count in counts):
        return histories
    messages.note(f"The assets' dates differ, so each row is one {name}, dated by its last day.")
    return [_by_period(history, code, slowest) for history in histories]


def _union(indexes: list[pd.Index]) -> pd.Index:
    return indexes[0].append(indexes[1:]).unique().sort_values()


def _by_period(history: TableHistory, code: str, periods_per_year: float) -> TableHistory:
    ends = partial(period_ends, periods_per_year=periods_per_year)
    rate = history.rate
    if rate and not rate.yearly and ends(rate.values.index).is_unique:
        history = replace(history, rate=replace(rate, values=rate.values.set_axis(ends(rate.values.index))))
    values = history.values.dropna(how="all")
    if values.empty:
        return history
    own = asset_frequencies(values).max()
    if own == periods_per_year:
        if history.prices:
            return replace(history, values=values.groupby(ends(values.index)).last())
        return replace(history, values=(1 + values).groupby(ends(values.index)).prod(min_count=1) - 1)
    # A finer history may begin or stop in the middle of a period, whose return is then unknown.
    merged = merge_rows(values, ends(values.index), history.prices)
    slack = max(_EDGE_SLACK, 365 / own)
    first = values.index[0]
    last = values.index[-1]
    head = int(not history.prices and (first - first.to_period(code).start_time).days > slack)
    tail = int((merged.index[-1] - last).days > slack)
    return replace(history, values=merged.iloc[head : len(merged) - tail])


def join_returns(histories: list[TableHistory]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the returns on every date with a value, and where each is deferred to the asset's next one."""
    histories = [history for history in histories if not history.values.empty]
    # A row of returns without values is still a period, which a row without prices is not.
    index = _union([(h.values.dropna(how="all") if h.prices else h.values).index for h in histories])
    names = list(dict.fromkeys(name for history in histories for name in history.values))
    check_grid(len(index), len(names), sum(history.values.size for history in histories))
    prices = _combine([history.values for history in histories if history.prices], index)
    given = _combine([history.values for history in histories if not history.prices], index)
    if both := [name for name in prices if name in given]:
        raise ValueError(f"one file has prices of {listing(both)} and another has returns; keep one.")
    last = prices.ffill()
    skipped = prices.isna() & last.notna() & prices.bfill().notna()
    closed = pd.DataFrame(False, index, given.columns)
    for history in histories:
        if not history.prices and len(histories) > 1:
            closed.loc[_holidays(history.values.index, index), history.values.columns] = True
    returns = pd.concat([prices / last.shift() - 1, given], axis=1)
    return returns[names], pd.concat([skipped, closed & given.isna()], axis=1)[names]


def _holidays(own: pd.Index, index: pd.Index) -> np.ndarray:
    """Return a mask of the dates in `index` that fall in a short pause of a table of returns."""
    if frequency(own) < 52:
        return np.zeros(len(index), bool)
    after = own.searchsorted(index)
    pause = np.r_[np.inf, np.diff(days(own)), np.inf][after]
    return ~index.isin(own) & (pause <= (_LONGEST_HOLIDAY if frequency(own) > 52 else _LONGEST_WEEK))


def _combine(frames: list[pd.DataFrame], index: pd.Index) -> pd.DataFrame:
    """Return the frames side by side. An asset in several of them must agree wherever they overlap."""
    if len(frames) == 1:
        return frames[0].reindex(index)
    columns: dict[str, np.ndarray] = {}
    for frame in frames:
        for name, new in zip(frame, frame.reindex(index).to_numpy().T, strict=True):
            old = columns.setdefault(name, new)
            if (differs := abs(old - new) > 1e-9 * abs(old)).any():
                row = differs.argmax()
                raise ValueError(
                    f"{name} is in more than one file, and is both {old[row]:g} and {new[row]:g} "
                    f"{when(index[row])}; rename it in one file, or remove the duplicate dates."
                )
            columns[name] = np.where(np.isnan(old), new, old)
    return pd.DataFrame(columns, index, dtype=float)


def shared_frequency(
    returns: pd.DataFrame, deferred: pd.DataFrame, given: float | None, prices: bool, messages: Messages
) -> float:
    """Return the periods a year on the dates that the assets share, checked against the count of rows."""
    remedy = f"set {option('periods_per_year', 'N')}"
    if given:
        messages.note(f"There are {given:g} periods a year, as given.")
    if not is_dated(returns):
        if not given:
            messages.warn(
                "There are no dates, so the rows were read as consecutive months, oldest first; if they are "
                f"not months, {remedy}."
            )
        return given or 12
    shared = returns.index[returns.notna().all(axis=1)]
    dates = shared if len(shared) > _FEWEST_DATES and deferred.any(axis=None) else returns.index
    periods = frequency(dates)
    count = rows_a_year(dates, periods) or periods
    if given:
        if abs(np.log(given / count)) > _GIVEN_SLACK and len(dates) > _FEWEST_COUNTED:
            messages.warn(
                f"The dates have {count:.0f} rows a year, far from the {given:g} periods that were given."
            )
        return given
    if periods not in NAMES:
        messages.warn(
            f"The dates follow no usual calendar, and average {periods} a year; if that is wrong, {remedy}."
        )
    elif abs(count / periods - 1) <= _SLACK:
        messages.note(
            f"The data are {NAMES[periods]}, {counted(int(periods), 'period')} a year; if not, {remedy}."
        )
    else:
        # The returns of prices span the absent rows, whereas an absent row of returns is only unknown.
        usual = periods
        if prices or count > periods:
            periods = round(count, None if count > 26 else 1)
        messages.warn(
            f"The dates are mostly {NAMES[usual]}, but there are {count:.{int(count < 26)}f} rows a year and "
            f"not {usual}, as when the calendar changes or rows are missing. A year was taken to have "
            f"{periods:g} periods; if that is wrong, {remedy}."
        )
    return periods
