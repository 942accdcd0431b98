"""The verdict on a policy, `evaluate=`, the video, and what is saved when scoring fails."""

import json
from pathlib import Path
from typing import ClassVar

import gymnasium
import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tsallis_torch import QGaussianPolicy, load_policy, save_policy
from tsallis_torch.training.runs import episodes
from tsallis_torch.training.runs.episodes import judge

SAMPLES = Path(__file__).parents[1] / "samples"


class Point(gymnasium.Env):
    """x+ = x + u, which earns -x+^2. It draws itself as a bright column, and counts its open copies."""

    metadata: ClassVar = {"render_modes": ["rgb_array"], "render_fps": 20}
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Box(-0.5, 0.5, (1,))
    open = 0

    def __init__(self, render_mode=None, cliff=np.inf):
        self.render_mode, self.cliff = render_mode, cliff
        Point.open += 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(1.5, 2, 1)
        return self.x, {}

    def step(self, action):
        self.x = np.where(self.x + action < self.cliff, self.x + action, np.nan)
        return self.x, -(self.x.item() ** 2), False, False, {}

    def render(self):
        frame = np.zeros((8, 50, 3), np.uint8)
        frame[:, round(20 * self.x.item())] = 255
        return frame

    def close(self):
        Point.open -= 1


gymnasium.register("Point-v0", Point, max_episode_steps=10, disable_env_checker=True)
POINT = "problem=gym", "data=Point-v0", "iterations=2", "samples=50"


@pytest.fixture(autouse=True)
def every_environment_is_closed():
    Point.open = 0
    yield
    assert Point.open == 0


def saved(folder, gain):
    save_policy(QGaussianPolicy.from_gain(gain, np.eye(len(gain))), folder / "saved/policy.pt")
    return f"evaluate={folder}/saved"


def rows(*returns):
    return np.array([returns, np.ones(len(returns))])


@pytest.mark.parametrize(
    ("ours", "random", "zero", "verdict"),
    [
        ((-120, -250), (-900, -1500), (-800, -1600), "2 episodes are too few to tell"),
        ((-80, -81, -79), (-150, -151, -148), (-50, -52, -51), "no better than doing nothing: do not use"),
        ((1, 2, 3), (2, 3, 3), (0, 1, 2), "no better than random actions: do not use"),
        ((-1, np.nan, -1), (-9, -9, -9), (-9, -9, -9), "1 episode of 3 turned NaN"),
    ],
)
def test_the_verdict_says_what_the_episodes_show(ours, random, zero, verdict):
    with pytest.warns(UserWarning, match=verdict.partition(":")[0]):
        assert verdict in judge(rows(*ours), {"random": rows(*random), "zero": rows(*zero)})["verdict"]


@pytest.mark.filterwarnings("error")
def test_a_baseline_that_turns_nan_has_lost():
    result = judge(rows(5, 6), {"random": rows(np.nan, 9), "zero": rows(1, 2)})
    assert result["better_than_random"]


def test_evaluate_repeats_a_runs_scores_and_films_its_first_episode(train, tmp_path):
    learned = train(tmp_path / "run", *POINT, "problem.repeat=2")
    assert (learned["samples"], learned["environment_steps"], learned["warnings"]) == (100, 200, [])
    again = *POINT, f"evaluate={tmp_path}/run/policy.pt"
    scored = train(tmp_path / "scores", *again, "problem.repeat=2")
    assert scored["episode_returns"] == learned["episode_returns"]
    assert scored["episode_std"] == pytest.approx(np.std(scored["episode_returns"], ddof=1))
    assert json.loads((SAMPLES / "result-v6.json").read_text()).keys() <= scored.keys()
    with pytest.warns(UserWarning, match="learned with problem.repeat=2"):
        train(tmp_path / "scores", *again)
    with pytest.raises(ValueError, match="would displace"):
        train(tmp_path / "run", *again)


def test_the_scores_and_the_video_are_those_of_a_known_path(train, tmp_path):
    result = train(tmp_path, *POINT, saved(tmp_path, [[0.2]]), "problem.video=true")
    with gymnasium.make("Point-v0") as env:
        seeds = episodes.Episodes(None, 0).seeds
        starts = np.array([env.reset(seed=seed)[0].item() for seed in seeds])
    paths = starts[:, None] * 0.8 ** np.arange(1, 11)
    np.testing.assert_allclose(result["episode_returns"], -(paths**2).sum(1), rtol=1e-6)
    assert result["zero_return"] == pytest.approx(-10 * (starts**2).mean())
    with Image.open(tmp_path / "episode.gif") as video:
        for frame, x in enumerate(paths[0, :5]):
            video.seek(frame)
            assert (np.array(video.convert("L"))[0].argmax(), video.info["duration"]) == (round(20 * x), 50)


