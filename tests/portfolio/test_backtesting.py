from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from skfolio import MultiPeriodPortfolio, Portfolio
from skfolio.optimization import MeanRisk

from tsallis_torch.portfolio import Market, backtest, plan

NO_LIMITS = {"allow_shorts": True, "max_leverage": None}


def first_episode(result, strategy):
    start = result.wealth.index[0][0]
    return result.wealth.loc[start, strategy], result.holdings.loc[strategy].loc[start]


def one_asset(returns):
    """Two quiet years to estimate from, then `returns`, with no dates."""
    return Market(pd.DataFrame({"A": [0.03, -0.01] * 12 + returns}), None, 12)


@pytest.mark.parametrize(("lag", "limits"), [(0, {}), (2, {"objective": "shortfall"}), (0, NO_LIMITS)])
def test_changing_the_future_changes_no_earlier_holding(make_market, lag, limits):
    market, cut = make_market(rows=120, rate=0.02), 77
    returns, rates = market.returns.copy(), market.risk_free.copy()
    returns.iloc[cut:] = -1.5 * returns.iloc[cut:]
    rates.iloc[cut:] = 0.01
    before, after = (
        backtest(plan(history, target=0.07, years=3, **limits), lag=lag).holdings
        for history in (market, replace(market, returns=returns, risk_free=rates))
    )
    earlier = before.index.get_level_values("date") <= market.returns.index[cut]
    assert earlier.sum() > 300
    pd.testing.assert_frame_equal(before[earlier], after[earlier], check_exact=True)
    assert not np.allclose(before[~earlier].loc["plan"], after[~earlier].loc["plan"])


def test_an_episode_starts_with_the_plan_that_could_have_been_made_then(make_market):
    market = make_market(rows=72, rate=0.02)
    past = replace(market, returns=market.returns.iloc[:48], risk_free=market.risk_free.iloc[:48])
    _, holdings = first_episode(backtest(plan(market, target=0.06, years=2, window=4), cost=0), "plan")
    np.testing.assert_allclose(holdings.iloc[0], plan(past, target=0.06, years=2).holdings)


@pytest.mark.parametrize("strategy", ["equal weight", "60/40", "static Markowitz"])
def test_the_baselines_wealth_and_drawdown_agree_with_skfolio(make_market, strategy):
    market = make_market(rows=96, rate=0.02)
    result = backtest(plan(market, target=0.06, years=4, wealth=1, window=4, rebalance="quarterly"), cost=0)
    wealth, holdings = first_episode(result, strategy)
    weights = holdings.to_numpy() / wealth.to_numpy()[:-1, None]
    if strategy != "static Markowitz":
        np.testing.assert_allclose(weights, {"equal weight": 0.25, "60/40": 0.15}[strategy])
    returns = market.returns.assign(cash=market.risk_free).iloc[48:]
    quarters = [
        Portfolio(returns.iloc[3 * k : 3 * k + 3], [*row, 1 - row.sum()], weight_drift=True)
        for k, row in enumerate(weights)
    ]
    peer = MultiPeriodPortfolio(quarters, compounded=True)
    np.testing.assert_allclose(wealth.iloc[1:], peer.cumulative_returns[2::3], rtol=1e-12)
    assert result.summary.loc[strategy, "max_drawdown"] == pytest.approx(peer.max_drawdown)


def test_static_markowitz_has_skfolios_weights(make_market):
    market = make_market(rows=132)
    result = backtest(plan(market, target=0.05, years=1, wealth=1, window=10, shrink=False), cost=0)
    peer = MeanRisk(min_return=1.05 ** (1 / 12) - 1, budget=None, max_budget=1).fit(market.returns.iloc[:120])
    np.testing.assert_allclose(first_episode(result, "static Markowitz")[1].iloc[0], peer.weights_, atol=2e-3)


