"""Open a torch file without trusting it."""

import os
import zipfile
from typing import Any, BinaryIO

import torch


def load_checked(source: str | os.PathLike[str] | BinaryIO) -> Any:
    """Return what `torch.save` wrote, on the CPU, without running code. Raise ValueError if it is damaged."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return load_checked(file)
    try:
        size = source.seek(0, os.SEEK_END)
        # torch.load skips the checksums, so a flipped bit would pass as another gain.
        with zipfile.ZipFile(source) as archive:
            # torch does not compress, and a small file must not unpack to fill the memory.
            if sum(member.file_size for member in archive.infolist()) > max(size, 100_000_000):
                raise ValueError("it unpacks to more than it could hold")
            for member in archive.infolist():
                # torch would leave a folder's tensor unread, and other compressions unpack without bound.
                folder = member.is_dir() or member.external_attr & 0x10
                if folder or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError(f"{member.filename} is not stored as torch stores it")
                if member.CRC:  # Zero where torch was told to write none.
                    archive.read(member)
        source.seek(0)
        stored = torch.load(source, map_location="cpu", weights_only=True)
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
