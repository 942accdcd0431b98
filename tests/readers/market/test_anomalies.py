"""Files that could be read in two ways, and values that are hard to believe."""

import numpy as np
import pytest

from tsallis_torch.readers.market import read_market


def test_a_python_caller_is_warned_of_each_doubt(prices):
    prices.iloc[30:, 1] /= 2
    with pytest.warns(UserWarning, match="jumps.*BBB") as caught:
        market = read_market(prices)
    assert tuple(str(warning.message) for warning in caught) == market.warnings
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("mean", "deviation", "scale"),
    [(0.002, 0.0015, 100), (0.003, 0.0005, 100), (0.015, 0.004, 100), (0.01, 0.002, 1)],
)
def test_calm_returns_that_are_seldom_or_never_negative(mean, deviation, scale, monthly, check):
    monthly[:] = np.random.default_rng(0).normal(mean, deviation, monthly.shape)
    market = read_market(monthly * scale)
    check(market, returns=monthly)
    assert market.warnings


def test_calm_daily_percent_is_known_by_its_two_decimals(prices, check):
    prices[:] = np.random.default_rng(0).normal(0, 0.08, prices.shape)
    check(read_market(prices.round(2)), returns=prices.round(2) / 100)
    check(read_market(prices.round(4)), returns=prices.round(4))


def test_a_wild_penny_stock_with_a_typo_is_still_prices(monthly, check):
    prices = (1 + 3 * monthly[["AAA"]]).cumprod() / 2
    prices.iloc[20] *= 100
    check(read_market(prices), prices=prices)


def test_filler_outside_a_listing(monthly):
    monthly.iloc[:12, 0] = monthly.iloc[-15:, 1] = monthly["CCC"] = 0.0
    (warning,) = read_market(monthly).warnings
    assert "the first 12 rows of AAA and the last 15 rows of BBB;" in warning


def test_statistics_among_prices_are_named(prices):
    prices.columns = ["SP500", "Earnings", "CPI"]
    index, statistic = read_market(prices).warnings
    assert "Gave CPI the role asset" in index
    assert "Read Earnings as prices" in statistic


@pytest.mark.parametrize("name", ["3M T-Bill", "Treasury Bills", "Risk-free rate of return"])
def test_names_of_the_rate(name, monthly):
    np.testing.assert_allclose(read_market(monthly.assign(**{name: 0.002})).risk_free, 0.002)


def test_currencies_in_cells_or_in_a_column(prices, write, warned):
    signed = prices.assign(AAA=prices["AAA"].map("${}".format), BBB=prices["BBB"].map("{} €".format))
    assert warned(read_market(write(signed.to_csv())), "AAA in USD and BBB in EUR")
    long = prices.rename_axis(columns="symbol").stack().rename("close").reset_index()
    assert warned(read_market(long.assign(currency=["USD", "USD", "CHF"] * 60)), "CCC in CHF")
    assert read_market(long.assign(currency="USD")).warnings == ()
    assert read_market(prices.set_axis(["A ($)", "B USD", "C"], axis=1)).warnings == ()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda returns: returns + 0.07, "a mean of"),
        (lambda returns: returns - 0.07, "a mean of -"),
        (lambda returns: np.expm1(12 * returns - 0.12), "a volatility of"),
        (lambda returns: returns / 100, "a volatility of 0.2%"),
    ],
)
def test_an_implausible_asset_is_named(change, words, monthly, warned):
    assert read_market(monthly).warnings == ()
    assert warned(read_market(monthly.assign(BBB=change(monthly["BBB"]))), f"BBB ({words}")


def test_an_implausible_cash_rate_is_named(monthly, warned):
    assert warned(read_market(monthly.assign(RF=0.026), risk_free_unit="fraction"), "31.2% a year by RF")
    assert warned(read_market(monthly, roles={"BBB": "cash rate"}, risk_free_unit="fraction"), "by BBB")
