"""Turn a grid of years by months, as a fund's fact sheet has, into a table with one row a month."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch.readers.market.reading import Reading
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table
from tsallis_torch.readers.tables.cells import is_missing, spell
from tsallis_torch.readers.tables.dates import month_of
from tsallis_torch.readers.tables.table import from_frame

_WIDEST, _MOST_ROWS = 40, 10_000  # of a grid whose months run across
_MOST_YEARS, _ROWS = 600, range(12, 20)  # of one whose months run down
# A year may have a footnote's star, or a spreadsheet's decimals.
_YEAR_SUFFIX = r"(\*|[.,]0+)?$"
_is_year = re.compile(rf"(1[7-9]|2[0-2])\d\d{_YEAR_SUFFIX}").match


def _months(names: Sequence[str]) -> dict[int, int]:
    """Return the month at each position, if the names are the months of a year, or most of them by name."""
    months = {}
    for at, name in enumerate(names):
        numbered = re.fullmatch(r"(?i)m?(\d\d?) ?[月월]?", name)
        if month := int(numbered[1]) if numbered else month_of(name):
            months[at] = month
    named = sum(names[at].isalpha() for at in months) > 6 and len(set(months.values())) == len(months)
    whole_year = sorted(months.values()) == list(range(1, 13))
    return months if whole_year or (named and max(months.values()) <= 12) else {}


def by_month(table: Table, reading: Reading) -> Table:
    """Return the table with one row for each month if it is a grid, either way round, and else as it is."""
    headers = table.header or [list(table.sample[0])]
    across = next(filter(_months, headers), []) if table.width < _WIDEST else []
    months = _months(across)
    labels = [cell for cell in table.sample[:, 0] if not cell.isdecimal()]
    if not (across or (table.width < _MOST_YEARS and len(table.lines) in _ROWS and _months(labels))):
        return table
    # Portfolios are numbered too, and may have a row for each month.
    numbered = across and all(across[at].isdecimal() for at in months)
    if numbered and not any(_is_year(cell) for at, cell in enumerate(table.sample[-1]) if at not in months):
        return table
    header = across or headers[-1]
    if any(reading.options.wishes.get(name.casefold()) == Role.ASSET for name in header[1:]):
        return table
    header, cells, lines = _cells(table, header, down=not across)
    months = _months(header)
    others = [at for at in range(len(header)) if at not in months]
    year = next((at for at in others if np.mean([bool(_is_year(cell)) for cell in cells[:, at]]) > 0.5), None)
    if year is None or not months:
        if numbered or not across:
            return table
        remedy = "add one, or give each month a row with its date"
        raise ValueError(f"the columns are months, but none gives the year; {remedy}.")
    texts = [at for at in others if at != year and across and table.holds_text(at)]
    label = max(texts, key=lambda at: len(set(cells[:, at])), default=None)  # It names each row's asset.
    ignored = listing(header[at] for at in others if at not in (year, label) and header[at])
    reading.note(f"The table is a grid of years by months{ignored and f'; {ignored} was not read'}.")
    if numbered:
        remedy = f"if they are assets, name them with {option('assets', 'A,B')}"
        reading.warn(f"The columns 1 to 12 were taken for months; {remedy}.")
    # Other rows are averages and totals, unless their label holds a digit: then it is a spoilt year.
    years = [re.sub(_YEAR_SUFFIX, "", cell) for cell in cells[:, year]]
    rows = [row for row, cell in enumerate(cells[:, year]) if re.match(r"\W*\d{3}", cell) or not cell]
    places = [(row, at) for row in rows for at in months if not is_missing(cells[row, at])]
    if not places:
        raise ValueError("the grid of years by months has no values.")
    frame = pd.DataFrame({"date": [f"{years[row]}-{months[at]:02}" for row, at in places]})
    if label is not None:
        frame["name"] = [cells[row, label] for row, _ in places]
    frame["" if label is None else "monthly figure"] = [cells[place] for place in places]
    stacked = from_frame(frame, table.decimal)
    lines = np.array([lines[place] for place in places])
    return replace(table, header=stacked.header, sample=stacked.sample, parse=stacked.parse, lines=lines)


def _cells(table: Table, header: list[str], down: bool) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return a grid's header, its cells and the line of each, turned so that the months run across."""
    if len(table.lines) > _MOST_ROWS:
        remedy = "give each month a row instead"
        raise ValueError(f"a grid of years by months may have {_MOST_ROWS:,} rows; {remedy}.")
    parsed = table.parse(range(table.width), [], ".", last_needed=0)
    first = 0 if table.header else 1
    cells = np.frompyfunc(spell, 1, 1)(parsed.to_numpy(object, na_value=""))[first:]
    lines = np.broadcast_to(table.lines[first:, None], cells.shape)
    if not down:
        return header, cells, lines
    cells = np.vstack([header, cells]).T
    return list(cells[0]), cells[1:], np.vstack([lines[:1], lines]).T[1:]
