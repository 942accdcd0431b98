"""fit_policy and learn_policy on planted systems, with the faults of real logs."""

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch import LinearSystem, fit_policy, learn_policy, optimal_covariance, stability_radius


@given(
    st.integers(0, 999), st.integers(1, 4), st.integers(1, 3), st.sampled_from(["weighted_iv", "iv", "ols"])
)
def test_without_noise_the_gain_is_scipys_even_from_an_unstable_loop(plant, seed, m, n, estimator):
    p = plant(seed, m, n, noise=0, radius=1.5)
    A, B = (p.gamma**0.5 * M.numpy() for M in (p.A, p.B))
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(m), np.eye(n))
    K = np.linalg.solve(np.eye(n) + B.T @ P @ B, B.T @ P @ A)
    gain = p.fit(p.data(200), estimator=estimator).policy.gain.detach()
    np.testing.assert_allclose(gain, K, atol=1e-5 * np.abs(K).max())


@given(st.lists(st.integers(-6, 6), min_size=5, max_size=5))
def test_a_change_of_units_changes_nothing_else(plant, powers):
    p = plant(additive=0.2)
    x, u, x_next = p.data(1000)
    plain = p.fit((x, u, x_next))
    a, b = (10 ** torch.tensor(powers).double()).split([3, 2])
    scaled = fit_policy(x * a, u * b, x_next * a, a**-2, b**-2, gamma=p.gamma)
    torch.testing.assert_close(scaled.policy.gain * a / b[:, None], plain.policy.gain)
    torch.testing.assert_close(scaled.gain_stderr * a / b[:, None], plain.gain_stderr)
    assert scaled.stability_radius == pytest.approx(plain.stability_radius)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_with_additive_noise_suboptimality_falls_as_one_over_samples(plant, noise):
    p = plant(noise=noise, additive=0.5)
    few, many = (
        count * np.mean([p.suboptimality(p.fit(p.data(count))) for _ in range(12)])
        for count in (1000, 50_000)
    )
    assert 1 / 2.5 < many / few < 2.5


def test_intervals_cover_the_truth_and_the_expected_suboptimality_is_honest(plant):
    p = plant(additive=0.3)
    fits = [p.fit(p.data(2000)) for _ in range(100)]
    covered = torch.stack([(fit.policy.gain - p.optimum.K).abs() < 1.96 * fit.gain_stderr for fit in fits])
    assert 0.90 <= covered.double().mean() <= 0.99
    expected = np.mean([fit.estimated_suboptimality for fit in fits])
    assert np.mean([p.suboptimality(fit) for fit in fits]) == pytest.approx(expected, rel=0.3)


def test_the_policy_and_the_radius_follow_from_the_fit(plant):
    p = plant()
    fit = p.fit(p.data(100_000), q=0.5, tau=2.0)
    assert (fit.samples, fit.tau, fit.policy.q) == (100_000, 2.0, 0.5)
    expected = optimal_covariance(p.optimum.theta[3:, 3:], q=0.5, tau=2.0)
    torch.testing.assert_close(fit.policy.covariance, expected, rtol=0.02, atol=1e-3)
    radius = stability_radius(fit.policy.gain.detach(), p.A, p.B, noise=p.noise)
    assert fit.stability_radius == pytest.approx(float(radius), abs=0.01)


@pytest.mark.filterwarnings("ignore:The data barely moved")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_trajectory_that_grows_by_thirty_orders(plant, dtype):
    p = plant(noise=0, radius=1.2)
    steps = [p.step(p.normal(1, 3), p.normal(1, 2))]
    for _ in range(399):
        steps.append(p.step(steps[-1][2], p.normal(1, 2)))
    data = [torch.cat(part).to(dtype) for part in zip(*steps, strict=True)]
    assert data[0].abs().max() > 1e30
    fit = fit_policy(*data, 1, 1, gamma=p.gamma)
    assert fit.policy.gain.dtype == fit.q_function.theta.dtype == fit.gain_stderr.dtype == dtype
    assert p.suboptimality(fit) < 1e-8


@pytest.mark.filterwarnings("ignore:The data barely moved")
def test_many_blocks_of_growing_trajectories_under_additive_noise(plant):
    p = plant(noise=0, additive=0.1, radius=1.2)
    steps = [p.step(p.normal(2000, 3), p.normal(2000, 2))]
    for _ in range(199):
        steps.append(p.step(steps[-1][2], p.normal(2000, 2)))
    assert p.suboptimality(p.fit([torch.cat(part).float() for part in zip(*steps, strict=True)])) < 1e-4


def test_rows_of_very_different_sizes_under_additive_noise(plant):
    p = plant(additive=0.3)
    size = (3 * p.normal(5000, 1)).exp()
    fit = p.fit(p.step(size * p.normal(5000, 3), size * p.normal(5000, 2)))
    assert ((fit.policy.gain - p.optimum.K).abs() < 4 * fit.gain_stderr).all()
    assert p.suboptimality(fit) < 1e-3


