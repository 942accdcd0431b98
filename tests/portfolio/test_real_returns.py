"""Inflation comes off every return exactly once."""

import numpy as np
import pandas as pd
import pytest

from tsallis_torch import DataWarning
from tsallis_torch.portfolio import read_market
from tsallis_torch.portfolio.beliefs.history import History

NOMINAL = pd.DataFrame(
    np.random.default_rng(0).normal([0.09, 0.05, 0.04, 0.03], [0.17, 0.07, 0.01, 0.015], (40, 4)),
    pd.date_range("1980-12-31", periods=40, freq="YE"),
    ["Shares", "Bonds", "Bills", "Inflation"],
)


def past(table, inflation):
    options = {"risk_free": None, "rebalance": None, "shrink": True, "window": None}
    return History(read_market(table), inflation=inflation, **options)


def with_real(names):
    table = NOMINAL.copy()
    table[names] = (1 + table[names]).div(1 + table["Inflation"], axis=0) - 1
    return table.rename(columns={name: f"Real {name}" for name in names})


@pytest.mark.parametrize("names", [["Shares"], ["Bills"], ["Shares", "Bonds", "Bills"]])
def test_real_returns_give_the_history_of_their_nominal_ones(names):
    expected = past(NOMINAL, "Inflation")
    with pytest.warns(DataWarning, match="adjusted for inflation"):
        found = past(with_real(names), "Inflation")
    np.testing.assert_allclose(found.excess, expected.excess)
    np.testing.assert_allclose(found.real_rates, expected.real_rates)


@pytest.mark.filterwarnings("ignore:.*adjusted for inflation")
def test_real_returns_beside_nominal_ones_need_an_inflation():
    with pytest.warns(DataWarning, match="Only Real Shares"):
        past(with_real(["Shares"]), 0.0)
