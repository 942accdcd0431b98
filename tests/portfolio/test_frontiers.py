import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from tsallis_torch.portfolio.request.limits import Group, Limits
from tsallis_torch.portfolio.strategies.frontiers import OptimalFrontier, best_weights, highest_mean


@st.composite
def problems(draw, sizes=(1, 2, 5, 10, 60), feasible=True):
    """A metric, a reward and limits. Groups are drawn around weights that are allowed, if `feasible`."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n, shorts = draw(st.sampled_from(sizes)), draw(st.booleans())
    returns = (rng.normal(size=(30, 1)) + rng.normal(size=(30, n))) * rng.uniform(0.01, 0.1, n)
    caps = np.full(n, draw(st.sampled_from([math.inf, 0.5, 0.1, 2 / n])))
    caps[0] = draw(st.sampled_from([caps[0], 0]))
    inside = np.clip(rng.uniform(-0.5 * shorts, 0.5, n) / n, -caps, caps)
    floors = np.where(rng.random(n) < draw(st.sampled_from([0, 0.4])), inside, -math.inf)
    groups = []
    for members in rng.random((draw(st.sampled_from([0, 1, 3])), n)) < 0.5:
        middle = inside @ members if feasible else rng.uniform(-0.1, 0.8)
        groups.append(Group("g", members, *(middle + rng.choice([0, 0.1, math.inf], 2) * [-1, 1])))
    limits = Limits(shorts, draw(st.sampled_from([0.5, 1, 3])), caps, floors, tuple(groups))
    return returns.T @ returns / 30 + 2e-4 * np.eye(n), rng.normal(0.005, 0.005, n), limits


def best_vertex(reward, limits):
    """The most that reward'x reaches within the limits, by SciPy, over x and bounds on |x|."""
    n, eye = len(reward), np.eye(len(reward))
    rows = [*np.hstack([eye, -eye]), *np.hstack([-eye, -eye]), np.repeat([0, 1], n)]
    ceilings = [*np.zeros(2 * n), limits.max_leverage]
    for _, members, low, high in limits.groups:
        rows += [np.r_[members, np.zeros(n)], -np.r_[members, np.zeros(n)]]
        ceilings += [min(high, 99), min(-low, 99)]
    floors = limits.floors if limits.allow_shorts else limits.floors.clip(0)
    bounds = [*((floor, None) for floor in floors), *((0, cap) for cap in limits.caps)]
    found = linprog(np.r_[-reward, np.zeros(n)], rows, ceilings, bounds=bounds)
    return -found.fun if found.success else None


def assert_optimal(weights, downhill, limits):
    """A convex problem is solved at allowed weights from which no allowed move goes downhill."""
    assert np.abs(weights).sum() <= limits.max_leverage * (1 + 1e-14)
    assert ((np.abs(weights) <= limits.caps) & (weights >= limits.floors)).all()
    assert limits.allow_shorts or weights.min() >= 0
    assert all(low - 1e-8 <= weights @ members <= high + 1e-8 for _, members, low, high in limits.groups)
    assert 1e4 * downhill @ weights == pytest.approx(best_vertex(1e4 * downhill, limits), rel=1e-6, abs=1e-5)


@given(problems(), st.sampled_from([0, 1e-3, 0.05, 0.3, 2, 100]), st.sampled_from([0, 0.003]))
def test_no_allowed_mix_is_better(case, risk_tolerance, penalty):
    metric, reward, limits = case
    weights = OptimalFrontier(metric, reward, limits, np.full_like(reward, penalty) if penalty else None).at(
        risk_tolerance
    )
    assert_optimal(weights, risk_tolerance * (reward - penalty * weights) - metric @ weights, limits)


@given(problems(sizes=[150]))
def test_many_assets_are_solved_from_a_neighbouring_answer(case):
    metric, reward, limits = case
    weights = limits.start
    for risk_tolerance in (0.002, 0.004, 0.1):
        weights = best_weights(100 * metric, 100 * risk_tolerance * reward, limits, weights)
        assert_optimal(weights, risk_tolerance * reward - metric @ weights, limits)


@given(problems())
def test_the_highest_mean_is_that_of_the_linear_program_and_ends_the_frontier(case):
    metric, mean, limits = case
    frontier, best = OptimalFrontier(metric, mean, limits), highest_mean(mean, limits)
    assert best == pytest.approx(best_vertex(1e4 * mean, limits) / 1e4, abs=1e-8)
    assert frontier.at(1e30) @ mean == pytest.approx(best, rel=1e-4, abs=1e-8)
    halfway = (frontier.at(0) @ mean + best) / 2
    assert frontier.earning(mean, halfway) @ mean == pytest.approx(halfway, abs=1e-8)
    np.testing.assert_array_equal(frontier.earning(mean, -1), frontier.at(0))


@given(problems(sizes=(1, 2, 5, 10)), st.floats(-3, 2))
def test_the_table_follows_the_exact_answer(case, power):
    frontier = OptimalFrontier(*case)
    (levels, mixes), exact = frontier.table, frontier.at(10**power)
    between = np.array([np.interp(10**power, levels, column) for column in mixes.T])
    assert np.abs(between - exact).sum() <= 5e-3 * np.abs(exact).sum() + 1e-6


@given(problems(feasible=False))
def test_limits_conflict_exactly_where_scipy_finds_no_point(case):
    _, reward, limits = case
    assert (limits.start is None) == (best_vertex(reward, limits) is None)


def test_without_a_leverage_cap_any_mean_is_within_reach():
    limits = Limits.checked(["A", "B"], max_leverage=None, max_weight={"A": 0.1})
    assert highest_mean(np.array([3.0, 2.0]), limits) == math.inf
    assert highest_mean(np.array([3.0, -1.0]), limits) == pytest.approx(0.3)


def test_the_riskiest_mix_under_the_entropy_penalty_is_a_sparsemax():
    means = np.array([0.9, 0.7, 0.6, 0.1])
    frontier = OptimalFrontier(np.eye(4), means, Limits.checked(list("ABCD")), np.ones(4))
    np.testing.assert_allclose(
        frontier.at(1e9), (means - 0.4).clip(0), atol=1e-4
    )  # 0.4 makes them add up to 1.


@pytest.mark.parametrize(
    ("limits", "named", "innocent"),
    [
        (
            {"min_weight": {"A": 0.3}, "max_weight": 0.2},
            ["minimum weight A 30%", "maximum weight A 20%"],
            "B",
        ),
        ({"min_weight": {"A": 0.6, "B": 0.6}, "max_weight": 0.9}, ["A 60%", "B 60%", "at most 100%"], "90%"),
        (
            {"max_weight": 0.2, "groups": {"big": (["A", "B"], 0.5, 1), "other": (["C"], 0, 0.1)}},
            ["group 'big' at least 50%", "maximum weight A 20%", "maximum weight B 20%"],
            "other",
        ),
        (
            {"groups": {"x": (["A"], 0.6, None), "y": (["B", "C"], 0.6, None)}},
            ["'x'", "'y'", "100%"],
            "shorts",
        ),
        (
            {"groups": {"x": (["A"], 0.6, None), "y": (["A", "B"], None, 0.5)}},
            ["'x'", "'y'", "shorts"],
            "100%",
        ),
    ],
)
def test_limits_that_conflict_are_named_and_no_others(limits, named, innocent):
    with pytest.raises(ValueError, match="conflict") as error:
        Limits.checked(list("ABC"), **limits)
    assert all(words in str(error.value) for words in named)
    assert innocent not in str(error.value)
