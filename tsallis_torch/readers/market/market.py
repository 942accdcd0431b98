"""A history of returns, and the two views of it that a model needs."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch.readers.market.anomalies import plausibility_warnings
from tsallis_torch.readers.market.calendar import is_dated, merge_rows, when
from tsallis_torch.readers.market.options import among
from tsallis_torch.readers.market_choices import Role

_RATE = "the risk-free rate"
_MOST_LOSSES = 20  # assets that get a note on the rows they cost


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
            given = type(self.returns).__name__
            raise ValueError(f"returns is a {given}; give a DataFrame, or use read_market.")
        periods = self.periods_per_year
        if not (isinstance(periods, Real) and periods > 0):
            raise ValueError(f"periods_per_year={periods!r} must be a positive number, such as 12.")
        roles = [ColumnRole(name, "asset", "as given", name) for name in self.returns]
        rate = self.risk_free if isinstance(self.risk_free, pd.Series) else None
        if rate is not None:
            roles.append(ColumnRole(str(rate.name or "risk_free"), "cash rate", "as given", ""))
        doubts = list(plausibility_warnings(self.returns, rate, periods))
        if is_dated(self.returns.index) and not self.returns.index.is_monotonic_increasing:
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
        series = [self._series(role, name) for role, name in zip(table["role"], table["name"], strict=True)]
        with np.errstate(all="ignore"):
            table.insert(2, "yearly mean", [own.mean() * self.periods_per_year for own in series])
            table.insert(3, "volatility", [own.std() * self.periods_per_year**0.5 for own in series])
        return table

    def _series(self, role: str, name: str) -> pd.Series:
        if role == Role.ASSET:
            return self.returns[name]
        if role == Role.CASH and isinstance(self.risk_free, pd.Series):
            return self.risk_free
        return self.inflation(name) if role == Role.INDEX else pd.Series(dtype=float)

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
            remedy = "add a file of prices or returns"
            raise ValueError(f"Without {listing(names)} there is no asset left; {remedy}.")
        kept = self.returns.drop(columns=gone.columns)
        kept = kept.loc[kept.first_valid_index() : kept.last_valid_index()]
        rate = None if self.risk_free is None else self.risk_free.reindex(kept.index)
        excess = tuple(name for name in self.excess if name in kept)
        rises = pd.concat([self._inflation, gone.mask(self._deferred_in(gone), 0)], axis=1, sort=False)
        return replace(self, returns=kept, risk_free=rate, excess=excess, _inflation=rises)

    def _deferred_in(self, table: pd.DataFrame) -> np.ndarray:
        deferred = pd.DataFrame(self._deferred)
        return deferred.reindex(table.index, columns=table.columns, fill_value=False).to_numpy(bool)

    def complete(self) -> "Market":
        """Return the history on which every asset and the risk-free rate are known, noting what is lost.

        Where one asset has no price on a date, the others' returns are compounded up to the next shared date.
        """
        table = self.returns
        if self.risk_free is not None:
            table = pd.concat([table, self.risk_free.reindex(table.index).rename(_RATE)], axis=1)
        deferred = self._deferred_in(table)
        ends = np.flatnonzero(~deferred.any(axis=1))
        spans = pd.Index(ends.searchsorted(np.arange(len(table))))  # for each row, the next of those ends
        merged = merge_rows(table.astype(float).mask(deferred, 0), spans, prices=False)
        merged = merged.iloc[: len(ends)].dropna()
        if len(merged) == len(table) > 0:
            return self
        losses = list(_losses(table.isna() & ~deferred))
        leave_out = f"leave an asset out with {option('exclude', 'NAME')}"
        if merged.empty:
            cause = listing(losses) or "they are never priced on the same dates"
            raise ValueError(f"There is no period in which every asset is known: {cause}; {leave_out}.")
        notes = [re.sub("^the ", "The ", f"{loss}.") for loss in losses[:_MOST_LOSSES]]
        if more := losses[_MOST_LOSSES:]:
            notes.append(f"{counted(len(more), 'more asset')} each cost fewer rows.")
        if holidays := spans.isin(merged.index).sum() - len(merged):
            want = f"for want of a price of {listing(table.columns[deferred.any(axis=0)])}"
            notes.append(f"Compounded {counted(holidays, 'row')} into the next, {want}.")
        remedy = f"; for a longer history, {leave_out}" if losses else ""
        notes.append(f"Every asset is known in {len(merged):,} of {counted(len(table), 'row')}{remedy}.")
        index = table.index[ends[merged.index]]
        returns = pd.DataFrame(merged.to_numpy()[:, : self.returns.shape[1]], index, self.returns.columns)
        rate = None if self.risk_free is None else merged[_RATE].set_axis(index).rename(self.risk_free.name)
        rises = pd.DataFrame(self._inflation).reindex(table.index)
        rises = merge_rows(rises, spans, prices=False).loc[merged.index].set_axis(index)
        told = (*self.notes, *notes)
        return replace(self, returns=returns, risk_free=rate, notes=told, _deferred=None, _inflation=rises)

    def excess_returns(self, risk_free: float | pd.Series | None = None) -> pd.DataFrame:
        """Return the returns less the risk-free rate, which is not taken again from the assets in `excess`.

        Args:
            risk_free: The return of cash for each period (not for a year), as a number or a Series by date.
                The default is the market's own rate, or 0 if it has none.
        """
        rate = self.risk_free if risk_free is None else risk_free
        rates = pd.Series(0.0 if rate is None else rate, index=self.returns.index, dtype=float).to_numpy()
        if risk_free is not None and not np.isfinite(rates).all():
            first = when(self.returns.index[np.isfinite(rates).argmin()])
            raise ValueError(f"risk_free has no finite value {first}; give one for every row of the returns.")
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


def _losses(unknown: pd.DataFrame) -> Iterator[str]:
    """Say for each column with unknown rows where they are, the costliest column first."""
    columns = unknown.to_numpy().T
    counts = columns.sum(axis=1)
    for at in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
        known = np.flatnonzero(~columns[at])
        causes = [] if len(known) else ["is never known"]
        if len(known) and known[0] > 0:
            causes.append(f"starts late, with its first return {when(unknown.index[known[0]])}")
        if len(holes := np.flatnonzero(np.diff(known) > 1)):
            causes.append(f"has gaps, the first {when(unknown.index[known[holes[0]] + 1])}")
        if len(known) and known[-1] < len(unknown) - 1:
            causes.append(f"ends early, {when(unknown.index[known[-1]])}")
        yield f"{unknown.columns[at]} {', and '.join(causes)}: {counted(counts[at], 'row')} lost"
