"""Find the columns of a market that are no risky asset: those that ended, and those that are cash."""

import numpy as np
import pandas as pd

from tsallis_torch.readers.market import Market

_FEWEST_ROWS_OF_CASH = 8
_DEEPEST_FALL_OF_CASH = 0.01
_MOST_JITTER_OF_CASH = 0.02


def ended_early(market: Market) -> dict[str, object]:
    """Return the last date of each asset whose prices stopped, or froze, well before the others'."""
    values = market.returns.to_numpy(float)
    rows = len(values)
    per_year = market.periods_per_year
    moving = np.isfinite(values) & ((values != 0) | _like_cash(market.returns, per_year))
    ends = np.where(moving.any(0), rows - moving[::-1].argmax(0), 0)
    behind = ends.max(initial=0) - ends
    # Sources publish at different speeds, so a month, or two monthly rows, is not yet an end.
    missing = np.isnan(values[-1:]).any(0) & (behind >= per_year / 2)
    ended = (ends > 0) & (behind > per_year / 12) & ((behind > 2) | missing)
    return {market.returns.columns[i]: market.returns.index[ends[i] - 1] for i in np.flatnonzero(ended)}


def cash_funds(market: Market) -> list[str]:
    """Return the assets that all but never fall, the one that earned most in the last year first."""
    returns = market.returns.loc[:, _like_cash(market.returns, market.periods_per_year)]
    returns = returns.drop(columns=list(market.excess), errors="ignore")
    last_year = returns.tail(max(round(market.periods_per_year), 1)).sum()
    return list(last_year.sort_values(ascending=False, kind="stable").index)


def _like_cash(returns: pd.DataFrame, per_year: float) -> np.ndarray:
    """Cash gains, loses at most 1% within any year, and earns in each row about what it did in the last."""
    # The second test keeps out a stock that happened only to rise in a short history.
    jitter = (returns.diff().std() * (per_year / 2) ** 0.5).to_numpy()
    found = (jitter < _MOST_JITTER_OF_CASH) & (returns.count() >= _FEWEST_ROWS_OF_CASH).to_numpy()
    level = (1 + returns.loc[:, found].fillna(0)).cumprod()
    peak = level.rolling(min(round(per_year), len(level)) + 1, min_periods=1).max()
    found[found] = ((level / peak).min() >= 1 - _DEEPEST_FALL_OF_CASH) & (level.iloc[-1] > 1)
    return found
