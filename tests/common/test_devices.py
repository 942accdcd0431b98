"""The meta device stands in for a GPU: it too refuses to mix with the CPU, or to become an array."""

import numpy as np
import pytest
import torch

import tsallis_torch as tt

x, u, noise = np.random.default_rng(0).standard_normal((3, 400))
y = np.convolve(u, [0, *0.7 ** np.arange(30)])[:400] + 0.05 * noise
EYE = np.eye(2)


class Simulator:
    def step(self, x, u, generator):
        return x + u + 0.1 * torch.randn(x.shape, generator=generator)  # It names no device.


CALLS = {
    "fit_policy": lambda: tt.fit_policy(x, u, x + u + 0.05 * noise, 1, 1, gamma=1).policy.gain,
    "learn_policy": lambda: tt.learn_policy(Simulator(), [[1]], [[1]], gamma=0.9, iterations=2).policy.gain,
    "fit_controller": lambda: tt.fit_controller(y, u, order=1).controller([1.0])[0],
    "solve_riccati": lambda: tt.solve_riccati(EYE, EYE, EYE, EYE, noise=np.full((1, 2, 4), 0.1)).K,
    "policy_iteration": lambda: tt.policy_iteration(EYE / 2, EYE, EYE, EYE, EYE).K,
    "solve_horizon": lambda: tt.solve_horizon(EYE, EYE, EYE, EYE, steps=3).K,
    "cost_constant": lambda: tt.cost_constant(EYE, np.eye(4), gamma=0.9, q=0.5, tau=1),
    "from_gain": lambda: tt.QGaussianPolicy.from_gain(EYE, EYE + 1).covariance,
}


@pytest.mark.parametrize("name", CALLS)
def test_the_default_device_changes_no_result_and_is_left_as_it_was(name):
    expected = CALLS[name]()
    torch.set_default_device("meta")
    try:
        result = CALLS[name]()
        assert torch.empty(0).is_meta
    finally:
        torch.set_default_device(None)
    assert torch.equal(result, expected)
