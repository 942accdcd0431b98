"""Parse a table's columns and lay them out by date. A column's fault is kept, as it may never be used."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market import vocabulary as words
from tsallis_torch.readers.market.calendar import union
from tsallis_torch.readers.market.evidence import ROUNDING, Numbers
from tsallis_torch.readers.market.options import check_asset_count, check_grid
from tsallis_torch.readers.market.reading import MAX_SPARE, UNREAD, DataColumn, Reading, with_role
from tsallis_torch.readers.market.roles import assign_roles, assign_series
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables.cells import currency_of, is_missing
from tsallis_torch.readers.tables.dates import parse_dates, plain_count
from tsallis_torch.readers.tables.table import Columns, check_cells

_MISSING_CODES = np.array([-99.99, -999, -9999])
_DISTINCT = 0.9  # the share of the rows that their dates, or their dates and tickers, must tell apart
_MOST_RESPELT = 100  # tickers whose spellings are compared
_FIRST_TEXTS = 20  # of a column, which show whether it names currencies


def read_rows(reading: Reading) -> None:
    """Give the columns their numbers and roles. Those of a long table become one for each ticker."""
    columns = reading.columns
    texts = {*reading.dates, *reading.date_parts, *reading.texts[:MAX_SPARE]}
    texts |= set() if reading.tickers is None else {reading.tickers}
    likely, spare = ({c.position: c.name for c in group} for group in _worth_parsing(reading))
    parsed = reading.table.attempt(sorted(texts), likely, spare)
    reading.cells = parsed.texts
    _keep(parsed, reading)
    groups = _by_dates(reading)
    if not groups:
        _keep_order(reading)
    elif len(groups) > 1:
        _align(groups, reading)
    else:
        moments = _moments(reading.dates[0], columns, reading)
        reading.tickers = tickers = _ticker_column(moments, reading)
        if tickers is not None and len(reading.cells[tickers].categories) > 1:
            _mention_texts(reading)
            return _read_long(moments, tickers, reading)
        _sort(columns, moments, reading)
    _mention_texts(reading)
    name = reading.name
    if reading.tickers is not None and not is_missing(ticker := reading.cells[reading.tickers][0]):
        name = ticker
        if len(columns) == 1:
            columns[0].asset = ticker
    assign_roles(columns, name, reading.options)


def _worth_parsing(reading: Reading) -> tuple[list[DataColumn], list[DataColumn]]:
    """Return the columns whose names propose that they are read, and the others that may matter."""
    options = reading.options
    long = reading.tickers is not None
    columns = [column for column in reading.columns if not column.counts]
    priced = [column for column in columns if column.surely_price]
    wanted = [c for c in columns if long or (priced and not c.owner) or options.needs(c.owner or c.name)]
    best = min((column.field or 0 for column in priced), default=None)
    likely = [c for c in wanted if options.value_column is None and best in (None, c.field)]
    likely += [column for column in reading.columns if options.wanted and options.wanted & column.aliases]
    check_asset_count(len({c.owner or c.name for c in likely if not words.names_own_series(c.name)}))
    # The opens, highs and volumes of many tickers are no assets, so their numbers can show nothing.
    if priced and (long or len({column.owner for column in priced}) > 2):
        wanted = [c for c in wanted if c.field not in (words.Field.BAR, words.Field.OTHER) or c.detail]
    named = set(wanted)
    rest = [column for column in columns if column not in named and column.field is None]
    return likely, wanted + rest[:MAX_SPARE] + [c for c in rest if words.names_own_series(c.heading)]


def _keep(parsed: Columns, reading: Reading) -> None:
    """Give each column that was parsed its numbers as written, or its fault."""
    rows = pd.RangeIndex(len(reading.table.lines))
    count = 0
    for column in reading.columns:
        column.fault = parsed.faults.get(column.position, column.fault)
        if (values := parsed.numbers.get(column.position)) is not None:
            percent = column.position in parsed.percent
            coded = np.isin(values, _MISSING_CODES / (100 if percent else 1))
            column.written = Numbers(np.where(coded, np.nan, values), rows, percent)
            count += int(coded.sum())
    if count:
        reading.note(f"Took {counted(count, 'cell')} of -99.99, -999 or -9999 as missing.")


def _parsed(columns: list[DataColumn]) -> list[DataColumn]:
    return [column for column in columns if column.written is not UNREAD]


def _mention_texts(reading: Reading) -> None:
    """Name the columns of text, with a warning if one may be an asset whose numbers are unreadable."""
    wide = reading.tickers is None and all(column.field is None for column in reading.columns)
    ignored = []
    doubtful = []
    for at in reading.texts:
        name = reading.names[at] or f"column {at + 1}"
        cells = reading.table.examples(at)
        if wide and words.fold(name) not in words.DATE_WORDS and all(re.search(r"\d", c) for c in cells):
            doubtful.append(f"{name} (such as {cells[0][:20]!r})")
        elif at != reading.tickers:
            ignored.append(name)
    if ignored:
        reading.note(f"Columns of text ({listing(ignored)}) were ignored.")
    if doubtful:
        reading.warn(f"Left out {listing(doubtful)}, whose cells are not plain numbers.")


def _by_dates(reading: Reading) -> dict[int, list[DataColumn]]:
    """Group the columns by the nearest column of dates on their left, if each group has an asset."""
    groups = defaultdict(list)
    for column in reading.columns:
        groups[max((at for at in reading.dates if at < column.position), default=-1)].append(column)
    own = [at for at, group in groups.items() if any(not column.counts for column in group)]
    return groups if len(own) > 1 and -1 not in own else dict.fromkeys(reading.dates[:1], reading.columns)


def _moments(at: int, columns: list[DataColumn], reading: Reading) -> pd.DatetimeIndex:
    """Return the date and time of each row. A value in a row that has none is its column's fault."""
    cells = _joined_dates([at, *reading.date_parts], reading) if reading.date_parts else reading.cells[at]
    try:
        moments = parse_dates(list(cells.categories), reading.options.date_order, reading)[cells.codes]
    except ValueError as error:
        raise ValueError(f"for {listing((column.name for column in columns), 3)}, {error}") from None
    undated = np.flatnonzero(moments.isna())
    if pd.isna(moments[0]) and re.fullmatch(r"\d\d?:\d\d", cells[0]):
        reading.note(f"Skipped the quote at {cells[0]}, which has a time but no date.")
        undated = undated[1:]
    for column in _parsed(columns):
        if len(stray := undated[~np.isnan(column.written.values[undated])]):
            cell = cells[stray[0]]
            problem = "the date is missing" if is_missing(cell) else f"{cell[:60]!r} is not a date"
            remedy = f"set {option('date_order', 'ORDER')} or {option('date_column', 'NAME')}"
            column.fault = f"{reading.table.where(stray[0])}: {problem}; correct the row, or {remedy}."
    return moments


