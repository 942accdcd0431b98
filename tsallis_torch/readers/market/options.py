"""The overrides of `read_market`, checked once."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from numbers import Real

from tsallis_torch._common.messages import listing, option
from tsallis_torch.readers.market.vocabulary import names_rate
from tsallis_torch.readers.market_choices import CHOICES
from tsallis_torch.readers.tables.cells import clean
from tsallis_torch.readers.tables.table import check_cells

MAX_ASSETS = 2_000


@dataclass
class Options:
    """What the user decided about a table's content; None leaves the decision to the reader."""

    kind: str | None
    unit: str | None
    periods_per_year: float | None
    date_order: str | None
    date_column: str | int | None
    asset_column: str | int | None
    value_column: str | None
    assets: tuple[str, ...] | None
    exclude: tuple[str, ...]
    risk_free_column: str | None
    risk_free_unit: str | None
    price_index: tuple[str, ...] = ()  # a column that a program needs as one, whatever its name

    def __post_init__(self) -> None:
        self.assets = None if self.assets is None else as_names(self.assets)
        self.exclude = as_names(self.exclude or ())
        self.value_column, self.risk_free_column = (
            None if name is None else str(name).strip() for name in (self.value_column, self.risk_free_column)
        )
        for keyword, choices in CHOICES.items():
            if (value := getattr(self, keyword)) is not None and value not in choices:
                raise ValueError(f"{option(keyword, value)} is unknown; choose one of {', '.join(choices)}.")
        periods = self.periods_per_year
        if periods is not None and not (isinstance(periods, Real) and 0 < periods <= 10_000):
            raise ValueError(
                f"{option('periods_per_year', periods)} must be a positive number up to 10,000, such as 12."
            )
        if self.assets == ():
            raise ValueError("the list of assets to keep is empty; name at least one, or leave it out.")

    def keeps(self, asset: str) -> bool:
        """Return whether the options `assets` and `exclude` let an asset through."""
        return not among(asset, self.exclude) and (self.assets is None or among(asset, self.assets))

    def asks_for(self, asset: str) -> bool:
        """Return whether the option `assets` names an asset."""
        return among(asset, self.assets or ())

    def is_rate(self, name: str) -> bool:
        """Return whether a name is that of the risk-free rate, as the user gave it or as is usual."""
        return names_rate(name) if self.risk_free_column is None else among(name, [self.risk_free_column])

    def insists_on(self, name: str) -> bool:
        """Return whether a fault in a column stops the reading. A rate that nobody asked for may be left."""
        if self.is_rate(name) and self.risk_free_column is None:
            return self.asks_for(name) or (self.keeps(name) and self.value_column is None)
        return self.keeps(name) or self.is_rate(name)

    def needs(self, name: str) -> bool:
        """Return whether a column is needed, as an asset or as the rate."""
        return self.keeps(name) or (self.is_rate(name) and not among(name, self.exclude))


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
        raise ValueError(
            f"{count:,} assets are over the limit of {MAX_ASSETS:,}; keep some with "
            f"{option('assets', 'A,B')}."
        )


def check_known(keyword: str, wanted: Iterable[str], known: Collection[str]) -> None:
    """Raise ValueError if an option gives a name that is not `known`."""
    if absent := [name for name in wanted if not among(name, known)]:
        raise ValueError(f"{option(keyword, ','.join(absent))} is none of {listing(known, 20)}.")


def check_grid(dates: int, assets: int, cells: int) -> None:
    """Raise ValueError if laying `cells` values out by date and asset would take undue memory."""
    check_cells(dates, assets)
    if dates * assets > max(2_000_000, 20 * cells):
        raise ValueError(
            f"{assets:,} assets on {dates:,} dates have only {cells:,} values, so they hardly share a date; "
            f"give them one calendar, or keep some with {option('assets', 'A,B')}."
        )