def test_mild_nonlinearity_gives_nearly_the_linearised_gain(plant):
    p = plant(noise=0)
    x, u, x_next = p.step(0.3 * p.normal(2000, 3), 0.3 * p.normal(2000, 2))
    assert p.suboptimality(p.fit((x, u, x_next + 0.1 * (x.sin() - x) + 0.02 * x.square()))) < 1e-3


def test_the_estimated_noise_is_semidefinite_however_few_the_samples(plant):
    for seed in range(10):
        p = plant(seed, noise=0, additive=0.3, radius=0.7)
        theta = p.fit(p.data(300)).q_function.theta.detach()
        assert torch.linalg.eigvalsh(theta - torch.eye(5))[0] > -1e-10


def test_a_growing_mode_that_the_cost_does_not_see_is_stabilised():
    x, u = np.random.default_rng(0).standard_normal((2, 50))
    assert fit_policy(x, u, 2 * x + u, 0, 1, gamma=1).policy.gain.item() == pytest.approx(1.5)


def test_still_directions_are_named(plant):
    p = plant()
    x, u, _ = p.data(500)
    x[:, 1], u[:, 0] = 0, 2 * x[:, 0] - 0.5 * x[:, 2]
    with pytest.raises(ValueError, match=r"never moved in .*: x\[1\]; u\[0\] - 2 x\[0\] \+ 0.5 x\[2\]\. Add"):
        p.fit([part.float() for part in p.step(x, u)])


def test_weak_directions_are_named(plant):
    p = plant(noise=0)
    x, u, _ = p.data(500)
    u[:, 1] = x[:, 0] + 1e-4 * u[:, 1]
    with pytest.warns(UserWarning, match=r"barely moved in .*: u\[1\] - 1 x\[0\]"):
        assert p.suboptimality(p.fit(p.step(x, u))) < 1e-8


def test_two_valued_actions_are_fitted_with_a_warning(plant):
    p = plant(noise=0, additive=0.1)
    x, u, _ = p.data(2000)
    u[:, 1] = u[:, 1].sign()
    with pytest.warns(UserWarning, match=r"quadratic in u\[1\] never varied"):
        assert p.suboptimality(p.fit(p.step(x, u))) < 1e-3
    with pytest.raises(ValueError, match="weighted_iv"):
        p.fit(p.step(x, u), estimator="iv")


@pytest.mark.parametrize("seed", range(3))
def test_a_doubtful_fit_warns(seed):
    # Eight cheap actions that do nothing: whatever the fit makes of them is noise.
    x, e, *u = np.random.default_rng(seed).standard_normal((10, 400))
    with pytest.warns(UserWarning, match="leave the gain uncertain"):
        fit_policy(x, np.transpose(u), 0.9 * x + 0.2 * e, 1, 1e-6, gamma=0.9)


X, U = np.random.default_rng(0).standard_normal((2, 100, 2))
GOOD = {"x": X, "u": U, "x_next": 0.5 * X + U, "Q": np.eye(2), "R": np.eye(2), "gamma": 0.9}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x_next": 2 * X}, "no gain of finite cost"),
        ({"u": np.where(np.arange(100)[:, None] == 17, np.nan, U)}, "u has a NaN.* in row 17"),
        ({"x_next": 1e200 * X}, "x_next has .* beyond .* in row 0"),
        ({"u": U[:99]}, "100 rows and u has 99"),
        ({"x_next": X[:, :1]}, "2 columns and x_next has 1"),
        ({"x": [[1, 2], [3]]}, "x must be numbers in rows of equal length"),
        ({"x": X[:5], "u": U[:5], "x_next": X[:5]}, "5 samples are too few.* at least 12"),
        ({"x": X[:0], "u": U[:0], "x_next": X[:0]}, "0 samples are too few"),
        ({"u": np.zeros((100, 5000))}, "limit is 128"),
        ({"Q": np.eye(3)}, r"Q has shape \(3, 3\)"),
        ({"Q": [[1, 1], [0, 1]]}, "Q is not symmetric"),
        ({"R": -1}, "R has the eigenvalue -1"),
        ({"gamma": 1.5}, "gamma=1.5"),
        ({"q": 1.6}, "q=1.6"),
        ({"tau": 0}, "tau=0"),
        ({"estimator": "td"}, "estimator=td"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        fit_policy(**GOOD | change)


def test_streaming_from_a_simulator_matches_its_standard_errors(plant):
    p = plant(additive=0.1, radius=1.3)
    fits = [
        learn_policy(p.system, p.Q, p.R, gamma=p.gamma, iterations=10, samples=300, seed=s) for s in range(30)
    ]
    errors = torch.stack([(fit.policy.gain.detach() - p.optimum.K) / fit.gain_stderr for fit in fits])
    assert fits[0].samples == 3000
    assert 0.75 < errors.square().mean().sqrt() < 1.25


def test_learning_leaves_the_global_random_state_alone():
    before = torch.get_rng_state()
    learn_policy(LinearSystem([[1.0]], [[1.0]]), [[1.0]], [[1.0]], gamma=0.9, iterations=2, samples=50)
    fit_policy(**GOOD)
    assert torch.equal(torch.get_rng_state(), before)