def _joined_dates(positions: list[int], reading: Reading) -> pd.Categorical:
    """Return the dates whose year, month or quarter, and day have a column each."""
    parts = [reading.cells[at].map(plain_count) for at in positions]
    names = [reading.names[at] or f"column {at + 1}" for at in positions]
    quarters = {cell.lstrip("0Qq") for cell in parts[1]} == set("1234") and len(set(parts[0])) > 1
    mark = "-q" if len(parts) == 2 and (quarters or names[1].lower().startswith("q")) else "-"
    units = ["year", "quarter"] if mark == "-q" else ["year", "month", "day"][: len(parts)]
    reading.note(f"The dates are made of the {listing(units)} in {listing(names)}.")
    joined = ("-".join(row) for row in zip(*parts, strict=True))
    return pd.Categorical([re.sub(r"(?i)-[qm]?0?(?=\d)", mark, row) for row in joined])


def _keep_order(reading: Reading) -> None:
    """Fill the columns of a table without dates."""
    labels = reading.tickers or 0
    if labels in (reading.tickers, *reading.texts):
        raise ValueError(
            f"there is no column of dates, and the rows are labelled like {reading.cells[labels][0]!r}; "
            f"give each row a date such as 2024-01-31, or set {option('date_column', 'NAME')}."
        )
    for column in reading.columns:
        column.numbers = column.written


