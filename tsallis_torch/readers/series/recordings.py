"""Show a table, or the variables of an .npz or a .mat file, as named columns that are read on request."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.arrays import Archive, holds_arrays, real
from tsallis_torch.readers.matlab import is_matlab, read_variables
from tsallis_torch.readers.series.instruments import instrument_tables
from tsallis_torch.readers.tables import Table, read_document
from tsallis_torch.readers.tables.cells import clean, is_missing
from tsallis_torch.readers.tables.dates import are_timestamps
from tsallis_torch.readers.tables.table import check_cells

BAD = math.inf
"""Stands for a reading that was logged as bad. NaN stands where nothing was logged."""

SWITCH = {"true": "1", "false": "0", "on": "1", "off": "0"}
Signals = dict["Column", np.ndarray]  # the readings of the chosen columns
_TALLEST_HEADER = 4  # rows. A taller one begins with an instrument's settings, and its names come last.
_UNIT = re.compile(r"\s*[\[(]([^\[\]()]*)[\])]\s*$")


def split_unit(name: str) -> tuple[str, str]:
    """Return "Time" and "ms" for "Time (ms)"."""
    unit = _UNIT.search(name)
    return (name[: unit.start()], unit[1].strip()) if unit else (name, "")


@dataclass(eq=False)
class Column:
    """A column to choose. It prints as its name or, if that is "", as its position."""

    at: int  # its position, from 0
    name: str
    aliases: list[str]  # the other names to which it answers
    read: Callable[[], Any]  # returns a stored array, a table's cells as text, or the row numbers of a tag
    stamped: bool = False  # whether it holds dates or times of day
    textual: bool = False  # whether a table's cells are text rather than numbers
    examples: list[str] = field(default_factory=list)  # some of a table's cells that are not missing
    clock: "Column | None" = None  # its times, if the file names them

    def __str__(self) -> str:
        return self.name or f"column {self.at + 1}"

    def texts(self) -> pd.Categorical:
        """Return the cells as they are written."""
        cells = self.read()
        return cells if isinstance(cells, pd.Categorical) else pd.Categorical(cells.astype(str))


@dataclass(eq=False)
class Recording:
    """Columns that were logged together: those of a table, or else arrays of any lengths."""

    columns: list[Column]
    rows: int  # of the longest column
    place: str  # follows a row's number in messages, as " of Sheet2" does
    table: Table | None = None
    scalars: dict[str, float] = field(default_factory=dict)  # the file's variables of one number

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def where(self, row: int) -> str:
        """Return a row's place, for a message."""
        return (self.table.where(row) if self.table else f"row {row + 1}") + self.place

    def describe(self) -> str:
        """Return "1 time, 2 u and 3 y"."""
        if not any(self.names):
            return f"1 to {len(self.columns)}, with no names"
        return listing((f"{column.at + 1} {column.name or '(no name)'}" for column in self.columns), 60)

    def find(self, keyword: str, wanted: object) -> list[Column]:
        """Return the column with this name or position from 1, or all the columns of a matrix so named."""
        text = clean(str(wanted))
        is_position = text.isdecimal() and 1 <= int(text) <= len(self.columns)
        found = [] if is_position and isinstance(wanted, Integral) else self._named(text)
        matrices = {re.sub(r":\d+$", "", column.name) for column in found}
        if len(found) > 1 and (len(matrices) > 1 or matrices == {found[0].name}):
            choices = listing(f"{column.at + 1} {column.name}" for column in found)
            raise ValueError(f"{option(keyword, wanted)} fits {choices}; give one by its position.")
        if found or is_position:
            return found or [self.columns[int(text) - 1]]
        hint = "".join(f" Is it {name}?" for name in difflib.get_close_matches(text, self.names, 1))
        if text == "0":
            hint = " Positions count from 1."
        raise ValueError(f"{option(keyword, wanted)} is none of the columns: {self.describe()}.{hint}")

    def _named(self, text: str) -> list[Column]:
        # T is a temperature and t the time, so letter case counts wherever it can.
        for fold in (str, str.casefold):
            by_name = [column for column in self.columns if fold(text) == fold(column.name)]
            found = by_name or [column for column in self.columns if fold(text) in map(fold, column.aliases)]
            if text and found:
                return found
        return []

    def numbers(self, columns: list[Column], messages: Messages, rows: Any = slice(None)) -> list[np.ndarray]:
        """Return some columns in float64, with NaN where a cell is empty and `BAD` where it is no reading."""
        if self.table is None:
            return [real(column.name, column.read()[rows]) for column in columns]
        table = replace(self.table, lines=self.table.lines[rows], messages=messages)
        names = {column.at: str(column) for column in columns}
        # Dates such as 21.12.2026 must have no say in the choice of the decimal mark.
        texts = [column.at for column in self.columns if column.textual and column not in columns]
        decimal = table.decimal_for(texts, names)
        frame = table.parse([], list(names), decimal).iloc[rows]
        return [_readings(table, frame[column.at], str(column), decimal) for column in columns]


def _readings(table: Table, cells: pd.Series, name: str, decimal: str) -> np.ndarray:
    """Return cells as a plant means them: ON is 1, 50% is 50, and a word such as "Bad Input" is `BAD`."""
    if cells.dtype.kind in "fiu":
        return np.where(np.isinf(cells), BAD, cells)
    cells = cells.astype(object).fillna("").astype(str).str.strip().str.rstrip("%")
    cells = cells.str.lower().map(SWITCH).fillna(cells)
    wordy = ~cells.str.contains(r"\d")
    if words := [word for word in cells[wordy].unique() if not is_missing(word)]:
        table.messages.warn(
            f"{name} holds {listing(map(repr, words), 3)} in place of numbers; those rows count as missing."
        )
    values, _ = table.numbers(cells.mask(wordy, ""), name, decimal)
    return np.where(cells.isin(words), BAD, values)


