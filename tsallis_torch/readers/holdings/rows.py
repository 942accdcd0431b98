"""The lines of a download, and the numbers and the names of assets in them."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tsallis_torch.readers.holdings.vocabulary import currency_in
from tsallis_torch.readers.tables import Document
from tsallis_torch.readers.tables.cells import clean, currency_of, is_missing, is_number, to_numbers

CASH = "(cash)"
_FOOTNOTE = re.compile(r" ?(?:[*†‡§¹²³⁴-⁹]+|(?<=.)[(\[]\w[)\]])$")


class Assets:
    """The names of the history's assets, as a download may spell them."""

    def __init__(self, names: Iterable[object]) -> None:
        self.names = [str(name) for name in names]
        self._known = {_letters(name): name for name in self.names}
        self._known |= {name.casefold(): name for name in self.names}

    def find(self, cell: str) -> str | None:
        """Return the asset that a cell names. BRK/B is BRK-B, and so are "BRK.B*" and "Berkshire (BRK.B)"."""
        bracketed = re.search(r"\((\S+)\)$", cell)
        # holdings.csv guards a name from spreadsheets with an apostrophe.
        texts = [cell, cell.removeprefix("'"), _FOOTNOTE.sub("", cell), bracketed[1] if bracketed else ""]
        spellings = (spell(text) for text in texts if text for spell in (str.casefold, _letters))
        return next(filter(None, map(self._known.get, spellings)), None)


def _letters(text: str) -> str:
    return re.sub(r"[./ -]", "-", text.casefold())


class Row(NamedTuple):
    """A line that is not blank, with "" for a missing cell, and the currency that a title above it names."""

    line: int
    where: str
    cells: list[str]
    currency: str

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    @property
    def numbers(self) -> list[str]:
        return [cell for cell in self.cells if is_number(cell)]

    @property
    def texts(self) -> list[str]:
        return [cell for cell in self.cells if cell and not is_number(cell)]


def read_rows(document: Document, sheet: str, lines: list[str]) -> Iterator[Row]:
    """Yield the rows of a sheet."""
    suffix = f" of {sheet}" if len(document.sheets) > 1 and sheet else ""
    currency = ""
    for line, written in enumerate(document.rows(lines), 1):
        cells = [cell and _plain(cell) for cell in written]
        if filled := list(filter(None, cells)):
            document.allowance.spend("lines of text", 1 + len(cells) // 20)
            if len(filled) == 1 and not is_number(filled[0]) and currency_of(filled[0]):
                currency = currency_in(filled[0])
            yield Row(line, f"{document.place} {line}{suffix}", cells, currency)


def _plain(cell: str) -> str:
    """Return a cell without padding, and a number without a footnote's mark and with its minus in front."""
    cell = clean(cell)
    bare = re.sub(r"^(.*\d)-$", r"-\1", _FOOTNOTE.sub("", cell))
    if is_number(bare):
        return bare
    return "" if is_missing(cell) else cell


def number(cell: str, decimal: str) -> float:
    """Return a cell's number, or NaN if it has none that can be added and multiplied."""
    value = float(to_numbers([cell], decimal)[0][0]) if cell else math.nan
    return value if abs(value) < 1e100 else math.nan
