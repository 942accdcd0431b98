"""Show a historian's long table, with a row for each tag and time, as a column for each tag."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series import columns, quality
from tsallis_torch.readers.series.clock import Clock, to_seconds
from tsallis_torch.readers.series.recordings import (
    BAD,
    SWITCH,
    ColumnSource,
    NamedColumns,
    TableColumns,
    label,
    split_unit,
)
from tsallis_torch.readers.tables.table import MAX_COLUMNS

_TAG = re.compile(
    r"tag|name|point|signal|channel|variable|item|sensor|field|metric|param|node|kanal|messstelle"
)
_TAG_NUMBER = re.compile(r"(?<![a-z])tag|(?:point|item|sensor|signal|variable|node)[ _]?id$|^channel$")
_VALUE = re.compile(
    r"(?:value|val|reading|wert|valeur|valore?|waarde|result|avg|average|mean)s?(?:$|[\W_])|^value|^v$"
)
_MILLISECONDS = re.compile(r"milli\w*|msec|ms")
# Words under these headings tell the state of one plant, and not which plant it is.
_STATE = re.compile(r"mode\b|stat(e|us)|phase|step|stage|shift|batch|recipe|product|operator|user|comment")
_PLANT = re.compile(r"(device|room|zone|site|location|machine|plant|rig|unit|host)[\W_]?(id|no|name)?|id")
_SHORTEST_SERIES = 10  # rows
_SHORTEST_RUN = 20  # rows of an experiment, on average


class TagColumns:
    """The tags in some rows of a long table. Unlike other columns, each has its own length and times."""

    def __init__(self, source: TableColumns, tag: int, value: int, tags: pd.Categorical) -> None:
        self.source = source
        self.table = source.table
        self.tag = tag
        self.value = value
        self.tags = tags  # NaN in the rows of other experiments
        self.names = [str(name) for name in tags.categories if name]
        self.rows = source.rows

    def aliases(self, column: int) -> list[str]:
        # A tag answers without its server, folder or loop too.
        name = self.names[column]
        return [name, split_unit(name)[0], *(name[mark.end() :] for mark in re.finditer(r"[./\\:=]", name))]

    def source_rows(self, column: int) -> np.ndarray:
        """Return the rows of the table that hold a tag."""
        return np.flatnonzero(self.tags == self.names[column])

    def numbers(self, columns: Sequence[int], messages: Messages) -> list[np.ndarray]:
        # Other tags may hold text, so only the chosen ones are parsed.
        table = self.table
        rows = [self.source_rows(column) for column in columns]
        chosen = np.concatenate(rows)
        part = replace(
            table, lines=table.lines[chosen], parse=lambda *arguments: table.parse(*arguments).iloc[chosen]
        )
        (values,) = TableColumns(part).numbers([self.value], messages)
        values[np.isnan(values)] = BAD
        for flag in quality.find_flags(self.source, [self.tag, self.value], sure=True):
            bad = quality.bad_rows(self.source, flag, sure=True)
            values[bad[chosen]] = BAD
            marked = bad & np.isin(np.arange(self.rows), chosen)
            quality.tell_of_flags(self.source, flag.column, marked, messages)
        return np.split(values, np.cumsum([len(one) for one in rows])[:-1])

    def clock(self, time: object, messages: Messages) -> Clock:
        """Return the time of every row of the table. A date, a time of day and milliseconds add up."""
        table = self.source
        if time is None:
            raise ValueError(f"only their times can line up the tags; leave out {option('time', 'none')}.")
        if time != "auto":
            return columns.read_clock(table, columns.find(table, "time", time)[0], messages)
        timely = [c for c in _timely(table) if c not in (self.tag, self.value)]
        timely.sort(key=lambda column: -len(set(self.table.examples(column))))  # A query's start is no clock.
        stamped = [column for column in timely if table.is_stamped(column)]
        if not stamped:
            return columns.read_clock(table, timely[0], messages)
        timed = [column for column in stamped if ":" in self.table.examples(column)[0]] or stamped
        stamps = np.asarray(table.texts(timed[0]), object)
        if (days := [c for c in stamped if c not in timed]) and re.match(r"\d+:", max(stamps)):
            stamps = np.asarray(table.texts(days[0]), object) + " " + stamps
        seconds = to_seconds(stamps)
        for column, name in enumerate(table.names):
            if _MILLISECONDS.fullmatch(name.casefold()) and not (seconds % 1 > 0).any():
                seconds += table.numbers([column], messages)[0] % 1000 / 1000
        return Clock(label(table, timed[0]), seconds, "s")

    def where(self, row: int) -> str:
        return self.source.where(row)


def _timely(table: TableColumns) -> list[int]:
    return [at for at, name in enumerate(table.names) if name == "ts" or columns.is_timely(table, at)]


def by_tag(recording: ColumnSource, wanted: list[object]) -> list[TagColumns]:
    """Return the tags of each experiment in a long table, or nothing for any other recording."""
    if not isinstance(recording, TableColumns):
        return []
    asked = {str(one).casefold() for one in wanted if not str(one).isdecimal()}
    if (asked and asked <= _spellings(recording)) or not _timely(recording):
        return []
    runs = [at for at, name in enumerate(recording.names) if columns.EXPERIMENT.fullmatch(name.casefold())]
    readings = _readings(recording, runs)
    if not readings:
        return []

    def evidence(reading: TagColumns) -> tuple[int, bool, bool]:
        tag, value = (recording.names[at].casefold() for at in (reading.tag, reading.value))
        return len(asked & _spellings(reading)), bool(_TAG.search(tag)), bool(_VALUE.search(value))

    best = max(readings, key=evidence)
    if not any(evidence(best)):
        return []
    if not runs or len((run := recording.texts(runs[0])).categories) > len(run) / _SHORTEST_RUN:
        return [best]
    parts = [pd.Series(best.tags).where(run == name).array for name in run.categories]
    return [TagColumns(recording, best.tag, best.value, tags) for tags in parts]


def check_one_plant(recording: TableColumns, messages: Messages) -> None:
    """Warn of a wide table in which a column such as `room` has a few different values."""
    for at, name in enumerate(recording.names):
        cells = recording.table.examples(at) if _PLANT.fullmatch(name.casefold()) else []
        if 1 < len(plants := sorted(set(cells))) <= len(cells) / _SHORTEST_SERIES:
            messages.warn(f"{name} is {listing(plants, 3)}; if those are several plants, keep one's rows.")


def _spellings(recording: NamedColumns) -> set[str]:
    return {alias.casefold() for at in range(len(recording.names)) for alias in recording.aliases(at)}


def _readings(recording: TableColumns, runs: list[int]) -> list[TagColumns]:
    """Return the ways to read a table as a long one: one column of values, and one of repeated labels."""
    table = recording.table
    names = [name.casefold() for name in recording.names]
    taken = {*_timely(recording), *(flag.column for flag in quality.find_flags(recording, [])), *runs}
    rest = [column for column in range(len(names)) if column not in taken and table.examples(column)]
    named = [column for column in rest if _VALUE.search(names[column])]
    labels = [
        column
        for column in rest
        if column not in named and (table.holds_text(column) or (named and _TAG_NUMBER.search(names[column])))
    ]
    values = named or [column for column in rest if column not in labels]
    if not named and len(values) != 1:
        return []
    value = min(values, key=lambda column: (names[column] != "value", table.holds_text(column)))
    keys = [c for c in rest if c not in values and (table.holds_text(c) or _PLANT.fullmatch(names[c]))]
    # Beside other numbers, only a heading can tell tags from the modes of a wide table.
    if len(rest) > len(labels) + 1:
        labels = [column for column in labels if _TAG.search(names[column])]
    readings = [TagColumns(recording, tag, value, _series(recording, tag, keys)) for tag in labels]
    most = min(recording.rows / 2, MAX_COLUMNS)
    return [one for one in readings if 2 <= len(one.names) <= most and one.names[0].lower() not in SWITCH]


def _series(recording: TableColumns, tag: int, keys: list[int]) -> pd.Categorical:
    """Return each row's tag. One that several plants share gets the plant too, as in "room=attic/power"."""
    tags = recording.texts(tag)
    for key in keys:
        if key == tag or _STATE.search(recording.names[key].casefold()):
            continue
        plants = recording.texts(key)
        codes = pd.Series(plants.codes).mask(plants == "")
        shared = codes.groupby(tags.codes).transform(_tells_apart).to_numpy(bool)
        if shared.any():
            prefixes = np.where(shared, f"{label(recording, key)}=" + np.asarray(plants, object) + "/", "")
            names = prefixes + np.asarray(tags, object)
            tags = pd.Categorical(names, pd.unique(names))
    return tags


def _tells_apart(labels: pd.Series) -> bool:
    """Return whether labels come in one block each, or take turns, as no state of a single plant does."""
    labels = labels[labels.map(labels.value_counts()) >= _SHORTEST_SERIES]  # Rare ones may be mistyped.
    counts = labels.value_counts()
    changes = np.count_nonzero(np.diff(labels))
    return len(counts) > 1 and (changes == len(counts) - 1 or changes >= counts.sum() - counts.max())
