"""Decide from a table's header and a sample of its rows what each column is."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from tsallis_torch.portfolio.market.options import Options, among
from tsallis_torch.portfolio.market.vocabulary import (
    ASSET_WORDS,
    COUNTER_WORDS,
    DATE_WORDS,
    Field,
    field_of,
    fold,
    names_rate,
    split_field,
)
from tsallis_torch.tables import Remarks, Table, listing
from tsallis_torch.tables.cells import is_missing
from tsallis_torch.tables.dates import from_numbers, is_date


@dataclass(frozen=True)
class Value:
    """A column of numbers. `asset` is "" if the header names none, and `field` if it names nothing else."""

    column: int
    asset: str
    field: str

    @property
    def label(self) -> str:
        return f"{self.asset} {self.field}".strip()


@dataclass(frozen=True)
class Layout:
    """The columns of a table, by position."""

    names: list[str]
    dates: list[int]  # none, one, or more if each asset has its own
    texts: list[int]
    asset: int | None  # the column that the header says holds tickers
    values: list[Value]


def find_layout(table: Table, options: Options, remarks: Remarks) -> Layout:
    """Return the role of each column, with the best field chosen for each asset."""
    fields, names = _header_rows(table)
    labels = [" ".join(row[column] for row in table.header).strip() for column in range(table.width)]
    words = [{fold(row[column]) for row in table.header} - {""} or {""} for column in range(table.width)]
    dates = _date_columns(table, names, words, options)
    rest = [
        column
        for column in range(table.width)
        if column not in dates and (labels[column] or table.examples(column))
    ]
    texts = [column for column in rest if table.holds_text(column)]
    asset = _asset_column(table, names, rest, texts, options)
    numbers = [
        column
        for column in rest
        if column != asset and column not in texts and not _counts_rows(table, column, words[column])
    ]
    if not numbers:
        raise ValueError(f"there is no column of numbers; the first row is {listing(table.sample[0])}.")
    if fields:
        values = [Value(column, names[column], fields[column]) for column in numbers]
    else:
        values = _name_values(names, numbers, options)
    return Layout(names, dates, texts, asset, _best_fields(table, values, options, remarks))


def find_column(names: list[str], option: str, wanted: str) -> int:
    """Return the position of the column that an option names, or numbers from 1."""
    found = [column for column, name in enumerate(names) if among(name, [wanted])]
    found += [column for column in range(len(names)) if str(column + 1) == wanted]
    if not found:
        raise ValueError(
            f"{option}={wanted} is none of the columns, which are {listing(filter(None, names), 12)}."
        )
    return found[0]


def _header_rows(table: Table) -> tuple[list[str] | None, list[str]]:
    """Return the row of fields (Close, Volume), if it is apart from the row of names, and the names."""
    rows = table.header or [[""] * table.width]

    def naming_power(at: int) -> tuple[int, bool, int]:
        corner = fold(rows[at][0])
        distinct = {cell for cell in rows[at][1:] if not is_missing(cell)}
        return len(distinct), corner in DATE_WORDS or corner in ASSET_WORDS, at if corner else -at

    for at, row in enumerate(rows):
        found = [field_of(cell) for cell in row[1:] if cell and fold(cell) not in DATE_WORDS]
        known = [field for field in found if field is not None]
        if not known or 2 * len(known) <= len(found) or min(known) > Field.RETURN:
            continue
        fields = _filled(row)
        for other in sorted(set(range(len(rows))) - {at}, key=naming_power, reverse=True):
            names = _filled(rows[other])
            pairs = [pair for pair in zip(names, fields, strict=True) if field_of(pair[1]) is not None]
            tickers = {name for name, _ in pairs}
            repeats = len({field for _, field in pairs}) < len(pairs)
            # Over the fields of one ticker, a row that differs by column is one of units or of groups.
            one = len(tickers) == 1 and (fold(rows[other][0]) in ("ticker", "symbols") or len(pairs) > 2)
            if (
                "" not in tickers
                and len(set(pairs)) == len(pairs)
                and (repeats or (one and names == rows[other] and not is_missing(pairs[0][0])))
            ):
                return fields, names
    return None, rows[max(range(len(rows)), key=naming_power)]


def _filled(row: list[str]) -> list[str]:
    """Return a header row with each name spread over the empty cells that a merge leaves after it."""
    filled = list(row)
    for column in range(1, len(row)):
        filled[column] = row[column] or filled[column - 1]
    return filled


def _date_columns(table: Table, names: list[str], words: list[set[str]], options: Options) -> list[int]:
    """Return the columns that hold dates, the one to go by first."""
    rank = [
        min((DATE_WORDS.index(word) for word in set_ if word in DATE_WORDS), default=99) for set_ in words
    ]
    spelled, counted = [], []
    for column in range(table.width):
        cells = table.examples(column)
        if 2 * sum(map(is_date, cells[:9])) > len(cells[:9]):
            spelled.append(column)
        elif cells and (rank[column] < 99 or column < 2) and (found := from_numbers(cells)) is not None:
            # Without a name that says so, only numbers that cannot be prices are dates.
            sorted_ = found[0].is_monotonic_increasing or found[0].is_monotonic_decreasing
            unnamed = words[column] == {""} and column == 0 and (sorted_ or found[0].notna().all())
            coded = (
                sorted_ and all(cell.isdigit() and len(cell) >= 6 for cell in cells) and "YYYY" in found[1]
            )
            if rank[column] < 99 or coded or (unnamed and all(cell.isdigit() for cell in cells)):
                counted.append(column)
    if spelled:
        counted = [column for column in counted if rank[column] < 99]
    dates = sorted(spelled, key=rank.__getitem__) + sorted(counted, key=rank.__getitem__)
    if options.date_column is not None:
        chosen = find_column(names, "date_column", options.date_column)
        return [chosen, *(column for column in dates if column != chosen)]
    # A column called Date must not pass for text, or for an asset, because its dates are spoilt.
    named = [column for column in range(table.width) if rank[column] < DATE_WORDS.index("timestamp")]
    return dates or named[:1]


def _asset_column(
    table: Table, names: list[str], rest: list[int], texts: list[int], options: Options
) -> int | None:
    if options.asset_column is not None:
        return find_column(names, "asset_column", options.asset_column)
    found = []
    for column in rest:
        word, cells = fold(names[column]), table.examples(column)
        # Some exchanges number their tickers, but COIN and FUND are also tickers that head prices.
        numbered = word in ("symbol", "ticker", "code", "permno", "wkn") and all(map(str.isalnum, cells))
        if word in ASSET_WORDS and cells and (column in texts or numbered):
            found.append(column)
    return min(found, key=lambda column: ASSET_WORDS.index(fold(names[column])), default=None)


def _counts_rows(table: Table, column: int, words: set[str]) -> bool:
    """Return whether a column only numbers the rows, or the months or days, as the index of pandas does."""
    cells = table.sample[:, column]
    if not all(cell.isdecimal() for cell in cells):
        return False
    steps = np.diff([int(cell) for cell in cells])
    from_start = int(cells[0]) <= 1 and int(cells[-1]) - int(cells[0]) == len(table.lines) - 1
    named = bool(words & {*COUNTER_WORDS, *DATE_WORDS} - {""})
    if words == {""}:
        return bool(table.header) and not any(row[column] for row in table.header) or from_start
    return (from_start and (steps > 0).all()) or (named and not words & {"index", "level"}) or False


def _name_values(names: list[str], numbers: list[int], options: Options) -> list[Value]:
    """Say whether each name in a single header row is an asset, a field, or both in one."""
    fields = {column: field_of(names[column]) for column in numbers}
    rates = {column for column in numbers if is_rate_column(names[column], options)}
    known = [field for field in fields.values() if field is not None]
    best = min(known, default=Field.OTHER)
    # LOW, OPEN and NAV are tickers too, so they prove nothing among many other names.
    mostly = 2 * len(known) > len(numbers) - len(rates) or (known.count(Field.BAR) >= 3 and len(numbers) < 30)
    chosen = options.value_column is not None and among(
        options.value_column, [names[column] for column in numbers]
    )
    if chosen or (best <= Field.CLOSE and len(numbers) < 200) or (mostly and best <= Field.RETURN):
        return [
            Value(column, names[column], "") if column in rates else Value(column, "", names[column])
            for column in numbers
        ]
    pairs = {column: pair for column in numbers if (pair := split_field(names[column]))}
    priced = {asset for asset, field in pairs.values() if field_of(field) in (Field.ADJUSTED, Field.CLOSE)}
    priced |= {asset for asset, field in pairs.values() if fold(field) == "price"}
    several = sum(asset in priced for asset, _ in pairs.values()) > len(priced)
    if not (several or len(priced) == len(numbers) - len(rates)):
        pairs = {}
    return [
        Value(column, *pairs.get(column, (names[column] or f"column {column + 1}", ""))) for column in numbers
    ]


def is_rate_column(name: str, options: Options) -> bool:
    """Return whether a name is that of the risk-free rate, as the user gave it or as is usual."""
    return names_rate(name) if options.risk_free_column is None else among(name, [options.risk_free_column])


def _best_fields(table: Table, values: list[Value], options: Options, remarks: Remarks) -> list[Value]:
    """Keep one column for each asset that has several."""

    def rank(value: Value) -> tuple[bool, float]:
        field = field_of(value.field)
        # CRSP's RET counts dividends and splits, and the PRC beside it does not.
        usefulness = 0.5 if fold(value.field) == "ret" else Field.OTHER if field is None else field
        return usefulness > Field.RETURN or not table.examples(value.column), usefulness

    by_asset = defaultdict(list)
    for value in values:
        if value.field:
            by_asset[value.asset].append(value)
    kept = [value for value in values if not value.field]
    wanted = options.value_column
    if wanted is not None and not among(wanted, [value.field for value in values]):
        names = dict.fromkeys(value.field or value.asset for value in values)
        raise ValueError(f"value_column={wanted} is none of the columns of numbers: {listing(names, 12)}.")
    for candidates in by_asset.values():
        if wanted is not None:
            kept += [value for value in candidates if among(value.field, [wanted])][:1]
            continue
        best, *others = sorted(candidates, key=rank)
        if any(fold(other.field) == fold(best.field) and other.field == best.field for other in others):
            raise ValueError(
                f"several columns are called {best.label}; head each with the name of its asset."
            )
        if rank(best)[1] <= Field.RETURN or not others:
            kept.append(best)
    if used := dict.fromkeys(value.field for value in kept if value.field):
        spare = dict.fromkeys(value.field for value in values if value.field and value.field not in used)
        rest = f", not {listing(spare)}" if spare else ""
        remarks.notes.append(f"The values come from the column {listing(used)}{rest}.")
    return sorted(kept, key=lambda value: value.column)
