"""Cut a recording into experiments: runs of complete rows, evenly spaced in time."""

from typing import Any, NamedTuple

import numpy as np

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series import columns
from tsallis_torch.readers.series.clock import direction, judge
from tsallis_torch.readers.series.columns import Clock
from tsallis_torch.readers.series.recordings import ColumnSource, label

_NO_READING = (-999, -9999, -99999, -999.9, -999.25, -32768, 9999, 99999)
_JITTER = 0.1  # of a step
SHORT = 10  # rows


class Stretch(NamedTuple):
    """Rows in succession. `names` has a tuple for each role, and `place` says where the rows begin."""

    values: np.ndarray  # The inputs, the outputs and then the disturbances.
    names: list[tuple[str, ...]]
    step: float | None
    unit: str
    place: str


def split(recording: ColumnSource, groups: list[list[int]], time: Any, messages: Messages) -> list[Stretch]:
    """Return a recording's experiments."""
    used = [column for group in groups for column in group]
    values = _values(recording, used, messages)
    if (rows := len(values)) < 2:
        return []
    clock = None
    if time == "auto":
        clock = columns.guess_clock(recording, used, rows, messages)
    elif time is not None and time is not False and str(time).lower() != "none":
        clock = columns.named_clock(recording, time, messages)
        if len(clock.times) != rows:
            raise ValueError(f"{clock.name} has {len(clock.times)} rows and the rest {rows}; choose another.")
    order = np.arange(rows)
    complete = np.isfinite(values).all(axis=1)
    if clock is None:
        breaks = _interruptions(recording, rows)
    else:
        complete &= np.isfinite(clock.times)
        order = _time_order(clock, values, messages)
        breaks = _check_clock(clock, order, recording, messages)
    runs = np.r_[0, columns.experiment_changes(recording, used, rows).cumsum()][order]
    breaks |= (np.diff(runs) != 0) | ~complete[order[:-1]] | ~complete[order[1:]]
    pieces = [piece for piece in np.split(order, np.flatnonzero(breaks) + 1) if len(piece) > 1]
    if not complete.all():
        messages.note(
            f"Left out {counted((~complete).sum(), 'row')} with a missing value, the first in "
            f"{recording.where(complete.argmin())}. The series is split there."
        )
    _check_lengths(pieces, complete, clock, messages)
    names = [tuple(label(recording, column) for column in group) for group in groups]
    experiments = []
    for piece in pieces:
        step, unit = None, ""
        if clock is not None and clock.unit is not None:
            step, unit = _step(clock.times[piece]), clock.unit
        experiments.append(Stretch(values[piece], names, step, unit, recording.where(piece[0])))
    return experiments


def _values(recording: ColumnSource, used: list[int], messages: Messages) -> np.ndarray:
    arrays = recording.numbers(used, messages)
    names = [label(recording, column) for column in used]
    if len(set(map(len, arrays))) > 1:
        lengths = listing(f"{name} has {len(array):,}" for name, array in zip(names, arrays, strict=True))
        raise ValueError(f"the columns need equally many rows, but {lengths}.")
    values = np.column_stack(arrays)
    for name, column in zip(names, values.T, strict=True):
        coded = np.isin(column, _NO_READING)
        rest = column[~coded & np.isfinite(column)]
        if coded.any() and len(rest) > coded.sum():
            coded &= abs(column - np.median(rest)) > 3 * np.ptp(rest)
            if coded.any() and np.ptp(rest):
                messages.warn(
                    f"{name} is {column[coded][0]:g} in {counted(coded.sum(), 'row')}: taken as missing."
                )
                column[coded] = np.nan
        if len(column) > 2 and not np.isfinite(column).any():
            raise ValueError(f"{name} holds no numbers; choose another column.")
    return values


def _interruptions(recording: ColumnSource, rows: int) -> np.ndarray:
    """Return the steps that pass over a blank row, a comment or the header again."""
    if (lines := recording.lines()) is None:
        return np.zeros(rows - 1, bool)
    steps = np.diff(lines)
    return steps > steps.min()  # Some files have a blank line after every row.


def _time_order(clock: Clock, values: np.ndarray, messages: Messages) -> np.ndarray:
    """Return the rows from the earliest to the latest, less those that were logged twice."""
    order = np.arange(len(values))
    twice = np.r_[False, (np.diff(clock.times) == 0) & (values[1:] == values[:-1]).all(axis=1)]
    if twice.any() and judge(direction(clock.times) * clock.times).breaks[twice[1:]].all():
        messages.note(f"Left out {counted(twice.sum(), 'row')} that only repeated the row before.")
        order = order[~twice]
    if direction(clock.times) < 0:
        messages.warn(
            f"{clock.name} falls from row to row, so the rows were read from the last to the first."
        )
        order = order[::-1]
    return order


def _check_clock(clock: Clock, order: np.ndarray, recording: ColumnSource, messages: Messages) -> np.ndarray:
    """Return the steps at which time breaks the series, and tell of them and of jitter."""
    times = clock.times[order]
    ticks = judge(times)
    messages.note(f"{clock.name} {'counts the rows' if clock.unit is None else 'is the time'}.")
    steps = np.diff(times)
    for found, text, tell in (
        (ticks.breaks & (steps > 0), "jumps ahead", messages.warn),
        (ticks.breaks & (steps <= 0), "starts again or stands still", messages.note),
    ):
        if found.any():
            tell(
                f"{clock.name} {text} in {counted(found.sum(), 'place')}, first in "
                f"{recording.where(order[found.argmax() + 1])}. The series is split there."
            )
    if (spread := float(np.sqrt(np.mean(ticks.jitter**2)))) > _JITTER:
        messages.warn(
            f"The rows are not evenly spaced: the steps of {clock.name} have a jitter of {spread:.0%} of "
            f"their mean, {ticks.step:.4g}. A model takes them as even: log at a steady rate, or resample."
        )
    return ticks.breaks


def _check_lengths(
    pieces: list[np.ndarray], complete: np.ndarray, clock: Clock | None, messages: Messages
) -> None:
    """Tell of a log that falls into scraps, since a model learns only from rows in succession."""
    kept = sum(len(piece) for piece in pieces if len(piece) >= SHORT)
    if complete.sum() < 3 * SHORT or 2 * kept >= complete.sum():
        return
    text = f"most rows lie in runs of under {SHORT} complete, evenly spaced rows, too short to learn from; "
    if clock is not None and complete.mean() > 1 - 1 / SHORT:
        text += (
            f"resample the log at a steady rate or, if only its clock is poor, set {option('time', 'none')}."
        )
    else:
        text += "resample the log so that every row has every chosen column, with no blank lines between."
    if not kept:
        raise ValueError(text)
    messages.warn(text[0].upper() + text[1:])


def _step(times: np.ndarray) -> float | None:
    """Return the slope of time against the row, which neither jitter nor a coarse clock moves much."""
    rows = np.arange(len(times)) - (len(times) - 1) / 2
    return float(rows @ (times - times[0]) / (rows @ rows)) or None
