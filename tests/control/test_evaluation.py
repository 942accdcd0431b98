import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from tsallis_torch.control import InfiniteCostError, LinearSystem, cost_constant, evaluate_gain, solve_riccati
from tsallis_torch.entropy import QGaussian, optimal_covariance


@pytest.mark.parametrize("channels", [0, 2])
@pytest.mark.parametrize("m", [1, 4, 16])
def test_a_batch_of_gains_against_the_kronecker_solution(random_problem, kronecker, m, channels):
    problem = random_problem(m, 3, channels)
    gains = solve_riccati(**problem, gamma=0.8).K * torch.tensor([0.9, 1.0, 1.1])[:, None, None]
    for K, P in zip(gains, evaluate_gain(gains, **problem, gamma=0.8), strict=True):
        operator, W = kronecker(K, **problem)
        assert_allclose(P.flatten(), np.linalg.solve(np.eye(m * m) - 0.8 * operator, W.flatten()), atol=1e-10)


@pytest.mark.parametrize("sign", [1, 0, -1])
@pytest.mark.parametrize("margin", [0.1, 1e-6])
@pytest.mark.parametrize(("m", "channels"), [(1, 1), (3, 0), (3, 2), (14, 2)])
def test_the_cost_is_finite_exactly_below_the_radius(random_problem, kronecker, m, channels, margin, sign):
    problem = random_problem(m, 2, channels)
    problem.update(A=problem["A"] + 2 * torch.eye(m), Q=sign * problem["Q"])
    K = torch.zeros(2, m)
    operator, W = kronecker(K, **problem)
    edge = 1 / np.abs(np.linalg.eigvals(operator)).max()
    expected = np.linalg.solve(np.eye(m * m) - edge * (1 - margin) * operator, W.flatten())
    P = evaluate_gain(K, **problem, gamma=edge * (1 - margin))
    assert_allclose(P.flatten(), expected, atol=1e-6 * np.abs(expected).max())
    with pytest.raises(InfiniteCostError, match=f"radius is {1 + margin:.6g}"):
        evaluate_gain(K, **problem, gamma=edge * (1 + margin))


def test_the_error_names_the_gain():
    with pytest.raises(InfiniteCostError, match=r"batch entry \[1\].* radius is 1,"):
        evaluate_gain([[[2]], [[1]], [[0]]], 2, 1, 1, 1)


@pytest.mark.parametrize("noise", [None, [[[0.1, 0.1]]]])
def test_an_overflowing_gain_has_infinite_cost(noise):
    with pytest.raises(InfiniteCostError):
        evaluate_gain(1e200, 2, 1, 1, 1, noise=noise)


def test_the_constant_of_the_paper_market(reference):
    market = reference["paper_market"]
    for policy in market["policies"]:
        c = cost_constant(
            market["P"], market["theta"], gamma=market["gamma"], q=policy["q"], tau=market["tau"]
        )
        assert c.item() == pytest.approx(policy["c"], rel=1e-6)


@pytest.mark.parametrize(("q", "covariance"), [(0.5, None), (1.0, None), (0.8, [[0.3, 0.1], [0.1, 0.2]])])
def test_simulated_cost_is_the_quadratic_plus_the_constant(random_problem, q, covariance):
    problem, gamma, tau, paths = random_problem(), 0.7, 0.7, 10_000
    A, B, Q, R, S, noise = problem.values()
    system = LinearSystem(A, B, noise, additive_cov=0.1 * Q)
    P, K, theta, *_ = solve_riccati(**problem, gamma=gamma)
    c = cost_constant(P, theta, gamma=gamma, q=q, tau=tau, covariance=covariance, additive_cov=0.1 * Q)
    covariance = optimal_covariance(theta[3:, 3:], q=q, tau=tau) if covariance is None else covariance
    exploration = QGaussian(torch.zeros(2, dtype=torch.float64), covariance_matrix=covariance, q=q)

    generator, start = torch.Generator().manual_seed(0), torch.tensor([0.5, -0.5, 0.2], dtype=torch.float64)
    x, total = start.expand(paths, 3), 0
    for t in range(40):
        offset = exploration.rsample((paths,), generator=generator)
        u, log_density = offset - x @ K.T, exploration.log_prob(offset)
        log_q = log_density if q == 1 else torch.expm1((1 - q) * log_density) / (1 - q)
        cost = (x @ Q * x).sum(1) + ((2 * x @ S + u @ R) * u).sum(1) + tau * (log_q - 1) / (2 - q)
        x, total = system.step(x, u, generator), total + gamma**t * cost
    error = total.std() / paths**0.5
    assert abs(total.mean() - (start @ P @ start + c)) < 4 * error < 0.2


def test_without_entropy_only_additive_noise_adds_to_the_cost():
    P, theta = torch.tensor([[[2.0]], [[4.0]]]), torch.eye(2)
    assert_close(cost_constant(P, theta, gamma=0.5, q=1, tau=0), torch.zeros(2))
    assert_close(cost_constant(P, theta, gamma=0.5, q=1, tau=0, additive_cov=3), torch.tensor([6.0, 12.0]))


@pytest.mark.parametrize(
    ("change", "message"), [({"gamma": 1}, "below 1"), ({"tau": -1}, "tau=-1"), ({"q": 2}, "q=2")]
)
def test_the_constant_refuses_bad_settings(change, message):
    with pytest.raises(ValueError, match=message):
        cost_constant(1, np.eye(2), **{"gamma": 0.9, "q": 0.8, "tau": 0.7} | change)
