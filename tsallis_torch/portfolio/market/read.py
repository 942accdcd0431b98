"""From a file or a DataFrame to a Market."""

from typing import Any

import pandas as pd

from tsallis_torch.portfolio.market.market import Market


def read_market(
    source: Any,
    *,
    kind: str | None = None,
    unit: str | None = None,
    periods_per_year: float | None = None,
) -> Market:
    """Read a clean wide table of prices or returns."""
    table = source.copy() if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    if not pd.api.types.is_numeric_dtype(table.iloc[:, 0]):
        table.index = pd.DatetimeIndex(pd.to_datetime(table.pop(table.columns[0])))
    table = table.sort_index().astype(float)
    rate = table.pop("RF") if "RF" in table else None
    kind = kind or ("returns" if (table < 0).any(axis=None) else "prices")
    if kind == "prices":
        table = (table / table.ffill().shift() - 1).iloc[1:]
    elif unit == "percent" or (unit is None and table.std().median() > 0.4):
        table, rate = table / 100, None if rate is None else rate / 100
    if periods_per_year is None:
        dated = isinstance(table.index, pd.DatetimeIndex)
        days = table.index.to_series().diff().median().days if dated else 30
        periods_per_year = 252 if days < 4 else round(365 / days)
    rate = None if rate is None else rate.loc[table.index]
    excess = tuple(name for name in table if name in ("Mkt-RF", "SMB", "HML"))
    return Market(table, rate, periods_per_year, excess, (f"The values are {kind}.",))
