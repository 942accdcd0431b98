"""Lay the columns of a wide, long or undated table out by date, and have each given its role."""

import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.column import UNREAD, Column
from tsallis_torch.readers.market.evidence import Numbers
from tsallis_torch.readers.market.layout import Layout
from tsallis_torch.readers.market.options import Options, check_asset_count, check_grid
from tsallis_torch.readers.market.roles import assign_roles, assign_series
from tsallis_torch.readers.market.rows import MAX_SPARE, Rows
from tsallis_torch.readers.market.vocabulary import DATE_WORDS, fold, names_price_index
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table
from tsallis_torch.readers.tables.cells import currency_of, is_missing
from tsallis_torch.readers.tables.table import check_cells


def read_columns(
    table: Table, layout: Layout, default_name: str, options: Options, messages: Messages
) -> None:
    """Give the layout's columns their numbers and roles. Those of a long table become one for each ticker."""
    rows = Rows(table, layout, options, messages)
    tickers = layout.tickers
    groups = _by_dates(layout)
    if not groups:
        rows.keep_order()
    elif len(groups) > 1:
        messages.note("Each column of values goes by the column of dates on its left.")
        rows.align(groups)
    else:
        moments = rows.moments(layout.dates[0], layout.columns)
        tickers = _ticker_column(rows, moments)
        if tickers is not None and len(rows.texts[tickers].categories) > 1:
            _mention_texts(rows, tickers)
            return _long(rows, moments, tickers)
        rows.sort(moments, layout.columns)
    _mention_texts(rows, tickers)
    if tickers is not None and not is_missing(ticker := rows.texts[tickers][0]):
        default_name = ticker
        if len(layout.columns) == 1:
            layout.columns[0].asset = ticker
    assign_roles(layout.columns, default_name, options)


def _by_dates(layout: Layout) -> dict[int, list[Column]]:
    """Group the columns by the nearest column of dates on their left, if each group has an asset."""
    groups = defaultdict(list)
    for column in layout.columns:
        groups[max((at for at in layout.dates if at < column.position), default=-1)].append(column)
    own = [at for at, group in groups.items() if any(not column.counts for column in group)]
    return groups if len(own) > 1 and -1 not in own else dict.fromkeys(layout.dates[:1], layout.columns)


def _ticker_column(rows: Rows, moments: pd.DatetimeIndex) -> int | None:
    """Return the column that names each row's asset: by its header, or as the text that tells rows apart."""
    if rows.layout.tickers is not None or moments.nunique() > 0.9 * len(moments):
        return rows.layout.tickers
    days = pd.factorize(moments)[0]
    distinct = {
        at: len(np.unique(days * len(rows.texts[at].categories) + rows.texts[at].codes))
        for at in rows.layout.texts[:MAX_SPARE]
    }
    best = max(distinct, key=distinct.__getitem__, default=None)
    return best if best is not None and distinct[best] > 0.9 * len(days) else None


def _mention_texts(rows: Rows, tickers: int | None) -> None:
    """Name the columns of text, with a warning if one may be an asset whose numbers are unreadable."""
    wide = tickers is None and all(column.field is None for column in rows.layout.columns)
    ignored = []
    doubtful = []
    for at in rows.layout.texts:
        name = rows.layout.names[at] or f"column {at + 1}"
        cells = rows.table.examples(at)
        if wide and fold(name) not in DATE_WORDS and all(re.search(r"\d", cell) for cell in cells):
            doubtful.append(f"{name} (such as {cells[0][:20]!r})")
        elif at != tickers:
            ignored.append(name)
    if ignored:
        rows.messages.note(f"Columns of text ({listing(ignored)}) were ignored.")
    if doubtful:
        rows.messages.warn(f"Left out {listing(doubtful)}, whose cells are not plain numbers.")


def _long(rows: Rows, moments: pd.DatetimeIndex, tickers: int) -> None:
    """Read a table that has one row for each asset and date."""
    cells = rows.texts[tickers]
    days, index = pd.factorize(moments, sort=True)
    owners, names = pd.factorize(_unify(cells, days, rows.messages))
    owners = owners[cells.codes]
    needed = np.array([name != "" and rows.options.needs(name) for name in names])
    check_asset_count(needed.sum())
    # The ticker with the most rows shows what each column is.
    own = np.flatnonzero((owners == (np.bincount(owners) * needed).argmax()) & (days >= 0))
    value = _value_column(rows, own[days[own].argsort()], moments, names)
    if value.position not in rows.numbers:
        rows.parse_again(value, needed[owners])
    nameless = np.flatnonzero((cells == "") & ~np.isnan(rows.numbers[value.position]))
    if len(nameless) and rows.options.assets is None:
        raise ValueError(f"{rows.table.where(nameless[0])}: the asset's name is missing; fill it in.")
    spare = (names != "") & ~needed
    kept = needed | (spare & (spare.cumsum() <= MAX_SPARE)) | np.array(list(map(names_price_index, names)))
    check_grid(len(index), kept.sum(), len(days))
    check_cells(len(index) * (1 + len(value.details)), kept.sum())
    laid = np.flatnonzero(kept[owners] & (days >= 0))
    slots = (kept.cumsum() - 1)[owners[laid]] * len(index) + days[laid]
    checked = needed[owners[laid]]
    rows.check_repeats(laid[checked], slots[checked], [value], moments, cells)
    if value.fault:
        raise ValueError(value.fault)
    series = [
        Column(value.position, name, quantity=value.quantity, field=value.field, asset=name) for name in names
    ]
    _pivot(rows, value, list(compress(series, kept)), laid, slots, index)
    _mark_currencies(rows, series, owners)
    columns = rows.layout.columns
    columns.remove(value)
    for column in columns:
        _share_out(rows, column, days, index)
    columns[:0] = [column for column in series if column.name]
    assign_series(columns, rows.options)
    where = rows.layout.names[tickers] or "a column"
    rows.messages.note(f"Each row is one asset's, named in {where}, with its value in {value.heading}.")


