import json
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tsallis_torch import MPC, load_policy
from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.loop import Workers
from tsallis_torch.learning.neural import planning_agent
from tsallis_torch.training.engine.curves import Curves
from tsallis_torch.training.run import build_experiment
from tsallis_torch.training.runs.episodes import Episodes
from tsallis_torch.training.settings import compose_config, read_settings

SAMPLES = Path(__file__).parents[1] / "samples"


class Ridge(gymnasium.Env):
    """A point slides off a ridge at 5, and earns 1 for each step until it has fallen."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Box(-0.5, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(4.7, 5.3, 1)
        return self.x, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.x = self.x + np.sin(self.x - 5) + action
        return self.x, 1.0, bool(abs(self.x[0] - 5) > 1), False, {}


gymnasium.register("Ridge-v0", Ridge, max_episode_steps=15)


class FarRidge(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return observation + 1e7


class LatePrize(gymnasium.Wrapper):
    """Pays more after 12 steps."""

    def step(self, action):
        x, reward, *rest = self.env.step(action)
        return x, reward + (self.get_wrapper_attr("_elapsed_steps") > 12), *rest


RIDGE = "problem=gym", "model=neural", "data=Ridge-v0", "samples=40", "lookahead=4", "problem.episodes=4"


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    monkeypatch.setattr(planning_agent, "_FIRST_UPDATES", 80)
    monkeypatch.setattr(planning_agent, "_LATER_UPDATES", 40)


def experiment(*overrides):
    return build_experiment(read_settings(compose_config(*RIDGE, *overrides)))


def test_the_program_learns_to_stay_on_the_ridge_and_resumes_exactly(train, tmp_path, capsys):
    result = train(tmp_path / "whole", *RIDGE, "iterations=2")
    assert result["random_return"] < 6
    assert (result["episode_return"], result["samples"], result["warnings"]) == (15, 80, [])
    assert "held-out error" in capsys.readouterr().out
    sample = json.loads((SAMPLES / "result-v3.json").read_text())
    assert sample.keys() <= result.keys()
    events = EventAccumulator(str(tmp_path / "whole")).Reload()
    first, second = events.Scalars("convergence/exploring_return")
    assert first.value < second.value
    assert events.Scalars("score/episode_return")[-1].value == 15

    train(tmp_path / "half", *RIDGE, "iterations=1")
    train(tmp_path / "rest", f"resume={tmp_path / 'half'}", "iterations=2")
    whole, resumed = (load_policy(tmp_path / name / "policy.pt") for name in ("whole", "rest"))
    assert isinstance(whole, MPC)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert whole([5.4])[0] < 0 < whole([4.6])[0]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_version_3_checkpoint_opens_whole_and_carries_on(train, tmp_path):
    path = SAMPLES / "checkpoint-v3.ckpt"
    stored = torch.load(path, weights_only=True)["experiment"]
    train(tmp_path / "same", f"resume={path}")
    model = load_policy(tmp_path / "same/policy.pt").dynamics
    torch.testing.assert_close(model.stored(), stored["model"], atol=0, rtol=0)
    assert train(tmp_path / "longer", f"resume={path}", "iterations=2")["samples"] == 60
    longer = torch.load(tmp_path / "longer/checkpoints/last.ckpt", weights_only=True)
    assert longer["format_version"] == 3
    assert longer["experiment"]["data"]["x"][:30].equal(stored["data"]["x"])


def test_observations_far_from_zero_keep_their_precision(train, tmp_path):
    result = train(tmp_path, *RIDGE, "iterations=2", f"problem.wrappers=[{__name__}.FarRidge]")
    assert result["episode_return"] == 15
    mpc = load_policy(tmp_path / "policy.pt")
    assert mpc([1e7 + 5.4])[0] < 0 < mpc([1e7 + 4.6])[0]


def test_steps_that_learning_never_saw_are_warned_of_only_where_they_differ(train, tmp_path):
    short = *RIDGE, "samples=12", "iterations=6"
    assert train(tmp_path, *short)["warnings"] == []
    with pytest.warns(UserWarning, match="saw only the first 12 steps.*Raise samples"):
        train(tmp_path, *short, f"problem.wrappers=[{__name__}.LatePrize]")


def test_episodes_in_step_score_as_they_would_alone():
    mpc = MPC(torch.add, lambda x, u: ((x - 5.5) ** 2 + 3 * u**2).sum(-1), steps=2, limits=(-0.5, 1)).eval()
    episodes, env, lengths = Episodes(Environment("Ridge-v0"), 0), gymnasium.make("Ridge-v0"), []
    for seed in episodes.seeds:
        x, state, over, length = env.reset(seed=seed)[0], None, False, 0
        while not over:
            u, state = mpc(x, state)
            x, _, *ends, _ = env.step(u.float().numpy())
            over, length = any(ends), length + 1
        lengths.append(length)
    assert len(set(lengths)) > 1
    assert episodes.play(mpc)[1].tolist() == lengths


def test_workers_gather_different_steps_and_fit_one_model():
    class Second(Workers):
        def gather(self, item):
            if isinstance(item, int):
                return [item]
            batches[self.rank] = item
            return [batch for batch in batches if batch is not None]

    batches, runs = [None, None], [experiment() for _ in range(3)]
    for run, rank in zip(runs, (0, 1, 0), strict=True):
        run.workers = Second(rank, 2)
        run.advance()
    assert len(runs[1].agent.data.x) == 40
    assert not batches[0].x.equal(batches[1].x)
    torch.testing.assert_close(
        runs[1].agent.model.state_dict(), runs[2].agent.model.state_dict(), atol=0, rtol=0
    )


@pytest.mark.parametrize(
    ("overrides", "spread", "bound"),
    [
        (["q=0"], 0.075, 0.075 * 5**0.5),
        (["entropy=shannon", "exploration_ratio=0.25"], 0.0375, np.inf),
        (["entropy=none", "exploration_radius=0.02"], 0.02 / 3**0.5, 0.02),
    ],
)
def test_the_entropy_chooses_the_noise(overrides, spread, bound):
    run = experiment(*overrides)
    run.advance()
    x, mpc = torch.tensor([[5.0]]), run.agent.policy()
    planned = mpc.plan(x[0])
    mpc.plan = lambda *_: planned
    generator = torch.Generator().manual_seed(0)
    noise = torch.cat([run.agent.act(x, generator) for _ in range(400)]) - planned[0]
    assert noise.std().item() == pytest.approx(spread, rel=0.1)
    assert noise.abs().max() <= bound


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model=neural"], "add problem=gym"),
        (["model=neural", "problem=gym", "data=CartPole-v1"], "must be Box"),
        ([*RIDGE, "problem.states=[0]"], "drop problem.states"),
        ([*RIDGE, "samples=5"], "too few"),
        ([*RIDGE, "lookahead=0"], "lookahead=0"),
        ([*RIDGE, "q=3"], "q=3"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_written(train, tmp_path, overrides, message):
    with pytest.raises(ValueError, match=message):
        train(tmp_path / "run", *overrides)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("is_first", [True, False])
def test_only_the_first_worker_shows_the_reports_of_a_long_iteration(capsys, monkeypatch, is_first):
    monkeypatch.setattr("tsallis_torch.training.engine.curves._LONG_ITERATION", -1)
    curves = Curves(experiment(), None, 1)
    curves.on_train_start(SimpleNamespace(max_steps=1, global_step=0, is_global_zero=is_first))
    curves.show("fitting")
    curves.on_train_end()
    assert ("fitting" in capsys.readouterr().err) == is_first
