"""Kind, unit, frequency, the risk-free rate, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.readers.market import read_market


@given(
    calendar=st.sampled_from(
        [("B", 252), ("D", 365), ("W-FRI", 52), ("MS", 12), ("BME", 12), ("QE", 4), ("YE", 1)]
    ),
    volatility=st.floats(0.04, 0.35),
    form=st.sampled_from(["prices", "fraction", "percent"]),
    assets=st.integers(1, 6),
    seed=st.integers(0, 1000),
)
def test_kind_unit_and_frequency_are_worked_out(calendar, volatility, form, assets, seed):
    code, periods = calendar
    draws = np.random.default_rng(seed).normal(0.05 / periods, volatility / periods**0.5, (60, assets))
    returns = pd.DataFrame(np.expm1(draws), pd.date_range("1960-01-01", periods=60, freq=code))
    table = {"prices": 30 * (1 + returns).cumprod(), "fraction": returns, "percent": 100 * returns}[form]
    market = read_market(table)
    assert market.periods_per_year == periods
    np.testing.assert_allclose(market.returns.iloc[-59:], returns.iloc[1:], atol=1e-12)


def test_each_decision_is_noted_and_can_be_overridden(monthly, check):
    notes = " ".join(read_market(monthly).notes)
    assert all(words in notes for words in ("are returns", "fractions", "monthly", "kind=", "unit="))
    check(read_market(monthly, unit="percent"), returns=monthly / 100)
    check(read_market(1 + monthly, kind="prices"), prices=1 + monthly)
    check(read_market(1 + monthly, kind="gross-returns"), returns=monthly)
    check(read_market(np.log1p(monthly), kind="log-returns"), returns=monthly)
    assert read_market(monthly, periods_per_year=13).periods_per_year == 13


def test_percent_signs_settle_the_unit_of_their_column(monthly, write, check):
    signed = monthly.assign(BBB=monthly["BBB"].map("{:.2%}".format))
    check(read_market(write(signed.to_csv())), returns=monthly)
    check(read_market(write(monthly.map("{:.2%}".format).to_csv())), returns=monthly)


def test_cash_and_all_positive_returns_are_not_prices(monthly, check):
    check(read_market(monthly.assign(Cash=0.002)), returns=monthly.assign(Cash=0.002))
    check(read_market(monthly.abs()), returns=monthly.abs())


def test_log_returns_are_known_by_their_name(monthly, check):
    check(read_market(np.log1p(monthly["AAA"]).rename("log_return")), returns=monthly["AAA"], names=False)


def test_doubtful_values_are_refused_or_warned_of(monthly, prices):
    with pytest.raises(ValueError, match="kind=gross-returns"):
        read_market(1 + monthly / 100)  # as calm as a price that is pegged to 1
    with pytest.raises(ValueError, match="Level would be prices"):
        read_market(monthly.assign(Level=np.linspace(100, 150, 48)))
    cumulative = pd.Series(np.linspace(-0.1, 0.2, 60), prices.index, name="AAA")
    assert "cumulative" in read_market(cumulative).warnings[0]
    monthly.iloc[3, 1] = -1.5
    with pytest.raises(ValueError, match="BBB returns -150% on 2015-04-30"):
        read_market(monthly)


@pytest.mark.parametrize("rows", [5, 60])
@pytest.mark.parametrize("price", [0, -3.5])
def test_a_non_positive_price_is_named(price, rows, prices):
    prices.iloc[2, 1] = price
    with pytest.raises(ValueError, match=r"BBB has the non-positive price .* on 2024-01-04"):
        read_market(prices[:rows])
    assert list(read_market(prices[:rows], exclude="bbb").returns) == ["AAA", "CCC"]


def test_a_duplicate_date_is_named(prices, write):
    twice = pd.concat([prices, prices.iloc[[2]] + 1])
    with pytest.raises(
        ValueError, match="duplicate date 2024-01-04 for AAA, BBB and CCC, in line 4 and line 62"
    ):
        read_market(write(twice.to_csv()))
    long = prices.rename_axis(columns="symbol").stack().rename("price")
    with pytest.raises(ValueError, match="duplicate date 2024-01-03 for BBB"):
        read_market(write(pd.concat([long, long.iloc[[4]] + 1]).to_csv()))


def test_an_ambiguous_date_order_is_named(write):
    path = write("Date,AAA\n01/02/2024,10\n01/03/2024,11\n01/04/2024,12\n")
    with pytest.raises(ValueError, match=r"AAA.*01/02/2024.*date_order=dmy"):
        read_market(path)
    assert read_market(path, date_order="dmy").returns.index[-1] == pd.Timestamp("2024-04-01")
    assert read_market(path, date_order="mdy").returns.index[-1] == pd.Timestamp("2024-01-04")


@pytest.mark.parametrize("row", [1, 30, 60])
@pytest.mark.parametrize("cell", ["2024-02-31", "", "2024-0x-11"])
def test_a_row_with_a_spoilt_date_is_never_skipped(row, cell, prices, write):
    lines = prices.to_csv().splitlines()
    lines[row] = cell + lines[row][10:]
    with pytest.raises(ValueError, match=f"line {row + 1}: .*date"):
        read_market(write("\n".join(lines)))


def test_a_split_and_a_long_pause_get_a_warning(prices):
    assert read_market(prices).warnings == ()
    prices.iloc[30:, 1] /= 2
    prices.iloc[5:25, 2] = np.nan
    pause, jump = read_market(prices).warnings
    assert "BBB" in jump
    assert "2024-02-13" in jump
    assert "CCC between 2024-01-08 and 2024-02-06" in pause


def test_intraday_prices_become_daily(prices, check):
    morning = (prices * 1.01).set_axis(prices.index + pd.Timedelta(hours=10))
    evening = prices.set_axis(prices.index + pd.Timedelta(hours=16))
    market = read_market(pd.concat([evening, morning]))
    check(market, prices=prices)
    assert "last price" in market.warnings[0]


@pytest.mark.parametrize("index", [False, True])
def test_a_table_without_dates_is_read_in_row_order(index, monthly, write):
    table = monthly.assign(RF=0.002).reset_index(drop=True)
    for source in (table, write(table.to_csv(index=index))):
        market = read_market(source).complete()
        pd.testing.assert_frame_equal(market.returns, table.drop(columns="RF"), check_column_type=False)
        np.testing.assert_allclose(market.risk_free, 0.002)
        assert market.periods_per_year == 12
        assert "periods_per_year" in market.warnings[0]
        assert read_market(source, periods_per_year=4).warnings == ()


def test_prices_without_dates_are_not_taken_for_years_or_day_numbers(write):
    for start in (1990, 41_000):
        market = read_market(write("A,B\n" + "\n".join(f"{start + k * k},{50 + k}" for k in range(8))))
        assert list(market.returns) == ["A", "B"]


def test_a_volume_is_never_an_asset(prices, check):
    check(read_market(prices.assign(Volume=1e6)), prices=prices)
    with pytest.raises(ValueError, match="none of Open, High and Low is a closing price"):
        read_market(prices.set_axis(["Open", "High", "Low"], axis=1))


def test_names_that_are_fields_can_be_assets(prices, check):
    numbered = prices.set_axis(["Price 1", "Price 2", "Price 3"], axis=1)
    check(read_market(numbered), prices=numbered)
    beside = prices.rename(columns={"AAA": "Close"})
    check(read_market(beside, assets="Close,BBB"), prices=beside[["Close", "BBB"]])


def test_returns_of_two_frequencies_in_one_table_are_refused(monthly):
    daily = pd.Series(np.resize([0.01, -0.01], 900), pd.bdate_range("2015-01-01", periods=900), name="Daily")
    with pytest.raises(ValueError, match="Daily has 252 returns a year and AAA has 12"):
        read_market(pd.concat([daily, monthly], axis=1, sort=True))


def test_a_dividend_line_is_no_duplicate(write):
    text = "Date,Open,Close\n2024-01-05,1,12\n2024-01-04,0.24 Dividend,\n2024-01-04,1,10\n2024-01-03,1,8"
    assert read_market(write(text)).returns["data"].tolist() == pytest.approx([0.25, 0.2])


def test_frames_of_every_index(monthly, check):
    check(read_market(monthly.to_period()), returns=monthly)
    check(read_market(monthly.tz_localize("Asia/Tokyo")), returns=monthly)
    check(read_market(monthly.set_axis(monthly.index.date)), returns=monthly)
    check(read_market(monthly.set_axis(monthly.index.year * 100 + monthly.index.month)), returns=monthly)
    check(read_market(monthly.reset_index().iloc[::-1]), returns=monthly)
    check(read_market(monthly.astype("Float64")), returns=monthly)
    check(read_market(monthly.astype(object)), returns=monthly)
    parts = monthly.assign(Year=monthly.index.year, Month=monthly.index.month).reset_index(drop=True)
    check(read_market(parts), returns=monthly)


def test_the_callers_frame_is_left_alone(prices):
    prices.iloc[3, 0] = -999
    before = prices.copy()
    read_market(prices).complete()
    pd.testing.assert_frame_equal(prices, before)


def test_assets_are_kept_in_the_order_asked(prices, write, check):
    path = write(prices.assign(Spoilt=["oops"] + [1] * 59).to_csv())
    check(read_market(path, assets="ccc, AAA"), prices=prices[["CCC", "AAA"]])
    check(read_market(path, exclude=["Spoilt"]), prices=prices)


def test_columns_can_be_named(prices, write, check):
    long = prices.rename_axis(index="When", columns="What").stack().rename("Bid").reset_index()
    long = long.assign(Ask=long["Bid"] + 1, Date=pd.Timestamp("2024-06-01"), Name="x")
    market = read_market(
        write(long.to_csv(index=False)), date_column="when", asset_column=2, value_column="Bid"
    )
    check(market, prices=prices)


@pytest.mark.parametrize(
    "option",
    ["kind", "unit", "date_order", "decimal", "separator", "encoding", "table", "assets", "exclude", "excess",
     "risk_free_column", "risk_free_unit", "date_column", "asset_column", "value_column", "periods_per_year"],
)  # fmt: skip
def test_a_wrong_override_is_named(option, prices, write):
    with pytest.raises(ValueError, match=f"{option}=wrong"):
        read_market(write(prices.to_csv()), **{option: "wrong"})


def test_the_limit_on_assets(prices):
    many = pd.DataFrame(np.tile(prices.iloc[:4, :1], 2001), prices.index[:4]).add_prefix("S")
    with pytest.raises(ValueError, match="2,001 assets are over the limit of 2,000"):
        read_market(many)


def test_the_rate_is_subtracted_once(monthly):
    market = read_market(monthly.rename(columns={"AAA": "Mkt-RF"}).assign(RF=0.002))
    assert market.excess == ("Mkt-RF",)
    np.testing.assert_allclose(market.excess_returns(), monthly - [0, 0.002, 0.002])
    np.testing.assert_allclose(market.excess_returns(0.001), monthly - [0, 0.001, 0.001])
    assert read_market(monthly, excess=True).excess == ("AAA", "BBB", "CCC")
    assert read_market(monthly, excess="bbb").excess == ("BBB",)
    assert read_market(monthly.add_suffix(" excess"), excess="none").excess == ()


def test_tickers_called_rf_and_cma_are_stocks(monthly, check):
    banks = monthly.set_axis(["RF", "CMA", "JPM"], axis=1)
    market = read_market(banks)
    check(market, returns=banks)
    assert (market.risk_free, market.excess) == (None, ())
    assert list(read_market(monthly.assign(RF=0.002), risk_free_column="none").returns)[-1] == "RF"


@pytest.mark.parametrize(
    ("name", "value"), [("RF", 0.0025), ("RF", 0.25), ("Risk free", 3.04), ("rf", 0.0304), ("TB3MS", 3.04)]
)
def test_the_unit_of_a_rate_beside_prices(name, value, monthly):
    market = read_market((100 * (1 + monthly).cumprod()).assign(**{name: value}))
    assert list(market.returns) == list(monthly)
    assert market.risk_free.mean() == pytest.approx(0.0025, rel=0.01)


def test_a_named_rate_column_and_unit(monthly):
    market = read_market(monthly.assign(Bills=0.1), risk_free_column="bills", risk_free_unit="percent")
    np.testing.assert_allclose(market.risk_free, 0.001)


def test_a_yearly_quote_applies_to_the_period_after_it(monthly):
    quotes = np.where(np.arange(48) < 10, 0.0, 5.0)
    rate = read_market(monthly.assign(DGS1MO=quotes)).risk_free
    assert (rate.iloc[:11] == 0).all()
    assert rate.iloc[11] == pytest.approx(1.05 ** (31 / 365.25) - 1)
