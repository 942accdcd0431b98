"""Half precision and autocast change only the rounding of a result, never the way to it."""

import pytest
import torch

import tsallis_torch as tt

# Half precision holds each of these exactly, so float64 is given the same problem.
THETA = [[3.0, 1.0, 0.5], [1.0, 2.0, 0.75], [0.5, 0.75, 1.5]]
MATRICES = {"theta": THETA, "A": [[0.5, 0.25], [0.0, 0.75]], "S": [[2.0, 0.75], [0.75, 1.5]]}

CALLS = {
    "optimal_covariance": lambda S, **_: tt.optimal_covariance(S, q=0.5, tau=0.7),
    "cost_constant": lambda theta, **_: tt.cost_constant(2, theta, gamma=0.9, q=0.5, tau=0.7, additive_cov=1),
    "from_gain": lambda A, S, **_: tt.QGaussianPolicy.from_gain(A, S).covariance,
    "greedy_gain": lambda theta, **_: tt.QuadraticQ.from_theta(theta, 1).greedy_gain(),
    "solve_riccati": lambda A, S, **_: tt.solve_riccati(A, S, S, S).K,
    "value_iteration": lambda A, S, **_: tt.value_iteration(A, S, S, S).K,
    "policy_iteration": lambda A, S, **_: tt.policy_iteration(0 * A, A, S, S, S).K,
    "solve_horizon": lambda A, S, **_: tt.solve_horizon(A, S, S, S, steps=3).K,
    "evaluate_gain": lambda A, S, **_: tt.evaluate_gain(0 * A, A, S, S, S),
    "stability_radius": lambda A, S, **_: tt.stability_radius(0 * A, A, S),
}


def call(name, dtype):
    return CALLS[name](**{key: torch.tensor(value, dtype=dtype) for key, value in MATRICES.items()})


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", CALLS)
def test_half_precision_gives_the_rounded_answer(name, dtype):
    expected = call(name, torch.float64).to(dtype)
    torch.testing.assert_close(call(name, dtype), expected, rtol=torch.finfo(dtype).eps, atol=0)


@pytest.mark.parametrize("name", CALLS)
def test_autocast_changes_nothing(name):
    expected = call(name, torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(call(name, torch.float32), expected, rtol=0, atol=0)


def test_a_result_beyond_half_precision_is_refused():
    theta = torch.tensor(THETA, dtype=torch.float16)
    with pytest.raises(ValueError, match=r"beyond the range of torch\.float16"):
        tt.optimal_covariance(theta, q=1, tau=1e7)
    with pytest.raises(ValueError, match=r"beyond torch\.float16"):
        tt.cost_constant(2, theta, gamma=0.999, q=1, tau=0, additive_cov=100)
