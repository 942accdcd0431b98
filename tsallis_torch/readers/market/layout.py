"""Make out a table's layout: which columns hold dates, tickers or text, and what the rest are called.

A grid of years by months, as a fund's fact sheet has, first becomes a table with one row a month.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import filterfalse, islice

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch.readers.market import vocabulary as words
from tsallis_torch.readers.market.reading import DataColumn, Reading
from tsallis_torch.readers.market.vocabulary import ASSET_WORDS, DATE_PARTS, DATE_WORDS, Field, field_of, fold
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table
from tsallis_torch.readers.tables.cells import currency_of, is_missing, position, spell, to_numbers
from tsallis_torch.readers.tables.dates import from_numbers, is_date, month_of, plain_count
from tsallis_torch.readers.tables.table import from_frame

_DATE_COLUMNS = 40  # Dates and their parts are looked for in so many columns from the left.
_FIRST_CELLS = 9  # of a column, which show whether it spells dates
_DATED_SHARE, _FEWEST_DATES = 0.9, 10  # for numbers to be dates, though their heading does not say so
_MOST_ROWS = 10_000  # of a grid whose months run across
_MOST_YEARS, _ROWS = 600, range(12, 20)  # of one whose months run down
_YEAR_SUFFIX = r"(\*|[.,]0+)?$"  # a footnote's star, or a spreadsheet's decimals
_is_year = re.compile(rf"(1[7-9]|2[0-2])\d\d{_YEAR_SUFFIX}").match


def find_layout(table: Table, reading: Reading) -> None:
    """Sort the columns by their headings and a sample of their cells."""
    table = reading.table = _by_month(table, reading)
    options = reading.options
    fields, names = _header_rows(table)
    headings = _headings(table.header, table.width)
    reading.names = names
    dates = _date_columns(headings, reading)
    reading.date_parts = _date_parts(table, dates[0], names) if dates else []
    reading.dates = dates[:1] if reading.date_parts else dates
    used = [at for at in range(table.width) if headings[at] or table.examples(at)]
    taken = reading.dates + reading.date_parts
    rest = {at: DataColumn(at, names[at], headings[at]) for at in used if at not in taken}
    texts = [at for at in rest if table.holds_text(at)]
    reading.tickers = _ticker_column(texts if fields else list(rest), reading)
    # A column of text that the user asks for is read, so that what is wrong with it is said.
    reading.texts = [at for at in texts if at == reading.tickers or not options.wanted & rest[at].aliases]
    columns = reading.columns = [rest[at] for at in sorted(rest.keys() - {reading.tickers, *reading.texts})]
    if not columns:
        raise ValueError(f"there is no column of numbers; the first row is {listing(table.sample[0])}.")
    if fields:
        for column in columns:
            column.owner = column.name
            column.quantity = fields[column.position]
            column.name = f"{column.owner} {column.quantity}".strip()
    else:
        _name_columns(columns)
        whole = {name.casefold() for name in (*(options.assets or ()), options.value_column or "")}
        if not any(column.name.casefold() in whole for column in columns):
            _split_names(columns)
    for column in columns:
        column.field = field_of(column.quantity)
        column.counts = _counts(table, column, len(columns))
        text = " ".join([table.sample[-1, column.position], *column.cells])
        # The commonest currencies may be in lower case.
        column.currency = currency_of(re.sub("usd|eur|gbp|jpy|chf", lambda code: code[0].upper(), text))


def _headings(rows: list[list[str]], width: int) -> list[tuple[str, ...]]:
    """Return each column's cells in the header. Those that would repeat get the merged cells above them."""
    filled = [_filled(row, rows) for row in rows]
    own = [tuple(row[at] for row in rows if row[at]) for at in range(width)]
    merged = [tuple(row[at] for row in filled if row[at]) for at in range(width)]
    uses = Counter(cells[-1] for cells in own if cells)
    whole = Counter(own)
    repeats = [whole[cells] > 1 or len(cells) == 1 < uses[cells[0]] for cells in own]
    return [merged[at] if repeats[at] else own[at] for at in range(width)]