def _value_column(rows: Rows, own: np.ndarray, moments: pd.DatetimeIndex, tickers: np.ndarray) -> Column:
    """Assign the roles of a long table's columns on the rows `own`, and return the one that is the asset."""
    columns = rows.layout.columns
    rows.fill(columns, own, moments[own])
    # A ticker may be called LOW, and is then meant rather than the column.
    folded = {ticker.casefold() for ticker in tickers}
    options = replace(
        rows.options,
        assets=None,
        exclude=tuple(name for name in rows.options.exclude if name.casefold() not in folded),
        roles={name: role for name, role in rows.options.roles.items() if name.casefold() not in folded},
        alone=True,
    )
    assign_roles(columns, "", options, long=True)
    found = [column for column in columns if column.role == Role.ASSET]
    values = [column for column in found if column.asked or column.field is not None]
    values = [column for column in values if column.asked] or values or found
    if len(values) != 1:
        raise ValueError(
            "each row is one asset's, but it is unclear which of "
            f"{listing(column.name for column in values or columns)} holds its price or return; set "
            f"{option('value_column', 'NAME')}."
        )
    for column in set(found) - set(values):
        column.ignore("not the field that was asked for")
    return values[0]


def _pivot(
    rows: Rows, value: Column, series: list[Column], laid: np.ndarray, slots: np.ndarray, index: pd.Index
) -> None:
    """Give each series its part of the column `value` and of its details. The rows `laid` fill `slots`."""
    for column in [value, *(detail for detail, _ in value.details if detail.position in rows.numbers)]:
        grid = np.full(len(series) * len(index), np.nan)
        np.fmax.at(grid, slots, rows.numbers[column.position][laid])
        for ticker, values in zip(series, grid.reshape(len(series), len(index)), strict=True):
            if column is value:
                ticker.numbers = Numbers(values, index, value.numbers.percent)
                ticker.asked = set(value.asked) if rows.options.assets is None else set()
            else:
                ticker.details.append((column, values))


def _mark_currencies(rows: Rows, series: list[Column], owners: np.ndarray) -> None:
    """Give each ticker the currency that a column of currencies names in its last row."""
    for at, cells in rows.texts.items():
        if at != rows.layout.tickers and all(currency_of(cell) == cell for cell in cells.categories[:20]):
            last = np.zeros(len(series), int)
            last[owners] = np.arange(len(owners))
            for column, currency in zip(series, cells[last], strict=True):
                column.currency = currency


def _share_out(rows: Rows, column: Column, days: np.ndarray, index: pd.Index) -> None:
    """Put a long table's cash rate or price index on every date, if it is the same for all assets."""
    percent = column.numbers.percent
    column.numbers = UNREAD
    if column.role in (Role.CASH, Role.INDEX) and not column.fault:
        by_date = pd.Series(rows.numbers[column.position])[days >= 0].groupby(days[days >= 0])
        if (by_date.max() > by_date.min()).any():
            why = f"named like a {column.role}, but not one number for each date"
            column.ignore(why, doubtful=column.role == Role.CASH)
        else:
            column.numbers = Numbers(by_date.max().to_numpy(), index, percent)


def _unify(cells: pd.Categorical, days: np.ndarray, messages: Messages) -> np.ndarray:
    """Return the asset of each category, so that msft and "MSFT." are MSFT unless their dates clash."""
    names = np.array(cells.categories, object)
    keys = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names]
    counts = np.bincount(cells.codes, minlength=len(names))
    for key in [key for key, count in Counter(keys).items() if count > 1][:100]:
        spellings = np.flatnonzero(np.array(keys, object) == key)
        if pd.Index(days[np.isin(cells.codes, spellings)]).is_unique:
            usual = names[spellings[counts[spellings].argmax()]]
            messages.note(f"Took {listing(map(repr, names[spellings]))} as one asset, {usual}.")
            names[spellings] = usual
    return names
