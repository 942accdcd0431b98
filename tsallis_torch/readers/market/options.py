"""The overrides of `read_market`, checked once."""

import shlex
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real

from tsallis_torch._common.messages import listing, option
from tsallis_torch.readers.market.vocabulary import may_name_rate
from tsallis_torch.readers.market_choices import CHOICES, Role, role_named
from tsallis_torch.readers.tables.cells import clean
from tsallis_torch.readers.tables.table import check_cells

MAX_ASSETS = 2_000
_MAX_PERIODS = 10_000  # a year
_FREE_CELLS, _CELLS_A_VALUE = 2_000_000, 20  # A grid of dates by assets may have the larger of these.


@dataclass
class Options:
    """What the user decided; None leaves the decision to the reader."""

    kind: str | None = None
    unit: str | None = None
    periods_per_year: float | None = None
    assets: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    roles: dict[str, Role] = field(default_factory=dict)
    excess: object = None
    risk_free_column: str | None = None
    risk_free_unit: str | None = None
    date_column: str | int | None = None
    asset_column: str | int | None = None
    value_column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    table: str | int | None = None
    price_index: str | None = None  # a column that a program needs as one, whatever its name
    alone: bool = True  # no other table supplies assets

    def __post_init__(self) -> None:
        self.assets = None if self.assets is None else as_names(self.assets)
        self.exclude = as_names(self.exclude or ())
        self.roles = _as_roles(self.roles)
        self.value_column = None if self.value_column is None else clean(str(self.value_column))
        self.risk_free_column = None if self.risk_free_column is None else clean(str(self.risk_free_column))
        for keyword, choices in CHOICES.items():
            if (value := getattr(self, keyword)) is not None and value not in choices:
                raise ValueError(f"{option(keyword, value)} is unknown; choose one of {', '.join(choices)}.")
        periods = self.periods_per_year
        if periods is not None and not (isinstance(periods, Real) and 0 < periods <= _MAX_PERIODS):
            given = option("periods_per_year", periods)
            raise ValueError(f"{given} must be a positive number up to {_MAX_PERIODS:,}, such as 12.")
        if self.assets == ():
            raise ValueError("the list of assets to keep is empty; name at least one, or leave it out.")
        self.cash = [name for name in [self.risk_free_column] if name and name.casefold() != "none"]
        # The role that the options give each name, in lower case. Of two options, the later here wins.
        wishes = [(name, Role.ASSET) for name in self.assets or ()]
        wishes += [(name, Role.IGNORED) for name in self.exclude]
        wishes += [(self.price_index, Role.INDEX)] if self.price_index else []
        wishes += [(name, Role.CASH) for name in self.cash]
        self.wishes = {name.casefold(): role for name, role in [*wishes, *self.roles.items()]}
        self.wanted = {name for name, role in self.wishes.items() if role != Role.IGNORED}  # to be read
        self.wanted |= {self.value_column.casefold()} if self.value_column else set()

    def needs(self, name: str) -> bool:
        """Return whether a series of this name may be wanted, as an asset or as the cash rate."""
        if wish := self.wishes.get(name.casefold()):
            return wish != Role.IGNORED
        return self.assets is None or may_name_rate(name)

    def insists_on(self, role: Role | None, asked: Collection[str]) -> bool:
        """Return whether a column's fault stops the reading. A rate that nobody asked for may be left."""
        everything = self.assets is None and self.value_column is None
        return role == Role.ASSET or (role == Role.CASH and (everything or bool(asked)))


def _as_roles(given: object) -> dict[str, Role]:
    if not isinstance(given, Mapping | None):
        example = role_option("NAME", Role.ASSET)
        raise ValueError(f"{option('roles', given)} must give a role for each column, as in {example}.")
    roles: dict[str, Role] = {}
    for name, word in (given or {}).items():
        if not (role := role_named(word)):
            raise ValueError(f"{role_option(name, word)} is no role; choose one of {', '.join(Role)}.")
        roles[clean(str(name))] = role
    return roles


def role_option(name: object, role: object) -> str:
    """Return the option that gives a column a role, as a flag, a training key or a keyword."""
    prefix = option("roles", "")
    if prefix.startswith("--"):
        return prefix + shlex.quote(f"{name}={role}")
    if prefix.startswith("+"):
        return shlex.quote(f"{prefix[:-1]}.{name}={role}")
    return f"{prefix}{ {str(name): str(role)} }"


def among(name: str, names: Iterable[str]) -> bool:
    """Return whether `name` is one of `names`, in any letter case."""
    return name.casefold() in map(str.casefold, names)


def as_names(names: object) -> tuple[str, ...]:
    """Return a list of names, or one text with commas between them, as a tuple."""
    if isinstance(names, str):
        names = names.split(",")
    listed = names if isinstance(names, Iterable) else [names]
    return tuple(name for name in (clean(str(name)) for name in listed) if name)


def check_asset_count(count: int) -> None:
    """Raise ValueError if there are more assets than the reader takes."""
    if count > MAX_ASSETS:
        remedy = f"keep some with {option('assets', 'A,B')}"
        raise ValueError(f"{count:,} assets are over the limit of {MAX_ASSETS:,}; {remedy}.")


def check_known(keyword: str, wanted: Iterable[str], known: Collection[str]) -> None:
    """Raise ValueError if an option gives a name that is not `known`."""
    if absent := [name for name in wanted if not among(name, known)]:
        raise ValueError(f"{option(keyword, ','.join(absent))} is none of {listing(known, 20)}.")


def check_grid(dates: int, assets: int, cells: int) -> None:
    """Raise ValueError if laying `cells` values out by date and asset would take undue memory."""
    check_cells(dates, assets)
    if dates * assets > max(_FREE_CELLS, _CELLS_A_VALUE * cells):
        raise ValueError(
            f"{assets:,} assets on {dates:,} dates have only {cells:,} values, so they hardly share a date; "
            f"give them one calendar, or keep some with {option('assets', 'A,B')}."
        )