def _counts(table: Table, column: DataColumn, count: int) -> bool:
    """Return whether a column only numbers the rows or the days, as the index of pandas does."""
    cells = table.sample[:, column.position]
    if not all(cell.isdecimal() for cell in cells):
        return False
    if any(fold(cell) in words.COUNTER_WORDS for cell in column.cells):
        return True
    numbers = [int(cell) for cell in cells]
    spans_rows = numbers[0] <= 1 and numbers[-1] - numbers[0] == len(table.lines) - 1
    unheaded = bool(table.header) and not column.cells and count > 1
    return unheaded or (spans_rows and numbers == sorted(numbers))


def _name_columns(columns: list[DataColumn]) -> None:
    """Give each column a name of its own. A lone one without a heading is named after its file."""
    uses = Counter(column.name for column in columns)
    for column in columns:
        if not column.name or uses[column.name] > 1 or field_of(column.heading) is not None:
            column.name = column.heading
        column.quantity = column.name or ("value" if len(columns) == 1 else "")
        column.name = column.name or f"column {column.position + 1}"
        spelt = [cell for cell in column.cells if len(cell) > 3]
        if len(spelt) == 1 and len(column.name) <= 3 and field_of(spelt[0]) == Field.OTHER:
            column.quantity = spelt[0]  # "Dividend" may stand over its symbol, "D"


def _split_names(columns: list[DataColumn]) -> None:
    """Find the ticker and the field in names such as AAPL.Close, or in "AAPL Dividend" beside AAPL."""
    own = [column for column in columns if not words.names_rate(column.name)]
    plain = [field_of(column.name) for column in own if not re.search(r"\d\d", column.name)]
    if Field.CLOSE in plain and Field.BAR in plain:
        return  # The table is one asset's, and the fields of others are overlays on its chart.
    pairs = {column: pair for column in own if (pair := words.split_field(column.name))}
    priced = {owner for owner, field in pairs.values() if words.is_sure_price(field_of(field), field)}
    several = sum(owner in priced for owner, _ in pairs.values()) > max(len(priced), len(own) / 2)
    if not several and len(priced) < sum(not words.names_own_series(column.name) for column in own):
        bare = {column.name: column for column in own if field_of(column.name) is None}
        pairs = {c: pair for c, pair in pairs.items() if pair[0] in bare and field_of(pair[1]) == Field.OTHER}
        pairs |= {bare[owner]: (owner, "") for owner, _ in pairs.values()}
    for column, pair in pairs.items():
        column.owner, column.quantity = pair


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
    cells = [cell for cell in row[1:] if cell and fold(cell) not in DATE_WORDS]
    known = [field for field in map(field_of, cells) if field is not None]
    if min(known, default=Field.OTHER) > Field.RETURN or not any(row[1:6]):
        return False
    parts = [c for c in cells if field_of(c) is None and fold(words.PART.sub("", c)) in ("", "yield")]
    return 2 * (len(known) + len(parts)) > len(cells)


def _names_tickers(row: list[str], fields: list[str], unfilled: list[str]) -> bool:
    """Return whether a header row says whose each field is, rather than giving units or groups."""
    pairs = [pair for pair in zip(row[1:], fields[1:], strict=True) if field_of(pair[1]) is not None]
    tickers = {ticker for ticker, _ in pairs}
    # "Real" over "Price" is one heading in two rows.
    if len(set(pairs)) < len(pairs) or any(is_missing(name) or fold(name) == "real" for name in tickers):
        return False
    if len({field for _, field in pairs}) < len(pairs):
        return True
    return len(tickers) == 1 and (fold(row[0]) in ASSET_WORDS or (len(pairs) > 2 and unfilled == row))


def _filled(row: list[str], rows: list[list[str]]) -> list[str]:
    """Return one of the header rows with each name spread over the empty cells that a merge leaves."""
    filled = list(row)
    below = rows[rows.index(row) + 1 :]
    for column in range(2, len(row)):
        if any(other[column] for other in below):
            filled[column] = row[column] or filled[column - 1]
    return filled


def has_dates(table: Table) -> bool:
    return any(map(is_date, table.sample[-1, :_DATE_COLUMNS])) or from_numbers(table.examples(0)) is not None


