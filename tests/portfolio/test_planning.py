from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from tsallis_torch.portfolio import plan
from tsallis_torch.portfolio.request.goal import Goal

NO_LIMITS = {"allow_shorts": True, "max_leverage": None}


def said(sentences):
    return " ".join(sentences)


@pytest.mark.parametrize("contribution", [0, 12, -6])
def test_with_no_limits_wealth_follows_the_closed_forms(make_market, contribution):
    market = make_market()
    options = {"wealth": 100, "contribution": contribution, "risk_free": 0.02, "shrink": False}
    result = plan(market, target=0.07, years=3, **options, **NO_LIMITS)
    r, K, flow = 1.02 ** (1 / 12), result.gain.to_numpy(), contribution / 12
    excess = market.returns.to_numpy() - (r - 1)
    premium, risk = (excess @ K).mean(), (excess @ K).var()

    target, variance, mean, square = 100.0, 0.0, 100.0, 100.0**2
    for step in range(36):
        # The holdings are affine in wealth, so history's rows carry its first two moments forward exactly.
        base = excess @ result.holdings_at(step / 12, 0).to_numpy()
        slope, base = r + excess @ result.holdings_at(step / 12, 1).to_numpy() - base, base + flow
        square = (slope**2 * square + 2 * slope * base * mean + base**2).mean()
        mean = (slope * mean + base).mean()
        following = 1.07 ** (1 / 12) * target + flow
        variance = ((r - premium) ** 2 + risk) * variance + (
            (following - r * target - flow) / premium
        ) ** 2 * risk
        target = following
        assert (mean, square - mean**2) == pytest.approx((target, variance), rel=1e-8)

        simulated = result.forecast.iloc[step + 1]
        assert simulated["target"] == pytest.approx(target)
        assert simulated["mean"] == pytest.approx(target, abs=4 * (variance / 10_000) ** 0.5)
        # Four standard errors of a deviation, for wealth with a kurtosis of up to 25.
        assert simulated["std"] == pytest.approx(variance**0.5, rel=4 * (24 / 4 / 10_000) ** 0.5)


def test_limited_holdings_are_the_nearest_allowed_in_the_theta_norm(make_market):
    options = {"target": 0.06, "years": 1, "wealth": 1, "shrink": False}
    excess = make_market().returns.to_numpy()
    second, P = excess.T @ excess / len(excess), 1.0
    for _ in range(2000):
        theta = 0.001 * np.eye(4) + 0.98 * P * second
        K = np.linalg.solve(theta, 0.98 * P * excess.mean(0))
        P = 1 + 0.98 * P * (1 - excess.mean(0) @ K)
    wanted = K * (1.06 ** (1 / 12) - 1) / (excess.mean(0) @ K)
    np.testing.assert_allclose(plan(make_market(), **options, **NO_LIMITS).holdings, wanted, rtol=1e-8)

    limited = plan(make_market(), **options, max_leverage=0.7, max_weight={"A3": 0.2})
    wanted = K * (limited.strategy.aims[0] - 1)
    nearest = minimize(
        lambda u: 1e3 * (u - wanted) @ theta @ (u - wanted),
        np.zeros(4),
        bounds=[(0, 1), (0, 1), (0, 1), (0, 0.2)],
        constraints={"type": "ineq", "fun": lambda u: 0.7 - u.sum()},
        tol=1e-12,
    )
    np.testing.assert_allclose(limited.holdings, nearest.x, atol=1e-5)
    assert limited.holdings @ excess.mean(0) == pytest.approx(1.06 ** (1 / 12) - 1, rel=1e-3)


@pytest.mark.parametrize("allow_shorts", [False, True])
def test_the_forecast_under_limits_is_that_of_following_the_rule(make_market, allow_shorts):
    market = make_market(rows=12, per_year=1)
    result = plan(market, target=0.07, years=2, wealth=1, shrink=False, allow_shorts=allow_shorts)
    returns = market.returns.to_numpy()
    middle = 1 + returns @ result.holdings.to_numpy()
    final = np.concatenate([wealth + returns @ result.holdings_at(1, wealth).to_numpy() for wealth in middle])
    short = final < 1.07**2
    assert result.forecast["mean"].iloc[-1] == pytest.approx(final.mean(), abs=4 * final.std() / 100)
    assert result.forecast["std"].iloc[-1] == pytest.approx(final.std(), rel=0.04)
    assert result.shortfall_chance == pytest.approx(short.mean(), abs=0.02)
    assert result.shortfall_size == pytest.approx(1.07**2 - final[short].mean(), rel=0.07)


