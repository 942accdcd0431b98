"""Judge a policy by whole episodes against two baselines, as every run in an environment does."""

import inspect
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from PIL import Image
from torch import nn

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.messages import counted
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import ControllerWarning, warn
from tsallis_torch.learning.environment import Environment, Transition
from tsallis_torch.learning.loop import Batch
from tsallis_torch.training.experiment import MAIN, Experiment
from tsallis_torch.training.folder import VIDEO
from tsallis_torch.training.problems import TrainingProblem
from tsallis_torch.training.settings import Settings

_CONFIDENCE = 0.99
_BASELINES = {"random": "random actions", "zero": "doing nothing"}
_ENDLESS = 10_000  # Decisions, after which an episode with no time limit of its own is cut off.
_MOST_COPIES = 100  # Of the environment, side by side.
_LONGEST_SIDE = 360  # pixels
_MOST_FRAMES = 500
_FRAME_SECONDS = 0.05
# Browsers ignore a shorter frame, and a slow process would be dull in real time.
_SHORTEST_FRAME, _LONGEST_FRAME = 0.02, 0.2

_Act = Callable[[np.ndarray, Any], tuple[Any, Any]]
"""Takes each episode's observation and the policy's states, if any, to its actions and next states."""
Watch = Callable[[int, Transition], None]
"""Sees each transition, with the number of decisions before it in its episode."""


class Episodes:
    """Every policy meets the same starts. An episode that turns NaN or infinite has the return NaN."""

    def __init__(self, environment: Environment, seed: int, count: int = 10, *, video: bool = False) -> None:
        if video:
            _check_rendering(environment)
        self.environment = environment
        self.seeds = np.random.SeedSequence(seed).generate_state(count).tolist()

    def play(self, policy: nn.Module, watch: Watch | None = None) -> np.ndarray:
        """Return the undiscounted return and the length of each episode, as two rows."""
        # A batch of plans costs little more than one, so an MPC plays its episodes side by side.
        at_once = _MOST_COPIES if _has_state(policy) else 1
        return self._play_all(partial(actions, policy), at_once, watch)

    @cached_property
    def baselines(self) -> dict[str, np.ndarray]:
        """The same two rows for "random" actions and for the action "zero"."""
        environment = self.environment
        return {
            "random": self._play_all(lambda *_: ([environment.random_actions.sample()], None)),
            "zero": self._play_all(lambda *_: (np.zeros((1, environment.action_dim)), None)),
        }

    def film(self, policy: nn.Module, length: float, path: Path) -> None:
        """Play the first episode again, which took `length` decisions, as a GIF. A failure only warns."""
        try:
            with self.environment.make(render_mode="rgb_array") as env:
                step_seconds = getattr(env.unwrapped, "dt", 0) or 1 / (env.metadata.get("render_fps") or 20)
                seconds = float(step_seconds) * self.environment.repeat
                stride = max(round(_FRAME_SECONDS / seconds), math.ceil(length / _MOST_FRAMES), 1)
                stride = min(stride, math.ceil(length / 10))  # A short episode still shows some motion.
                frames = []

                def watch(step: int, outcome: Transition) -> None:
                    if step % stride == 0 or outcome.terminated:
                        frames.append(_frame(env))

                self._play_together(partial(actions, policy), [env], 0, watch)
            duration = 1000 * min(max(stride * seconds, _SHORTEST_FRAME), _LONGEST_FRAME)
            first, *rest = frames
            with atomic_write(path) as file:
                first.save(file, "GIF", save_all=True, append_images=rest, duration=duration, loop=0)
        except Exception as error:
            warn(f"No video was saved: {error}")

    def _play_all(self, act: _Act, at_once: int = 1, watch: Watch | None = None) -> np.ndarray:
        environment = self.environment
        played = []
        with ExitStack() as stack:
            envs = [environment.env]
            if at_once > 1 or environment.carry_on:  # An episode that carries on must not be disturbed.
                envs = [stack.enter_context(environment.make()) for _ in self.seeds[:at_once]]
            for done in range(0, len(self.seeds), at_once):
                environment.random_actions.seed(self.seeds[done] + 1)
                played.append(self._play_together(act, envs, done, watch))
        return np.hstack(played)

    def _play_together(self, act: _Act, envs: list[Any], done: int, watch: Watch | None) -> np.ndarray:
        """Play the episodes after the first `done`, one in each environment, a step of all at a time."""
        environment = self.environment
        limit = getattr(envs[0].spec, "max_episode_steps", None) or _ENDLESS
        x = np.array([environment.reset(*start) for start in zip(envs, self.seeds[done:], strict=False)])
        returns, lengths = played = np.zeros((2, len(x)))
        going = np.isfinite(x).all(1)
        returns[~going] = math.nan
        playing = np.arange(len(x))
        states = None
        for step in range(limit):
            playing = playing[going]
            if not len(playing):
                break
            report(f"scoring, episode {done + 1}, step {step:,}")
            wishes, states = act(x[playing], None if states is None else states[going])
            going = np.zeros(len(playing), bool)
            for row, at in enumerate(playing):
                if not np.isfinite(wishes[row]).all():
                    returns[at] = math.nan
                    continue
                outcome = environment.step(envs[at], environment.allowed(wishes[row]))
                x[at] = outcome.observation
                finite = np.isfinite(x[at]).all() and math.isfinite(outcome.reward)
                returns[at] += outcome.reward if finite else math.nan
                lengths[at] += 1
                going[row] = finite and not (outcome.terminated or outcome.truncated)
                if watch is not None:
                    watch(step, outcome)
        return played


