"""Account for every row of a table of positions: a holding, cash, a total or a remark."""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.holdings import vocabulary
from tsallis_torch.readers.holdings.rows import CASH, Row, number
from tsallis_torch.readers.holdings.sections import Section
from tsallis_torch.readers.holdings.vocabulary import currency_in, fold, role_of
from tsallis_torch.readers.tables.cells import is_number

_PRICE_GAP = 0.1  # Prices that differ by more are not those of the same week.


class Position(NamedTuple):
    """A row's holding. `asset` is None if the history lacks it, and a number is NaN if the row lacks it."""

    row: Row
    label: str
    asset: str | None
    value: float
    quantity: float
    price: float
    currency: str

    def amount(self, prices: pd.Series, messages: Messages) -> float:
        """Return the value that the file gives, or else that of the shares at their price."""
        if not math.isnan(self.value):
            return self.value
        if self.asset == CASH or not self.quantity:
            return self.quantity
        where, price = self.row.where, float(prices[self.asset])
        if math.isnan(price) and math.isnan(self.price):
            raise ValueError(
                f"{where}: the history has no price of {self.label} to value shares at; give amounts."
            )
        if math.isnan(price):
            messages.note(f"{self.label} is valued at the file's own price, as the history has none.")
            return self.quantity * self.price
        messages.note("Share counts are valued at the history's last prices.")
        if abs(self.price - price) > _PRICE_GAP * price:
            messages.warn(
                f"{self.label} costs {self.price:,.2f} in {where}, but {price:,.2f} at the end of the "
                "history, which was used; to use the file's price, add a column of values."
            )
        return self.quantity * price


