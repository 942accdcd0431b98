"""Read the arrays of an .npz file, without trusting the sizes that it claims."""

import difflib
import math
import os
import tokenize
import weakref
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from tsallis_torch._common.arguments import check_finite
from tsallis_torch._common.messages import listing, naming
from tsallis_torch.readers.tables.files import DAMAGE, check_size, opened

MAX_ARRAY_BYTES = 4_000_000_000
# Beyond this size, a file that unpacks by more than this factor holds padding, not measurements.
_SMALL_BYTES, _MOST_GROWTH = 100_000_000, 100
_DAMAGE = (*DAMAGE, ValueError, TypeError, SyntaxError, MemoryError, tokenize.TokenError)


def unpacking_limit(path: Path) -> int:
    """Return how many bytes of arrays may come out of this file."""
    return min(MAX_ARRAY_BYTES, max(_SMALL_BYTES, _MOST_GROWTH * path.stat().st_size))


def holds_arrays(path: Path) -> bool:
    """Return whether a file is an .npz, by its name or by its content."""
    with opened(path) as file:
        if path.suffix.lower() in (".npz", ".npy"):
            return True
        return zipfile.is_zipfile(file) and any(
            name.endswith(".npy") for name in zipfile.ZipFile(file).namelist()
        )


class Archive:
    """An .npz file, open for as long as this object lives. The error for another shows how to save `keys`."""

    def __init__(self, path: Path, keys: Sequence[str]) -> None:
        with opened(path) as file:
            if file.read(2) != b"PK":
                call = ", ".join(f"{key}=..." for key in keys)
                raise ValueError(f"this is not an .npz file; write one with numpy.savez(path, {call}).")
            self._zip = zipfile.ZipFile(path)
        weakref.finalize(self, self._zip.close)
        self.members = {m.filename[:-4]: m for m in self._zip.infolist() if m.filename.endswith(".npy")}
        self._limit = unpacking_limit(path)
        self._unpacked = 0
        self._arrays: dict[str, np.ndarray] = {}

    @contextmanager
    def _stream(self, key: str) -> Iterator[IO[bytes]]:
        if self.members[key].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"the array {key} is packed in a way that NumPy does not write; save it again.")
        try:
            with self._zip.open(self.members[key]) as stream:
                yield stream
        except _DAMAGE as error:
            raise ValueError(f"the array {key} is damaged ({error}); save the file again.") from None

    def header(self, key: str) -> tuple[tuple[int, ...], np.dtype]:
        """Return an array's shape and dtype, without unpacking it."""
        with self._stream(key) as stream:
            first = np.lib.format.read_magic(stream) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
            shape, _, dtype = read(stream)
            size = math.prod(shape) * dtype.itemsize
            if not dtype.hasobject and not 0 <= size <= self.members[key].file_size:
                raise ValueError(f"it is too short for its shape {shape}")
        return shape, dtype

    def read(self, key: str, part: Any = ...) -> np.ndarray:
        """Return an array as it is stored, or a field or a slice of it."""
        if key not in self._arrays:
            shape, dtype = self.header(key)
            if dtype.hasobject:
                raise ValueError(
                    f"{key} holds Python objects, which are not loaded, as ragged rows or None give; "
                    "save it as numbers in rows of equal length."
                )
            self._unpacked += math.prod(shape) * max(dtype.itemsize, 8)
            check_size(self._unpacked, "the unpacked content", self._limit)
            with self._stream(key) as stream:
                self._arrays[key] = np.lib.format.read_array(stream, allow_pickle=False)
        return self._arrays[key][part]


def read_arrays(
    path: str | os.PathLike[str], required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Tensor]:
    """Return the named arrays of an .npz file as finite float64 tensors, less the absent optional ones."""
    with naming(os.fspath(path)):
        arrays = load_tensors(Path(os.path.expanduser(path)), required, optional)
        for key, array in arrays.items():
            check_finite(key, array)
    return arrays


def load_tensors(path: Path, required: Sequence[str], optional: Sequence[str]) -> dict[str, Tensor]:
    """Return the named arrays as float64 tensors, finite or not."""
    archive = Archive(path, required)
    _check_keys(list(archive.members), required, optional)
    present = [key for key in (*required, *optional) if key in archive.members]
    return {key: torch.from_numpy(real(key, archive.read(key))) for key in present}


def real(name: str, array: np.ndarray) -> np.ndarray:
    """Return an array in float64, or raise ValueError if it holds anything but real numbers."""
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} holds {array.dtype} values; save it as real numbers.")
    return array.astype(float, order="C", copy=False)


def _check_keys(found: list[str], required: Sequence[str], optional: Sequence[str]) -> None:
    """Raise ValueError for a required key that is absent, or an optional one that seems to be misspelt."""
    spare = {key.lower(): key for key in found if key not in (*required, *optional)}
    absent = [key for key in (*required, *optional) if key not in found]
    for key in absent:
        similar = difflib.get_close_matches(key.lower(), spare, 1, 0.6 if key in required else 0.79)
        # In a log, r is the reward and q the joint angles: vectors beside x and u, not misspelt costs.
        if similar and key in optional and len(key) == 1 and {"q", "r"} - set(spare):
            continue
        if similar:
            raise ValueError(f"there is no array {key}, but there is {spare[similar[0]]}; rename it.")
        if key in required:
            lacking = listing(key for key in absent if key in required)
            held = listing(found, 12) or "no arrays"
            raise ValueError(f"it lacks {lacking}, and holds {held}; it needs {listing(required)}.")