def _place(column: DataColumn, rows: np.ndarray, slots: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a grid with the value of each of `rows` in its slot. Rows that share a slot become one."""
    grid = np.full(shape, np.nan)
    np.fmax.at(grid.ravel(), slots, column.written.values[rows])
    return grid


def _fill(columns: list[DataColumn], rows: np.ndarray, moments: pd.DatetimeIndex) -> None:
    """Give the columns their numbers in `rows`, oldest first."""
    slots, dates = pd.factorize(moments[rows], sort=True)
    for column in _parsed(columns):
        column.numbers = Numbers(_place(column, rows, slots, dates.shape), dates, column.written.percent)


def _sort(columns: list[DataColumn], moments: pd.DatetimeIndex, reading: Reading) -> None:
    if len(moments) > 1 and moments.is_monotonic_decreasing:
        reading.note("The newest row came first, so the order was reversed.")
    dated = np.flatnonzero(moments.notna())
    _check_repeats(_parsed(columns), pd.Series(moments.asi8[dated], dated), moments, reading)
    _fill(columns, dated, moments)


def _align(groups: dict[int, list[DataColumn]], reading: Reading) -> None:
    """Fill columns that go by several columns of dates, on the dates of them all."""
    reading.note("Each column of values goes by the column of dates on its left.")
    for at, columns in groups.items():
        try:
            if at >= 0 and _parsed(columns):
                _sort(columns, _moments(at, columns, reading), reading)
        except ValueError as error:
            for column in columns:
                column.fault = str(error)
    filled = [column for column in reading.columns if len(column.numbers.values)]
    dates = union([column.numbers.dates for column in filled] or [pd.DatetimeIndex([])])
    check_grid(len(dates), len(filled), sum(len(column.numbers.values) for column in filled))
    for column in filled:
        column.numbers = Numbers(column.numbers.series.reindex(dates).values, dates, column.written.percent)


def _check_repeats(columns: list[DataColumn], slots: pd.Series, moments: pd.Index, reading: Reading) -> None:
    """Fault the columns that differ between rows of one date and ticker. `slots` numbers those, by row."""
    slots = slots[slots.duplicated(keep=False)]
    if slots.empty or not columns:
        return
    frame = pd.DataFrame({column: column.written.values[slots.index] for column in columns}, slots.index)
    first = frame.groupby(slots).transform("first")
    differs = abs(frame - first) > ROUNDING * abs(first)
    spoilt = differs.idxmax()[differs.any()]
    names = listing((column.name for column in spoilt.index), 3)
    where = reading.table.where
    for column, row in spoilt.items():
        whose = names if reading.tickers is None else reading.cells[reading.tickers][row] or names
        column.fault = (
            f"duplicate date {str(moments[row]).removesuffix(' 00:00:00')} for {whose}, in "
            f"{where((slots == slots[row]).idxmax())} and {where(row)}, with different values; remove one of "
            f"the rows or, if they are of different assets, set {option('asset_column', 'NAME')}."
        )
    reading.note(f"Rows that repeat a date with the same value became one, from {where(slots.index[0])}.")


def _ticker_column(moments: pd.DatetimeIndex, reading: Reading) -> int | None:
    """Return the column that names each row's asset: by its header, or as the text that tells rows apart."""
    if reading.tickers is not None or moments.nunique() > _DISTINCT * len(moments):
        return reading.tickers
    days = pd.factorize(moments)[0]
    texts = {at: reading.cells[at] for at in reading.texts[:MAX_SPARE]}
    distinct = {at: len(np.unique(days * len(cells.categories) + cells.codes)) for at, cells in texts.items()}
    best = max(distinct, key=distinct.__getitem__, default=None)
    return best if best is not None and distinct[best] > _DISTINCT * len(days) else None


def _read_long(moments: pd.DatetimeIndex, tickers: int, reading: Reading) -> None:
    """Read a table that has one row for each asset and date."""
    cells = reading.cells[tickers]
    days, dates = pd.factorize(moments, sort=True)
    owners, names = pd.factorize(_unify(cells, days, reading))
    owners = owners[cells.codes]
    needed = np.array([name != "" and reading.options.needs(name) for name in names])
    check_asset_count(needed.sum())
    # The ticker with the most rows shows what each column is.
    fullest = (np.bincount(owners) * needed).argmax()
    _fill(reading.columns, np.flatnonzero((owners == fullest) & (days >= 0)), moments)
    value = _value_column(names, reading)
    if value.written is UNREAD:
        _parse_again(value, needed[owners], reading)
    nameless = np.flatnonzero((cells == "") & ~np.isnan(value.written.values))
    if len(nameless) and reading.options.assets is None:
        raise ValueError(f"{reading.table.where(nameless[0])}: the asset's name is missing; fill it in.")
    spare = (names != "") & ~needed
    kept = needed | (spare & (spare.cumsum() <= MAX_SPARE)) | list(map(words.names_price_index, names))
    check_grid(len(dates), kept.sum(), len(days))
    check_cells(len(dates) * (1 + len(value.details)), kept.sum())
    rows = np.flatnonzero(kept[owners] & (days >= 0))
    slots = (kept.cumsum() - 1)[owners[rows]] * len(dates) + days[rows]
    _check_repeats([value], pd.Series(slots, rows)[needed[owners[rows]]], moments, reading)
    if value.fault:
        raise ValueError(value.fault)
    pivot = partial(_place, rows=rows, slots=slots, shape=(kept.sum(), len(dates)))
    series = [DataColumn(value.position, name, quantity=value.quantity, field=value.field) for name in names]
    prices = pivot(value)
    details = {detail: pivot(detail) for detail in _parsed(value.details) if not detail.fault}
    spoilt = [detail for detail in value.details if detail.fault]  # These stay, so that the fault is told.
    for at, ticker in enumerate(compress(series, kept)):
        ticker.numbers = Numbers(prices[at], dates, value.written.percent)
        ticker.details = spoilt + [replace(c, numbers=Numbers(own[at], dates)) for c, own in details.items()]
        ticker.asked = set(value.asked) if reading.options.assets is None else set()
    for at, texts in reading.cells.items():  # A column of currencies gives each ticker that of its last row.
        if at != tickers and all(currency_of(text) == text for text in texts.categories[:_FIRST_TEXTS]):
            for ticker, currency in zip(series, pd.Series(texts).groupby(owners).last(), strict=True):
                ticker.currency = currency
    reading.columns.remove(value)
    for column in reading.columns:
        _share_out(column, days, dates)
    reading.columns[:0] = [column for column in series if column.name]
    assign_series(reading.columns, reading.options)
    where = reading.names[tickers] or "a column"
    reading.note(f"Each row is one asset's, named in {where}, with its value in {value.heading}.")


def _unify(cells: pd.Categorical, days: np.ndarray, messages: Messages) -> np.ndarray:
    """Return the asset of each category, so that msft and "MSFT." are MSFT unless their dates clash."""
    names = np.array(cells.categories, object)
    counts = np.bincount(cells.codes, minlength=len(names))
    keys = pd.Series(names, dtype=object).str.normalize("NFKC").str.casefold().str.rstrip(".")
    for key in keys[keys.duplicated(keep=False)].unique()[:_MOST_RESPELT]:
        codes = np.flatnonzero(keys == key)
        if pd.Index(days[np.isin(cells.codes, codes)]).is_unique:
            usual = names[codes][counts[codes].argmax()]
            messages.note(f"Took {listing(map(repr, names[codes]))} as one asset, {usual}.")
            names[codes] = usual
    return names


def _value_column(tickers: np.ndarray, reading: Reading) -> DataColumn:
    """Assign the roles of a long table's columns, and return the one that is the asset."""
    # A ticker may be called LOW, and is then meant rather than the column.
    folded = {ticker.casefold() for ticker in tickers}
    exclude = tuple(name for name in reading.options.exclude if name.casefold() not in folded)
    roles = {name: role for name, role in reading.options.roles.items() if name.casefold() not in folded}
    options = replace(reading.options, assets=None, exclude=exclude, roles=roles, alone=True)
    assign_roles(reading.columns, "", options, long=True)
    found = with_role(reading.columns, Role.ASSET)
    values = [c for c in found if c.asked] or [c for c in found if c.field is not None] or found
    if len(values) != 1:
        names = listing(column.name for column in values or reading.columns)
        doubt = f"it is unclear which of {names} holds its price or return"
        raise ValueError(f"each row is one asset's, but {doubt}; set {option('value_column', 'NAME')}.")
    for column in set(found) - set(values):
        column.ignore("not the field that was asked for")
    return values[0]


def _parse_again(column: DataColumn, rows: np.ndarray, reading: Reading) -> None:
    """Parse only some rows of a column, as the others are spoilt."""

    def parse(*args: object) -> pd.DataFrame:
        return reading.table.parse(*args)[[column.position]].loc[rows].reindex(range(len(rows)))

    column.fault = ""
    table = replace(reading.table, parse=parse, messages=Messages())
    _keep(table.load([], {column.position: column.name}), reading)


def _share_out(column: DataColumn, days: np.ndarray, dates: pd.Index) -> None:
    """Put a long table's cash rate or price index on every date, if it is the same for all assets."""
    column.numbers = UNREAD
    if column.role in (Role.CASH, Role.INDEX) and not column.fault:
        by_date = pd.Series(column.written.values[days >= 0]).groupby(days[days >= 0])
        if (by_date.max() > by_date.min()).any():
            why = f"named like a {column.role}, but not one number for each date"
            column.ignore(why, doubtful=column.role == Role.CASH)
        else:
            column.numbers = Numbers(by_date.max().to_numpy(), dates, column.written.percent)