@torch.no_grad()
def actions(policy: nn.Module, x: np.ndarray, states: Any = None) -> tuple[np.ndarray, Any]:
    """Return a policy's actions for rows of observations, and its next states. With none, x has one row."""
    if not _has_state(policy):
        return policy(x[0])[None].double().numpy(), None
    u, states = policy(x, states)
    return u.double().numpy(), states


def _has_state(policy: nn.Module) -> bool:
    return "state" in inspect.signature(policy.forward).parameters


def _check_rendering(environment: Environment) -> None:
    """Raise ValueError unless the environment can draw a frame, so that a run need not end to find out."""
    try:
        with environment.make(render_mode="rgb_array") as env:
            env.reset(seed=0)
            _frame(env)
    except Exception as error:  # Each graphics library has errors of its own.
        raise ValueError(
            f"problem.video=true needs render_mode=rgb_array, which failed: {error}. With no display, MuJoCo "
            "needs EGL (libegl1 on Debian), or OSMesa and MUJOCO_GL=osmesa. Or else drop problem.video."
        ) from error


def _frame(env: Any) -> Image.Image:
    if (pixels := env.render()) is None:
        raise ValueError("render() gave no picture")
    frame = Image.fromarray(pixels.astype("uint8"))
    frame.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    return frame


class EpisodicRun(Experiment):
    """A run of `problem=gym`.

    Attributes:
        advice: what to try if the policy is poor.
        environment_steps: the environment's own steps in learning, over all the workers.
    """

    source: Environment
    advice: ClassVar[str] = ""
    headlines: ClassVar = {
        "score/episode_return": "return {:.5g}",
        f"{MAIN}/exploring_return": "return while exploring {:.5g}",
    }
    finals = (
        "learning/estimated_stability_radius",
        *(f"score/{key}_return" for key in ("episode", "random", "zero")),
    )
    environment_steps = 0
    _played_at = -1

    def __init__(self, settings: Settings, problem: TrainingProblem) -> None:
        if not isinstance(problem.source, Environment):
            raise ValueError(
                f"model={settings.model} learns by acting in a Gymnasium environment; add problem=gym "
                "data=ID, or choose another model. For logged transitions, call fit_dynamics from Python."
            )
        super().__init__(settings, problem)
        self.episodes = Episodes(problem.source, settings.seed, problem.episodes, video=problem.video)

    def advance(self) -> Batch:
        before = self.source.steps
        batch = super().advance()
        self.environment_steps += sum(self.workers.gather(self.source.steps - before))
        return batch

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"environment_steps": self.environment_steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.environment_steps = state.get("environment_steps", self.iteration * self.samples)

    def refuse_linear_keys(self) -> None:
        """Raise ValueError for a setting that only a linear policy obeys."""
        model = f"model={self.settings.model}"
        for key in ("states", "region"):
            if self.settings.problem.get(key) is not None:
                raise ValueError(f"{model} learns from every observation, anywhere; drop problem.{key}.")
        if self.settings.mode == "offline":
            raise ValueError(f"{model} gathers its data by its latest policy; drop mode=offline.")

    def play(self) -> np.ndarray:
        """Return the returns and the lengths of the present policy's episodes."""
        return self.episodes.play(self.policy().eval())

    def played(self) -> np.ndarray:
        """Return what `play` gives, which is asked once an iteration at most."""
        if self._played_at != self.iteration:
            self._played = self.play()
            self._played_at = self.iteration
        return self._played

    def curves(self) -> dict[str, float]:
        return super().curves() | {"learning/environment_steps": self.environment_steps}

    def scores(self) -> dict[str, float]:
        returns = self.played()[0]
        values = {f"score/{key}_return": rows[0].mean() for key, rows in self.episodes.baselines.items()}
        values["score/episode_std"] = returns.std(ddof=1)
        values["score/episode_return"] = values[f"{MAIN}/episode_return"] = returns.mean()
        return values

    def verdict(self) -> dict[str, Any]:
        """Return the episodes' entries of result.json, after a warning if the policy is poor."""
        entries = judge(self.played(), self.episodes.baselines, self.advice)
        return entries | {"environment_steps": self.environment_steps}

    def save_more(self, folder: Path) -> None:
        if self.problem.video:
            self.episodes.film(self.policy().eval(), self.played()[1, 0], folder / VIDEO)

    @staticmethod
    def loss(result: dict[str, Any]) -> float:
        return -result["episode_return"] if math.isfinite(result["episode_return"]) else math.inf


