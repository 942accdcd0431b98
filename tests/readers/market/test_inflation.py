"""A price index is no asset, and stays within reach."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tsallis_torch.readers.market import read_market


@pytest.fixture
def rises(monthly):
    return pd.Series(np.random.default_rng(4).normal(0.003, 0.002, 48), monthly.index)


def test_a_level_beside_returns(monthly, rises, check):
    table = monthly.assign(CPI=100 * (1 + rises).cumprod())
    for source in (table, table.reset_index(drop=True)):
        market = read_market(source)
        assert list(market.complete().returns) == list(monthly)
        assert len(market.complete().returns) == 48
        np.testing.assert_allclose(market.inflation("cpi"), [np.nan, *rises[1:]])


@pytest.mark.parametrize("option", [{"assets": "AAA"}, {"exclude": "Preise"}])
@pytest.mark.parametrize("long", [False, True])
def test_any_column_that_is_left_out(option, long, monthly, rises):
    table = 100 * (1 + monthly.assign(Preise=rises)).cumprod()
    market = read_market(
        table.rename_axis(columns="symbol").stack().rename("close") if long else table, **option
    )
    np.testing.assert_allclose(market.inflation("Preise"), rises[1:])
    with pytest.raises(ValueError, match=r"no price index called HICP.*Preise"):
        market.inflation("HICP")


def test_an_asset_can_be_set_aside_later(monthly, rises):
    market = read_market(monthly.assign(Preise=rises)).without("preise")
    assert list(market.returns) == list(monthly)
    np.testing.assert_allclose(market.inflation("Preise"), rises)


@pytest.mark.parametrize("scale", [1, 100])
def test_rates_of_inflation(scale, monthly, rises):
    np.testing.assert_allclose(
        read_market(monthly.assign(Inflation=scale * rises)).inflation("Inflation"), rises
    )
    yearly = np.linspace(0.02, 0.04, 48)
    found = read_market(monthly.assign(Inflation=scale * yearly)).inflation("Inflation")
    np.testing.assert_allclose((1 + found) ** 12 - 1, yearly)


def test_a_file_of_its_own_dated_by_first_days(monthly, rises):
    level = (100 * (1 + rises).cumprod()).set_axis(monthly.index.to_period().start_time).rename("CPIAUCSL")
    np.testing.assert_allclose(
        read_market([monthly, level[:-2]]).inflation("CPIAUCSL"), [np.nan, *rises[1:-2], np.nan, np.nan]
    )
    assert list(read_market(level).returns) == ["CPIAUCSL"]


def test_a_monthly_index_beside_daily_prices_with_a_holiday(prices):
    level = pd.Series([100, 101, 103, 104], pd.date_range("2023-12-01", periods=4, freq="MS"), name="CPI")
    prices.loc["2024-02-14", "BBB"] = np.nan
    found = read_market([prices, level]).complete().inflation("CPI")
    assert (1 + found["2024-02"]).prod() == pytest.approx(103 / 101)


@pytest.mark.parametrize("start", [1, 12, 100])
@pytest.mark.parametrize("pace", [0.001, 0.004, 0.01])
def test_a_level_that_is_called_inflation(start, pace):
    months = pd.date_range("2000-01-31", periods=120, freq="ME")
    rises, returns = np.random.default_rng(5).normal([pace, 0.01], [0.001, 0.04], (120, 2)).T
    table = pd.DataFrame({"AAA": returns, "Inflation": start * (1 + rises).cumprod()}, months)
    np.testing.assert_allclose(read_market(table).inflation("Inflation")[1:], rises[1:])


@given(st.integers(0, 2**32 - 1), st.floats(2, 25))
@example(18551, 2.0)
@settings(max_examples=25, deadline=None, derandomize=True)
def test_a_wandering_rate_is_no_level(seed, usual):
    random = np.random.default_rng(seed)
    rates = usual * np.exp(random.normal(0, 0.05, 120).cumsum())
    table = pd.DataFrame({"AAA": random.normal(0.01, 0.04, 120), "Inflation rate": rates})
    market = read_market(table, periods_per_year=12, roles={2: "price index"})
    found = market.inflation("Inflation rate")
    # A rate that hardly wanders may pass for each month's, and is then implausible.
    warned = any(text.startswith("Prices rise by") for text in market.warnings)
    assert np.allclose((1 + found) ** 12 - 1, rates / 100) or (warned and np.allclose(found, rates / 100))


def test_inflation_that_markets_have_not_shown(monthly, rises):
    assert read_market(monthly.assign(Inflation=rises)).warnings == ()
    (warning,) = read_market(monthly.assign(Inflation=rises + 0.02)).warnings
    assert warning.startswith(f"Prices rise by {12 * (rises.mean() + 0.02):.1%} a year by Inflation")


def test_returns_in_real_terms_are_marked(monthly, rises, write):
    table = monthly.set_axis(["Real Shares", "Bonds (real)", "Real Estate"], axis=1)
    market = read_market(table.assign(**{"Real Bills": rises - 0.003}))
    assert market.real == ("Real Shares", "Bonds (real)", "Real Bills")
    np.testing.assert_allclose(market.risk_free, rises - 0.003)
    assert read_market(write(f"Real total returns\n\n{monthly.to_csv()}")).real == tuple(monthly)


@pytest.mark.parametrize("name", ["Real assets", "Real Return Fund", "Realty"])
def test_a_funds_name_does_not_make_its_returns_real(monthly, name):
    assert read_market(monthly.rename(columns={"AAA": name})).real == ()
