"""From files and a choice of columns to one log with one sample time."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tsallis_torch._common.messages import counted, listing, naming, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.arrays import holds_arrays
from tsallis_torch.readers.matlab import is_matlab
from tsallis_torch.readers.series import captures, columns, labview
from tsallis_torch.readers.series.clock import Clock
from tsallis_torch.readers.series.experiments import Stretch, disagreement, split
from tsallis_torch.readers.series.recordings import ColumnSource, TableColumns, label
from tsallis_torch.readers.series.resampling import Period, seconds_in
from tsallis_torch.readers.series.samples import read_samples
from tsallis_torch.readers.series.tags import TagColumns, by_tag, check_one_plant
from tsallis_torch.readers.series.variables import Recordings, open_matlab, open_npz
from tsallis_torch.readers.tables import read_document
from tsallis_torch.readers.tables.read import decimal_mark

File = str | os.PathLike[str]
Choice = str | int | Sequence[str | int] | None
_Recording = ColumnSource | TagColumns

_ROLES = ("inputs", "outputs", "disturbances")
_SAMPLE_TIME = re.compile(r"(?i)(?:.*\.)?(?:ts|t_s|dt|sampl(?:e|ing)[ _]?(?:time|period))")


@dataclass(frozen=True, eq=False)
class PlantLog:
    """A plant's log.

    Attributes:
        y: the outputs, as one finite float64 array of (rows, channels) for each experiment.
        u: the inputs, likewise.
        disturbances: the measured disturbances likewise, or None if none was chosen.
        sample_time: the time between rows, if the log tells.
        time_unit: its unit: "s" for timestamps, else the one in the column's name, or "".
        notes: how the log was read.
        warnings: what is doubtful about it.
    """

    y: list[np.ndarray]
    u: list[np.ndarray]
    disturbances: list[np.ndarray] | None
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    sample_time: float | None
    time_unit: str
    notes: list[str]
    warnings: list[str]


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
    options = {"decimal": decimal, "separator": separator, "encoding": encoding, "sheet": sheet}
    if time is False or str(time).lower() == "none":
        time = None
    asked = None if period is None or period == "auto" else Period.parse(period)
    experiments = []
    messages = Messages()
    for path in paths:
        about_file = Messages()
        with naming(os.fspath(path)):
            found = _read_file(Path(os.path.expanduser(path)), wanted, time, asked, options, about_file)
        prefix = f"{os.fspath(path)}: " if len(paths) > 1 else ""
        experiments += [experiment._replace(place=prefix + experiment.place) for experiment in found]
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


def _open(path: Path, messages: Messages, *, decimal: str | None, **options: Any) -> Recordings:
    if is_matlab(path):
        return open_matlab(path)
    if holds_arrays(path):
        return open_npz(path)
    document = labview.as_table(read_document(path, messages, **options))
    if table := captures.labelled_table(document, decimal_mark(decimal)):
        return [TableColumns(table)], {}
    tables = captures.with_time_column(document).tables(messages, decimal, torn=True)
    return list(map(TableColumns, tables)), {}


def _read_file(
    path: Path,
    wanted: list[list[Any]],
    time: Any,
    period: Period | None,
    options: dict[str, Any],
    messages: Messages,
) -> list[Stretch]:
    decoding = Messages()
    sources, scalars = _open(path, decoding, **options)
    every_choice = [one for choice in wanted for one in choice]
    recordings: list[_Recording] = []
    for source in sources:
        recordings += by_tag(source, every_choice) or [source]
    wanted = columns.settle_numbers(max(recordings, key=lambda one: one.rows), wanted, messages)
    chosen = _choose(recordings, wanted)
    stated = _stated_sample_time(*chosen[0], scalars)
    experiments = []
    for recording, groups in chosen:
        samples = read_samples(recording, [column for group in groups for column in group], time, messages)
        if samples is None:
            continue
        if period and stated and (samples.clock is None or samples.clock.unit is None):
            rows = np.arange(len(samples.values)) if samples.clock is None else samples.clock.times
            samples.clock = Clock("The row's number times its sample time", stated * rows, "")
        names = [tuple(label(recording, column) for column in group) for group in groups]
        experiments += split(samples, names, period, messages)
        if isinstance(recording, TableColumns):
            check_one_plant(recording, messages)
        if isinstance(recording, TableColumns | TagColumns):
            messages.notes += recording.table.messages.notes
    if len(chosen) < len(recordings):
        messages.note(f"Left out {counted(len(recordings) - len(chosen), 'table')} with other columns.")
    if not experiments:
        raise ValueError("no two rows in succession are complete and evenly spaced; choose other columns.")
    # The one thing that a guessed encoding can spoil is a name.
    if not "".join(sum(experiments[0].names, ())).isascii():
        messages.include(decoding)
    return [e._replace(step=stated) if e.step is None else e for e in experiments]


def _choose(
    recordings: list[_Recording], wanted: list[list[Any]]
) -> list[tuple[_Recording, list[list[int]]]]:
    """Return the recordings that have the wanted columns, each with the columns of every role."""
    longest = max(recordings, key=lambda recording: recording.rows)
    if absent := [role for role, choice in zip(_ROLES[:2], wanted, strict=False) if not choice]:
        raise ValueError(
            f"choose {listing(option(role, '[...]') for role in absent)}, by name or by position. "
            f"The columns are {columns.describe(longest)}."
        )
    chosen = []
    errors = {}
    for at, recording in enumerate(recordings):
        try:
            groups = [
                [column for one in choice for column in columns.find(recording, role, one)]
                for role, choice in zip(_ROLES, wanted, strict=True)
            ]
            chosen.append((recording, groups))
        except ValueError as error:
            errors[at] = error
    if not chosen:
        raise errors[recordings.index(longest)]
    # A position fits any table that is wide enough, such as one of settings above the log.
    best, groups = max(chosen, key=lambda pair: pair[0].rows)
    column, count = Counter(column for group in groups for column in group).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{label(best, column)} is chosen twice; give each column one role.")
    by_position = any(str(one).isdecimal() for choice in wanted for one in choice)
    return [pair for pair in chosen if not by_position or pair[0].names == best.names]


def _stated_sample_time(
    recording: _Recording, groups: list[list[int]], scalars: dict[str, float]
) -> float | None:
    """Return the one value of a variable or an unused column with a name such as Ts."""
    values = [value for name, value in scalars.items() if _SAMPLE_TIME.fullmatch(name)]
    for column, name in enumerate(recording.names):
        if _SAMPLE_TIME.fullmatch(name) and not any(column in group for group in groups):
            try:
                (numbers,) = recording.numbers([column], Messages())
            except ValueError:
                continue
            values += np.unique(numbers[~np.isnan(numbers)])[:2].tolist()
    return values[0] if len(values) == 1 and 0 < values[0] < np.inf else None


def _sample_time(experiments: list[Stretch]) -> tuple[float | None, str]:
    """Return the sample time and its unit, or raise ValueError if the experiments disagree on it."""
    timed = [experiment for experiment in experiments if experiment.step is not None]
    if not timed:
        return None, ""
    longest = max(timed, key=lambda experiment: len(experiment.values))
    for at, experiment in enumerate(timed):
        if (own := seconds_in(experiment.unit)) and (common := seconds_in(longest.unit)) and experiment.step:
            timed[at] = experiment._replace(step=experiment.step * own / common)
    if pair := disagreement(timed):
        raise ValueError(
            f"The rows are {pair[0].step:.4g} apart from {pair[0].place}, but {pair[1].step:.4g} from "
            f"{pair[1].place}. One model has one sample time: resample with {option('period', 'TIME')}, "
            f"leave out a part, or set {option('time', 'none')}."
        )
    return float(f"{longest.step:.6g}"), longest.unit
