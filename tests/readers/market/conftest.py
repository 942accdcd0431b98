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
