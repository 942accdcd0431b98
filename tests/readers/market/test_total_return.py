"""Dividends, splits and a table's own changes, against the wealth of a holder who reinvests."""

import numpy as np
import pandas as pd
import pytest

from tsallis_torch.readers.market import Market, read_market


@pytest.fixture
def stock():
    """Two years of a share in whole cents that pays every quarter, and splits 3 for 2 on row 300."""
    rows = 500
    dividend = np.where(np.arange(rows) % 63 == 40, 0.9, 0.0)
    split = np.where(np.arange(rows) == 300, 1.5, 1.0)
    close, shares = [100.0], [1.0]
    for row, move in enumerate(np.random.default_rng(3).normal(0, 0.008, rows - 1), 1):
        close.append(round(close[-1] * (1 + move) / split[row] - dividend[row], 2))
        shares.append(shares[-1] * split[row] * (1 + dividend[row] / close[-1]))
    table = {"Close": close, "Dividend": dividend, "Split": split, "wealth": np.multiply(close, shares)}
    return pd.DataFrame(table, pd.bdate_range("2020-01-01", periods=rows, name="Date"))


def said(market):
    return " ".join([*market.notes, *market.warnings])


@pytest.mark.parametrize("newest_first", [False, True])
def test_dividends_and_splits_are_counted(newest_first, stock, write, check):
    table = stock[["Close", "Dividend", "Split"]][:: -1 if newest_first else 1]
    market = read_market(write(table.to_csv()))
    check(market, prices=stock["wealth"], names=False)
    assert "total returns, with the dividends in the column Dividend" in said(market)
    assert market.warnings == ()
    assert market.last_prices.tolist() == [stock["Close"].iloc[-1]]


def test_a_named_column_is_read_as_it_stands(stock, check):
    market = read_market(stock[["Close", "Dividend"]][:290], value_column="Close")
    check(market, prices=stock["Close"][:290], names=False)
    assert "leave out value_column=NAME" in market.warnings[0]


def test_each_asset_of_a_long_or_wide_table_gets_its_own_dividends(stock, check):
    fields = stock[["Close", "Dividend", "Split"]]
    table = pd.concat({"A": fields, "B": fields.assign(Dividend=0.0)}, names=["ticker"])
    unpaid = stock["Close"] * stock["Split"].cumprod()
    for source in (table.reset_index(), table.unstack(0)):
        check(read_market(source), prices=pd.DataFrame({"A": stock["wealth"], "B": unpaid}))


def test_a_history_in_pieces_has_no_seam(stock, check):
    table = stock[["Close", "Dividend", "Split"]].assign(Symbol="A")
    check(read_market([table[200:], table[:250]]), prices=stock["wealth"], names=False)


def test_a_dividend_on_a_line_of_its_own(stock, check):
    paid = stock.loc[stock["Dividend"] > 0, ["Dividend"]]
    table = pd.concat([stock[["Close", "Split"]], paid]).sort_index()
    check(read_market(table), prices=stock["wealth"], names=False)


@pytest.mark.parametrize(("splits", "digits"), [("Split", 6), ("Stock Splits", 2)])
def test_dividends_are_not_counted_twice(splits, digits, stock, check):
    adjusted = (stock["wealth"] * stock["Close"].iloc[-1] / stock["wealth"].iloc[-1]).round(digits)
    market = read_market(
        pd.DataFrame({"Close": adjusted, "Dividends": stock["Dividend"], splits: stock["Split"]})
    )
    check(market, prices=adjusted, names=False)
    assert "adjusted for dividends already" in said(market)


def test_an_adjusted_close_is_read_and_the_plain_one_is_traded(stock, check):
    market = read_market(stock.rename(columns={"wealth": "Adj Close"}))
    check(market, prices=stock["wealth"], names=False)
    assert market.complete().last_prices.tolist() == [stock["Close"].iloc[-1]]


def test_last_prices_are_each_assets_own(prices, monthly):
    prices.iloc[-3:, 1] = np.nan
    assert read_market([prices[30:], prices[:35]]).last_prices.equals(prices.ffill().iloc[-1])
    assert read_market(monthly).last_prices.isna().tolist() == [True] * 3
    assert Market(monthly, None, 12).last_prices.isna().tolist() == [True] * 3


@pytest.mark.parametrize("name", ["pre_close", "Change", "% Change", "Total Return", "adj_factor"])
def test_the_tables_own_change_corrects_an_unadjusted_close(name, stock):
    growth = stock["wealth"] / stock["wealth"].shift()
    stated = {
        "pre_close": (stock["Close"] / growth).round(2),
        "Change": (stock["Close"] - stock["Close"] / growth).round(2),
        "% Change": (100 * (growth - 1)).round(2),
        "Total Return": growth - 1,
        "adj_factor": stock["wealth"] / stock["Close"],
    }
    market = read_market(stock[["Close"]].assign(**{name: stated[name]}))
    np.testing.assert_allclose(market.returns.iloc[:, 0], growth[1:] - 1, atol=1e-4)
    assert name in said(market)


