"""From a file to the tables in it."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tsallis_torch._common.messages import option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.tables.allowance import Allowance
from tsallis_torch.readers.tables.blocks import Page
from tsallis_torch.readers.tables.delimited import SEPARATORS, cells_of, check_lengths, split_lines
from tsallis_torch.readers.tables.encoding import decode
from tsallis_torch.readers.tables.files import read_bytes
from tsallis_torch.readers.tables.table import Table
from tsallis_torch.readers.tables.workbook import binary_format, sheet_texts

_MARKUP = re.compile(
    r"(?i)\s*+(<(!doctype|!--|\?xml|(html|head|body|table|meta|style|div|(ss:)?workbook)\b)"
    r"""|\{\s*["']|\[\s*[\[{])"""
)
_TABLE = re.compile(r"(?i)<(\w{1,9}:)?table\b")
_NO_TABLE = "this is a web page, XML or JSON, not a table; download the data again as CSV."


@dataclass
class Document:
    """A file as lines of text, before any table is looked for.

    Attributes:
        sheets: The name and the lines of each sheet. A text file has one, with no name.
        separator: What stands between the cells.
        place: What to call a line.
        allowance: What the rest of the reading may cost.
        complaint: What to say if it holds no table.
    """

    sheets: list[tuple[str, list[str]]]
    separator: str
    place: str
    allowance: Allowance
    complaint: str

    def rows(self, lines: list[str]) -> Iterator[list[str]]:
        """Yield the cells of each of a sheet's lines, for a reader that makes out the layout by itself."""
        check_lengths(lines)
        self.allowance.spend("cells", sum(line.count(self.separator) for line in lines))
        for at, line in enumerate(lines := list(lines)):
            # A quoted cell may hold a few line breaks. Its row keeps the number of its first line.
            ends = range(at + 1, min(at + 10, len(lines))) if line.count('"') % 2 else ()
            end = next((end for end in ends if lines[end].count('"') % 2), at)
            if end > at and f'{self.separator}"' in self.separator + line:
                line = " ".join(lines[at : end + 1])
                lines[at + 1 : end + 1] = [""] * (end - at)
            yield cells_of(line, self.separator)

    def tables(self, messages: Messages, decimal: str | None = None, *, torn: bool = False) -> list[Table]:
        """Return every sheet's tables. A spoilt sheet does not keep those before it from being read.

        With `torn`, a few rows with too few or too many cells count as missing, and are not refused.
        """
        mark = decimal_mark(decimal)
        tables: list[Table] = []
        for name, lines in self.sheets:
            try:
                with _memory():
                    found = Page(lines, self.separator, self.allowance, self.place, torn).tables()
                tables += [replace(table, sheet=name, decimal=mark) for table in found]
            except ValueError as error:
                if len(self.sheets) == 1:
                    raise
                if not tables:
                    raise ValueError(
                        f"in the sheet {name}, {error} To read another, set {option('sheet', 'NAME')}."
                    ) from None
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
        if form := binary_format(data):
            complaint = "it has no rows of numbers; if it is a workbook of formulas, open and save it first."
            return _from_sheets(sheet_texts(data, form, sheet, allowance), allowance, complaint)
        text = decode(data, encoding, messages)
        del data
        if not text or text.isspace():
            raise ValueError("the file is empty; export or download it again.")
        if _MARKUP.match(text):
            if not _TABLE.search(text):
                raise ValueError(_NO_TABLE)
            sheets = sheet_texts(text.encode(errors="replace"), "markup", sheet, allowance)
            return _from_sheets(sheets, allowance, _NO_TABLE)
        allowance.spend("lines", text.count("\n"))
        lines, separator = split_lines(text, separator)
    complaint = f"there are no rows of numbers; the file begins {text[:200].strip()[:80]!r}."
    return Document([("", lines)], separator, "line", allowance, complaint)


def _from_sheets(sheets: list[tuple[str, str]], allowance: Allowance, complaint: str) -> Document:
    allowance.spend("tables", len(sheets))
    allowance.spend("lines", sum(text.count("\n") for _, text in sheets))
    return Document([(name, text.split("\n")) for name, text in sheets], "\t", "row", allowance, complaint)


@contextmanager
def _memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise ValueError("there is not enough memory to read it; keep fewer rows or columns.") from None
