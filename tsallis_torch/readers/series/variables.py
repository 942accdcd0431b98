"""Show the variables of an .npz or a .mat file as columns."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.arrays import open_archive, real
from tsallis_torch.readers.matlab import read_variables
from tsallis_torch.readers.series.clock import to_seconds
from tsallis_torch.readers.series.recordings import ColumnSource
from tsallis_torch.readers.tables.table import check_cells

Recordings = tuple[list[ColumnSource], dict[str, float]]
"""The recordings in a file, of which there is at least one, and its variables of one number."""

_Stored = tuple[tuple[int, ...], np.dtype, Callable[[], np.ndarray]]
"""An array's shape, its dtype, and the function that reads it."""


@dataclass
class _Channel:
    """One column of an array that is read when it is first needed."""

    variable: str
    label: str  # the name that the file gives it in words, or ""
    rows: int
    dtype: np.dtype
    read: Callable[[], np.ndarray]


class ArrayColumns:
    """Arrays side by side. The columns of a matrix y are y:1, y:2 and so on, and all answer to y."""

    def __init__(self, channels: dict[str, _Channel], place: str, scalars: dict[str, float]) -> None:
        self.scalars = scalars
        self.paths = list(channels)
        self.channels = list(channels.values())
        labels = Counter(channel.label for channel in self.channels)
        self.names = [
            channel.label if channel.label and labels[channel.label] == 1 else path
            for path, channel in channels.items()
        ]
        self.place = place
        self.rows = max((channel.rows for channel in self.channels), default=0)

    def aliases(self, column: int) -> list[str]:
        # A struct's field answers without the struct's name, too.
        path, channel = self.paths[column], self.channels[column]
        names = [path, channel.variable]
        if channel.label:
            struct = path.partition(".")[0]
            names += [f"{struct}.{name}" for name in (channel.label, channel.label.split(":")[0])]
        return [name.split(".", cut)[-1] for name in names for cut in range(name.count(".") + 1)]

    def stated_clock(self, column: int) -> int | None:
        """Return the column of times that a signal in a struct Y names by its XIndex, in the struct X."""
        signal, _, field = self.paths[column].rpartition(".")
        index = self.scalars.get(f"{signal}.XIndex", 0)
        path = re.sub(r"\bY(\(\d+\))?$", f"X({index:g})", signal) + f".{field}"
        return self.paths.index(path) if index and path in self.paths else None

    def numbers(self, columns: Sequence[int], messages: Messages) -> list[np.ndarray]:
        return [real(self.names[column], self.channels[column].read()) for column in columns]

    def texts(self, column: int) -> pd.Categorical:
        return pd.Categorical(self.channels[column].read().astype(str))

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


def open_matlab(path: Path) -> Recordings:
    """Return the recordings in a .mat file."""
    stored, labels = read_variables(path)
    variables: dict[str, list[_Stored]] = {
        name: [(array.shape, array.dtype, array.view) for array in arrays] for name, arrays in stored.items()
    }
    return _from_arrays(variables, labels)


def open_npz(path: Path) -> Recordings:
    """Return the recordings in an .npz file."""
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
    return _from_arrays(variables, {})


def _from_arrays(variables: dict[str, list[_Stored]], labels: dict[str, str]) -> Recordings:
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
                suffix = f":{column + 1}" if width > 1 else ""
                label = labels[name] + suffix if labels.get(name) else ""
                channel = _Channel(name, label, sizes[-1], dtype, partial(_column, read, column))
                experiments[at][name + suffix] = channel
    if not experiments:
        raise ValueError(f"it holds {counted(len(variables), 'variable')}, and no vector or matrix to read.")
    # One vector, such as the time, may serve every experiment.
    shared = {name: c for name, c in experiments[0].items() if len(variables[c.variable]) == 1}
    recordings: list[ColumnSource] = []
    for at, found in enumerate(experiments):
        channels = {name: (shared | found)[name] for name in experiments[0] if name in shared | found}
        place = f" of experiment {at + 1}" if len(experiments) > 1 else ""
        recordings.append(ArrayColumns(channels, place, scalars))
    return recordings, scalars


def _column(read: Callable[[], np.ndarray], column: int) -> np.ndarray:
    array = read().squeeze()
    if array.ndim == 1:
        return array
    return array[column] if len(array) < array.shape[1] else array[:, column]
