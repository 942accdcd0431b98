import json

import numpy as np
import pytest
import torch

from tsallis_torch.entropy import QGaussian, optimal_covariance
from tsallis_torch.modules import QGaussianPolicy, save_policy
from tsallis_torch.portfolio import plan
from tsallis_torch.portfolio.beliefs.estimates import Estimates
from tsallis_torch.portfolio.beliefs.gains import band_radii, exact_gain

GOAL = {"target": 0.06, "years": 1}
THETA = np.array([[2.0, 0.9], [0.9, 1.0]])


def policy_of(gain):
    return QGaussianPolicy.from_gain(np.array(gain)[:, None], np.eye(len(gain)))


@pytest.mark.parametrize("shrink", [True, False])
def test_the_learned_gain_agrees_with_the_exact_one_within_its_standard_errors(make_market, shrink):
    exact = plan(make_market(), **GOAL, shrink=shrink)
    learned = plan(make_market(), **GOAL, shrink=shrink, gain="learned", samples=300_000)
    assert ((learned.gain - exact.gain).abs() < 3.5 * learned.gain_stderr).all()
    assert learned.gain_stderr.max() < 0.1 * exact.gain.max()
    assert exact.gain_stderr is None
    assert exact.band is None
    assert learned.band is not None


def test_the_gain_of_many_assets_is_that_of_value_iteration(make_market):
    excess = make_market(rows=300, assets=220).returns.to_numpy() * np.geomspace(0.2, 3, 220)
    second, P = excess.T @ excess / len(excess), 1.0
    for _ in range(60):
        K = np.linalg.solve(0.001 * np.eye(220) + 0.98 * P * second, 0.98 * P * excess.mean(0))
        P = 1 + 0.98 * P * (1 - excess.mean(0) @ K)
    np.testing.assert_allclose(exact_gain(Estimates.of(excess, 12, shrink=False), 1.0, 12).K, K, rtol=1e-4)


def test_too_little_learning_becomes_a_warning_of_the_plan(make_market):
    result = plan(make_market(assets=12), **GOAL, gain="learned", samples=3000)
    assert "leave the gain uncertain" in " ".join(result.warnings)


def test_a_saved_policy_is_lined_up_by_the_names_beside_it(make_market, tmp_path):
    exact = plan(make_market(), **GOAL)
    save_policy(policy_of(exact.gain[::-1]), tmp_path / "policy.pt")
    (tmp_path / "result.json").write_text(json.dumps({"action_names": exact.assets[::-1]}))
    for source in (tmp_path / "policy.pt", policy_of(exact.gain)):
        np.testing.assert_allclose(plan(make_market(), **GOAL, gain=source).holdings, exact.holdings)

    (tmp_path / "result.json").write_text(json.dumps({"action_names": ["A0", "A1", "A2", "Z"]}))
    with pytest.raises(ValueError, match="does not know 'A3'"):
        plan(make_market(), **GOAL, gain=tmp_path / "policy.pt")


@pytest.mark.parametrize(("gain", "message"), [([1, 1], "to 2 actions"), ([-1] * 4, "more than cash")])
def test_a_policy_for_another_market_is_refused(make_market, gain, message):
    with pytest.raises(ValueError, match=message):
        plan(make_market(), **GOAL, gain=policy_of(gain))


def test_draws_fill_the_band_and_never_leave_it():
    covariance = optimal_covariance(THETA, q=0.1, tau=0.3)
    law = QGaussian(torch.zeros(2, dtype=torch.float64), covariance_matrix=covariance, q=0.1)
    furthest = law.sample((200_000,), generator=torch.Generator().manual_seed(0)).abs().amax(0).numpy()
    reached = furthest / band_radii(THETA, np.ones(2), 0.1, 0.3)
    assert ((reached > 0.98) & (reached <= 1)).all()


def test_the_default_band_boxes_the_departures_with_a_tenth_of_the_risk():
    weights, angles = np.array([0.3, 0.5]), np.linspace(0, 2 * np.pi, 5000)
    edge = np.stack([np.cos(angles), np.sin(angles)], 1)
    edge *= 0.1 * np.sqrt(weights @ THETA @ weights / (edge @ THETA * edge).sum(1, keepdims=True))
    np.testing.assert_allclose(band_radii(THETA, weights, 0.8, None), edge.max(0), rtol=1e-5)


def test_entropy_adds_a_band_within_the_limits_and_leaves_the_plan_alone(make_market):
    plain = plan(make_market(), **GOAL, max_weight=0.3)
    result = plan(make_market(), **GOAL, max_weight=0.3, tau=0.7)
    assert result.holdings.equals(plain.holdings)
    assert result.holdings.between(result.band["low"], result.band["high"]).all()
    assert (result.band["low"].min(), result.band["high"].max()) == (0, 30_000)
