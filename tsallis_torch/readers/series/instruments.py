"""Find the table in what LabVIEW, an oscilloscope or a serial terminal saved, where that is no plain one."""

import contextlib
import datetime
import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.tables import Document, Table
from tsallis_torch.readers.tables.cells import is_number, spell, to_numbers
from tsallis_torch.readers.tables.delimited import cells_of, spread
from tsallis_torch.readers.tables.read import decimal_mark
from tsallis_torch.readers.tables.table import from_frame

_X = "X_Value"  # LabVIEW's time
# A label, a number and maybe its unit, as in "Load current: 1.5A".
_PAIR = re.compile(
    r"([^\W\d][^:=,;|]{0,40}?) *[:=] *([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(?![\d:])"
    r"(?: [^\s\d:=,;|]+(?=[,;|]|$)|[^\s\d:=,;|]*)"
)
_PREAMBLE = 20  # lines above a header
_STAMP = re.compile(r"\[?(\d[-\d./ T]{0,12}:\d\d[\d:.]*)")


def instrument_tables(document: Document, decimal: str | None, messages: Messages) -> list[Table]:
    """Return the tables of a log. An instrument's own layout is first rewritten, line for line."""
    sheet, lines = document.sheets[0] if document.sheets else ("", [""])
    if lines[0].lstrip('"').startswith("LabVIEW Measurement"):
        rows = _labview_rows(document, lines)
    elif table := _labelled_table(lines, decimal_mark(decimal)):
        return [table]
    else:
        rows = _oscilloscope_rows(lines, document.separator)
    if rows:
        document = replace(document, sheets=[(sheet, list(map("\t".join, rows)))], separator="\t")
    return document.tables(messages, decimal, torn=True)


def _oscilloscope_rows(lines: list[str], separator: str) -> list[list[str]]:
    """Fill in the times under a Start and an Increment, which only the header's second row gives, if any."""
    headers = (at for at, line in enumerate(lines[:_PREAMBLE]) if "increment" in line.casefold())
    top = next(headers, len(lines))
    rows = [cells_of(line, separator) for line in lines[top:]]
    names = [name.casefold() for name in rows[0]] if len(rows) > 2 else []
    if not {"start", "increment"} <= set(names):
        return []
    rows = [row + [""] * (len(names) - len(row)) for row in rows]
    column, other = names.index("start"), names.index("increment")
    start, step = to_numbers([rows[1][at].replace(",", ".") for at in (column, other)], ".")[0]
    if np.isnan(start + step) or any(row[column] for row in rows[2:]):
        return []
    rows[0][column], rows[1][column], rows[1][other] = "Time (s)", "", ""
    for count, row in enumerate(filter(any, rows[2:])):
        row[column] = spell(start + count * step)
    return [[]] * top + rows


def _labelled_table(lines: list[str], decimal: str | None) -> Table | None:
    """Return lines such as "duty: 60%, speed: 1500" as a table with a column for each label."""
    sample = spread(lines)
    if 2 * sum(len(_pairs(line)) > 1 for line in sample) <= len(sample):
        return None
    rows = list(map(_pairs, lines))
    ((labels, _),) = Counter(tuple(row) for row in rows if row).most_common(1)
    kept = np.array([tuple(row) == labels for row in rows])
    table = from_frame(pd.DataFrame([row for row in rows if tuple(row) == labels]), decimal)
    if len(others := np.flatnonzero(~kept & np.array([bool(line.strip()) for line in lines]))):
        table.messages.note(
            f"Skipped {counted(len(others), 'line')} with other labels or none, from line {others[0] + 1}."
        )
    return replace(table, lines=np.flatnonzero(kept) + 1, place="line")


def _pairs(line: str) -> dict[str, str]:
    """Return a line's numbers by their labels, after any timestamp. If one has no label, return nothing."""
    text = " ".join(line.split())
    stamp = _STAMP.match(text)
    text = text[stamp.end() :] if stamp else text
    if re.search(r"\d", _PAIR.sub("", text)):
        return {}
    pairs = dict(_PAIR.findall(text))
    return {"timestamp": stamp[1], **pairs} if stamp and pairs else pairs


