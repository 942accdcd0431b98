"""Each column's role: proposed by its name, confirmed by its numbers, shown, and open to correction."""

import re
from unicodedata import normalize

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tsallis_torch.portfolio import backtest, plan, write_report
from tsallis_torch.readers.market import Market, read_market, vocabulary


def funds(names, seed=0, rows=120, frequency="ME", start=None):
    """Return prices that share a common factor, and are otherwise separate random walks."""
    random = np.random.default_rng(seed)
    periods = {"B": 252, "W": 52, "ME": 12}[frequency]
    shocks = 0.7 * random.normal(size=(rows, 1)) + 0.7 * random.normal(size=(rows, len(names)))
    steps = 0.05 / periods + shocks * random.uniform(0.05, 0.3, len(names)) / periods**0.5
    first = start or random.uniform(8, 400, len(names))
    dates = pd.date_range("2010-01-01", periods=rows, freq=frequency, name="Date")
    return pd.DataFrame((first * np.exp(steps.cumsum(axis=0))).round(4), dates, names)


def roles(market):
    return market.columns["role"].to_dict()


def warned(market, *words):
    return any(all(word in warning for word in words) for warning in market.warnings)


WORDS = [
    *" ".join([*vocabulary._FIELD_WORDS.values(), *vocabulary._DETAIL_WORDS.values()]).split(),
    *vocabulary.DATE_WORDS,
    *vocabulary.ASSET_WORDS,
    *vocabulary.COUNTER_WORDS,
]
PHRASES = """Value, Dividend, Close, Adj Close, Open, High, Low, Price, NAV, Volume, Total Return, Cash,
Yield, High Yield, Income, Income Return, Capital Appreciation, Real assets, Assets, Real Price, Gold,
Gold (real), Gold Price, Gold Dividend, Gold TR, Value (reinvested), RF, T-Bills, SOFR, Euribor, CPI,
Inflation, DGS10, EURUSD, Earnings, Growth"""
NAMES = st.sampled_from(sorted({normalize("NFC", word).title() for word in WORDS})) | st.sampled_from(
    [phrase.strip() for phrase in PHRASES.split(",")]
)


@settings(max_examples=120)
@given(
    names=st.lists(NAMES, min_size=2, max_size=6, unique_by=vocabulary.fold),
    seed=st.integers(0, 10_000),
    rows=st.sampled_from([60, 250]),
    frequency=st.sampled_from(["B", "W", "ME"]),
    start=st.sampled_from([None, 100]),
)
def test_no_fund_is_lost_or_merged_without_a_warning(names, seed, rows, frequency, start):
    prices = funds(names, seed, rows, frequency, start)
    market = read_market(prices)
    assert sorted(market.columns.index) == sorted(names)
    for name in names:
        row = market.columns.loc[name]
        own = prices[name].pct_change()[1:]
        kept = row["role"] == "asset" and np.allclose(market.returns[row["name"]], own)
        assert kept or warned(market, name)


@pytest.mark.parametrize("frequency", ["B", "ME"])
@pytest.mark.parametrize(
    "names",
    [
        "Value, Dividend",
        "Real assets, Assets",
        "Close, Growth",
        "Close, Dividend, Cash, Yield",
        "Value, Momentum, Low",
        "Total Return, Fixed Income, High Yield",
        "US, US Dividend, EU, EU Dividend",
        "Price, Split, Inflation, Year",
    ],
)
def test_funds_are_assets_whatever_they_are_called(names, frequency, check):
    prices = funds(names.split(", "), frequency=frequency, start=100)
    check(read_market(prices), prices=prices)


def test_a_name_that_the_numbers_contradict_is_a_warning(check):
    prices = funds(["Value", "Dividend"]) * [1, 0.05]
    check(read_market(prices), prices=prices)
    assert warned(read_market(prices), "Dividend", "moves on its own")
    returns = prices.pct_change()[1:]
    check(read_market(returns), returns=returns)


@pytest.fixture
def parts():
    """Ten years of stocks and bonds, each as a total, its income and the rest, with bills and inflation."""
    random = np.random.default_rng(5)
    yields = 0.05 + random.normal(0, 0.002, 120).cumsum()
    columns = {}
    for name, income, risk in (
        ("Large Stocks", np.resize([0.001, 0.004, 0.002], 120), 0.045),
        ("Government Bonds", yields / 12, 0.015),
    ):
        capital = random.normal(0.002, risk, 120)
        columns[name, "Total Return"] = capital + income
        columns[name, "Capital Appreciation Return"] = capital
        columns[name, "Income Return"] = income
    columns["Government Bonds", "Yield"] = yields
    columns["(30-Day) Treasury Bills", ""] = (yields - 0.02) / 12
    columns["US Inflation", ""] = random.normal(0.002, 0.003, 120)
    return pd.DataFrame(columns, pd.date_range("2001-01-31", periods=120, freq="ME")).round(6)


