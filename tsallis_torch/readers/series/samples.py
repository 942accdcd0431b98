"""Bring the chosen columns of a recording into rows, in the order of time."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsallis_torch._common.messages import counted, listing
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series import clock as clocks
from tsallis_torch.readers.series.clock import COARSE, HUGE, Clock
from tsallis_torch.readers.series.quality import apply_flags
from tsallis_torch.readers.series.recordings import BAD, Column, Recording, Signals
from tsallis_torch.readers.series.resampling import spread_out
from tsallis_torch.readers.series.tags import EXPERIMENT, Tags

_NO_READING = (-999, -9999, -99999, -999.9, -999.25, -32768, 9999, 99999)
_OVERLOAD = 1e30  # Instruments write 9.9e37, or the largest float32.
_FAR = 3  # times the range of the readings, from their median
_SHORTEST_RUN = 5  # rows of an experiment, on average
_FEW_CLASHES = 5  # readings that share their time with another, which do not show a coarse clock
_STILL = 0.25  # of the rows. Where more equal the row before, equal rows are steady readings, not copies.


@dataclass
class Samples:
    """Rows of readings."""

    values: np.ndarray  # a column for each signal, with NaN where it was not logged and `BAD` where no good
    clock: Clock
    restarts: np.ndarray  # the steps from one row to the next at which the file begins another experiment
    recording: Recording
    origins: np.ndarray  # each row's number in the recording

    def where(self, row: int) -> str:
        """Return a row's place, for a message."""
        return self.recording.where(self.origins[row])


def read_samples(recording: Recording, used: list[Column], time: Any, messages: Messages) -> Samples | None:
    """Return the used columns, or None if they have under two rows. `time` is "auto", None or a column."""
    signals = dict(zip(used, map(np.copy, recording.numbers(used, messages)), strict=True))
    if not isinstance(recording, Tags):
        apply_flags(recording, signals, messages)
    for column, values in signals.items():
        _mark_codes(column, values, messages)
    lengths = {column: len(values) for column, values in signals.items()}
    if max(lengths.values()) < 2:
        return None
    if isinstance(recording, Tags):
        clock = recording.clock(time, messages)
        messages.note(f"Each tag in {recording.tag} is a column.")
        rows = [column.read() for column in used]
        tagged = [clock._replace(times=clock.times[numbers]) for numbers in rows]
        return _join(recording, signals, tagged, rows, messages)
    if time == "auto" and (own := clocks.own_clocks(recording, lengths)):
        messages.note("The columns have different clocks, and were lined up by their times.")
        return _join(recording, signals, own, list(map(np.arange, lengths.values())), messages)
    if len(set(lengths.values())) > 1:
        each = listing(f"{column} has {length:,}" for column, length in lengths.items())
        raise ValueError(f"the columns need equally many rows, but {each}.")
    return _in_order(recording, signals, time, messages)


def _mark_codes(column: Column, values: np.ndarray, messages: Messages) -> None:
    """Put `BAD` for a code such as -9999, if it lies far from the readings."""
    values[abs(values) > HUGE] = BAD
    coded = np.isin(values, _NO_READING) | (np.isfinite(values) & (abs(values) >= _OVERLOAD))
    rest = values[~coded & np.isfinite(values)]
    if coded.any() and len(rest) > coded.sum():
        coded &= abs(values - np.median(rest)) > _FAR * np.ptp(rest)
        if coded.any() and np.ptp(rest):
            rows = counted(coded.sum(), "row")
            messages.warn(f"{column} is {values[coded][0]:g} in {rows}: taken as missing.")
            values[coded] = BAD
    if len(values) > 2 and not np.isfinite(values).any():
        raise ValueError(f"{column} holds no numbers, or none of good quality; choose another column.")


