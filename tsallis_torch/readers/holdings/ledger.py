"""Add up the positions of a download, and check them against its own totals."""

import itertools
import math
import re

import numpy as np

from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.holdings import vocabulary
from tsallis_torch.readers.holdings.positions import CASH, Position
from tsallis_torch.readers.holdings.vocabulary import fold
from tsallis_torch.readers.tables.dates import is_date

_MOST_GROUPS = 200  # that a total is compared with
_CENT, _UNIT = 0.011, 0.51  # the rounding of a number with decimals, and of a whole one


class Ledger:
    """The positions read so far, and the totals that the file states for them."""

    def __init__(self, messages: Messages) -> None:
        self.messages = messages
        self.positions: list[Position] = []
        self._totals: list[tuple[Position, int]] = []  # each with the number of positions above it
        self._sums = [0.0]  # of the values of the first so many positions
        self._starts = [0]  # of groups of positions: after a title, a total or a blank line
        self._rounding = _UNIT  # of each value

    @property
    def total(self) -> float:
        return self._sums[-1]

    def agrees(self, stated: float, found: float) -> bool:
        """Return whether two sums of the positions differ only by rounding."""
        return abs(stated - found) <= self._rounding * len(self._sums) + 0.5 * (stated % 1 == 0)

    def _sums_above(self, end: int) -> list[float]:
        starts = [0, *self._starts[-_MOST_GROUPS:]]
        return [self._sums[end] - self._sums[start] for start in starts if start < end]

    def add(self, found: list[Position]) -> None:
        """Add the rows of a table, but for its totals and lots."""
        if lots := _lots(found):
            self.messages.note("Lots are counted once, in their summary.")
            found = [position for position in found if position not in lots]
        subtotals = _subtotals(found)
        last_line = -1
        for position in found:
            row = position.row
            if self._is_total(position):
                self._totals.append((position, len(self.positions)))
                continue
            if position in subtotals:
                self.messages.note(f"Skipped {position.label} in {row.where}, the sum of the rows beside it.")
                continue
            if position.is_held():
                if row.line != last_line + 1:
                    self._starts.append(len(self.positions))
                self.positions.append(position)
                self._sums.append(self.total + np.nan_to_num(position.value))
                self._rounding = _CENT if position.value % 1 > 0 else self._rounding
            last_line = row.line

    def _is_total(self, position: Position) -> bool:
        """A fund may be called Total too, but it has a share count, and is not the sum of the rows above."""
        if position.asset not in (None, CASH):
            return False
        adds_up = any(self.agrees(position.value, found) for found in self._sums_above(len(self.positions)))
        if not position.label and adds_up:
            return True
        if not any(vocabulary.TOTAL.search(fold(text)) for text in position.row.texts):
            return False
        if position.asset == CASH:
            cash = [other.value for other in self.positions if other.asset == CASH]
            return adds_up or (bool(cash) and self.agrees(position.value, sum(cash)))
        rest = vocabulary.TOTAL.sub("", fold(position.label))
        if not re.search(r"\w", rest):
            return True
        return (adds_up or math.isnan(position.quantity)) and not vocabulary.FUND.search(rest)

    def check_totals(self) -> None:
        """Warn of a total that is not the sum of the rows above it, of those below it, or of all."""
        if any(math.isnan(position.value) and position.asset != CASH for position in self.positions):
            return  # Share counts are valued at other prices than the file's.
        cash = sum(position.value for position in self.positions if position.asset == CASH)
        for total, at in self._totals[:_MOST_GROUPS]:
            stated = total.stated_total()
            above = self._sums_above(at)
            below = [self._sums[end] - self._sums[at] for end in self._starts[:_MOST_GROUPS] if end > at]
            sums = [*above, *below, self.total - self._sums[at], self.total, self.total - cash, cash]
            if not math.isnan(stated) and not any(self.agrees(stated, found) for found in sums):
                nearest = min([*above, self.total], key=lambda found: abs(found - stated))
                self.messages.warn(
                    f"The file's own total in {total.row.where} is {stated:,.2f}, but the rows add up to "
                    f"{nearest:,.2f}; check that none is missing or listed twice."
                )


def _lots(positions: list[Position]) -> set[Position]:
    """Return the lots: rows that add up to the position above them, and name no other asset."""
    marks = list(map(_lot_marks, positions))
    lots: set[Position] = set()
    for at, whole in enumerate(positions):
        rest = np.array([whole.quantity, whole.value])  # of which either may be NaN
        for below in range(at + 1, len(positions)):
            lot = positions[below]
            if lot.asset not in (None, whole.asset) or marks[below] <= marks[at]:
                break
            rest -= (lot.quantity, lot.value)
            if np.fmax(*(abs(rest) - (_CENT, _UNIT * (below - at)))) <= 0:
                lots.update(positions[at + 1 : below + 1])
                break
    return lots


def _lot_marks(position: Position) -> int:
    """Count what tells a lot from a second account: a date, the word "lot", and the lack of a name."""
    marks = [text for text in position.row.texts if is_date(text) or re.search(r"\blot\b", fold(text))]
    return len(marks) + (not position.label)


def _subtotals(positions: list[Position]) -> set[Position]:
    """Return the rows, such as Equities, that have no shares and are worth the shares beside them."""
    runs = [list(run) for _, run in itertools.groupby(positions, lambda one: math.isnan(one.quantity))]
    subtotals = set()
    for above, below in itertools.pairwise(runs):
        beside, shares = (above[-1], below) if math.isnan(above[0].quantity) else (below[0], above)
        if beside.asset is None and abs(beside.value - sum(one.value for one in shares)) < _CENT * len(
            shares
        ):
            subtotals.add(beside)
    return subtotals