class RowReader:
    """Reads the rows of one table."""

    def __init__(self, section: Section, messages: Messages) -> None:
        self.section = section
        self.messages = messages
        self.values = section.values
        if not self.values and section.quantity is None:
            self.values = [self._only_column()]
        quantities = [] if section.quantity is None else [section.quantity]
        self.decimal = section.decimal([*self.values, *quantities], messages)

    def _only_column(self) -> int:
        section = self.section
        columns = [
            at for at in section.numeric if at not in section.names and not role_of(section.heading(at))
        ]
        if len(columns) > 2 and len(products := self._products(columns[:8])) == 1:
            self.messages.warn(
                f"{section.heading(*products) or 'A column'} is the product of two others, and was taken for "
                "today's value; if it is not, head the right column 'amount'."
            )
            return products.pop()
        if len(columns) != 1:
            raise ValueError("it is not clear which column says what you hold; head it 'amount' or 'shares'.")
        self.messages.warn(
            "The numbers are taken as amounts of money today; if they count shares, head the column 'shares'."
        )
        return columns[0]

    def _products(self, columns: list[int]) -> set[int]:
        """Return the columns that are a count times a price in every row that has all three."""
        decimal = self.section.decimal(columns, Messages())
        numbers = {
            at: np.array([number(row.cell(at), decimal) for row in self.section.data[:50]]) for at in columns
        }
        found = set()
        for product, count, price in itertools.permutations(columns, 3):
            errors = abs(numbers[count] * numbers[price] - numbers[product]) - 0.005 * abs(numbers[product])
            if (errors <= 0).any() and not (errors > 0).any():
                found.add(product)
        return found

    def number(self, cell: str) -> float:
        return number(cell, self.decimal)

    def position(self, row: Row) -> Position | None:
        """Return what a row holds, or None for a title or a remark."""
        section = self.section
        labels = section.labels(row)
        label = next(iter(labels), "")
        asset = section.asset_in(row)
        filled = [column for column in self.values if row.cell(column)]
        column = next(iter(filled or self.values), None)
        cells = row.cell(column), row.cell(section.quantity)
        value, quantity = map(self.number, cells)
        if not row.numbers and not self._lacks_number(row, label, asset, cells):
            return None
        if any("%" in cell for cell in cells) and asset:
            raise ValueError("it gives percentages; give amounts of money or share counts.")
        if any(row.cell(other) != cells[0] for other in filled):
            first, second = (section.heading(other) for other in filled[:2])
            self.messages.warn(f"Values are from {first} and not {second}; if that is wrong, delete {first}.")
        sides = [
            row.cell(at) for at, text in enumerate(section.headings) if vocabulary.SIDE.search(fold(text))
        ]
        if quantity < 0 or "short" in map(fold, sides):
            value = -abs(value)
            quantity = -abs(quantity)
        if asset is None and _is_cash(row, labels, value, quantity):
            asset = CASH
        price = self.number(row.cell(section.price))
        currency = self._currency(row, column, label, asset)
        if not currency and math.isclose(quantity * price, value, rel_tol=0.005):
            currency = currency_in(row.cell(section.price))
        position = Position(row, label, asset, value=value, quantity=quantity, price=price, currency=currency)
        if asset == CASH and math.isnan(value):
            position = self._misplaced_cash(position)
        if asset and math.isnan(position.value):
            self._check_numbers(position, cells)
        return position

    def _lacks_number(self, row: Row, label: str, asset: str | None, cells: tuple[str, str]) -> bool:
        """Return whether a row with no number is a position all the same, and not a title."""
        if asset and len(row.texts) == 1 and (len(row.cells) == 1 or len(self.section.headings) > 3):
            self.messages.warn(
                f"{label} in {row.where} has no number, and was taken for a title. The first holding read is "
                f"in {self.section.data[0].where}; check that none stands above it or is left out."
            )
            return False
        return bool(asset or (len(row.texts) > 1 and re.search(r"\d", "".join(cells))))

    def _check_numbers(self, position: Position, cells: tuple[str, str]) -> None:
        """Raise ValueError for a holding with no value, unless a share count stands in for it."""
        where = f"{position.row.where}: {position.label}"
        for cell in cells:
            if cell and math.isnan(self.number(cell)):
                raise ValueError(
                    f"{where} has {cell[:60]!r}, which is not a finite number; correct the cell."
                )
        if math.isnan(position.quantity):
            raise ValueError(f"{where} has no amount or share count; give one, or 0.")
        if self._shift(position.row) is not None and position.asset != CASH:
            raise ValueError(f"{where} has cells that do not lie under their headings; move them there.")

    def _shift(self, row: Row) -> int | None:
        """Return the first column of text, before the value, in which this row alone has a number."""
        texts = [at for at in range(min(self.values, default=0)) if at not in self.section.numeric]
        return next(
            (at for at in texts if is_number(row.cell(at)) and at not in self.section.names[:1]), None
        )

    def _misplaced_cash(self, position: Position) -> Position:
        """Cash has no description or price, so downloads tend to put its amount in another column."""
        row = position.row
        if self._shift(row) is not None and len(row.numbers) > 1:
            cell = row.cell(self.values[0] - 1)
        elif math.isnan(position.quantity):
            # A number before the name is that of the account.
            numbers = [cell for cell in row.cells[row.cells.index(position.label) :] if is_number(cell)]
            amounts = [cell for cell in numbers if "%" not in cell]
            cell = amounts[0] if len(amounts) == 1 else ""
        else:
            return position
        value = self.number(cell)
        if not math.isnan(value):
            self.messages.warn(
                f"The cells of {position.label} in {row.where} are shifted from under their headings. Its "
                f"amount was taken to be {value:,.2f}; if that is wrong, move them."
            )
        return position._replace(value=value, quantity=math.nan)

    def _currency(self, row: Row, column: int | None, label: str, asset: str | None) -> str:
        """Return the first code that the cell, its heading, the row or a title gives, or else a mere sign."""
        section = self.section
        stated = row.cell(section.currency)
        found = [
            currency_in(row.cell(column)),
            "" if column is None else currency_in(section.heading(column)),
            currency_in(stated) or stated.upper(),
            row.currency,
            currency_in(label) if asset == CASH and len(section.headings) <= 3 else "",
        ]
        return min(filter(None, found), key=vocabulary.SHARED_SIGNS.__contains__, default="")

    def stated_total(self, position: Position) -> float:
        """Return a total of values. In a footer, it need not lie under them."""
        numbers = position.row.numbers
        if math.isnan(position.value) and len(numbers) == 1 and math.isnan(position.quantity):
            return self.number(numbers[0])
        return position.value

    def is_held(self, position: Position) -> bool:
        """Return whether a row that is no total must be counted, and tell of one that is not."""
        row = position.row
        if position.asset is not None:
            if position.asset == CASH and position.value and not re.match(r"\(?cash", fold(position.label)):
                self.messages.note(f"{position.label} counts as cash.")
            return True
        if position.value == 0 or (math.isnan(position.value) and position.quantity == 0):
            self.messages.note(f"Skipped {position.label or 'the row'} in {row.where}, which is worth 0.")
            return False
        if not math.isnan(position.value) or not row.numbers:
            return True
        footer = role_of(row.texts[0]) if row.texts else ""  # with the cost or the day, in any column
        if footer not in ("other", "date") and not math.isnan(position.quantity):
            return True
        if footer != "date":
            self.messages.warn(
                f"{position.label or 'The row'} in {row.where} has no value, and is not counted."
            )
        return False


def _is_cash(row: Row, labels: list[str], value: float, quantity: float) -> bool:
    """Return whether a row's name says cash and its numbers agree: it has no shares, or each is worth 1."""
    if any(
        re.fullmatch(r"\(?cash\W*(\w{3}\W*)?", fold(text)) or text == currency_in(text) for text in labels
    ):
        return True
    if math.isnan(value):
        return any(vocabulary.CASH.match(fold(text).lstrip("(")) for text in labels)
    named = any(vocabulary.CASH.search(fold(text)) or text.endswith("**") for text in labels)
    if math.isnan(quantity):
        # With only an amount to go by, a fund of "cash cows" must not pass.
        return named and (len(row.texts) > 1 or any(map(_ends_are_cash, labels)))
    # A column of types says Cash for any position not bought on margin.
    named = named or any("money market" in fold(text) for text in row.texts)
    return named and (not quantity or math.isclose(value, quantity, rel_tol=0.005, abs_tol=0.01))


def _ends_are_cash(label: str) -> bool:
    text = fold(label).strip("()")
    found = list(vocabulary.CASH.finditer(text))
    return not found or found[0].start() == 0 or found[-1].end() == len(text) or found[0][0] != "cash"
