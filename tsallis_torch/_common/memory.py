"""Refuse a batch that cannot fit in memory, before the system kills the process for trying."""

import math
import os
from contextlib import suppress
from pathlib import Path

# A container's limit, under version 2 and version 1 of Linux's control groups.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The batch, its weighted copy and the products of both are alive at once.
_COPIES = 5


def memory_limit() -> float:
    """Return the bytes that this process could have at most. A system that will not say counts as 1 TB."""
    limit = 1e12
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _LIMIT_FILES:
        with suppress(ValueError, OSError):
            limit = min(limit, int(Path(path).read_text(encoding="ascii")))
    return limit


def check_batch_fits(samples: int, width: int) -> None:
    """Raise ValueError unless one iteration can hold `samples` transitions of `width` numbers each."""
    limit = memory_limit()
    if samples > (most := limit / (8 * _COPIES * width)):
        raise ValueError(
            f"samples={samples} cannot fit in this machine's {limit / 1e9:.3g} GB of memory; choose at most "
            f"{10 ** math.floor(math.log10(most))} and raise iterations, which takes no more memory."
        )
