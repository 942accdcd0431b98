"""Show a table and a set of arrays in one way: as named columns that are read on request."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.arrays import holds_arrays, open_archive, real
from tsallis_torch.readers.matlab import is_matlab, read_variables
from tsallis_torch.readers.series.clock import is_timestamp, to_seconds
from tsallis_torch.readers.tables import Table, read_tables
from tsallis_torch.readers.tables.cells import is_missing
from tsallis_torch.readers.tables.table import check_cells

_SWITCH = {"true": "1", "false": "0", "on": "1", "off": "0"}
_UNIT = re.compile(r"\s*[\[(]([^\[\]()]*)[\])]\s*$")


def split_unit(name: str) -> tuple[str, str]:
    """Return "Time" and "ms" for "Time (ms)"."""
    unit = _UNIT.search(name)
    return (name[: unit.start()], unit[1].strip()) if unit else (name, "")


class ColumnSource(Protocol):
    """Columns that were logged together.

    Attributes:
        names: of the columns, and "" where one has none.
        rows: the length of the longest column.
    """

    names: list[str]
    rows: int

    def aliases(self, column: int) -> list[str]:
        """Return the other names to which a column answers."""

    def numbers(self, columns: Sequence[int], messages: Messages) -> list[np.ndarray]:
        """Return some columns in float64, with NaN where a value is missing."""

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
        names = max(table.header, key=lambda row: len(set(filter(None, row))), default=[""] * table.width)
        self.names = list(names)
        while self.names and not self.names[-1] and not table.examples(len(self.names) - 1):
            self.names.pop()  # what a separator at the end of each line leaves

    def aliases(self, column: int) -> list[str]:
        cells = [row[column] for row in self.table.header]
        return [*cells, " ".join(filter(None, cells)), split_unit(self.names[column])[0]]

    def numbers(self, columns: Sequence[int], messages: Messages) -> list[np.ndarray]:
        table = replace(self.table, parse=partial(self._parse, messages), messages=messages)
        texts = [
            column for column in range(table.width) if column not in columns and table.holds_text(column)
        ]
        # Dates such as 21.12.2026 must have no say in the choice of the decimal mark.
        table.sample = table.sample.copy()
        table.sample[:, texts] = ""
        numbers = table.load([], {column: label(self, column) for column in columns}).numbers
        return [numbers[column] for column in columns]

    def _parse(
        self, messages: Messages, texts: Sequence[int], numbers: Sequence[int], decimal: str
    ) -> pd.DataFrame:
        """Parse as a plant means it: ON is 1, 50% is 50, and a word such as "Bad Input" is no value."""
        frame = self.table.parse(texts, numbers, decimal).copy()
        for column in numbers:
            if frame[column].dtype.kind in "fiu":
                frame[column] = frame[column].replace([math.inf, -math.inf], math.nan)
                continue
            cells = frame[column].astype(object).fillna("").astype(str).str.strip().str.rstrip("%")
            cells = cells.str.lower().map(_SWITCH).fillna(cells)
            wordy = ~cells.str.contains(r"\d")
            if words := [word for word in cells[wordy].unique() if not is_missing(word)]:
                messages.warn(
                    f"{label(self, column)} holds {listing(map(repr, words), 3)} in place of numbers; "
                    "those rows count as missing."
                )
            frame[column] = cells.mask(wordy, "").astype(object)
        return frame

    def is_stamped(self, column: int) -> bool:
        cells = self.table.examples(column)
        cells = cells[:: len(cells) // 20 + 1]
        return 2 * sum(map(is_timestamp, cells)) > len(cells)

    def seconds(self, column: int) -> np.ndarray:
        return to_seconds(np.asarray(self.table.load([column], {}).texts[column], object))

    def lines(self) -> np.ndarray:
        return self.table.lines

    def where(self, row: int) -> str:
        return self.table.where(row) + (f" of {self.table.sheet}" if self.table.sheet else "")


@dataclass
class _Channel:
    """One column of an array that is read when it is first needed."""

    variable: str
    rows: int
    dtype: np.dtype
    read: Callable[[], np.ndarray]


class ArrayColumns:
    """Arrays side by side. The columns of a matrix y are y:1, y:2 and so on, and all answer to y."""

    def __init__(self, channels: dict[str, _Channel], place: str) -> None:
        self.names = list(channels)
        self.channels = list(channels.values())
        self.place = place
        self.rows = max((channel.rows for channel in self.channels), default=0)

    def aliases(self, column: int) -> list[str]:
        # A struct's field answers without the struct's name, too.
        names = self.names[column], self.channels[column].variable
        return [name.split(".", cut)[-1] for name in names for cut in range(name.count(".") + 1)]

    def numbers(self, columns: Sequence[int], messages: Messages) -> list[np.ndarray]:
        return [real(self.names[column], self.channels[column].read()) for column in columns]

    def is_stamped(self, column: int) -> bool:
        return self.channels[column].dtype.kind in "MmU"

    def seconds(self, column: int) -> np.ndarray:
        values = self.channels[column].read()
        if values.dtype.kind == "U":
            return to_seconds(values.astype(object))
        return (values - values[np.isnat(values).argmin()]) / np.timedelta64(1, "s")

    def lines(self) -> None:
        return None

    def where(self, row: int) -> str:
        return f"row {row + 1}{self.place}"


def label(recording: ColumnSource, column: int) -> str:
    """Return a column's name or, if it has none, its position."""
    return recording.names[column] or f"column {column + 1}"


