"""`model=actor` through the Trainer. How well it learns is tested with the agent."""

import itertools
import json
import pickle
import signal
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import gymnasium
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tsallis_torch import Actor, load_policy
from tsallis_torch.learning.neural import actor_agent
from tsallis_torch.training.run import build_experiment
from tsallis_torch.training.settings import compose_config, read_settings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SAMPLES = Path(__file__).parents[1] / "samples"
# An episode has 20 decisions, so every iteration but the fourth ends in the middle of one.
SMALL = (
    *("problem=gym", "model=actor", "data=Pendulum-v1", "+problem.make.max_episode_steps=40"),
    *("problem.repeat=2", "problem.episodes=2", "samples=15", "iterations=3"),
    *("actor.hidden=[8]", "actor.value_hidden=[8]", "actor.model_hidden=[8]"),
)


@pytest.fixture(autouse=True)
def early_learning(monkeypatch):
    monkeypatch.setattr(actor_agent, "_FIT_EVERY", 10)
    monkeypatch.setattr(actor_agent, "_RANDOM_STEPS", 12)


def weights(folder):
    return load_policy(folder / "policy.pt").state_dict()


def returns(folder):
    return {p.step: p.value for p in EventAccumulator(str(folder)).Reload().Scalars("score/episode_return")}


def test_a_signalled_run_logs_its_return_and_resumes_exactly_in_mid_episode(train, tmp_path, monkeypatch):
    result = train(tmp_path / "whole", *SMALL)
    assert isinstance(load_policy(tmp_path / "whole/policy.pt"), Actor)
    assert (result["samples"], result["environment_steps"]) == (45, 90)
    assert json.loads((SAMPLES / "result-v4.json").read_text()).keys() <= result.keys()
    curve = returns(tmp_path / "whole")
    assert list(curve) == [30, 60, 90]
    assert curve[90] == pytest.approx(result["episode_return"])

    calls, learn = itertools.count(1), actor_agent.ActorAgent.learn

    def signalling(*arguments):
        if next(calls) == 20:
            signal.raise_signal(signal.SIGTERM)
        learn(*arguments)

    monkeypatch.setattr(actor_agent.ActorAgent, "learn", signalling)
    with pytest.raises(SystemExit):
        train(tmp_path / "part", *SMALL, "iterations=900")
    assert returns(tmp_path / "part") == {60: curve[60]}
    resumed = train(tmp_path / "part", f"resume={tmp_path}/part", "iterations=3")
    torch.testing.assert_close(weights(tmp_path / "part"), weights(tmp_path / "whole"), atol=0, rtol=0)
    assert resumed["episode_returns"] == result["episode_returns"]
    assert returns(tmp_path / "part") == {60: curve[60], 90: curve[90]}


def test_two_workers_share_an_odd_count_and_resume_exactly(train, tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    two = *SMALL, "trainer.devices=2", "trainer.strategy=ddp_fork"
    assert train(tmp_path / "whole", *two)["environment_steps"] == 90
    train(tmp_path / "part", *two, "iterations=2")
    first, second = torch.load(tmp_path / "part/checkpoints/last.ckpt")["experiment"]["states"]
    assert first["seed"] != second["seed"]
    train(tmp_path / "part", f"resume={tmp_path}/part", "iterations=3")
    torch.testing.assert_close(weights(tmp_path / "part"), weights(tmp_path / "whole"), atol=0, rtol=0)


def test_a_spawned_worker_shares_no_tensor():
    experiment = build_experiment(read_settings(compose_config(*SMALL)))
    copy = pickle.loads(ForkingPickler.dumps(experiment))
    torch.testing.assert_close(copy.policy().state_dict(), experiment.policy().state_dict(), atol=0, rtol=0)
    assert not any(weight.is_shared() for weight in copy.agent.actor.parameters())


def push_right(x, u, x_next):
    return u[:, 0]


def test_a_known_reward_replaces_the_environments(train, tmp_path):
    train(tmp_path, *SMALL, f"actor.reward={__name__}.push_right", "samples=50")
    observation, _ = gymnasium.make("Pendulum-v1").reset(seed=0)
    assert load_policy(tmp_path / "policy.pt")(observation) > 0.2


def test_a_version_4_checkpoint_opens_whole_and_carries_on(train, tmp_path):
    path = SAMPLES / "checkpoint-v4.ckpt"
    stored = json.loads((SAMPLES / "result-v4.json").read_text())
    same = train(tmp_path / "same", f"resume={path}")
    assert same["episode_returns"] == pytest.approx(stored["episode_returns"], rel=1e-3)
    longer = train(tmp_path / "longer", f"resume={path}", f"iterations={stored['iterations'] + 1}")
    assert longer["samples"] == stored["samples"] + stored["settings"]["samples"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+actor.colour=red", "actor.colour is no setting"),
        ("actor.reward=absent.function", "cannot be found"),
        ("actor.reward=math.pi", "no function"),
        ("actor.hidden=[100000000]", "hidden"),
        ("actor.value_hidden=[0]", "value_hidden"),
        ("actor.model_hidden=wide", "model_hidden"),
        ("samples=1000000", "too large"),
        ("gamma=1", "gamma=1"),
        ("problem.region=9", "drop problem.region"),
        ("data=CartPole-v1", "must be Box"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_written(train, tmp_path, override, message):
    with pytest.raises(ValueError, match=message):
        train(tmp_path / "run", *SMALL, override)
    assert not (tmp_path / "run").exists()
