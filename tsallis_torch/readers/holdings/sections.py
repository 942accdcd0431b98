"""Cut a download into its rows and tables, and find what each column of them holds."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.holdings import vocabulary
from tsallis_torch.readers.holdings.vocabulary import VALUES, currency_in, fold, role_of
from tsallis_torch.readers.tables import Document
from tsallis_torch.readers.tables.cells import (
    clean,
    currency_of,
    decimal_votes,
    is_missing,
    is_number,
    to_numbers,
)
from tsallis_torch.readers.tables.dates import parse_dates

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


def _read_rows(document: Document, sheet: str, lines: list[str]) -> Iterator[Row]:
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


@dataclass(eq=False)
class Section:
    """The rows under one header, or those above the first. Its columns are judged once it is complete."""

    assets: Assets
    separator: str
    headings: list[str] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)

    @cached_property
    def data(self) -> list[Row]:
        """The rows that hold a number."""
        return [row for row in self.rows if row.numbers]

    @cached_property
    def columns(self) -> range:
        return range(max([len(self.headings), *(len(row.cells) for row in self.data)]))

    def heading(self, column: int) -> str:
        return self.headings[column] if column < len(self.headings) else ""

    def cells(self, column: int | None) -> list[str]:
        return [cell for row in self.data if (cell := row.cell(column))]

    def with_role(self, *roles: str) -> list[int]:
        return [at for at, heading in enumerate(self.headings) if role_of(heading) in roles]

    def headed(self, words: re.Pattern[str]) -> list[int]:
        return [at for at, heading in enumerate(self.headings) if words.search(fold(heading))]

    @cached_property
    def numeric(self) -> list[int]:
        """The columns of numbers, of which a few may be spoilt."""
        cells = {at: self.cells(at) for at in self.columns}
        return [at for at in cells if 2 * sum(map(is_number, cells[at])) >= len(cells[at]) > 0]

    @cached_property
    def names(self) -> list[int]:
        """The column that names the most assets, and then the others that are headed as names are."""
        headed = self.with_role("name")
        amounts = {*self.with_role(*VALUES, "quantity", "other")} & {*self.numeric}

        def rank(column: int) -> tuple[int, bool, int]:
            cells = self.cells(column)
            known = sum(self.assets.find(cell) is not None for cell in cells)
            return known, column in headed, len({cell for cell in cells if not is_number(cell)})

        ranks = {column: rank(column) for column in self.columns if column not in amounts}
        best = max(ranks, key=ranks.__getitem__, default=None)
        return [] if best is None or not any(ranks[best]) else list(dict.fromkeys([best, *headed]))

    @cached_property
    def values(self) -> list[int]:
        """The columns that best give the current value: more than one only if their headings are as good."""

        def rank(column: int) -> tuple[bool, bool, bool, int]:
            heading = self.heading(column)
            sureness = VALUES.index(role_of(heading))
            converted = bool(currency_in(heading) or vocabulary.BASE.search(fold(heading)))
            return not vocabulary.LOCAL.search(fold(heading)), sureness > 0, converted, sureness

        ranks = {column: rank(column) for column in self.with_role(*VALUES) if column in self.numeric}
        best = [column for column in ranks if ranks[column] == max(ranks.values())]
        days = [re.search(r"\d+[-./]\d+[-./]\d+|\d{4}", self.heading(column)) for column in best]
        if len(best) > 1 and all(days):
            cells = [day[0] for day in days if day]
            readings = [parse_dates(cells, order, Messages()) for order in ("dmy", "mdy")]
            latest = {int(dates.argmax()) for dates in readings if dates.notna().all() and dates.is_unique}
            return [best[at] for at in sorted(latest)] or best
        return best

    @cached_property
    def price(self) -> int | None:
        """The column of today's prices."""
        return next((at for at in self.headed(vocabulary.PRICE) if at in self.numeric), None)

    @cached_property
    def quantity(self) -> int | None:
        """The column of share counts."""
        return next((column for column in self.with_role("quantity") if column in self.numeric), None)

    @cached_property
    def currency(self) -> int | None:
        """The column that gives the currency of the values, if their heading leaves that open."""
        value = self.values[0] if self.values else 0
        local = {*self.with_role(*VALUES)} & {*self.headed(vocabulary.LOCAL)}
        # Beside a local value, any other is in the account's own currency.
        if value in self.headed(vocabulary.BASE) or (local and value not in local):
            return None
        codes = [
            at for at in self.columns if all(cell == currency_in(cell) for cell in self.cells(at) or ["?"])
        ]
        found = sorted({*self.with_role("currency"), *(at for at in codes if at not in self.names)})
        return min(found, key=lambda at: ("price" in fold(self.heading(at)), abs(at - value)), default=None)

    @cached_property
    def is_dated(self) -> bool:
        """Whether its rows are of different days, as those of a history are."""
        return any(len(set(self.cells(at))) > 1 for at in self.headed(vocabulary.PLAIN_DATE))

    @cached_property
    def lists_trades(self) -> bool:
        """Whether it lists transactions. Tax lots have trade dates too, but also today's prices or values."""
        if any(re.search(r"(market|mkt|current) (val|price)|unreali", fold(text)) for text in self.headings):
            return False
        kinds = [list(map(fold, self.cells(at))) for at in self.columns if at not in self.names]
        worded = any(2 * len(list(filter(vocabulary.TRADE.search, cells))) > len(cells) for cells in kinds)
        timed = any(re.search("dat[aeuo]|time|fecha|日", fold(text)) for text in self.headings)
        return len(self.with_role("trade")) + worded + timed > 1

    @cached_property
    def lists_payments(self) -> bool:
        """Whether it has dates and mere amounts, as a list of dividends does."""
        return bool(self.with_role("date")) and self.with_role(*VALUES) == self.with_role("amount") != []

    @cached_property
    def held(self) -> set[str]:
        """The assets that it names."""
        return set(filter(None, map(self.asset_in, self.data)))

    @cached_property
    def lists_cash(self) -> bool:
        return any(vocabulary.CASH.match(fold(text)) for row in self.data for text in self.labels(row))

    def labels(self, row: Row) -> list[str]:
        """Return the names that a row goes by, the best first."""
        return [cell for column in self.names if (cell := row.cell(column))] or row.texts[:1]

    def asset_in(self, row: Row) -> str | None:
        """Return a row's asset. A description that ends in a ticker, as an option's may, is no symbol."""
        labels = self.labels(row)
        plain = labels[:1] + [text for text in labels[1:] if not text.endswith(")")]
        return next(filter(None, map(self.assets.find, plain)), None)

    def repeats(self, other: "Section") -> bool:
        """Return whether it has as many shares of each of its assets as another table, as one of lots has."""
        return bool(self.held) and self._counts().items() <= other._counts().items()

    def _counts(self) -> dict[str, float]:
        decimal = self.decimal(Messages())
        counts = dict.fromkeys(self.held, 0.0)
        for row in self.data:
            if asset := self.asset_in(row):
                counts[asset] = round(counts[asset] + number(row.cell(self.quantity), decimal), 6)
        return counts

    def stated_amounts(self) -> list[tuple[Row, float]]:
        """Return the money in a table that is not read: its values, or else what its labels call totals."""
        decimal = self.decimal(Messages())
        if self.values:
            cells = [(row, row.cell(self.values[0])) for row in self.data]
        else:
            pairs = [row for row in self.data if len(row.texts) == 1 and len(row.numbers) == 1]
            cells = [(row, row.numbers[0]) for row in pairs if role_of(row.texts[0]) in VALUES]
        return [(row, number(cell, decimal)) for row, cell in cells if is_number(cell) and "%" not in cell]

    def decimal(self, messages: Messages) -> str:
        """Return the decimal mark of the values and the share counts."""
        own = [cell for column in [*self.values, self.quantity] for cell in self.cells(column)]
        if votes := decimal_votes(own) or decimal_votes(cell for row in self.data for cell in row.numbers):
            return votes.most_common(1)[0][0]
        marked = next((cell for cell in own if re.search(r"[.,]\d{3}(?![\deE])", cell)), "")
        # Where semicolons stand between the cells, commas mostly mark decimals and points thousands.
        mark = "," if self.separator == ";" else "."
        if "," in marked or (marked and mark == ","):
            messages.warn(
                f"The mark in {marked} was taken to be for {'decimals' if mark in marked else 'thousands'}; "
                "if it is not, write the numbers with two decimals."
            )
        return mark


