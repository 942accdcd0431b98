"""Find the columns that the user chose, and the one that holds the time."""

import contextlib
import difflib
import re
from numbers import Integral

import numpy as np

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series.clock import Clock, counts_days, direction, is_shuffled, judge, to_seconds
from tsallis_torch.readers.series.recordings import ColumnSource, NamedColumns, label, split_unit
from tsallis_torch.readers.series.variables import ArrayColumns
from tsallis_torch.readers.tables.cells import clean

_TIME = re.compile(
    r"(?:^|[\W_])(?:t|tout|times?|timestamp|date|datetime|elapsed|clock|zeit|datum|temps|tiempo|tempo"
    r"|s|secs?|seconds|ms|millis|minutes|hours|x_value)(?:$|[\W_])|time$|^time"
)
_EVEN_JITTER, _EVEN_SHARE = 0.2, 0.8  # An unnamed clock has less jitter in more than this share of steps.
_SHORTEST_RUN = 5  # rows of an experiment, on average
_COUNTER = re.compile(r"|index|unnamed: 0|k|n|i|#|no\.?|nr\.?|row|steps?|samples?|scan")
EXPERIMENT = re.compile(r"(?:experiment|exp|episode|run|trial|batch|segment)(?:[ _]?(?:id|no|nr|number))?")


def describe(recording: NamedColumns) -> str:
    """Return "1 time, 2 u and 3 y"."""
    if not any(recording.names):
        return f"1 to {len(recording.names)}, with no names"
    return listing((f"{at + 1} {name or '(no name)'}" for at, name in enumerate(recording.names)), 60)


def find(recording: NamedColumns, keyword: str, wanted: object) -> list[int]:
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


def settle_numbers(recording: NamedColumns, wanted: list[list], messages: Messages) -> list[list]:
    """Return the choices of each role, and warn if a number is a position and another's heading."""
    names = recording.names
    numbers = [str(one) for choice in wanted for one in choice if isinstance(one, Integral)]
    clashes = [one for one in numbers if one in names and names.index(one) != int(one) - 1]
    # Position 1 would be the time that stands before the numbered channels.
    headings = "1" in clashes and clashes == numbers and not names[0].isdecimal()
    if clashes:
        messages.warn(
            f"Some columns are headed by numbers: {describe(recording)}. Took {listing(numbers)} as "
            f"{'headings' if headings else 'positions'}; to choose by heading, put the number in quotes."
        )
    return [list(map(str, choice)) for choice in wanted] if headings else wanted


def named_clock(recording: ColumnSource, wanted: object, messages: Messages) -> Clock:
    """Return the time column that the user chose."""
    clock = read_clock(recording, find(recording, "time", wanted)[0], messages)
    if not direction(clock.times) and not is_shuffled(clock.times):
        raise ValueError(
            f"{clock.name} neither rises nor falls from row to row, so it is not the time; "
            f"name another column, or set {option('time', 'none')}."
        )
    return clock


def guess_clock(recording: ColumnSource, used: list[int], rows: int, messages: Messages) -> Clock | None:
    """Return the unused column that most looks like the time, if any does."""
    unused = [column for column in range(len(recording.names)) if column not in used]
    names = {column: split_unit(recording.names[column])[0].casefold() for column in unused}
    timely = [column for column in unused if is_timely(recording, column)]
    # Any other column is the time only if it leads the table, or a matrix, and rises evenly.
    leading = [c for c in unused if c not in timely and (c < 2 or names[c].endswith(":1"))]
    clocks = []
    for column in timely + leading:
        try:
            clock = read_clock(recording, column, Messages())
        except ValueError as error:
            if column in timely:
                messages.warn(f"{label(recording, column)} could not be read as the time: {error}")
            continue
        if len(clock.times) != rows:
            continue
        # A short name such as T or s may as well be a temperature or a distance that only rises.
        certain = _is_time(recording, column)
        if not (sign := direction(clock.times)):
            if certain and is_shuffled(clock.times):
                clocks.append(((True, 0, 0.0, True, True), clock))
            continue
        steps = sign * np.diff(clock.times)
        ticks = judge(sign * clock.times)
        even = (~ticks.breaks & (steps > 0) & (ticks.jitter < _EVEN_JITTER)).mean()
        if certain or (even > _EVEN_SHARE and sign > 0):
            counts = column in leading and ticks.step == 1 and _COUNTER.fullmatch(names[column])
            rank = not counts, sign, round((steps > 0).mean(), 1), certain, column in timely
            clocks.append((rank, clock._replace(unit=None) if counts else clock))
    return max(clocks, key=lambda pair: pair[0])[1] if clocks else None


