"""Values around 1 are gross returns, unless they move as a price does."""

import numpy as np
import pandas as pd
import pytest

from tsallis_torch.readers.market import read_market


def test_a_table_of_gross_returns_with_its_cash_rate(monthly, check):
    bills = np.linspace(0.001, 0.004, 48)
    market = read_market(1 + monthly.assign(RF=bills))
    check(market, returns=monthly)
    np.testing.assert_allclose(market.risk_free, bills)
    assert "1 + return" in market.warnings[0]


def test_yearly_gross_returns(monthly, check):
    yearly = (3 * monthly + 0.06).set_axis(pd.date_range("1970-12-31", periods=48, freq="YE"))
    check(read_market(1 + yearly), returns=yearly)


def test_gross_returns_beside_a_price_and_its_dividends(monthly, check):
    price = 100 * (1 + monthly["AAA"]).cumprod()
    paid = np.where(np.arange(48) % 3 == 2, 0.5, 0)
    table = pd.DataFrame({"Shares": price, "Shares Dividend": paid, "Bond Returns": 1 + monthly["BBB"]})
    expected = pd.DataFrame({"Shares": (price + paid) / price.shift() - 1, "Bond Returns": monthly["BBB"]})
    market = read_market(table)
    check(market, returns=expected)
    assert np.isnan(market.last_prices["Bond Returns"])


@pytest.mark.parametrize("seed", range(5))
def test_prices_near_1_stay_prices(seed, prices, check):
    noise = np.random.default_rng(seed).normal(size=(2, 60))
    table = prices.assign(Penny=np.exp(0.005 * noise[0].cumsum()), Pegged=1 + 0.0005 * noise[1])
    check(read_market(table), prices=table)


def test_returns_of_about_one_percent_stay_so(monthly, check):
    table = monthly.assign(Steady=0.01 + monthly["AAA"] / 100)
    check(read_market(100 * table), returns=table)
