"""Dated flows against sums by hand, and the amounts that are solved for."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.portfolio import Market, backtest, plan
from tsallis_torch.portfolio.request.flows import Flow, payments

CASH = {"max_weight": 0, "risk_free": 0}
TREE = Market(pd.DataFrame({"A": np.tile([0.3, 0.08, -0.2], 4)}), None, 1)


@pytest.fixture(scope="module")
def yearly(make_market):
    return make_market(rows=40, assets=2, per_year=1)


@given(st.floats(0, 9), st.floats(0.01, 9), st.sampled_from([1, 4, 12, 52.18]))
def test_a_flow_is_paid_in_full_whatever_its_dates(start, length, per_year):
    steps = round(19 * per_year)
    paid = payments([Flow(7.0, start, start + length)], steps, per_year)
    assert paid.sum() == pytest.approx(7 * length)
    assert not paid[np.arange(steps + 1) / per_year < start].any()
    (step,) = payments([Flow(5.0, start)], steps, per_year).nonzero()[0]
    assert abs(step - start * per_year) <= 0.5 + 1e-9


@pytest.mark.parametrize("objective", ["balanced", "track"])
@pytest.mark.parametrize("per_year", [1, 12])
def test_with_cash_alone_every_flow_adds_up_to_the_cent(make_market, objective, per_year):
    flows = [(500, 40), (1200, None, 42.5), (600, 41, 42), (-2000.01, 42), (-900, 43, None), (-77.77, 45)]
    market = make_market(rows=14 * per_year, assets=1, per_year=per_year)
    options = {"max_weight": 0, "risk_free": 0.05, "inflation": 0.02, "objective": objective}
    made = plan(market, age=40, wealth=1000, flows=flows, **options)
    growth = (1.05 / 1.02) ** (1 / per_year)
    wealth = [1500.0]
    for step in range(1, 5 * per_year + 1):
        year = step / per_year
        yearly = 1200 * np.clip((2.5 - year) * per_year + 1, 0, 1) + 600 * (1 < year <= 2) - 900 * (year > 3)
        wealth.append(growth * wealth[-1] + yearly / per_year - 2000.01 * (year == 2) - 77.77 * (year == 5))
    assert (made.years, made.shortfall_chance, made.ruin_chance) == (5, 0, 0)
    np.testing.assert_allclose(made.forecast["median"], wealth, atol=1e-6)
    for _, episode in backtest(made).wealth["plan"].groupby("start"):
        np.testing.assert_allclose(episode, wealth, atol=1e-6)


def test_later_income_does_not_make_up_for_a_withdrawal_that_went_unpaid(yearly):
    made = plan(yearly, wealth=100, flows=[(-150, 2), (200, 3)], **CASH)
    assert (made.shortfall_chance, made.shortfall_size) == (1, pytest.approx(50))
    assert made.forecast["median"].tolist() == pytest.approx([100, 100, 0, 200])
    assert made.lasting.tolist() == [1, 1, 0, 0]
    episodes = backtest(made).episodes.loc["plan"]
    assert episodes["ruined"].all()
    assert episodes["unpaid"].tolist() == pytest.approx([50] * len(episodes))


def test_an_empty_account_is_no_ruin_while_nothing_is_due(yearly):
    made = plan(yearly, wealth=0, flows=[(100, 2), (-100, 3), (60, 4), (-30, 4, 6)], **CASH)
    assert (made.shortfall_chance, made.ruin_chance) == (0, 0)
    assert made.opening[1] == 100


@pytest.mark.parametrize("objective", ["track", "shortfall", "balanced"])
def test_a_flow_from_today_to_the_end_is_the_undated_one(yearly, objective):
    goal = {"wealth": 100, "final_amount": 20, "years": 8, "objective": objective}
    dated = plan(yearly, flows=[(-5, None, None), (-7, 0, 8)], **goal)
    undated = plan(yearly, contribution=-12, **goal)
    pd.testing.assert_frame_equal(dated.forecast, undated.forecast, atol=1e-4)


def test_dated_flows_set_the_horizon_the_final_amount_and_the_objective(yearly):
    made = plan(yearly, age=60, flows=[(-9000, 62, 68.5)])
    assert (made.years, made.objective, made.forecast["target"].iloc[-1]) == (9, "balanced", 0)
    assert made.payments.tolist() == [0, 0, 0, *[-9000] * 6, -4500]
    for twin in (copy.deepcopy(made), pickle.loads(pickle.dumps(made))):
        assert twin.holdings_at(3, 4e4).equals(made.holdings_at(3, 4e4))


def test_the_backtest_of_a_life_does_not_look_ahead(make_market):
    market = make_market(rows=20, assets=2, per_year=1, rate=0.02)
    changed = market.returns.copy()
    changed.iloc[16:] *= -1
    life = {"flows": [(9e3, 0, 2), (-4e4, 2, 5)], "fees": 0.01, "tolerance": 0.02}
    before, after = (backtest(plan(m, **life)).holdings for m in (market, replace(market, returns=changed)))
    earlier = before.index.get_level_values("date") <= market.returns.index[16]
    pd.testing.assert_frame_equal(before[earlier], after[earlier], check_exact=True)
    assert not np.allclose(before[~earlier].loc["plan"], after[~earlier].loc["plan"])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"wealth": 1e5, "flows": [("max", 0, 3)]}, 1e5 / 3),
        ({"wealth": 1e5, "flows": [("max", 0)], "years": 2, "final_amount": 3e4}, 7e4),
        ({"wealth": 0, "flows": [("min", 0, 3), (-1e5, 3)]}, 1e5 / 3),
        ({"wealth": 100, "flows": [("max", 0, 4), (1e4, 3)]}, 50),
        ({"wealth": 100, "flows": [("min", 0, 2), (-10, 2, 4)]}, 0),
    ],
)
def test_with_cash_alone_an_amount_is_solved_to_the_cent(options, expected):
    made = plan(TREE, **options, **CASH)
    assert made.solved == pytest.approx(expected, abs=0.005)
    assert (made.shortfall_chance, made.reachable) == (0, True)


@pytest.mark.parametrize("flows", [[(5, 0, 4), ("max", 4, 12)], [("min", 0, 4), (-25, 4, 12)]])
def test_a_solved_amount_keeps_its_success_in_other_futures(yearly, flows):
    made = plan(yearly, wealth=100, flows=flows, success=0.85)
    signed = {"max": -made.solved, "min": made.solved}
    again = plan(yearly, wealth=100, flows=[(signed.get(size, size), *at) for size, *at in flows], seed=1)
    assert made.shortfall_chance == pytest.approx(0.149, abs=0.0011)
    assert again.shortfall_chance == pytest.approx(0.15, abs=0.02)
    curve = made.success_by_amount
    assert curve[made.solved] == 1 - made.shortfall_chance
    assert curve.is_monotonic_increasing if flows[0][0] == "min" else curve.is_monotonic_decreasing


@pytest.mark.parametrize("objective", [None, "track", "shortfall", "chance"])
def test_max_is_never_below_what_cash_pays_for_certain(yearly, objective):
    made = plan(yearly, flows=[("max", 0, 10)], success=1, risk_free=0.02, objective=objective)
    assert made.solved >= 100_000 * 0.02 / (1 - 1.02**-10) - 0.005
    assert made.shortfall_chance == 0


def test_the_range_of_a_solved_amount_is_that_of_a_point_less_and_more_on_cash():
    made = plan(TREE, flows=[("max", 0, 5)], max_weight=0, risk_free=0.03)
    annuities = [100_000 * rate / (1 - (1 + rate) ** -5) for rate in (0.02, 0.04)]
    assert made.solved_range == pytest.approx(annuities)


def test_a_nominal_pension_loses_to_inflation():
    options = {"max_weight": 0, "risk_free": 0.03, "inflation": 0.03}
    made = plan(TREE, wealth=100, flows=[("max", 0, 3)], nominal_flows=[(30, 0, 3)], **options)
    assert made.solved == pytest.approx((100 + sum(30 / 1.03**year for year in (1, 2, 3))) / 3)


def test_a_nominal_flow_meets_the_inflation_of_each_future_and_each_episode(yearly):
    rises = pd.Series(np.random.default_rng(0).uniform(0, 0.1, 40), yearly.returns.index)
    market = replace(yearly, returns=yearly.returns.assign(CPI=rises))
    made = plan(market, wealth=100, nominal_flows=[(50, 0, 2)], inflation="CPI", **CASH)
    # Cash earns nothing, so 200 are there at the end, at that date's prices.
    prices = (1 + rises).rolling(2).apply(np.prod)
    finals = backtest(made).episodes.loc["plan", "final_wealth"]
    np.testing.assert_allclose(finals, 200 / prices.iloc[-len(finals) :])
    assert made.forecast["std"].iloc[-1] == pytest.approx((200 / prices).std(), rel=0.2)


def test_the_safe_amount_beside_a_nominal_pension_empties_a_nominal_ledger(yearly):
    rises = np.random.default_rng(0).uniform(0, 0.1, 40)
    market = replace(yearly, returns=yearly.returns.assign(CPI=rises))
    life = {"flows": [(-9, 0, 4)], "nominal_flows": [(30, 0, 4)], "compare": {"all": {"A0": 1}}}
    drawn = backtest(plan(market, wealth=100, inflation="CPI", **life), cost=0).safe_amounts["all"]
    finals = []
    for start in range(37):
        wealth, prices = 100, 1
        for year in range(start, start + 4):
            prices *= 1 + rises[year]
            wealth = wealth * (1 + market.returns["A0"].iloc[year]) + 30 - drawn * prices
        finals.append(wealth)
    assert min(finals) == pytest.approx(0, abs=1e-9)


def test_more_saving_allows_more_and_more_safety_allows_less(yearly):
    def safe(saving, success):
        return plan(yearly, wealth=100, flows=[(saving, 0, 3), ("max", 3, 8)], success=success).solved

    assert safe(10, 0.97) < safe(10, 0.9) < safe(11, 0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flows": [(-10, 5, 3)]}, "withdrawal of 10 a year from year 5 to 3 does not end after it starts"),
        ({"flows": [(10, 12)], "years": 10}, "contribution of 10 at year 12 lies beyond the horizon"),
        ({"flows": [(-10, 5, 30)], "age": 40}, "from age 5 to 30 has a date before today, age 40"),
        ({"flows": [(10, 0, 5), (-10, 5, None)]}, "No date tells when the plan ends"),
        ({"flows": [(-10, 65, 120)]}, "If the dates are ages, set age=AGE"),
        ({"flows": (-10, 5)}, r"flow -10 is not \(amount, date\)"),
        ({"flows": [("most", 0, 5)]}, "has no amount"),
        ({"flows": [(np.nan, 0, 5)]}, "has no amount"),
        ({"flows": [(10, None)]}, "only a start or end may be None"),
        ({"flows": [(-200, 0), (10, 1, 4)]}, "withdrawal of 200 is more than the 100 you have"),
        ({"flows": [(1, 0, 3)], "age": -1}, "age of -1"),
        ({"flows": [(1, 0, 3)], "upside": -1}, "upside of -1"),
        ({"flows": [(1, 0, 3)], "success": 0.9}, "needs an amount to solve for"),
        ({"flows": [("max", 0, 3)], "success": 90}, "as 0.9 for 90%"),
        ({"flows": [("max", 0, 3)], "target": 0.05}, "give final_amount=AMOUNT instead"),
        ({"flows": [("min", 0, 2), ("max", 2, 3)]}, "Both 'max' and 'min'"),
        ({"flows": [("max", 0, 3)], "final_amount": 400}, "No withdrawal a year from year 0 to 3 .* is 0%"),
        ({"flows": [("max", 0, 3), (9, 2)], "wealth": 0}, "no money is spare when it falls due"),
        ({"flows": [(-900, 1), ("min", 1, 3)]}, "No contribution a year from year 1 to 3"),
    ],
)
def test_bad_flows_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        plan(TREE, **{"wealth": 100} | options)
