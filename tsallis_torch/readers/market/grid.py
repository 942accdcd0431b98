"""From a table in any layout to a grid with one row a date and one column an asset."""

import re
from collections import defaultdict
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.derived import close_of_bars, derived_columns
from tsallis_torch.readers.market.fields import NumericColumn
from tsallis_torch.readers.market.layout import Layout, find_layout
from tsallis_torch.readers.market.options import Options, check_asset_count, check_grid
from tsallis_torch.readers.market.rows import MAX_SPARE, Rows, blank_missing_codes
from tsallis_torch.readers.market.vocabulary import DATE_WORDS, Detail, field_of, fold, names_price_index
from tsallis_torch.readers.tables import Table
from tsallis_torch.readers.tables.cells import is_missing
from tsallis_torch.readers.tables.table import Columns

_PARTS = ("year", "month", "day")


@dataclass
class Grid:
    """The numbers of a table as written, oldest first."""

    values: pd.DataFrame  # of the assets that are kept, and of what may be the risk-free rate
    percent: set[str]  # the columns that had percent signs, and are fractions by now
    fields: set[str]  # the names of the value columns, where they are not the assets'
    names: list[str]  # every asset in the table, kept or not
    details: dict[str, list[tuple[NumericColumn, np.ndarray]]]  # each asset's dividends, changes and so on
    others: dict[str, pd.Series] = field(default_factory=dict)  # columns that may be a price index


def to_grid(table: Table, default_name: str, options: Options, messages: Messages) -> Grid:
    """Read a table. `default_name` is for an asset that the table does not name."""
    layout = find_layout(table, options, messages)
    # DAY and YEAR are also tickers.
    by_year = any(fold(layout.names[at]) == "year" for at in layout.dates[:1])
    parts = [
        at for at, name in enumerate(layout.names) if fold(name) in _PARTS and (by_year or not name.isupper())
    ]
    texts = {
        *layout.dates,
        *layout.texts[:MAX_SPARE],
        *parts,
        *([] if layout.asset is None else [layout.asset]),
    }
    listed = [value for value in layout.values if value.column not in texts]
    if not listed:
        raise ValueError("there is no column of prices or returns.")
    # If no asset is wanted, the names may not be those of assets at all, as in a long table.
    values = [value for value in listed if not value.asset or options.needs(value.asset)]
    if not any(not value.asset or options.keeps(value.asset) for value in values):
        values = listed[:MAX_SPARE] + [value for value in values if value not in listed[:MAX_SPARE]]
    check_asset_count(sum(options.keeps(v.asset) and not options.is_rate(v.asset) for v in values))
    spare = [value for value in _spare(layout, values) if value.column not in texts]
    columns = table.attempt(
        sorted(texts),
        *({value.column: value.label or default_name for value in group} for group in (values, spare)),
    )
    blank_missing_codes(columns, values, messages)
    if options.assets is None and layout.asset is None:
        derived = derived_columns(listed, columns, messages)
        values, spare = [value for value in values if value not in derived], spare + derived
    for value in spare:
        if value.column in columns.faults and value.detail not in (None, Detail.CLOSE, Detail.CHANGE):
            messages.warn(f"{value.label} was not used for the returns: {columns.faults[value.column]}")
    spare = list({value.column: value for value in spare if value.column in columns.numbers}.values())
    grid = _arrange(Rows(table, layout, columns, options, messages), values, spare, default_name)
    grid.names = list(
        dict.fromkeys([*(value.asset or default_name for value in listed), *grid.names, *grid.others])
    )
    grid.others |= {name: grid.values[name] for name in grid.values if not options.needs(name)}
    grid.values = grid.values[[name for name in grid.values if options.needs(name)]]
    return grid


def _spare(layout: Layout, values: list[NumericColumn]) -> list[NumericColumn]:
    """Return the columns to parse besides `values`: their details, and what may be a price index."""
    assets, read = {"", *(value.asset for value in values)}, {value.column for value in values}
    unread = [value for value in (*layout.unread, *layout.values) if value.column not in read]
    unknown = [
        value for value in unread if not value.field or (not value.asset and field_of(value.field) is None)
    ]
    unnamed = unknown[: MAX_SPARE if layout.asset is None else 0]
    kinds = defaultdict(list)
    for value in unread:
        if value.asset in assets and value.detail:
            kinds[value.asset, value.detail].append(value)
    details = [value for alike in kinds.values() for value in alike[:3]]
    return details + unnamed + [value for value in unknown if names_price_index(value.label)][:MAX_SPARE]


