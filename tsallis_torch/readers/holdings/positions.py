"""Read each row of a table of positions: what it holds, how much, and in which currency."""

import itertools
import math
import re

import numpy as np
import pandas as pd

from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.holdings import vocabulary
from tsallis_torch.readers.holdings.sections import Row, Section
from tsallis_torch.readers.holdings.vocabulary import currency_in, fold, role_of
from tsallis_torch.readers.tables.cells import is_number

CASH = "(cash)"
_PRICE_GAP = 0.1  # Prices that differ by more are not those of the same week.
_ROUNDING = 0.005  # the share by which a value may differ from its count times its price
_MOST_COLUMNS, _MOST_ROWS = 8, 50  # in which such a product is looked for
_SHORT_LIST = 3  # A table of no more columns was typed by hand.


def read_positions(section: Section, messages: Messages) -> list["Position"]:
    """Return the rows of a table that are no title or remark. Totals are still among them."""
    if not section.values and section.quantity is None:
        section.values = [_unheaded_values(section, messages)]
    section.decimal = section.find_decimal(messages)
    found = (Position(row, section, messages) for row in section.rows)
    return [position for position in found if not position.is_title]


def _unheaded_values(section: Section, messages: Messages) -> int:
    """Return the only column that can hold values, or else the one that is a count times a price."""
    columns = [at for at in section.numeric if at not in section.names and not role_of(section.heading(at))]
    if len(columns) == 1:
        remedy = "if they count shares, head the column 'shares'"
        messages.warn(f"The numbers are taken as amounts of money today; {remedy}.")
        return columns[0]
    rows, columns = section.data[:_MOST_ROWS], columns[:_MOST_COLUMNS]
    numbers = {at: np.array([section.number(row.cell(at)) for row in rows]) for at in columns}
    products = set()
    for product, count, price in itertools.permutations(numbers, 3):
        errors = abs(numbers[count] * numbers[price] - numbers[product]) - _ROUNDING * abs(numbers[product])
        if (errors <= 0).any() and not (errors > 0).any():
            products.add(product)
    if len(products) != 1:
        raise ValueError("it is not clear which column says what you hold; head it 'amount' or 'shares'.")
    messages.warn(
        f"{section.heading(*products) or 'A column'} is the product of two others, and was taken for "
        "today's value; if it is not, head the right column 'amount'."
    )
    return products.pop()