def open_recordings(
    path: Path, messages: Messages, **options: Any
) -> tuple[list[ColumnSource], dict[str, float]]:
    """Return the recordings in a file, of which there is at least one, and its variables of one number."""
    if is_matlab(path):
        variables: dict[str, list[_Stored]] = {
            name: [(array.shape, array.dtype, array.view) for array in arrays]
            for name, arrays in read_variables(path).items()
        }
        return _from_arrays(variables)
    if holds_arrays(path):
        return _from_arrays(_npz_variables(path))
    return [TableColumns(table) for table in read_tables(path, messages, **options)], {}


_Stored = tuple[tuple[int, ...], np.dtype, Callable[[], np.ndarray]]
"""An array's shape, its dtype, and the function that reads it."""


def _npz_variables(path: Path) -> dict[str, list[_Stored]]:
    arrays: dict[str, np.ndarray] = {}

    def read(key: str, part: Any) -> np.ndarray:
        if key not in arrays:
            with open_archive(path, "uy") as archive:
                arrays[key] = archive.read(key)
        return arrays[key][part]

    variables: dict[str, list[_Stored]] = {}
    with open_archive(path, "uy") as archive:
        for key in archive.keys:
            shape, dtype = archive.header(key)
            if dtype.names:
                for field in dtype.names:
                    stored = shape + dtype[field].shape, dtype[field].base, partial(read, key, field)
                    variables[f"{key}.{field}"] = [stored]
            elif len(shape) == 3 and shape[1] > max(shape[2], 1):  # experiments, rows, channels
                check_cells(1, shape[0])
                variables[key] = [(shape[1:], dtype, partial(read, key, at)) for at in range(shape[0])]
            else:
                variables[key] = [(shape, dtype, partial(read, key, ...))]
    return variables


def _from_arrays(variables: dict[str, list[_Stored]]) -> tuple[list[ColumnSource], dict[str, float]]:
    """Lay the variables side by side, with time along the longer axis of each."""
    experiments: list[dict[str, _Channel]] = []
    scalars = {}
    for name, arrays in variables.items():
        for at, (shape, dtype, read) in enumerate(arrays):
            sizes = sorted(size for size in shape if size != 1)
            if not sizes and dtype.kind in "fiu":
                scalars[name] = float(read().item())
            if len(sizes) not in (1, 2) or not sizes[0]:
                continue
            width = sizes[0] if len(sizes) == 2 else 1
            check_cells(1, width)
            experiments += [{} for _ in range(at + 1 - len(experiments))]
            for column in range(width):
                channel = _Channel(name, sizes[-1], dtype, partial(_column, read, column))
                experiments[at][f"{name}:{column + 1}" if width > 1 else name] = channel
    if not experiments:
        raise ValueError(f"it holds {counted(len(variables), 'variable')}, and no vector or matrix to read.")
    # One vector, such as the time, may serve every experiment.
    shared = {name: c for name, c in experiments[0].items() if len(variables[c.variable]) == 1}
    places = [f" of experiment {at + 1}" * (len(experiments) > 1) for at in range(len(experiments))]
    return [
        ArrayColumns(
            {name: (shared | found)[name] for name in experiments[0] if name in shared | found}, place
        )
        for found, place in zip(experiments, places, strict=True)
    ], scalars


def _column(read: Callable[[], np.ndarray], column: int) -> np.ndarray:
    array = read().squeeze()
    if array.ndim == 1:
        return array
    return array[column] if len(array) < array.shape[1] else array[:, column]
