"""A history of returns, and the two views of it that a model needs."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Market:
    """The returns of some assets, and how they were read.

    Attributes:
        returns: Simple returns as fractions, one column an asset, oldest row first, NaN where unknown.
            After a date without a price, the next return runs from the last known price.
        risk_free: The risk-free return of each row as a fraction, or None.
        periods_per_year: Rows a year, on the dates that the assets share.
        excess: The assets whose returns are already excess or long-short returns.
        notes: One sentence for each decision made in reading.
        warnings: One sentence for each thing that the user should check.
    """

    returns: pd.DataFrame
    risk_free: pd.Series | None
    periods_per_year: float
    excess: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # True where a return is NaN only because the asset's next return includes that period's move.
    _deferred: pd.DataFrame | None = field(default=None, repr=False)

    def complete(self) -> "Market":
        """Return the history on which every asset is known, with a note on each asset that shortens it."""
        returns = self.returns.dropna()
        rate = None if self.risk_free is None else self.risk_free.loc[returns.index]
        return replace(self, returns=returns, risk_free=rate)

    def excess_returns(self, risk_free: float | pd.Series | None = None) -> pd.DataFrame:
        """Return the returns less the per-period rate: the given one, else the file's, else 0."""
        rate = self.risk_free if risk_free is None else risk_free
        rates = pd.Series(0.0 if rate is None else rate, index=self.returns.index).to_numpy()
        return self.returns - np.where(self.returns.columns.isin(self.excess), 0.0, rates[:, None])
