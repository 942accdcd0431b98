"""Read the numeric variables of a MATLAB .mat file, inside structs and cell arrays too."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tsallis_torch.readers.arrays import unpacking_limit
from tsallis_torch.readers.tables.files import check_size, opened

_HEADER = 128
# The kinds of data element, and the classes of array, in MathWorks' "MAT-File Format".
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800
_DEEPEST = 30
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
    from scipy.io import loadmat

    with opened(path) as file:
        limit = unpacking_limit(path)
        check_size(path.stat().st_size, limit=limit)
        data = file.read()
    if data.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise ValueError(
            "this .mat file is in version 7.3 or in Octave's own format, which are not read; "
            "load it and save it again with save('log.mat', '-v7')."
        )
    try:
        if b"\0" not in data[:4]:  # Version 4 has no header, and SciPy reads it in plain Python.
            _check_elements(memoryview(data)[_HEADER:], "<" if data[126:128] == b"IM" else ">", limit)
        with warnings.catch_warnings(action="ignore"):
            stored = loadmat(io.BytesIO(data))
    except Exception as error:  # SciPy meets foreign bytes with errors of a dozen types.
        raise ValueError(f"this .mat file cannot be read ({error}); save it again with -v7.") from None
    variables: dict[str, list[np.ndarray]] = {}
    labels: dict[str, str] = {}
    for key, value in stored.items():
        for name, array in () if key.startswith("__") else _leaves(key, value, labels):
            variables.setdefault(name, []).append(array)
    if not variables:
        raise ValueError(
            "it holds no numeric arrays. MATLAB's tables, timeseries and iddata are objects that only MATLAB "
            "opens; save their numbers as plain variables, or write a CSV file with writetable."
        )
    return variables, labels


def _leaves(name: str, value: object, labels: dict[str, str]) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray) or type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return
    if signal := _signal_field(value):
        for at, element in enumerate(value.ravel(), 1):
            path = f"{name}({at})" if value.size > 1 else name
            labels[f"{path}.{signal}"] = _label(name, element)
            for field in element.dtype.names:
                yield from _leaves(f"{path}.{field}", element[field], labels)
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _leaves(f"{name}.{field}", value[field], labels)
    elif value.dtype.hasobject:
        for element in value.ravel():
            yield from _leaves(name, element, labels)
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


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the kind and the content of each data element."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # A small element shares its eight bytes with its tag.
            size = min(kind >> 16, 4)
            kind &= 0xFFFF
            start = at + 4
            at += 8
        else:
            start = at + 8
            at = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > len(data):
            raise ValueError("it is cut short")
        yield kind, data[start : start + size]


def _check_elements(data: memoryview, order: str, limit: int) -> None:
    """Raise ValueError for a file on which SciPy's compiled reader would crash, or fill the memory."""
    for kind, content in _elements(data, order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(content, limit + 1)
            if (limit := limit - len(unpacked)) < 0:
                raise ValueError("it unpacks to over a hundred times its size")
            kind, content = next(_elements(memoryview(unpacked), order), (0, content))
        if kind != _MATRIX:
            raise ValueError("it holds something other than arrays")
        _check_matrix(content, order, 0)


def _check_matrix(data: memoryview, order: str, depth: int) -> None:
    parts = list(_elements(data, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    group = flags & 0xFF
    # The plain elements that come first: the flags, the shape, the name, and then by the array's class.
    plain = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _CHAR: 4, _FUNCTION: 3, _OPAQUE: 4}.get(group)
    plain = plain or (6 if group == _SPARSE else 4) + bool(flags & _COMPLEX)
    count = 1 if group == _OPAQUE else math.prod(np.frombuffer(parts[1][1], f"{order}i4").tolist())
    nested = {_CELL: count, _FUNCTION: 1, _OPAQUE: 1}.get(group, 0)
    if group in (_STRUCT, _OBJECT):
        (name_length,) = struct.unpack_from(f"{order}i", parts[plain - 2][1])
        nested = count * (len(parts[plain - 1][1]) // name_length)
    kinds = [kind for kind, _ in parts]
    if (
        depth > _DEEPEST
        or len(parts[0][1]) != 8
        or (group != _SPARSE and not 0 <= count <= len(data))
        or len(kinds) != plain + nested
        or not _PLAIN.issuperset(kinds[:plain])
        or not {_MATRIX}.issuperset(kinds[plain:])
    ):
        raise ValueError("an array is damaged")
    for _, content in parts[plain:]:
        _check_matrix(content, order, depth + 1)
