"""From a file to the tables in it. Sheets are spelt as text, so that one parser serves every format."""

import io
import json
import os
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tsallis_torch._common.messages import option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.tables import converter
from tsallis_torch.readers.tables.blocks import Page
from tsallis_torch.readers.tables.cells import clean, position
from tsallis_torch.readers.tables.delimited import (
    SEPARATORS,
    cells_of,
    check_lengths,
    join_quoted,
    split_lines,
)
from tsallis_torch.readers.tables.encoding import decode
from tsallis_torch.readers.tables.files import DAMAGE, MAX_BYTES, ZIP, Allowance, read_bytes, read_member
from tsallis_torch.readers.tables.table import Table, check_cells

# Excel's oldest files are a bare stream of records, which begins with a 9.
_FORMATS = {ZIP: "zip", rb"\xd0\xcf\x11\xe0|\x09[\0\2\4\x08][\4\6\x08\x10]\0": "xls", b"PAR1": "parquet"}
_MARKUP = re.compile(
    r"(?i)\s*+(<(!doctype|!--|\?xml|(html|head|body|table|meta|style|div|(ss:)?workbook)\b)"
    r"""|\{\s*["']|\[\s*[\[{])"""
)
_TABLE = re.compile(r"(?i)<(\w{1,9}:)?table\b")
_NO_TABLE = "this is a web page, XML or JSON, not a table; download the data again as CSV."
_NO_NUMBERS = "it has no rows of numbers; if it is a workbook of formulas, open and save it first."
# What the converter may use for any file, and how much more for each of the file's bytes.
_LEAST_MEMORY, _MEMORY_PER_BYTE = 450_000_000, 200
_LEAST_SECONDS, _BYTES_PER_SECOND = 5, 100_000


@dataclass
class Document:
    """A file as lines of text, before any table is looked for."""

    sheets: list[tuple[str, list[str]]]  # the name and the lines of each. A text file has one, with no name.
    separator: str  # what stands between the cells
    place: str  # what to call a line
    allowance: Allowance  # what the rest of the reading may cost
    complaint: str  # what to say if it holds no table

    def rows(self, lines: list[str]) -> Iterator[list[str]]:
        """Return the cells of each of a sheet's lines, for a reader that makes out the layout by itself."""
        return (cells_of(line, self.separator) for line in self._whole_rows(lines))

    def _whole_rows(self, lines: list[str]) -> list[str]:
        """Return a sheet's lines with each row on one of them, if they are within the limits."""
        check_lengths(lines)
        self.allowance.spend("cells", sum(line.count(self.separator) for line in lines))
        return join_quoted(lines, self.separator)

    def tables(self, messages: Messages, decimal: str | None = None, *, torn: bool = False) -> list[Table]:
        """Return every sheet's tables. A spoilt sheet does not keep those before it from being read.

        With `torn`, a few rows with too few or too many cells count as missing, and are not refused.
        """
        mark = decimal_mark(decimal)
        tables: list[Table] = []
        for name, lines in self.sheets:
            try:
                with _memory():
                    found = Page(
                        self._whole_rows(lines), self.separator, self.allowance, self.place, torn
                    ).tables()
                tables += [replace(table, sheet=name, decimal=mark) for table in found]
            except ValueError as error:
                if len(self.sheets) == 1:
                    raise
                if not tables:
                    remedy = f"To read another, set {option('sheet', 'NAME')}."
                    raise ValueError(f"in the sheet {name}, {error} {remedy}") from None
                messages.warn(f"The sheet {name} was skipped, as {error}")
        if not tables:
            raise ValueError(self.complaint)
        return tables


def decimal_mark(decimal: str | None) -> str | None:
    """Return the mark for the option `decimal`, which may spell it as a word."""
    marks = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
    if decimal not in marks:
        raise ValueError(f"{option('decimal', decimal)} is unknown; choose point or comma.")
    return marks[decimal]


def read_tables(path: Path, messages: Messages, *, decimal: str | None = None, **options: Any) -> list[Table]:
    """Return the tables of a file, of which there is at least one. `options` are those of `read_document`."""
    return read_document(path, messages, **options).tables(messages, decimal)


