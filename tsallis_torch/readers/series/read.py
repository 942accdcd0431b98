"""From files and a choice of columns to one log with one sample time."""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from tsallis_torch._common.messages import counted, listing, naming, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series.clock import Clock
from tsallis_torch.readers.series.experiments import Stretch, disagreement, split
from tsallis_torch.readers.series.recordings import Column, Recording, read_recordings
from tsallis_torch.readers.series.resampling import Period, seconds_in
from tsallis_torch.readers.series.samples import read_samples
from tsallis_torch.readers.series.tags import by_tag, check_one_plant

File = str | os.PathLike[str]
Choice = str | int | Sequence[str | int] | None
_Groups = list[list[Column]]  # the columns of each role

_ROLES = ("inputs", "outputs", "disturbances")
_SAMPLE_TIME = re.compile(r"(?i)(?:.*\.)?(?:ts|t_s|dt|sampl(?:e|ing)[ _]?(?:time|period))")


@dataclass(frozen=True, eq=False)
class PlantLog:
    """A plant's log. Each signal has one finite float64 array of (rows, channels) for each experiment."""

    y: list[np.ndarray]  # the outputs
    u: list[np.ndarray]  # the inputs
    disturbances: list[np.ndarray] | None  # the measured ones, or None if none was chosen
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    sample_time: float | None  # the time between rows, if the log tells
    time_unit: str  # "s" for timestamps, else the unit in the column's name, or ""
    notes: list[str]  # how the log was read
    warnings: list[str]  # what is doubtful about it


def series_option(keyword: str) -> str:
    """Return how the training program spells an argument of `read_series`, for `spelling`."""
    return f"problem.{keyword}=" if keyword in (*_ROLES, "time", "period") else f"+problem.read.{keyword}="