def _in_order(recording: Recording, signals: Signals, time: object, messages: Messages) -> Samples:
    values = np.column_stack(list(signals.values()))
    rows = np.arange(len(values))
    unused = [column for column in recording.columns if column not in signals]
    clock = None
    if time == "auto":
        clock = clocks.guess_clock(recording, unused, len(rows), messages)
    elif time is not None:
        clock = clocks.named_clock(recording, time, len(rows), messages)
    restarts = _experiment_changes(recording, unused, len(rows))
    if clock is None:
        if recording.table:
            # Rows lie further apart over a blank row or a header. Some files have a blank line after each.
            apart = np.diff(recording.table.lines)
            restarts |= apart > apart.min()
        return Samples(values, Clock("", rows, None), restarts, recording, rows)
    order = _time_order(clock, values, messages)
    restarts = np.diff(np.r_[0, restarts.cumsum()][order]) != 0
    return Samples(values[order], clock._replace(times=clock.times[order]), restarts, recording, order)


def _experiment_changes(recording: Recording, unused: list[Column], rows: int) -> np.ndarray:
    """Return the steps at which a column that numbers the experiments, such as `run`, changes."""
    changes = np.zeros(rows - 1, bool)
    for column in unused:
        if EXPERIMENT.fullmatch(column.name.casefold()):
            with contextlib.suppress(ValueError):
                (numbers,) = recording.numbers([column], Messages())
                if len(numbers) == rows and (found := abs(np.diff(numbers)) > 0).mean() < 1 / _SHORTEST_RUN:
                    changes |= found
    return changes


def _time_order(clock: Clock, values: np.ndarray, messages: Messages) -> np.ndarray:
    """Return the rows from the earliest to the latest, less those that were logged twice."""
    order = np.arange(len(values))
    if clocks.is_shuffled(clock.times):
        messages.warn(f"The rows were out of order, and were sorted by {clock.name}.")
        order = np.argsort(clock.times, kind="stable")
    elif clocks.direction(clock.times) < 0:
        messages.warn(
            f"{clock.name} falls from row to row, so the rows were read from the last to the first."
        )
        order = order[::-1]
    times, values = clock.times[order], values[order]
    same = ((values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))).all(axis=1)
    at_once = np.diff(times) == 0
    twice = at_once & same
    # Under a coarse clock some rows at one time differ, and equal ones are readings too.
    copies = same[at_once].all() and same[~at_once].sum() < _STILL * len(times)
    if twice.any() and (copies or clocks.judge(times).breaks[twice].all()):
        messages.note(f"Left out {counted(twice.sum(), 'row')} that only repeated the row before.")
        order = order[np.r_[True, ~twice]]
    return order


def _join(
    recording: Recording, signals: Signals, own: list[Clock], rows: list[np.ndarray], messages: Messages
) -> Samples | None:
    """Return a row for each time at which any signal was logged, given each one's clock and row numbers."""
    # Readings that share a stamp in file order, and differ, were taken faster than the clock ticks.
    coarse = any(
        _clashes(clock.times, values) > COARSE * len(values) > _FEW_CLASHES
        for clock, values in zip(own, signals.values(), strict=True)
    )
    timed = []
    for (column, values), clock, numbers in zip(signals.items(), own, rows, strict=True):
        if lost := (np.isnan(clock.times) & np.isfinite(values)).sum():
            messages.warn(f"Left out {counted(lost, 'reading')} of {column} with no time.")
        order = np.argsort(clock.times, kind="stable")[: np.isfinite(clock.times).sum()]
        times = clock.times[order]
        if clashes := _clashes(times, values[order]):
            remedy = "they were spread evenly up to the next" if coarse else "the last of each counts"
            places = counted(clashes, "place")
            messages.warn(f"{column} has different values at one time in {places}: {remedy}.")
        timed.append((spread_out(times) if coarse else times, values[order], numbers[order]))
    grid = np.unique(np.concatenate([times for times, _, _ in timed]))
    if len(grid) < 2:
        return None
    joined = np.full((len(grid), len(timed)), np.nan)
    origins = np.zeros(len(grid), int)
    for at, (times, values, numbers) in enumerate(timed):
        joined[np.searchsorted(grid, times), at] = values
        origins[np.searchsorted(grid, times)] = numbers
    return Samples(joined, own[0]._replace(times=grid), np.zeros(len(grid) - 1, bool), recording, origins)


def _clashes(times: np.ndarray, values: np.ndarray) -> int:
    return int(((np.diff(times) == 0) & (values[1:] != values[:-1])).sum())