def _date_columns(headings: list[tuple[str, ...]], reading: Reading) -> list[int]:
    """Return the columns that hold dates, the one to go by first."""
    table = reading.table
    dated = [set(map(fold, heading)).intersection(DATE_WORDS) for heading in headings]
    ranks = {at: min(map(DATE_WORDS.index, found)) for at, found in enumerate(dated) if found}
    starts = [list(islice(filterfalse(is_missing, cells), _FIRST_CELLS)) for cells in table.sample.T]
    spelled = [column for column, cells in enumerate(starts) if 2 * sum(map(is_date, cells)) > len(cells)]
    counted = [at for at in ranks if at not in spelled and from_numbers(table.examples(at))]
    if spelled:  # a fund may be called Period
        counted = [at for at in counted if _in_order(table.examples(at))]
    if not spelled and not counted:
        edges = sorted({*range(min(3, table.width)), table.width - 1})
        counted = [column for column in edges if _codes_dates(table.examples(column), bool(headings[column]))]
    dates = [at for group in (spelled, counted) for at in sorted(group, key=lambda at: ranks.get(at, np.inf))]
    if reading.options.date_column is not None:
        chosen = position("date_column", reading.options.date_column, reading.names, "columns")
        return [chosen, *(column for column in dates if column != chosen)]
    # A column called Date must not pass for text, or for an asset, because its dates are spoilt.
    return dates or [column for column, rank in ranks.items() if rank < DATE_WORDS.index("timestamp")][:1]


def _codes_dates(cells: list[str], named: bool) -> bool:
    """Return whether numbers are dates although no name says so, and not prices or row numbers."""
    numbers = to_numbers(cells, ".")[0]
    whole = [str(int(number)) for number in numbers if number.is_integer()]
    found = from_numbers(whole)
    if found is None or whole[0] in ("0", "1") or found[0].notna().sum() < _DATED_SHARE * len(cells):
        return False
    running = _in_order(cells) and len(cells) >= _FEWEST_DATES and cells[0] != cells[-1]
    return not named or "YYYY" in found[1] or running


def _in_order(cells: list[str]) -> bool:
    steps = np.diff(to_numbers(cells, ".")[0])
    return not ((steps > 0).any() and (steps < 0).any())


def _date_parts(table: Table, years: int, names: list[str]) -> list[int]:
    """Return the columns of the month or quarter, and of the day, if `years` holds only years."""
    cells = table.examples(years)
    if not all(len(plain_count(cell)) == 4 for cell in cells):
        return []
    counts = {at: _small_numbers(table.examples(at)) for at in range(min(table.width, _DATE_COLUMNS))}
    counts = {at: numbers for at, numbers in counts.items() if numbers}
    # Under an unknown name, a column beside repeated years must run through the months or the quarters.
    near = [at for at in counts if abs(at - years) <= 2 and 2 * len(set(cells)) <= len(cells)]
    whole = (set(range(1, 13)), set(range(1, 5)))
    unnamed = [at for at in near if not names[at]]
    unknown = {"month": [at for at in near if counts[at] in whole or at in unnamed], "day": unnamed}

    def find(part: str, most: int, taken: list[int]) -> list[int]:
        named = [at for at in counts if fold(names[at]) in DATE_PARTS[part]]
        others = sorted(unknown.get(part, []), key=lambda at: -len(counts[at]))
        found = [at for at in named + others if at not in taken and max(counts[at]) <= most]
        return [at for at in found if fold(names[at]) not in ASSET_WORDS][:1]

    month = find("month", 12, [])
    return month + find("day", 31, month) if month else find("quarter", 4, [])


def _small_numbers(cells: list[str]) -> set[int]:
    """Return the numbers of the months, quarters or days in the cells, or none if any cell is no such."""
    numbers = {str(month_of(cell) or plain_count(cell).lstrip("0QqMm")) for cell in cells}
    return set(map(int, numbers)) if numbers <= set(map(str, range(1, 32))) else set()


def _ticker_column(candidates: list[int], reading: Reading) -> int | None:
    table, names = reading.table, reading.names
    if reading.options.asset_column is not None:
        return position("asset_column", reading.options.asset_column, names, "columns")
    found = []
    for column in candidates:
        word, cells = fold(names[column]), table.examples(column)
        # Some exchanges number their tickers, but COIN and FUND are also tickers that head prices.
        numbered = word in ("symbol", "ticker", "code", "permno", "wkn") and all(map(str.isalnum, cells))
        if word in ASSET_WORDS and cells and (numbered or table.holds_text(column)):
            found.append(column)
    return min(found, key=lambda column: ASSET_WORDS.index(fold(names[column])), default=None)


