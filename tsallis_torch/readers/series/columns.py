"""Find the columns that the user chose, and the one that holds the time."""

import contextlib
import difflib
import re
from numbers import Integral
from typing import NamedTuple

import numpy as np

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series.clock import direction, judge
from tsallis_torch.readers.series.recordings import ColumnSource, label, split_unit
from tsallis_torch.readers.tables.cells import clean

_TIME = re.compile(
    r"(?:^|[\W_])(?:t|tout|times?|timestamp|date|datetime|elapsed|clock|zeit|datum|temps|tiempo|tempo"
    r"|s|secs?|seconds|ms|millis|minutes|hours)(?:$|[\W_])|time$|^time"
)
_COUNTER = re.compile(r"|index|unnamed: 0|k|n|i|#|no\.?|nr\.?|row|steps?|samples?|scan")
_EXPERIMENT = re.compile(r"(?:experiment|exp|episode|run|trial|batch|segment)(?:[ _]?(?:id|no|nr|number))?")


class Clock(NamedTuple):
    """A time column. The unit is None for one that only counts the rows."""

    name: str
    times: np.ndarray
    unit: str | None


def describe(recording: ColumnSource) -> str:
    """Return "1 time, 2 u and 3 y"."""
    if not any(recording.names):
        return f"1 to {len(recording.names)}, with no names"
    return listing((f"{at + 1} {name or '(no name)'}" for at, name in enumerate(recording.names)), 60)


def find(recording: ColumnSource, keyword: str, wanted: object) -> list[int]:
    """Return the column with this name or position from 1, or all the columns of a matrix with this name."""
    names = recording.names
    text = clean(str(wanted))
    columns = range(len(names))
    if not (isinstance(wanted, Integral) and 1 <= int(wanted) <= len(names)):
        spellings = [[name] for name in names], [recording.aliases(column) for column in columns]
        # T is a temperature and t the time, so letter case counts wherever it can.
        for fold in (str, str.casefold):
            for known in spellings:
                found = [column for column in columns if text and fold(text) in map(fold, known[column])]
                matrices = {re.sub(r":\d+$", "", names[column]) for column in found}
                if len(found) > 1 and (len(matrices) > 1 or matrices == {names[found[0]]}):
                    choices = listing(f"{column + 1} {names[column]}" for column in found)
                    raise ValueError(f"{option(keyword, wanted)} fits {choices}; give one by its position.")
                if found:
                    return found
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return [int(text) - 1]
    hint = ""
    if text == "0":
        hint = " Positions count from 1."
    elif similar := difflib.get_close_matches(text, names, 1):
        hint = f" Is it {similar[0]}?"
    raise ValueError(f"{option(keyword, wanted)} is none of the columns: {describe(recording)}.{hint}")


def named_clock(recording: ColumnSource, wanted: object, messages: Messages) -> Clock:
    """Return the time column that the user chose."""
    clock = _read_clock(recording, find(recording, "time", wanted)[0], messages)
    if not direction(clock.times):
        raise ValueError(
            f"{clock.name} neither rises nor falls from row to row, so it is not the time; "
            f"name another column, or set {option('time', 'none')}."
        )
    return clock


def guess_clock(recording: ColumnSource, used: list[int], rows: int, messages: Messages) -> Clock | None:
    """Return the unused column that most looks like the time, if any does."""
    unused = [column for column in range(len(recording.names)) if column not in used]
    names = {column: split_unit(recording.names[column])[0].casefold() for column in unused}
    timely = [c for c in unused if _TIME.search(names[c]) or recording.is_stamped(c)]
    # Any other column is the time only if it leads the table, or a matrix, and rises evenly.
    leading = [c for c in unused if c not in timely and (c < 2 or names[c].endswith(":1"))]
    clocks = []
    for column in timely + leading:
        try:
            clock = _read_clock(recording, column, Messages())
        except ValueError as error:
            if column in timely:
                messages.warn(f"{label(recording, column)} could not be read as the time: {error}")
            continue
        sign = direction(clock.times)
        if len(clock.times) != rows or not sign:
            continue
        steps = sign * np.diff(clock.times)
        ticks = judge(sign * clock.times)
        even = (~ticks.breaks & (steps > 0) & (ticks.jitter < 0.2)).mean()
        # A short name such as T or s may as well be a temperature or a distance that only rises.
        stem = split_unit(recording.names[column])[0]
        certain = recording.is_stamped(column) or (
            column in timely and bool(re.search("(?i:time|zeit)|^t$", stem))
        )
        if certain or (even > 0.8 and sign > 0):
            counts = column in leading and ticks.step == 1 and _COUNTER.fullmatch(names[column])
            rank = not counts, sign, round((steps > 0).mean(), 1), certain, column in timely
            clocks.append((rank, clock._replace(unit=None) if counts else clock))
    return max(clocks, key=lambda pair: pair[0])[1] if clocks else None


def _read_clock(recording: ColumnSource, column: int, messages: Messages) -> Clock:
    name = label(recording, column)
    if recording.is_stamped(column):
        return Clock(name, recording.seconds(column), "s")
    (times,) = recording.numbers([column], messages)
    return Clock(name, np.where(abs(times) < 1e100, times, np.nan), split_unit(name)[1])


def experiment_changes(recording: ColumnSource, used: list[int], rows: int) -> np.ndarray:
    """Return the steps at which a column that numbers the experiments, such as `run`, changes."""
    changes = np.zeros(rows - 1, bool)
    for column, name in enumerate(recording.names):
        if column not in used and _EXPERIMENT.fullmatch(name.casefold()):
            with contextlib.suppress(ValueError):
                (numbers,) = recording.numbers([column], Messages())
                if len(numbers) == rows and (found := abs(np.diff(numbers)) > 0).mean() < 0.2:
                    changes |= found
    return changes