def is_timely(recording: ColumnSource, column: int) -> bool:
    """Return whether a column's name or its timestamps suggest that it is the time."""
    stem = split_unit(recording.names[column])[0]
    return bool(_TIME.search(stem.casefold())) or recording.is_stamped(column)


def _is_time(recording: ColumnSource, column: int) -> bool:
    stem = split_unit(recording.names[column])[0]
    named = re.search("(?i:time|zeit|x_value)|^t$", stem) and is_timely(recording, column)
    return bool(named) or recording.is_stamped(column)


def own_clocks(recording: ColumnSource, used: list[int], lengths: list[int]) -> list[Clock] | None:
    """Return a clock for each used column, if the file names them or they differ, as in Time,PV,Time,OP."""
    names = recording.names
    stated = map(recording.stated_clock, used) if isinstance(recording, ArrayColumns) else ()
    own = [read_clock(recording, column, Messages()) for column in stated if column is not None]
    if [len(clock.times) for clock in own] == lengths:
        return own
    timely = [c for c in range(len(names)) if c not in used and is_timely(recording, c)]
    # In a table, time, u, cpu_time, y has one clock. Several have one heading, but for their signal's name.
    if recording.lines() is not None:
        starts = [c for c in timely if c + 1 < len(names) and c + 1 not in timely and _is_time(recording, c)]
        stems = {frozenset(_words(names[c]) - _words(names[c + 1])) for c in starts}
        nearest = {_nearest(recording, column, starts) for column in used}
        timely = [c for c in starts if c in nearest and len(stems) == 1]
    if len(timely) < 2:
        return None
    clocks = {}
    for column in timely:
        with contextlib.suppress(ValueError):
            if direction((clock := read_clock(recording, column, Messages())).times) > 0:
                clocks[column] = clock
    # Timestamps count from their column's start, so they are read again together.
    if len(clocks) > 1 and all(map(recording.is_stamped, clocks)):
        texts = [np.asarray(recording.texts(column), object) for column in clocks]
        seconds = np.split(to_seconds(np.concatenate(texts)), np.cumsum([len(text) for text in texts]))
        clocks = {c: clocks[c]._replace(times=times) for c, times in zip(clocks, seconds, strict=False)}
    own = []
    for column, rows in zip(used, lengths, strict=True):
        fitting = [c for c in clocks if len(clocks[c].times) == rows]
        found = _nearest(recording, column, fitting if recording.lines() is None else timely)
        if found not in clocks:
            return None
        own.append(clocks[found])
    alike = all(np.array_equal(clock.times, own[0].times, equal_nan=True) for clock in own)
    return None if alike or len({clock.unit for clock in own}) > 1 else own


def _nearest(recording: ColumnSource, column: int, clocks: list[int]) -> int | None:
    """Return a table's last clock before a column, or the one array that shares most of its words."""
    if recording.lines() is not None:
        return max((clock for clock in clocks if clock < column), default=None)
    words = _words(" ".join(recording.aliases(column)))
    shared = {clock: len(words & _words(" ".join(recording.aliases(clock)))) for clock in clocks}
    best = [clock for clock in clocks if shared[clock] == max(shared.values())]
    return best[0] if len(best) == 1 else None


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", re.sub(r"(?i)(?<=time)\W?\d+$", "", name).casefold()))


def read_clock(recording: ColumnSource, column: int, messages: Messages) -> Clock:
    """Return a column as times."""
    name = label(recording, column)
    if recording.is_stamped(column):
        return Clock(name, recording.seconds(column), "s")
    (times,) = recording.numbers([column], messages)
    if re.search("(?i)dat[eu]|stamp", name) and counts_days(times):
        return Clock(name, np.round(86_400 * (times - np.nanmin(times)), 3), "s")
    suffix = re.search(r"(?<=[_ ])(?:[num]?s|sec|min)$", name)
    unit = suffix[0] if suffix else split_unit(name)[1]
    for power, unix in enumerate(("s", "ms", "us", "ns")):
        if not unit and (abs(times / 1000.0**power - 2e9) < 1e9).mean() > 0.5:  # from 2001 to 2065
            unit = unix
    return Clock(name, np.where(abs(times) < 1e100, times, np.nan), unit)


def experiment_changes(recording: ColumnSource, used: list[int], rows: int) -> np.ndarray:
    """Return the steps at which a column that numbers the experiments, such as `run`, changes."""
    changes = np.zeros(rows - 1, bool)
    for column, name in enumerate(recording.names):
        if column not in used and EXPERIMENT.fullmatch(name.casefold()):
            with contextlib.suppress(ValueError):
                (numbers,) = recording.numbers([column], Messages())
                if len(numbers) == rows and (found := abs(np.diff(numbers)) > 0).mean() < 1 / _SHORTEST_RUN:
                    changes |= found
    return changes
