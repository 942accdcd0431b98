"""Find the table in what an oscilloscope or a serial terminal saved, where that is no plain table."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted
from tsallis_torch.readers.tables import Document, Table
from tsallis_torch.readers.tables.cells import is_number, spell, to_numbers
from tsallis_torch.readers.tables.delimited import cells_of, spread
from tsallis_torch.readers.tables.table import from_frame

# A label, a number and maybe its unit, as in "Load current: 1.5A".
_PAIR = re.compile(
    r"([^\W\d][^:=,;|]{0,40}?) *[:=] *([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(?![\d:])"
    r"(?: [^\s\d:=,;|]+(?=[,;|]|$)|[^\s\d:=,;|]*)"
)
_STAMP = re.compile(r"\[?(\d[-\d./ T]{0,12}:\d\d[\d:.]*)")


def with_time_column(document: Document) -> Document:
    """Turn a Start and an Increment that stand beside the header into a last column of times."""
    sheet, lines = document.sheets[0] if document.sheets else ("", [])
    rows = (cells_of(line, document.separator) for line in lines)
    names, units = next(rows, []), next(rows, [])
    settings = [cell for name, cell in zip(names, units, strict=False) if name in ("Start", "Increment")]
    if "Start" not in names or len(settings) != 2 or not all(map(is_number, settings)):
        return document
    width = names.index("Start")
    data = list(rows)
    if any(cell for row in data for cell in row[width:]):
        return document
    start, step = (to_numbers([cell.replace(",", ".")], ".")[0][0] for cell in settings)
    times = iter(start + step * np.arange(len(data)))
    timed = [[*row[:width], spell(next(times))] if any(row) else [] for row in data]
    table = [[*names[:width], "Time (s)"], [*units[:width], ""], *timed]
    return replace(document, sheets=[(sheet, list(map("\t".join, table)))], separator="\t")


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
