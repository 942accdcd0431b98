"""Turn a grid of years by months, as a fund's fact sheet has, into a table with one row a month."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.options import Options
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table
from tsallis_torch.readers.tables.cells import is_missing, spell
from tsallis_torch.readers.tables.dates import month_of
from tsallis_torch.readers.tables.table import from_frame

_MOST_ROWS = 10_000


def _month(name: str) -> int:
    """Return the month that a heading names or numbers, or 0."""
    numbered = re.fullmatch(r"(?i)m?(\d\d?) ?[月월]?", name)
    return int(numbered[1]) if numbered else month_of(name)


def _months(names: Sequence[str]) -> dict[int, int]:
    """Return the month at each position, if the names are the months of a year, or most of them by name."""
    months = {at: month for at, name in enumerate(names) if (month := _month(name))}
    named = sum(names[at].isalpha() for at in months) > 6 and len(set(months.values())) == len(months)
    whole_year = sorted(months.values()) == list(range(1, 13))
    return months if whole_year or (named and max(months.values()) <= 12) else {}


def _year(cell: str) -> str:
    """Return the year in a cell, without a footnote's star or a spreadsheet's decimals."""
    return re.sub(r"(\*|[.,]0+)$", "", cell)


def _is_year(cell: str) -> bool:
    return bool(re.fullmatch(r"(1[7-9]|2[0-2])\d\d", _year(cell)))


def by_month(table: Table, options: Options, messages: Messages) -> Table:
    """Return the table with one row for each month if it is a grid, either way round, and else as it is."""
    headers = table.header or [list(table.sample[0])]
    header = next(filter(_months, headers), headers[-1]) if table.width < 40 else headers[-1]
    months = _months(header) if table.width < 40 else {}
    # Portfolios are numbered too, and may have a row for each month.
    numbered = bool(months) and all(header[at].isdecimal() for at in months)
    if numbered and not any(_is_year(cell) for at, cell in enumerate(table.sample[-1]) if at not in months):
        return table
    down = not months and table.width < 600 and 12 <= len(table.lines) < 20
    if not (months or (down and _months([cell for cell in table.sample[:, 0] if not cell.isdecimal()]))):
        return table
    if any(options.wishes.get(name.casefold()) == Role.ASSET for name in header[1:]):
        return table
    header, cells, lines = _cells(table, header, down)
    others = [at for at in range(len(header)) if at not in _months(header)]
    year = next((at for at in others if 2 * sum(map(_is_year, cells[:, at])) > len(cells)), None)
    if year is None or not _months(header):
        if down or numbered:
            return table
        raise ValueError(
            "the columns are months, but none gives the year; add one, or give each month a row with its "
            "date."
        )
    texts = [at for at in others if at != year and not down and table.holds_text(at)]
    label = max(texts, key=lambda at: len(set(cells[:, at])), default=None)
    ignored = listing(header[at] for at in others if at not in (year, label) and header[at])
    messages.note(f"The table is a grid of years by months{ignored and f'; {ignored} was not read'}.")
    if numbered:
        messages.warn(
            "The columns 1 to 12 were taken for months; if they are assets, name them with "
            f"{option('assets', 'A,B')}."
        )
    return _stack(table, cells, lines, _months(header), year, label)


def _cells(table: Table, header: list[str], down: bool) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return a grid's header, its cells and the line of each, turned so that the months run across."""
    if len(table.lines) > _MOST_ROWS:
        raise ValueError(
            f"a grid of years by months may have {_MOST_ROWS:,} rows; give each month a row instead."
        )
    parsed = table.parse(range(table.width), [], ".", last_needed=0)
    first = 0 if table.header else 1
    cells = np.frompyfunc(spell, 1, 1)(parsed.to_numpy(object, na_value=""))[first:]
    lines = np.broadcast_to(table.lines[first:, None], cells.shape)
    if not down:
        return header, cells, lines
    cells = np.vstack([header, cells]).T
    return list(cells[0]), cells[1:], np.vstack([lines[:1], lines]).T[1:]


def _stack(
    table: Table, cells: np.ndarray, lines: np.ndarray, months: dict[int, int], year: int, label: int | None
) -> Table:
    """Return the table with a row for each cell under `months`. The column `label` names each row's asset."""
    # Other rows are averages and totals, unless their label holds a digit: then it is a spoilt year.
    rows = [row for row, cell in enumerate(cells[:, year]) if re.match(r"\W*\d{3}", cell) or not cell]
    places = [(row, at) for row in rows for at in months if not is_missing(cells[row, at])]
    if not places:
        raise ValueError("the grid of years by months has no values.")
    frame = pd.DataFrame({"date": [f"{_year(cells[row, year])}-{months[at]:02}" for row, at in places]})
    if label is not None:
        frame["name"] = [cells[row, label] for row, _ in places]
    frame["" if label is None else "monthly figure"] = [cells[place] for place in places]
    stacked = from_frame(frame, table.decimal)
    lines = np.array([lines[place] for place in places])
    return replace(table, header=stacked.header, sample=stacked.sample, parse=stacked.parse, lines=lines)
