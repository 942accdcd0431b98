"""Find how much memory there is, so that work which cannot fit is refused before the system kills it."""

import os
from contextlib import suppress
from pathlib import Path

# A container's limit, under version 2 and version 1 of Linux's control groups.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the bytes that this process could have at most. A system that will not say counts as 1 TB."""
    limit = 1e12
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _LIMIT_FILES:
        with suppress(ValueError, OSError):
            limit = min(limit, int(Path(path).read_text(encoding="ascii")))
    return limit
