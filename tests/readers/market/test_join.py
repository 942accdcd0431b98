"""Several files on one calendar, and the history that all assets share."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.readers.market import Market, read_market


@given(seed=st.integers(0, 10_000), absent=st.floats(0, 0.3))
def test_complete_equals_the_returns_between_shared_prices(seed, absent):
    random = np.random.default_rng(seed)
    prices = pd.DataFrame(
        np.exp(3 + random.normal(0, 0.02, (50, 3)).cumsum(0)), pd.bdate_range("2024-01-01", periods=50)
    )
    prices = prices.mask(random.random(prices.shape) < absent)
    prices.iloc[: random.integers(8), 1] = np.nan
    prices.iloc[50 - random.integers(8) :, 2] = np.nan
    expected = prices.dropna().pct_change().iloc[1:]
    complete = read_market(prices).complete()
    assert list(complete.returns.index) == list(expected.index)
    np.testing.assert_allclose(complete.returns, expected, atol=1e-12)
    assert complete.complete() is complete


def test_a_holiday_is_unknown_and_its_move_comes_next(prices):
    prices.iloc[10, 1] = np.nan
    returns = read_market(prices).returns["BBB"]
    assert np.isnan(returns[prices.index[10]])
    assert returns[prices.index[11]] == pytest.approx(prices.iloc[11, 1] / prices.iloc[9, 1] - 1)


def test_the_rate_is_compounded_with_the_returns(prices):
    prices.iloc[10, 1] = np.nan
    rate = read_market(prices.assign(RF=1e-4)).complete().risk_free
    assert rate[prices.index[11]] == pytest.approx(1.0001**2 - 1)
    assert rate[prices.index[12]] == 1e-4


def test_an_unknown_return_drops_its_row_and_is_never_zero(monthly, check):
    monthly.iloc[10, 1] = np.nan
    check(read_market(monthly).complete(), returns=monthly.dropna())


def test_late_and_delisted_assets_are_named_with_the_rows_lost(prices):
    prices.iloc[:20, 1] = prices.iloc[-5:, 2] = np.nan
    notes = " ".join(read_market(prices).complete().notes)
    assert "BBB starts late, with its first return on 2024-01-31: 20 rows lost" in notes
    assert "CCC ends early, on 2024-03-18: 5 rows lost" in notes
    assert "34 of 59 rows" in notes


def test_assets_that_never_overlap(prices):
    prices.iloc[:40, 1] = prices.iloc[30:, 2] = np.nan
    with pytest.raises(ValueError, match=r"no period.*BBB starts late.*CCC ends early"):
        read_market(prices).complete()


def test_a_market_made_by_hand(monthly):
    market = Market(monthly, None, 12)
    pd.testing.assert_frame_equal(market.complete().excess_returns(), monthly)
    with pytest.raises(ValueError, match="no finite value on 2015-01-31"):
        market.excess_returns(pd.Series(0.001, monthly.index[1:]))


@pytest.mark.parametrize("second", ["prices", "returns"])
def test_files_with_different_holidays(second, prices, write, check):
    first, other = prices["AAA"].drop(prices.index[[5, 20]]), prices["BBB"].drop(prices.index[[6, 30, 31]])
    written = other.rename("Close") if second == "prices" else other.pct_change().rename("Return")
    paths = [
        write(first.rename("Close").to_csv(), "AAA.csv"),
        write(written[::-1].to_csv(sep=";"), "BBB.csv"),
    ]
    check(read_market(paths).complete(), prices=pd.concat([first, other], axis=1, join="inner"))


def test_a_coin_beside_a_stock_trades_on_the_stocks_days(prices, check):
    coin = pd.Series(np.linspace(5, 9, 400), pd.date_range("2023-03-01", periods=400), name="Coin")
    market = read_market([prices, coin]).complete()
    check(market, prices=prices.join(coin))
    assert market.periods_per_year == 252


def test_months_dated_by_their_first_and_last_day(monthly, check):
    levels = 100 * (1 + monthly["AAA"]).cumprod()
    firsts = levels.set_axis(levels.index.to_period().start_time)
    check(read_market([firsts, monthly[["BBB", "CCC"]]]).complete(), returns=monthly[1:])


def test_months_that_end_on_different_trading_days(monthly, check):
    early = monthly["AAA"].set_axis(monthly.index - pd.Timedelta(days=2))
    check(
        read_market(pd.concat([early, monthly[["BBB", "CCC"]]], axis=1, sort=True)).complete(),
        returns=monthly,
    )


def test_daily_prices_beside_monthly_returns(monthly, check):
    days = pd.bdate_range("2014-12-10", "2018-06-12")
    daily = pd.Series(np.linspace(50, 90, len(days)), days, name="Daily")
    expected = monthly.join(daily.resample("ME").last().pct_change())[:"2018-05-31"]
    check(read_market([monthly, daily]).complete(), returns=expected)


def test_a_rate_from_a_file_of_its_own(monthly, write):
    quotes = pd.Series(4.0, pd.bdate_range("2014-01-01", "2019-06-01", name="DATE"), name="DTB3")
    market = read_market([monthly, write(quotes.to_csv())])
    assert list(market.returns) == list(monthly)
    assert (1 + market.risk_free["2017"]).prod() == pytest.approx(1.04, abs=1e-4)


def test_a_monthly_rate_is_spread_over_days(prices):
    rate = pd.Series(0.003, pd.date_range("2023-10-31", periods=5, freq="ME"), name="RF")
    market = read_market([prices, rate])
    assert (1 + market.risk_free["2024-02"]).prod() == pytest.approx(1.003)
    assert "The risk-free rate ends early, on 2024-02-29" in " ".join(market.complete().notes)


def test_a_history_in_overlapping_pieces(prices, check):
    check(read_market([prices[30:], prices[:35]]), prices=prices)
    with pytest.raises(ValueError, match=r"AAA is in more than one file.* on 2024-02-13"):
        read_market([prices[30:] * 2, prices[:35]])


def test_files_of_one_name_in_two_folders(prices, write):
    paths = [write(prices[name].rename("Close").to_csv(), f"{name}/prices.csv") for name in ("AAA", "BBB")]
    assert list(read_market(paths).returns) == ["AAA/prices.csv", "BBB/prices.csv"]


def test_a_table_without_dates_cannot_be_joined(monthly):
    with pytest.raises(ValueError, match="DataFrame 2: there is no column of dates"):
        read_market([monthly[["AAA"]], monthly[["BBB"]].reset_index(drop=True)])


@pytest.mark.parametrize("name", ["Rate", "Bank Rate"])
@pytest.mark.parametrize("scale", [1, 100])
def test_a_rate_that_is_listed_when_it_changes(monthly, check, name, scale):
    changes = pd.to_datetime(["2014-03-06", "2015-05-14", "2015-06-18", "2015-09-24", "2016-11-17"])
    rate = pd.Series([0.05, 0.04, 0.045, 0.02, 0.01], changes, name=name)
    market = read_market([monthly, scale * rate[::-1]])
    check(market, returns=monthly)
    assert market.periods_per_year == 12
    in_force = rate.reindex(pd.date_range("2014-03-06", "2018-12-31"), method="ffill")
    accrued = np.log1p(in_force).shift().resample("ME").sum() / 365.25
    np.testing.assert_allclose(market.risk_free[1:], np.expm1(accrued["2015-02":]))
    assert f"averages {in_force[:'2016-11-16'].mean():.2%} a year" in " ".join(market.notes)


def test_a_file_for_each_day(prices, check):
    days = [prices[at : at + 1].rename_axis(columns="symbol").stack().rename("close") for at in range(4)]
    market = read_market(days)
    check(market, prices=prices[:4])
    assert market.periods_per_year == 252


def test_a_file_too_short_for_one_shared_period_is_left_out(prices, monthly, check, warned):
    week = pd.Series(prices["AAA"].to_numpy()[:5], pd.bdate_range("2016-01-04", periods=5), name="New")
    market = read_market([monthly, week])
    check(market, returns=monthly)
    assert warned(market, "Left out New")


@pytest.mark.parametrize("days", [1, 10])
def test_an_asset_with_one_price_or_less_than_a_period_is_left_out(monthly, days):
    short = pd.Series(range(100, 100 + days), pd.bdate_range("2016-03-01", periods=days), name="New")
    market = read_market([(1 + monthly).cumprod() * 100, short])
    assert list(market.returns) == list(monthly)
    assert "Left out New, for having only one price, or less than one whole period." in market.warnings