def under(header, table):
    return "\n".join([*(",".join(row) for row in header), table.to_csv(header=False)])


SHORT = {
    "Total Return": "TR",
    "Capital Appreciation Return": "Cap App",
    "Income Return": "IR",
    "Yield": "Yld",
}
HEADERS = {
    "one row": lambda pairs: [["Date", *(f"Maker US {a} ({b})".replace(" ()", "") for a, b in pairs)]],
    "codes over names": lambda pairs: [
        ["", *(f"MK {a} {SHORT.get(b, '')} USD" for a, b in pairs)],
        ["", *(f"Maker® US {a} ({b})".replace(" ()", "") for a, b in pairs)],
    ],
    "assets over parts": lambda pairs: [["", *(a for a, _ in pairs)], ["Date", *(b for _, b in pairs)]],
    "merged assets over parts": lambda pairs: [
        ["", *("" if at and a == pairs[at - 1][0] else a for at, (a, _) in enumerate(pairs))],
        ["Date", *(b for _, b in pairs)],
    ],
}


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("header", HEADERS)
def test_parts_of_a_return_and_yields_are_no_assets(header, scale, parts, write, check):
    market = read_market(write(under(HEADERS[header](list(parts)), parts * scale)))
    check(market, returns=parts.xs("Total Return", axis=1, level=1), names=False)
    np.testing.assert_allclose(market.risk_free, parts.iloc[:, -2])
    assert market.columns["role"].tolist()[-3:] == ["ignored", "cash rate", "price index"]
    np.testing.assert_allclose(market.inflation(market.columns.index[-1]), parts.iloc[:, -1])
    assert market.warnings == ()


@pytest.mark.parametrize(
    ("names", "doubted"),
    [
        ("UK total, UK capital, UK income", False),
        ("Total Return, Capital Growth, Income Return", False),
        ("Gesamtrendite, Kursrendite, Zinsertrag", True),
    ],
)
def test_parts_under_other_names(names, doubted, parts, check):
    table = parts["Government Bonds"].iloc[:, :3].set_axis(names.split(", "), axis=1)
    market = read_market(table)
    check(market, returns=table.iloc[:, :1])
    assert bool(market.warnings) == doubted


def test_a_rate_beside_returns_is_for_each_period_or_is_a_yield(parts):
    table = parts.iloc[:, [0, 6, 7]].set_axis(["Stocks", "bond_rate", "bill_rate"], axis=1)
    market = read_market(table)
    assert roles(market) == {"Stocks": "asset", "bond_rate": "ignored", "bill_rate": "cash rate"}
    np.testing.assert_allclose(market.risk_free, table["bill_rate"])


def test_real_returns_under_a_merged_heading(parts, write, check):
    nominal = parts.xs("Total Return", axis=1, level=1)
    table = pd.concat([nominal, nominal.sub(parts.iloc[:, -1], axis=0)], axis=1)
    header = [["", "Nominal", "", "Real", ""], ["Date", "Stocks", "Bonds", "Stocks", "Bonds"]]
    check(read_market(write(under(header, table))), returns=nominal, names=False)