def test_every_trade_pays_its_cost_and_none_borrows(make_market):
    market = make_market(rows=48, rate=0.02)
    result = backtest(plan(market, target=0.2, years=2, wealth=100, contribution=24, window=2), cost=0.01)
    for strategy in result.summary.index:
        wealth, holdings = first_episode(result, strategy)
        cash, held, traded = 100.0, np.zeros(4), 0.0
        for step, (date, wanted) in enumerate(holdings.iterrows()):
            volume = np.abs(wanted - held).sum()
            cash, traded = cash - (wanted - held).sum() - 0.01 * volume, traded + volume
            assert cash > -1e-8
            held, cash = wanted * (1 + market.returns.loc[date]), cash * (1 + market.risk_free[date]) + 2
            assert wealth.iloc[step + 1] == pytest.approx(cash + held.sum())
        assert result.summary.loc[strategy, "turnover"] == pytest.approx(traded / wealth.mean() / 2)


def test_a_lag_misses_the_first_move():
    result = plan(one_asset([0.5, 0.1, 0.0]), target=0.05, years=0.25, wealth=1)
    finals = [backtest(result, cost=0, lag=lag).wealth["equal weight"].iloc[-1] for lag in (0, 1, 2)]
    assert finals == pytest.approx([1.65, 1.1, 1])


def test_the_scores_of_a_known_path():
    market = one_asset([0.25, -0.6, 0.2])
    summary = backtest(plan(market, target=0, years=0.25, wealth=1), cost=0).summary
    assert summary.loc["equal weight"].to_dict() == pytest.approx(
        {
            "rms_gap": np.sqrt((0.25**2 + 0.5**2 + 0.4**2) / 3),
            "median_final_gap": -0.4,
            "p10_final_gap": -0.4,
            "worst_final_gap": -0.4,
            "worst_start": 24,
            "shortfall_chance": 1,
            "shortfall_gap": 0.4,
            "ruin_chance": 0,
            "max_drawdown": 0.6,
            "turnover": 1 / np.mean([1, 1.25, 0.5, 0.6]) * 4,
            "mean_exposure": 1,
            "max_exposure": 1,
        }
    )


def test_withdrawals_are_no_drawdown():
    summary = backtest(
        plan(one_asset([0.0] * 3), target=0, years=0.25, wealth=1, contribution=-2), cost=0
    ).summary
    assert summary["max_drawdown"].max() == pytest.approx(0, abs=1e-12)


def test_withdrawals_left_unpaid_count_in_the_shortfall():
    result = plan(one_asset([-0.9, 0.0, 0.0]), target=0, years=0.25, wealth=1, contribution=-3)
    # The target ends on 0.25, and 0.1 of the 0.75 is paid.
    assert backtest(result, cost=0).summary.loc["equal weight", "shortfall_gap"] == pytest.approx(0.9)


def test_a_ruined_episode_stays_in_the_table():
    made = plan(one_asset([-0.5, 0.9, 0.9]), target=0.9, years=0.25, wealth=1, max_leverage=3, shrink=False)
    result = backtest(made, cost=0)
    assert result.wealth["plan"].tolist() == pytest.approx([1, -0.5, -0.5, -0.5])
    assert result.summary.loc["plan", ["ruin_chance", "max_drawdown", "max_exposure"]].tolist() == [1, 1, 3]


def test_a_daily_file_trades_monthly_and_a_weekly_one_keeps_to_the_year(make_market):
    for per_year, spacings in ((252, {21}), (52, {4, 5})):
        market = make_market(rows=3 * per_year, per_year=per_year)
        wealth, holdings = first_episode(backtest(plan(market, target=0.05, years=1)), "plan")
        assert set(np.diff(market.returns.index.get_indexer(holdings.index))) == spacings
        assert len(wealth) == 13


def test_a_short_history_shortens_the_episodes_then_leaves_them_out(make_market):
    shortened = backtest(plan(make_market(rows=96), target=0.05, years=8))
    assert shortened.years == 3
    assert "stops 3 years into the plan" in shortened.warnings[0]
    none = backtest(plan(make_market(rows=30), target=0.05, years=3))
    assert none.summary.empty
    assert "left out: the history has 30 returns, and the shortest test needs 36" in none.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"cost": -0.01}, "cost"), ({"cost": 0.5}, "50.0%"), ({"lag": -1}, "lag"), ({"lag": 12}, "outlasts")],
)
def test_bad_settings_are_named(make_market, options, message):
    with pytest.raises(ValueError, match=message):
        backtest(plan(make_market(), target=0.05, years=1), **options)


