import gymnasium
import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are

from tsallis_torch import AccuracyWarning, learn_actor, solve_actor
from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.loop import ALONE
from tsallis_torch.learning.neural.actor_agent import ActorAgent
from tsallis_torch.learning.neural.fit import read_steps

SMALL = {"hidden": [16], "value_hidden": [16], "model_hidden": [16]}


class Slider(gymnasium.Env):
    """The best action is the one that takes x to `offset` at once, as far as the limits allow."""

    action_space = gymnasium.spaces.Box(-1, 1, (1,))
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, offset=0.0):
        self.offset = offset

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = self.np_random.uniform(-2, 2, 1), 0
        return self.x + self.offset, {}

    def step(self, u):
        self.x, self.age = self.x + u, self.age + 1
        return self.x + self.offset, -float(self.x[0] ** 2), False, self.age == 5, {}


def test_it_finds_the_best_action_far_from_0_and_leaves_the_random_state_alone():
    before = torch.get_rng_state()
    actor = learn_actor(Slider(1e7), 520, gamma=0.9, **SMALL | {"hidden": [64, 64]})
    assert torch.get_rng_state().equal(before)
    x = np.linspace(-2, 2, 41)[:, None]
    ours, best, idle = (np.mean((x + u) ** 2) for u in (actor(x + 1e7).detach().numpy(), (-x).clip(-1, 1), 0))
    assert (idle - ours) / (idle - best) > 0.9


class Goal(Slider):
    """Pays nothing but a prize, for ending the episode beyond x = 1."""

    def step(self, u):
        self.x, self.age = (self.x + 0.5 * u).clip(-2, 2), self.age + 1
        reached = bool(self.x[0] > 1)
        return self.x, 10.0 * reached, reached, self.age == 20, {}


def test_it_seeks_an_ending_that_pays_a_prize():
    actor = learn_actor(Goal(), 520, **SMALL)
    assert actor(np.linspace(-2, 1, 7)[:, None]).min() > 0.05


class Cliff(Slider):
    """Pays more the nearer x is to 1, beyond which the episode ends."""

    def step(self, u):
        self.x, self.age = (self.x + 0.5 * u).clip(-2, 2), self.age + 1
        return self.x, 2 + float(self.x[0]), bool(self.x[0] > 1), self.age == 20, {}


def test_the_last_updates_back_away_from_an_ending_and_leave_learning_as_it_was():
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 500))
    x_next = x + 0.5 * u
    with Environment(Cliff()) as source:
        agent = ActorAgent(source, Exploration(0.8, "auto"), gamma=0.9, **SMALL)
        agent.learn(read_steps(x, u, x_next, 2 + x_next, x_next > 1)[0], ALONE)
    states = np.linspace(0, 1, 11)[:, None]
    bold, before = agent.policy()(states), agent.state_dict(ALONE)
    agent.finish(ALONE)
    assert agent.policy()(states).mean() < bold.mean() - 0.05
    after = agent.state_dict(ALONE)
    torch.testing.assert_close(after["trainer"]["actor"], before["trainer"]["actor"], atol=0, rtol=0)
    assert after["trainer"]["termination_penalty"] == before["trainer"]["termination_penalty"]


def test_a_known_reward_and_a_log_replace_the_environments():
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 500))
    with torch.inference_mode():
        actor = learn_actor(
            Slider(),
            1,
            reward=lambda x, u, x_next: -(u - 0.5).square(),
            data=(x, u, x + u),
            tau=1e-3,
            **SMALL,
        )
    assert actor([0.2]).item() == pytest.approx(0.5, abs=0.1)


def test_too_few_steps_are_warned_of():
    with pytest.warns(AccuracyWarning, match="too few"):
        learn_actor(Slider(), 5, **SMALL)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 10**8}, "too large"),
        ({"gamma": 1}, "gamma=1"),
        ({"data": np.zeros((20, 3))}, "data must hold"),
        ({"data": [np.zeros(20)] * 3}, "data must hold x, u, x_next, reward"),
        ({"data": [np.zeros((20, 2))] * 3 + [np.zeros(20)]}, "2 observations and 2 actions"),
        ({"reward": lambda x, u, x_next: 1.0}, "reward gave float"),
        ({"reward": lambda x, u, x_next: (x > 0).float(), "steps": 100}, "no gradient"),
        ({"reward": lambda x, u, x_next: x / 0}, "must be finite"),
    ],
)
def test_learning_names_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        learn_actor(Slider(), **{"steps": 5} | SMALL | arguments)


