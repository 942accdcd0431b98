"""Show a historian's long table, with a row for each tag and time, as a column for each tag."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series import columns, quality
from tsallis_torch.readers.series.clock import Clock, to_seconds
from tsallis_torch.readers.series.recordings import BAD, ColumnSource, TableColumns, label, split_unit
from tsallis_torch.readers.tables.table import MAX_COLUMNS

_TAG = re.compile(
    r"tag|name|point|signal|channel|variable|item|sensor|field|metric|param|node|kanal|messstelle"
)
_VALUE = re.compile(r"(?:value|val|reading|wert|valeur|valore?|waarde|result)s?(?:$|[\W_])|^value|^v$")
_MILLISECONDS = re.compile(r"milli\w*|msec|ms")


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
        for flag, bad in self._flags.items():
            values[bad[chosen]] = BAD
            quality.tell_of_flags(self.source, flag, bad & np.isin(np.arange(self.rows), chosen), messages)
        return np.split(values, np.cumsum([len(one) for one in rows])[:-1])

    @cached_property
    def _flags(self) -> dict[int, np.ndarray]:
        return quality.flag_columns(self.source, [self.tag, self.value])

    def clock(self, time: object, messages: Messages) -> Clock:
        """Return the time of every row of the table. A date, a time of day and milliseconds add up."""
        table = self.source
        if time is None:
            raise ValueError(f"only their times can line up the tags; leave out {option('time', 'none')}.")
        if time != "auto":
            return columns.read_clock(table, columns.find(table, "time", time)[0], messages)
        timely = [c for c in _timely(table) if c not in (self.tag, self.value)]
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
    return [column for column in range(len(table.names)) if columns.is_timely(table, column)]


def by_tag(recording: ColumnSource, wanted: list[object]) -> list[TagColumns]:
    """Return the tags of each experiment in a long table, or nothing for any other recording."""
    if not isinstance(recording, TableColumns):
        return []
    names = [name.casefold() for name in recording.names]
    asked = {str(one).casefold() for one in wanted if not str(one).isdecimal()}
    if (asked and asked <= {*names}) or not (timely := _timely(recording)):
        return []
    table = recording.table
    flags = quality.flag_columns(recording, [])
    runs = [column for column, name in enumerate(names) if columns.EXPERIMENT.fullmatch(name)]
    rest = [c for c in range(len(names)) if c not in (*timely, *flags, *runs) and table.examples(c)]
    headed = [column for column in rest if _TAG.search(names[column])]
    numeric = [column for column in rest if not table.holds_text(column) and column not in headed]
    values = [column for column in rest if _VALUE.search(names[column]) and column not in headed] or numeric
    values.sort(key=lambda column: (names[column] != "value", table.holds_text(column)))
    if not values or not (len(numeric) == 1 or (headed and _VALUE.search(names[values[0]]))):
        return []
    options = []
    for column in rest:
        if column != values[0] and (column in headed or table.holds_text(column)):
            tags = recording.texts(column)
            if 2 <= len(tags.categories) <= min(len(tags) / 2, MAX_COLUMNS):
                found = TagColumns(recording, column, values[0], tags)
                known = {alias.casefold() for at in range(len(found.names)) for alias in found.aliases(at)}
                options.append(((len(asked & known), column in headed, table.holds_text(column)), found))
    if not options:
        return []
    best = max(options, key=lambda option: option[0])[1]
    if not runs or len((run := recording.texts(runs[0])).categories) > len(run) / 20:
        return [best]
    parts = [pd.Series(best.tags).where(run == name).array for name in run.categories]
    return [TagColumns(recording, best.tag, best.value, tags) for tags in parts]