def read_recordings(path: Path, messages: Messages, decimal: str | None, **options: Any) -> list[Recording]:
    """Return a file's tables or experiments. `options` are those of `read_document`."""
    if is_matlab(path):
        arrays, labels = read_variables(path)
        stored = {name: [_Stored(one.shape, one.dtype, one.view) for one in arrays[name]] for name in arrays}
        return _from_variables(stored, labels)
    if holds_arrays(path):
        return _from_variables(_npz_variables(Archive(path, "uy")), {})
    document = read_document(path, messages, **options)
    return list(map(_from_table, instrument_tables(document, decimal, messages)))


def _from_table(table: Table) -> Recording:
    """Return a table's columns. Under a header of several rows, each answers to its cell in any of them."""
    # Rows of units or of groups repeat themselves, and the row of names does not.
    rows = table.header if len(table.header) <= _TALLEST_HEADER else table.header[::-1]
    names = max(rows, key=lambda row: len(set(filter(None, row))), default=[""] * table.width)
    columns = []
    for at, name in enumerate(names):
        headings = [row[at] for row in table.header]
        aliases = [*headings, " ".join(filter(None, headings)), split_unit(name)[0]]
        read = partial(table.texts, at)
        cells = table.examples(at)
        columns.append(Column(at, name, aliases, read, are_timestamps(cells), table.holds_text(at), cells))
    while columns and not columns[-1].name and not columns[-1].examples:
        columns.pop()  # what a separator at the end of each line leaves
    return Recording(columns, len(table.lines), table.sheet and f" of {table.sheet}", table)


class _Stored(NamedTuple):
    """An array that is read when it is first needed."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]

    @property
    def width(self) -> int:
        """Return the number of columns, which is 0 for anything but a vector or a matrix."""
        sizes = [size for size in self.shape if size != 1]
        return math.prod(sizes) // max(sizes) if len(sizes) in (1, 2) and all(sizes) else 0

    def column(self, at: int) -> np.ndarray:
        """Return a column. Time runs along the longer axis."""
        matrix = np.atleast_2d(self.read().squeeze())
        return matrix[at] if len(matrix) < matrix.shape[1] else matrix[:, at]


def _npz_variables(archive: Archive) -> dict[str, list[_Stored]]:
    """Return each variable's array for each experiment. An array is unpacked only if it is needed."""
    variables: dict[str, list[_Stored]] = {}
    for key in archive.members:
        shape, dtype = archive.header(key)
        read = partial(archive.read, key)
        if dtype.names:
            for part in dtype.names:
                stored = _Stored(shape + dtype[part].shape, dtype[part].base, partial(read, part))
                variables[f"{key}.{part}"] = [stored]
        elif len(shape) == 3 and shape[1] > max(shape[2], 1):  # experiments, rows, channels
            check_cells(1, shape[0])
            variables[key] = [_Stored(shape[1:], dtype, partial(read, at)) for at in range(shape[0])]
        else:
            variables[key] = [_Stored(shape, dtype, read)]
    return variables


def _from_variables(variables: dict[str, list[_Stored]], labels: dict[str, str]) -> list[Recording]:
    """Return each experiment. A variable has an array for each, or one, such as the time, for them all."""
    scalars = {}
    count = 0
    for name, arrays in variables.items():
        for number, array in enumerate(arrays, 1):
            if array.width:
                count = max(count, number)
            elif math.prod(array.shape) == 1 and array.dtype.kind in "fiu":
                scalars[name] = float(array.read().item())
    if not count:
        raise ValueError(f"it holds {counted(len(variables), 'variable')}, and no vector or matrix to read.")
    variables = {name: arrays * count if len(arrays) == 1 else arrays for name, arrays in variables.items()}
    recordings = []
    for at in range(count):
        own = {name: each[at] for name, each in variables.items() if at < len(each) and each[at].width}
        rows = max((max(array.shape) for array in own.values()), default=0)
        place = f" of experiment {at + 1}" if count > 1 else ""
        recordings.append(Recording(_columns(own, labels, scalars), rows, place, scalars=scalars))
    return recordings


def _columns(arrays: dict[str, _Stored], labels: dict[str, str], scalars: dict[str, float]) -> list[Column]:
    """Return the columns. Those of a matrix y are y:1, y:2 and so on, and all answer to y."""
    columns: dict[str, Column] = {}  # by path
    for variable, array in arrays.items():
        check_cells(1, array.width)
        struct, label = variable.partition(".")[0], labels.get(variable)
        for at in range(array.width):
            suffix = f":{at + 1}" if array.width > 1 else ""
            names = [variable + suffix, variable]
            if label:
                names += [f"{struct}.{label}{suffix}", f"{struct}.{label.split(':')[0]}"]
            # A struct's field answers without the struct's name, too.
            aliases = [name.split(".", cut)[-1] for name in names for cut in range(name.count(".") + 1)]
            name = (label or variable) + suffix
            read = partial(array.column, at)
            columns[variable + suffix] = Column(len(columns), name, aliases, read, array.dtype.kind in "MmU")
    uses = Counter(column.name for column in columns.values())
    for path, column in columns.items():
        column.name = column.name if uses[column.name] == 1 else path
        # A signal in a struct Y may name its column of times, in the struct X, by an XIndex.
        signal, _, part = path.rpartition(".")
        if index := scalars.get(f"{signal}.XIndex"):
            column.clock = columns.get(re.sub(r"\bY(\(\d+\))?$", f"X({index:g})", signal) + f".{part}")
    return list(columns.values())
