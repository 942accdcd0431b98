"""Write the sheets of a workbook, a Parquet file or a page of markup as tab-separated text.

This is a script, which read.py runs in a process of its own. The libraries that read these formats take
as much memory as a file asks for, and some abort when they cannot have it. Here that costs only an error
message. So that it starts at once, it imports nothing from the package.

Its one argument is a JSON list of those of `main`, and the file comes on standard input. Each sheet goes to
standard output as a form feed, its name and its rows.
"""

import contextlib
import csv
import datetime
import io
import itertools
import json
import sys
from collections.abc import Iterable, Iterator
from html.parser import HTMLParser
from typing import Any

UNREADABLE, TOO_LARGE = 3, 4  # exit codes
_MAX_ROWS, _MAX_COLUMNS = 1_048_576, 16_384  # of a sheet
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_WEEKDAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"]
_SECONDS = {"h": 3600, "H": 3600, "min": 60, "T": 60, "s": 1, "S": 1, "ms": 1e-3, "L": 1e-3, "us": 1e-6}
_DIGITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}

Rows = Iterator[Iterable[object]]  # lazy, so that a sheet is not parsed unless it is wanted
Sheets = list[tuple[str, Rows]]


def spell_value(value: object) -> str:
    """Return a cell as one line of text. A float gets an exponent, so that no decimal comma affects it."""
    if not isinstance(value, float):
        return "" if value is None else " ".join(str(value).split())
    if value.is_integer():
        return str(int(value))
    text = repr(float(value))
    return text if "e" in text or "n" in text else text + "e0"


def _calamine(data: bytes) -> Sheets:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def rows(name: str) -> Rows:
        sheet = book.get_sheet_by_name(name)
        if sheet.start is not None:
            # With the empty margins kept, rows and columns have the numbers that the user sees.
            margin: list[object] = [""] * sheet.start[1]
            yield from (margin + list(row) if row.count("") < len(row) else [] for row in sheet.iter_rows())

    return [(name, rows(name)) for name in book.sheet_names]


