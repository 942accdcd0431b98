"""Cut text into lines and cells, and find what separates the cells."""

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from tsallis_torch.readers.tables.cells import is_missing, is_number
from tsallis_torch.readers.tables.dates import is_date

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_COMMON_MISSING = ["", ".", "-", "NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL", "None"]
_LONGEST_LINE = 1_000_000  # characters
_LONGEST_CELL = 20  # lines
_SWAP = str.maketrans(",.", ".,")
# From version 3.1 pandas reads floats exactly, and warns if it is asked to.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def cells_of(line: str, separator: str) -> list[str]:
    """Return the cells of one line, without quotes or padding."""
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def spread(lines: list[str]) -> list[str]:
    """Return the beginnings of about a hundred lines that hold a digit, from all over the file."""
    picked = (line[:1000] for line in lines[:: len(lines) // 200 + 1])
    numeric = [line for line in picked if re.search(r"\d", line)]
    return numeric or [line[:1000] for line in lines[:200] if line]


def check_lengths(lines: list[str]) -> None:
    """Raise ValueError if a line is longer than any row of a table."""
    if (longest := max(map(len, lines))) > _LONGEST_LINE:
        line = list(map(len, lines)).index(longest) + 1
        raise ValueError(
            f"line {line} has {longest:,} characters, over the limit of {_LONGEST_LINE:,}; "
            "give each row a line of its own, or keep fewer columns."
        )


def split_lines(text: str, separator: str | None) -> tuple[list[str], str]:
    """Return the lines and their separator, which is a tab once columns aligned by spaces are rewritten."""
    lines = text.split("\n")
    check_lengths(lines)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0]):
        separator, lines[0] = separator or declared[1], ""
    sample = spread(lines)
    separator = separator or _best_separator(sample)
    if separator is None and sample and all(re.fullmatch(r'".*[,;].*"\s*', line) for line in sample):
        # A spreadsheet that opened the file with the wrong separator saves each line as one quoted cell.
        unquoted = [line.strip()[1:-1].replace('""', '"') if line[:1] == '"' else line for line in lines]
        if not all(map(is_number, spread(unquoted))):
            lines, separator = unquoted, _best_separator(spread(unquoted))
    if separator is None or separator == " ":
        words = (re.findall(r'"[^"]*"|\S+', line) if '"' in line else line.split() for line in lines)
        lines, separator = ["\t".join(row[1:] if row[:1] == ["#"] else row) for row in words], "\t"
    return lines, separator


def join_quoted(lines: list[str], separator: str) -> list[str]:
    """Put each row whose quoted cells hold line breaks on its first line, and leave its others empty."""
    mark = re.escape(separator)
    may_run_on = re.compile(rf'{mark} *"(?:[^"]++|"")*+$').search
    # If a line's first quotation mark opens a cell, it does not close one that was left open above.
    opens_cell = re.compile(rf'(?:[^"]*{mark})? *" *[^" {mark}]').match
    lines = list(lines)
    for start, line in enumerate(lines):
        if '"' in line and may_run_on(separator + line):
            ahead = lines[start : start + _LONGEST_CELL]
            reader = csv.reader([*ahead, ""], delimiter=separator, skipinitialspace=True)
            with suppress(csv.Error):
                next(reader)
                if (count := reader.line_num) <= len(ahead) and not opens_cell(ahead[count - 1]):
                    lines[start : start + count] = [" ".join(ahead[:count])] + [""] * (count - 1)
    return lines


def _best_separator(sample: list[str]) -> str | None:
    """Return the separator that leaves the most text in cells that are numbers or dates."""
    last = sample[len(sample) // 2 :]
    # A preamble or a footer may hold marks that the table does not.
    marks = [mark for mark in "\t;|," if 2 * sum(mark in line for line in last) >= len(last) > 0]
    marks = marks or [mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) >= len(sample) > 0]
    scores = {mark: sum(_score(line, mark) for line in sample[:: len(sample) // 20 + 1]) for mark in marks}
    return max((mark for mark in marks if scores[mark] > 0), key=scores.__getitem__, default=None)


def _score(line: str, separator: str) -> float:
    cells = [re.sub(r"(?<=:\d\d),", ".", cell) for cell in cells_of(line, separator)]  # 10:30:00,250
    if len(cells) < 2:
        return 0.0
    text = sum(len(cell) for cell in cells if not (is_missing(cell) or is_number(cell) or is_date(cell)))
    return 1 - text / len(line)


def parse_columns(
    text: str, separator: str, texts: Sequence[int], numbers: Sequence[int], decimal: str
) -> pd.DataFrame:
    """Parse some columns of lines headed by 0, 1, 2 and so on. Those that are not plain numbers stay text."""
    # Told of a decimal comma, some versions of pandas accept a point as well, so the two are swapped instead.
    swap = _SWAP if decimal == "," else {}
    frame = pd.read_csv(
        io.BytesIO((text.translate(swap) if swap else text).encode(errors="replace")),
        sep=separator.translate(swap),
        usecols=[*texts, *numbers],
        dtype={str(column): object for column in texts},
        na_values={str(column): _COMMON_MISSING for column in numbers},
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        **_EXACT,
    )
    for name in frame.columns[[dtype.kind == "O" for dtype in frame.dtypes]] if swap else ():
        cells = "\n".join(map(str, frame[name].to_numpy(object, na_value="")))
        frame[name] = pd.Series(cells.translate(swap).split("\n"), dtype=object)
    return frame.rename(columns=int)
