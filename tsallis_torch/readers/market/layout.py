"""Decide from a table's header and a sample of its rows what each column is."""

from contextlib import suppress
from dataclasses import dataclass, replace

from tsallis_torch._common.messages import listing
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.fields import NumericColumn, choose_values, name_values, warn_of_unread
from tsallis_torch.readers.market.options import Options, among
from tsallis_torch.readers.market.vocabulary import (
    ASSET_WORDS,
    COUNTER_WORDS,
    DATE_WORDS,
    Field,
    field_of,
    fold,
    is_real,
)
from tsallis_torch.readers.tables import Table
from tsallis_torch.readers.tables.cells import is_missing, position, to_numbers
from tsallis_torch.readers.tables.dates import from_numbers, is_date


@dataclass(frozen=True)
class Layout:
    """The columns of a table, by position."""

    names: list[str]
    dates: list[int]  # none, one, or more if each asset has its own
    texts: list[int]
    asset: int | None  # the column that the header says holds tickers
    values: list[NumericColumn]  # one for each asset
    unread: list[NumericColumn]  # the other columns of numbers


def find_layout(table: Table, options: Options, messages: Messages) -> Layout:
    """Return the role of each column, with the best field chosen for each asset."""
    fields, names = _header_rows(table)
    headings = [[row[column] for row in table.header if row[column]] for column in range(table.width)]
    dates = _date_columns(table, names, headings, options)
    rest = [at for at in range(table.width) if at not in dates and (headings[at] or table.examples(at))]
    # A column that the user names is read, so that what is wrong with it is said.
    asked = [name for name in (*(options.assets or ()), options.value_column) if name]
    texts = [column for column in rest if table.holds_text(column) and not among(names[column], asked)]
    asset = _asset_column(table, names, texts if fields else rest, options)
    numbers = sorted(set(rest) - {asset, *texts})
    numbers = [
        column
        for column in numbers
        if among(names[column], asked) or not _counts_rows(table, column, headings[column])
    ]
    if not numbers:
        raise ValueError(f"there is no column of numbers; the first row is {listing(table.sample[0])}.")
    if fields:
        values = [NumericColumn(column, names[column], fields[column]) for column in numbers]
    else:
        values = _name_values(table, {column: names[column] for column in numbers}, options)
    best = choose_values(table, values, options, messages)
    chosen = {value.column for value in best}
    unread = [value for value in values if value.column not in chosen]
    if asset is None and options.value_column is None and field_of(best[0].field) == Field.PRICE:
        warn_of_unread([value for value in unread if not value.asset], messages)
    return Layout(names, dates, texts, asset, best, unread)


def _name_values(table: Table, names: dict[int, str], options: Options) -> list[NumericColumn]:
    """Name the columns. A nominal price that is asked for by its heading keeps its dividends."""
    if options.assets and any(is_real(cell) for row in table.header for cell in row):
        unasked = replace(options, assets=None)
        values = name_values(table, names, unasked)
        with suppress(ValueError):
            found = [value.asset for value in choose_values(table, values, unasked, Messages())]
            if all(among(name, found) for name in options.assets):
                return values
    return name_values(table, names, options)


def _header_rows(table: Table) -> tuple[list[str] | None, list[str]]:
    """Return the row of fields (Close, Volume), if it is apart from the row of names, and the names."""
    rows = table.header or [[""] * table.width]

    def naming_power(at: int) -> tuple[int, bool, int]:
        """Rows of units or of groups repeat themselves, and rows of export details come before the names."""
        corner = fold(rows[at][0])
        distinct = {cell for cell in rows[at][1:] if not is_missing(cell)}
        return len(distinct), corner in DATE_WORDS or corner in ASSET_WORDS, at if corner else -at

    ranked = [rows[at] for at in sorted(range(len(rows)), key=naming_power, reverse=True)]
    for fields in filter(_names_fields, rows):
        for names in ranked:
            if names is not fields and _names_tickers(_filled(names, rows), _filled(fields, rows), names):
                return _filled(fields, rows), _filled(names, rows)
        if len(set(fields[1:])) == len(fields[1:]):
            return None, fields
    return None, ranked[0]


