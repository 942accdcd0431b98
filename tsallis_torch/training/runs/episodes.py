"""Play whole episodes of a policy and of two baselines, and film one."""

import inspect
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import nn

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import warn
from tsallis_torch.learning.environment import Environment, Transition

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

    def __init__(self, environment: Environment, seed: int, count: int = 10) -> None:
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


def check_rendering(environment: Environment) -> None:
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
