"""Bring the chosen columns of a recording into rows, in the order of time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tsallis_torch._common.messages import counted, listing
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series import columns, quality
from tsallis_torch.readers.series.clock import COARSE, Clock, direction, is_shuffled, judge
from tsallis_torch.readers.series.recordings import BAD, ColumnSource, label
from tsallis_torch.readers.series.resampling import spread_out
from tsallis_torch.readers.series.tags import TagColumns

_NO_READING = (-999, -9999, -99999, -999.9, -999.25, -32768, 9999, 99999)
_OVERLOAD = 1e30  # Instruments write 9.9e37, or the largest float32.


@dataclass
class Samples:
    """Rows of readings.

    Attributes:
        values: a column for each signal, with NaN where it was not logged and `BAD` where it was no good.
        clock: the time of each row, if the log tells.
        restarts: the steps from one row to the next at which the file itself begins another experiment.
        where: gives a row's place, for a message.
    """

    values: np.ndarray
    clock: Clock | None
    restarts: np.ndarray
    where: Callable[[int], str]


def read_samples(
    recording: ColumnSource | TagColumns, used: list[int], time: object, messages: Messages
) -> Samples | None:
    """Return the used columns, or None if they have under two rows. `time` is "auto", None or a column."""
    names = [label(recording, column) for column in used]
    arrays = [array.copy() for array in recording.numbers(used, messages)]
    if not isinstance(recording, TagColumns):
        quality.apply_flags(recording, used, arrays, messages)
    for name, array in zip(names, arrays, strict=True):
        _mark_codes(name, array, messages)
    lengths = [len(array) for array in arrays]
    if max(lengths) < 2:
        return None
    if isinstance(recording, TagColumns):
        clock = recording.clock(time, messages)
        rows = [recording.source_rows(column) for column in used]
        messages.note(f"Each tag in {label(recording.source, recording.tag)} is a column.")
        clocks = [clock._replace(times=clock.times[own]) for own in rows]
        return _join(names, clocks, arrays, rows, recording.where, messages)
    if time == "auto" and (own := columns.own_clocks(recording, used, lengths)):
        messages.note("The columns have different clocks, and were lined up by their times.")
        return _join(names, own, arrays, list(map(np.arange, lengths)), recording.where, messages)
    if len(set(lengths)) > 1:
        each = listing(f"{name} has {length:,}" for name, length in zip(names, lengths, strict=True))
        raise ValueError(f"the columns need equally many rows, but {each}.")
    return _in_order(recording, used, np.column_stack(arrays), time, messages)


def _mark_codes(name: str, column: np.ndarray, messages: Messages) -> None:
    """Put `BAD` for a code such as -9999, if it lies far from the readings."""
    column[abs(column) > 1e100] = BAD
    coded = np.isin(column, _NO_READING) | (np.isfinite(column) & (abs(column) >= _OVERLOAD))
    rest = column[~coded & np.isfinite(column)]
    if coded.any() and len(rest) > coded.sum():
        coded &= abs(column - np.median(rest)) > 3 * np.ptp(rest)
        if coded.any() and np.ptp(rest):
            messages.warn(
                f"{name} is {column[coded][0]:g} in {counted(coded.sum(), 'row')}: taken as missing."
            )
            column[coded] = BAD
    if len(column) > 2 and not np.isfinite(column).any():
        raise ValueError(f"{name} holds no numbers, or none of good quality; choose another column.")


def _in_order(
    recording: ColumnSource, used: list[int], values: np.ndarray, time: object, messages: Messages
) -> Samples:
    rows = len(values)
    clock = None
    if time == "auto":
        clock = columns.guess_clock(recording, used, rows, messages)
    elif time is not None:
        clock = columns.named_clock(recording, time, messages)
        if len(clock.times) != rows:
            raise ValueError(f"{clock.name} has {len(clock.times)} rows and the rest {rows}; choose another.")
    if clock is None:
        restarts = columns.experiment_changes(recording, used, rows)
        if (lines := recording.lines()) is not None:
            # Rows lie further apart over a blank row or a header. Some files have a blank line after each.
            restarts |= np.diff(lines) > np.diff(lines).min()
        return Samples(values, None, restarts, recording.where)
    order = _time_order(clock, values, messages)
    runs = np.r_[0, columns.experiment_changes(recording, used, rows).cumsum()][order]
    clock = clock._replace(times=clock.times[order])
    return Samples(values[order], clock, np.diff(runs) != 0, lambda row: recording.where(order[row]))


def _time_order(clock: Clock, values: np.ndarray, messages: Messages) -> np.ndarray:
    """Return the rows from the earliest to the latest, less those that were logged twice."""
    order = np.arange(len(values))
    if is_shuffled(clock.times):
        messages.warn(f"The rows were out of order, and were sorted by {clock.name}.")
        order = np.argsort(clock.times, kind="stable")
    elif direction(clock.times) < 0:
        messages.warn(
            f"{clock.name} falls from row to row, so the rows were read from the last to the first."
        )
        order = order[::-1]
    times, values = clock.times[order], values[order]
    same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    twice = (np.diff(times) == 0) & same.all(axis=1)
    # Under a coarse clock some rows at one time differ, and equal ones are readings too.
    copies = twice.sum() == (np.diff(times) == 0).sum() and same.all(axis=1)[~twice].sum() < len(times) / 4
    if twice.any() and (copies or judge(times).breaks[twice].all()):
        messages.note(f"Left out {counted(twice.sum(), 'row')} that only repeated the row before.")
        order = order[np.r_[True, ~twice]]
    return order


def _join(
    names: list[str],
    clocks: list[Clock],
    arrays: list[np.ndarray],
    rows: list[np.ndarray],
    where: Callable[[int], str],
    messages: Messages,
) -> Samples | None:
    """Return a row for each time at which any signal was logged. `rows` are their places in the file."""
    signals = []
    for name, clock, values, own in zip(names, clocks, arrays, rows, strict=True):
        if lost := (np.isnan(clock.times) & np.isfinite(values)).sum():
            messages.warn(f"Left out {counted(lost, 'reading')} of {name} with no time.")
        order = np.argsort(clock.times, kind="stable")[: np.isfinite(clock.times).sum()]
        signals.append((clock.times[order], values[order], own[order]))
    # Readings that share a stamp in file order, and differ, were taken faster than the clock ticks.
    coarse = any(
        _clashes(clock.times, values) > COARSE * len(values) > 5
        for clock, values in zip(clocks, arrays, strict=True)
    )
    for at, (times, values, own) in enumerate(signals):
        if clashes := _clashes(times, values):
            remedy = "they were spread evenly up to the next" if coarse else "the last of each counts"
            messages.warn(
                f"{names[at]} has different values at one time in {counted(clashes, 'place')}: {remedy}."
            )
        signals[at] = spread_out(times) if coarse else times, values, own
    times = np.unique(np.concatenate([signal[0] for signal in signals]))
    joined = np.full((len(times), len(signals)), np.nan)
    places = np.zeros(len(times), int)
    for at, (own_times, values, own) in enumerate(signals):
        joined[np.searchsorted(times, own_times), at] = values
        places[np.searchsorted(times, own_times)] = own
    if len(times) < 2:
        return None
    clock = clocks[0]._replace(times=times)
    return Samples(joined, clock, np.zeros(len(times) - 1, bool), lambda row: where(places[row]))


def _clashes(times: np.ndarray, values: np.ndarray) -> int:
    return int(((np.diff(times) == 0) & (values[1:] != values[:-1])).sum())
