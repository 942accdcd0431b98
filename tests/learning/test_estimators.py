"""Each estimator against its formula, written out row by row."""

import numpy as np
import pytest
import torch

from tsallis_torch.learning.exploration import Exploration, sample_ball
from tsallis_torch.learning.linear.agent import LinearAgent
from tsallis_torch.learning.linear.estimators.baselines import Recursive
from tsallis_torch.learning.linear.estimators.estimator import QEstimate
from tsallis_torch.learning.linear.svec import svec, unsvec
from tsallis_torch.learning.loop import ALONE, Batch
from tsallis_torch.learning.sources import Rollouts
from tsallis_torch.training.problems import portfolio


def rows(batch, K, H, gamma):
    """Return the paper's instruments g, regressors a and costs b."""
    z, ahead = torch.cat(batch[:2], 1), torch.cat([batch[2], -batch[2] @ K.T], 1)
    g, g_ahead = (svec(v[:, :, None] * v[:, None]).numpy() for v in (z, ahead))
    return g, g - gamma * g_ahead, g @ svec(H).numpy()


def test_block_update_equals_the_recursion_and_the_batch_estimate_with_the_same_prior():
    market, generator = portfolio(), torch.Generator().manual_seed(0)
    H = torch.block_diag(market.Q, market.R)
    estimator = Recursive(H, 0.9, QEstimate.of(unsvec(H.new_full((10,), 0.8)), 1), beta=20, names="xabc")
    theta, S = np.full(10, 0.8), 20 * np.eye(10)
    matrix, target = np.eye(10) / 20, theta / 20
    for K in torch.tensor([[0.29, 0.29, 0.29], [0.1, 0.3, 0.2], [0.19, 0.25, 0.2]]).double()[..., None]:
        x, u = sample_ball(1200, 1, generator), sample_ball(1200, 3, generator)
        x_next = market.system.step(x, u, generator)
        g, a, b = rows((x, u, x_next), K, H, 0.9)
        for g_i, a_i, b_i in zip(g, a, b, strict=True):
            L = S @ g_i / (1 + a_i @ S @ g_i)
            theta, S = theta + L * (b_i - a_i @ theta), S - np.outer(L, a_i) @ S
        matrix, target = matrix + g.T @ a, target + g.T @ b
        estimator.absorb(Batch(x, u, x_next), ALONE)
        np.testing.assert_allclose(svec(estimator.evaluate(K)), theta, rtol=1e-7)
        np.testing.assert_allclose(svec(estimator.evaluate(K)), np.linalg.solve(matrix, target), rtol=1e-9)


@pytest.mark.parametrize("estimator", ["iv", "ols"])
def test_theta_solves_the_estimating_equations_of_its_own_gain(plant, estimator):
    p = plant(noise=0.05, additive=0.02, radius=0.8)
    data = p.data(3000)
    fit = p.fit(data, estimator=estimator)
    g, a, b = rows(data, fit.policy.gain.detach(), torch.eye(5).double(), p.gamma)
    g, a = (np.c_[np.ones(3000), part] for part in (g, a))
    instruments = g if estimator == "iv" else a
    expected = np.linalg.solve(instruments.T @ a, instruments.T @ b)[1:]
    np.testing.assert_allclose(svec(fit.q_function.theta.detach()), expected, rtol=1e-6)


def test_ols_stays_biased_where_iv_converges(plant):
    p = plant(noise=0.15, radius=0.8)

    def error(estimator, count):
        fits = [p.fit(p.data(count), estimator=estimator) for _ in range(3)]
        return np.mean([float((fit.q_function.theta.detach() - p.optimum.theta).norm()) for fit in fits])

    assert error("iv", 100_000) < error("iv", 1000) / 5
    assert error("ols", 100_000) > max(error("ols", 1000) / 2, 10 * error("iv", 100_000))


def test_weights_and_control_variate_beat_plain_iv_threefold(plant):
    ratios = []
    for seed in range(4):
        p = plant(seed, 10, 4)
        data = p.data(12_000)
        ratios.append(p.suboptimality(p.fit(data, estimator="iv")) / p.suboptimality(p.fit(data)))
    assert np.median(ratios) > 3


def test_a_gain_that_later_data_disown_is_kept_with_a_warning():
    one = torch.ones(1, 1).double()
    agent = LinearAgent(Rollouts(None, 1), one, one, 50, gamma=0.9, exploration=Exploration(), estimator="iv")
    x, u = torch.randn(2, 5000, 1, generator=torch.Generator().manual_seed(0)).double()
    agent.estimator.update(Batch(x[:50], u[:50], 0.5 * x[:50] + u[:50]))
    good = agent.estimator.estimate.gain
    agent.estimator.update(Batch(x, u, 2 * x))
    with pytest.warns(UserWarning, match="no gain of finite cost.*last gain"):
        fit = agent.result()
    assert (fit.policy.gain, fit.gain_stderr, agent.estimator.rejected) == (good, None, 1)


def test_a_baseline_that_never_finds_an_update_says_so():
    market, generator = portfolio(), torch.Generator().manual_seed(0)
    x, u = sample_ball(30_000, 1, generator), sample_ball(30_000, 3, generator)
    options = {"gamma": 0.9, "exploration": Exploration(), "estimator": "ols", "initial_theta": 0.8}
    agent = LinearAgent(Rollouts(market.system, 1), market.Q, market.R, len(x), **options)
    agent.estimator.update(Batch(x, u, market.system.step(x, u, generator)))
    assert (agent.estimator.accepted, agent.estimator.rejected) == (0, 1)
    with pytest.warns(UserWarning, match="still the first gain"):
        assert torch.equal(agent.result().policy.gain, agent.estimator.first.gain)
    assert agent.estimator.first.gain.flatten().tolist() == pytest.approx([0.2929] * 3, abs=1e-4)