def read_document(
    path: str | os.PathLike[str],
    messages: Messages,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | int | None = None,
) -> Document:
    """Return the lines of a text file or a workbook."""
    if separator is not None:
        separator = SEPARATORS.get(separator, str(separator).replace("\\t", "\t"))
        if len(separator) != 1 or separator.isalnum() or separator in '"\n\r':
            raise ValueError(
                f"{option('separator', separator)} is unknown; give one mark, or one of {list(SEPARATORS)}."
            )
    with _memory():
        data, allowance = read_bytes(Path(os.path.expanduser(path)))
        for magic, form in _FORMATS.items():
            if re.match(magic, data):
                return Document(_sheets(data, form, sheet, allowance), "\t", "row", allowance, _NO_NUMBERS)
        text = decode(data, encoding, messages)
        del data
        if not text or text.isspace():
            raise ValueError("the file is empty; export or download it again.")
        if _MARKUP.match(text):
            if not _TABLE.search(text):
                raise ValueError(_NO_TABLE)
            sheets = _sheets(text.encode(errors="replace"), "markup", sheet, allowance)
            return Document(sheets, "\t", "row", allowance, _NO_TABLE)
        allowance.spend("lines", text.count("\n"))
        lines, separator = split_lines(text, separator)
    complaint = f"there are no rows of numbers; the file begins {text[:200].strip()[:80]!r}."
    return Document([("", lines)], separator, "line", allowance, complaint)


def _sheets(data: bytes, form: str, sheet: object, allowance: Allowance) -> list[tuple[str, list[str]]]:
    """Return the name and tab-separated lines of `sheet` (a name, or a number from 1), or of every sheet."""
    if form == "zip" and sheet is None:
        _check_extent(data)
    wanted = None if sheet is None else clean(str(sheet)).casefold()
    sheets = [part.partition("\n")[::2] for part in _convert(data, form, wanted, allowance).split("\f")[1:]]
    if sheet is not None:
        sheets = [sheets[position("sheet", sheet, [name for name, _ in sheets], "sheets")]]
    allowance.spend("tables", len(sheets))
    allowance.spend("lines", sum(text.count("\n") for _, text in sheets))
    return [(name, text.split("\n")) for name, text in sheets]


def _convert(data: bytes, form: str, wanted: str | None, allowance: Allowance) -> str:
    seconds = _LEAST_SECONDS + allowance.size // _BYTES_PER_SECOND
    memory = _LEAST_MEMORY + _MEMORY_PER_BYTE * allowance.size
    characters = min(MAX_BYTES, allowance.limit("bytes"))
    what = "Parquet file" if form == "parquet" else "workbook"
    # The child looks for our libraries where we do, but after Python's own, and never in the working folder.
    folders = [str(folder) for folder in sys.path if os.path.realpath(folder) != os.path.realpath(".")]
    arguments = json.dumps([folders, form, wanted, memory, seconds, characters])
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    try:
        done = subprocess.run(
            [sys.executable, "-P", converter.__file__, arguments],
            input=data,
            capture_output=True,
            timeout=20 * seconds,  # for systems that cannot limit processor time
            env=environment | {"RUST_BACKTRACE": "0"},
        )
    except subprocess.TimeoutExpired:
        raise ValueError(f"the {what} takes too long to read; save the table by itself as CSV.") from None
    except OSError as error:
        raise ValueError(f"no process could start to read the {what} ({error}); save it as CSV.") from None
    cause = clean(done.stderr.decode(errors="replace").rpartition("\f")[2])[-200:]
    if done.returncode == 1:
        raise ValueError(
            f"the process that reads a {what} failed ({cause}). The file may well be sound: install "
            "tsallis-torch again, or save the table as CSV."
        )
    if done.returncode == converter.UNREADABLE:
        raise ValueError(f"the {what} cannot be read ({cause}); save it again as .xlsx or CSV.")
    if done.returncode:
        raise ValueError(
            f"the {what} unfolds to far more than its {allowance.size:,} bytes could hold, as when it is "
            "damaged or a stray cell lies far from the table; save the table by itself as CSV."
        )
    return done.stdout.decode()


def _check_extent(data: bytes) -> None:
    """Refuse an .xlsx sheet with a value far out, even where the converter's memory cannot be limited."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for member in archive.infolist():
                text = read_member(archive, member) if member.filename.startswith("xl/worksheets/") else b""
                if cells := re.findall(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^<>/]*>', text):
                    letters = max({column for column, _ in cells}, key=lambda name: (len(name), name))
                    width = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
                    check_cells(int(cells[-1][1]), width)
    except DAMAGE as error:
        raise ValueError(f"the workbook cannot be read ({error}); save it again as .xlsx or CSV.") from None


@contextmanager
def _memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise ValueError("there is not enough memory to read it; keep fewer rows or columns.") from None
