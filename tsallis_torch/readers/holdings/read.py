"""From a file to the amounts held: choose the tables of positions, add them up, and check the sum."""

import itertools
import math
import os
import re
from collections import defaultdict

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, naming
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.holdings import vocabulary
from tsallis_torch.readers.holdings.positions import CASH, Position, read_positions
from tsallis_torch.readers.holdings.sections import Assets, Row, Section, find_sections
from tsallis_torch.readers.holdings.vocabulary import fold, role_of
from tsallis_torch.readers.tables import read_document
from tsallis_torch.readers.tables.dates import is_date

_MOST_GROUPS = 200  # that a total is compared with
_CENT, _UNIT = 0.011, 0.51  # the rounding of a number with decimals, and of a whole one


def read_holdings(path: str | os.PathLike[str], prices: pd.Series) -> tuple[dict[str, float], Messages]:
    """Return the amount held of each asset and of `CASH`, and what to tell the user about the reading.

    Args:
        path: A table with a row for each asset, and a column of amounts or of share counts. Other tables,
            such as a broker's transactions, may stand around it.
        prices: The price of a share by asset name, NaN where unknown. Names match in any letter case.
    """
    messages = Messages()
    prices = prices.rename(str)
    held: dict[str, float] = defaultdict(float)
    with naming(path):
        sections = find_sections(read_document(path, messages), Assets(prices.index))
        chosen = _choose(sections, messages)
        ledger = Ledger(messages)
        for section in chosen:
            ledger.add(read_positions(section, messages))
        _check_currencies(ledger.positions, messages)
        _check_names(ledger.positions, prices.index)
        for position in ledger.positions:  # An asset may have several lots or accounts.
            held[str(position.asset)] += position.amount(prices)
        if not held:
            raise ValueError("it lists no holdings; give a row for each asset.")
        ledger.check_totals()
        _check_rest([section for section in sections if section not in chosen], ledger, messages)
    about_file = Messages()
    about_file.include(messages, f"{os.path.basename(path)}: ")
    return dict(held), about_file


def _choose(sections: list[Section], messages: Messages) -> list[Section]:
    """Return the best table of positions, with those that continue it or list other holdings."""
    if not sections:
        raise ValueError("it lists no holdings; give a row for each asset, such as 'SPY,25000'.")
    tables = [section for section in sections if section.names and not section.lists_trades]
    if not tables and any(section.lists_trades for section in sections):
        raise ValueError("it lists transactions, and not what you hold; download your positions instead.")
    if not tables:
        raise ValueError("no column names the assets; write one row for each, such as 'SPY,25000'.")

    def rank(section: Section) -> tuple[bool, ...]:
        valued = bool(section.values)
        counted = section.quantity is not None
        history = section.lists_payments or section.is_dated
        likely = bool(section.held) and (valued or counted) and not history
        return likely, valued and counted, valued or counted, not section.is_dated, bool(section.held), valued

    best = max(tables, key=rank)
    alike = [section for section in tables if section.headings == best.headings]
    layouts = [best.headings, *(section.headings for section in tables if _adds_to(section, alike))]
    chosen = [section for section in tables if section.headings in layouts]
    if any(section.is_dated for section in chosen):
        messages.warn(
            "Its rows have different dates, and were added up as lots that you still hold. If they are "
            "transactions or a history, give only today's positions."
        )
    if best.values:
        messages.note(f"Amounts are from the column {best.heading(best.values[0])}.")
    return chosen


def _adds_to(section: Section, main: list[Section]) -> bool:
    """Return whether a table lists more holdings, and is no other view of those in the main tables."""
    if section.lists_payments or (section.is_dated and not main[0].is_dated):
        return False
    if section.values and section.quantity is not None:
        return not (section.held and any(section.counts() <= table.counts() for table in main))  # as lots do
    if not section.values and (main[0].values or section.quantity is None):
        return False
    if len(section.data) == 1 and section.lists_cash:
        return not any(table.lists_cash for table in main)
    return all(map(section.asset_in, section.data)) and not any(table.held & section.held for table in main)


