"""A log's clock: which column it is, how far apart it puts the rows, and where it breaks the series."""

import contextlib
import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tsallis_torch._common.messages import option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series.recordings import Column, Recording, split_unit
from tsallis_torch.readers.tables.dates import to_seconds

COARSE = 0.1  # With this share of rows at the time of the row before, the clock is coarser than the sampling.
EVEN_JITTER = 0.2  # A step within this share of the usual one is even.
HUGE = 1e100  # No reading or time is this large.
_EVEN_SHARE = 0.8  # of the steps, for a column to pass as a clock on its values alone
_GAP = 1.5  # steps
_MAJORITY = 4  # steps in a clock's direction for each one against it
_WHOLE_SECONDS, _ROUND_STEP = 1e-3, 1e-5  # how near a step is to whole seconds, or to three digits
_SPREADSHEET_DAYS = (2e4, 8e4)  # 1954 to 2119
_UNIX_SECONDS = (1e9, 3e9)  # 2001 to 2065
_TIME = re.compile(
    r"(?:^|[\W_])(?:t|tout|times?|timestamp|date|datetime|elapsed|clock|zeit|datum|temps|tiempo|tempo"
    r"|s|secs?|seconds|ms|millis|minutes|hours|x_value)(?:$|[\W_])|time$|^time"
)
_COUNTER = re.compile(r"|index|unnamed: 0|k|n|i|#|no\.?|nr\.?|row|steps?|samples?|scan")


class Clock(NamedTuple):
    """The time of each row. The unit is None if it only counts the rows, and the name "" if we count them."""

    name: str
    times: np.ndarray
    unit: str | None


class Ticks(NamedTuple):
    """A verdict on each step from one row to the next."""

    step: float  # the usual time between rows
    breaks: np.ndarray  # where time jumps ahead, goes back or stands still
    jitter: np.ndarray  # how far each step is from the usual one, as a share of it, where the clock can tell


def direction(times: np.ndarray) -> int:
    """Return 1 for times that nearly always rise where they change, -1 for falling ones, and else 0."""
    steps = np.diff(times[np.isfinite(times)])
    up, down = (steps > 0).sum(), (steps < 0).sum()
    return int(up > _MAJORITY * down) - int(down > _MAJORITY * up)


def judge(times: np.ndarray) -> Ticks:
    """Return the ticks of times that mostly rise."""
    steps = np.diff(times)
    ahead = steps[steps > 0]
    usual = float(np.quantile(ahead, 0.5, method="lower")) if len(ahead) else np.inf
    if (steps == 0).mean() > COARSE:
        breaks = ~((steps >= 0) & (steps <= _GAP * usual))
        return Ticks(float(steps[~breaks].mean()), breaks, np.zeros(len(steps)))
    # A row that was stamped late makes a long step and then a short one, and no row is lost.
    pairs = abs(steps[:-1] + steps[1:] - 2 * usual) < (_GAP - 1) * usual
    made_up = np.r_[False, pairs] | np.r_[pairs, False]
    breaks = ~(((steps > 0) & (steps <= _GAP * usual)) | ((steps >= 0) & made_up))
    step = float(steps[~breaks].mean()) if not breaks.all() else usual
    return Ticks(step, breaks, np.where(breaks, 0, abs(steps / step - 1)))


def _even_steps(times: np.ndarray) -> np.ndarray:
    ticks = judge(times)
    return ~ticks.breaks & (ticks.jitter < EVEN_JITTER) & (np.diff(times) > 0)


def is_shuffled(times: np.ndarray) -> bool:
    """Return whether rows are out of order, and not of several runs whose times overlap."""
    times = times[np.isfinite(times)]
    steps = np.diff(times)
    if not (steps < 0).any() or not (steps > 0).any():
        return False
    even = _even_steps(np.sort(times))
    if not (sign := direction(times)):
        return bool(even.mean() > _EVEN_SHARE)
    return bool((~even).sum() < judge(sign * times).breaks.sum())


def may_be_time(column: Column) -> bool:
    """Return whether a column's name or its timestamps suggest that it is the time."""
    return column.stamped or bool(_TIME.search(split_unit(column.name)[0].casefold()))


def _is_surely_time(column: Column) -> bool:
    # A short name such as T or s may as well be a temperature or a distance that only rises.
    named = re.search("(?i:time|zeit|x_value)|^t$", split_unit(column.name)[0])
    return column.stamped or bool(named and may_be_time(column))


def read_clock(recording: Recording, column: Column, messages: Messages) -> Clock:
    """Return a column as times."""
    name = str(column)
    if column.stamped:
        return Clock(name, to_seconds(np.asarray(column.read())), "s")
    (times,) = recording.numbers([column], messages)
    if _counts_days(name, times):
        return Clock(name, np.round(86_400 * (times - np.nanmin(times)), 3), "s")
    suffix = re.search(r"(?<=[_ ])(?:[num]?s|sec|min)$", name)
    unit = suffix[0] if suffix else split_unit(name)[1]
    for power, unix in enumerate(("s", "ms", "us", "ns")):
        low, high = np.multiply(_UNIX_SECONDS, 1000.0**power)
        if not unit and ((low < times) & (times < high)).mean() > 0.5:
            unit = unix
    return Clock(name, np.where(abs(times) < HUGE, times, np.nan), unit)