def test_a_users_equal_weight_gives_the_built_in_row_and_sees_only_the_past(make_market):
    market, seen = make_market(rows=72, rate=0.02), []

    def mine(past, wealth, year):
        seen.append((past.index[-1], year))
        past.iloc[:] = 9.0  # It is a copy, so this harms nothing.
        return np.full(past.shape[1], 1 / past.shape[1])

    own = {"mine": mine, "by name": lambda past, *_: dict.fromkeys(past.columns[::-1], 0.25)}
    result = backtest(plan(market, target=0.06, years=2, contribution=5000), strategies=own)
    for name in own:
        assert result.summary.loc[name].tolist() == result.summary.loc["equal weight"].tolist()
        assert result.wealth[name].equals(result.wealth["equal weight"])
    next_rows = market.returns.index.get_indexer(result.holdings.loc["mine"].index.get_level_values("date"))
    assert [date for date, _ in seen] == list(market.returns.index[next_rows - 1])
    assert [year for _, year in seen[:24]] == pytest.approx(np.arange(24) / 12)


@pytest.mark.parametrize("answer", [None, 0.25, [0.5, 0.5], [np.nan] * 4, {"B": 1}, "A0", [25] * 4])
def test_a_bad_answer_from_a_users_strategy_is_named(make_market, answer):
    with pytest.raises(ValueError, match="strategy 'mine' returned"):
        backtest(plan(make_market(rows=48), target=0.05, years=1), strategies={"mine": lambda *_: answer})


@pytest.mark.parametrize("name", ["plan", "60/40", "target"])
def test_a_users_strategy_cannot_take_a_built_in_name(make_market, name):
    with pytest.raises(ValueError, match="choose another"):
        backtest(plan(make_market(rows=48), target=0.05, years=1), strategies={name: lambda *_: {}})


@pytest.mark.parametrize(
    ("dates", "per_year", "start"),
    [
        (pd.date_range("1990-12-31", periods=9, freq="YE"), 1, "1998-01-01"),
        (pd.date_range("1990-01-01", periods=9, freq="YS"), 1, "1998-01-01"),
        (pd.date_range("1990-01-01", periods=36, freq="BME"), 12, "1992-01-01"),
        (pd.date_range("1990-01-05", periods=156, freq="W-FRI"), 52, "1991-12-27"),
    ],
)
def test_an_episode_is_labelled_with_the_day_on_which_it_begins(make_market, dates, per_year, start):
    returns = make_market(rows=len(dates), assets=1, per_year=per_year).returns.set_axis(dates)
    trial = backtest(plan(Market(returns, None, per_year), target=0.03, years=1))
    assert trial.episodes.loc["plan"].index.tolist() == [pd.Timestamp(start)]


def test_the_safe_amount_is_the_annuity_of_the_worst_start_the_first_year_included(make_market):
    market = make_market(rows=20, assets=2, per_year=1, rate=0.02)
    market.returns.iloc[0] = -0.6
    made = plan(market, wealth=100, flows=[(-9, 0, 5)], compare={"mine": {"A0": 0.6, "A1": 0.4}})
    trial = backtest(made, cost=0)
    growth = (1 + market.returns.iloc[:5] @ [0.6, 0.4]).cumprod()
    assert trial.safe_amounts["mine"] == pytest.approx(100 / (1 / growth).sum())
    assert trial.worst_starts["mine"] == pd.Timestamp("1990-01-01")
    assert backtest(plan(market, target=0.03, years=5)).safe_amounts.empty


def test_the_safe_amount_just_lasts_in_the_backtest_with_costs_fees_and_other_flows(make_market):
    market = make_market(rows=84, assets=2, rate=0.02)
    market.returns.iloc[60] = -0.5  # So the worst start is one that the backtest has too.
    life = {"wealth": 100, "inflation": 0.03, "fees": 0.01, "cost": 0.005, "final_amount": 10}
    life |= {"nominal_flows": [(6, 1, 2)], "rebalance": "quarterly"}
    safe = backtest(plan(market, flows=[(-30, 0, 2)], **life)).safe_amounts["equal weight"]
    finals = backtest(plan(market, flows=[(-safe, 0, 2)], **life)).episodes["final_wealth"]
    # A withdrawal pays the cost in full here, where the backtest nets it against the rebalancing.
    assert 10 <= finals["equal weight"].min() < 10 + 0.005 * 2 * safe