def test_missing_rows_are_not_taken_for_dividends(stock, check):
    table = stock[["Close"]][:290].assign(Change=stock["Close"].diff()).drop(stock.index[[50, 100, 101, 200]])
    market = read_market(table)
    check(market, prices=table["Close"], names=False)
    assert "a row is missing" in market.warnings[0]


def test_a_change_over_another_period_is_not_believed(stock, check):
    weekly = stock[["Close"]][:290].assign(Change=stock["Close"].diff())[::5]
    market = read_market(weekly)
    check(market, prices=weekly["Close"], names=False)
    assert "do not match Change" in market.warnings[0]


@pytest.fixture
def century(monthly):
    """An index with its yearly dividend, the price level, and the index in real terms."""
    level = 100 * (1 + monthly["AAA"]).cumprod()
    cpi = pd.Series(50 * 1.003 ** np.arange(48), monthly.index)
    columns = {
        "SP500": level,
        "Dividend": np.linspace(4, 5, 48),
        "Earnings": np.linspace(8, 9, 48),
        "CPI": cpi,
    }
    return pd.DataFrame(columns).assign(**{"Real Price": level / cpi * 60})


def test_the_nominal_price_and_a_yearly_dividend(century, write, check):
    total = (century["SP500"] + century["Dividend"] / 12) / century["SP500"].shift() - 1
    check(read_market(century, assets="sp500"), returns=total[1:].rename("SP500"))
    check(read_market(century), returns=total[1:].rename("SP500"))
    check(read_market(century[["SP500", "Dividend"]]), returns=total[1:].rename("SP500"))
    stacked = ",S&P,,,Consumer,\n,Comp.,Dividend,Earnings,Prices,Real\nDate,P,D,E,CPI,Price\n"
    path = write(stacked + century.to_csv(header=False))
    market = read_market(path)
    check(market, returns=total[1:].rename("S&P Comp. P"))
    np.testing.assert_allclose(market.inflation("cpi"), 0.003)
    real = read_market(path, value_column="Real Price")
    check(real, prices=century["Real Price"], names=False)
    assert "Real Price is adjusted for inflation" in said(real)


def test_an_asset_in_real_terms_gives_way_to_its_nominal_twin(prices):
    prices.columns = ["Gold", "Gold (real)", "Real Estate"]
    assert list(read_market(prices).returns) == ["Gold", "Real Estate"]


def test_a_fund_may_be_called_dividend(prices, check):
    funds = prices[["BBB", "CCC"]].set_axis(["Growth", "Dividend"], axis=1)
    check(read_market(funds), prices=funds)
    funds = (prices[["AAA", "CCC"]] * [5, 1]).set_axis(["SP500", "Dividend Aristocrats"], axis=1)
    check(read_market(funds), prices=funds)


@pytest.mark.parametrize(
    ("name", "warned"),
    [
        ("^GSPC", True),
        ("FTSE 100", True),
        ("Stock index", True),
        ("^SP500TR", False),
        ("MSCI World Net", False),
        ("DAX index", False),
        ("DOW", False),
    ],
)
def test_a_lone_index_without_dividends(name, warned, prices):
    assert ("without its dividends" in said(read_market(prices["AAA"].rename(name)))) == warned


@pytest.mark.parametrize(
    "name", ["Dividend Paid", "Ex-Dividend Amount", "Distribution per share", "Div (USD)"]
)
def test_names_of_dividends(name, stock, check):
    table = stock[["Close", "Dividend"]][:290].rename(columns={"Dividend": name})
    for source in (table, table.assign(**{"Adj Close": table["Close"]})):
        check(read_market(source), prices=stock["wealth"][:290], names=False)
    spoilt = read_market(table.astype(object).mask(table == 0.9, "see note"))
    assert f"{name} was not used" in spoilt.warnings[0]


def test_a_price_beside_its_changes(prices, check):
    nav = prices["AAA"].rename("NAV")
    check(
        read_market(
            pd.DataFrame({"NAV": nav, "NAV Change": nav.diff(), "NAV Change %": 100 * nav.pct_change()})
        ),
        prices=nav,
    )


def test_a_dividend_yield_gets_a_warning(stock, check):
    market = read_market(stock[["Close"]][:290].assign(**{"Dividend Yield": 3.6}))
    check(market, prices=stock["Close"][:290], names=False)
    assert "leave those dividends out" in market.warnings[0]


def test_a_spoilt_dividend_in_a_long_table_is_a_warning(prices, check, warned):
    long = prices.rename_axis(columns="symbol").stack().rename("close").reset_index().assign(dividend="0")
    long.loc[50, "dividend"] = "0.5x"
    market = read_market(long)
    check(market, prices=prices)
    assert warned(market, "dividend was not used", "'0.5x'")