def _xlrd(data: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return "" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    return [(sheet.name, (map(value, row) for row in sheet.get_rows())) for sheet in book.sheets()]


def _parquet(data: bytes) -> Sheets:
    from arro3.io import read_parquet

    reader = read_parquet(io.BytesIO(data), batch_size=4096)
    schema = reader.schema
    # pandas stores its index after the columns or, if it is a range, only describes it.
    index = json.loads(schema.metadata.get(b"pandas", "{}")).get("index_columns", [])
    order = sorted(range(len(schema)), key=lambda at: schema.names[at] not in index)
    ranges = [level for level in index if isinstance(level, dict) and level["name"]]
    counters = [itertools.count(level["start"], level["step"]) for level in ranges]

    def rows() -> Rows:
        names = ["" if schema.names[at].startswith("__index_level_") else schema.names[at] for at in order]
        yield [level["name"] for level in ranges] + names
        for batch in reader:
            counts = [itertools.islice(counter, batch.num_rows) for counter in counters]
            columns = [_cells(batch.column(at), schema.field(at)) for at in order]
            yield from zip(*counts, *columns, strict=True)

    return [("", rows())]


def _cells(column: Any, field: Any) -> list[object]:
    """Return a Parquet column as text and floats, with nothing for a type that no reader has a use for."""
    from arro3.core import DataType

    if field.metadata.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(field.metadata[b"ARROW:extension:metadata"])["freq"]
        return [None if count is None else _period(count, frequency) for count in column.to_pylist()]
    if DataType.is_duration(field.type):
        digits = _DIGITS[field.type.time_unit]
        counts = column.cast(DataType.int64()).to_pylist()
        return [None if count is None else _duration(count, digits) for count in counts]
    if DataType.is_nested(field.type) or DataType.is_fixed_size_binary(field.type):
        return [None] * len(column)
    try:
        # As text, a float32 is the 1.1 that was stored, and not 1.100000023841858.
        texts = column.cast(DataType.large_string()).to_pylist()
    except MemoryError:
        raise
    except Exception:  # Bytes that are no text, for one. The library has no error class of its own.
        return [None] * len(column)
    if DataType.is_floating(field.type) or DataType.is_decimal(field.type):
        return [text and float(text) for text in texts]
    return texts


def _duration(count: int, digits: int) -> str:
    """Return "0 days 00:01:02.500" for 62,500 with three digits."""
    seconds, fraction = divmod(count, 10**digits)
    days, seconds = divmod(seconds, 86_400)
    return f"{days} days {seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:0{digits}}"


def _period(count: int, frequency: str) -> str:
    """Return the last month or day, or the time, of a period that pandas stores as a count from 1970."""
    unit, _, anchor = frequency.lstrip("0123456789").partition("-")
    start = datetime.datetime(1970, 1, 1)  # a Thursday
    if unit in _SECONDS:
        return str(start + datetime.timedelta(seconds=count * _SECONDS[unit]))
    if months := {"M": 1, "Q": 3, "Y": 12, "A": 12}.get(unit.removesuffix("E")):
        year, month = divmod(months * (count + 1) - 12 + _MONTHS.index(anchor or "DEC"), 12)
        return f"{1970 + year}-{month + 1:02}"
    if unit == "W":
        count = 7 * count - 4 + _WEEKDAYS.index(anchor or "SUN")
    elif unit == "B":
        count += 2 * ((count + 3) // 5)
    elif unit != "D":
        raise ValueError(f"its dates are periods of {frequency}")
    return str(start.date() + datetime.timedelta(count))


class _Markup(HTMLParser):
    """The tables of Excel 2003 XML or of HTML, whose downloads are too ill formed for an XML parser."""

    def __init__(self, data: bytes) -> None:
        super().__init__()
        self.sheets: list[tuple[str, list[list[object]]]] = []
        self.name = ""  # of the current worksheet
        self.text: list[str] | None = None  # of the open cell
        self.span = 1  # its columns
        self.typed = False  # whether it is a number
        self.aside = False  # in a comment or a footnote
        self.feed(data.decode())
        self.close()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag = tag.rpartition(":")[2]
        given = {key.rpartition(":")[2]: value or "" for key, value in attrs}

        def count(key: str, most: int) -> int:
            return min(int(given[key]), most) if given.get(key, "").isdecimal() else 0

        if tag in ("table", "row", "tr", "cell", "td", "th"):
            self._end_cell()
        rows = self.sheets[-1][1] if self.sheets else []
        if tag == "worksheet":
            self.name = given.get("name", "")
        elif tag == "table":
            self.sheets.append((self.name, []))
        elif tag in ("row", "tr"):
            rows += [[] for _ in range(max(count("index", _MAX_ROWS) - len(rows), 1))]
        elif tag in ("cell", "td", "th") and rows:
            rows[-1] += [""] * (count("index", _MAX_COLUMNS) - 1 - len(rows[-1]))
            self.text = []
            self.typed = False
            self.span = max(count("mergeacross", _MAX_COLUMNS) + 1, count("colspan", _MAX_COLUMNS))
        elif tag == "data" and not self.aside:
            self.typed = given.get("type") == "Number"
        elif tag == "br":
            self.handle_data(" ")
        self.aside |= tag in ("comment", "sup", "script")

    def handle_endtag(self, tag: str) -> None:
        tag = tag.rpartition(":")[2]
        self.aside &= tag not in ("comment", "sup", "script")
        if tag in ("table", "row", "tr", "cell", "td", "th"):
            self._end_cell()

    def handle_data(self, data: str) -> None:
        if self.text is not None and not self.aside:
            self.text.append(data)

    def unknown_decl(self, data: str) -> None:
        self.handle_data(data.removeprefix("CDATA["))

    def _end_cell(self) -> None:
        if self.text is not None:
            value: Any = "".join(self.text)
            with contextlib.suppress(ValueError):
                value = float(value) if self.typed else value
            self.sheets[-1][1][-1] += [value] + [""] * (self.span - 1)
        self.text = None


def _markup(data: bytes) -> Sheets:
    def padded(rows: list[list[object]]) -> Rows:
        width = max(map(len, rows), default=0)
        return (row and row + [""] * (width - len(row)) for row in rows)

    return [(name, padded(rows)) for name, rows in _Markup(data).sheets]


def _convert(sheets: Sheets, characters: int, wanted: str | None) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for number, (name, rows) in enumerate(sheets, 1):
        text.write(f"\f{spell_value(name)}\n")
        if wanted in (None, spell_value(name).casefold(), str(number)):
            for row in rows:
                writer.writerow(map(spell_value, row))
                if text.tell() > characters:
                    raise MemoryError
    return text.getvalue()


def _limit(memory: int, seconds: int) -> None:
    """Have the system stop this process at the limits, where it can."""
    with contextlib.suppress(ImportError):
        import resource

        limits = {resource.RLIMIT_CORE: 0, resource.RLIMIT_CPU: seconds, resource.RLIMIT_DATA: memory}
        for what, most in limits.items():
            with contextlib.suppress(ValueError, OSError):  # a lower limit stands
                resource.setrlimit(what, (most, most))


def main(folders: list[str], form: str, sheet: str | None, memory: int, seconds: int, characters: int) -> int:
    """Convert one sheet or all within the limits, and return the exit code. `folders` hold libraries."""
    sys.path += folders
    _limit(memory, seconds)
    readers = {"zip": [_calamine], "xls": [_calamine, _xlrd], "parquet": [_parquet], "markup": [_markup]}
    data = sys.stdin.buffer.read()
    cause = ""
    for reader in readers[form]:
        try:
            text = _convert(reader(data), characters, sheet)
            sys.stdout.buffer.write(text.encode(errors="replace"))
            return 0
        except MemoryError:
            return TOO_LARGE
        except ImportError:  # no fault of the file's
            raise
        except BaseException as error:  # a panic in Rust is no Exception
            cause = str(error) or type(error).__name__
            if "limit exceeded" in cause:
                return TOO_LARGE
    sys.stderr.buffer.write(f"\f{cause}".encode(errors="replace"))
    return UNREADABLE


if __name__ == "__main__":
    sys.exit(main(*json.loads(sys.argv[1])))
