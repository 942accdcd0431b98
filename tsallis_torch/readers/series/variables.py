"""Show the variables of an .npz or a .mat file as columns."""

import math
import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tsallis_torch._common.messages import counted
from tsallis_torch.readers.arrays import Archive
from tsallis_torch.readers.matlab import read_variables
from tsallis_torch.readers.series.recordings import Column, Recording
from tsallis_torch.readers.tables.table import check_cells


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


def open_matlab(path: Path) -> list[Recording]:
    """Return the recordings in a .mat file."""
    arrays, labels = read_variables(path)
    variables = {name: [_Stored(one.shape, one.dtype, one.view) for one in arrays[name]] for name in arrays}
    return _recordings(variables, labels)


def open_npz(path: Path) -> list[Recording]:
    """Return the recordings in an .npz file. An array is unpacked only if it is needed."""
    archive = Archive(path, "uy")
    variables: dict[str, list[_Stored]] = {}
    for key in archive.members:
        shape, dtype = archive.header(key)
        read = partial(archive.read, key)
        if dtype.names:
            for field in dtype.names:
                stored = _Stored(shape + dtype[field].shape, dtype[field].base, partial(read, field))
                variables[f"{key}.{field}"] = [stored]
        elif len(shape) == 3 and shape[1] > max(shape[2], 1):  # experiments, rows, channels
            check_cells(1, shape[0])
            variables[key] = [_Stored(shape[1:], dtype, partial(read, at)) for at in range(shape[0])]
        else:
            variables[key] = [_Stored(shape, dtype, read)]
    return _recordings(variables, {})


def _recordings(variables: dict[str, list[_Stored]], labels: dict[str, str]) -> list[Recording]:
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
        columns = _columns(own, labels)
        rows = max((max(array.shape) for array in own.values()), default=0)
        place = f" of experiment {at + 1}" if count > 1 else ""
        clocks = _stated_clocks(columns, scalars)
        recordings.append(Recording(list(columns.values()), rows, place, None, scalars, clocks))
    return recordings


def _columns(arrays: dict[str, _Stored], labels: dict[str, str]) -> dict[str, Column]:
    """Return the columns by their paths. Those of a matrix y are y:1, y:2 and so on, and all answer to y."""
    columns: dict[str, Column] = {}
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
    return columns


def _stated_clocks(columns: dict[str, Column], scalars: dict[str, float]) -> dict[Column, Column]:
    """Return the column of times that each signal in a struct Y names by its XIndex, in the struct X."""
    clocks = {}
    for path, column in columns.items():
        signal, _, field = path.rpartition(".")
        index = scalars.get(f"{signal}.XIndex", 0)
        clock = re.sub(r"\bY(\(\d+\))?$", f"X({index:g})", signal) + f".{field}"
        if index and clock in columns:
            clocks[column] = columns[clock]
    return clocks