def test_the_default_is_long_only_with_no_borrowing_and_buys_after_losses(make_market):
    result = plan(make_market(), target=0.04, years=2)
    assert result.holdings.min() >= 0
    assert result.holdings.sum() + result.cash == pytest.approx(100_000)
    assert result.reachable
    shares = [result.holdings_at(1, wealth).sum() / wealth for wealth in (50e3, 104e3, 110e3, 200e3)]
    assert shares[0] == pytest.approx(1)
    assert shares[0] > shares[1] > shares[2] > shares[3] == 0
    assert not result.holdings_at(1, -5).any()
    assert "shrunk" in said(result.notes)


def test_risk_rises_along_a_frontier_that_holds_the_plan(make_market):
    result = plan(make_market(), target=0.065, years=2)
    assert result.frontier["std"].is_monotonic_increasing
    assert result.frontier.index.min() < 0.065 < result.frontier.index.max()
    assert result.frontier.loc[0.065, "mean"] == result.forecast["mean"].iloc[-1]


@given(st.floats(-0.2, 0.4), st.sampled_from([0, 10, -2]), st.sampled_from([1, 12, 252]))
def test_a_final_amount_gives_back_its_yearly_rate(rate, contribution, per_year):
    amount = 100.0
    for _ in range(5 * per_year):
        amount = amount * (1 + rate) ** (1 / per_year) + contribution / per_year
    assert Goal.checked(100, None, amount, contribution, 5, per_year).target == pytest.approx(rate, abs=1e-9)


def test_a_target_out_of_reach_is_called_so_with_the_best_rate(make_market):
    result = plan(make_market(), target=0.2, years=1, shrink=False)
    assert not result.reachable
    assert "cannot be reached" in result.warnings[0]
    assert f"{(1 + 0.104 / 12) ** 12 - 1:.2%} a year" in result.warnings[0]
    assert "A target of 10.9% is within reach" in result.warnings[0]
    assert plan(make_market(), target=0.109, years=1, shrink=False).reachable


@pytest.mark.parametrize("limits", [{}, NO_LIMITS])
def test_a_target_under_the_risk_free_rate_holds_cash(make_market, limits):
    result = plan(make_market(), target=0.02, years=2, risk_free=0.08, **limits)
    assert result.cash == 100_000
    assert result.forecast["mean"].iloc[-1] == pytest.approx(100_000 * 1.08**2)
    assert result.shortfall_chance == 0
    assert "needs no risk" in said(result.warnings)


@pytest.mark.parametrize("scale", [-1, 0])
def test_with_nothing_that_beats_cash_the_plan_is_cash(make_market, scale):
    market = make_market()
    result = plan(replace(market, returns=scale * market.returns), target=0.05, years=1, shrink=False)
    assert (result.cash, result.reachable, result.shortfall_chance) == (100_000, False, 1)
    assert not result.holdings_at(0.5, 1e6).any()


def test_withdrawals_stop_when_wealth_runs_out(make_market):
    result = plan(make_market(), final_amount=0, years=4, contribution=-29_000)
    assert result.forecast["target"].iloc[-1] == pytest.approx(0, abs=1e-6)
    assert result.forecast["p05"].min() == 0
    assert 0.2 < result.ruin_chance == result.shortfall_chance < 0.8
    assert "runs out" in said(result.warnings)


def test_saving_can_start_from_nothing(make_market):
    result = plan(make_market(), target=0.04, years=2, wealth=0, contribution=1200)
    assert (result.cash, result.ruin_chance) == (0, 0)
    assert result.forecast["mean"].iloc[-1] == pytest.approx(result.forecast["target"].iloc[-1], rel=0.01)


@pytest.mark.parametrize("shrink", [True, False])
@pytest.mark.parametrize(("rows", "assets"), [(24, 60), (3, 2), (60, 1)])
def test_any_shape_of_history_gives_a_plan_and_a_warning_if_short(make_market, rows, assets, shrink):
    result = plan(make_market(rows, assets), target=0.05, years=1, shrink=shrink)
    assert 0 < result.holdings.sum() <= 100_000 * (1 + 1e-12)
    assert np.isfinite(result.forecast).all(axis=None)
    assert "says little about mean returns" in said(result.warnings)


def test_an_estimate_too_good_to_be_true_is_called_so(make_market):
    assert "too hopeful" in said(plan(make_market(mean=0.4), target=0.08, years=1).warnings)
    assert "too hopeful" not in said(plan(make_market(), target=0.08, years=1).warnings)


def test_the_rebalancing_period_hardly_changes_the_holdings_from_a_daily_file(make_market):
    market = make_market(rows=1000, per_year=252)
    daily, monthly = (plan(market, target=0.05, years=0.25, rebalance=how) for how in ("daily", None))
    assert (len(daily.forecast), len(monthly.forecast)) == (64, 4)
    np.testing.assert_allclose(daily.holdings, monthly.holdings, atol=500)


