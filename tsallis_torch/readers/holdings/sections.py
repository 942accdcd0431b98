"""Cut a download into its rows and tables, and find what each column of them holds."""

import math
import re
from collections.abc import Collection, Iterator

from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.holdings import vocabulary
from tsallis_torch.readers.holdings.vocabulary import VALUES, currency_in, fold, role_of
from tsallis_torch.readers.tables import Document
from tsallis_torch.readers.tables.cells import clean, decimal_votes, is_missing, is_number, to_numbers
from tsallis_torch.readers.tables.dates import parse_dates

_FOOTNOTE = re.compile(r" ?(?:[*†‡§¹²³⁴-⁹]+|(?<=.)[(\[]\w[)\]])$")
_LARGEST = 1e100  # Products of smaller numbers are finite.
_CELLS_A_LINE = 20  # that cost as much to read as a line does
_BELOW = 3  # rows under a header, in which its numbers must begin


class Assets:
    """The names of the history's assets, as a download may spell them."""

    def __init__(self, names: Collection[str]) -> None:
        self._known = {_letters(name): name for name in names}
        self._known |= {name.casefold(): name for name in names}

    def find(self, cell: str) -> str | None:
        """Return the asset that a cell names. BRK/B is BRK-B, and so are "BRK.B*" and "Berkshire (BRK.B)"."""
        bracketed = re.search(r"\((\S+)\)$", cell)
        # holdings.csv guards a name from spreadsheets with an apostrophe.
        texts = [cell, cell.removeprefix("'"), _FOOTNOTE.sub("", cell), bracketed[1] if bracketed else ""]
        spellings = (spell(text) for text in texts if text for spell in (str.casefold, _letters))
        return next(filter(None, map(self._known.get, spellings)), None)


def _letters(text: str) -> str:
    return re.sub(r"[./ -]", "-", text.casefold())


