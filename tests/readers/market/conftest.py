import numpy as np
import pandas as pd
import pytest

from tsallis_torch import DataWarning


@pytest.fixture(autouse=True)
def _doubts_are_checked_in_the_result(recwarn):
    """Keep the reader's doubts out of pytest's summary, and let no other warning hide among them."""
    yield
    assert [caught.message for caught in recwarn if caught.category is not DataWarning] == []


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def prices():
    """Sixty trading days of three assets, in whole cents, one of them above a thousand."""
    steps = np.random.default_rng(0).normal(0, 0.01, (60, 3))
    values = (np.array([1000, 50, 20]) * np.exp(steps.cumsum(axis=0))).round(2)
    return pd.DataFrame(values, pd.bdate_range("2024-01-02", periods=60, name="Date"), ["AAA", "BBB", "CCC"])


@pytest.fixture
def monthly():
    """Four years of monthly returns, in whole basis points."""
    values = np.random.default_rng(1).normal(0.01, 0.05, (48, 3)).round(4)
    return pd.DataFrame(
        values, pd.date_range("2015-01-31", periods=48, freq="ME", name="Date"), ["AAA", "BBB", "CCC"]
    )


@pytest.fixture
def check():
    """Assert that a market holds the given returns, or those of the given prices."""

    def check(market, *, prices=None, returns=None, names=True):
        if returns is None:
            returns = (prices / prices.shift() - 1).iloc[1:]
        returns = pd.DataFrame(returns)
        if names:
            assert list(market.returns) == list(returns)
        assert list(market.returns.index) == list(returns.index)
        np.testing.assert_allclose(market.returns, returns, rtol=0, atol=1e-12)

    return check


@pytest.fixture(scope="session")
def funds():
    """Make prices that share a common factor, and are otherwise separate random walks."""

    def funds(names, seed=0, rows=120, frequency="ME", start=None):
        random = np.random.default_rng(seed)
        periods = {"B": 252, "W": 52, "ME": 12}[frequency]
        shocks = 0.7 * random.normal(size=(rows, 1)) + 0.7 * random.normal(size=(rows, len(names)))
        steps = 0.05 / periods + shocks * random.uniform(0.05, 0.3, len(names)) / periods**0.5
        first = start or random.uniform(8, 400, len(names))
        dates = pd.date_range("2010-01-01", periods=rows, freq=frequency, name="Date")
        return pd.DataFrame((first * np.exp(steps.cumsum(axis=0))).round(4), dates, names)

    return funds


@pytest.fixture(scope="session")
def roles():
    """Give a market's roles by heading."""

    def roles(market):
        return market.columns["role"].to_dict()

    return roles


@pytest.fixture(scope="session")
def warned():
    """Tell whether one of a market's warnings has all the words."""

    def warned(market, *words):
        return any(all(word in warning for word in words) for warning in market.warnings)

    return warned


@pytest.fixture(scope="session")
def under():
    """Give the text of a table under some header rows."""

    def under(header, table):
        return "\n".join([*(",".join(row) for row in header), table.to_csv(header=False)])

    return under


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


@pytest.fixture
def bars(funds):
    close = funds(["close"], frequency="B")["close"]
    opening = close.shift().bfill()
    columns = {"open": opening, "high": np.fmax(opening, close) + 0.3, "low": np.fmin(opening, close) - 0.3}
    return pd.DataFrame(columns).assign(close=close)
