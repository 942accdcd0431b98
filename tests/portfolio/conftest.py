import numpy as np
import pandas as pd
import pytest

from tsallis_torch.portfolio import Market


@pytest.fixture(scope="session")
def make_market():
    """Return a maker of one-factor markets whose sample means are planted, so that no seed decides a test."""

    def make(rows=240, assets=4, per_year=12, mean=0.08, rate=None, seed=0):
        rng = np.random.default_rng(seed)
        shocks = 0.12 * rng.standard_normal((rows, 1)) + 0.12 * rng.standard_normal((rows, assets))
        means = mean * np.linspace(0.7, 1.3, assets)
        returns = means / per_year + (shocks - shocks.mean(0)) / per_year**0.5
        dates = pd.date_range(
            "1990-01-01", periods=rows, freq={1: "YS", 12: "MS", 52: "W", 252: "B"}[per_year]
        )
        rates = None if rate is None else pd.Series(rate / per_year * rng.uniform(0.5, 1.5, rows), dates)
        return Market(pd.DataFrame(returns, dates, [f"A{i}" for i in range(assets)]), rates, per_year)

    return make
