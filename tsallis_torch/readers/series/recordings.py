"""What every kind of log offers: named columns that are read on request. A table is the first kind."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series.clock import is_timestamp, to_seconds
from tsallis_torch.readers.tables import Table
from tsallis_torch.readers.tables.cells import is_missing

BAD = math.inf
"""Stands for a reading that was logged as bad. NaN stands where nothing was logged."""

SWITCH = {"true": "1", "false": "0", "on": "1", "off": "0"}
_TALLEST_HEADER = 4  # rows. A taller one begins with an instrument's settings, and its names come last.
_UNIT = re.compile(r"\s*[\[(]([^\[\]()]*)[\])]\s*$")


def split_unit(name: str) -> tuple[str, str]:
    """Return "Time" and "ms" for "Time (ms)"."""
    unit = _UNIT.search(name)
    return (name[: unit.start()], unit[1].strip()) if unit else (name, "")


class NamedColumns(Protocol):
    """Columns to choose from.

    Attributes:
        names: of the columns, and "" where one has none.
        rows: the length of the longest column.
    """

    names: list[str]
    rows: int

    def aliases(self, column: int) -> list[str]:
        """Return the other names to which a column answers."""


class ColumnSource(NamedColumns, Protocol):
    """Columns that were logged together."""

    def numbers(self, columns: Sequence[int], messages: Messages) -> list[np.ndarray]:
        """Return some columns in float64, with NaN where a cell is empty and `BAD` where it is no reading."""

    def texts(self, column: int) -> pd.Categorical:
        """Return a column as it is written."""

    def is_stamped(self, column: int) -> bool:
        """Return whether a column holds dates or times of day."""

    def seconds(self, column: int) -> np.ndarray:
        """Return such a column as seconds."""

    def lines(self) -> np.ndarray | None:
        """Return the line that each row came from, if rows have lines."""

    def where(self, row: int) -> str:
        """Return a row's place, for a message."""


class TableColumns:
    """A table. Under a header of several rows, a column answers to its cell in any of them."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.rows = len(table.lines)
        # Rows of units or of groups repeat themselves, and the row of names does not.
        rows = table.header if len(table.header) <= _TALLEST_HEADER else table.header[::-1]
        names = max(rows, key=lambda row: len(set(filter(None, row))), default=[""] * table.width)
        self.names = list(names)
        while self.names and not self.names[-1] and not table.examples(len(self.names) - 1):
            self.names.pop()  # what a separator at the end of each line leaves

    def aliases(self, column: int) -> list[str]:
        cells = [row[column] for row in self.table.header]
        return [*cells, " ".join(filter(None, cells)), split_unit(self.names[column])[0]]

    def numbers(self, columns: Sequence[int], messages: Messages) -> list[np.ndarray]:
        bad: dict[int, np.ndarray] = {}
        table = replace(self.table, parse=partial(self._parse, messages, bad), messages=messages)
        texts = [at for at in range(table.width) if at not in columns and table.holds_text(at)]
        # Dates such as 21.12.2026 must have no say in the choice of the decimal mark.
        table.sample = table.sample.copy()
        table.sample[:, texts] = ""
        numbers = table.load([], {column: label(self, column) for column in columns}).numbers
        return [np.where(bad[column], BAD, numbers[column]) for column in columns]

    def texts(self, column: int) -> pd.Categorical:
        return replace(self.table, messages=Messages()).load([column], {}).texts[column]

    def _parse(
        self,
        messages: Messages,
        bad: dict[int, np.ndarray],
        texts: Sequence[int],
        numbers: Sequence[int],
        decimal: str,
    ) -> pd.DataFrame:
        """Parse as a plant means it: ON is 1, 50% is 50, and a word such as "Bad Input" goes into `bad`."""
        frame = self.table.parse(texts, numbers, decimal).copy()
        for column in numbers:
            if frame[column].dtype.kind in "fiu":
                bad[column] = np.isinf(frame[column].to_numpy(float))
                frame[column] = frame[column].mask(bad[column])
                continue
            cells = frame[column].astype(object).fillna("").astype(str).str.strip().str.rstrip("%")
            cells = cells.str.lower().map(SWITCH).fillna(cells)
            wordy = ~cells.str.contains(r"\d")
            if words := [word for word in cells[wordy].unique() if not is_missing(word)]:
                messages.warn(
                    f"{label(self, column)} holds {listing(map(repr, words), 3)} in place of numbers; "
                    "those rows count as missing."
                )
            bad[column] = cells.isin(words).to_numpy()
            frame[column] = cells.mask(wordy, "").astype(object)
        return frame

    def is_stamped(self, column: int) -> bool:
        cells = self.table.examples(column)
        cells = cells[:: len(cells) // 20 + 1]
        return 2 * sum(map(is_timestamp, cells)) > len(cells)

    def seconds(self, column: int) -> np.ndarray:
        return to_seconds(np.asarray(self.texts(column), object))

    def lines(self) -> np.ndarray:
        return self.table.lines

    def where(self, row: int) -> str:
        return self.table.where(row) + (f" of {self.table.sheet}" if self.table.sheet else "")


def label(recording: NamedColumns, column: int) -> str:
    """Return a column's name or, if it has none, its position."""
    return recording.names[column] or f"column {column + 1}"
