"""Read what an investor holds now: a list typed by hand, or a broker's table of positions."""

import os
import re

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, naming
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.tables import Table, read_tables

CASH = "(cash)"
_NAMES = re.compile(r"(asset|symbol|ticker|fund|name|security|instrument|holding|code|isin)s?\b")
_CASH = re.compile(r"\(?cash\b")
_TOTAL = re.compile(r"((account|grand|portfolio|positions) )?(totals?|sum)\W*")
# In order of preference, as a broker's table has several of each kind.
_AMOUNTS = (
    re.compile(r"\b(market|mkt|current|position|total) val(ue)?\b"),
    re.compile(r"\b(amounts?|values?|balance|worth)\b|^(usd|eur|gbp|dollars|[$€£])$"),
)
_COUNTS = (re.compile(r"\b(shares|quantity|qty|units|count|positions?)\b"),)
_NEITHER = re.compile(r"%|\b(cost|basis|book|gain|loss|change|price|per|percent(age)?|weights?|trade|nav)\b")


def read_holdings(path: str | os.PathLike[str], prices: pd.Series) -> tuple[dict[str, float], Messages]:
    """Return the amount held of each asset and of `CASH`, and what to tell the user about the reading.

    Args:
        path: A table with a row for each asset, and a column of amounts or of share counts.
        prices: The price of a share by asset name, NaN where unknown. Names match in any letter case.
    """
    messages, held = Messages(), dict[str, float]()
    known = {str(name).casefold(): str(name) for name in prices.index}
    with naming(path):
        tables = read_tables(path, messages)
        if any(table.header != tables[0].header for table in tables):
            raise ValueError(f"it holds {len(tables)} different tables; keep only the one of your positions.")
        for table in tables:
            for name, amount in _positions(table, known, prices.rename(str), messages):
                held[name] = held.get(name, 0.0) + amount  # An asset may have several lots or accounts.
            messages.warnings += table.messages.warnings
            _check_other_lines(table, known, messages)
        if not held:
            raise ValueError("it lists no holdings; give a row for each asset.")
    said = [
        [f"{os.path.basename(path)}: {text}" for text in dict.fromkeys(texts)]
        for texts in (messages.notes, messages.warnings)
    ]
    return held, Messages(*said)


def _positions(
    table: Table, known: dict[str, str], prices: pd.Series, messages: Messages
) -> list[tuple[str, float]]:
    titles = [_title(cells) for cells in zip(*table.header, strict=True)] or [""] * table.width
    headings = [title.casefold().replace("_", " ") for title in titles]
    labels = _name_column(table, headings, known)
    for cell in (row[labels] for row in table.header):
        if cell.casefold() in known and not _NAMES.fullmatch(cell.casefold()):
            raise ValueError(f"the row of {cell} has no number; give its amount or share count.")
    numeric = [at for at in range(table.width) if at != labels and table.examples(at)]
    amounts, counts = (_first(kind, numeric, headings) for kind in (_AMOUNTS, _COUNTS))
    if amounts is None and counts is None:
        amounts = _only_column(table, numeric, headings)
        messages.warn(
            "The numbers are taken as amounts of money; if they count shares, head the column 'shares'."
        )
    columns = table.load(
        [labels], {at: titles[at] or "the amount" for at in (amounts, counts) if at is not None}
    )
    if columns.percent:
        raise ValueError("it gives percentages; give amounts of money or share counts.")
    nothing = np.full(len(table.lines), np.nan)
    money, shares = (nothing if at is None else columns.numbers[at] for at in (amounts, counts))

    positions = []
    for row, label in enumerate(map(str, columns.texts[labels])):
        key, where = label.casefold(), table.where(row)
        key = (
            key if key in known else key.removeprefix("'")
        )  # As holdings.csv guards a name from spreadsheets.
        name = known.get(key, CASH if _CASH.match(key) else None)
        if name is None and _TOTAL.fullmatch(key):
            continue
        if name is None:
            raise ValueError(
                f"{where}: {label!r} is none of the assets, {listing(known.values(), 12)}; correct the name, "
                "add its prices, or call it cash if you will sell it."
            )
        amount = money[row]
        if np.isnan(amount) and np.isnan(shares[row]):
            raise ValueError(f"{where}: {label} has no amount or share count; give one, or 0.")
        if np.isnan(amount):
            amount = shares[row] * (1.0 if name == CASH else prices[name]) if shares[row] else 0.0
            messages.note("Share counts are valued at the history's last prices.")
        if np.isnan(amount):
            raise ValueError(
                f"{where}: the history has no price of {label} to value shares at; give amounts."
            )
        positions.append((name, float(amount)))
    return positions


def _title(cells: tuple[str, ...]) -> str:
    """Return a column's heading. A last header row that says shares outranks the rows above."""
    return cells[-1] if _COUNTS[0].fullmatch(cells[-1].casefold()) else " ".join(cells).strip()


def _check_other_lines(table: Table, known: dict[str, str], messages: Messages) -> None:
    """A position whose number is spoilt passes for text, and would be missing from wealth without a word."""
    skipped = [note for note in table.messages.notes if note.startswith("Skipped")]
    texts = [table.title, *(note.partition(": ")[2].strip("'\".") for note in skipped)]
    for text in texts:
        words = text.casefold().split()
        if any(" ".join(words[: len(words) - cut]) in known for cut in (0, 1)):
            raise ValueError(f"the row {text!r} has no number; give its amount or share count.")
    if not table.title and table.lines[0] > len(table.header) + 1:
        messages.warn(f"The first holding read is in {table.where(0)}; check that none stands above it.")
    messages.warnings += [note for note in skipped if "total" not in note.casefold()]


def _name_column(table: Table, headings: list[str], known: dict[str, str]) -> int:
    """Return the column that names the most assets, else one headed as names are, else the first of text."""
    ranks = [
        (
            sum(cell.strip().casefold() in known for cell in table.examples(at)),
            bool(_NAMES.match(heading)),
            table.holds_text(at),
        )
        for at, heading in enumerate(headings)
    ]
    if not any(max(ranks)):
        raise ValueError("no column names the assets; write one row for each, such as 'SPY,25000'.")
    return ranks.index(max(ranks))


def _first(patterns: tuple[re.Pattern[str], ...], columns: list[int], headings: list[str]) -> int | None:
    fit = [at for at in columns if not _NEITHER.search(headings[at])]
    return next((at for pattern in patterns for at in fit if pattern.search(headings[at])), None)


def _only_column(table: Table, columns: list[int], headings: list[str]) -> int:
    columns = [at for at in columns if not table.holds_text(at) and not _NEITHER.search(headings[at])]
    if len(columns) != 1:
        raise ValueError("it is not clear which column says what you hold; head it 'amount' or 'shares'.")
    return columns[0]