def test_an_episode_that_turns_nan_does_not_raise_the_return(train, tmp_path):
    with pytest.warns(UserWarning, match="10 episodes of 10 turned NaN"):
        result = train(tmp_path, *POINT, saved(tmp_path, [[-1.0]]), "+problem.make.cliff=3")
    assert (result["episode_return"], result["better_than_random"]) == (None, False)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version", [1, 2, 3, 4, 7, 8])
def test_evaluate_takes_every_kind_of_stored_policy(train, tmp_path, version):
    path = SAMPLES / f"policy-v{version}.pt"
    policy = load_policy(path)
    if version in (4, 7):
        m, n = policy.dynamics.state_dim, policy.dynamics.action_dim
    else:
        n, m = policy.gain.shape if version == 1 else (len(policy.rest_action), len(policy.rest_output))

    class Sized(Point):
        observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (m,), np.float64)
        action_space = gymnasium.spaces.Box(-1, 1, (n,))

        def reset(self, *, seed=None, options=None):
            return np.ones(m), {}

        def step(self, action):
            return np.ones(m), 1.0, False, False, {}

    gymnasium.register(f"Sized-v{version}", Sized, max_episode_steps=3, disable_env_checker=True)
    assert train(tmp_path, "problem=gym", f"data=Sized-v{version}", f"evaluate={path}")["episode_return"] == 3


def test_a_model_alone_is_refused(train, tmp_path):
    with pytest.raises(ValueError, match="holds a model, which cannot act"):
        train(tmp_path, *POINT, f"evaluate={SAMPLES}/policy-v6.pt")


@pytest.mark.parametrize("gain", [[[1.0, 1.0]], [[1.0], [1.0]]])
def test_a_policy_of_another_size_is_refused(train, tmp_path, gain):
    with pytest.raises(ValueError, match="does not fit data=Point-v0"):
        train(tmp_path, *POINT, saved(tmp_path, gain))


def test_evaluate_on_a_known_model_gives_the_suboptimality(train, tmp_path):
    learned = train(tmp_path / "run", "iterations=2")
    assert train(tmp_path, f"evaluate={tmp_path}/run")["suboptimality"] == learned["suboptimality"]


def test_an_environment_that_cannot_draw_is_refused_before_training(train, tmp_path, monkeypatch):
    monkeypatch.setattr(Point, "render", lambda _: None)
    with pytest.raises(ValueError, match=r"gave no picture.*drop problem\.video"):
        train(tmp_path / "run", *POINT, "problem.video=true")
    assert not (tmp_path / "run").exists()


def test_a_wrapper_takes_arguments(train, tmp_path):
    wrapper = "problem.wrappers=[{_target_:gymnasium.wrappers.TimeLimit,max_episode_steps:4}]"
    assert train(tmp_path, *POINT, wrapper)["episode_length"] == 4


def test_an_infinite_setting_is_saved_and_resumes(train, tmp_path):
    assert train(tmp_path, *POINT, "problem.region=[inf]")["settings"]["problem"]["region"] == ["Infinity"]
    longer = train(tmp_path, f"resume={tmp_path}", "iterations=3", "problem=gym", "problem.episodes=5")
    assert (longer["samples"], len(longer["episode_returns"])) == (150, 5)


def test_the_policy_is_saved_though_scoring_fails(train, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(episodes.Episodes, "play", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        train(tmp_path, *POINT, "iterations=1")
    assert load_policy(tmp_path / "policy.pt").eval()(torch.ones(1).double()) < 0
    assert "The policy is saved" in capsys.readouterr().out


def test_the_return_is_logged_when_the_trainer_cuts_the_run_short(train, tmp_path):
    result = train(
        tmp_path, *POINT, "iterations=9", "+trainer.max_epochs=1", "+trainer.limit_train_batches=3"
    )
    points = EventAccumulator(str(tmp_path)).Reload().Scalars("score/episode_return")
    assert [point.step for point in points] == [1, 2, 3]
    assert points[-1].value == pytest.approx(result["episode_return"])