class Position:
    """A row's holding. `asset` is None if the history lacks it, and a number is NaN if the row lacks it."""

    def __init__(self, row: Row, section: Section, messages: Messages) -> None:
        self.row = row
        self.section = section
        self.messages = messages
        self.labels = section.labels(row)
        self.label = next(iter(self.labels), "")
        self.asset = section.asset_in(row)
        filled = [column for column in section.values if row.cell(column)]
        self.column = next(iter(filled or section.values), None)  # of the value
        self.cells = row.cell(self.column), row.cell(section.quantity)
        self.value, self.quantity = map(section.number, self.cells)
        self.price = section.number(row.cell(section.price))
        self.is_title = not row.numbers and self._is_title()
        if self.is_title:
            return
        if self.asset and "%" in "".join(self.cells):
            raise ValueError("it gives percentages; give amounts of money or share counts.")
        if any(row.cell(other) != self.cells[0] for other in filled):
            first, second = map(section.heading, filled[:2])
            self.messages.warn(f"Values are from {first} and not {second}; if that is wrong, delete {first}.")
        if self.quantity < 0 or any(fold(row.cell(at)) == "short" for at in section.headed(vocabulary.SIDE)):
            self.value = -abs(self.value)
            self.quantity = -abs(self.quantity)
        if self.asset is None and self._is_cash():
            self.asset = CASH
        if self.asset == CASH and math.isnan(self.value):
            self._find_misplaced_cash()
        if self.asset and math.isnan(self.value):
            self._check_count()

    def _is_title(self) -> bool:
        """Return whether a row with no number is a title or a remark, and no position that lacks one."""
        row = self.row
        alone = len(row.texts) == 1 and (len(row.cells) == 1 or len(self.section.headings) > _SHORT_LIST)
        if self.asset and alone:
            self.messages.warn(
                f"{self.label} in {row.where} has no number, and was taken for a title. The first holding "
                f"read is in {self.section.data[0].where}; check that none stands above it or is left out."
            )
            return True
        return not (self.asset or (len(row.texts) > 1 and re.search(r"\d", "".join(self.cells))))

    def _is_cash(self) -> bool:
        """Return whether the name says cash and the numbers agree: it has no shares, or each is worth 1."""
        names = list(map(fold, self.labels))
        currency = any(text == currency_in(text) for text in self.labels)
        if currency or any(re.fullmatch(r"\(?cash\W*(\w{3}\W*)?", name) for name in names):
            return True
        if math.isnan(self.value):
            return any(vocabulary.CASH.match(name.lstrip("(")) for name in names)
        named = any(vocabulary.CASH.search(name) or name.endswith("**") for name in names)
        if math.isnan(self.quantity):
            return named and (len(self.row.texts) > 1 or not all(map(_has_cash_within, names)))
        # A column of types says Cash for any position not bought on margin.
        named = named or any("money market" in fold(text) for text in self.row.texts)
        at_par = math.isclose(self.value, self.quantity, rel_tol=_ROUNDING, abs_tol=0.01)
        return named and (at_par or not self.quantity)

    def _is_shifted(self) -> bool:
        """Return whether the row has a number in a column of text, before the value."""
        section = self.section
        texts = set(range(min(section.values, default=0))) - {*section.numeric, *section.names[:1]}
        return any(is_number(self.row.cell(at)) for at in texts)

    def _find_misplaced_cash(self) -> None:
        """Cash has no description or price, so downloads tend to put its amount in another column."""
        row = self.row
        if self._is_shifted() and len(row.numbers) > 1:
            self.value = self.section.number(row.cell(self.section.values[0] - 1))
            self.quantity = math.nan
        elif math.isnan(self.quantity):
            # A number before the name is that of the account.
            amounts = [c for c in row.cells[row.cells.index(self.label) :] if is_number(c) and "%" not in c]
            self.value = self.section.number(amounts[0]) if len(amounts) == 1 else math.nan
        if not math.isnan(self.value):
            self.messages.warn(
                f"The cells of {self.label} in {row.where} are shifted from under their headings. Its "
                f"amount was taken to be {self.value:,.2f}; if that is wrong, move them."
            )

    def _check_count(self) -> None:
        """Raise ValueError for a holding with no value, unless a share count stands in for it."""
        where = f"{self.row.where}: {self.label}"
        if spoilt := [c[:60] for c in self.cells if c and math.isnan(self.section.number(c))]:
            raise ValueError(f"{where} has {spoilt[0]!r}, which is not a finite number; correct the cell.")
        if math.isnan(self.quantity):
            raise ValueError(f"{where} has no amount or share count; give one, or 0.")
        if self._is_shifted() and self.asset != CASH:
            raise ValueError(f"{where} has cells that do not lie under their headings; move them there.")

    def currency(self) -> str:
        """Return the first code that the cell, its heading, the row or a title gives, or else a mere sign."""
        row, section = self.row, self.section
        stated = row.cell(section.currency)
        found = [
            currency_in(self.cells[0]),
            "" if self.column is None else currency_in(section.heading(self.column)),
            currency_in(stated) or stated.upper(),
            row.currency,
            currency_in(self.label) if self.asset == CASH and len(section.headings) <= _SHORT_LIST else "",
        ]
        if not any(found) and math.isclose(self.quantity * self.price, self.value, rel_tol=_ROUNDING):
            return currency_in(row.cell(section.price))
        return min(filter(None, found), key=vocabulary.SHARED_SIGNS.__contains__, default="")

    def is_held(self) -> bool:
        """Return whether a row that is no total must be counted, and tell of one that is not."""
        row = self.row
        if self.asset == CASH and self.value and not re.match(r"\(?cash", fold(self.label)):
            self.messages.note(f"{self.label} counts as cash.")
        if self.asset is not None or not row.numbers:
            return True
        if self.value == 0 or (math.isnan(self.value) and self.quantity == 0):
            self.messages.note(f"Skipped {self.label or 'the row'} in {row.where}, which is worth 0.")
            return False
        footer = role_of(row.texts[0]) if row.texts else ""  # with the cost or the day, in any column
        if not math.isnan(self.value) or (footer not in ("other", "date") and not math.isnan(self.quantity)):
            return True
        if footer != "date":
            self.messages.warn(f"{self.label or 'The row'} in {row.where} has no value, and is not counted.")
        return False

    def amount(self, prices: pd.Series) -> float:
        """Return the value that the file gives, or else that of the shares at their price."""
        if not math.isnan(self.value):
            return self.value
        if self.asset == CASH or not self.quantity:
            return self.quantity
        where, price = self.row.where, float(prices[self.asset])
        if math.isnan(price) and math.isnan(self.price):
            fault = f"the history has no price of {self.label} to value shares at"
            raise ValueError(f"{where}: {fault}; give amounts.")
        if math.isnan(price):
            self.messages.note(f"{self.label} is valued at the file's own price, as the history has none.")
            return self.quantity * self.price
        self.messages.note("Share counts are valued at the history's last prices.")
        if abs(self.price - price) > _PRICE_GAP * price:
            self.messages.warn(
                f"{self.label} costs {self.price:,.2f} in {where}, but {price:,.2f} at the end of the "
                "history, which was used; to use the file's price, add a column of values."
            )
        return self.quantity * price


def _has_cash_within(name: str) -> bool:
    """Return whether "cash" is only an inner word of a name, as in a fund of "US cash cows"."""
    name = name.strip("()")
    found = list(vocabulary.CASH.finditer(name))
    return bool(found) and found[0][0] == "cash" and found[0].start() > 0 and found[-1].end() < len(name)
