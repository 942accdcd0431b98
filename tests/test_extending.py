"""The additions that docs/architecture.md shows work once they have their one line."""

import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
import torch

from tsallis_torch import load_policy, solve_riccati
from tsallis_torch.learning.linear.agent import ESTIMATORS
from tsallis_torch.portfolio import Market, backtest, plan
from tsallis_torch.portfolio.strategies.registry import BASELINES
from tsallis_torch.training import run
from tsallis_torch.training.run import RUNS
from tsallis_torch.training.settings import compose_config


@pytest.fixture
def additions(monkeypatch):
    page, module = (
        (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8"),
        ModuleType("additions"),
    )
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), vars(module))
    monkeypatch.setitem(sys.modules, "additions", module)
    return module


def test_a_new_estimator_learns_from_a_new_source(additions, monkeypatch, train, tmp_path):
    monkeypatch.setitem(ESTIMATORS, "damped", additions.Damped)
    keys = [
        "problem=custom",
        "problem._target_=additions.rig",
        "estimator=damped",
        "iterations=5",
        "samples=100",
    ]
    optimum = solve_riccati(0.9 * np.eye(1), np.eye(1), 1, 1, gamma=0.9).K
    np.testing.assert_allclose(train(tmp_path, *keys)["gain"], optimum, rtol=1e-6)


def test_a_new_agent_trains_and_resumes(additions, monkeypatch, tmp_path):
    monkeypatch.setitem(RUNS, "identify", additions.IdentifyRun)
    (tmp_path / "model").mkdir()
    (tmp_path / "model/identify.yaml").write_text("# @package _global_\nmodel: identify")
    keys = ["problem=custom", "problem._target_=additions.rig", "samples=10", "iterations=2"]
    run.train(
        compose_config(f"hydra.searchpath=['{tmp_path.as_posix()}']", "model=identify", *keys), tmp_path
    )
    more = [f"resume='{tmp_path.as_posix()}'", "iterations=3"]
    run.train(compose_config(*more), tmp_path, more)
    assert load_policy(tmp_path / "policy.pt").gain.item() == pytest.approx(
        solve_riccati(0.9, 1, 1, 1).K.item()
    )
    assert len(torch.load(tmp_path / "checkpoints/last.ckpt")["experiment"]["rows"]) == 30


@pytest.mark.filterwarnings("ignore")
def test_a_new_strategy_gets_its_row(additions, monkeypatch):
    monkeypatch.setitem(BASELINES, "inverse volatility", additions.InverseVolatility)
    returns = np.random.default_rng(0).normal(0.006, [0.02, 0.05], (360, 2))
    market = Market(
        pd.DataFrame(returns, pd.date_range("1990", periods=360, freq="ME"), ["a", "b"]), None, 12
    )
    summary = backtest(plan(market, target=0.04, years=3)).summary
    assert not summary.loc["inverse volatility"].equals(summary.loc["equal weight"])
