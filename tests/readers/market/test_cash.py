"""The cash rate: as a return, a yield or a level."""

import numpy as np
import pandas as pd
import pytest

from tsallis_torch.readers.market import read_market


def test_a_rate_beside_returns_is_for_each_period_or_is_a_yield(parts, roles):
    table = parts.iloc[:, [0, 6, 7]].set_axis(["Stocks", "bond_rate", "bill_rate"], axis=1)
    market = read_market(table)
    assert roles(market) == {"Stocks": "asset", "bond_rate": "ignored", "bill_rate": "cash rate"}
    np.testing.assert_allclose(market.risk_free, table["bill_rate"])


@pytest.mark.parametrize(
    ("name", "start"), [("TBILLS", 1), ("T-Bill Index", 100), ("3-Month Treasury Bill TR", 2345), ("RF", 7)]
)
def test_bills_as_a_level(name, start, check, funds):
    prices = funds(["Stocks", "Bonds"])
    earned = pd.Series(0.006 + 0.003 * np.sin(np.arange(120) / 9), prices.index)
    level = (start * (1 + earned).cumprod()).rename(name)
    for source in (prices.join(level), [prices, level]):
        market = read_market(source)
        check(market, prices=prices)
        np.testing.assert_allclose(market.risk_free, earned[1:])
        assert market.warnings == ()


def test_a_rate_that_climbs_is_no_level(monthly):
    market = read_market(monthly[:14].assign(TB3MS=np.linspace(4.3, 5.3, 14)))
    assert market.risk_free.mean() == pytest.approx(0.047 / 12, rel=0.05)


def test_a_small_bill_yield_is_yearly(monthly):
    market = read_market((100 * monthly).assign(**{"T-bill yield": 0.6}))
    assert market.risk_free.mean() == pytest.approx(0.006 / 12, rel=0.02)
