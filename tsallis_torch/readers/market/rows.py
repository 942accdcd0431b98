"""Lay the parsed rows of a wide, long or undated table out by date and asset."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.fields import NumericColumn
from tsallis_torch.readers.market.layout import Layout
from tsallis_torch.readers.market.options import Options, check_asset_count, check_grid
from tsallis_torch.readers.market.vocabulary import fold, names_price_index
from tsallis_torch.readers.tables import Table
from tsallis_torch.readers.tables.cells import is_missing
from tsallis_torch.readers.tables.dates import parse_dates
from tsallis_torch.readers.tables.table import Columns, check_cells

MAX_SPARE = 60  # of the columns that are not asked for, so many are kept in case one is a price index
_MISSING_CODES = (-99.99, -999.0, -9999.0)


def blank_missing_codes(columns: Columns, values: list[NumericColumn], messages: Messages) -> None:
    """Replace the numbers that stand for a missing value, and count those among `values`."""
    count, read = 0, {value.column for value in values}
    for column, numbers in columns.numbers.items():
        coded = np.isin(numbers, np.divide(_MISSING_CODES, 100 if column in columns.percent else 1))
        columns.numbers[column] = np.where(coded, np.nan, numbers)
        count += int(coded.sum()) * (column in read)
    if count:
        messages.note(f"Took {counted(count, 'cell')} of -99.99, -999 or -9999 as missing.")


@dataclass
class Rows:
    """The parsed rows of a table, on their way to a grid."""

    table: Table
    layout: Layout
    columns: Columns
    options: Options
    messages: Messages

    def moments(self, column: int, values: list[NumericColumn]) -> pd.DatetimeIndex:
        """Return the date and time of each row, which is NaT only where the row holds none of `values`."""
        cells = self._date_cells(column)
        try:
            distinct = parse_dates(list(cells.categories), self.options.date_order, self.messages)
        except ValueError as error:
            long = self.layout.asset
            assets = (
                [value.asset for value in values] if long is None else self.columns.texts[long].categories
            )
            raise ValueError(f"for {listing(assets, 3)}, {error}") from None
        moments = distinct[cells.codes]
        undated = np.flatnonzero(moments.isna())
        filled = np.zeros(len(undated), bool)
        for value in values:
            filled |= ~np.isnan(self.columns.numbers[value.column][undated])
        if filled[:1].any() and undated[0] == 0 and re.fullmatch(r"\d\d?:\d\d", cells[0]):
            self.messages.note(f"Skipped the quote at {cells[0]}, which has a time but no date.")
            filled[0] = False
        if filled.any():
            row = undated[filled.argmax()]
            problem = (
                "the date is missing" if is_missing(cells[row]) else f"{cells[row][:60]!r} is not a date"
            )
            raise ValueError(
                f"{self.table.where(row)}: {problem}; correct the row, or set "
                f"{option('date_order', 'ORDER')} or {option('date_column', 'NAME')}."
            )
        return moments

    def _date_cells(self, column: int) -> pd.Categorical:
        if fold(self.layout.names[column]) != "year":
            return self.columns.texts[column]
        named = {fold(self.layout.names[at]): cells for at, cells in reversed(self.columns.texts.items())}
        if "month" not in named:
            return self.columns.texts[column]
        parts = [self.columns.texts[column], *(named[part] for part in ("month", "day") if part in named)]
        return pd.Categorical(["-".join(row) for row in zip(*parts, strict=True)])

    def by_dates(self, values: list[NumericColumn]) -> dict[int, list[NumericColumn]]:
        """Group the value columns by the nearest column of dates on their left, if each group has one."""
        groups: dict[int, list[NumericColumn]] = {}
        for value in values:
            left = max((column for column in self.layout.dates if column < value.column), default=-1)
            groups.setdefault(left, []).append(value)
        return groups if len(groups) > 1 and -1 not in groups else {self.layout.dates[0]: values}

    def undated(self) -> pd.DataFrame:
        """Return the rows in their order, with columns labelled by position."""
        labels = self.layout.asset if self.layout.asset is not None else 0
        if labels in self.columns.texts and labels in (self.layout.asset, *self.layout.texts):
            raise ValueError(
                "there is no column of dates, and the rows are labelled like "
                f"{self.columns.texts[labels][0]!r}; give each row a date such as 2024-01-31, or set "
                f"{option('date_column', 'NAME')}."
            )
        return pd.DataFrame(self.columns.numbers)

    def wide(
        self, moments: pd.DatetimeIndex, columns: Iterable[int], assets: list[NumericColumn]
    ) -> pd.DataFrame:
        """Return some columns by date, labelled by position. Those of `assets` must have one value a date."""
        frame = pd.DataFrame({column: self.columns.numbers[column] for column in columns}, moments)
        dated = np.flatnonzero(moments.notna())
        if len(moments) > 1 and moments.is_monotonic_decreasing:
            self.messages.note("The newest row came first, so the order was reversed.")
        if moments[dated].is_unique:
            return frame.iloc[dated].sort_index()
        names = listing((value.asset for value in assets), 3)
        self._check_repeats(dated, moments.asi8[dated], assets, moments, lambda _: names)
        return frame.groupby(level=0).max()

    def long(
        self, moments: pd.DatetimeIndex, tickers: int, value: NumericColumn, details: list[NumericColumn]
    ) -> tuple[dict[int, pd.DataFrame], list[str]]:
        """Return a grid of dates by assets for the column `value` and for each detail, and all the assets."""
        numbers, cells = self.columns.numbers[value.column], self.columns.texts[tickers]
        nameless = np.flatnonzero((cells == "") & ~np.isnan(numbers))
        if len(nameless) and self.options.assets is None:
            raise ValueError(f"{self.table.where(nameless[0])}: the asset's name is missing; fill it in.")
        days, index = pd.factorize(moments, sort=True)
        owners, names = pd.factorize(self._unify(cells, days))
        needed = np.array([name != "" and self.options.needs(name) for name in names])
        check_asset_count(needed.sum())
        spare = (names != "") & ~needed
        kept = (
            needed | (spare & (spare.cumsum() <= MAX_SPARE)) | np.array(list(map(names_price_index, names)))
        )
        owners = owners[cells.codes]
        rows = np.flatnonzero(kept[owners] & (days >= 0))
        check_grid(len(index), kept.sum(), len(days))
        check_cells(len(index) * (1 + len(details)), kept.sum())
        slots = days[rows] * kept.sum() + (kept.cumsum() - 1)[owners[rows]]
        checked = needed[owners[rows]]
        self._check_repeats(rows[checked], slots[checked], [value], moments, cells.__getitem__)
        grids = {}
        for column in (value.column, *(detail.column for detail in details)):
            grid = np.full(len(index) * kept.sum(), np.nan)
            np.fmax.at(grid, slots, self.columns.numbers[column][rows])
            grids[column] = pd.DataFrame(grid.reshape(len(index), kept.sum()), index, list(names[kept]))
        self.messages.note(f"Each row is one asset's, named in {self.layout.names[tickers] or 'a column'}.")
        return grids, list(names)

    def load_needed(self, tickers: int, value: NumericColumn) -> None:
        """Parse a long table's values again for the needed assets alone, as the others may be spoilt."""
        cells = self.columns.texts[tickers]
        needed = np.array([self.options.needs(name) for name in cells.categories])[cells.codes]

        def parse(*args: object) -> pd.DataFrame:
            return self.table.parse(*args)[[value.column]].loc[needed].reindex(range(len(needed)))

        again = replace(self.table, parse=parse, messages=Messages()).load([], {value.column: value.label})
        self.columns.numbers |= again.numbers
        self.columns.percent |= again.percent
        blank_missing_codes(self.columns, [value], self.messages)

    def shared(self, moments: pd.DatetimeIndex, value: NumericColumn) -> pd.Series | None:
        """Return a column of a long table by date, or None if it differs from asset to asset."""
        by_date = pd.Series(self.columns.numbers[value.column]).groupby(moments)
        return None if (by_date.max() > by_date.min()).any() else by_date.max()

    def _unify(self, cells: pd.Categorical, days: np.ndarray) -> np.ndarray:
        """Return the asset of each category, so that msft and "MSFT." are MSFT unless their dates clash."""
        names = np.array(cells.categories, object)
        keys = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names]
        counts = np.bincount(cells.codes, minlength=len(names))
        for key in [key for key, count in Counter(keys).items() if count > 1][:100]:
            spellings = np.flatnonzero(np.array(keys, object) == key)
            if pd.Index(days[np.isin(cells.codes, spellings)]).is_unique:
                usual = names[spellings[counts[spellings].argmax()]]
                self.messages.note(f"Took {listing(map(repr, names[spellings]))} as one asset, {usual}.")
                names[spellings] = usual
        return names

    def _check_repeats(
        self,
        rows: np.ndarray,
        slots: np.ndarray,
        values: list[NumericColumn],
        moments: pd.Index,
        asset: Callable,
    ) -> None:
        """Raise ValueError if `rows` with one slot in the grid differ in `values`. `asset` names a row's."""
        repeated = pd.Index(slots).duplicated(keep=False)
        rows, slots = rows[repeated], slots[repeated]
        frame = pd.DataFrame(
            {value.column: self.columns.numbers[value.column][rows] for value in values}, slots
        )
        first = frame.groupby(level=0).transform("first")
        differs = (abs(frame - first) > 1e-9 * abs(first)).any(axis=1).to_numpy()
        for at in np.flatnonzero(differs)[:1]:
            row, earlier = rows[at], rows[(slots == slots[at]).argmax()]
            raise ValueError(
                f"duplicate date {str(moments[row]).removesuffix(' 00:00:00')} for {asset(row)}, in "
                f"{self.table.where(earlier)} and {self.table.where(row)}, with different values; remove one "
                f"of the rows or, if they are of different assets, set {option('asset_column', 'NAME')}."
            )
        if len(rows) and values:
            self.messages.note(
                f"Rows that repeat a date with the same value became one, from {self.table.where(rows[0])}."
            )
