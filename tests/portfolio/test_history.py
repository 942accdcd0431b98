"""Cash, inflation, and the columns that are no risky asset."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tsallis_torch.portfolio import Market, backtest, plan, read_market
from tsallis_torch.portfolio.beliefs.cash import Cash
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.simulation.forecast import outcome
from tsallis_torch.portfolio.strategies.moves import Moves

GOAL = {"target": 0.05, "years": 2}


def said(result):
    return " ".join([*result.warnings, *result.notes])


def with_columns(market, **columns):
    return replace(market, returns=market.returns.assign(**columns))


def cycle(rows):
    """Monthly rates that swing between 1% and 7% a year, and end at their highest."""
    return (0.04 + 0.03 * np.cos(np.arange(1 - rows, 1) / 15)) / 12


def test_a_fund_that_never_falls_is_the_cash_rate(make_market):
    market, rates = make_market(), cycle(240)
    result = plan(with_columns(market, G=rates), target=0.09, years=2)
    same = plan(replace(market, risk_free=pd.Series(rates, market.returns.index)), target=0.09, years=2)
    assert (result.cash_fund, result.holdings["G"], same.cash_fund) == ("G", 0, None)
    assert result.risk_free == pytest.approx((1 + 0.07 / 12) ** 12 - 1)
    np.testing.assert_allclose(result.holdings.iloc[:4], same.holdings, atol=1)
    assert "earn nothing" not in said(result)
    assert "earn nothing" in said(plan(market, **GOAL))


def test_neither_a_bond_fund_nor_a_lucky_stock_is_cash(make_market):
    bonds = 0.003 + 0.01 * np.random.default_rng(0).standard_normal(240)
    assert plan(with_columns(make_market(), F=bonds), **GOAL).cash_fund is None
    lucky = Market(pd.DataFrame({"A": [0.05, 0.01, 0.03, 0.002] * 3}), None, 12)
    assert plan(lucky, **GOAL).cash_fund is None


def test_cash_is_safe_only_at_a_rate_that_was_given(make_market):
    market = make_market()
    market = replace(market, risk_free=pd.Series(cycle(240), market.returns.index))
    goal = {
        "final_amount": 100_000,
        "years": 15,
        "contribution": -6000,
        "rebalance": "yearly",
        "max_weight": 0,
    }
    varying, fixed = plan(market, **goal), plan(market, **goal, risk_free=0.07)
    assert fixed.shortfall_chance == 0
    assert varying.shortfall_chance > 0.5
    assert varying.forecast["std"].iloc[-1] > 5000


def test_planning_for_a_rate_that_moves_leaves_less_missing_when_it_does(make_market):
    market = make_market()
    market = replace(market, risk_free=pd.Series(cycle(240), market.returns.index))
    result = plan(market, target=0.07, years=8, rebalance="quarterly", objective="shortfall")
    fixed = plan(market, target=0.07, years=8, rebalance="quarterly", objective="shortfall", risk_free=0.07)
    blind = outcome(result.model, fixed.strategy, result.goal)
    assert result.holdings.sum() > 0
    assert result.shortfall_chance * result.shortfall_size < blind["mean_shortfall"]


def test_the_rate_follows_a_planted_autoregression():
    rng, level = np.random.default_rng(0), [0.04]
    for _ in range(20_000):
        level.append(0.04 + 0.7 * (level[-1] - 0.04) + 0.005 * rng.standard_normal())
    cash = Cash(np.expm1(0.08), 0.0, np.column_stack([level, np.zeros(len(level))]), 1)
    rates = np.log(cash.growth(Goal(1, 0, 0, 6, 1), 20_000))
    years = np.arange(6)
    np.testing.assert_allclose(rates.mean(1), 0.04 + 0.04 * 0.7**years, atol=1e-3)
    np.testing.assert_allclose(rates.std(1), 0.005 * np.sqrt((1 - 0.49**years) / 0.51), atol=3e-4)


def test_the_rate_and_inflation_follow_a_planted_vector_autoregression():
    rng, matrix, usual = np.random.default_rng(0), np.array([[0.8, 0.3], [0.1, 0.5]]), np.array([0.06, 0.03])
    past = [np.zeros(2)]
    for _ in range(40_000):
        past.append(past[-1] @ matrix + rng.normal(0, [0.004, 0.01]))
    today = np.array([0.02, -0.02])
    cash = Cash(*np.expm1(usual + today), usual + past, 1)
    means = usual + [today @ np.linalg.matrix_power(matrix, year) for year in range(7)]
    growth, rises = np.log(list(cash.futures(Goal(1, 0, 0, 6, 1), 20_000, seed=1))).mean(2).T
    # A year earns the rate at its start, and loses the inflation that is known at its end.
    np.testing.assert_allclose(growth, means[:-1, 0] - means[1:, 1], atol=1e-3)
    np.testing.assert_allclose(cash.log_prices[1:7], rises.cumsum(), atol=1e-3)


def test_a_shared_refit_starts_from_todays_rate_at_every_step(make_market):
    market = make_market(rows=60, assets=1, per_year=1)
    market = replace(market, risk_free=pd.Series(12 * cycle(60), market.returns.index))
    made = plan(market, wealth=100, flows=[(-5, 0, 10)])
    mixes = made.strategy.frontier.table[1]
    ahead, shared = (Moves(replace(made.model, rolling=r), made.goal, mixes, 1) for r in (False, True))
    for step in range(10):
        withdrawals_left = np.arange(10 - step, 0, -1)
        expected = withdrawals_left @ np.log(ahead.growth[: 10 - step])
        assert withdrawals_left @ np.log(shared.growth[step:]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("last_rate", "drawn"), [(0.0, 5), (0.08, 7)])
def test_each_objective_wins_on_its_own_measure_while_rates_move(make_market, last_rate, drawn):
    market, rng = make_market(rows=60, assets=2, per_year=1), np.random.default_rng(0)
    rates = pd.Series(np.append(12 * cycle(59), last_rate), market.returns.index)
    market = replace(with_columns(market, CPI=0.5 * rates + rng.normal(0.01, 0.02, 60)), risk_free=rates)
    mixes = {"idle": {"cash": 1}, "half": {"A1": 0.5, "cash": 0.5}}
    table = plan(market, wealth=100, flows=[(-drawn, 0, 20)], inflation="CPI", compare=mixes).objectives
    assert (table["shortfall_chance"].idxmin(), table["mean_shortfall"].idxmin()) == ("chance", "shortfall")


@pytest.mark.parametrize("objective", ["track", "shortfall"])
def test_inflation_gives_the_plan_of_the_deflated_history(make_market, objective):
    market, options = make_market(rows=24, per_year=1, rate=0.04), {"objective": objective, "shrink": False}
    real = Market((1 + market.returns) / 1.03 - 1, (1 + market.risk_free) / 1.03 - 1, 1)
    ours = plan(market, target=0.03, years=3, contribution=-4000, inflation=0.03, risk_free=0.04, **options)
    deflated = plan(real, target=0.03, years=3, contribution=-4000, risk_free=1.04 / 1.03 - 1, **options)
    np.testing.assert_allclose(ours.holdings, deflated.holdings, atol=1)
    np.testing.assert_allclose(ours.forecast, deflated.forecast, rtol=1e-5)
    np.testing.assert_allclose(backtest(ours).wealth, backtest(deflated).wealth, rtol=1e-5)
    assert ours.risk_free == 0.04


@pytest.mark.parametrize("name", ["CPI", "Basket"])
def test_a_price_index_deflates_the_backtest_and_is_no_asset(make_market, name):
    prices = 100 * (1 + make_market(rows=61, assets=1).returns).cumprod()
    prices[name] = 100 * (1 + cycle(61)).cumprod()
    result = plan(read_market(prices), target=0.03, years=2, window=3, wealth=1, inflation=name)
    assert result.assets == ["A0"]
    assert result.inflation == pytest.approx(prices[name].iloc[-1] / prices[name].iloc[-13] - 1, abs=1e-4)
    real = (prices["A0"] / prices[name]).iloc[36:]
    np.testing.assert_allclose(backtest(result, cost=0).wealth["equal weight"], real / real.iloc[0])


def test_a_price_index_may_lag_but_not_end_long_ago(make_market):
    prices = 100 * (1 + make_market(rows=61, assets=1).returns).cumprod()
    prices["CPI"] = 100 * 1.002 ** np.arange(61)
    prices.iloc[-2:, 1] = np.nan
    result = plan(prices, **GOAL, inflation="CPI")
    assert result.inflation == pytest.approx(1.002**12 - 1)
    assert "60 returns" in said(result)
    prices.iloc[-20:, 1] = np.nan
    with pytest.raises(ValueError, match="CPI is unknown in 20"):
        plan(prices, **GOAL, inflation="CPI")


@pytest.mark.parametrize(("years", "inflation", "warned"), [(11, 0, True), (10, 0, False), (11, 0.02, False)])
def test_long_withdrawals_without_inflation_get_a_warning(make_market, years, inflation, warned):
    market = make_market(rows=30, per_year=1)
    result = plan(market, target=0.02, years=years, contribution=-4000, inflation=inflation)
    assert ("No inflation was given" in said(result)) == warned


@pytest.mark.parametrize(
    ("filler", "rows", "dropped"), [(np.nan, 30, True), (0, 30, True), (np.nan, 1, False)]
)
def test_an_asset_whose_prices_ended_is_left_out(make_market, filler, rows, dropped):
    market = make_market()
    market.returns.iloc[-rows:, 3] = filler
    result = plan(market, **GOAL, max_weight={"A3": 0.5})
    assert ("A3" not in result.assets) == ("Left out" in said(result)) == dropped
    assert f"{240 if dropped else 239} returns" in said(result)


@pytest.mark.parametrize("options", [{}, {"rebalance": "yearly", "inflation": 0.02}])
def test_an_expected_return_replaces_the_estimate(make_market, options):
    market = make_market()
    plain = plan(market, **GOAL, risk_free=0.01, **options)
    viewed = plan(market, **GOAL, risk_free=0.01, expected={"A0": 0.12}, min_weight={"A0": 1}, **options)
    assert viewed.returns["assumed"].tolist() == pytest.approx([0.12, *plain.returns["assumed"].iloc[1:]])
    assert viewed.returns.loc["A0", "sample"] == pytest.approx((1 + 0.056 / 12) ** 12 - 1)
    growth = 1.12 / (1 + options.get("inflation", 0))
    assert viewed.forecast["mean"].iloc[-1] == pytest.approx(100_000 * growth**2, rel=0.003)
