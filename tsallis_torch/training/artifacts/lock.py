"""Keep a second run out of a folder, where the file system can."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from filelock import FileLock, Timeout

from tsallis_torch._common.warnings import warn


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The operating system holds it for the process, so a kill releases it."""
    with ExitStack() as held:
        # A folder that takes no file fails here, and is not mistaken for one that takes no lock.
        with tempfile.TemporaryFile(dir=folder) as spare:
            try:
                _try_a_lock(spare)
                held.enter_context(FileLock(folder / ".lock", timeout=0))
            except Timeout:
                raise ValueError(
                    f"Another run is using {folder}; wait for it to end, or choose another hydra.run.dir."
                ) from None
            except OSError as error:
                warn(
                    f"{folder} cannot be locked ({error.strerror or error}), so nothing keeps a second run "
                    "out of it. Give each run a folder of its own."
                )
        yield


def _try_a_lock(file: IO[bytes]) -> None:
    """Raise OSError if a file that nobody else has cannot be locked, as on some network drives.

    filelock would take that for a lock in use, or fall back on one that outlives a killed run.
    """
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