class Row:
    """A line that is not blank, with "" for a missing cell, and the currency that a title above it names."""

    def __init__(self, line: int, where: str, cells: list[str], currency: str) -> None:
        self.line = line
        self.where = where
        self.cells = cells
        self.currency = currency
        self.numbers = [cell for cell in cells if cell and is_number(cell)]
        self.texts = [cell for cell in cells if cell and not is_number(cell)]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def _read_rows(document: Document, sheet: str, lines: list[str]) -> Iterator[Row]:
    """Yield the rows of a sheet."""
    suffix = f" of {sheet}" if len(document.sheets) > 1 and sheet else ""
    currency = ""
    for line, written in enumerate(document.rows(lines), 1):
        cells = [cell and _plain(cell) for cell in written]
        if filled := list(filter(None, cells)):
            document.allowance.spend("lines of text", 1 + len(cells) // _CELLS_A_LINE)
            if len(filled) == 1 and not is_number(filled[0]):
                currency = currency_in(filled[0], any_case=False) or currency
            yield Row(line, f"{document.place} {line}{suffix}", cells, currency)


def _plain(cell: str) -> str:
    """Return a cell without padding, and a number without a footnote's mark and with its minus in front."""
    cell = clean(cell)
    bare = re.sub(r"^(.*\d)-$", r"-\1", _FOOTNOTE.sub("", cell))
    if is_number(bare):
        return bare
    return "" if is_missing(cell) else cell


class Section:
    """The rows under one header, or those above the first, and what its columns hold."""

    def __init__(self, headings: list[str], rows: list[Row], assets: Assets, separator: str) -> None:
        self.headings = headings
        self.rows = rows
        self.assets = assets
        self.separator = separator
        self.data = [row for row in rows if row.numbers]
        width = max(len(headings), *(len(row.cells) for row in self.data))
        self.cells = {at: [row.cell(at) for row in self.data if row.cell(at)] for at in range(width)}
        filled = {at: cells for at, cells in self.cells.items() if cells}
        # A few cells in a column of numbers may be spoilt.
        self.numeric = [at for at, cells in filled.items() if 2 * sum(map(is_number, cells)) >= len(cells)]
        self.price = next((at for at in self.headed(vocabulary.PRICE) if at in self.numeric), None)
        self.quantity = next((at for at in self.with_role("quantity") if at in self.numeric), None)
        self.values = self._find_values()
        self.names = self._find_names()
        self.decimal = self.find_decimal(Messages())
        others = {at: cells for at, cells in filled.items() if at not in self.names}
        self.currency = self._find_currency(others)
        self.held = set(filter(None, map(self.asset_in, self.data)))  # the assets that it names
        self.lists_cash = any(vocabulary.CASH.match(fold(t)) for row in self.data for t in self.labels(row))
        self.lists_trades = self._lists_trades(others)
        # A history has rows of different days, and a list of dividends has dates and mere amounts.
        self.is_dated = any(len(set(self.cells[at])) > 1 for at in self.headed(vocabulary.PLAIN_DATE))
        mere_amounts = self.with_role(*VALUES) == self.with_role("amount") != []
        self.lists_payments = mere_amounts and bool(self.with_role("date"))

    def heading(self, column: int) -> str:
        return self.headings[column] if column < len(self.headings) else ""

    def with_role(self, *roles: str) -> list[int]:
        return [at for at, heading in enumerate(self.headings) if role_of(heading) in roles]

    def headed(self, words: re.Pattern[str]) -> list[int]:
        return [at for at, heading in enumerate(self.headings) if words.search(fold(heading))]

    def _find_names(self) -> list[int]:
        """Return the column that names the most assets, and then the others that are headed as names are."""
        headed = self.with_role("name")
        amounts = {*self.with_role(*VALUES, "quantity", "other")} & {*self.numeric}
        ranks = {}
        for at in sorted(self.cells.keys() - amounts):
            known = sum(self.assets.find(cell) is not None for cell in self.cells[at])
            ranks[at] = known, at in headed, len({cell for cell in self.cells[at] if not is_number(cell)})
        best = max(ranks, key=ranks.__getitem__, default=None)
        return [] if best is None or not any(ranks[best]) else list(dict.fromkeys([best, *headed]))

    def _find_values(self) -> list[int]:
        """Return the columns that best give the current value: several only if their headings are as good."""
        ranks = {}
        for at in sorted({*self.with_role(*VALUES)} & {*self.numeric}):
            heading = self.headings[at]
            sureness = VALUES.index(role_of(heading))
            converted = bool(currency_in(heading) or vocabulary.BASE.search(fold(heading)))
            ranks[at] = not vocabulary.LOCAL.search(fold(heading)), sureness > 0, converted, sureness
        best = [at for at in ranks if ranks[at] == max(ranks.values())]
        days = [day[0] for at in best if (day := re.search(r"\d+[-./]\d+[-./]\d+|\d{4}", self.headings[at]))]
        if len(days) == len(best) > 1:
            readings = [parse_dates(days, order, Messages()) for order in ("dmy", "mdy")]
            latest = {int(dates.argmax()) for dates in readings if dates.notna().all() and dates.is_unique}
            return [best[at] for at in sorted(latest)] or best
        return best

    def _find_currency(self, others: dict[int, list[str]]) -> int | None:
        """Return the column that gives the currency of the values, if their heading leaves that open."""
        value = self.values[0] if self.values else 0
        local = {*self.with_role(*VALUES)} & {*self.headed(vocabulary.LOCAL)}
        # Beside a local value, any other is in the account's own currency.
        if value in self.headed(vocabulary.BASE) or (local and value not in local):
            return None
        codes = [at for at, cells in others.items() if all(cell == currency_in(cell) for cell in cells)]
        found = sorted(self.with_role("currency") + codes)
        return min(found, key=lambda at: ("price" in fold(self.heading(at)), abs(at - value)), default=None)

    def _lists_trades(self, others: dict[int, list[str]]) -> bool:
        """Tax lots have trade dates as transactions do, but also today's prices or values."""
        kinds = [list(map(fold, cells)) for cells in others.values()]
        worded = any(2 * len(list(filter(vocabulary.TRADE.search, cells))) > len(cells) for cells in kinds)
        signs = len(self.with_role("trade")) + worded + bool(self.headed(vocabulary.TIME))
        return signs > 1 and not self.headed(vocabulary.CURRENT)

    def number(self, cell: str) -> float:
        """Return a cell's number, or NaN if it has none that can be added and multiplied."""
        value = float(to_numbers([cell], self.decimal)[0][0]) if cell else math.nan
        return value if abs(value) < _LARGEST else math.nan

    def labels(self, row: Row) -> list[str]:
        """Return the names that a row goes by, the best first."""
        return [cell for column in self.names if (cell := row.cell(column))] or row.texts[:1]

    def asset_in(self, row: Row) -> str | None:
        """Return a row's asset. A description that ends in a ticker, as an option's may, is no symbol."""
        labels = self.labels(row)
        plain = labels[:1] + [text for text in labels[1:] if not text.endswith(")")]
        return next(filter(None, map(self.assets.find, plain)), None)

    def counts(self) -> set[tuple[str, float]]:
        """Return each of its assets with the number of shares."""
        counts = dict.fromkeys(self.held, 0.0)
        for row in self.data:
            if asset := self.asset_in(row):
                counts[asset] += self.number(row.cell(self.quantity))
        return {(asset, round(count, 6)) for asset, count in counts.items()}

    def stated_amounts(self) -> list[tuple[Row, float]]:
        """Return the money in a table that is not read: its values, or else what its labels call totals."""
        if self.values:
            cells = [(row, row.cell(self.values[0])) for row in self.data]
        else:
            pairs = [row for row in self.data if len(row.texts) == 1 and len(row.numbers) == 1]
            cells = [(row, row.numbers[0]) for row in pairs if role_of(row.texts[0]) in VALUES]
        return [(row, self.number(cell)) for row, cell in cells if is_number(cell) and "%" not in cell]

    def find_decimal(self, messages: Messages) -> str:
        """Return the decimal mark of the values and the share counts."""
        own = [cell for at in [*self.values, self.quantity] if at is not None for cell in self.cells[at]]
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
    blocks: list[tuple[list[str], list[Row]]] = []
    for sheet, lines in document.sheets:
        rows = list(_read_rows(document, sheet, lines))
        blocks.append(([], []))
        begun = False  # whether an asset has been named
        header: Row | None = None
        for at, row in enumerate(rows):
            if _is_header(row, rows[at + 1 : at + 1 + _BELOW], assets, begun):
                above = header.cells if header and header.line == row.line - 1 else []
                headings = list(map(_joined, above, row.cells)) if len(above) == len(row.cells) else row.cells
                blocks.append((headings, []))
                header = row
            else:
                blocks[-1][1].append(row)
                begun = begun or any(map(assets.find, row.texts))
    tables = [(headings, rows) for headings, rows in blocks if any(row.numbers for row in rows)]
    return [Section(headings, rows, assets, document.separator) for headings, rows in tables]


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


def _joined(upper: str, lower: str) -> str:
    """Join a heading of two rows, such as Cost over Value. A lower one that says shares stands alone."""
    return lower if role_of(lower) in ("quantity", "name") else f"{upper} {lower}".strip()