def _counts_days(name: str, times: np.ndarray) -> bool:
    """Return whether numbers are a spreadsheet's dates: days since 1900, whole seconds apart."""
    known = np.unique(times[np.isfinite(times)])
    if len(known) < 2 or not _SPREADSHEET_DAYS[0] < known[0] < known[-1] < _SPREADSHEET_DAYS[1]:
        return False
    step = np.median(np.diff(known))
    seconds = 86_400 * step
    # A step that is a round number as it stands is one of a clock that counts something else.
    is_round = abs(float(f"{step:.3g}") / step - 1) < _ROUND_STEP
    if is_round or not round(seconds) or abs(seconds - round(seconds)) >= _WHOLE_SECONDS:
        return False
    # Under a heading such as Time, a step of 1/24 may as well be in seconds. One of 1/1440 hardly is.
    return bool(re.search("(?i)dat[eu]|stamp", name)) or 60 % round(seconds) == 0


def named_clock(recording: Recording, wanted: object, rows: int, messages: Messages) -> Clock:
    """Return the time column that the user chose."""
    clock = read_clock(recording, recording.find("time", wanted)[0], messages)
    if not direction(clock.times) and not is_shuffled(clock.times):
        raise ValueError(
            f"{clock.name} neither rises nor falls from row to row, so it is not the time; "
            f"name another column, or set {option('time', 'none')}."
        )
    if len(clock.times) != rows:
        raise ValueError(f"{clock.name} has {len(clock.times)} rows and the rest {rows}; choose another.")
    return clock


def guess_clock(recording: Recording, unused: list[Column], rows: int, messages: Messages) -> Clock | None:
    """Return the unused column that most looks like the time, if any does."""
    ranked: list[tuple[tuple, Clock]] = []
    for column in unused:
        stem = split_unit(column.name)[0].casefold()
        likely, sure = may_be_time(column), _is_surely_time(column)
        # Any other column is the time only if it leads the table, or a matrix, and rises evenly.
        if not (likely or column.at < 2 or stem.endswith(":1")):
            continue
        try:
            clock = read_clock(recording, column, Messages())
        except ValueError as error:
            if likely:
                messages.warn(f"{column} could not be read as the time: {error}")
            continue
        if len(clock.times) != rows:
            continue
        sign = direction(clock.times)
        if sure and not sign and is_shuffled(clock.times):
            ranked.append(((True, 0, 0.0, sure, likely), clock))
        elif (sure and sign) or (sign > 0 and _even_steps(clock.times).mean() > _EVEN_SHARE):
            counts = not likely and _COUNTER.fullmatch(stem) and judge(clock.times).step == 1
            moving = round((sign * np.diff(clock.times) > 0).mean(), 1)
            rank = not counts, sign, moving, sure, likely
            ranked.append((rank, clock._replace(unit=None) if counts else clock))
    return max(ranked, key=lambda pair: pair[0])[1] if ranked else None


def own_clocks(recording: Recording, lengths: dict[Column, int]) -> list[Clock] | None:
    """Return a clock for each column, if the file names them or they differ, as in Time,PV,Time,OP."""
    own = [read_clock(recording, column.clock, Messages()) for column in lengths if column.clock]
    if [len(clock.times) for clock in own] == list(lengths.values()):
        return own
    candidates = [column for column in recording.columns if column not in lengths and may_be_time(column)]
    if recording.table:
        paired = _preceding_clocks(recording, list(lengths), candidates)
        clocks = _rising_clocks(recording, [column for column in candidates if column in paired])
    else:
        clocks = _rising_clocks(recording, candidates)
        paired = [_namesake_clock(column, rows, clocks) for column, rows in lengths.items()]
    own = [clocks[column] for column in paired if column in clocks]
    alike = all(np.array_equal(clock.times, own[0].times, equal_nan=True) for clock in own)
    return None if len(own) < len(lengths) or alike or len({clock.unit for clock in own}) > 1 else own


def _rising_clocks(recording: Recording, columns: list[Column]) -> dict[Column, Clock]:
    """Return those of two or more columns that can be read as rising times, all from one origin."""
    clocks = {}
    for column in columns if len(columns) > 1 else ():
        with contextlib.suppress(ValueError):
            if direction((clock := read_clock(recording, column, Messages())).times) > 0:
                clocks[column] = clock
    # Timestamps count from their column's start, so they are read again together.
    if len(clocks) > 1 and all(column.stamped for column in clocks):
        texts = [np.asarray(column.texts(), object) for column in clocks]
        seconds = np.split(to_seconds(np.concatenate(texts)), np.cumsum([len(text) for text in texts]))
        clocks = {c: clocks[c]._replace(times=times) for c, times in zip(clocks, seconds, strict=False)}
    return clocks


def _preceding_clocks(recording: Recording, used: list[Column], clocks: list[Column]) -> list[Column | None]:
    """Return the last clock before each used column of a table, if all clocks are headed alike."""
    signals = {one: after for one, after in pairwise(recording.columns) if after not in clocks}
    starts = [clock for clock in clocks if clock in signals and _is_surely_time(clock)]
    # The table time, u, cpu_time, y has one clock. Several have one heading, but for their signal's name.
    if len({frozenset(_words(clock.name) - _words(signals[clock].name)) for clock in starts}) != 1:
        return []
    return [next((clock for clock in reversed(starts) if clock.at < column.at), None) for column in used]


def _namesake_clock(column: Column, rows: int, clocks: dict[Column, Clock]) -> Column | None:
    """Return the one clock of an array's length that shares the most words with its names."""
    words = _words(*column.aliases)
    shared = {one: len(words & _words(*one.aliases)) for one in clocks if len(clocks[one].times) == rows}
    best = [one for one in shared if shared[one] == max(shared.values())]
    return best[0] if len(best) == 1 else None


def _words(*names: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", re.sub(r"(?i)(?<=time)\W?\d+$", "", " ".join(names)).casefold()))
