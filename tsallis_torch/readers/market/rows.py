"""Parse a table's columns and sort them by date. A column's fault is kept, as it may never be used."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.column import Column
from tsallis_torch.readers.market.evidence import Numbers
from tsallis_torch.readers.market.layout import Layout
from tsallis_torch.readers.market.options import Options, check_asset_count, check_grid
from tsallis_torch.readers.market.vocabulary import Field, names_own_series
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table
from tsallis_torch.readers.tables.cells import is_missing
from tsallis_torch.readers.tables.dates import parse_dates, plain_count
from tsallis_torch.readers.tables.table import Columns

MAX_SPARE = 60  # of the columns that are not asked for, so many are parsed for what they may show
_MISSING_CODES = np.array([-99.99, -999, -9999])


class Rows:
    """The parsed rows of a table, in the file's order."""

    def __init__(self, table: Table, layout: Layout, options: Options, messages: Messages) -> None:
        self.table = table
        self.layout = layout
        self.options = options
        self.messages = messages
        self.numbers: dict[int, np.ndarray] = {}
        self.percent: set[int] = set()
        texts = {*layout.dates, *layout.parts, *layout.texts[:MAX_SPARE]}
        texts |= set() if layout.tickers is None else {layout.tickers}
        likely, spare = ({c.position: c.name for c in group} for group in self._worth_parsing())
        parsed = table.attempt(sorted(texts), likely, spare)
        self.texts = parsed.texts
        self._keep(parsed)

    def _worth_parsing(self) -> tuple[list[Column], list[Column]]:
        """Return the columns whose names propose that they are read, and the others that may matter."""
        options = self.options
        long = self.layout.tickers is not None
        columns = [column for column in self.layout.columns if not column.counts]
        asked = {name for name, role in options.wishes.items() if role != Role.IGNORED}
        priced = [column for column in columns if column.surely_price]
        wanted = [c for c in columns if long or (priced and not c.owner) or options.needs(c.owner or c.name)]
        if options.value_column is not None:
            asked.add(options.value_column.casefold())
            likely = []
        elif priced:
            best = min(column.field or 0 for column in priced)
            likely = [column for column in wanted if column.field == best]
        else:
            likely = list(wanted)
        likely += [column for column in self.layout.columns if asked and asked & column.aliases]
        assets = {column.owner or column.name for column in likely if not names_own_series(column.name)}
        check_asset_count(len(assets))
        # The opens, highs and volumes of many tickers are no assets, so their numbers can show nothing.
        if priced and (long or len({column.owner for column in priced}) > 2):
            wanted = [c for c in wanted if c.field not in (Field.BAR, Field.OTHER) or c.detail]
        named = set(wanted)
        rest = [column for column in columns if column not in named and column.field is None]
        return likely, wanted + rest[:MAX_SPARE] + [c for c in rest if names_own_series(c.heading)]

    def _keep(self, parsed: Columns) -> None:
        count = 0
        for at, values in parsed.numbers.items():
            coded = np.isin(values, _MISSING_CODES / (100 if at in parsed.percent else 1))
            self.numbers[at] = np.where(coded, np.nan, values)
            count += int(coded.sum())
        if count:
            self.messages.note(f"Took {counted(count, 'cell')} of -99.99, -999 or -9999 as missing.")
        self.percent |= parsed.percent
        for column in self.layout.columns:
            column.fault = parsed.faults.get(column.position, column.fault)

    def parse_again(self, column: Column, rows: np.ndarray) -> None:
        """Parse only some rows of a column, as the others are spoilt."""

        def parse(*args: object) -> pd.DataFrame:
            return self.table.parse(*args)[[column.position]].loc[rows].reindex(range(len(rows)))

        column.fault = ""
        self._keep(
            replace(self.table, parse=parse, messages=Messages()).load([], {column.position: column.name})
        )
        column.numbers = replace(column.numbers, percent=column.position in self.percent)

    def _parsed(self, columns: list[Column]) -> list[Column]:
        return [column for column in columns if column.position in self.numbers]

    def moments(self, at: int, columns: list[Column]) -> pd.DatetimeIndex:
        """Return the date and time of each row. A value in a row that has none is its column's fault."""
        cells = self.texts[at]
        if self.layout.parts:
            cells = self._joined_dates(at)
        try:
            moments = parse_dates(list(cells.categories), self.options.date_order, self.messages)[cells.codes]
        except ValueError as error:
            raise ValueError(f"for {listing((column.name for column in columns), 3)}, {error}") from None
        undated = np.flatnonzero(moments.isna())
        if pd.isna(moments[0]) and re.fullmatch(r"\d\d?:\d\d", cells[0]):
            self.messages.note(f"Skipped the quote at {cells[0]}, which has a time but no date.")
            undated = undated[1:]
        for column in self._parsed(columns):
            if len(stray := undated[~np.isnan(self.numbers[column.position][undated])]):
                cell = cells[stray[0]]
                problem = "the date is missing" if is_missing(cell) else f"{cell[:60]!r} is not a date"
                column.fault = (
                    f"{self.table.where(stray[0])}: {problem}; correct the row, or set "
                    f"{option('date_order', 'ORDER')} or {option('date_column', 'NAME')}."
                )
        return moments

    def _joined_dates(self, years: int) -> pd.Categorical:
        """Return the dates whose year, month or quarter, and day have a column each."""
        parts = [self.texts[at].map(plain_count) for at in (years, *self.layout.parts)]
        quarters = {cell.lstrip("0Qq") for cell in parts[1]} == set("1234") and len(set(parts[0])) > 1
        named = self.layout.names[self.layout.parts[0]].lower().startswith("q")
        mark = "-q" if len(parts) == 2 and (named or quarters) else "-"
        names = [self.layout.names[at] or f"column {at + 1}" for at in (years, *self.layout.parts)]
        units = ["year", "quarter"] if mark == "-q" else ["year", "month", "day"][: len(parts)]
        self.messages.note(f"The dates are made of the {listing(units)} in {listing(names)}.")
        joined = ("-".join(row) for row in zip(*parts, strict=True))
        return pd.Categorical([re.sub(r"(?i)-[qm]?0?(?=\d)", mark, row) for row in joined])

    def fill(self, columns: list[Column], rows: np.ndarray, dates: pd.Index) -> None:
        """Give the columns their numbers in `rows`, which have ascending `dates`. Repeats become one."""
        starts = np.flatnonzero(~dates.duplicated())
        dates = dates[starts]
        for column in self._parsed(columns):
            values = self.numbers[column.position][rows]
            values = np.fmax.reduceat(values, starts) if len(starts) < len(rows) else values
            column.numbers = Numbers(values, dates, column.position in self.percent)

    def keep_order(self) -> None:
        """Fill the columns of a table without dates."""
        labels = self.layout.tickers or 0
        if labels in (self.layout.tickers, *self.layout.texts):
            raise ValueError(
                f"there is no column of dates, and the rows are labelled like {self.texts[labels][0]!r}; "
                f"give each row a date such as 2024-01-31, or set {option('date_column', 'NAME')}."
            )
        count = len(self.table.lines)
        self.fill(self.layout.columns, np.arange(count), pd.RangeIndex(count))

    def sort(self, moments: pd.DatetimeIndex, columns: list[Column]) -> None:
        """Fill some columns in the order of their dates."""
        if len(moments) > 1 and moments.is_monotonic_decreasing:
            self.messages.note("The newest row came first, so the order was reversed.")
        dated = np.flatnonzero(moments.notna())
        self.check_repeats(dated, moments.asi8[dated], self._parsed(columns), moments)
        dated = dated[moments[dated].argsort()]
        self.fill(columns, dated, moments[dated])

    def align(self, groups: dict[int, list[Column]]) -> None:
        """Fill columns that go by several columns of dates, on the dates of them all."""
        for at, columns in groups.items():
            try:
                if at >= 0 and self._parsed(columns):
                    self.sort(self.moments(at, columns), columns)
            except ValueError as error:
                for column in columns:
                    column.fault = str(error)
        filled = [column for column in self.layout.columns if len(column.numbers.values)]
        dates = (
            pd.DatetimeIndex([]).append([column.numbers.dates for column in filled]).unique().sort_values()
        )
        check_grid(len(dates), len(filled), sum(len(column.numbers.values) for column in filled))
        for column in filled:
            values = column.numbers.series.reindex(dates).to_numpy()
            column.numbers = replace(column.numbers, values=values, dates=dates)

    def check_repeats(
        self,
        rows: np.ndarray,
        slots: np.ndarray,
        columns: list[Column],
        moments: pd.Index,
        tickers: pd.Categorical | None = None,
    ) -> None:
        """Fault the columns that differ between `rows` with the same slot in the grid."""
        repeated = pd.Index(slots).duplicated(keep=False)
        if not repeated.any() or not columns:
            return
        rows = rows[repeated]
        slots = slots[repeated]
        frame = pd.DataFrame(np.column_stack([self.numbers[column.position][rows] for column in columns]))
        first = frame.groupby(slots).transform("first")
        differs = (abs(frame - first) > 1e-9 * abs(first)).to_numpy()
        spoilt = np.flatnonzero(differs.any(axis=0))
        names = listing((columns[at].name for at in spoilt), 3)
        for at in spoilt:
            repeat = differs[:, at].argmax()
            row = rows[repeat]
            earlier = rows[(slots == slots[repeat]).argmax()]
            columns[at].fault = (
                f"duplicate date {str(moments[row]).removesuffix(' 00:00:00')} for "
                f"{names if tickers is None else tickers[row]}, in "
                f"{self.table.where(earlier)} and {self.table.where(row)}, with "
                "different values; remove one of the rows or, if they are of different assets, set "
                f"{option('asset_column', 'NAME')}."
            )
        self.messages.note(
            f"Rows that repeat a date with the same value became one, from {self.table.where(rows[0])}."
        )
