"""Write a file so that a crash never leaves half of it, and open one without trusting it."""

import math
import os
import re
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import torch


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` once the block ends without an error.

    Raises:
        OSError: The file could not be written, as on a full disk. What was at `path` is still there.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except (OSError, RuntimeError) as error:
        # torch.save meets a failed write with a RuntimeError, raised while it handles the OSError.
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        if isinstance(cause, RuntimeError) and not re.search(
            "inline_container|PytorchStreamWriter|unexpected pos", str(cause)
        ):
            raise
        number = getattr(cause, "errno", None)
        reason = getattr(cause, "strerror", None) or " ".join(str(cause).split())
        text = f"Cannot write {target} ({reason}); free some space on its disk, or choose another folder."
        failure = type(cause)(text) if isinstance(cause, OSError) else OSError(text)
        failure.errno = number
        raise failure from error
    finally:
        draft.unlink(missing_ok=True)


def load_checked(path: str | os.PathLike[str]) -> Any:
    """Return what `torch.save` wrote, on the CPU, without running code. Raise ValueError if it is damaged."""
    with open(path, "rb") as file:
        try:
            size = file.seek(0, os.SEEK_END)
            # torch.load skips the checksums, so a flipped bit would pass as another gain.
            with zipfile.ZipFile(file) as archive:
                # torch does not compress, and a small file must not unpack to fill the memory.
                if sum(member.file_size for member in archive.infolist()) > max(size, 100_000_000):
                    raise ValueError("it unpacks to more than it could hold")
                for member in archive.infolist():
                    # torch leaves a folder's tensor unread, and other compressions unpack without bound.
                    folder = member.is_dir() or member.external_attr & 0x10
                    if folder or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                        raise ValueError(f"{member.filename} is not stored as torch stores it")
                    if member.CRC:  # Zero where torch was told to write none.
                        archive.read(member)
            file.seek(0)
            stored = torch.load(file, map_location="cpu", weights_only=True)
            _check_tensors(stored, set())
            return stored
        except Exception as error:  # Foreign bytes fail in zipfile, pickle and torch in many ways.
            raise ValueError(f"the file is damaged, or was not written by torch.save: {error}") from error


def _check_tensors(value: object, seen: set[int]) -> None:
    """Refuse a tensor that is not plain, or that claims far more entries than the file holds."""
    if isinstance(value, torch.Tensor):
        plain = value.layout == torch.strided and value.is_cpu
        if not plain or value.nbytes > max(value.untyped_storage().nbytes(), 1_000_000):
            raise ValueError(f"a tensor of shape {tuple(value.shape)} is not stored in full")
    elif isinstance(value, dict | list | tuple) and id(value) not in seen:
        seen.add(id(value))
        for item in value.values() if isinstance(value, dict) else value:
            _check_tensors(item, seen)


def finite_or_none(value: float | None) -> float | None:
    """Return a number as JSON can hold it, which has no infinity and no NaN."""
    return value if value is None or math.isfinite(value) else None
