"""From a table in any layout to a grid with one row a date and one column an asset."""

import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsallis_torch.portfolio.market.layout import Layout, Value, find_layout, is_rate_column
from tsallis_torch.portfolio.market.options import Options, check_asset_count
from tsallis_torch.portfolio.market.vocabulary import Field, field_of, fold
from tsallis_torch.tables import Remarks, Table, listing
from tsallis_torch.tables.cells import is_missing
from tsallis_torch.tables.dates import parse_dates
from tsallis_torch.tables.remarks import counted
from tsallis_torch.tables.table import Columns, check_cells

_MISSING_CODES = (-99.99, -999.0, -9999.0)


@dataclass
class Grid:
    """The numbers of a table as written, oldest first."""

    values: pd.DataFrame
    percent: set[str]  # the assets that had percent signs, and are fractions by now
    fields: set[str]  # the names of the value columns, where they are not the assets'
    names: list[str]  # every asset in the table, kept or not


def to_grid(table: Table, default_name: str, options: Options, remarks: Remarks) -> Grid:
    """Read a table. `default_name` is for an asset that the table does not name."""
    layout = find_layout(table, options, remarks)
    values = _wanted_values(layout, options)
    texts = list(
        dict.fromkeys([*layout.dates, *layout.texts, *([] if layout.asset is None else [layout.asset])])
    )
    texts += [
        column for column, name in enumerate(layout.names) if _is_date_part(name) and column not in texts
    ]
    values = [value for value in values if value.column not in texts]
    columns = table.load(texts, {value.column: value.label for value in values})
    _blank_missing_codes(columns, remarks)
    with_names = listing([value.asset or default_name for value in values], 3)
    reader = _Rows(table, layout, columns, options, remarks, with_names)
    names = [value.asset or default_name for value in layout.values]
    if not values:
        return Grid(pd.DataFrame(), set(), set(), names)
    moments = reader.moments(layout.dates[0], values) if layout.dates else None
    tickers = _ticker_column(layout, columns, moments)
    if ignored := [
        layout.names[column] or f"column {column + 1}" for column in layout.texts if column != tickers
    ]:
        remarks.notes.append(f"Ignored the text in {listing(ignored)}.")
    if moments is None:
        frame = reader.undated(values, default_name)
    elif tickers is not None and len(columns.texts[tickers].categories) > 1:
        frame, names = reader.long(moments, tickers, values)
    else:
        values = _close_of_bars(values, columns, moments, remarks)
        if tickers is not None and len(values) == 1 and not is_missing(columns.texts[tickers][0]):
            values = [Value(values[0].column, columns.texts[tickers][0], values[0].field)]
        frame = reader.wide(moments, values, default_name)
        names = (
            [*names, *frame.columns] if any(value.asset for value in layout.values) else list(frame.columns)
        )
    signed = {value.asset or default_name for value in values if value.column in columns.percent}
    if signed and len(values) == 1:
        signed = set(frame.columns)
    frame = frame[[name for name in frame if _is_wanted(name, options)]]
    return Grid(frame, signed, {value.field for value in values} - {""}, names)


def _is_wanted(name: str, options: Options) -> bool:
    return options.keeps(name) or (
        is_rate_column(name, options) and not name.casefold() in map(str.casefold, options.exclude)
    )


def _wanted_values(layout: Layout, options: Options) -> list[Value]:
    """Drop the unwanted assets of a wide table before their cells are parsed, where they could fail."""
    values = layout.values
    if len(values) > 15 or any(_is_wanted(value.asset, options) for value in values if value.asset):
        values = [value for value in values if not value.asset or _is_wanted(value.asset, options)]
    check_asset_count(sum(not is_rate_column(value.asset, options) for value in values))
    if repeated := [name for name, count in Counter(value.asset for value in values).items() if count > 1]:
        raise ValueError(f"more than one column is called {listing(repeated)}; rename or remove one.")
    return values


def _is_date_part(name: str) -> bool:
    return fold(name) in ("year", "month", "day") and not name.isupper()


def _blank_missing_codes(columns: Columns, remarks: Remarks) -> None:
    count = 0
    for column, numbers in columns.numbers.items():
        coded = np.isin(numbers * 100 if column in columns.percent else numbers, _MISSING_CODES)
        columns.numbers[column] = np.where(coded, np.nan, numbers)
        count += int(coded.sum())
    if count:
        remarks.notes.append(f"Took {counted(count, 'cell')} of -99.99, -999 or -9999 as missing.")


