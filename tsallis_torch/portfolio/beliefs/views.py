"""The yearly returns that the investor expects, and those that the plan assumes."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from tsallis_torch.portfolio.beliefs.history import History
from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import check_rate
from tsallis_torch.portfolio.request.limits import by_asset


def checked_views(expected: Mapping[str, float] | None, past: History) -> np.ndarray:
    """Return the yearly return that the user expects of each asset, or NaN."""
    views = by_asset("an expected return", expected, past.assets, past.left_out, math.nan)
    for name, view in zip(past.assets, views, strict=True):
        if not math.isnan(view):
            check_rate(f"expected return on {name!r}", view)
            if name in past.funds:
                raise ValueError(f"{name} counts as cash, so give its return as the risk-free rate.")
    return views


def yearly_returns(past: History, model: MarketModel, views: np.ndarray) -> pd.DataFrame:
    """Return each asset's mean in the sample and in the plan, and its volatility, all before inflation."""
    rows = past.recent
    per_year = past.market.periods_per_year
    real_growth = (model.gross_rate + model.estimates.mean) ** past.steps_per_year
    total = past.excess[rows] * (1 + past.inflation[rows, None]) + past.rates[rows, None]
    table = {
        "sample": (1 + total.mean(0)) ** per_year - 1,
        "assumed": real_growth * (1 + model.cash.inflation) - 1,
        "volatility": total.std(0) * per_year**0.5,
        "given": ~np.isnan(views),
    }
    return pd.DataFrame(table)
