"""Find the table in what an oscilloscope or a serial terminal saved, where that is no plain table."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted
from tsallis_torch.readers.tables import Document, Table
from tsallis_torch.readers.tables.cells import spell, to_numbers
from tsallis_torch.readers.tables.delimited import cells_of, spread
from tsallis_torch.readers.tables.table import from_frame

# A label, a number and maybe its unit, as in "Load current: 1.5A".
_PAIR = re.compile(
    r"([^\W\d][^:=,;|]{0,40}?) *[:=] *([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(?![\d:])"
    r"(?: [^\s\d:=,;|]+(?=[,;|]|$)|[^\s\d:=,;|]*)"
)
_PREAMBLE = 20  # lines above a header
_STAMP = re.compile(r"\[?(\d[-\d./ T]{0,12}:\d\d[\d:.]*)")


def with_time_column(document: Document) -> Document:
    """Fill in the times under a Start and an Increment, which only the header's second row gives."""
    sheet, lines = document.sheets[0] if document.sheets else ("", [])
    top = next((at for at, line in enumerate(lines[:_PREAMBLE]) if "increment" in line.casefold()), None)
    rows = [] if top is None else [cells_of(line, document.separator) for line in lines[top:]]
    names = [name.casefold() for name in rows[0]] if len(rows) > 2 else []
    if not {"start", "increment"} <= set(names):
        return document
    rows = [row + [""] * (len(names) - len(row)) for row in rows]
    column, other = names.index("start"), names.index("increment")
    start, step = to_numbers([rows[1][at].replace(",", ".") for at in (column, other)], ".")[0]
    if np.isnan(start + step) or any(row[column] for row in rows[2:]):
        return document
    rows[0][column], rows[1][column], rows[1][other] = "Time (s)", "", ""
    for count, row in enumerate(filter(any, rows[2:])):
        row[column] = spell(start + count * step)
    return replace(document, sheets=[(sheet, [""] * (top or 0) + list(map("\t".join, rows)))], separator="\t")


def labelled_table(document: Document, decimal: str | None) -> Table | None:
    """Return lines such as "duty: 60%, speed: 1500" as a table with a column for each label."""
    lines = document.sheets[0][1] if document.sheets else []
    sample = spread(lines)
    if 2 * sum(len(_pairs(line)) > 1 for line in sample) <= len(sample):
        return None
    rows = list(map(_pairs, lines))
    ((labels, _),) = Counter(tuple(row) for row in rows if row).most_common(1)
    kept = np.array([tuple(row) == labels for row in rows])
    table = from_frame(pd.DataFrame([row for row in rows if tuple(row) == labels]), decimal)
    if len(others := np.flatnonzero(~kept & np.array([bool(line.strip()) for line in lines]))):
        table.messages.note(
            f"Skipped {counted(len(others), 'line')} with other labels or none, from line {others[0] + 1}."
        )
    return replace(table, lines=np.flatnonzero(kept) + 1, place="line")


def _pairs(line: str) -> dict[str, str]:
    """Return a line's numbers by their labels, after any timestamp. If one has no label, return nothing."""
    text = " ".join(line.split())
    stamp = _STAMP.match(text)
    text = text[stamp.end() :] if stamp else text
    if re.search(r"\d", _PAIR.sub("", text)):
        return {}
    pairs = dict(_PAIR.findall(text))
    return {"timestamp": stamp[1], **pairs} if stamp and pairs else pairs
