"""From a path to bytes, unpacked within limits."""

import bz2
import copy
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from tsallis_torch._common.messages import listing

MAX_BYTES = 300_000_000
# What any file may hold, and how much for each of its bytes if that is more. Real data packs about 5 to 1.
_LIMITS = {
    "bytes": (40_000_000, 50),
    "lines": (1_200_000, 0.5),  # a sheet has up to 1,048,576
    "rows of data": (300_000, 0.5),
    "lines of text": (20_000, 0.05),
    "cells": (4_000_000, 10),
    "columns": (3_000, 0.05),
    "tables": (200, 0.001),
}
ZIP = b"PK\x03\x04"
_UNPACKING_ERRORS = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# zipfile raises RuntimeError for a password and for a packing method that it lacks.
DAMAGE = (*_UNPACKING_ERRORS, OSError, RuntimeError, OverflowError, UnicodeError)

_MAX_LAYERS = 4
_STREAMS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_FOREIGN = {
    rb"%PDF": "PDF",
    rb"\x93NUMPY": ".npy",
    rb"\x89HDF": "HDF5",
    rb"\x89PNG": "PNG",
    rb"ARROW1": "Feather",
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"7z\xbc\xaf": "7-Zip",
    rb"Rar!\x1a": "RAR",
    rb"(?s).{257}ustar[\0 ]": "tar",
}


class Allowance:
    """The amounts that a file of `size` bytes may unfold to, in all its sheets together."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._spent: Counter[str] = Counter()

    def limit(self, what: str) -> int:
        """Return the most of `what`, such as "lines", that is allowed."""
        least, for_each_byte = _LIMITS[what]
        return int(max(least, for_each_byte * self.size))

    def spend(self, what: str, amount: int) -> None:
        """Count `amount` more of `what`, and raise ValueError if that is too much."""
        self._spent[what] += int(amount)
        if self._spent[what] > self.limit(what):
            raise ValueError(
                f"the content is over the limit of {self.limit(what):,} {what} for a file of {self.size:,} "
                "bytes; remove empty lines and stray cells, and save the table by itself as plain CSV."
            )


def check_size(size: int, what: str = "the file", limit: int | None = None) -> None:
    """Raise ValueError if `size` bytes are more than the reader takes."""
    limit = limit or MAX_BYTES
    if size > limit:
        raise ValueError(f"{what} is over the limit of {limit / 1e6:,.0f} MB; keep fewer rows or columns.")


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    """Yield the open file, and turn any failure to read or unpack it into a ValueError."""
    if path.is_dir():
        raise ValueError("this is a folder; name a file.")
    try:
        with path.open("rb") as file:
            yield file
    except FileNotFoundError:
        raise ValueError(f"no such file; check the path (looked for {path.absolute()}).") from None
    except PermissionError:
        raise ValueError("no permission to read the file.") from None
    except DAMAGE as error:
        raise ValueError(f"the file is damaged or cut short ({error}); fetch or save it again.") from None


def read_bytes(path: Path) -> tuple[bytes, Allowance]:
    """Return the unpacked content of a file, and what it may cost. The content decides, not the extension."""
    with opened(path) as file:
        check_size(path.stat().st_size)
        data = _drain(file, MAX_BYTES)
        check_size(len(data))
        allowance = Allowance(len(data))
        data = _unpack(data, allowance, layer=0)
    for magic, name in _FOREIGN.items():
        if re.match(magic, data):
            raise ValueError(f"this is a {name} file, which is not read; give the table as CSV or .xlsx.")
    return data, allowance


def _drain(stream: IO[bytes] | io.BufferedIOBase, most: int, step: int = 1 << 20) -> bytes:
    """Return what a stream holds, but stop soon after `most` bytes."""
    content = io.BytesIO()
    while content.tell() <= most and content.write(stream.read(step)):
        pass
    return content.getvalue()


def _unpack(data: bytes, allowance: Allowance, layer: int) -> bytes:
    """Return what lies inside any compressed streams and archives of one file."""
    if layer > _MAX_LAYERS:
        raise ValueError(f"it is packed more than {_MAX_LAYERS} times over; unpack it first.")
    for magic, open_stream in _STREAMS.items():
        if re.match(magic, data):
            content = _drain(open_stream(io.BytesIO(data)), min(MAX_BYTES, allowance.limit("bytes")))
            _check_unpacked(len(content), allowance)
            return _unpack(content, allowance, layer + 1)
    if not data.startswith(ZIP):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [m for m in archive.infolist() if not re.search(r"^__MACOSX|/$|^$", m.filename)]
        _check_unpacked(sum(member.file_size for member in members), allowance)
        names = [member.filename for member in members]
        if "[Content_Types].xml" in names or "content.xml" in names:
            return data  # a workbook
        if len(members) != 1:
            raise ValueError(f"the archive holds {listing(names) or 'nothing'}; unpack it and name one file.")
        return _unpack(read_member(archive, members[0]), allowance, layer + 1)


def _check_unpacked(size: int, allowance: Allowance) -> None:
    check_size(size, "the unpacked content")
    allowance.spend("bytes", size)


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Return a file in an archive, without unpacking much more than its stated size, which may be false."""
    if member.header_offset < 0:
        raise zipfile.BadZipFile("its beginning is missing")
    if member.compress_type != zipfile.ZIP_BZIP2:
        # zipfile unpacks in one go all the LZMA that it reads, which may grow 7,000 times.
        return _drain(archive.open(member), member.file_size, 4096)
    # bzip2 may grow a million times, so it is taken out packed. It has a checksum of its own.
    packed = copy.copy(member)
    packed.compress_type, packed.file_size = zipfile.ZIP_STORED, member.compress_size
    del packed.CRC
    with bz2.open(archive.open(packed)) as stream:
        content = _drain(stream, member.file_size)
    if len(content) != member.file_size:
        raise zipfile.BadZipFile(f"{member.filename} is not of its stated size")
    return content
