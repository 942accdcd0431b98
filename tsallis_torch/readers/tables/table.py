"""A table whose columns are parsed only when a reader asks for them."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.tables.cells import clean, decimal_votes, is_missing, is_number, spell, to_numbers

MAX_COLUMNS = 20_000
MAX_CELLS = 100_000_000
_YEAR_OR_PRICE = re.compile(r"\d\d?[.,]\d{3}")  # Only the decimal mark tells which 1.871 is.


def check_cells(rows: int, columns: int) -> None:
    """Raise ValueError if a grid is larger than the reader takes."""
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"{rows:,} rows by {columns:,} columns is over the limit of {MAX_COLUMNS:,} columns and "
            f"{MAX_CELLS:,} cells; keep fewer of them."
        )


def sample_rows(rows: int, columns: int) -> np.ndarray:
    """Return evenly spread row numbers: enough to judge each column by, and few enough to cost little."""
    count = min(rows, max(12, min(400, 20_000 // max(columns, 1))))
    return np.linspace(0, rows - 1, count).round().astype(int)


@dataclass
class Columns:
    """Parsed columns, by position."""

    texts: dict[int, pd.Categorical]
    numbers: dict[int, np.ndarray]  # NaN where missing; 5% is 0.05
    percent: set[int]  # the columns written with percent signs
    faults: dict[int, str] = field(default_factory=dict)  # why a column is not among `numbers`


@dataclass
class Table:
    """A block of rows under some header rows.

    `parse` takes the positions of text and number columns and the decimal mark, and returns those columns,
    labelled by position. Given a fourth argument, `last_needed`, rows need only reach that column.
    """

    header: list[list[str]]  # the rows above the data, each as wide as the table: none, one or several
    sample: np.ndarray  # the text of some evenly spread rows, from the first to the last
    lines: np.ndarray  # the line of the file, or row of the sheet, that each data row came from
    parse: Callable[..., pd.DataFrame]
    place: str  # what to call an entry of `lines`
    separator: str = ""  # what stood between the cells
    title: str = ""  # the text just above the header
    captions: list[str] = field(default_factory=list)  # all the text above the header and under the table
    decimal: str | None = None  # the decimal mark, or None to infer it
    sheet: str = ""  # its name, in a workbook
    messages: Messages = field(default_factory=Messages)  # what to tell the user if this table is read

    @property
    def width(self) -> int:
        return self.sample.shape[1]

    def where(self, row: int) -> str:
        """Return "line 12" for a data row."""
        return f"{self.place} {self.lines[row]}"

    def examples(self, column: int) -> list[str]:
        """Return the sampled cells of a column that are not missing."""
        return [self._respell(cell) for cell in self.sample[:, column] if not is_missing(cell)]

    def _respell(self, cell: str) -> str:
        """Under a decimal comma, return 1871 for 1.871 and 1.871 for 1,871, as dates expect a point."""
        if _YEAR_OR_PRICE.fullmatch(cell) and self._shows_decimal_comma:
            return cell.replace(".", "").replace(",", ".")
        return cell

    @cached_property
    def _shows_decimal_comma(self) -> bool:
        votes = decimal_votes(self.sample.ravel())
        return self.decimal == "," if self.decimal else votes[","] > votes["."]

    def holds_text(self, column: int) -> bool:
        """Return whether a column is text, as opposed to numbers of which a few may be spoilt."""
        cells = self.examples(column)
        enough = math.ceil(len(cells) / 4)
        return len(list(islice(filter(is_number, cells), enough))) < enough

    def load(self, texts: Sequence[int], numbers: Mapping[int, str]) -> Columns:
        """Parse the columns at `texts` as text and those in `numbers`, whose values name them in errors."""
        columns = self.attempt(texts, numbers, {})
        for fault in columns.faults.values():
            raise ValueError(fault)
        return columns

    def attempt(self, texts: Sequence[int], numbers: Mapping[int, str], spare: Mapping[int, str]) -> Columns:
        """Like `load`, but only record a column that is not all numbers. `spare` ones may be cut short."""
        decimal = self.decimal_for(texts, numbers)
        wanted = {**spare, **numbers}
        frame = self.parse(texts, list(wanted), decimal, max([*texts, *numbers], default=0))
        columns = Columns({column: _tidy(frame[column], self._respell) for column in texts}, {}, set())
        for column, name in wanted.items():
            try:
                values, percent = self.numbers(frame[column], name, decimal)
            except ValueError as error:
                columns.faults[column] = str(error)
                continue
            columns.numbers[column] = values / 100 if percent else values
            columns.percent |= {column} if percent else set()
        return columns

    def texts(self, column: int) -> pd.Categorical:
        """Parse one column as text."""
        return _tidy(self.parse([column], [], ".")[column])

    def decimal_for(self, texts: Sequence[int], numbers: Mapping[int, str]) -> str:
        """Return the decimal mark of some columns, on which those at `texts` have no say."""
        decimal = self.decimal or self._infer_decimal(texts, numbers)
        if decimal == ",":
            self.messages.note("Numbers have a decimal comma.")
        return decimal

    def _infer_decimal(self, texts: Sequence[int], numbers: Mapping[int, str]) -> str:
        # Failing the columns read, all vote: a change of 0,5% shows that 115.592 beside it has no decimals.
        own = decimal_votes(self.sample[:, list(numbers)].ravel())
        if len(own) == 1 and own.total() > 2:
            return next(iter(own))
        if votes := decimal_votes(np.delete(self.sample, list(texts), axis=1).ravel()):
            return votes.most_common(1)[0][0]
        for column, name in numbers.items():
            cells = self.sample[:, column]
            marked = next((cell for cell in cells if re.search(r"[.,]\d{3}(?![\deE])", cell)), "")
            bare = next((cell for cell in cells if re.fullmatch(r"\d{3}", cell)), "")
            if marked and bare and self.separator != ",":
                raise ValueError(
                    f"{name} holds both {bare} and {marked}, where the mark may be for decimals or for "
                    f"thousands; set {option('decimal', 'point')} or {option('decimal', 'comma')}."
                )
            if "," in marked:
                comma = self.separator == ";"
                self.messages.warn(
                    f"The comma in {marked} was taken to mark {'decimals' if comma else 'thousands'}; "
                    f"if not, set {option('decimal', 'point' if comma else 'comma')}."
                )
                return "," if comma else "."
        return "."

    def numbers(self, column: pd.Series, name: str, decimal: str) -> tuple[np.ndarray, bool]:
        """Return the numbers of a column as written, and whether they have percent signs."""
        percent = False
        if column.dtype.kind in "fiu":
            values = column.to_numpy(float, na_value=np.nan)
            bad = np.isinf(values)
        else:
            stored = column.to_numpy(object, na_value="")
            cells = [cell if type(cell) is str else spell(cell) for cell in stored]
            values, bad = to_numbers(cells, decimal)
            bad |= np.isinf(values)
            if "%" in "".join(cells):
                signed = np.array(["%" in cell for cell in cells]) & ~np.isnan(values)
                unsigned = ~signed & (np.nan_to_num(values) != 0)
                percent = bool(signed.any())
                if percent and unsigned.any():
                    odd = int(min(signed, unsigned, key=np.sum).argmax())
                    raise ValueError(
                        f"{self.where(odd)}: {name} is {cells[odd]!r}, and only some cells of that column "
                        "have a percent sign; write them all in one way."
                    )
        if bad.any():
            row = int(bad.argmax())
            cell = clean(str(column.iloc[row]))
            other = "comma" if decimal == "." else "point"
            fix = f"correct it, or set {option('decimal', other)}" if is_number(cell) else "correct the cell"
            raise ValueError(f"{self.where(row)}: {name} is {cell[:60]!r}, not a finite number; {fix}.")
        return values, percent


def _tidy(column: pd.Series, respell: Callable[[str], str] = str) -> pd.Categorical:
    """Return a text column with clean categories, in order of first appearance, and "" where it is empty."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    spelled = np.array([respell(spell(value)) for value in values], object)
    spelled[pd.isna(values)] = ""
    merged, names = pd.factorize(spelled)
    return pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))


def from_frame(frame: pd.DataFrame, decimal: str | None) -> Table:
    """Return a DataFrame as a table, with its index as the first columns and each column level as a row."""
    check_cells(*frame.shape)
    if frame.empty:
        raise ValueError("it holds no data.")
    index = frame.index
    levels = [] if isinstance(index, pd.RangeIndex) and index.start < 1700 else range(index.nlevels)
    series = [pd.Series(index.get_level_values(level)) for level in levels]
    series += [column.reset_index(drop=True) for _, column in frame.items()]
    body = pd.DataFrame(dict(enumerate(map(_plain_series, series))))
    labels = [index.names[level] for level in levels]
    rows = map(frame.columns.get_level_values, range(frame.columns.nlevels))
    header = [[spell(name) for name in (*labels, *row)] for row in rows]
    picked = body.iloc[sample_rows(*body.shape)].astype(object)
    sample = np.frompyfunc(spell, 1, 1)(picked.where(picked.notna(), None).to_numpy())
    return Table(header, sample, np.arange(len(body)), lambda *_, **__: body, "row", decimal=decimal)


def _plain_series(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.end_time.dt.normalize()
    if column.dtype == object:
        return column.map(spell, na_action="ignore")
    return column