def _months(names: Sequence[str]) -> dict[int, int]:
    """Return the month at each position, if the names are the months of a year, or most of them by name."""
    months = {}
    for at, name in enumerate(names):
        numbered = re.fullmatch(r"(?i)m?(\d\d?) ?[月월]?", name)
        if month := int(numbered[1]) if numbered else month_of(name):
            months[at] = month
    named = sum(names[at].isalpha() for at in months) > 6 and len(set(months.values())) == len(months)
    whole_year = sorted(months.values()) == list(range(1, 13))
    return months if whole_year or (named and max(months.values()) <= 12) else {}


def _by_month(table: Table, reading: Reading) -> Table:
    """Return the table with one row for each month if it is a grid, either way round, and else as it is."""
    headers = table.header or [list(table.sample[0])]
    across = next(filter(_months, headers), []) if table.width < _DATE_COLUMNS else []
    months = _months(across)
    labels = [cell for cell in table.sample[:, 0] if not cell.isdecimal()]
    if not (across or (table.width < _MOST_YEARS and len(table.lines) in _ROWS and _months(labels))):
        return table
    # Portfolios are numbered too, and may have a row for each month.
    numbered = across and all(across[at].isdecimal() for at in months)
    if numbered and not any(_is_year(cell) for at, cell in enumerate(table.sample[-1]) if at not in months):
        return table
    header = across or headers[-1]
    if any(reading.options.wishes.get(name.casefold()) == Role.ASSET for name in header[1:]):
        return table
    header, cells, lines = _grid_cells(table, header, down=not across)
    months = _months(header)
    others = [at for at in range(len(header)) if at not in months]
    year = next((at for at in others if np.mean([bool(_is_year(cell)) for cell in cells[:, at]]) > 0.5), None)
    if year is None or not months:
        if numbered or not across:
            return table
        remedy = "add one, or give each month a row with its date"
        raise ValueError(f"the columns are months, but none gives the year; {remedy}.")
    texts = [at for at in others if at != year and across and table.holds_text(at)]
    label = max(texts, key=lambda at: len(set(cells[:, at])), default=None)  # It names each row's asset.
    ignored = listing(header[at] for at in others if at not in (year, label) and header[at])
    reading.note(f"The table is a grid of years by months{ignored and f'; {ignored} was not read'}.")
    if numbered:
        remedy = f"if they are assets, name them with {option('assets', 'A,B')}"
        reading.warn(f"The columns 1 to 12 were taken for months; {remedy}.")
    # Other rows are averages and totals, unless their label holds a digit: then it is a spoilt year.
    years = [re.sub(_YEAR_SUFFIX, "", cell) for cell in cells[:, year]]
    rows = [row for row, cell in enumerate(cells[:, year]) if re.match(r"\W*\d{3}", cell) or not cell]
    places = [(row, at) for row in rows for at in months if not is_missing(cells[row, at])]
    if not places:
        raise ValueError("the grid of years by months has no values.")
    frame = pd.DataFrame({"date": [f"{years[row]}-{months[at]:02}" for row, at in places]})
    if label is not None:
        frame["name"] = [cells[row, label] for row, _ in places]
    frame["" if label is None else "monthly figure"] = [cells[place] for place in places]
    stacked = from_frame(frame, table.decimal)
    lines = np.array([lines[place] for place in places])
    return replace(table, header=stacked.header, sample=stacked.sample, parse=stacked.parse, lines=lines)


def _grid_cells(table: Table, header: list[str], down: bool) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return a grid's header, its cells and the line of each, turned so that the months run across."""
    if len(table.lines) > _MOST_ROWS:
        remedy = "give each month a row instead"
        raise ValueError(f"a grid of years by months may have {_MOST_ROWS:,} rows; {remedy}.")
    parsed = table.parse(range(table.width), [], ".", last_needed=0)
    first = 0 if table.header else 1
    cells = np.frompyfunc(spell, 1, 1)(parsed.to_numpy(object, na_value=""))[first:]
    lines = np.broadcast_to(table.lines[first:, None], cells.shape)
    if not down:
        return header, cells, lines
    cells = np.vstack([header, cells]).T
    return list(cells[0]), cells[1:], np.vstack([lines[:1], lines]).T[1:]
