"""A history of returns, and the two views of it that a model needs."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch.readers.market.anomalies import plausibility_warnings
from tsallis_torch.readers.market.calendar import is_dated, when
from tsallis_torch.readers.market.options import among
from tsallis_torch.readers.market_choices import Role


class ColumnRole(NamedTuple):
    """What became of a column of a file."""

    column: str
    role: str
    why: str
    name: str  # of its series
    position: int | None = None
    file: str = ""


@dataclass(frozen=True, eq=False)
class Market:
    """The returns of some assets, and how they were read. One that you build yourself is taken as it is.

    Attributes:
        returns: Simple returns as fractions, one column an asset, oldest row first, NaN where unknown.
            After a date without a price, the next return runs from the last known price.
        risk_free: The risk-free return of each row as a fraction, or None.
        periods_per_year: Rows a year, on the dates that the assets share.
        excess: The assets whose returns are already excess or long-short returns.
        notes: One sentence for each decision made in reading.
        warnings: One sentence for each thing that the user should check.
        real: The assets whose returns are adjusted for inflation, and the name of `risk_free` if it is.

    Examples:
        >>> import pandas as pd
        >>> from tsallis_torch.portfolio import Market
        >>> returns = pd.DataFrame({"Value": [0.02, -0.01], "Dividend": [0.01, 0.0]})
        >>> Market(returns, risk_free=None, periods_per_year=12).columns["role"].to_dict()
        {'Value': 'asset', 'Dividend': 'asset'}
    """

    returns: pd.DataFrame
    risk_free: pd.Series | None
    periods_per_year: float
    excess: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    real: tuple[str, ...] = field(default=(), kw_only=True)
    # True where a return is NaN only because the asset's next return includes that period's move.
    _deferred: pd.DataFrame | None = field(default=None, repr=False)
    _last_prices: pd.Series | None = field(default=None, repr=False)
    _inflation: pd.DataFrame | None = field(default=None, repr=False)  # by each column that is no asset
    _roles: tuple[ColumnRole, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if self._roles:
            return
        if not isinstance(self.returns, pd.DataFrame):
            raise ValueError(
                f"returns is a {type(self.returns).__name__}; give a DataFrame, or use read_market."
            )
        if not (isinstance(self.periods_per_year, Real) and self.periods_per_year > 0):
            raise ValueError(
                f"periods_per_year={self.periods_per_year!r} must be a positive number, such as 12."
            )
        roles = [ColumnRole(name, "asset", "as given", name) for name in self.returns]
        rate = self.risk_free if isinstance(self.risk_free, pd.Series) else None
        if rate is not None:
            roles.append(ColumnRole(str(rate.name or "risk_free"), "cash rate", "as given", ""))
        doubts = plausibility_warnings(self.returns, rate, self.periods_per_year)
        if is_dated(self.returns) and not self.returns.index.is_monotonic_increasing:
            doubts.append("The dates are out of order, and the rows were taken as oldest first.")
        object.__setattr__(self, "_roles", tuple(roles))
        object.__setattr__(self, "warnings", (*self.warnings, *doubts))

    @property
    def columns(self) -> pd.DataFrame:
        """A row for each column of numbers, by its heading, with its `role` and `why` it has it.

        `yearly mean` and `volatility` are fractions, and are those of an asset, the cash rate or a price
        index. `name` is an asset's in `returns`, and `position` counts the columns of `file` from 1.
        """
        table = role_table(self._roles)
        gone = (table["role"] == Role.ASSET) & ~table["name"].isin(self.returns.columns)
        table.loc[gone, ["role", "why"]] = ["ignored", "left out after reading"]
        figures = [self._figures(role, name) for role, name in zip(table["role"], table["name"], strict=True)]
        table.insert(2, "yearly mean", [mean for mean, _ in figures])
        table.insert(3, "volatility", [volatility for _, volatility in figures])
        return table

    @np.errstate(all="ignore")
    def _figures(self, role: str, name: str) -> tuple[float, float]:
        """Return the yearly mean and volatility of a column's series, or NaN if it has none."""
        if role == Role.ASSET:
            series = self.returns[name]
        elif role == Role.INDEX:
            series = self.inflation(name)
        elif role == Role.CASH and isinstance(self.risk_free, pd.Series):
            series = self.risk_free
        else:
            return np.nan, np.nan
        return series.mean() * self.periods_per_year, series.std() * self.periods_per_year**0.5

    @property
    def last_prices(self) -> pd.Series:
        """Each asset's latest price as traded, not as adjusted; NaN where only returns are known."""
        return pd.Series(self._last_prices, dtype=float).reindex(self.returns.columns)

    def inflation(self, name: str) -> pd.Series:
        """Return the rise of a price index in each row as a fraction, NaN where it is unknown.

        Args:
            name: A column of the files, of levels or of inflation rates. It need not be among the assets.
        """
        tables = [self.returns] if self._inflation is None else [self.returns, self._inflation]
        for table in tables:
            for column in table:
                if str(column).casefold() == name.strip().casefold():
                    return table[column].reindex(self.returns.index)
        known = listing((column for table in reversed(tables) for column in table), 12)
        raise ValueError(f"There is no price index called {name}; the columns are {known}.")

    def without(self, *names: str) -> "Market":
        """Return the market less those of `names` that are assets. `inflation` can still use them."""
        gone = self.returns.loc[:, [among(str(column), names) for column in self.returns]]
        if gone.shape[1] == self.returns.shape[1]:
            raise ValueError(
                f"Without {listing(names)} there is no asset left; add a file of prices or returns."
            )
        kept = self.returns.drop(columns=gone.columns)
        kept = kept.loc[kept.first_valid_index() : kept.last_valid_index()]
        return replace(
            self,
            returns=kept,
            risk_free=None if self.risk_free is None else self.risk_free.reindex(kept.index),
            excess=tuple(name for name in self.excess if name in kept),
            _inflation=pd.concat(
                [self._inflation, gone.mask(self._deferred_in(gone), 0)], axis=1, sort=False
            ),
        )

    def _deferred_in(self, table: pd.DataFrame) -> np.ndarray:
        if self._deferred is None:
            return np.zeros(table.shape, bool)
        return self._deferred.reindex(table.index, columns=table.columns, fill_value=False).to_numpy(bool)

    def complete(self) -> "Market":
        """Return the history on which every asset and the risk-free rate are known, noting what is lost.

        Where one asset has no price on a date, the others' returns are compounded up to the next shared date.
        """
        table, deferred = self.returns, self._deferred_in(self.returns)
        leave_out = f"leave an asset out with {option('exclude', 'NAME')}"
        names, values = list(map(str, table)), table.to_numpy(float)
        if self.risk_free is not None:
            names.append("the risk-free rate")
            values = np.column_stack([values, self.risk_free.reindex(table.index)])
            deferred = np.column_stack([deferred, np.zeros(len(table), bool)])
        unknown = np.isnan(values) & ~deferred
        losses = _losses(unknown, names, table.index)
        ends = np.flatnonzero(~deferred.any(axis=1))
        merged = _compound(np.where(deferred, 0, values), ends)
        known = ~np.isnan(merged).any(axis=1)
        if not known.any():
            cause = listing(losses) or "they are never priced on the same dates"
            raise ValueError(f"There is no period in which every asset is known: {cause}; {leave_out}.")
        index, merged = table.index[ends[known]], merged[known]
        if len(index) == len(table):
            return self
        notes = [
            f"{loss[0].upper()}{loss[1:]}." if loss.startswith("the ") else f"{loss}." for loss in losses[:20]
        ]
        if losses[20:]:
            notes.append(f"{counted(len(losses) - 20, 'more asset')} each cost fewer rows.")
        if holidays := int((np.diff(ends, prepend=-1) - 1)[known].sum()):
            absent = listing(np.array(names)[deferred.any(axis=0)])
            notes.append(
                f"Compounded {counted(holidays, 'row')} into the next, for want of a price of {absent}."
            )
        remedy = f"; for a longer history, {leave_out}" if losses else ""
        notes.append(f"Every asset is known in {len(index):,} of {counted(len(table), 'row')}{remedy}.")
        returns = pd.DataFrame(merged[:, : table.shape[1]], index, self.returns.columns)
        rate = None if self.risk_free is None else pd.Series(merged[:, -1], index, name=self.risk_free.name)
        rises = self._inflation
        if rises is not None:
            rises = pd.DataFrame(
                _compound(rises.reindex(table.index).to_numpy(float), ends)[known], index, rises.columns
            )
        return replace(
            self,
            returns=returns,
            risk_free=rate,
            notes=(*self.notes, *notes),
            _deferred=None,
            _inflation=rises,
        )

    def excess_returns(self, risk_free: float | pd.Series | None = None) -> pd.DataFrame:
        """Return the returns less the risk-free rate, which is not taken again from the assets in `excess`.

        Args:
            risk_free: The return of cash for each period (not for a year), as a number or a Series by date.
                The default is the market's own rate, or 0 if it has none.
        """
        rate = self.risk_free if risk_free is None else risk_free
        rates = pd.Series(0.0 if rate is None else rate, index=self.returns.index, dtype=float).to_numpy()
        if risk_free is not None and not np.isfinite(rates).all():
            first = self.returns.index[np.isfinite(rates).argmin()]
            raise ValueError(
                f"risk_free has no finite value {when(first)}; give one for every row of the returns."
            )
        return self.returns - np.where(self.returns.columns.isin(self.excess), 0.0, rates[:, None])


