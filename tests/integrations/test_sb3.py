import copy
import importlib
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict
from stable_baselines3 import SAC, sac
from stable_baselines3.common.env_util import make_vec_env

from tsallis_torch.entropy.constants import support_radius
from tsallis_torch.integrations.sb3 import TsallisSAC

SAMPLE = Path(__file__).parents[1] / "samples" / "tsallis-sac-v1.zip"
VECTOR, IMAGE = Box(-1, 1, (2,)), Box(0, 255, (1, 36, 36), np.uint8)


class Bandit(gymnasium.Env):
    """One step, whose best action is 3 in each coordinate. It refuses an action outside its space."""

    def __init__(self, n=2, observation_space=VECTOR):
        self.action_space, self.observation_space = Box(2, 6, (n,)), observation_space
        self.observation_space.seed(0)

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        assert action in self.action_space
        return self.observation_space.sample(), -float(np.square(action - 3).sum()), True, False, {}


def build(env=None, policy="MlpPolicy", learner=TsallisSAC, **arguments):
    small = {
        "batch_size": 32,
        "buffer_size": 1000,
        "learning_starts": 20,
        "policy_kwargs": {"net_arch": [16]},
    }
    return learner(policy, env or Bandit(), seed=0, device="cpu", **{**small, **arguments})


def test_it_learns_and_tunes_the_temperature_to_the_target():
    model = build(q=0.5, learning_rate=0.02, ent_coef="auto_0.1").learn(600)
    observations = torch.rand(200, 2) * 2 - 1
    actions, _ = model.predict(observations.numpy(), deterministic=True)
    assert np.abs(actions - 3).mean() < 0.2  # It starts near 4.
    entropy = -model.actor.action_log_prob(observations)[1].mean().item()
    assert entropy == pytest.approx(model.target_entropy, abs=0.25)


@pytest.mark.parametrize("q", [0, 0.8])
def test_the_bonus_rises_in_a_line_with_the_tsallis_entropy(q):
    actor, observations = build(q=q).actor.requires_grad_(False), 2 * torch.randn(50, 2)
    bonus, entropy = -actor.action_log_prob(observations)[1], actor.distribution(observations).q_entropy()
    assert np.corrcoef(bonus, entropy)[0, 1] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("q", [0, 0.8, 0.999])
@pytest.mark.parametrize("n", [1, 40])
def test_the_target_is_within_reach_and_the_bonus_finite_for_any_size(q, n):
    actor = build(Bandit(n), q=q).actor
    penalty = actor.action_log_prob(torch.randn(50, 2) * torch.logspace(0, 8, 50)[:, None])[1]
    slopes = torch.autograd.grad(penalty.mean(), list(actor.parameters()))
    assert all(x.isfinite().all() for x in (penalty, *slopes))
    assert -actor.action_log_prob(torch.zeros(1, 2))[1] > -n


@pytest.mark.parametrize("ent_coef", ["auto", 0.1])
def test_a_saved_model_acts_the_same_and_learns_on(ent_coef, tmp_path):
    model, observations = build(q=0.3, ent_coef=ent_coef, target_entropy=-3).learn(30), torch.randn(5, 2)
    model.save(tmp_path / "model")
    model.policy.save(tmp_path / "policy.pt")
    model.actor.save(tmp_path / "actor.pt")
    loaded = TsallisSAC.load(tmp_path / "model", Bandit())
    assert (loaded.q, loaded.log_ent_coef) == (0.3, model.log_ent_coef)
    assert torch.equal(*(m.actor.action_log_prob(observations)[1] for m in (model, loaded)))
    expected = model.predict(observations.numpy(), deterministic=True)[0]
    parts = type(model.policy).load(tmp_path / "policy.pt"), type(model.actor).load(tmp_path / "actor.pt")
    for twin in (loaded, *parts):
        assert np.array_equal(twin.predict(observations.numpy(), deterministic=True)[0], expected)
    assert (loaded.learn(30).predict(observations.numpy(), deterministic=True)[0] != expected).all()


