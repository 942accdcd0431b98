"""Show a historian's long table, with a row for each tag and time, as a column for each tag."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series.clock import Clock, may_be_time, read_clock
from tsallis_torch.readers.series.quality import apply_flags, find_flags
from tsallis_torch.readers.series.recordings import BAD, SWITCH, Column, Recording, split_unit
from tsallis_torch.readers.tables.dates import to_seconds
from tsallis_torch.readers.tables.table import MAX_COLUMNS

EXPERIMENT = re.compile(r"(?:experiment|exp|episode|run|trial|batch|segment)(?:[ _]?(?:id|no|nr|number))?")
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


class Tags(Recording):
    """The tags in some rows of a long table. Unlike other columns, each has its own length and times."""

    def __init__(self, source: Recording, tag: Column, value: Column, tags: pd.Categorical) -> None:
        super().__init__([], source.rows, source.place, source.table)
        self.source = source
        self.tag = tag
        self.value = value
        self.tags = tags  # NaN in the rows of other experiments
        for at, name in enumerate(filter(None, tags.categories)):
            # A tag answers without its server, folder or loop too.
            tails = [name[mark.end() :] for mark in re.finditer(r"[./\\:=]", name)]
            aliases = [name, split_unit(name)[0], *tails]
            self.columns.append(Column(at, name, aliases, partial(_rows_of, tags, name)))

    def numbers(self, columns: list[Column], messages: Messages, rows: Any = slice(None)) -> list[np.ndarray]:
        # Other tags may hold text, so only the chosen ones are parsed.
        chosen = np.concatenate([column.read() for column in columns])
        (readings,) = self.source.numbers([self.value], messages, chosen)
        values = np.full(self.rows, np.nan)
        values[chosen] = np.where(np.isnan(readings), BAD, readings)
        apply_flags(self.source, {self.value: values}, messages, self.tag)
        return [values[column.read()][rows] for column in columns]

    def clock(self, time: object, messages: Messages) -> Clock:
        """Return the time of every row of the table. A date, a time of day and milliseconds add up."""
        if time is None:
            raise ValueError(f"only their times can line up the tags; leave out {option('time', 'none')}.")
        if time != "auto":
            return read_clock(self.source, self.source.find("time", time)[0], messages)
        clocks = [column for column in _clocks(self.source) if column not in (self.tag, self.value)]
        clocks.sort(key=lambda column: -len(set(column.examples)))  # A query's start is no clock.
        stamped = [column for column in clocks if column.stamped]
        if not stamped:
            return read_clock(self.source, clocks[0], messages)
        timed = [column for column in stamped if ":" in column.examples[0]] or stamped
        stamps = np.asarray(timed[0].texts(), object)
        if (days := [column for column in stamped if column not in timed]) and re.match(r"\d+:", max(stamps)):
            stamps = np.asarray(days[0].texts(), object) + " " + stamps
        seconds = to_seconds(stamps)
        for column in self.source.columns:
            if _MILLISECONDS.fullmatch(column.name.casefold()) and not (seconds % 1 > 0).any():
                seconds += self.source.numbers([column], messages)[0] % 1000 / 1000
        return Clock(str(timed[0]), seconds, "s")


def _rows_of(tags: pd.Categorical, name: str) -> np.ndarray:
    return np.flatnonzero(tags == name)


def _clocks(recording: Recording) -> list[Column]:
    return [column for column in recording.columns if column.name == "ts" or may_be_time(column)]


def by_tag(recording: Recording, wanted: list[object]) -> list[Recording]:
    """Return the tags of each experiment in a long table, and any other recording as it is."""
    asked = {str(one).casefold() for one in wanted if not str(one).isdecimal()}
    if not recording.table or (asked and asked <= _spellings(recording)) or not _clocks(recording):
        return [recording]

    def evidence(layout: Tags) -> tuple[int, bool, bool]:
        tag, value = layout.tag.name.casefold(), layout.value.name.casefold()
        return len(asked & _spellings(layout)), bool(_TAG.search(tag)), bool(_VALUE.search(value))

    runs = [column for column in recording.columns if EXPERIMENT.fullmatch(column.name.casefold())]
    best = max(_long_layouts(recording, runs), key=evidence, default=None)
    if best is None or not any(evidence(best)):
        return [recording]
    if not runs or len((run := runs[0].texts()).categories) > len(run) / _SHORTEST_RUN:
        return [best]
    parts = [pd.Series(best.tags).where(run == name).array for name in run.categories]
    return [Tags(recording, best.tag, best.value, tags) for tags in parts]


def check_one_plant(recording: Recording, messages: Messages) -> None:
    """Warn of a wide table in which a column such as `room` has a few different values."""
    for column in recording.columns:
        plants = sorted(set(column.examples)) if _PLANT.fullmatch(column.name.casefold()) else []
        if 1 < len(plants) <= len(column.examples) / _SHORTEST_SERIES:
            messages.warn(f"{column} is {listing(plants, 3)}; if those are several plants, keep one's rows.")


def _spellings(recording: Recording) -> set[str]:
    return {alias.casefold() for column in recording.columns for alias in column.aliases}


def _long_layouts(recording: Recording, runs: list[Column]) -> Iterator[Tags]:
    """Yield the ways to read a table as a long one: one column of values, and one of repeated labels."""
    taken = {*_clocks(recording), *(flag.column for flag in find_flags(recording, [])), *runs}
    rest = {one: one.name.casefold() for one in recording.columns if one not in taken and one.examples}
    named = [column for column, name in rest.items() if _VALUE.search(name)]
    others = [column for column in rest if column not in named]
    labels = [column for column in others if column.textual or (named and _TAG_NUMBER.search(rest[column]))]
    values = named or [column for column in rest if column not in labels]
    if not named and len(values) != 1:
        return
    value = min(values, key=lambda column: (rest[column] != "value", column.textual))
    keys = [one for one in others if one is not value and (one.textual or _PLANT.fullmatch(rest[one]))]
    for tag in labels:
        # Beside other numbers, only a heading can tell tags from the modes of a wide table.
        if len(rest) == len(labels) + 1 or _TAG.search(rest[tag]):
            tags = _with_plants(tag, keys)
            names = list(filter(None, tags.categories))
            if 2 <= len(names) <= min(recording.rows / 2, MAX_COLUMNS) and names[0].lower() not in SWITCH:
                yield Tags(recording, tag, value, tags)


def _with_plants(tag: Column, keys: list[Column]) -> pd.Categorical:
    """Return each row's tag. One that several plants share gets the plant too, as in "room=attic/power"."""
    tags = tag.texts()
    for key in keys:
        if key is tag or _STATE.search(key.name.casefold()):
            continue
        plants = key.texts()
        codes = pd.Series(plants.codes).mask(plants == "")
        shared = codes.groupby(tags.codes).transform(_tells_apart).to_numpy(bool)
        if shared.any():
            prefixes = np.where(shared, f"{key}=" + np.asarray(plants, object) + "/", "")
            names = prefixes + np.asarray(tags, object)
            tags = pd.Categorical(names, pd.unique(names))
    return tags


def _tells_apart(labels: pd.Series) -> bool:
    """Return whether labels come in one block each, or take turns, as no state of a single plant does."""
    labels = labels[labels.map(labels.value_counts()) >= _SHORTEST_SERIES]  # Rare ones may be mistyped.
    counts = labels.value_counts()
    changes = np.count_nonzero(np.diff(labels))
    return len(counts) > 1 and (changes == len(counts) - 1 or changes >= counts.sum() - counts.max())
