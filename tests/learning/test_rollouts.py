from types import SimpleNamespace

import pytest
import scipy.stats
import torch

from tsallis_torch import LinearSystem, optimal_covariance
from tsallis_torch.learning.exploration import Exploration, sample_ball
from tsallis_torch.learning.loop import Request, stream
from tsallis_torch.learning.sources import Rollouts


def idle(x, generator):
    return x.new_zeros(len(x), 1)


def test_points_are_uniform_in_the_ball():
    volumes = sample_ball(5000, 3, stream(0, 0)).norm(dim=1) ** 3
    assert scipy.stats.kstest(volumes, "uniform").pvalue > 0.001


@pytest.mark.parametrize("q", [None, 0.3, 1.0])
def test_auto_makes_exploring_cost_the_set_multiple(reference, q):
    theta, K = (torch.tensor(reference["general_system"][key]).double() for key in ("theta", "K"))
    exploration, generator = Exploration(q, ratio=3.0), stream(0, 0)
    covariance, tau = exploration.covariance(theta, K, torch.eye(3).double())
    mean = torch.randn(100_000, 3, generator=generator).double() @ K.T
    noise = exploration.sample(mean, torch.linalg.cholesky(covariance), generator) - mean
    exploring, acting = ((u @ theta[3:, 3:] * u).mean() for u in (noise, mean))
    assert exploring / acting == pytest.approx(3, rel=0.02)
    if q is not None:
        torch.testing.assert_close(optimal_covariance(theta[3:, 3:], q=q, tau=tau), covariance)


def test_no_entropy_explores_a_ball_of_the_given_radius():
    exploration, eye = Exploration(None, radius=0.8), torch.eye(4).double()
    covariance, _ = exploration.covariance(eye, eye[1:, :1], eye[:1, :1])
    noise = exploration.sample(eye.new_zeros(5000, 3), torch.linalg.cholesky(covariance), stream(0, 0))
    assert 0.79 < noise.norm(dim=1).max() <= 0.8
    assert exploration.entropy(covariance) == pytest.approx(torch.tensor(4 / 3 * torch.pi * 0.8**3).log())


@pytest.mark.parametrize("carry_on", [False, True])
def test_trajectories_chain_and_restart_or_carry_on(carry_on):
    rollouts = Rollouts(LinearSystem([[1.5]], [[1.0]]), 1, horizon=3, radius=2.0, carry_on=carry_on)
    first, second = (rollouts.collect(Request(idle, 12, stream(0, i))) for i in range(2))
    assert first.x[:4].abs().max() <= 2
    assert torch.equal(first.x[4:], first.x_next[:8])
    assert torch.equal(second.x[:4], first.x_next[8:]) == carry_on


def test_a_runaway_trajectory_restarts():
    batch = Rollouts(LinearSystem([[100.0]], [[1.0]]), 1, horizon=500).collect(
        Request(idle, 999, stream(0, 0))
    )
    assert len(batch.x) == 999
    assert batch.x.abs().max() <= 1e4
    torch.testing.assert_close(batch.x_next, 100 * batch.x)


def test_a_simulator_may_work_in_place_and_return_arrays():
    simulator = SimpleNamespace(step=lambda x, u, generator: x.mul_(0.5).numpy())
    batch = Rollouts(simulator, 2, horizon=2).collect(Request(idle, 10, stream(0, 0)))
    assert torch.equal(batch.x_next, batch.x / 2)


@pytest.mark.parametrize(("step", "message"), [(lambda x: x[:, 0], "shape"), (lambda x: x / 0, "inf")])
def test_a_faulty_simulator_is_named(step, message):
    with pytest.raises(ValueError, match=f"simulator's step returned .*{message}"):
        Rollouts(SimpleNamespace(step=lambda x, u, generator: step(x)), 2).collect(
            Request(idle, 10, stream(0, 0))
        )