def test_a_price_among_its_real_twins_under_a_tall_heading(tmp_path, check):
    random = np.random.default_rng(6)
    price, cpi = np.array([[5], [12]]) * np.exp(random.normal(0, 0.025, (2, 50)).cumsum(axis=1))
    dividend = np.linspace(0.26, 0.33, 50)
    total = (price[1:] + dividend[1:] / 12) / price[:-1] - 1
    bonds = 1.004 + random.normal(0, 0.003, 50)
    columns = {
        "|Stock|Comp.|P": price,
        "||Dividend|D": dividend,
        "Consumer|Price|Index|CPI": cpi,
        "|Long|Interest|Rate": 5 + random.normal(0, 0.05, 50).cumsum(),
        "||Real|Price": 300 * price / cpi,
        "||Real|Dividend": 300 * dividend / cpi,
        "Real|Total|Return|Price": 300 * np.r_[1, 1 + total].cumprod() / cpi,
        "Monthly|Total|Bond|Returns": bonds,
        "Real|Total|Bond|Returns": bonds.cumprod() / cpi,
    }
    months = pd.date_range("1880-01-31", periods=50, freq="ME")
    header = np.array([["", "", "", "Date"], *(heading.split("|") for heading in columns)]).T
    body = np.column_stack([months.year + months.month / 100, *columns.values()])
    pd.DataFrame([*header.tolist(), *body.tolist()]).to_excel(tmp_path / "a.xlsx", header=False, index=False)
    market = read_market(tmp_path / "a.xlsx")
    check(market, returns=pd.Series(total, months[1:], name="Stock Comp. P"))
    np.testing.assert_allclose(market.inflation("CPI"), cpi[1:] / cpi[:-1] - 1)
    np.testing.assert_allclose(
        read_market(tmp_path / "a.xlsx", assets=["Monthly Total Bond Returns"], kind="gross-returns").returns,
        bonds[:, None] - 1,
    )


@pytest.mark.parametrize(
    ("name", "start"), [("TBILLS", 1), ("T-Bill Index", 100), ("3-Month Treasury Bill TR", 2345), ("RF", 7)]
)
def test_bills_as_a_level(name, start, check):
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


@pytest.mark.parametrize(
    "headings",
    [
        "基準価額(円),基準価額（分配金再投資）(円),分配金（税引前）(円),純資産総額（億円）",  # noqa: RUF001
        "NAV,NAV (dividends reinvested),Distribution,Net assets",
        "Kurs,Wert bei Wiederanlage,Ausschüttung,Fondsvolumen",
        "单位净值,复权单位净值,分红,规模",
        "Cena,Wartość z zyskiem,Wypłata,Aktywa",
        "Osuuden arvo,Kasvuarvo,Tuotto-osuus,Rahaston koko",
    ],
)
def test_a_column_with_the_dividends_reinvested(headings, write, check):
    wealth = funds(["fund"], frequency="B", start=10_000)["fund"]
    kept = np.where(np.arange(120) % 40 == 30, 0.97, 1)
    price = wealth * kept.cumprod()
    paid = (price / kept - price).where(kept < 1)
    table = pd.concat([price, wealth, paid, pd.Series(np.linspace(10, 14, 120), wealth.index)], axis=1)
    market = read_market(write(under([["Date", headings]], table), "fund.csv"))
    check(market, prices=wealth)
    assert market.last_prices["fund"] == pytest.approx(price.iloc[-1])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{d.month},{d.year},{p}"),
        ("", "{d.year},{d:%m},{p}"),
        ("", "{d.month}.0,{d.year}.0,{p}"),
        ("Month,Year,Stocks", '{d.month},"{d.year:,}",{p}'),
        ("", "{d.day},{d.month},{d.year},{p}"),
        ("Month,Year,Stocks", "{d:%b},{d.year},{p}"),
        ("Jahr;Monat;Kurs", "{d.year};{d:%B};{p}"),
        ("Yr,Mth,Level", "{d.year},{d.month},{p}"),
        ("Year,Period,Value", "{d.year},M{d:%m},{p}"),
    ],
)
def test_month_and_year_in_columns_of_their_own(header, row, write, check):
    level = funds(["A"], rows=30)["A"]
    text = "\n".join([header, *(row.format(d=date, p=price) for date, price in level.items())])
    check(read_market(write(text)), prices=level, names=False)


@pytest.mark.parametrize("header", ["Year,Quarter,A", "Vuosi,Nelj,A"])
def test_quarter_and_year(header, write, check):
    level = funds(["A"])["A"][2::3]
    rows = [f"{date.year},{date.quarter},{price}" for date, price in level.items()]
    check(read_market(write("\n".join([header, *rows]))), prices=level)


def test_small_whole_returns_beside_years_are_no_months(write):
    market = read_market(write("Year,A,B\n2020,5,3\n2021,12,-4\n2022,7,-2\n2022,7,-2"))
    assert list(market.returns) == ["A", "B"]


@pytest.fixture
def bars():
    close = funds(["close"], frequency="B")["close"]
    opening = close.shift().bfill()
    columns = {"open": opening, "high": np.fmax(opening, close) + 0.3, "low": np.fmin(opening, close) - 0.3}
    return pd.DataFrame(columns).assign(close=close)