def _labview_rows(document: Document, lines: list[str]) -> list[list[str]]:
    """Return only the names and rows of the segments of an .lvm file, each row with its time."""
    found = (re.match(rf'"?{_X}"?(.)', line) for line in lines)
    separator = next((match[1] for match in found if match), document.separator)
    document.allowance.spend("cells", sum(line.count(separator) for line in lines))
    segments = _Segments()
    return [segments.rewrite(cells_of(line, separator)) for line in lines]


class _Segments:
    """Follows the headers of a file. Each segment has its own start, and an X0 and a Delta_X by column."""

    def __init__(self) -> None:
        self.header: dict[str, list[str]] = {}
        self.key = ""  # the first cell of the line before
        self.names: list[str] = []
        self.row = 0  # within the segment
        self.readings: Counter[int] = Counter()  # of each column, within the segment
        self.origin: datetime.datetime | None = None  # the start of the first segment
        self.offset = 0.0  # added to the times of a segment that counts from its own start
        self.latest = -float("inf")

    def rewrite(self, cells: list[str]) -> list[str]:
        """Return the cells that a line has in the plain table."""
        key = cells[0] if cells else ""
        after_header = self.key == "***End_of_Header***" and "Channels" in self.header
        self.key = key or self.key
        if key == _X or (after_header and any(cells) and not any(map(is_number, cells))):
            self.key = _X
            cells = cells if key == _X else [_X, *cells[not key :]]
            names = cells[: cells.index("Comment")] if "Comment" in cells else cells
            repeated = names == self.names
            self.names = names
            self.row = 0
            self.readings.clear()
            headings = [f"{_X} (s)" if name == _X else name for name in names]
            return [] if repeated else self._with_clocks(headings, [f"{_X} (s)"] * len(names))
        if re.match(r"[A-Za-z*]", key):
            self.header[key] = cells
            return []
        if key and len(cells) == len(self.names) - 1 and "No" in self.header.get("X_Columns", []):
            cells = ["", *cells]  # The empty cell for the time was stripped.
        cells = (cells + [""] * len(self.names))[: len(self.names)]
        if not any(cells):
            return []
        if not self.row:
            self._begin(self._time(cells, 0))
        times = [self._time(cells, column) + self.offset for column in range(len(cells))]
        self.row += 1
        self.readings.update(column for column, cell in enumerate(cells) if cell)
        self.latest = times[0]
        mark = "," if "," in "".join(self.header.get("Delta_X", cells)) else "."
        spelt = [f"{time:.15g}".replace(".", mark) for time in times]
        return self._with_clocks(
            [spelt[at] if name == _X else cells[at] for at, name in enumerate(self.names)], spelt
        )

    def _has_several_rates(self) -> bool:
        """Return whether the channels' rates differ, and the file has no column of times for each."""
        return len(set(filter(None, self.header.get("Delta_X", [])[1:]))) > 1 and _X not in self.names[1:]

    def _with_clocks(self, cells: list[str], clocks: list[str]) -> list[str]:
        """Give each channel its own time if it needs one, as one column of times fits only the longest."""
        if not self._has_several_rates():
            return cells
        pairs = zip(clocks[1:], cells[1:], strict=True)
        return [entry for clock, cell in pairs for entry in (clock if cell else "", cell)]

    def _time(self, cells: list[str], column: int) -> float:
        if self.names[column] == _X and (cells[column] or column):
            return _number(cells[column])
        start, step, samples = (self._setting(key, max(column, 1)) for key in ("X0", "Delta_X", "Samples"))
        if self.row and _number(samples) == _number(step) == 1:
            return float("nan")  # Values that were written one by one have a Delta_X of 1, whatever the rate.
        count = self.readings[column] if column and self._has_several_rates() else self.row
        return _number(start or "0") + count * _number(step)

    def _setting(self, key: str, column: int) -> str:
        return "".join(self.header.get(key, [])[column : column + 1])

    def _begin(self, first: float) -> None:
        """Place a segment whose time starts again by the moment in its header."""
        stamp = f"{self._setting('Date', 1)} {self._setting('Time', 1)}".replace("/", "-")
        with contextlib.suppress(ValueError):
            start = datetime.datetime.fromisoformat(stamp).replace(tzinfo=None)
            self.origin = self.origin or start
            if first + self.offset <= self.latest:
                self.offset = (start - self.origin).total_seconds()


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return float("nan")