@pytest.mark.parametrize("learner", [TsallisSAC, SAC])
def test_the_bonus_follows_the_target_however_it_is_set(learner, tmp_path):
    observations = torch.randn(5, 2)

    def penalty(actor):
        return actor.action_log_prob(observations)[1]

    default, wanted = build(q=0.3), build(q=0.3, target_entropy=1.0)
    default.save(tmp_path / "default")
    wanted.save(tmp_path / "wanted")
    assert not torch.allclose(penalty(default.actor), penalty(wanted.actor))
    assigned = learner.load(tmp_path / "default")
    assigned.target_entropy = 1.0
    actors = [
        assigned.actor,
        learner.load(tmp_path / "wanted").actor,
        learner.load(tmp_path / "default", target_entropy=1.0).actor,
        copy.deepcopy(wanted.actor),
    ]
    for actor in actors:
        assert torch.equal(penalty(actor), penalty(wanted.actor))


def test_plain_sac_tunes_a_loaded_model_to_a_new_target(tmp_path):
    build(q=0.3, learning_rate=0.03).save(tmp_path / "model")
    model = SAC.load(tmp_path / "model", Bandit())
    model.target_entropy = 0.0  # A bonus measured around the default target never gets so high.
    model.learn(400)
    widths = 2 * support_radius(0.3, 2) * model.actor.distribution(torch.rand(200, 2) * 2 - 1).stddev
    assert widths.log().sum(-1).mean().item() == pytest.approx(0, abs=0.25)
    assert model.log_ent_coef.exp() < 10


def test_a_target_out_of_reach_is_warned_of():
    with pytest.warns(UserWarning, match=r"target_entropy=1.5 is out of reach.*below 1.39"):
        build(target_entropy=1.5).learn(22)


def test_the_actor_gives_its_parameters_as_sacs_does():
    actor, observations = build().actor, torch.randn(5, 2)
    mean, log_std, others = actor.get_action_dist_params(observations)
    law = actor.distribution(observations)
    torch.testing.assert_close((mean, log_std.exp(), others), (law.mean, law.stddev, {}))


def test_the_stored_sample_opens():
    model = TsallisSAC.load(SAMPLE)
    assert model.q == 0.5
    assert model.predict(np.ones(2), deterministic=True)[0] == pytest.approx([5.01033, 2.94], abs=1e-4)


@pytest.mark.parametrize(
    ("policy", "space"),
    [("CnnPolicy", IMAGE), ("MultiInputPolicy", Dict(a=VECTOR, b=VECTOR)), (sac.MlpPolicy, VECTOR)],
)
def test_each_of_sacs_policies_trains_on_several_environments(policy, space):
    model = build(make_vec_env(lambda: Bandit(observation_space=space), 2), policy)
    before = model.actor.head.linear.weight.clone()
    assert not torch.equal(model.learn(26).actor.head.linear.weight, before)
    stock = build(Bandit(observation_space=space), policy, SAC)
    assert type(model.actor.features_extractor) is type(stock.actor.features_extractor)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"q": 1}, "q=1 does not give bounded actions"),
        ({"q": -0.1}, "q=-0.1"),
        ({"use_sde": True}, "use_sde=True"),
        ({"policy_kwargs": {"q": 0.2}}, "pass q to TsallisSAC"),
        ({"policy": type("Mine", (sac.MlpPolicy,), {})}, "policy=Mine has no q-Gaussian actor"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        build(**arguments)


def test_foreign_and_newer_files_are_refused(tmp_path):
    build(learner=SAC).save(tmp_path / "sac")
    with pytest.raises(ValueError, match=r"open it with SAC\.load"):
        TsallisSAC.load(tmp_path / "sac")
    model = build()
    model.format_version = 2
    model.save(tmp_path / "newer")
    with pytest.raises(ValueError, match="format_version 2"):
        TsallisSAC.load(tmp_path / "newer")


def test_without_the_extra_the_adapter_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    monkeypatch.delitem(sys.modules, TsallisSAC.__module__)
    with pytest.raises(ModuleNotFoundError, match=r"pip install .*\[sb3\]"):
        importlib.import_module(TsallisSAC.__module__)