def _arrange(rows: Rows, values: list[NumericColumn], spare: list[NumericColumn], default_name: str) -> Grid:
    layout, messages = rows.layout, rows.messages
    if not layout.dates:
        _mention_texts(rows, None)
        values = _usable(rows, values, default_name)
        return _wide(rows, rows.undated(), values, spare, default_name)
    if len(rows.by_dates(layout.values)) > 1:
        messages.note("Each column of values goes by the column of dates on its left.")
        values = _usable(rows, values, default_name)
        return _wide(rows, _by_own_dates(rows, values, spare), values, spare, default_name)
    moments = rows.moments(layout.dates[0], _named(_assets(rows, values), default_name))
    tickers = _ticker_column(layout, rows.columns, moments)
    _mention_texts(rows, tickers)
    if tickers is not None and len(rows.columns.texts[tickers].categories) > 1:
        return _long(rows, moments, tickers, values, spare)
    sound = [value for value in values if value.column in rows.columns.numbers]
    named = any(rows.options.asks_for(value.asset) for value in values)
    if not named and (close := close_of_bars(sound, rows.columns, moments, messages)):
        values = [NumericColumn(close.column, "", "close")]
    if tickers is not None and len(values) == 1 and not is_missing(ticker := rows.columns.texts[tickers][0]):
        values = [replace(values[0], asset=ticker)]
    values = _usable(rows, values, default_name)
    frame = rows.wide(moments, rows.columns.numbers, _named(_assets(rows, values), default_name))
    return _wide(rows, frame, values, spare, default_name)


def _named(values: list[NumericColumn], default_name: str) -> list[NumericColumn]:
    return [replace(value, asset=value.asset or default_name) for value in values]


def _assets(rows: Rows, values: list[NumericColumn]) -> list[NumericColumn]:
    """Return the readable columns that the user keeps, whose faults alone are a reason to refuse a table."""
    long = rows.layout.asset is not None
    kept = [value for value in values if long or not value.asset or rows.options.keeps(value.asset)]
    return [value for value in kept if value.column in rows.columns.numbers]


def _usable(rows: Rows, values: list[NumericColumn], default_name: str) -> list[NumericColumn]:
    """Return one readable column for each name. Raise ValueError if that cannot be had of a kept asset."""
    options, columns = rows.options, rows.columns
    first: dict[str, NumericColumn] = {}
    for value in values:
        name = value.asset or default_name
        earlier, fault = first.get(name), columns.faults.get(value.column)
        if earlier is not None:
            if not options.keeps(name) or (
                not fault
                and np.array_equal(columns.numbers[value.column], columns.numbers[earlier.column], True)
            ):
                continue
            if not options.asks_for(name):
                raise ValueError(
                    f"more than one column is called {name}; rename or remove one, or take the first with "
                    f"{option('assets', 'A,B')}."
                )
            rows.messages.warn(f"More than one column is called {name}, and the first was read.")
        elif not fault:
            first[name] = value
        elif options.insists_on(name):
            raise ValueError(fault)
        elif options.needs(name):
            rows.messages.warn(f"{name} could not serve as the risk-free rate: {fault}")
    return list(first.values())


def _by_own_dates(rows: Rows, values: list[NumericColumn], spare: list[NumericColumn]) -> pd.DataFrame:
    """Return the columns by date, where each has its dates on its left."""
    read, assets, frames = {value.column for value in values}, _assets(rows, values), []
    for dates, group in rows.by_dates(
        [*rows.layout.values, *(v for v in spare if v.column > min(rows.layout.dates))]
    ).items():
        columns = {value.column for value in group} & set(rows.columns.numbers)
        # Spoilt dates are no reason to refuse a table, if they are those of a column that is not used.
        with nullcontext() if columns & read else suppress(ValueError):
            own = [value for value in assets if value.column in columns]
            frames += [rows.wide(rows.moments(dates, own), columns, own)] if columns else []
    if not frames:
        return pd.DataFrame(index=pd.DatetimeIndex([]))
    dates = frames[0].index.append([frame.index for frame in frames[1:]])
    check_grid(dates.nunique(), sum(frame.shape[1] for frame in frames), sum(frame.size for frame in frames))
    return pd.concat(frames, axis=1, sort=True)


