"""Each column's role: proposed by its name, and confirmed by its numbers."""

from unicodedata import normalize

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tsallis_torch.readers.market import read_market, vocabulary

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
def test_no_fund_is_lost_or_merged_without_a_warning(names, seed, rows, frequency, start, funds, warned):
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
def test_funds_are_assets_whatever_they_are_called(names, frequency, check, funds):
    prices = funds(names.split(", "), frequency=frequency, start=100)
    check(read_market(prices), prices=prices)


def test_a_name_that_the_numbers_contradict_is_a_warning(check, funds, warned):
    prices = funds(["Value", "Dividend"]) * [1, 0.05]
    check(read_market(prices), prices=prices)
    assert warned(read_market(prices), "Dividend", "moves on its own")
    returns = prices.pct_change()[1:]
    check(read_market(returns), returns=returns)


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
def test_parts_of_a_return_and_yields_are_no_assets(header, scale, parts, write, check, under):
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


def test_real_returns_under_a_merged_heading(parts, write, check, under):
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
def test_a_column_with_the_dividends_reinvested(headings, write, check, funds, under):
    wealth = funds(["fund"], frequency="B", start=10_000)["fund"]
    kept = np.where(np.arange(120) % 40 == 30, 0.97, 1)
    price = wealth * kept.cumprod()
    paid = (price / kept - price).where(kept < 1)
    table = pd.concat([price, wealth, paid, pd.Series(np.linspace(10, 14, 120), wealth.index)], axis=1)
    market = read_market(write(under([["Date", headings]], table), "fund.csv"))
    check(market, prices=wealth)
    assert market.last_prices["fund"] == pytest.approx(price.iloc[-1])


def test_a_charts_overlays_are_no_assets(bars, check, funds, warned):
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
def test_an_exchange_rate_is_no_asset_unless_there_is_no_other(name, check, funds, warned):
    prices = funds(["Stocks (USD)", "Bonds (EUR)", name])
    for source in (prices, [prices[[column]] for column in prices]):
        market = read_market(source)
        check(market, prices=prices.iloc[:, :2])
        assert warned(market, name, "exchange rate")
        assert warned(market, "Stocks (USD) in USD and Bonds (EUR) in EUR")
    check(read_market([prices[name], prices[name].rename("JPYUSD")]), prices=prices[[name] * 2], names=False)


def test_a_yield_beside_prices(check, funds, warned):
    prices = funds(["Stocks", "High Yield"]) / [1, 20]
    yields = funds(["10-year yield"], seed=3, start=3)
    for source in (prices.join(yields), [prices, yields]):
        check(read_market(source), prices=prices)
        assert warned(read_market(source), "Left out 10-year yield")


@pytest.mark.parametrize("names", [["NAV", "Distribution"], ["Close", "Dividend Paid"]])
def test_a_monthly_distribution_may_wander(names, check, funds):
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