def _check_currencies(positions: list[Position], messages: Messages) -> None:
    first: dict[str, Position] = {}
    for position in positions:
        if position.value != 0 and (currency := position.currency()):
            first.setdefault(currency, position)
    for sign, codes in vocabulary.SHARED_SIGNS.items():
        if any(re.fullmatch(codes, currency) for currency in first):
            first.pop(sign, None)
    if len(first) > 1:
        examples = listing(f"{currency} ({one.label}, {one.row.where})" for currency, one in first.items())
        raise ValueError(
            f"it holds amounts in different currencies, which cannot be added: {examples}. Convert them to "
            "the currency of your prices, in a column headed like 'Value in USD'."
        )
    for currency in first.keys() - vocabulary.SHARED_SIGNS.keys():
        messages.note(f"Amounts are in {currency}, which must be the currency of the prices too.")


def _check_names(positions: list[Position], assets: pd.Index) -> None:
    unknown = [position for position in positions if position.asset is None]
    if not unknown:
        return
    worth = ["" if math.isnan(one.value) else f", worth {one.value:,.2f}" for one in unknown]
    others = [f"{one.label!r} ({one.row.where}{text})" for one, text in zip(unknown, worth, strict=True)][1:]
    raise ValueError(
        f"{unknown[0].row.where}: {unknown[0].label!r} is none of the assets, {listing(assets, 12)}"
        + (f", but is{worth[0][1:]}" if worth[0] else "")
        + (f"; nor {'is' if len(others) == 1 else 'are'} {listing(others, 12)}" if others else "")
        + "; correct the name, add its prices, or call it cash if you will sell it."
    )


def _check_rest(sections: list[Section], ledger: "Ledger", messages: Messages) -> None:
    """Tell of the tables that were not read, and warn of money in them that the positions lack."""
    held = {position.asset for position in ledger.positions}
    trades = [one for one in sections if one.lists_trades or one.lists_payments or one.is_dated]
    if trades:
        messages.note(f"Skipped the transactions from {listing(one.data[0].where for one in trades)}.")
    uncounted: list[Row] = []
    for section in (one for one in sections if one not in trades):
        messages.note(f"Skipped the table from {section.data[0].where}, which is not the one of positions.")
        stated = section.stated_amounts()
        amounts = [amount for _, amount in stated]
        if not any(ledger.agrees(amount, ledger.total) for amount in [*amounts, sum(amounts)]):
            uncounted += [row for row, amount in stated if amount and section.asset_in(row) not in held]
        if CASH not in held:
            uncounted += filter(_gives_cash, section.data)
    if uncounted:
        rows = {row.where: " ".join(filter(None, row.cells))[:70] for row in uncounted}
        messages.warn(
            f"The positions add up to {ledger.total:,.2f}, without the amounts outside their table, in "
            f"{listing((f'{where} ({text!r})' for where, text in rows.items()), 3)}. Check that they leave "
            "nothing out, and add a row for any cash that they do."
        )


def _gives_cash(row: Row) -> bool:
    labels = [text for text in row.texts if re.search(r"(^|[^&] )cash( balance)?\W*$", fold(text))]
    return any(role_of(text) != "other" for text in labels) and bool(re.search("[1-9]", "".join(row.numbers)))


