"""A column of numbers: what its heading proposes, and the role that it gets."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from tsallis_torch.readers.market.evidence import Numbers
from tsallis_torch.readers.market.vocabulary import Field, detail_of, is_real, is_sure_price
from tsallis_torch.readers.market_choices import Role

UNREAD = Numbers(np.empty(0), pd.RangeIndex(0))


@dataclasses.dataclass(eq=False)
class Column:
    """A column of a table, or one ticker's part of it."""

    position: int
    name: str
    cells: tuple[str, ...] = ()  # in the header rows
    owner: str = ""  # the ticker, if the header gives one beside a field
    quantity: str = ""  # the words that may name a field, such as Close
    field: Field | None = None
    currency: str = ""
    counts: bool = False  # the rows or the days, by its heading or its cells
    numbers: Numbers = UNREAD
    fault: str = ""  # why it cannot be used
    asked: set[str] = dataclasses.field(default_factory=set)  # the names by which options refer to it
    role: Role | None = None
    why: str = ""
    doubtful: bool = False
    asset: str = ""  # the name of its series in the result
    details: list[tuple["Column", np.ndarray]] = dataclasses.field(default_factory=list)

    @property
    def heading(self) -> str:
        return self.name if self.owner else " ".join(self.cells) or self.name

    @property
    def title(self) -> str:
        """Its heading, less any ticker."""
        return self.quantity if self.owner else self.heading

    @property
    def aliases(self) -> set[str]:
        """All that an option may call it."""
        names = [self.name, self.heading, self.quantity, " ".join(self.cells)]
        names += [cell for cell in self.cells if cell != self.owner]
        return {name.casefold() for name in names} | {str(self.position + 1)}

    @property
    def surely_price(self) -> bool:
        return is_sure_price(self.field, self.quantity)

    @property
    def detail(self) -> Role | None:
        """The role that its name proposes, beside a price."""
        if is_real(self.title):
            return None
        if self.field in (Field.CLOSE, Field.LAST, Field.PRICE):
            return Role.TRADED
        return detail_of(self.quantity)

    def decide(self, role: Role | None, why: str, *, doubtful: bool = False) -> None:
        """Give it a role. With None, only the reason and the doubt are kept for the role that it gets."""
        self.role = role
        self.why = why
        self.doubtful = doubtful

    def ignore(self, why: str, *, doubtful: bool = False) -> None:
        self.decide(Role.IGNORED, why, doubtful=doubtful)


def undecided(columns: Iterable[Column]) -> list[Column]:
    """Return the columns that have no role yet."""
    return [column for column in columns if column.role is None]


def candidates(columns: Iterable[Column]) -> list[Column]:
    """Return the columns that are assets, or may yet be."""
    return [column for column in columns if column.role in (None, Role.ASSET)]


def finder(columns: list[Column]) -> Callable[[str], list[Column]]:
    """Return a function that finds columns by whole heading, or else by a part of it, or else by position."""
    found = defaultdict(list)
    for column in columns:
        whole = {name.casefold() for name in (column.name, column.heading, " ".join(column.cells))}
        position = str(column.position + 1)
        for name in column.aliases:
            found[name].append(((name not in whole, name == position), column))

    def find(name: str) -> list[Column]:
        matches = found.get(name.casefold(), [])
        best = min((rank for rank, _ in matches), default=None)
        return [column for rank, column in matches if rank == best]

    return find