def role_table(roles: Iterable[ColumnRole]) -> pd.DataFrame:
    return pd.DataFrame(roles, columns=ColumnRole._fields).set_index("column")


def column_rows(columns: pd.DataFrame) -> list[list[str]]:
    """Return a header and the rows of `Market.columns` as text. Several files are told apart."""
    several = columns["file"].nunique() > 1
    rows = [["column", "role", "why", "yearly mean", "volatility"]]
    for heading, row in columns.iterrows():
        figures = [f"{x:.1%}" if np.isfinite(x) else "" for x in row.reindex(rows[0][3:]).astype(float)]
        label = f"{row['file']}: {heading}" if several else str(heading)
        rows.append([label, row["role"], row["why"], *figures])
    return rows


def _compound(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the rows at `ends`, each compounded with those since the one before."""
    merged = values[ends]
    if len(ends):
        starts = np.r_[0, ends[:-1] + 1]
        several = starts < ends  # the other rows keep their exact values
        merged[several] = np.multiply.reduceat(1 + values[: ends[-1] + 1], starts)[several] - 1
    return merged


def _losses(unknown: np.ndarray, names: list[str], index: pd.Index) -> list[str]:
    """Say for each column with unknown rows where they are, the costliest column first."""
    counts = unknown.sum(axis=0)
    losses = []
    for column in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
        known = np.flatnonzero(~unknown[:, column])
        causes = [] if len(known) else ["is never known"]
        if len(known) and known[0] > 0:
            causes.append(f"starts late, with its first return {when(index[known[0]])}")
        if len(holes := np.flatnonzero(np.diff(known) > 1)):
            causes.append(f"has gaps, the first {when(index[known[holes[0]] + 1])}")
        if len(known) and known[-1] < len(index) - 1:
            causes.append(f"ends early, {when(index[known[-1]])}")
        losses.append(f"{names[column]} {', and '.join(causes)}: {counted(counts[column], 'row')} lost")
    return losses