def _ticker_column(layout: Layout, columns: Columns, moments: pd.DatetimeIndex | None) -> int | None:
    """Return the column that names each row's asset: by its header, or as the text that tells rows apart."""
    if layout.asset is not None or moments is None or moments.nunique() > 0.9 * len(moments):
        return layout.asset
    days = pd.factorize(moments)[0]
    distinct = {
        column: len(np.unique(days * len(columns.texts[column].categories) + columns.texts[column].codes))
        for column in layout.texts
    }
    best = max(distinct, key=distinct.__getitem__, default=None)
    return best if best is not None and distinct[best] > 0.9 * len(days) else None


def _close_of_bars(
    values: list[Value], columns: Columns, moments: pd.DatetimeIndex, remarks: Remarks
) -> list[Value]:
    """Return the close alone if the columns are one asset's open, high, low and close under unknown names."""
    if not 4 <= len(values) <= 15 or any(value.field for value in values):
        return values
    rows = np.column_stack([columns.numbers[value.column] for value in values])[moments.argsort()]
    for start in range(len(values) - 3):
        bars = rows[:, start : start + 4]
        bars = bars[(bars > 0).all(axis=1)]
        if len(bars) < 5:
            continue
        low, first, second, high = bars.mean(axis=0).argsort()
        inner = bars[:, [first, second]]
        bounded = (bars[:, [low]] <= inner).all(axis=1) & (inner <= bars[:, [high]]).all(axis=1)
        # Four separate assets can keep their order, but then the middle two do not keep changing places.
        above = inner[:, 0] > inner[:, 1]
        tight = np.median(bars[:, high] - bars[:, low]) < 8 * np.median(abs(np.diff(inner[:, 0])))
        if bounded.mean() > 0.98 and (above[1:] != above[:-1]).mean() > 0.2 and tight:
            # Each period opens near the last close.
            opens_first = abs(inner[1:, 0] - inner[:-1, 1]).sum() < abs(inner[1:, 1] - inner[:-1, 0]).sum()
            close = values[start + (second if opens_first else first)]
            remarks.warnings.append(
                f"{listing(value.asset for value in values[start : start + 4])} behave as the open, high, low and "
                f"close of one asset, so only {close.asset} was read; if that is wrong, set value_column=NAME."
            )
            return [Value(close.column, "", "close")]
    if sum(field_of(value.asset) == Field.BAR for value in values) >= 3:
        raise ValueError("there is an open, a high and a low, but no close; set value_column=NAME.")
    return values


