import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.entropy import QGaussian, optimal_covariance, tau_for_scale


def random_theta(*batch_shape, n):
    root = torch.randn(
        *batch_shape, n, 3 * n, dtype=torch.float64, generator=torch.Generator().manual_seed(n)
    )
    return root @ root.mT / n


def test_reference_values(reference):
    market = reference["paper_market"]
    theta_uu = np.array(market["theta"])[1:, 1:]
    for case in market["policies"]:
        covariance = optimal_covariance(theta_uu, q=case["q"], tau=market["tau"])
        assert covariance.numpy() == pytest.approx(np.array(case["covariance"]), rel=1e-6)
        entropy = QGaussian([0, 0, 0], covariance_matrix=covariance, q=case["q"]).q_entropy().item()
        c = (np.trace(covariance.numpy() @ theta_uu) - market["tau"] * entropy) / (1 - market["gamma"])
        assert c == pytest.approx(case["c"], abs=1e-6)


@given(n=st.integers(1, 8), q=st.floats(0, 1.15), tau=st.floats(1e-3, 1e3))
def test_the_gradient_of_the_objective_vanishes(n, q, tau):
    theta = random_theta(n=n)
    covariance = optimal_covariance(theta, q=q, tau=tau).requires_grad_()
    (tau * QGaussian([0] * n, covariance_matrix=covariance, q=q).q_entropy()).backward()
    torch.testing.assert_close(covariance.grad, theta)


@pytest.mark.parametrize(("q", "n"), [(0, 3), (0.8, 100), (1, 100), (1.01, 100), (1.39, 3)])
@pytest.mark.parametrize("scale", [1e-9, 0.3, 1e9])
def test_tau_for_scale_is_the_inverse_with_units_a_million_apart(q, n, scale):
    units, plain = torch.logspace(0, 6, n, dtype=torch.float64).expand(n, n), random_theta(n=n)
    theta = plain * units * units.T
    covariance = optimal_covariance(theta, q=q, tau=tau_for_scale(theta, q=q, scale=scale))
    assert torch.equal(covariance, covariance.T)
    torch.testing.assert_close(covariance * units * units.T / scale, plain.inverse(), atol=1e-11, rtol=1e-10)


@pytest.mark.parametrize("q", [0, 1 - 1e-6, 1 + 1e-6])
def test_float32_holds_where_the_determinant_overflows(q):
    theta = 1e6 * random_theta(n=500)
    single, double = (optimal_covariance(matrix, q=q, tau=0.7) for matrix in (theta.float(), theta))
    assert single.dtype == torch.float32
    assert (single - double).norm() < 1e-5 * double.norm()


def test_batches_vmap_and_gradients():
    def solve(theta):
        return optimal_covariance(theta, q=0.8, tau=0.7)

    thetas = random_theta(2, n=3)
    expected = torch.stack([solve(theta) for theta in thetas])
    torch.testing.assert_close(solve(thetas), expected)
    torch.testing.assert_close(torch.func.vmap(solve)(thetas), expected)
    assert torch.autograd.gradcheck(solve, thetas.requires_grad_())


@pytest.mark.parametrize(
    ("theta", "q", "tau", "message"),
    [
        ([[1]], 0.8, 0, "tau=0"),
        ([[1]], 0.8, math.nan, "tau=nan"),
        ([[1]], 1.7, 1, "infinite variance"),
        ([[1, 0]], 0.8, 1, "square"),
        ([[1, 0], [0, -2]], 0.8, 1, "theta_uu has eigenvalues from -2 to 1"),
        ([[math.inf]], 0.8, 1, r"theta_uu\[0, 0\] is inf"),
        (torch.eye(1), 1, 1e60, "beyond the range of torch.float32"),
        (torch.eye(1), 1, 1e-60, "beyond the range of torch.float32"),
    ],
)
def test_bad_arguments_are_named(theta, q, tau, message):
    with pytest.raises(ValueError, match=message):
        optimal_covariance(theta, q=q, tau=tau)


@pytest.mark.parametrize(
    ("theta", "scale", "message"),
    [
        ([[1]], -1, "scale=-1"),
        ([[[1]]], 1, "not a batch"),
        (np.eye(100), 1e-12, "beyond the range of a float"),
    ],
)
def test_tau_for_scale_refuses_what_it_cannot_answer(theta, scale, message):
    with pytest.raises(ValueError, match=message):
        tau_for_scale(theta, q=0, scale=scale)
