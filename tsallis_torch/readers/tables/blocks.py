"""Find the tables among lines of text: their titles, header rows and data rows.

One key column, of dates if there are any, marks the data rows in a single pass. Only the few other lines
are looked at closely.
"""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, option
from tsallis_torch.readers.tables.cells import clean, is_missing, is_number
from tsallis_torch.readers.tables.dates import is_date
from tsallis_torch.readers.tables.delimited import cells_of, parse_columns, spread
from tsallis_torch.readers.tables.files import Allowance
from tsallis_torch.readers.tables.table import Table, check_cells, sample_rows

_SHAPE = str.maketrans("023456789", "1" * 9)
_SUMMARY = re.compile(r"(?i)(grand total|totals?|sum|mean|average|copyright|source)\b|#\s")
_LONGEST_NAME = 300  # characters
_NARROW = 30  # columns, which cost no more than the table itself
_HABIT = 10  # so many rows of one width are no accident
_SCRAP = 2  # rows, which are no table by themselves
_MOST_TORN = 0.05  # of the rows
_KEY_COLUMNS = 40  # among which the key is looked for
_ABOVE, _BELOW = 50, 20  # lines of text around a table that are read


@dataclass
class _Block:
    """Line numbers, from 0, of a table's data and of the text above and within it."""

    above: list[int]
    data: list[int] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)
    width: int = 0  # the usual number of cells in a row
    named: int = 0  # the number of cells up to the last that has a heading


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or cell.lower() == "nan"