@dataclass
class _Rows:
    """The parsed rows of a table, on their way to a grid."""

    table: Table
    layout: Layout
    columns: Columns
    options: Options
    remarks: Remarks
    assets: str  # for messages

    def moments(self, column: int, values: list[Value]) -> pd.DatetimeIndex:
        """Return the date and time of each row, which is NaT only where the row holds no value."""
        cells = self._date_cells(column)
        try:
            distinct = parse_dates(list(cells.categories), self.options.date_order, self.remarks)
        except ValueError as error:
            raise ValueError(f"for {self.assets}, {error}") from None
        moments = distinct[cells.codes]
        lost = np.flatnonzero(moments.isna())
        for row in lost[
            np.any([~np.isnan(self.columns.numbers[value.column][lost]) for value in values], axis=0)
        ][:1]:
            if len(self._own_dates(values)) > 1 and is_missing(cells[row]):
                break
            problem = (
                "the date is missing" if is_missing(cells[row]) else f"{cells[row][:60]!r} is not a date"
            )
            raise ValueError(
                f"{self.table.where(row)}: {problem}; correct the row, or set date_order=ORDER or date_column=NAME."
            )
        return moments

    def _date_cells(self, column: int) -> pd.Categorical:
        names = [fold(name) for name in self.layout.names]
        if names[column] != "year" or "month" not in names:
            return self.columns.texts[column]
        parts = [self.columns.texts[names.index(part)] for part in ("year", "month", "day") if part in names]
        return pd.Categorical(["-".join(row) for row in zip(*parts, strict=True)])

    def _own_dates(self, values: list[Value]) -> dict[int, list[Value]]:
        """Group the value columns by the nearest column of dates on their left, if each group has one."""
        groups: dict[int, list[Value]] = {}
        for value in values:
            left = max((column for column in self.layout.dates if column < value.column), default=-1)
            groups.setdefault(left, []).append(value)
        return groups if len(groups) > 1 and -1 not in groups else {self.layout.dates[0]: values}

    def undated(self, values: list[Value], default_name: str) -> pd.DataFrame:
        """Return the rows in their order."""
        labels = self.layout.asset if self.layout.asset is not None else 0
        if labels in self.columns.texts and labels in (self.layout.asset, *self.layout.texts):
            raise ValueError(
                f"there is no column of dates, and the rows are labelled like {self.columns.texts[labels][0]!r}; "
                "give each row a date such as 2024-01-31, or set date_column=NAME."
            )
        return pd.DataFrame(
            {value.asset or default_name: self.columns.numbers[value.column] for value in values}
        )

    def wide(self, moments: pd.DatetimeIndex, values: list[Value], default_name: str) -> pd.DataFrame:
        """Return the grid of a table that has one column for each asset."""
        groups = self._own_dates(values)
        frames = []
        for column, group in groups.items():
            index = self.moments(column, group) if len(groups) > 1 else moments
            numbers = {value.asset or default_name: self.columns.numbers[value.column] for value in group}
            repeated = index.duplicated() & index.notna()
            if repeated.any():
                row = int(repeated.argmax())
                self._refuse_repeat(listing(numbers, 3), index, row, int((index == index[row]).argmax()))
            frames.append(pd.DataFrame(numbers, index)[index.notna()])
        if len(groups) > 1:
            self.remarks.notes.append("Each column of values goes by the column of dates on its left.")
        if len(moments) > 1 and moments.is_monotonic_decreasing:
            self.remarks.notes.append("The newest row came first, so the order was reversed.")
        return pd.concat(frames, axis=1, sort=False).sort_index()

    def long(
        self, moments: pd.DatetimeIndex, column: int, values: list[Value]
    ) -> tuple[pd.DataFrame, list[str]]:
        """Return the grid of a table that has one row for each asset and date, and all its assets."""
        rates = [value for value in values if is_rate_column(value.asset, self.options)]
        value, *others = [value for value in values if value not in rates] or rates
        if others:
            raise ValueError(
                f"each row is one asset's, but it is unclear which of {listing(v.label for v in (value, *others))} "
                "holds its price or return; set value_column=NAME."
            )
        numbers, cells = self.columns.numbers[value.column], self.columns.texts[column]
        nameless = np.flatnonzero((cells == "") & ~np.isnan(numbers))
        if len(nameless):
            raise ValueError(f"{self.table.where(nameless[0])}: the asset's name is missing; fill it in.")
        days, index = pd.factorize(moments, sort=True)
        owners, names = pd.factorize(self._unify(cells, days))
        kept = np.array([name != "" and _is_wanted(name, self.options) for name in names])
        check_asset_count(kept.sum())
        check_cells(len(index), kept.sum())
        rows = np.flatnonzero(kept[owners[cells.codes]] & (days >= 0))
        slots = days[rows] * kept.sum() + (kept.cumsum() - 1)[owners[cells.codes[rows]]]
        if (repeated := pd.Index(slots).duplicated()).any():
            row, first = rows[repeated.argmax()], rows[(slots == slots[repeated.argmax()]).argmax()]
            self._refuse_repeat(cells[row], moments, row, first)
        grid = np.full((len(index), kept.sum()), np.nan)
        grid.flat[slots] = numbers[rows]
        frame = pd.DataFrame(grid, index, list(names[kept]))
        for rate in rates[: value not in rates]:
            frame[rate.asset] = pd.Series(self.columns.numbers[rate.column]).groupby(moments).first()
        self.remarks.notes.append(
            f"Each row is one asset's, named in {self.layout.names[column] or 'a column'}."
        )
        return frame, [*names, *(rate.asset for rate in rates)]

    def _unify(self, cells: pd.Categorical, days: np.ndarray) -> np.ndarray:
        """Return the asset of each category, so that msft and "MSFT." are MSFT unless their dates clash."""
        names = np.array(cells.categories, object)
        keys = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names]
        counts = np.bincount(cells.codes, minlength=len(names))
        for key in [key for key, count in Counter(keys).items() if count > 1]:
            spellings = np.flatnonzero(np.array(keys, object) == key)
            if pd.Index(days[np.isin(cells.codes, spellings)]).is_unique:
                usual = names[spellings[counts[spellings].argmax()]]
                self.remarks.notes.append(
                    f"Took {listing(map(repr, names[spellings]))} as one asset, {usual}."
                )
                names[spellings] = usual
        return names

    def _refuse_repeat(self, asset: str, moments: pd.DatetimeIndex, row: int, first: int) -> None:
        date = str(moments[row]).removesuffix(" 00:00:00")
        raise ValueError(
            f"duplicate date {date} for {asset}, in {self.table.where(first)} and {self.table.where(row)}; "
            "remove one of the rows."
        )
