"""Keep the cost of reading a file in proportion to its size on disk."""

from collections import Counter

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
            raise self.refusal(what)

    def refusal(self, what: str) -> ValueError:
        """Return the error for too much of `what`."""
        return ValueError(
            f"the content is over the limit of {self.limit(what):,} {what} for a file of {self.size:,} "
            "bytes; remove empty lines and stray cells, and save the table by itself as plain CSV."
        )
