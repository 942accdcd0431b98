"""Read the numeric variables of a MATLAB .mat file, inside structs and cell arrays too."""

import math
import pickle
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tsallis_torch.readers.arrays import unpacking_limit
from tsallis_torch.readers.tables.files import check_size, opened
from tsallis_torch.readers.tables.read import convert

_HEADER = 128
_DEEPEST = 30  # structs and cells within each other
_LABELS = ("label", "name", "tag", "title")
_FEW = 4  # numbers, which describe a signal and are none themselves


def is_matlab(path: Path) -> bool:
    """Return whether a file is a .mat file, by its name or by its content."""
    with opened(path) as file:
        start = file.read(_HEADER)
    text = start.isascii() and b"\0" not in start and not start.startswith(b"# Created by Octave")
    named = path.suffix.lower() == ".mat" and not text
    return named or start.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"))


def read_variables(path: Path) -> tuple[dict[str, list[np.ndarray]], dict[str, str]]:
    """Return each numeric variable, with a struct's fields named like "data.u", and the labels of some.

    A variable has one array, or one for each element of the cell or struct array that holds it.
    """
    with opened(path) as file:
        limit = unpacking_limit(path)
        check_size(path.stat().st_size, limit=limit)
        data = file.read()
    if data.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise ValueError(
            "this .mat file is in version 7.3 or in Octave's own format, which are not read; "
            "load it and save it again with save('log.mat', '-v7')."
        )
    # The pickle is the converter's own, and no part of the file is ever unpickled.
    stored = pickle.loads(convert(data, "matlab", None, len(data), limit))
    variables: dict[str, list[np.ndarray]] = {}
    labels: dict[str, str] = {}
    for key, value in stored.items():
        for name, array in () if key.startswith("__") else _leaves(key, value, labels, 0):
            variables.setdefault(name, []).append(array)
    if not variables:
        raise ValueError(
            "it holds no numeric arrays. MATLAB's tables, timeseries and iddata are objects that only MATLAB "
            "opens; save their numbers as plain variables, or write a CSV file with writetable."
        )
    return variables, labels


def _leaves(name: str, value: object, labels: dict[str, str], depth: int) -> Iterator[tuple[str, np.ndarray]]:
    if depth > 2 * _DEEPEST:  # A struct's field is reached in two steps.
        raise ValueError(
            f"its structs or cells are nested over {_DEEPEST} deep; save the signals by themselves."
        )
    if not isinstance(value, np.ndarray) or type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return
    if signal := _signal_field(value):
        for at, element in enumerate(value.ravel(), 1):
            path = f"{name}({at})" if value.size > 1 else name
            labels[f"{path}.{signal}"] = _label(name, element)
            for field in element.dtype.names:
                yield from _leaves(f"{path}.{field}", element[field], labels, depth + 1)
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _leaves(f"{name}.{field}", value[field], labels, depth + 1)
    elif value.dtype.hasobject:
        for element in value.ravel():
            yield from _leaves(name, element, labels, depth + 1)
    elif value.dtype.kind in "fiubc" and value.size:
        yield name, value


def _signal_field(value: np.ndarray) -> str:
    """Return the field with the samples, if each element of a struct array is a signal and no experiment."""
    fields = {field.casefold(): field for field in value.dtype.names or ()}
    samples = next((fields[field] for field in ("values", "data", "value") if field in fields), "")
    if not samples or not fields.keys() & {*_LABELS, "dimensions"}:
        return ""
    # An experiment holds several signals: in a matrix, or in other fields than its time.
    others = [fields[field] for field in fields if field not in ("time", "t", "quality")]
    for element in () if "dimensions" in fields else value.ravel():
        shapes = [np.shape(element[field]) for field in others]
        if sum(math.prod(shape) / max(shape) for shape in shapes if math.prod(shape) > _FEW) > 1:
            return ""
    return samples


def _label(name: str, element: np.void) -> str:
    texts = {
        field.casefold(): "".join(element[field].ravel()).strip()
        for field in element.dtype.names or ()
        if isinstance(element[field], np.ndarray) and element[field].dtype.kind == "U"
    }
    # Beside signals called Y, those called X are their clocks.
    unnamed = "time" if name.endswith(".X") else ""
    return next(filter(None, map(texts.get, _LABELS)), unnamed)
