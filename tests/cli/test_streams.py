"""Output that Windows redirects, emulated by a stream in its code page."""

import io
import sys

import numpy as np
import pandas as pd

from tsallis_torch.cli.allocate import main


def test_a_plan_names_any_asset_under_cp1252(tmp_path, monkeypatch):
    returns = np.random.default_rng(0).normal(0.008, 0.03, (30, 1))
    dates = pd.date_range("2015-01-31", periods=30, freq="ME", name="Date")
    prices = pd.DataFrame(100 * np.exp(returns.cumsum(0)), index=dates, columns=["Δ日経é"])
    prices.to_csv(tmp_path / "prices.csv")
    output = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", output)
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    main([str(tmp_path / "prices.csv"), "--years=3", "--target=5%", f"--out={tmp_path / 'plan'}"])
    printed = output.buffer.getvalue().decode("cp1252")
    assert "\\u0394\\u65e5\\u7d4cé" in printed
