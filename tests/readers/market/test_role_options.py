"""The roles as the user sees them, and corrects them."""

import re

import numpy as np
import pandas as pd
import pytest

from tsallis_torch.portfolio import backtest, plan, write_report
from tsallis_torch.readers.market import Market, read_market


def test_the_table_of_columns(monthly, write, roles):
    market = read_market(write((100 * monthly).assign(RF=0.25, Volume=7e6).to_csv()), exclude="CCC")
    table = market.columns
    assert roles(market) == {
        "AAA": "asset",
        "BBB": "asset",
        "CCC": "ignored",
        "RF": "cash rate",
        "Volume": "ignored",
    }
    assert table["position"].tolist() == [2, 3, 4, 5, 6]
    assert table.loc["AAA", "why"] == "returns, in percent"
    assert table.loc["AAA", "yearly mean"] == pytest.approx(12 * monthly["AAA"].mean())
    assert table.loc["AAA", "volatility"] == pytest.approx(12**0.5 * monthly["AAA"].std())
    assert table.loc["RF", "yearly mean"] == pytest.approx(0.03)
    assert roles(market.without("AAA").complete())["AAA"] == "ignored"


def test_the_report_shows_the_roles(parts, tmp_path):
    made = plan(parts.droplevel(0, axis=1).iloc[:, [0, 2]], target=0.03, years=1)
    page = write_report(made, backtest(made), tmp_path)[0].read_text(encoding="utf-8")
    assert re.search(">Income Return</th><td[^>]*>ignored</td><td[^>]*>a part of Total Return", page)


def test_the_strict_way_in_guesses_nothing(monthly, roles):
    table = monthly.set_axis(["Value", "Dividend", "RF"], axis=1)
    market = Market(table, pd.Series(0.002, table.index, name="bills"), periods_per_year=12)
    assert roles(market) == {"Value": "asset", "Dividend": "asset", "RF": "asset", "bills": "cash rate"}
    assert market.returns is table
    assert market.warnings == ()
    doubts = Market(100 * table[::-1], None, 12).complete().warnings
    assert ["Value (a " in doubts[0], "out of order" in doubts[1], len(doubts)] == [True, True, 2]
    with pytest.raises(ValueError, match="periods_per_year='monthly'"):
        Market(table, None, "monthly")


@pytest.mark.parametrize("key", ["Preise", "preise", 5, "5"])
@pytest.mark.parametrize("role", ["asset", "ignored", "cash rate", "Cash", "price-index"])
def test_a_role_by_heading_or_position(key, role, monthly):
    market = read_market(monthly.assign(Preise=0.002), roles={key: role})
    assert ("Preise" in market.returns) == (role == "asset")
    assert (market.risk_free is not None) == ("ash" in role)
    assert market.columns.loc["Preise", "why"].startswith("as given")
    if role == "price-index":
        np.testing.assert_allclose(market.inflation("Preise"), 0.002)


def test_a_role_overrides_each_rule(bars, monthly, check):
    both = bars.assign(**{"Adj Close": bars["close"] * np.linspace(0.9, 1, 120)})
    check(read_market(both, roles={"Adj Close": "ignored"}), prices=bars["close"], names=False)
    table = monthly.assign(RF=0.002, Inflation=0.001)
    check(read_market(table, roles={"RF": "asset", "Inflation": "asset"}), returns=table)
    market = read_market([table, pd.Series(0.003, table.index, name="Mine")], roles={"Mine": "cash rate"})
    np.testing.assert_allclose(market.risk_free, 0.003)


def test_a_role_for_a_ticker_or_a_file(prices, write, check):
    prices.columns = ["AAA", "LOW", "CCC"]
    long = prices.rename_axis(columns="symbol").stack().rename("close").to_frame().assign(low=1.0)
    files = [write(prices[name].rename("Close").to_csv(), f"{name}.csv") for name in prices]
    for source in (long, long.unstack(), files):
        check(read_market(source, roles={"LOW": "ignored"}), prices=prices[["AAA", "CCC"]])
    check(read_market(long.assign(low=long["close"] - 1).unstack(), value_column="low"), prices=prices - 1)
    check(read_market(long.assign(RF=0.001), risk_free_column="none"), prices=prices)


def test_columns_with_one_name_are_reached_by_whole_heading_or_position(prices, write, check, under):
    path = write(under([["", "Long", "Short", "Short"], ["Date", "Bond", "Bond", "Bond"]], prices))
    with pytest.raises(ValueError, match=r"called Short Bond.*\{'4': 'asset'\}"):
        read_market(path)
    check(read_market(path, roles={4: "asset"}), prices=prices, names=False)
    check(read_market(path, roles={3: "ignored"}), prices=prices[["AAA", "CCC"]], names=False)
    check(read_market(path, assets=[4, "long bond"]), prices=prices[["CCC", "AAA"]], names=False)
    check(read_market(path, value_column=3), prices=prices["BBB"], names=False)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"AAA": "stock"}, "'stock'} is no role; choose one of asset, cash rate"),
        ({"AAA": None}, "is no role"),
        ({"ZZZ": "asset"}, "'ZZZ'.* names no column of numbers; give one of AAA, BBB and CCC"),
        ({9: "asset"}, "names no column"),
        ({"Date": "asset"}, "names no column"),
        (["AAA"], "must give a role for each column"),
        (dict.fromkeys(["AAA", "BBB"], "cash rate"), "AAA and BBB cannot all be the cash rate"),
        (dict.fromkeys(["AAA", "BBB", "CCC"], "ignored"), "no asset"),
    ],
)
def test_a_bad_role_is_refused(given, message, monthly):
    with pytest.raises(ValueError, match=message):
        read_market(monthly, roles=given)