def squares(x, u):
    return (x * x).sum(-1) + (u * u).sum(-1)


@pytest.mark.parametrize(("unit", "limits"), [(1e3, None), (1e-3, (-1, 1))])
def test_solving_a_linear_problem_comes_within_2_percent_of_scipys_optimum(unit, limits):
    A, B, gamma = np.array([[1.1, 0.3], [0, 0.9]]), np.array([[0.0], [0.5]]), 0.9
    P = solve_discrete_are(gamma**0.5 * A, gamma**0.5 * B, np.eye(2), np.eye(1))

    def dynamics(x, u):
        return x @ torch.tensor(A.T) + u / unit @ torch.tensor(B.T)

    def cost(x, u):
        return squares(x, u / unit)

    starts, x = torch.tensor(np.random.default_rng(0).normal(size=(2, 200, 2)))
    actor = solve_actor(dynamics, cost, starts, limits, gamma=gamma, updates=400, hidden=[32])
    best = (x @ torch.tensor(P) * x).sum(-1)
    assert np.corrcoef(actor.value(x).detach(), best)[0, 1] > 0.98
    total = 0
    for step in range(100):
        u = actor(x).detach()
        total, x = total + gamma**step * cost(x, u), dynamics(x, u)
    assert 1 <= total.mean() / best.mean() < 1.02


def wheel(x, u):
    """Turns x[1] by the action, with noise, and moves x[0] by its sine."""
    angle = x[..., 1] + 0.3 * u[..., 0] + 0.01 * torch.randn_like(x[..., 1])
    return torch.stack([0.5 * x[..., 0] + x[..., 1].sin(), angle], -1)


def wrapped_wheel(x, u):
    place, angle = wheel(x, u).unbind(-1)
    return torch.stack([place, angle % (2 * torch.pi)], -1)


@pytest.mark.parametrize(
    ("dynamics", "cost", "offset", "angles"),
    [
        (wheel, lambda x, u: squares(x[..., :1], u), 0, [1]),
        (wrapped_wheel, lambda x, u: squares(x.sin(), u), 0, [1]),
        (wheel, squares, 0, []),  # The cost counts the turns.
        (lambda x, u: x + u, lambda x, u: squares(x[..., :1], u), 0, []),  # x[1] matters to nothing.
        (lambda x, u: x + u, squares, 1e5, []),  # A turn is a small share of these states.
    ],
)
@pytest.mark.filterwarnings("ignore::tsallis_torch.AccuracyWarning")
def test_solving_finds_the_states_that_are_angles(dynamics, cost, offset, angles):
    starts = offset + torch.randn(50, 2, generator=torch.Generator().manual_seed(0))
    assert solve_actor(dynamics, cost, starts, ([-1, -1], 1), updates=1).angles == angles


def test_an_angle_takes_the_shorter_way_round_after_any_number_of_turns():
    def cost(x, u):
        return (1 - x.cos() + u * u).sum(-1)

    actor = solve_actor(torch.add, cost, torch.linspace(0, 3, 20)[:, None], updates=150, hidden=[16])
    angles = torch.tensor([[1.0], [5.0], [1 + 20 * torch.pi], [-1 - 20 * torch.pi]])
    assert actor(angles).sign().flatten().tolist() == [-1, 1, -1, 1]


def test_solving_warns_of_a_plant_that_the_limits_cannot_hold():
    with pytest.warns(AccuracyWarning, match="far beyond the starts"):
        solve_actor(
            lambda x, u: 1.2 * x + u, squares, torch.linspace(-3, 3, 9)[:, None], (-0.1, 0.1), updates=5
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dynamics": lambda x, u: x + u.detach()}, "no gradient"),
        ({"cost": lambda x, u: x * u}, "cost returned shape"),
        ({"starts": [[np.nan]]}, "finite"),
        ({"updates": 10**8}, "too large"),
    ],
)
def test_solving_names_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_actor(**{"dynamics": torch.add, "cost": squares, "starts": [[1.0], [2.0]]} | arguments)