def find_sections(document: Document, assets: Assets) -> list[Section]:
    """Return the sections that hold a number, in the order of the file."""
    sections = []
    for sheet, lines in document.sheets:
        rows = list(_read_rows(document, sheet, lines))
        sections.append(Section(assets, document.separator))
        begun = False  # whether an asset has been named
        header: Row | None = None
        for at, row in enumerate(rows):
            if _is_header(row, rows[at + 1 : at + 4], assets, begun):
                above = header.cells if header and header.line == row.line - 1 else []
                sections.append(Section(assets, document.separator, _headings(above, row.cells)))
                header = row
            else:
                sections[-1].rows.append(row)
                begun = begun or any(map(assets.find, row.texts))
    return [section for section in sections if section.data]


def _is_header(row: Row, below: list[Row], assets: Assets, begun: bool) -> bool:
    """Return whether a row has the words of a header, or stands over numbers as one does."""
    if row.numbers or len(row.texts) < 2:
        return False
    if len({role_of(cell) for cell in row.texts} - {""}) > 1:
        return True
    if any(assets.find(cell) or vocabulary.CASH.match(fold(cell)) for cell in row.texts):
        return False
    filled = [at for at, cell in enumerate(row.cells) if cell]
    over_numbers = any(is_number(other.cell(at)) for other in below for at in filled)
    return over_numbers and (len(row.texts) > 2 or not begun)


def _headings(above: list[str], cells: list[str]) -> list[str]:
    """Join a header of two rows, such as Cost over Value. A lower row that says shares stands alone."""
    if len(above) != len(cells):
        return cells
    return [
        lower if role_of(lower) in ("quantity", "name") else f"{upper} {lower}".strip()
        for upper, lower in zip(above, cells, strict=True)
    ]
