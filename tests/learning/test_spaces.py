"""Environments as they come, and episodes that carry on."""

import io

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Dict, Discrete, Sequence
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.loop import Agent, Batch, Loop

LARGEST = np.finfo(np.float32).max


class Counter(gymnasium.Env):
    """x+ = x + u + noise, for 7 steps that each earn 1."""

    def __init__(self, actions=None, observations=None, start=0.0, reward=1.0, noise=0.0):
        self.action_space = actions or Box(-3, 3, (1,))
        self.observation_space = observations or Box(-np.inf, np.inf, (1,), np.float64)
        self.start, self.reward, self.noise = start, reward, noise
        self.closed = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = np.array([self.start]), 0
        return self.x, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.x, self.age = self.x + action + self.noise * self.np_random.normal(), self.age + 1
        return self.x, self.reward, False, self.age == 7, {}

    def close(self):
        self.closed += 1


class Fixed(Agent):
    def __init__(self, u=1.0, learns_every=None):
        self.u, self.learns_every, self.sizes = u, learns_every, []

    def act(self, x, generator, age=0):
        return torch.full((1, 1), self.u, dtype=torch.float64)

    def learn(self, batch, workers):
        self.sizes.append(len(batch.x))

    def state_dict(self, workers):
        return {}


def gather(env, count=10, u=1.0, **options):
    return Loop(Fixed(u), Environment(env, **options), samples=count).advance()


def test_repeat_adds_the_rewards_and_stops_at_the_episodes_end():
    source = Environment(Counter(), repeat=3)
    batch = Loop(Fixed(), source, samples=4).advance()
    assert batch.x_next[:, 0].tolist() == [3, 6, 7, 3]
    assert (batch.reward.tolist(), batch.first.tolist(), source.steps) == ([3, 3, 1, 3], [1, 0, 0, 1], 10)


@pytest.mark.parametrize(("wish", "applied"), [(1.7, 2), (-0.6, -1), (9.0, 3)])
def test_integer_actions_are_rounded(wish, applied):
    assert gather(Counter(Box(-3, 3, (1,), int)), u=wish).u.unique().tolist() == [applied]


@pytest.mark.parametrize(
    "reward", [torch.ones(1, requires_grad=True), torch.tensor(1), np.ones((1, 1)), True]
)
def test_any_kind_of_reward_is_taken(reward):
    assert gather(Counter(reward=reward)).reward.tolist() == [1] * 10


@pytest.mark.parametrize(
    ("box", "low"),
    [
        (Box(-LARGEST, LARGEST, (1,)), -np.inf),
        (Box(0, np.finfo(float).max, (1,), np.float64), 0),
        (Box(-np.inf, np.inf, (1,), np.int32), -np.inf),
    ],
)
def test_the_largest_number_is_no_bound(box, low):
    source = Environment(Counter(box))
    assert [end.item() for end in source.limits] == [low, np.inf]
    assert abs(source.random_action()) < 100


def test_a_dict_is_flattened_as_gymnasiums_own_wrapper_does():
    space = Dict(b=Box(-99, 99, (1,)), a=Dict(mode=Discrete(2), height=Box(-9, 9, ())))

    def as_dict(env):
        return gymnasium.wrappers.TransformObservation(
            env, lambda x: {"b": x, "a": {"mode": 1, "height": 0.5}}, space
        )

    ours = gather(Counter(), wrappers=[as_dict]).x
    assert ours.shape == (10, 4)
    assert ours.equal(gather(Counter(), wrappers=[as_dict, "FlattenObservation"]).x)


def test_a_dm_control_id_works():
    pytest.importorskip("shimmy")
    with Environment("dm_control/cartpole-swingup-v0", repeat=2) as source:
        batch = Loop(Fixed(), source, samples=3).advance()
    assert (batch.x.shape, source.steps) == ((3, 5), 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"actions": Discrete(2)}, "must be Box.*continuous version"),
        ({"observations": Box(0, 255, (96, 96, 3), np.uint8)}, r"picture of shape \(96, 96, 3\)"),
        ({"observations": Dict(pixels=Box(0, 1, (64, 64)))}, "picture"),
        ({"observations": Sequence(Box(0, 1))}, "fixed count"),
        ({"observations": Box(0, 1, (2,))}, "gave 1 numbers"),
        ({"start": np.nan}, r"reset\(\) gave \[nan\]"),
    ],
)
def test_what_cannot_be_learned_from_is_refused_and_closed(options, message):
    env = Counter(**options)
    spec = EnvSpec("Counter-v0", lambda: env, disable_env_checker=True)
    with pytest.raises(ValueError, match=message), Environment(spec) as source:
        Loop(Fixed(), source).advance()
    assert env.closed == 1


def test_a_callers_own_environment_stays_open():
    with Environment(env := Counter(), wrappers=["ClipAction"]):
        pass
    assert env.closed == 0


def stored(loop):
    torch.save(loop.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@given(st.integers(1, 12), st.integers(1, 3), st.sampled_from([None, 1, 4]))
def test_an_episode_carries_on_and_resumes_exactly(samples, repeat, every):
    whole, resumed = (
        Loop(Fixed(0.3, every), Environment(Counter(noise=1), repeat=repeat, carry_on=True), 9, samples)
        for _ in range(2)
    )
    before = whole.advance()
    assert sum(whole.agent.sizes) == samples
    assert max(whole.agent.sizes) == min(every or samples, samples)
    resumed.load_state_dict(stored(whole))
    resumed.load_state_dict(stored(resumed))
    after = whole.advance()
    assert all(map(torch.equal, after, resumed.advance()))
    steps = Batch.joined([before, after])
    assert steps.first.tolist() == [step % -(-7 // repeat) == 0 for step in range(2 * samples)]


def test_an_environment_that_does_not_repeat_itself_is_warned_of():
    first, second = (Loop(Fixed(), Environment(Counter(start=x), carry_on=True), 2, 3) for x in (0.0, 1.0))
    first.advance()
    with pytest.warns(UserWarning, match="did not repeat"):
        second.load_state_dict(stored(first))
    assert second.advance().first[0]
