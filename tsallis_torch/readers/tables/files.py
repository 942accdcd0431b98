"""From a path to bytes, unpacked within limits."""

import bz2
import copy
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from tsallis_torch._common.messages import listing
from tsallis_torch.readers.tables.allowance import Allowance

MAX_BYTES = 300_000_000
ZIP = b"PK\x03\x04"
# zipfile raises RuntimeError for a password and for a packing method that it lacks.
DAMAGE = (
    OSError,
    EOFError,
    RuntimeError,
    OverflowError,
    UnicodeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)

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
        for _ in range(_MAX_LAYERS + 1):
            if (inner := _unpack(data, allowance)) is None:
                break
            data = inner
        else:
            raise ValueError(f"it is packed more than {_MAX_LAYERS} times over; unpack it first.")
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


def _unpack(data: bytes, allowance: Allowance) -> bytes | None:
    """Return the content of a compressed stream or of an archive of one file, and None for anything else."""
    for magic, open_stream in _STREAMS.items():
        if re.match(magic, data):
            content = _drain(open_stream(io.BytesIO(data)), min(MAX_BYTES, allowance.limit("bytes")))
            _check_unpacked(len(content), allowance)
            return content
    if not data.startswith(ZIP):
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [m for m in archive.infolist() if not re.search(r"^__MACOSX|/$|^$", m.filename)]
        _check_unpacked(sum(member.file_size for member in members), allowance)
        names = [member.filename for member in members]
        if "[Content_Types].xml" in names or "content.xml" in names:
            return None  # a workbook
        if len(members) != 1:
            raise ValueError(f"the archive holds {listing(names) or 'nothing'}; unpack it and name one file.")
        return read_member(archive, members[0])


def _check_unpacked(size: int, allowance: Allowance) -> None:
    check_size(size, "the unpacked content")
    if size > allowance.limit("bytes"):
        raise allowance.refusal("bytes")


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
