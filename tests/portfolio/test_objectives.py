"""Each objective against closed forms, brute force, and following its rule in an independent simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

from tsallis_torch.portfolio import Market, backtest, plan
from tsallis_torch.portfolio.strategies import dynamic

NO_LIMITS = {"allow_shorts": True, "max_leverage": None}
MOVES = np.array([0.3, 0.08, -0.2])
TREE = Market(pd.DataFrame({"A": np.tile(MOVES, 4)}), None, 1)
KNOWN = {"wealth": 1, "shrink": False, "risk_free": 0}


def leaves(result, flow=0.0):
    """Follow a plan through every branch of the tree. Unpaid withdrawals end as negative wealth."""
    levels = [np.ones(1)]
    for year in range(round(result.years)):
        held = np.array([result.holdings_at(year, wealth).iloc[0] for wealth in levels[-1]])
        levels.append((levels[-1][:, None] + held[:, None] * MOVES + flow).ravel())
    return levels


def brute_force(loss, wealth, years, flow, shares):
    """The least expected loss, trying each share at each node of the tree."""
    if years == 0:
        return loss(wealth)
    following = wealth[..., None, None] + wealth.clip(0)[..., None, None] * shares[:, None] * MOVES + flow
    return brute_force(loss, following, years - 1, flow, shares).mean(-1).min(-1)


@pytest.mark.parametrize("objective", ["shortfall", "chance"])
@pytest.mark.parametrize(
    ("goal", "shares"),
    [
        ({"target": 0.04}, (0, 1)),
        ({"target": 0.05, "contribution": 0.2, "min_weight": 0.2, "max_weight": 0.7}, (0.2, 0.7)),
        ({"final_amount": 0, "contribution": -0.38}, (0, 1)),
        ({"target": 0.12, "max_leverage": 2}, (0, 2)),
    ],
)
def test_the_dynamic_programs_match_brute_force_on_a_tiny_tree(objective, goal, shares):
    result = plan(TREE, years=3, objective=objective, **goal, **KNOWN)
    target, flow = result.forecast["target"].iloc[-1], result.contribution

    def loss(final, past_target):
        missing = target + past_target * max(target, 1) - final
        return missing.clip(0) if objective == "shortfall" else 1.0 * (missing > 0)

    best = [
        brute_force(lambda w, m=m: loss(w, m), np.ones(1), 3, flow, np.linspace(*shares, 41))[0]
        for m in (0, 0.01)
    ]
    # The plan aims 1% past the target, so it lies between the best rules for the two aims.
    assert best[0] - 1e-3 <= loss(leaves(result, flow)[-1], 0).mean() <= best[1] + 1e-3


def test_track_has_the_least_variance_of_any_rule_on_a_tiny_tree():
    result = plan(TREE, target=0.045, years=3, **KNOWN)
    weights, path = 0.98 ** (12 * np.arange(4)), 1.045 ** np.arange(4)

    def tree(shares):
        levels = [np.ones(1)]
        for part in np.split(shares, [1, 4]):
            levels.append((levels[-1][:, None] * (1 + part[:, None] * MOVES)).ravel())
        return levels

    best = minimize(
        lambda shares: weights @ [level.var() for level in tree(shares)],
        np.full(13, 0.7),
        bounds=[(0, 1)] * 13,
        constraints={
            "type": "eq",
            "fun": lambda shares: [level.mean() for level in tree(shares)[1:]] - path[1:],
        },
        tol=1e-12,
    )
    ours = leaves(result)
    assert best.x.max() == pytest.approx(1)  # The limit binds.
    np.testing.assert_allclose([level.mean() for level in ours], path, rtol=1e-3)
    assert weights @ [level.var() for level in ours] == pytest.approx(best.fun, rel=0.02)


@pytest.mark.parametrize("objective", ["shortfall", "chance"])
def test_with_no_limits_the_dynamic_programs_approach_the_digital_option(objective):
    """In continuous time both buy a digital option (Browne 1999; Föllmer and Leukert 2000)."""
    returns = 0.08 / 52 + 0.16 / 52**0.5 * stats.norm.ppf((np.arange(520) + 0.5) / 520)
    market = Market(pd.DataFrame({"A": returns}), None, 52)
    result = plan(market, target=0.12, years=4, objective=objective, rebalance="weekly", **KNOWN, **NO_LIMITS)
    target, reward = 1.12**4, 0.08 / 0.16 * 4**0.5
    quantile = stats.norm.ppf(1 / target)
    miss = stats.norm.sf(quantile + reward)
    found = result.shortfall_chance * (1 if objective == "chance" else result.shortfall_size / target)
    assert 0.9 * miss < found < 1.25 * miss  # Trading once a week, with capped leverage, costs a little.
    if objective == "shortfall":
        assert result.holdings.iloc[0] == pytest.approx(target * stats.norm.pdf(quantile) / 0.32, rel=0.15)


@pytest.mark.parametrize("goal", [{}, {"contribution": 0.3, "max_weight": 0.3}, {"contribution": -0.1}])
def test_following_track_under_limits_keeps_the_mean_on_the_path(make_market, goal):
    market = make_market(rows=30, per_year=1)
    result = plan(market, target=0.065, years=8, **KNOWN, **goal)
    returns, rng, wealth = market.returns.to_numpy(), np.random.default_rng(1), np.ones(100_000)
    for year in range(8):
        grid = np.quantile(wealth, np.linspace(0, 1, 60))
        table = np.array([result.holdings_at(year, level) for level in grid])
        held = np.column_stack([np.interp(wealth, grid, column) for column in table.T])
        wealth = wealth + (held * rng.choice(returns, len(wealth))).sum(1) + result.contribution
        expected = result.forecast.iloc[year + 1]
        assert wealth.mean() == pytest.approx(expected["target"], rel=0.005)
        assert wealth.std() == pytest.approx(expected["std"], rel=0.04)
    assert table.sum(1)[1] == pytest.approx(grid[1])  # The limits bind on the poorest paths.


def test_each_objective_wins_on_its_own_measure(make_market):
    result = plan(make_market(per_year=1, rows=40), target=0.07, years=8, objective="shortfall", **KNOWN)
    table = result.objectives
    assert (table["mean_shortfall"].idxmin(), table["shortfall_chance"].idxmin()) == ("shortfall", "chance")
    assert table.loc["track", "mean"] == pytest.approx(1.07**8)
    assert table.loc["shortfall", "shortfall_chance"] == result.shortfall_chance


@pytest.mark.parametrize("objective", ["track", "shortfall", "chance"])
@pytest.mark.parametrize("shorts", [False, True])
def test_every_limit_holds_at_any_wealth_and_in_the_backtest(make_market, objective, shorts):
    limits = {"min_weight": {"A0": 0.1}, "max_weight": 0.5, "groups": {"pair": (["A2", "A3"], 0.2, 0.4)}}
    market = make_market(rows=24, per_year=1)
    result = plan(market, target=0.05, years=3, objective=objective, allow_shorts=shorts, **limits)
    trial = backtest(result, cost=0)
    shares = [result.holdings_at(1, wealth) / wealth for wealth in np.geomspace(1e2, 1e7, 30)]
    wealth = trial.wealth["plan"].drop(3.0, level="year").to_numpy()
    shares = np.vstack([shares, trial.holdings.loc["plan"] / wealth[:, None]])
    assert shares[:, 0].min() >= 0.1 - 1e-9
    assert np.abs(shares).max() <= 0.5 + 1e-9
    assert np.abs(shares).sum(1).max() <= 1 + 1e-9
    assert (shares[:, 2:].sum(1).min(), shares[:, 2:].sum(1).max()) == pytest.approx((0.2, 0.4))


@pytest.mark.parametrize("objective", ["shortfall", "chance"])
def test_no_risk_is_taken_once_cash_reaches_the_target(make_market, objective):
    result = plan(make_market(), target=0.06, years=2, risk_free=0.02, objective=objective)
    safe = 1.01 * 112_360 / 1.02
    assert not result.holdings_at(1, safe + 1).any()
    assert result.holdings_at(1, 0.97 * safe).sum() > 0
    assert ("gambles" in " ".join(result.warnings)) == (objective == "chance")
    easy = plan(make_market(), target=0.02, years=2, risk_free=0.02, objective=objective)
    assert (easy.cash, easy.shortfall_chance) == (100_000, 0)


def test_a_plan_that_holds_back_for_want_of_history_says_so():
    market = Market(pd.DataFrame({"A": [0.7, -0.5] * 2}), None, 1)
    result = plan(market, target=0.07, years=1, objective="shortfall", expected={"A": 0.09})
    # The riskiest share is the mean over its standard error, 0.09 / 0.3.
    assert "holds back: its riskiest mix is expected to earn 2.7%" in " ".join(result.warnings)


def test_the_band_holds_nine_outcomes_in_ten_where_the_means_are_unknown():
    """One asset always held in full, with its true mean drawn from the prior, over a long horizon."""
    rng, inside = np.random.default_rng(0), []
    for _ in range(25):
        mean = 0.3 * 0.15 + 0.15 / 40**0.5 * rng.standard_normal()
        history = Market(pd.DataFrame({"A": rng.normal(mean, 0.15, 20)}), None, 1)
        band = plan(history, target=0, years=30, wealth=1, min_weight=1).forecast.iloc[-1]
        finals = (1 + rng.normal(mean, 0.15, (200, 30))).prod(1)
        inside.append(((band["p05"] < finals) & (finals < band["p95"])).mean())
    assert 0.85 < np.mean(inside) < 0.95


@pytest.mark.parametrize(("objective", "margin"), [("shortfall", 1e-9), ("balanced", 1e-9), ("chance", 0.01)])
@pytest.mark.parametrize("paid", [[-0.9, 0.5, -0.62], [0.2, -1.25, 0.4], [0.1, -0.6, -0.45]])
def test_a_lump_sum_and_a_later_income_match_brute_force(objective, margin, paid, monkeypatch):
    """Only `chance` needs to aim past the goal, as its loss jumps within one cell of the grid."""
    monkeypatch.setattr(dynamic, "MARGIN", margin)
    flows = [(amount, year) for year, amount in enumerate(paid, 1)]
    result = plan(TREE, flows=flows, objective=objective, upside=0.1, **KNOWN)
    scale = result.goal.scale[-1]

    def expected_loss(shares_at, extra):
        wealth, unpaid = np.ones(1), np.zeros(1)
        for year, amount in enumerate(paid):
            grown = wealth[..., None, None] * (1 + shares_at(year, wealth)[..., None] * MOVES)
            after = grown + amount - extra * (amount < 0)
            wealth, unpaid = after.clip(0), unpaid[..., None, None] - after.clip(max=0)
        loss = unpaid / scale - 0.1 * np.log1p(wealth / scale) * (objective == "balanced")
        loss = 1.0 * (unpaid > 0) if objective == "chance" else loss
        for _ in paid:
            loss = loss.mean(-1).min(-1)
        return loss[0]

    def planned(year, wealth):
        shares = [result.holdings_at(year, one).iloc[0] / (one or 1) for one in wealth.ravel()]
        return np.reshape(shares, (*wealth.shape, 1))

    low, high = (expected_loss(lambda *_: np.linspace(0, 1, 41), extra) for extra in (0, margin * scale))
    assert low - 2e-4 <= expected_loss(planned, 0) <= high + 2e-4


def test_balanced_keeps_a_surplus_invested_and_with_no_upside_is_shortfall(make_market):
    market = make_market(rows=60, per_year=1)
    retiree = {"wealth": 100, "contribution": -6, "final_amount": 0, "years": 20, "risk_free": 0.01}
    result = plan(market, objective="balanced", **retiree)
    ours, safest = (result.objectives.loc[name] for name in ("balanced", "shortfall"))
    assert ours["median"] > 2 * safest["median"]
    assert ours["mean_shortfall"] < safest["mean_shortfall"] + 0.5
    for year in (0, 19):
        assert result.holdings_at(year, 5000).sum() == pytest.approx(5000)
    assert plan(market, objective="balanced", upside=0, **retiree).figures == safest.to_dict()


def test_a_long_plan_on_a_short_history_is_not_swamped_by_doubt(make_market):
    market = make_market(rows=10, assets=1, per_year=1, mean=0.1)
    mixes = {f"{share:.0%}": {"A0": share, "cash": 1 - share} for share in (0, 0.2, 0.4, 0.6, 1)}
    result = plan(market, wealth=100, years=40, final_amount=0, contribution=-3, compare=mixes)
    missing = result.objectives["mean_shortfall"]
    assert missing["shortfall"] < missing[list(mixes)].min()


def test_track_does_not_trust_a_high_cash_rate_for_decades(make_market):
    market = make_market(rows=60, assets=2, per_year=1)
    rates = 0.01 + 0.03 * np.sin(np.arange(60) * 2.25 * np.pi / 54) ** 2
    market = replace(market, risk_free=pd.Series(np.append(rates[:-1], 0.05), market.returns.index))
    result = plan(
        market, wealth=100, contribution=-5.5, final_amount=0, years=30, compare={"idle": {"cash": 1}}
    )
    ruin = result.objectives["ruin_chance"]
    assert result.target < result.risk_free
    assert result.holdings.sum() > 0
    assert ruin["track"] < ruin["idle"] / 2


def test_the_riskiest_mix_of_track_is_spread_as_that_of_the_others(make_market):
    def boldest(**options):
        return plan(make_market(per_year=1, rows=20), target=0.3, years=2, wealth=1, **options).holdings

    assert boldest(shrink=False).max() == pytest.approx(1)
    assert boldest().max() < 0.6
    np.testing.assert_allclose(boldest(), boldest(objective="shortfall"), atol=0.01)