def test_a_charts_overlays_are_no_assets(bars, check):
    other = funds(["X"], seed=1, frequency="B")["X"]
    chart = bars.assign(MA=bars["close"].rolling(9).mean())
    for field in ("Open", "High", "Low", "Close"):
        chart[f"COIN, VENUE: {field}"] = other
        chart[f"(A-B)/B, VENUE: {field}"] = other.pct_change()
    market = read_market(chart)
    check(market, prices=bars["close"], names=False)
    assert warned(market, "Left out", "COIN, VENUE: Close")
    few = chart[["close", "MA", "COIN, VENUE: Close"]].assign(RSI=other / other.iloc[0] * 50)
    check(read_market(few), prices=bars["close"], names=False)
    both = read_market(chart, roles={"COIN, VENUE: Close": "asset"})
    check(both, prices=chart[["close", "COIN, VENUE: Close"]], names=False)


@pytest.mark.parametrize("name", ["USDEUR", "EUR/USD", "GBPUSD=X", "USD per EUR", "Exchange rate", "DEXUSEU"])
def test_an_exchange_rate_is_no_asset_unless_there_is_no_other(name, check):
    prices = funds(["Stocks (USD)", "Bonds (EUR)", name])
    for source in (prices, [prices[[column]] for column in prices]):
        market = read_market(source)
        check(market, prices=prices.iloc[:, :2])
        assert warned(market, name, "exchange rate")
        assert warned(market, "Stocks (USD) in USD and Bonds (EUR) in EUR")
    check(read_market([prices[name], prices[name].rename("JPYUSD")]), prices=prices[[name] * 2], names=False)


def test_currencies_in_cells_or_in_a_column(prices, write):
    signed = prices.assign(AAA=prices["AAA"].map("${}".format), BBB=prices["BBB"].map("{} €".format))
    assert warned(read_market(write(signed.to_csv())), "AAA in USD and BBB in EUR")
    long = prices.rename_axis(columns="symbol").stack().rename("close").reset_index()
    assert warned(read_market(long.assign(currency=["USD", "USD", "CHF"] * 60)), "CCC in CHF")
    assert read_market(long.assign(currency="USD")).warnings == ()
    assert read_market(prices.set_axis(["A ($)", "B USD", "C"], axis=1)).warnings == ()


def test_a_yield_beside_prices(check):
    prices = funds(["Stocks", "High Yield"]) / [1, 20]
    yields = funds(["10-year yield"], seed=3, start=3)
    for source in (prices.join(yields), [prices, yields]):
        check(read_market(source), prices=prices)
        assert warned(read_market(source), "Left out 10-year yield")


@pytest.mark.parametrize("names", [["NAV", "Distribution"], ["Close", "Dividend Paid"]])
def test_a_monthly_distribution_may_wander(names, check):
    table = funds(names, start=50) * [1, 0.003]
    price, paid = table[names[0]], table[names[1]]
    check(read_market(table), returns=((price + paid) / price.shift() - 1)[1:], names=False)


def test_each_asset_beside_its_own_dividend(prices):
    paid = np.where(np.arange(60) == 30, 0.5, 0)
    market = read_market(prices.assign(**{"BBB Dividend": paid}))
    assert list(market.returns) == list(prices)
    given = read_market(prices.assign(Pagato=paid).iloc[:, [0, 1, 3, 2]], roles={"pagato": "dividend"})
    for found in (market, given):
        np.testing.assert_allclose(
            found.returns["BBB"], ((prices["BBB"] + paid) / prices["BBB"].shift() - 1)[1:]
        )


def test_the_table_of_columns(monthly, write):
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


def test_the_strict_way_in_guesses_nothing(monthly):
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


def test_columns_with_one_name_are_reached_by_whole_heading_or_position(prices, write, check):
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


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda returns: returns + 0.07, "a mean of"),
        (lambda returns: returns - 0.07, "a mean of -"),
        (lambda returns: np.expm1(12 * returns - 0.12), "a volatility of"),
        (lambda returns: returns / 100, "a volatility of 0.2%"),
    ],
)
def test_an_implausible_asset_is_named(change, words, monthly):
    assert read_market(monthly).warnings == ()
    assert warned(read_market(monthly.assign(BBB=change(monthly["BBB"]))), f"BBB ({words}")


def test_an_implausible_cash_rate_is_named(monthly):
    assert warned(read_market(monthly.assign(RF=0.026), risk_free_unit="fraction"), "31.2% a year by RF")
    assert warned(read_market(monthly, roles={"BBB": "cash rate"}, risk_free_unit="fraction"), "by BBB")