def _wide(
    rows: Rows,
    frame: pd.DataFrame,
    values: list[NumericColumn],
    spare: list[NumericColumn],
    default_name: str,
) -> Grid:
    """Return the grid for a frame whose columns are labelled by position."""
    spare = [value for value in spare if value.column in frame]
    by_asset = defaultdict(list)
    for value in filter(lambda value: value.detail, spare):
        by_asset[value.asset].append((value, frame[value.column].to_numpy()))
    assets = [v for v in values if not rows.options.is_rate(v.asset) and not names_price_index(v.asset)]
    # The details that name no asset are those of the only one, unless others were left out.
    lone = len(assets) == 1 and not any(
        not value.field and not names_price_index(value.asset) for value in spare
    )
    details = {
        value.asset or default_name: by_asset[value.asset] or (by_asset[""] if lone else [])
        for value in assets
    }
    others = {value.label: frame[value.column] for value in reversed(spare) if not value.detail}
    names = [value.asset or default_name for value in values]
    percent = {v.asset or v.field for v in spare if v.column in rows.columns.percent}
    percent |= {
        name for name, value in zip(names, values, strict=True) if value.column in rows.columns.percent
    }
    grid = frame[[value.column for value in values]].set_axis(names, axis=1)
    return Grid(grid, percent, {value.field for value in values} - {""}, names, details, others)


def _long(
    rows: Rows,
    moments: pd.DatetimeIndex,
    tickers: int,
    values: list[NumericColumn],
    spare: list[NumericColumn],
) -> Grid:
    """Return the grid of a table that has one row for each asset and date."""
    shared = [v for v in values if rows.options.is_rate(v.asset) or names_price_index(v.asset)]
    value, *others = [value for value in values if value not in shared] or values
    if others:
        raise ValueError(
            "each row is one asset's, but it is unclear which of "
            f"{listing(v.field or v.asset for v in (value, *others))} holds its price or return; set "
            f"{option('value_column', 'NAME')}."
        )
    if value.column in rows.columns.faults:
        rows.load_needed(tickers, value)
    beside = [detail for detail in spare if detail.detail]
    grids, names = rows.long(moments, tickers, value, beside)
    frame = grids[value.column]
    details = {name: [(detail, grids[detail.column][name].to_numpy()) for detail in beside] for name in frame}
    grid = Grid(
        frame,
        set(frame if value.column in rows.columns.percent else ()),
        {value.field} - {""},
        names,
        details,
    )
    for column in [other for other in shared if other != value] + [
        v for v in spare if names_price_index(v.label)
    ]:
        series = rows.shared(moments, column) if column.column in rows.columns.numbers else None
        grid.percent |= {column.label} if column.column in rows.columns.percent else set()
        if series is not None and rows.options.is_rate(column.label):
            frame[column.label] = series
        elif series is not None:
            grid.others[column.label] = series
        elif rows.options.is_rate(column.label):
            rows.messages.warn(
                f"{column.label} is not one number for each date, so it was not taken as the risk-free rate."
            )
    return grid


def _mention_texts(rows: Rows, tickers: int | None) -> None:
    """Name the ignored columns, with a warning if one may be an asset whose numbers are unreadable."""
    wide = tickers is None and not any(value.field for value in rows.layout.values)
    ignored, doubtful = [], []
    for column in rows.layout.texts:
        name, cells = rows.layout.names[column] or f"column {column + 1}", rows.table.examples(column)
        if wide and fold(name) not in DATE_WORDS and all(re.search(r"\d", cell) for cell in cells):
            doubtful.append(f"{name} (such as {cells[0][:20]!r})")
        elif column != tickers:
            ignored.append(name)
    if ignored:
        rows.messages.note(f"Columns of text ({listing(ignored)}) were ignored.")
    if doubtful:
        rows.messages.warn(f"Left out {listing(doubtful)}, whose cells are not plain numbers.")


def _ticker_column(layout: Layout, columns: Columns, moments: pd.DatetimeIndex | None) -> int | None:
    """Return the column that names each row's asset: by its header, or as the text that tells rows apart."""
    if layout.asset is not None or moments is None or moments.nunique() > 0.9 * len(moments):
        return layout.asset
    days = pd.factorize(moments)[0]
    distinct = {
        column: len(np.unique(days * len(columns.texts[column].categories) + columns.texts[column].codes))
        for column in layout.texts[:MAX_SPARE]
    }
    best = max(distinct, key=distinct.__getitem__, default=None)
    return best if best is not None and distinct[best] > 0.9 * len(days) else None