def _used(cells: Sequence[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)


def _labels_rows(sample: np.ndarray, first_name: str) -> bool:
    """Return whether the first column has no name, when the header is one name short."""
    # Else a comma that is both separator and decimal mark has cut a number in two.
    whole_numbers = any(all(map(str.isdecimal, column)) for column in sample.T[1:])
    cut = whole_numbers and "." not in "".join(sample[0, 1:])
    distinct = len(set(sample[:, 0])) == len(sample)
    return distinct and not cut and not re.search("(?i)dat[aeu]|time", first_name)


class Page:
    """Lines of text, with the width of each and whether it has a key."""

    def __init__(self, lines: list[str], separator: str, allowance: Allowance, place: str, torn: bool):
        self.lines = lines
        self.separator = separator
        self.allowance = allowance
        self.place = place
        self.torn = torn
        self.key, self.dated, self.single = self._key_column()
        self.widths, self.keyed = self._scan()
        self.top = int(self.keyed.argmax())

    def cells(self, line: int) -> list[str]:
        return cells_of(self.lines[line], self.separator)

    def _key_column(self) -> tuple[int, bool, bool]:
        """Return the key column, whether it holds dates, and whether it is the only column."""
        rows = [cells_of(line, self.separator)[:_KEY_COLUMNS] for line in spread(self.lines)]
        dates = Counter(at for row in rows for at, cell in enumerate(row) if is_date(cell))
        numbers = Counter(at for row in rows for at, cell in enumerate(row) if is_number(cell))
        most = max((dates + numbers).values(), default=0)
        single = 2 * sum(len(row) == 1 for row in rows if any(map(_is_value, row))) > most
        for counts, dated in ((dates, True), (numbers, False)):
            if common := [at for at, count in counts.items() if 2 * count > most]:
                return min(common), dated, single
        return 0, False, single

    def _scan(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each line's number of cells and whether its key cell holds a value."""
        by_shape = cache(is_date if self.dated else is_number)
        # Cells that differ only in their digits get one verdict, and a long table repeats each date.
        fits = lru_cache(100_000)(lambda cell: by_shape(cell.translate(_SHAPE)))
        least = max(self.key + 1, 2 if self.dated and not self.single else 1)
        widths, keyed = [], []
        reader = csv.reader([*self.lines, ""], delimiter=self.separator, skipinitialspace=True)
        with suppress(csv.Error):
            for line, row in zip(range(1, len(self.lines) + 1), reader, strict=False):
                if reader.line_num > line:  # The row ran on into the next line.
                    break
                widths.append(len(row))
                keyed.append(len(row) >= least and fits(row[self.key]))
        if len(widths) < len(self.lines):
            raise ValueError(
                f"{self.place} {len(widths) + 1} opens a quotation mark that is never closed, or has a cell "
                "of enormous length; correct it."
            )
        return np.array(widths), np.array(keyed)

    def tables(self) -> list[Table]:
        """Return the tables, in order, without the scraps of a row or two that a preamble holds."""
        keyed = np.flatnonzero(self.keyed)
        if not len(keyed):
            return []
        self.allowance.spend("rows of data", len(keyed))
        blocks: list[_Block] = []
        end = 0
        for run in np.split(keyed, np.flatnonzero(np.diff(keyed) > 1) + 1):
            self._place_gap(blocks, range(end, run[0]), run[0])
            blocks[-1].data += run.tolist()
            end = run[-1] + 1
        blocks[-1].skipped += self._take_tail(blocks[-1], self._filled(range(end, len(self.lines))))
        headed = [(block, self.lines[block.above[-1]] if block.above else "") for block in blocks]
        headers = {header for block, header in headed if len(block.data) > _SCRAP}
        return [self._table(block) for block, header in headed if not headers or header in headers]

    def _filled(self, lines: range) -> list[int]:
        blank = f' \t\xa0"{self.separator}'
        filled = [line for line in lines if self.lines[line].strip(blank)]
        # Each cell of these lines may be looked at, so a wide one counts as several.
        self.allowance.spend("lines of text", sum(1 + self.widths[line] // 10 for line in filled))
        return filled

    def _place_gap(self, blocks: list[_Block], gap: range, below: int) -> None:
        """Share the lines above the data row `below` between the last table and, maybe, a new one."""
        filled = self._filled(gap)
        if not blocks:
            blocks.append(self._new_block(filled, below))
            return
        block = blocks[-1]
        rows = [line for line in filled if self._spans_table(line, below)]
        titled = len(rows) < len(filled)
        spaced = len(filled) < len(gap)
        header = [self.cells(line) for line in block.above[-len(rows) :]] if rows else []
        if not titled and [self.cells(line) for line in rows] == header:
            block.skipped += rows  # blank lines, or the header again where two exports were pasted together
        elif not (rows and titled and spaced) and all(map(self._is_row, rows)):
            for line in filled:
                (block.data if self._is_row(line) else block.skipped).append(line)
        elif len(gap) == 1 and len(block.data) > _SCRAP and self.widths[gap[0]] == self.widths[gap[0] - 1]:
            block.data += rows  # a spoilt row, which the reader will name
        else:
            blocks.append(self._new_block(self._take_tail(block, filled), below))

    def _is_row(self, line: int) -> bool:
        """Return whether a line without a key holds data all the same."""
        cells = self.cells(line)
        return len(cells) > 1 and not self.lines[line].startswith("# ") and any(map(_is_value, cells))

    def _spans_table(self, line: int, below: int) -> bool:
        """Return whether a line is wide enough to be a header, or a row, of the table at `below`."""
        cells = self.cells(line)
        if self.single:
            return len(cells) == 1
        # A header may also begin with #, as numpy.savetxt writes it, but only at the top.
        comment = self.lines[line].startswith("# ") and line > self.top
        return _used(cells) > 1 and len(cells) >= _used(self.cells(below)) - 1 and not comment

    def _take_tail(self, block: _Block, lines: list[int]) -> list[int]:
        """Give `block` the rows right under it whose key is missing or spoilt; return the other lines."""
        for count, line in enumerate(lines):
            cells = self.cells(line)
            key = cells[self.key] if self.key < len(cells) else "absent"
            spoilt = (is_missing(key) or re.search(r"\d", key)) and not _SUMMARY.match(cells[0])
            if not (spoilt and line == block.data[-1] + 1 and self._is_row(line)):
                return lines[count:]
            block.data.append(line)
        return []

    def _new_block(self, above: list[int], below: int) -> _Block:
        """Start a table at `below`, or higher if its first rows have a missing or spoilt key."""
        first = len(above)
        while first and self._looks_like_data(above[first - 1], below):
            first -= 1
        if first and self._spans_table(above[first - 1], below):
            return _Block(above[:first], above[first:])
        return _Block(above)

    def _looks_like_data(self, line: int, below: int) -> bool:
        cells = self.cells(line)
        # Under dates, whole numbers may be the tickers in a header row.
        values = (cell for cell in cells if not (self.dated and (cell.isdigit() or is_date(cell))))
        return len(cells) == self.widths[below] and any(map(_is_value, values))

    def _table(self, block: _Block) -> Table:
        data, above = block.data, block.above
        first = self.cells(data[0])
        if not above and len(data) > 1 and len(first) > 1 and first == [str(at) for at in range(len(first))]:
            above.append(data.pop(0))  # the column numbers that pandas writes for want of names
        counts = np.bincount(self.widths[data])
        width = int(np.flatnonzero(counts >= min(counts.max(), _HABIT))[-1])
        check_cells(len(data), width)
        self.allowance.spend("tables", 1)
        self.allowance.spend("columns", width if width > _NARROW else 0)
        self.allowance.spend("cells", np.maximum(width - self.widths[data], 0).sum())
        rows = [self.cells(data[row]) for row in sample_rows(len(data), width)]
        sample = np.array([(row + [""] * width)[:width] for row in rows], object)
        header, title = self._header(above, sample)
        block.width, block.named = width, max(map(_used, header), default=width)
        around = above[: len(above) - len(header)][-_ABOVE:] + block.skipped[-_BELOW:]
        captions = [clean(" ".join(self.cells(line))[:1000]) for line in around]
        parse = partial(self._parse, block)
        table = Table(header, sample, np.array(data) + 1, parse, self.place, self.separator, title, captions)
        if skipped := [line for line in block.skipped if self.lines[line].strip("`")]:
            text = clean(" ".join(self.cells(skipped[0])))[:60]
            table.messages.note(
                f"Skipped {counted(len(skipped), self.place)} of text in or under the table, "
                f"from {self.place} {skipped[0] + 1}: {text!r}."
            )
        return table

    def _header(self, above: list[int], sample: np.ndarray) -> tuple[list[list[str]], str]:
        """Return the header rows, each as wide as the table, and the title."""
        width = sample.shape[1]
        rows = {at: [clean(cell[:_LONGEST_NAME]) for cell in self.cells(at)] for at in above[-_ABOVE:]}
        header = self._header_lines(rows, sample) if rows else {}
        titles = [" ".join(row).strip() for line, row in rows.items() if line < min(header, default=np.inf)]
        padded = [([row[0].lstrip("# "), *row[1:]] + [""] * width)[:width] for row in header.values()]
        return padded, titles[-1] if titles else ""

    def _header_lines(self, rows: dict[int, list[str]], sample: np.ndarray) -> dict[int, list[str]]:
        """Return those of `rows` that are the header: the last unbroken lines that span the table."""
        used = max(map(_used, sample.tolist()))
        spanning = [line for line, row in rows.items() if _used(row) > (0 if self.single else 1)]
        last = max(spanning or rows)
        names = rows[last]
        one_short = 0 < len(names) == used - 1
        if one_short and (spanning or used == 2) and _labels_rows(sample, names[0]):
            return {last: ["", *names]}  # no name stands over the row labels
        if spanning and len(names) >= used and _used(names) <= sample.shape[1]:
            top = last
            while top - 1 in spanning and len(rows[top - 1]) >= used:
                top -= 1
            return {line: row for line, row in rows.items() if line >= top and len(row) >= used}
        if one_short and self.separator != "," and "Close" in names[:-1]:
            return {last: names}  # an exchange's last field may have no name, and is not the one read
        torn_row = self.torn and any(map(is_number, names))
        if spanning and last == max(rows) and not torn_row:
            raise ValueError(
                f"the header in {self.place} {last + 1} has {counted(_used(names), 'name')}, but the rows "
                f"under it have {counted(used, 'cell')}; correct it, or set {option('separator', 'MARK')}."
            )
        # Two whole numbers under one name may be one number with a decimal comma.
        if names and used == 2 and not self.dated and all(map(str.isdecimal, sample[:, 1])):
            raise ValueError(
                f"{','.join(sample[0])} may be two cells or one number; name both columns in the header, "
                f"or set {option('separator', 'semicolon')}."
            )
        return {}

    def _parse(
        self, block: _Block, texts: Sequence[int], numbers: Sequence[int], decimal: str, last_needed: int = -1
    ) -> pd.DataFrame:
        data, width = block.data, block.width
        last_needed = max([*texts, *numbers], default=0) if last_needed < 0 else last_needed
        widths = self.widths[data]
        # A volume that was not recorded in the early years is left off, which is harmless as it is not read.
        harmless = (np.bincount(widths)[widths] >= _HABIT) & (widths > last_needed)
        # So is the end of the last row, unless spaces stood for its empty cells and the rest has moved left.
        harmless[-1] |= last_needed + 1 < widths[-1] < width and self.separator != "\t"
        odd = np.flatnonzero((widths != width) & ~harmless)
        torn = [row for row in odd if widths[row] < block.named or _used(self.cells(data[row])) > width]
        lines = [self.lines[line] for line in data]
        for row in torn:
            if not self.torn or len(torn) > _MOST_TORN * len(data):
                raise ValueError(
                    f"{self.place} {data[row] + 1} has {counted(widths[row], 'cell')} where the other rows "
                    f"have {width}: {lines[row][:60]!r}; correct or remove it."
                )
            lines[row] = self.separator * (width - 1)
        head = self.separator.join(map(str, range(max(width, widths.max()))))
        text = "\n".join([head, *lines])
        return parse_columns(text, self.separator, texts, numbers, decimal)