def _names_fields(row: list[str]) -> bool:
    """Return whether a header row is mostly of fields, with a price or a return among them."""
    found = [field_of(cell) for cell in row[1:] if cell and fold(cell) not in DATE_WORDS]
    known = [field for field in found if field is not None]
    return 2 * len(known) > len(found) and min(known) <= Field.RETURN


def _names_tickers(row: list[str], fields: list[str], unfilled: list[str]) -> bool:
    """Return whether a header row says whose each field is, rather than giving units or groups."""
    pairs = [pair for pair in zip(row[1:], fields[1:], strict=True) if field_of(pair[1]) is not None]
    tickers = {ticker for ticker, _ in pairs}
    if any(map(is_missing, tickers)) or len(set(pairs)) < len(pairs):
        return False
    if len({field for _, field in pairs}) < len(pairs):
        return True
    return len(tickers) == 1 and (fold(row[0]) in ASSET_WORDS or (len(pairs) > 2 and unfilled == row))


def _filled(row: list[str], rows: list[list[str]]) -> list[str]:
    """Return one of the header rows with each name spread over the empty cells that a merge leaves."""
    filled = list(row)
    for column in range(1, len(row)):
        if any(other[column] for other in rows):
            filled[column] = row[column] or filled[column - 1]
    return filled


def _date_columns(table: Table, names: list[str], headings: list[list[str]], options: Options) -> list[int]:
    """Return the columns that hold dates, the one to go by first."""
    ranks = {
        column: min(DATE_WORDS.index(word) for word in words)
        for column, heading in enumerate(headings)
        if (words := set(map(fold, heading)).intersection(DATE_WORDS))
    }
    starts = [table.examples(column)[:9] for column in range(table.width)]
    spelled = [column for column, cells in enumerate(starts) if 2 * sum(map(is_date, cells)) > len(cells)]
    counted = [column for column in ranks if column not in spelled and from_numbers(table.examples(column))]
    if not spelled and not counted:
        edges = sorted({0, min(1, table.width - 1), table.width - 1})
        counted = [column for column in edges if _codes_dates(table.examples(column), bool(headings[column]))]
    dates = [at for group in (spelled, counted) for at in sorted(group, key=lambda at: ranks.get(at, 999))]
    if options.date_column is not None:
        chosen = position("date_column", options.date_column, names, "columns")
        return [chosen, *(column for column in dates if column != chosen)]
    # A column called Date must not pass for text, or for an asset, because its dates are spoilt.
    return dates or [column for column, rank in ranks.items() if rank < DATE_WORDS.index("timestamp")][:1]


def _codes_dates(cells: list[str], named: bool) -> bool:
    """Return whether numbers are dates although no name says so, and not prices or row numbers."""
    numbers = to_numbers(cells, ".")[0]
    whole = [str(int(number)) for number in numbers if number.is_integer()]
    found = from_numbers(whole)
    if found is None or whole[0] in ("0", "1") or found[0].notna().sum() < 0.9 * len(cells):
        return False
    ordered = found[0].is_unique and (found[0].is_monotonic_increasing or found[0].is_monotonic_decreasing)
    return not named or "YYYY" in found[1] or (ordered and len(cells) >= 10)


def _asset_column(table: Table, names: list[str], candidates: list[int], options: Options) -> int | None:
    if options.asset_column is not None:
        return position("asset_column", options.asset_column, names, "columns")
    found = []
    for column in candidates:
        word, cells = fold(names[column]), table.examples(column)
        # Some exchanges number their tickers, but COIN and FUND are also tickers that head prices.
        numbered = word in ("symbol", "ticker", "code", "permno", "wkn") and all(map(str.isalnum, cells))
        if word in ASSET_WORDS and cells and (numbered or table.holds_text(column)):
            found.append(column)
    return min(found, key=lambda column: ASSET_WORDS.index(fold(names[column])), default=None)


def _counts_rows(table: Table, column: int, heading: list[str]) -> bool:
    """Return whether a column only numbers the rows, as the index of pandas does."""
    cells = table.sample[:, column]
    if not all(cell.isdecimal() for cell in cells):
        return False
    if (table.header and not heading) or any(fold(name) in (*COUNTER_WORDS, *DATE_WORDS) for name in heading):
        return True
    numbers = [int(cell) for cell in cells]
    return numbers[0] <= 1 and numbers[-1] - numbers[0] == len(table.lines) - 1 and numbers == sorted(numbers)
