"""Flexible spending and a life expectancy, against closed forms, brute force and sums by hand."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import minimize, minimize_scalar

from tsallis_torch.portfolio import Market, backtest, plan
from tsallis_torch.portfolio.request.flows import Life

MOVES = np.array([0.3, 0.08, -0.2])
TREE = Market(pd.DataFrame({"A": np.tile(MOVES, 4)}), None, 1)
CASH = {"max_weight": 0, "risk_free": 0}


@pytest.fixture(scope="module")
def yearly(make_market):
    return make_market(rows=40, assets=2, per_year=1, rate=0.02)


@pytest.mark.parametrize("aversion", [0.5, 1, 4, 20])
def test_with_no_income_it_is_samuelsons_rule(aversion):
    flows = [("flexible", 0, 30)]
    made = plan(TREE, wealth=1, flows=flows, risk_aversion=aversion, shrink=False, risk_free=0.01)

    def certain_growth(share):
        growth = 1.01 + share * (MOVES - 0.01)
        return np.exp(np.log(growth).mean()) if aversion == 1 else np.mean(growth**power) ** (1 / power)

    power = 1 - aversion
    share = minimize_scalar(lambda share: -certain_growth(share), bounds=(0, 1)).x
    ratio = certain_growth(share) ** (power / aversion)
    for year, wealth in [(0, 1), (10, 0.2), (20, 3), (28, 0.1), (29, 0.5)]:
        spending = wealth / (ratio ** np.arange(30 - year)).sum()
        assert made.spending_at(year, wealth) == pytest.approx(spending, rel=0.002)
        held = made.holdings_at(year, wealth).iloc[0]
        assert held == pytest.approx(share * (wealth - spending), abs=0.003 * wealth)


@pytest.mark.parametrize("per_year", [1, 12])
@pytest.mark.parametrize(
    ("others", "final", "spare"),
    [([], 0, 0), ([(24, 2, 4)], 0, 48), ([(-30, 3)], 0, -30), ([(-4, 0, 5)], 50, -70)],
)
def test_with_cash_alone_it_is_level(make_market, per_year, others, final, spare):
    market = make_market(rows=12 * per_year, assets=1, per_year=per_year)
    made = plan(market, wealth=100, flows=[("flexible", 0, 5), *others], final_amount=final, **CASH)
    np.testing.assert_allclose(made.spending["median"], (100 + spare) / 5, rtol=0.005)
    assert made.forecast["median"].iloc[-1] == pytest.approx(final, abs=0.05)
    assert made.shortfall_chance == 0


def test_a_pension_is_not_spent_before_it_comes_and_a_saver_spends_nothing_yet():
    made = plan(TREE, wealth=30, flows=[("flexible", 0, 5), (40, 2, 4)], **CASH)
    np.testing.assert_allclose(made.spending["median"], [10, 10, 10, 40, 40], rtol=0.002)
    saver = plan(TREE, wealth=0, flows=[(30, 0, 2), ("flexible", 2, 4.5)], **CASH)
    assert saver.spending_at(1, 30) == 0
    assert saver.spending["median"].to_dict() == pytest.approx({2: 24, 3: 24, 4: 24}, rel=0.002)


@pytest.mark.parametrize("income", [(0, 0), (0.2, 0.2), (0, 0.6)])
def test_it_equals_brute_force_on_a_tiny_tree(income):
    flows = [("flexible", 0, 3), (income[0], 1), (income[1], 2)]
    made = plan(TREE, wealth=1, flows=flows, shrink=False, risk_free=0)

    def worth(choices):
        """Each of the four nodes of the first two years spends a share of wealth, and invests a share."""
        wealth, disutility = np.ones(1), 0
        for nodes, paid in zip(np.split(choices.reshape(4, 2), [1]), income, strict=True):
            spent, invested = wealth * nodes[:, 0], nodes[:, 1:]
            disutility += np.mean(spent**-3)
            wealth = ((wealth - spent)[:, None] * (1 + invested * MOVES) + paid).ravel()
        return ((disutility + np.mean(wealth**-3)) / 3) ** (-1 / 3)

    best = minimize(lambda choices: -worth(choices), np.full(8, 0.4), bounds=[(0.01, 1)] * 8, tol=1e-13)
    spent = made.spending_at(0, 1)
    assert spent == pytest.approx(best.x[0], rel=0.002)
    assert made.holdings.iloc[0] / (1 - spent) == pytest.approx(best.x[1], abs=0.01)
    assert made.objectives.loc["flexible", "worth"] == pytest.approx(-best.fun, rel=0.003)


@pytest.mark.parametrize("pension", [0, 3])
def test_it_is_worth_more_than_the_usual_rules(yearly, pension):
    table = plan(yearly, wealth=100, flows=[("flexible", 0, 20), (pension, 0, 20)]).objectives
    assert table["worth"].idxmax() == "flexible"


def test_the_usual_rules_are_an_annuity_and_the_four_percent_rule():
    made = plan(TREE, wealth=100, flows=[("flexible", 0, 30)], compare={"idle": {"cash": 1}}, risk_free=0.038)
    spending = made.objectives["median_spending"]
    assert spending["variable percentage"] == pytest.approx(100 / (1.038 ** -np.arange(30.0)).sum())
    assert spending["fixed amount"] == pytest.approx(4, rel=0.001)


def test_a_floor_is_kept_while_the_money_can_and_is_guarded(yearly):
    free, kept = (plan(yearly, wealth=100, flows=[("flexible", 0, 20)], floor=floor) for floor in (0, 5))
    assert free.spending_at(10, 42) < 5 == pytest.approx(kept.spending_at(10, 42))
    assert 0 < kept.spending_at(10, 20) < 5
    assert 0 < kept.floor_chance == kept.shortfall_chance
    assert kept.spending["p05"].min() > free.spending["p05"].min()


@pytest.mark.parametrize("limits", [{}, {"allow_shorts": True, "max_leverage": None}])
def test_to_spend_the_last_of_the_money_is_no_ruin_even_with_costs(make_market, limits):
    made = plan(make_market(rows=16, assets=1, per_year=1), flows=[("flexible", 0, 3)], cost=0.005, **limits)
    assert made.ruin_chance == backtest(made).summary.loc["plan", "ruin_chance"] == 0


def test_a_saver_leaves_the_final_amount_before_spending_more(yearly):
    made = plan(yearly, wealth=0, flows=[(10, 0, 30), ("flexible", 30, 50)], final_amount=100)
    assert made.shortfall_chance < 0.02


def test_later_years_count_less_but_not_their_floor():
    life = {"wealth": 100, "age": 80, "life_expectancy": 88, "flows": [("flexible", 80, None)], **CASH}
    made = plan(TREE, **life)
    alive = made.goal.survival
    assert alive[-1] < 0.01 < alive[-2]
    weights = alive[:-1] ** (1 / 4)
    np.testing.assert_allclose(made.spending["median"], 100 * weights / weights.sum(), rtol=0.002)
    floored = plan(TREE, **life, floor=3.5)
    assert made.spending["median"].min() < 3.5 == pytest.approx(floored.spending["median"].min(), rel=0.005)
    assert floored.floor_chance == 0


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0, 110), st.floats(0.01, 0.99))
def test_a_life_lasts_its_expectancy_on_average(age, share):
    years = share * (120 - age)
    assert quad(Life.checked(age, age + years).survival, 0, 200, points=[years])[0] == pytest.approx(years)


def test_the_money_is_outlived_by_those_alive_when_it_runs_out():
    life = {"wealth": 100, "age": 70, "life_expectancy": 85, **CASH}
    made = plan(TREE, flows=[(-8, 70, None)], **life)
    alive = made.goal.survival
    assert made.ruin_chance == 1
    assert made.outliving_chance == made.shortfall_chance == pytest.approx(alive[13])
    solved = plan(TREE, flows=[("max", 70, None)], success=0.8, **life).solved
    assert solved == pytest.approx(100 / ((alive > 0.2).sum() - 1), rel=0.002)


def test_the_backtest_spends_by_the_rule_and_does_not_look_ahead(make_market):
    market = make_market(rows=16, assets=1, per_year=1)
    changed = market.returns.copy()
    changed.iloc[13:] *= -1
    life = {"wealth": 100, "flows": [("flexible", 0, 4)], "compare": {"all": {"A0": 1}}}
    before, after = (backtest(plan(m, **life), cost=0) for m in (market, replace(market, returns=changed)))
    first = before.spending.index[0][0]
    assert list(before.summary.index) == ["plan", "variable percentage", "fixed amount", "all"]
    pd.testing.assert_frame_equal(before.spending.loc[first], after.spending.loc[first])
    wealth, spending = before.wealth.loc[first, "all"].to_numpy(), before.spending.loc[first, "all"]
    np.testing.assert_allclose(
        wealth[1:], (wealth[:-1] - spending) * (1 + market.returns["A0"][8:12].values), atol=1e-9
    )


def test_an_episode_that_stops_early_spends_as_for_the_whole_plan():
    made = plan(TREE, wealth=100, flows=[("flexible", 0, 20)], **CASH)
    np.testing.assert_allclose(backtest(made).spending["plan"], 5, rtol=0.002)
    assert pickle.loads(pickle.dumps(made)).spending_at(10, 50) == made.spending_at(10, 50)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"floor": 40}, "floor=40.00 is more than the money can pay"),
        ({"floor": -1}, "floor=-1 is no yearly amount"),
        ({"floor": 5, "flows": [(-5, 0, 5)]}, "floor=5 serves only a withdrawal that adapts"),
        ({"risk_aversion": 0}, "risk_aversion=0 is not usable; choose from 0.5 to 20"),
        ({"risk_aversion": np.nan}, "risk_aversion=nan"),
        ({"flows": [("flexible", 0, 5), ("flexible", 2, None)]}, "from year 0 to 5 and from year 2 on"),
        ({"flows": [("flexible", 3)]}, "neither paid once nor nominal"),
        ({"flows": None, "nominal_flows": [("flexible", 0, 3)]}, "neither paid once nor nominal"),
        ({"flows": [("flexible", 2, 5), ("min", 0, 2)]}, "no 'max' or 'min' to find"),
        ({"flows": [("flexible", 0, None)]}, "set years=YEARS or life_expectancy=AGE"),
        ({"flows": [("flexible", 0, 5), (9, 0, 5)], "wealth": 0}, "No money is spare .* at year 0"),
        ({"final_amount": 500}, "No money is spare .* Ask less"),
        ({"objective": "chance"}, "leave out objective=chance"),
        ({"target": 0.03}, "leave out target=0.03"),
        ({"life_expectancy": 87}, "needs yours today"),
        ({"life_expectancy": 87, "age": 90}, "life_expectancy=87 must be above your age of 90"),
        ({"life_expectancy": 1e8, "age": 60}, "at most 120"),
    ],
)
def test_bad_spending_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        plan(TREE, **{"wealth": 100, "flows": [("flexible", 0, 5)]} | options)
