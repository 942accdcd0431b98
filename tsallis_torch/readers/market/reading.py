"""What is known of a source while it is read. Each step of the reader adds to these records."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd

from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.evidence import Numbers
from tsallis_torch.readers.market.options import Options
from tsallis_torch.readers.market.vocabulary import Field, detail_of, is_real, is_sure_price
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table

UNREAD = Numbers(np.empty(0), pd.RangeIndex(0))
MAX_SPARE = 60  # of the columns that are not asked for, so many are parsed for what they may show


@dataclasses.dataclass(eq=False)
class DataColumn:
    """A column of numbers, or one ticker's part of it."""

    position: int
    name: str
    cells: tuple[str, ...] = ()  # in the header rows
    owner: str = ""  # the ticker, if the header gives one beside a field
    quantity: str = ""  # the words that may name a field, such as Close
    field: Field | None = None
    currency: str = ""
    counts: bool = False  # the rows or the days, by its heading or its cells
    written: Numbers = UNREAD  # in the file's order
    numbers: Numbers = UNREAD  # by date
    fault: str = ""  # why it cannot be used
    asked: set[str] = dataclasses.field(default_factory=set)  # the names by which options refer to it
    role: Role | None = None
    why: str = ""
    doubtful: bool = False
    asset: str = ""  # the name of its series in the result
    details: list["DataColumn"] = dataclasses.field(default_factory=list)
    kind: str = ""  # of an asset's values, as in the option `kind`
    excess: bool = False  # whether they are excess returns
    real: bool = False  # whether they are adjusted for inflation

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

    @property
    def traded(self) -> np.ndarray | None:
        """The plain close among its details, if it is itself an adjusted one or a return."""
        closes = [column for column in with_role(self.details, Role.TRADED) if len(column.numbers.known)]
        if not closes or self.field in (Field.CLOSE, Field.LAST, Field.PRICE):
            return None
        # CRSP negates a price that is the mean of a bid and an offer.
        return abs(min(closes, key=lambda column: column.field or 0).numbers.values)

    @property
    def is_adjusted(self) -> bool:
        """Some providers' adjusted close is only the close again."""
        repeats = self.traded is not None and np.allclose(self.traded, self.numbers.values, equal_nan=True)
        return self.field == Field.ADJUSTED and not repeats

    def decide(self, role: Role | None, why: str, *, doubtful: bool = False) -> None:
        """Give it a role. With None, only the reason and the doubt are kept for the role that it gets."""
        self.role = role
        self.why = why
        self.doubtful = doubtful

    def explain(self, more: str) -> None:
        self.why = f"{self.why}; {more}" if self.why else more

    def ignore(self, why: str, *, doubtful: bool = False) -> None:
        self.decide(Role.IGNORED, why, doubtful=doubtful)


def with_role(columns: Iterable[DataColumn], *roles: Role | None) -> list[DataColumn]:
    return [column for column in columns if column.role in roles]


def undecided(columns: Iterable[DataColumn]) -> list[DataColumn]:
    return with_role(columns, None)


def candidates(columns: Iterable[DataColumn]) -> list[DataColumn]:
    """Return the columns that are assets, or may yet be."""
    return with_role(columns, None, Role.ASSET)


@dataclasses.dataclass
class Panel:
    """The history of some assets, one a column: their prices, or simple returns as fractions."""

    values: pd.DataFrame
    prices: bool
    payouts: pd.DataFrame  # the returns from dividends and splits that the prices lack


@dataclasses.dataclass
class Rate:
    """A risk-free rate as fractions: the return of the period that ends on each date, or a yearly quote."""

    values: pd.Series
    yearly: bool
    open_ended: bool = False  # whether the last quote is still in force


class Reading(Messages):
    """The reading of one file or DataFrame, with its notes and warnings. Columns are given by position."""

    table: Table
    names: list[str]  # of all the columns
    dates: list[int]  # none, one, or more if each asset has its own
    date_parts: list[int]  # the month and the day, beside a column of years
    texts: list[int]
    tickers: int | None
    cells: dict[int, pd.Categorical]  # of the four sorts above

    def __init__(self, label: str, name: str, options: Options) -> None:
        super().__init__()
        self.label = label  # in messages
        self.name = name  # of an asset that the table does not name
        self.options = options
        self.columns: list[DataColumn] = []
        self.histories: list[Panel] = []
        self.rate: Rate | None = None