def judge(played: np.ndarray, baselines: dict[str, np.ndarray], advice: str = "") -> dict[str, Any]:
    """Return the entries of result.json for rows of returns and lengths. Warn unless the policy is ahead."""
    ours = played[0]
    result: dict[str, Any] = {"episode_returns": ours.tolist()}
    for key, (returns, lengths) in {"episode": played, **baselines}.items():
        result[f"{key}_return"] = float(returns.mean())
        result[f"{key}_std"] = float(returns.std(ddof=1))
        result[f"{key}_length"] = float(lengths.mean())
    doubts = []
    failures = int(np.isnan(ours).sum())
    for key in _BASELINES:
        theirs = baselines[key][0]
        # A baseline's episode that turned NaN has lost, by an amount that no test can use.
        lead = (ours - theirs)[np.isfinite(theirs)]
        result[f"better_than_{key}"] = better = not failures and (len(lead) < 2 or is_positive(lead))
        if not better:
            doubts.append((lead.sum() > 0, key))
    if not doubts:
        return result | {"verdict": "The policy is better than random actions, and than doing nothing."}

    is_ahead, key = min(doubts)  # A baseline that the policy trails comes first.
    means = f"mean return is {_number(result['episode_return'])}, against {_number(result[f'{key}_return'])}."
    baseline = _BASELINES[key]
    if failures:
        fault = f"{counted(failures, 'episode')} of {len(ours)} turned NaN or infinite"
        verdict = f"{fault}: do not use the policy."
        warning = f"{fault}, so the policy has no mean return. Check the environment."
    elif is_ahead:
        verdict = f"{len(ours)} episodes are too few to tell whether the policy is better than {baseline}."
        remedy = "To score it on more, run with evaluate=policy.pt and a larger problem.episodes."
        warning = f"{verdict} Its {means} {remedy}"
    else:
        fault = f"The policy is no better than {baseline}"
        verdict = f"{fault}: do not use it."
        warning = f"{fault}: its {means}"
    warn(f"{warning} {advice}".strip(), ControllerWarning)
    return result | {"verdict": verdict}


def is_positive(differences: np.ndarray) -> bool:
    """Return whether a one-sided t-test finds the mean of these differences above 0."""
    from scipy.special import stdtrit

    count = len(differences)
    error = differences.std(ddof=1) / math.sqrt(count)
    return bool(differences.mean() > stdtrit(count - 1, _CONFIDENCE) * error)


def returns_table(result: dict[str, Any]) -> list[str]:
    """Return the entries of `judge` as lines for the terminal."""
    rows = {f"{len(result['episode_returns'])} episodes": ["mean return", "std. dev.", "mean length"]}
    for key, name in {"episode": "learned policy", **_BASELINES}.items():
        mean, spread, length = (result[f"{key}_{figure}"] for figure in ("return", "std", "length"))
        rows[name] = [_number(mean), _number(spread, ".4g"), f"{length:.1f}"]
    lines = [name.ljust(28) + "".join(f"{cell:>13}" for cell in cells) for name, cells in rows.items()]
    return [*lines, result["verdict"], ""]


def _number(value: float, form: str = ".6g") -> str:
    return format(value, form) if math.isfinite(value) else "not finite"