class Ledger:
    """The positions read so far, and the totals that the file states for them."""

    def __init__(self, messages: Messages) -> None:
        self.messages = messages
        self.positions: list[Position] = []
        self._totals: list[tuple[Position, int]] = []  # each with the number of positions above it
        self.total = 0.0
        self._sums = [0.0]  # of the values of the first so many positions
        self._starts = [0]  # of groups of positions: after a title, a total or a blank line
        self._rounding = _UNIT  # of each value

    def agrees(self, stated: float, found: float) -> bool:
        """Return whether two sums of the positions differ only by rounding."""
        return abs(stated - found) <= self._rounding * len(self._sums) + 0.5 * (stated % 1 == 0)

    def _sums_above(self, end: int) -> list[float]:
        starts = [0, *self._starts[-_MOST_GROUPS:]]
        return [self._sums[end] - self._sums[start] for start in starts if start < end]

    def add(self, found: list[Position]) -> None:
        """Add the rows of a table, but for its totals and lots."""
        if lots := _lots(found):
            self.messages.note("Lots are counted once, in their summary.")
            found = [position for position in found if position not in lots]
        subtotals = _subtotals(found)
        last_line = -1
        for position in found:
            row = position.row
            if self._is_total(position):
                self._totals.append((position, len(self.positions)))
                continue
            if position in subtotals:
                self.messages.note(f"Skipped {position.label} in {row.where}, the sum of the rows beside it.")
                continue
            if position.is_held():
                if row.line != last_line + 1:
                    self._starts.append(len(self.positions))
                self.positions.append(position)
                self.total += np.nan_to_num(position.value)
                self._sums.append(self.total)
                self._rounding = _CENT if position.value % 1 > 0 else self._rounding
            last_line = row.line

    def _is_total(self, position: Position) -> bool:
        """A fund may be called Total too, but it has a share count, and is not the sum of the rows above."""
        if position.asset not in (None, CASH):
            return False
        adds_up = any(self.agrees(position.value, found) for found in self._sums_above(len(self.positions)))
        if not any(vocabulary.TOTAL.search(fold(text)) for text in position.row.texts):
            return adds_up and not position.label
        if position.asset == CASH:
            cash = [other.value for other in self.positions if other.asset == CASH]
            return adds_up or (bool(cash) and self.agrees(position.value, sum(cash)))
        rest = vocabulary.TOTAL.sub("", fold(position.label))
        no_fund = (adds_up or math.isnan(position.quantity)) and not vocabulary.FUND.search(rest)
        return no_fund or not re.search(r"\w", rest)

    def check_totals(self) -> None:
        """Warn of a total that is not the sum of the rows above it, of those below it, or of all."""
        if any(math.isnan(position.value) and position.asset != CASH for position in self.positions):
            return  # Share counts are valued at other prices than the file's.
        cash = sum(position.value for position in self.positions if position.asset == CASH)
        for total, at in self._totals[:_MOST_GROUPS]:
            # In a footer, a total need not lie under the values.
            astray = math.isnan(total.value) and math.isnan(total.quantity) and len(total.row.numbers) == 1
            stated = total.section.number(total.row.numbers[0]) if astray else total.value
            above = self._sums_above(at)
            below = [self._sums[end] - self._sums[at] for end in self._starts[:_MOST_GROUPS] if end > at]
            sums = [*above, *below, self.total - self._sums[at], self.total, self.total - cash, cash]
            if not math.isnan(stated) and not any(self.agrees(stated, found) for found in sums):
                nearest = min([*above, self.total], key=lambda found: abs(found - stated))
                self.messages.warn(
                    f"The file's own total in {total.row.where} is {stated:,.2f}, but the rows add up to "
                    f"{nearest:,.2f}; check that none is missing or listed twice."
                )


def _lots(positions: list[Position]) -> set[Position]:
    """Return the lots: rows that add up to the position above them, and name no other asset."""
    marks = list(map(_lot_marks, positions))
    lots: set[Position] = set()
    for at, whole in enumerate(positions):
        rest = np.array([whole.quantity, whole.value])  # of which either may be NaN
        for below in range(at + 1, len(positions)):
            lot = positions[below]
            if lot.asset not in (None, whole.asset) or marks[below] <= marks[at]:
                break
            rest -= (lot.quantity, lot.value)
            if np.fmax(*(abs(rest) - (_CENT, _UNIT * (below - at)))) <= 0:
                lots.update(positions[at + 1 : below + 1])
                break
    return lots


def _lot_marks(position: Position) -> int:
    """Count what tells a lot from a second account: a date, the word "lot", and the lack of a name."""
    marks = [text for text in position.row.texts if is_date(text) or re.search(r"\blot\b", fold(text))]
    return len(marks) + (not position.label)


def _subtotals(positions: list[Position]) -> set[Position]:
    """Return the rows, such as Equities, that have no shares and are worth the shares beside them."""
    runs = [list(run) for _, run in itertools.groupby(positions, lambda one: math.isnan(one.quantity))]
    subtotals = set()
    for above, below in itertools.pairwise(runs):
        beside, shares = (above[-1], below) if math.isnan(above[0].quantity) else (below[0], above)
        worth = sum(position.value for position in shares)
        if beside.asset is None and abs(beside.value - worth) < _CENT * len(shares):
            subtotals.add(beside)
    return subtotals
