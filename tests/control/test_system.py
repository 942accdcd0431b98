import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from tsallis_torch.control import LinearSystem

A, B = np.array([[0.5, 1.0], [0.0, 0.8]]), np.array([[1.0], [2.0]])
x, u = np.array([1.0, -2.0]), np.array([0.5])


def covariance_of_a_step(system):
    effects = system.noise.numpy() @ np.concatenate([x, u])
    return effects.T @ effects


def test_steps_have_the_stated_mean_and_covariance():
    noise = 0.3 * np.random.default_rng(0).standard_normal((3, 2, 3))
    system = LinearSystem(A, B, noise, additive_cov=[[1, 1], [1, 1]])
    draws = system.step(np.tile(x, (200_000, 1)), u, torch.Generator().manual_seed(0))
    assert_allclose(draws.mean(0), A @ x + B @ u, atol=0.02)
    assert_allclose(draws.T.cov(), covariance_of_a_step(system) + 1, rtol=0.02)


def test_all_randomness_comes_from_the_generator():
    system, state = LinearSystem(A, B, np.ones((1, 2, 3)), np.eye(2)), torch.get_rng_state()
    first, second = (system.step(x, u, torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_step_broadcasts_and_keeps_the_dtype_of_the_state():
    result = LinearSystem(A, B).step(torch.ones(4, 1, 2), torch.ones(3, 1))
    assert_close(result, torch.tensor([2.5, 2.8]).expand(4, 3, 2))


def test_a_singular_covariance_keeps_its_small_units():
    system = LinearSystem(np.zeros((3, 3)), np.zeros((3, 1)), additive_cov=np.diag([1e12, 0, 1e-12]))
    draws = system.step(np.zeros((20_000, 3)), [0], torch.Generator().manual_seed(0))
    assert_allclose(draws.std(0), [1e6, 0, 1e-6], rtol=0.03)


def test_the_papers_terms_give_the_papers_covariance():
    rng = np.random.default_rng(0)
    factor, C, D = rng.standard_normal((4, 3)), rng.standard_normal((2, 2, 2)), rng.standard_normal((2, 2, 1))
    A_cov, W = factor @ factor.T, np.array([[1.0, 0.5], [0.5, 2.0]])
    system = LinearSystem.from_covariances(A, B, A_cov=A_cov, B_cov=0.3, C=C, D=D, W=W)
    picks, effects = np.kron(np.eye(2), x), C @ x + D @ u  # dA x = picks @ dA.flatten()
    expected = picks @ A_cov @ picks.T + 0.3 * (u @ u) * np.eye(2) + effects.T @ W @ effects
    assert_allclose(covariance_of_a_step(system), expected)


def test_one_scalar_w():
    system = LinearSystem.from_covariances(A, B, C=A, W=4)
    assert_allclose(covariance_of_a_step(system), 4 * np.outer(A @ x, A @ x))


def test_the_paper_market(reference):
    market = reference["paper_market"]
    system = LinearSystem.from_covariances(market["A"], market["B"], D=np.eye(3)[:, None], W=0.99)
    assert (system.state_dim, system.action_dim) == (1, 3)
    assert_allclose(system.noise, market["noise"])


def test_zero_variance_is_no_noise():
    system = LinearSystem.from_covariances(A, B, A_cov=0, additive_cov=np.zeros((2, 2)))
    assert_allclose(system.step(x, u), A @ x + B @ u)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"A_cov": np.eye(2)}, r"A_cov has shape \(2, 2\); pass the \(4, 4\)"),
        ({"B_cov": -1}, "B_cov has the eigenvalue -1"),
        ({"C": np.eye(3)}, r"C has shape \(3, 3\)"),
        ({"C": [A, A], "D": B}, "C has 2 channels and D has 1"),
        ({"W": 1}, "without C or D"),
        ({"additive_cov": [[1, 1], [0, 1]]}, "not symmetric"),
        ({"additive_cov": [[1, 0], [0, np.inf]]}, "is inf"),
        ({"additive_cov": np.ones((3, 2, 2))}, "one system"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        LinearSystem.from_covariances(A, B, **terms)


@pytest.mark.parametrize(("states", "actions"), [((3,), (1,)), ((2,), ()), ((4, 2), (3, 1))])
def test_a_step_refuses_wrong_shapes(states, actions):
    with pytest.raises(ValueError, match="x has shape"):
        LinearSystem(A, B).step(torch.ones(states), torch.ones(actions))
