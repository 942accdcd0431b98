"""Fees, trading costs, the tolerance for drift, and the investor's own mixes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.portfolio import backtest, plan
from tsallis_torch.portfolio.trades import tolerated

GOAL = {"target": 0.05, "years": 4, "wealth": 100, "shrink": False, "risk_free": 0}
MIX = {"mine": {"A0": 0.6, "A1": 0.4}}


@pytest.fixture(scope="module")
def yearly(make_market):
    return make_market(rows=20, assets=2, per_year=1)


@pytest.mark.parametrize(("fees", "kept"), [(0.01, [0.99, 0.99]), ({"A1": 0.02}, [1, 0.98])])
def test_a_fee_is_a_market_that_returns_that_much_less(make_market, fees, kept):
    market = make_market(rows=60, assets=2)
    poorer = replace(market, returns=(1 + market.returns) * np.power(kept, 1 / 12) - 1)
    goal = GOAL | {"years": 1, "compare": MIX}
    charged, peer = plan(market, fees=fees, **goal), plan(poorer, **goal)
    np.testing.assert_allclose(charged.returns["assumed"], peer.returns["assumed"])
    assert charged.objectives.loc["mine", "mean"] == pytest.approx(peer.objectives.loc["mine", "mean"])
    np.testing.assert_allclose(backtest(charged).wealth["mine"], backtest(peer).wealth["mine"])


def test_the_forecast_pays_what_following_every_asset_would(yearly):
    free, costly = (plan(yearly, compare=MIX, cost=cost, **GOAL | {"years": 20}) for cost in (0, 0.02))
    rng = np.random.default_rng(0)
    wealth = np.full(50_000, 100.0)
    held = np.zeros((len(wealth), 2))
    for _ in range(20):
        wanted = wealth[:, None] * [0.6, 0.4]
        paid = 0.02 * np.abs(wanted - held).sum(1)
        held = wanted * (1 + rng.choice(yearly.returns.to_numpy(), len(wealth)))
        wealth = held.sum(1) - paid
    lost = 1 - wealth.mean() / 100 / (1 + yearly.returns.mean() @ [0.6, 0.4]) ** 20
    found = 1 - costly.objectives.loc["mine", "mean"] / free.objectives.loc["mine", "mean"]
    assert found == pytest.approx(lost, abs=0.006)  # Of about 0.04.
    assert backtest(costly).cost == 0.02


@given(st.integers(0, 10_000), st.floats(0, 0.3), st.booleans())
def test_a_tolerance_keeps_every_share_near_and_never_borrows(seed, tolerance, invested):
    rng = np.random.default_rng(seed)
    held, wanted = rng.dirichlet(np.ones(7), 2)[:, :6]
    wanted = wanted / wanted.sum() if invested else wanted
    after = tolerated(held, wanted, 1, tolerance)
    assert ((after == held) | (after == wanted)).all()
    assert np.abs([*(after - wanted), after.sum() - wanted.sum()]).max() <= tolerance + 1e-9
    assert after.sum() <= 1 + 1e-9


def test_a_small_drift_is_not_traded_and_a_large_one_is(yearly):
    fixed = GOAL | {"wealth": None, "min_weight": 0.5, "tolerance": 0.02}
    assert not plan(yearly, current={"A0": 51, "A1": 49}, **fixed).trades.any()
    assert plan(yearly, current={"A0": 53, "A1": 47}, **fixed).trades.tolist() == pytest.approx([-3, 3])


def test_the_backtest_lets_a_mix_drift_up_to_the_tolerance(make_market):
    made = plan(make_market(rows=72, assets=2), compare=MIX, tolerance=0.02, **GOAL | {"years": 2})
    lazy, strict = backtest(made, cost=0), backtest(made, cost=0, tolerance=0)
    holdings = lazy.holdings.loc["mine"]
    assert 0.015 < (holdings["A0"] / holdings.sum(axis=1) - 0.6).abs().max() < 0.02
    assert lazy.summary.loc["mine", "turnover"] < strict.summary.loc["mine", "turnover"]


def test_a_mix_and_the_current_holdings_get_rows_of_their_own(yearly):
    held = {"A0": 30, "A1": 30, "cash": 40}
    made = plan(yearly, current=held, compare={"half": {"a0": 0.5, "cash": 0.5}}, **GOAL)
    means = made.objectives["mean"]
    assert means["half"] == pytest.approx(100 * (1 + 0.5 * yearly.returns["A0"].mean()) ** 4)
    trial = backtest(made, strategies={"own": lambda *_: [0.5, 0]})
    pd.testing.assert_series_equal(trial.wealth["half"], trial.wealth["own"], check_names=False)
    np.testing.assert_allclose(trial.wealth["current holdings"], trial.wealth["60/40"])
    replaced = backtest(made, strategies={"current holdings": lambda *_: [0.5, 0]})
    np.testing.assert_allclose(replaced.wealth["current holdings"], trial.wealth["half"])


def test_what_a_mix_leaves_over_is_cash_and_is_said_to_be(yearly):
    made = plan(yearly, compare={"mine": {"A0": 0.6}}, **GOAL)
    assert "add up to 60%, so the rest is taken to be cash" in " ".join(made.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fees": 0.3}, "as 0.003 for 0.3%"),
        ({"fees": -0.01}, "fee of -0.01"),
        ({"fees": {"B": 0.01}}, "fee on 'B', but the assets are A0 and A1"),
        ({"cost": 0.5}, "cost of 0.5"),
        ({"tolerance": 2}, "as 0.02 for 2%"),
        ({"compare": {"mine": {"A0": 60, "A1": 40}}}, "add up to 10000%"),
        ({"compare": {"mine": {"A0": 0.5, "cash": 0.2}}}, "add up to 70%"),
        ({"compare": {"mine": {"B": 1}}}, "mix 'mine' a share on 'B'"),
        ({"compare": {"A0": 0.6, "A1": 0.4}}, "give each mix a name"),
        ({"compare": {"60/40": MIX["mine"]}}, "'60/40' is taken"),
        ({"compare": {"Balanced": MIX["mine"]}}, "'Balanced' is taken"),
    ],
)
def test_bad_costs_and_mixes_are_named(yearly, options, message):
    with pytest.raises(ValueError, match=message):
        plan(yearly, **GOAL | options)
