"""From a file to the tables in it."""

import os
import re
from dataclasses import replace
from pathlib import Path

from tsallis_torch._common.messages import option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.tables.allowance import Allowance
from tsallis_torch.readers.tables.blocks import find_tables
from tsallis_torch.readers.tables.delimited import SEPARATORS, split_lines
from tsallis_torch.readers.tables.encoding import decode
from tsallis_torch.readers.tables.files import read_bytes
from tsallis_torch.readers.tables.table import Table
from tsallis_torch.readers.tables.workbook import binary_format, sheet_texts

_MARKUP = re.compile(
    r'(?i)\s*+(<(!doctype|!--|\?xml|(html|head|body|table|meta|style|div|(ss:)?workbook)\b)|\{\s*"|\[\s*[\[{])'
)
_TABLE = re.compile(r"(?i)<(\w{1,9}:)?table\b")


def decimal_mark(decimal: str | None) -> str | None:
    """Return the mark for the option `decimal`, which may spell it as a word."""
    marks = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
    if decimal not in marks:
        raise ValueError(f"{option('decimal', decimal)} is unknown; choose point or comma.")
    return marks[decimal]


def read_tables(
    path: str | os.PathLike[str],
    messages: Messages,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> list[Table]:
    """Return the tables of a text file or a workbook, of which there is at least one."""
    mark = decimal_mark(decimal)
    if separator is not None:
        separator = SEPARATORS.get(separator, str(separator).replace("\\t", "\t"))
        if len(separator) != 1 or separator.isalnum() or separator in '"\n\r':
            raise ValueError(
                f"{option('separator', separator)} is unknown; give one mark, or one of {list(SEPARATORS)}."
            )
    try:
        tables = _find(Path(os.path.expanduser(path)), messages, encoding, separator, sheet)
    except MemoryError:
        raise ValueError("there is not enough memory to read it; keep fewer rows or columns.") from None
    for table in tables:
        table.decimal = mark
    return tables


def _find(
    path: Path, messages: Messages, encoding: str | None, separator: str | None, sheet: str | int | None
) -> list[Table]:
    data, allowance = read_bytes(path)
    if form := binary_format(data):
        tables = _in_sheets(sheet_texts(data, form, sheet, allowance), allowance, messages)
        if not tables:
            raise ValueError(
                "it has no rows of numbers; if it is a workbook of formulas, open and save it first."
            )
        return tables
    text = decode(data, encoding, messages)
    del data
    if not text or text.isspace():
        raise ValueError("the file is empty; export or download it again.")
    if _MARKUP.match(text):
        sheets = (
            sheet_texts(text.encode(errors="replace"), "markup", sheet, allowance)
            if _TABLE.search(text)
            else []
        )
        if not (tables := _in_sheets(sheets, allowance, messages)):
            raise ValueError("this is a web page, XML or JSON, not a table; download the data again as CSV.")
        return tables
    allowance.spend("lines", text.count("\n"))
    tables = find_tables(*split_lines(text, separator), allowance)
    if not tables:
        raise ValueError(f"there are no rows of numbers; the file begins {text[:200].strip()[:80]!r}.")
    return tables


def _in_sheets(sheets: list[tuple[str, str]], allowance: Allowance, messages: Messages) -> list[Table]:
    """Return the tables of every sheet. A spoilt sheet does not keep those before it from being read."""
    allowance.spend("tables", len(sheets))
    allowance.spend("lines", sum(text.count("\n") for _, text in sheets))
    tables: list[Table] = []
    for name, text in sheets:
        try:
            tables += [
                replace(table, sheet=name) for table in find_tables(text.split("\n"), "\t", allowance, "row")
            ]
        except ValueError as error:
            if len(sheets) == 1:
                raise
            if not tables:
                raise ValueError(
                    f"in the sheet {name}, {error} To read another, set {option('sheet', 'NAME')}."
                ) from None
            messages.warn(f"The sheet {name} was skipped, as {error}")
    return tables