def test_the_files_rates_give_the_past_and_the_flag_gives_the_future(make_market):
    market, options = make_market(rate=0.03), {"target": 0.08, "years": 1, "shrink": False, **NO_LIMITS}
    assert plan(market, **options).risk_free == pytest.approx((1 + market.risk_free.iloc[-1]) ** 12 - 1)
    result = plan(market, risk_free=0.05, **options)
    premium = market.returns.sub(market.risk_free, axis=0).mean() @ result.holdings / 100_000
    assert premium == pytest.approx(1.08 ** (1 / 12) - 1.05 ** (1 / 12))


def test_cash_that_outgrows_the_discount_still_has_a_plan(make_market):
    result = plan(make_market(mean=0.42), target=0.47, years=1, risk_free=0.45, **NO_LIMITS)
    final = result.forecast.iloc[-1]
    assert final["mean"] == pytest.approx(147_000, abs=4 * final["std"] / 100)


def test_a_window_ignores_older_rows(make_market):
    market = make_market()
    recent = replace(market, returns=market.returns.iloc[-60:])
    assert plan(market, target=0.05, years=1, window=5).holdings.equals(
        plan(recent, target=0.05, years=1).holdings
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": None}, "either a yearly target or a final amount"),
        ({"final_amount": 5}, "not both"),
        ({"target": 8}, "800% a year"),
        ({"target": float("nan")}, "target of nan"),
        ({"target": None, "final_amount": 1e30}, "No yearly return"),
        ({"risk_free": 4}, "risk-free rate of 4"),
        ({"years": 0}, "horizon is 0"),
        ({"years": 0.5, "rebalance": "yearly"}, "rebalance more often"),
        ({"wealth": 0}, "Wealth is 0"),
        ({"contribution": -50_000}, "use up wealth after 2.2 of 5 years"),
        ({"rebalance": "weekly"}, "too few to rebalance weekly"),
        ({"rebalance": "often"}, "choose from daily"),
        ({"max_leverage": 0}, "allows no holding"),
        ({"max_weight": {"B": 0.1}}, "cap on 'B', but the assets are A0, A1"),
        ({"max_weight": -0.1}, "0 or more"),
        ({"window": 0.1}, "window of 0.1 years"),
        ({"gain": "learnt"}, "not 'exact', 'learned' or the file"),
        ({"gain": "learned", "samples": 5}, "too few"),
        ({"q": 1}, "no hard band"),
        ({"tau": 0}, "tau=0"),
        ({"seed": -1}, "seed=-1"),
        ({"gain": "learned", "samples": 10**14}, "do not fit in this machine's memory"),
        ({"objective": "best"}, "choose from track, shortfall, chance"),
        ({"inflation": 3}, "inflation of 3 means 300%"),
        ({"inflation": "CPI"}, "CPI"),
        ({"min_weight": -0.1}, "negative only if shorts"),
        ({"min_weight": 0.3}, "conflict"),
        ({"groups": {"g": (["B"], 0, 1)}}, "group 'g' on 'B'"),
        ({"groups": {"g": (["A0"], 0.5, 0.2)}}, "the lower share first"),
        ({"groups": {"g": ["A0"]}}, r"give \(assets, low, high\)"),
        ({"expected": {"B": 0.05}}, "expected return on 'B'"),
        ({"expected": {"A0": 7}}, "700% a year"),
        ({"current": {"B": 5}}, "You hold 'B'"),
        ({"current": {"A0": np.nan}}, "give an amount"),
        ({"current": {"A0": 5}, "wealth": 4}, "add up to 5, but wealth is 4"),
    ],
)
def test_bad_settings_are_named(make_market, options, message):
    with pytest.raises(ValueError, match=message):
        plan(make_market(), **{"target": 0.05, "years": 5} | options)


@pytest.mark.parametrize("last", ["2021-03-01", "2021-03-02"])
def test_the_latest_rate_does_not_depend_on_the_weekday(last):
    dates = pd.bdate_range("2020-06-01", last)
    prices = 100 * np.exp(np.random.default_rng(0).normal(0.001, 0.01, len(dates)).cumsum())
    result = plan(pd.DataFrame({"A": prices, "DTB3": 5.0}, dates), target=0.08, years=0.25)
    assert result.risk_free == pytest.approx(0.05, rel=0.05)  # 21 rows span 29 to 31 days, not 30.4.


@pytest.mark.parametrize("assets", [1, 2, 4])
@pytest.mark.parametrize(("share", "warned"), [(0.6, False), (0.9, True)])
def test_concentration_is_judged_by_the_risk_of_one_holding(make_market, assets, share, warned):
    held = {"min_weight": {"A0": share}, "max_weight": {"A0": share}}
    result = plan(make_market(rows=200, assets=assets, per_year=1), target=0.02, years=1, **held)
    assert ("A0 alone is" in " ".join(result.warnings)) == warned