def read_series(
    data: File | Sequence[File],
    inputs: Choice,
    outputs: Choice,
    disturbances: Choice = None,
    *,
    time: str | int | None = "auto",
    period: float | str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> PlantLog:
    """Read the chosen columns of one or more tables, .npz files or .mat files.

    An experiment ends with its file or table, at a missing value, and where time jumps or starts again.

    Args:
        inputs: a column's name or its position from 1, or a list of those. So are the next two.
        time: the time column, "auto" to look for one, or None or "none" to take the rows as evenly spaced.
        period: the time between rows to resample to, in the time column's unit or as text such as "100ms".
            By default a log is resampled only if its rows are too uneven to use.
        decimal: this and the rest override what is worked out about a table, as in `read_market`.
    """
    paths = [data] if isinstance(data, str | os.PathLike) else list(data)
    if not paths:
        raise ValueError("data names no file; give at least one.")
    wanted = [_as_list(choice) for choice in (inputs, outputs, disturbances)]
    options = {"separator": separator, "encoding": encoding, "sheet": sheet}
    if time is False or str(time).lower() == "none":
        time = None
    asked = None if period is None or period == "auto" else Period.parse(period)
    experiments = []
    messages = Messages()
    for path in paths:
        about_file, decoding = Messages(), Messages()
        with naming(os.fspath(path)):
            recordings = read_recordings(Path(os.path.expanduser(path)), decoding, decimal, **options)
            found = _experiments(recordings, wanted, time, asked, about_file)
        # The one thing that a guessed encoding can spoil is a name.
        if not "".join(chain(*found[0].names)).isascii():
            about_file.include(decoding)
        prefix = f"{os.fspath(path)}: " if len(paths) > 1 else ""
        experiments += [replace(experiment, place=prefix + experiment.place) for experiment in found]
        messages.include(about_file, prefix)
    names = experiments[0].names
    for other in experiments:
        if list(map(len, other.names)) != list(map(len, names)):
            raise ValueError(
                f"{experiments[0].place} has {listing(sum(names, ()))}, but {other.place} has "
                f"{listing(sum(other.names, ()))}; every experiment needs the same columns."
            )
    if other_names := next((e.names for e in experiments if e.names != names), None):
        messages.warn(f"{listing(sum(other_names, ()))} were taken to be {listing(sum(names, ()))}.")
    step, unit = _sample_time(experiments)
    rows = sum(len(experiment.values) for experiment in experiments)
    messages.note(
        f"Read {counted(rows, 'row')}"
        + f" in {len(experiments):,} experiments" * (len(experiments) > 1)
        + ("" if step is None else f", {f'{step:.6g} {unit}'.strip()} apart")
        + "".join(f"; {role}: {listing(group)}" for role, group in zip(_ROLES, names, strict=True) if group)
        + "."
    )
    edges = np.cumsum([0, *map(len, names)])
    u, y, d = ([e.values[:, edges[at] : edges[at + 1]].copy() for e in experiments] for at in range(3))
    return PlantLog(
        y=y,
        u=u,
        disturbances=d if names[2] else None,
        input_names=names[0],
        output_names=names[1],
        disturbance_names=names[2],
        sample_time=step,
        time_unit=unit,
        notes=messages.notes,
        warnings=messages.warnings,
    )


def _as_list(choice: Choice) -> list[Any]:
    if choice is None:
        return []
    return list(choice) if isinstance(choice, list | tuple) else [choice]


def _experiments(
    sources: list[Recording], wanted: list[list], time: Any, period: Period | None, messages: Messages
) -> list[Stretch]:
    """Return the experiments in one file's recordings."""
    recordings = [part for source in sources for part in by_tag(source, list(chain(*wanted)))]
    chosen = _choose(recordings, wanted, messages)
    first = next(iter(chosen))
    stated = _stated_sample_time(first, list(chain(*chosen[first])))
    experiments = []
    for recording, groups in chosen.items():
        samples = read_samples(recording, list(chain(*groups)), time, messages)
        if samples is None:
            continue
        if period and stated and samples.clock.unit is None:
            samples.clock = Clock("The row's number times its sample time", stated * samples.clock.times, "")
        experiments += split(samples, [tuple(map(str, group)) for group in groups], period, messages)
        check_one_plant(recording, messages)
        messages.notes += recording.table.messages.notes if recording.table else []
    if len(chosen) < len(recordings):
        messages.note(f"Left out {counted(len(recordings) - len(chosen), 'table')} with other columns.")
    if not experiments:
        raise ValueError("no two rows in succession are complete and evenly spaced; choose other columns.")
    return [replace(experiment, step=experiment.step or stated) for experiment in experiments]


def _choose(recordings: list[Recording], wanted: list[list], messages: Messages) -> dict[Recording, _Groups]:
    """Return the recordings that have the wanted columns, each with the columns of every role."""
    longest = max(recordings, key=lambda recording: recording.rows)
    if absent := [role for role, choice in zip(_ROLES[:2], wanted, strict=False) if not choice]:
        raise ValueError(
            f"choose {listing(option(role, '[...]') for role in absent)}, by name or by position. "
            f"The columns are {longest.describe()}."
        )
    if _numbers_are_headings(longest, wanted, messages):
        wanted = [list(map(str, choice)) for choice in wanted]

    def find(recording: Recording) -> _Groups:
        roles = zip(_ROLES, wanted, strict=True)
        return [[column for one in choice for column in recording.find(role, one)] for role, choice in roles]

    chosen = {}
    for recording in recordings:
        with contextlib.suppress(ValueError):
            chosen[recording] = find(recording)
    if not chosen:
        find(longest)  # raises the error that lists its columns
    best = max(chosen, key=lambda recording: recording.rows)
    ((column, count),) = Counter(chain(*chosen[best])).most_common(1)
    if count > 1:
        raise ValueError(f"{column} is chosen twice; give each column one role.")
    # A position fits any table that is wide enough, such as one of settings above the log.
    by_position = any(str(one).isdecimal() for one in chain(*wanted))
    return {one: groups for one, groups in chosen.items() if not by_position or one.names == best.names}


def _numbers_are_headings(recording: Recording, wanted: list[list], messages: Messages) -> bool:
    """Return how to take the chosen numbers, and warn if one is a position and another's heading."""
    names = recording.names
    numbers = [str(one) for one in chain(*wanted) if isinstance(one, Integral)]
    clashes = [one for one in numbers if one in names and names.index(one) != int(one) - 1]
    # Position 1 would be the time that stands before the numbered channels.
    headings = "1" in clashes and clashes == numbers and not names[0].isdecimal()
    if clashes:
        messages.warn(
            f"Some columns are headed by numbers: {recording.describe()}. Took {listing(numbers)} as "
            f"{'headings' if headings else 'positions'}; to choose by heading, put the number in quotes."
        )
    return headings


def _stated_sample_time(recording: Recording, used: list[Column]) -> float | None:
    """Return the one value of a variable or an unused column with a name such as Ts."""
    values = [value for name, value in recording.scalars.items() if _SAMPLE_TIME.fullmatch(name)]
    for column in recording.columns:
        if _SAMPLE_TIME.fullmatch(column.name) and column not in used:
            with contextlib.suppress(ValueError):
                (numbers,) = recording.numbers([column], Messages())
                values += np.unique(numbers[~np.isnan(numbers)])[:2].tolist()
    return values[0] if len(values) == 1 and 0 < values[0] < np.inf else None


def _sample_time(experiments: list[Stretch]) -> tuple[float | None, str]:
    """Return the sample time and its unit, or raise ValueError if the experiments disagree on it."""
    timed = [experiment for experiment in experiments if experiment.step is not None]
    if not timed:
        return None, ""
    longest = max(timed, key=lambda experiment: len(experiment.values))
    for experiment in timed:
        if (own := seconds_in(experiment.unit)) and (common := seconds_in(longest.unit)) and experiment.step:
            experiment.step *= own / common
    if pair := disagreement(timed):
        raise ValueError(
            f"The rows are {pair[0].step:.4g} apart from {pair[0].place}, but {pair[1].step:.4g} from "
            f"{pair[1].place}. One model has one sample time: resample with {option('period', 'TIME')}, "
            f"leave out a part, or set {option('time', 'none')}."
        )
    return float(f"{longest.step:.6g}"), longest.unit
