import gymnasium
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ttest_1samp
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from examples import inverted_pendulum
from tsallis_torch import load_policy
from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.loop import Request, stream
from tsallis_torch.training.runs.episodes import Episodes, is_positive


class Drift(gymnasium.Env):
    """x+ = x + u, in one reused array, until x leaves [-3, 3]."""

    observation_space = gymnasium.spaces.Box(-10, 10, (1,), np.float64)
    action_space = gymnasium.spaces.Box(-0.5, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-1, 1, 1)
        return self.x, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.x += action
        return self.x, 0.0, bool(abs(self.x[0]) > 3), False, {}


def test_limits_and_episode_ends_leave_only_true_transitions():
    spec = gymnasium.envs.registration.EnvSpec(
        "Drift-v0", Drift, max_episode_steps=8, disable_env_checker=True
    )
    x, u, x_next, *_ = Environment(spec).collect(
        Request(lambda x, g, age: 3 * torch.randn(1, 1, generator=g), 500, stream(0, 0))
    )
    assert (u.min(), u.max()) == (-0.5, 1)
    assert x.abs().max() <= 3 < x_next.abs().max()
    torch.testing.assert_close(x_next, x + u)


@pytest.mark.parametrize("seed", range(10))
def test_the_pendulum_example_holds_the_pole(seed):
    env = gymnasium.make("InvertedPendulum-v5")
    assert inverted_pendulum.steps_held(env, inverted_pendulum.learn(env, seed)) == 1000


def test_gathering_stays_in_the_region():
    spec = gymnasium.envs.registration.EnvSpec("Drift-v0", Drift, disable_env_checker=True)
    source = Environment(spec, region=[0.6])
    x, u, x_next, *_ = source.collect(Request(lambda *_: source.random_action(), 300, stream(0, 0)))
    assert x.abs().max() <= 0.6 < x_next.abs().max()
    torch.testing.assert_close(x_next, x + u)


def test_the_program_holds_the_pole(train, tmp_path, capsys):
    settings = "problem=gym", "data=InvertedPendulum-v5", "iterations=1", "samples=500", "problem.episodes=3"
    result = train(tmp_path, *settings, "problem.region=[1,0.1,null,null]")
    env = gymnasium.make("InvertedPendulum-v5")
    env.reset(seed=0)
    assert inverted_pendulum.steps_held(env, load_policy(tmp_path / "policy.pt")) == 1000
    assert result["random_return"] < 20 < result["episode_return"] == 1000
    assert (result["better_than_random"], result["warnings"]) == (True, [])
    text = capsys.readouterr().out
    assert text.index("random actions") < text.index("gain K")
    events = EventAccumulator(str(tmp_path)).Reload()
    for key in ("episode_return", "random_return"):
        assert events.Scalars(f"score/{key}")[-1].value == pytest.approx(result[key])


def test_a_policy_no_better_than_random_is_warned_of_and_takes_whole_observations(train, tmp_path, capsys):
    with pytest.warns(UserWarning, match="no better than random"):
        result = train(tmp_path, "problem=gym", "data=Pendulum-v1", "iterations=1", "problem.states=[2,1]")
    assert "stable" not in capsys.readouterr().out.replace("not mean-square stable", "")
    assert (result["states"], result["state_names"]) == ([2, 1], ["x[2]", "x[1]"])
    policy, env, total = load_policy(tmp_path / "policy.pt").eval(), gymnasium.make("Pendulum-v1"), 0
    assert policy.gain[:, [2, 1, 0]].tolist() == [[*result["gain"][0], 0]]
    for seed in Episodes(Environment("Pendulum-v1"), 0).seeds:
        observation, _ = env.reset(seed=seed)
        assert policy(observation).equal(policy(torch.from_numpy(observation)))
        for _ in range(200):
            observation, reward, *_ = env.step(policy(observation).detach().numpy())
            total += reward
    assert total / 10 == pytest.approx(result["episode_return"], rel=1e-4)


@given(st.integers(0, 10**6), st.integers(2, 30), st.floats(-1, 3))
def test_the_verdict_is_scipys_t_test(seed, count, mean):
    differences = np.random.default_rng(seed).normal(mean, size=count)
    assert is_positive(differences) == (ttest_1samp(differences, 0, alternative="greater").pvalue < 0.01)


def test_random_actions_shrink_until_the_double_pendulum_looks_linear(train, tmp_path):
    settings = "problem=gym", "data=InvertedDoublePendulum-v5", "problem.states=[0,1,2,5,6,7]"
    settings += "problem.region=[1,0.3,0.3,10,10,10]", "problem.episodes=2"
    with pytest.raises(ValueError, match=r"no gain of finite cost.*model=neural"):
        train(tmp_path / "first", *settings, "iterations=1")
    result = train(tmp_path / "rest", f"resume={tmp_path / 'first'}", "iterations=3")
    assert result["episode_length"] == 1000
