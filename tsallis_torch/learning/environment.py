"""Gather transitions from a Gymnasium environment. Gymnasium is imported only when one is asked for."""

import math
import pkgutil
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsallis_torch._common.arguments import check_count
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import AccuracyWarning, warn
from tsallis_torch.learning.loop import Batch, Request, Source

_RESETS = 2000
_MOST_REPEATS = 10_000
# An observation with several axes and this many entries is taken for a picture.
_PICTURE_SIZE = 1024
# What environments write for no bound: MuJoCo's largest value, the largest integers, and any larger float.
_NO_BOUND = (1e10, 2**31 - 1, 2**31, 2**63)
_LARGEST_FLOAT32 = 3.4e38

Wrapper = str | Callable[[Any], Any]
"""Takes an environment to another. A name is looked up in `gymnasium.wrappers`, unless it has a dot."""


class Transition(NamedTuple):
    """What followed a decision, which took `steps` of the environment's own."""

    observation: np.ndarray
    reward: float
    terminated: bool
    truncated: bool
    steps: int


class Environment(Source, AbstractContextManager):
    """A Gymnasium environment whose state is its flattened observation, or a part of it.

    Args:
        name: an id, or an environment, which stays open for its owner to close.
        states: the entries of the observation that make the state, from 0. None is all of them.
        region: a bound on the size of each state, or one for all, while gathering. None is no bound.
        make: arguments of `gymnasium.make`.
        repeat: the steps for which each action is held. Their rewards add up.
        carry_on: whether an episode goes on from one batch to the next.

    Attributes:
        steps: how many of its own steps the environment has taken in `collect`.
    """

    def __init__(
        self,
        name: Any,
        states: Sequence[int] | int | None = None,
        region: Sequence[float | None] | float | None = None,
        make: dict[str, Any] | None = None,
        *,
        repeat: int = 1,
        wrappers: Sequence[Wrapper] = (),
        carry_on: bool = False,
    ) -> None:
        check_count("problem.repeat", repeat, most=_MOST_REPEATS)
        self.name = name
        self.arguments = make or {}
        self.repeat = repeat
        self.wrappers = wrappers
        self.carry_on = carry_on
        self.steps = 0
        self._x: np.ndarray | None = None  # None between episodes.
        self.env = self.make()
        self._must_close = self.env.unwrapped is not getattr(name, "unwrapped", None)
        try:
            self._read_spaces(states, region)
        except ValueError:
            self.close()
            raise

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._must_close:
            self._must_close = False
            self.env.close()

    def make(self, **arguments: Any) -> Any:
        """Return another copy of the environment, for the caller to close."""
        env = _make(self.name, self.arguments | arguments)
        for wrapper in self.wrappers:
            try:
                env = _look_up(wrapper)(env)
            except Exception as error:  # Wrappers check their arguments in many ways, such as by `assert`.
                if env is not self.name:
                    env.close()
                raise ValueError(f"problem.wrappers holds {wrapper}, which failed: {error}") from error
        return env

    def random_action(self) -> Tensor:
        """Return a sample of `random_actions`, which each episode of `collect` seeds."""
        return torch.tensor(self.random_actions.sample(), dtype=torch.float64).flatten()

    def allowed(self, u: np.ndarray) -> np.ndarray:
        """Return the nearest action that the environment takes."""
        box = self.env.action_space
        u = u.reshape(box.shape).clip(box.low, box.high)
        return (u if box.dtype.kind == "f" else u.round()).astype(box.dtype)

    def reset(self, env: Any, seed: int | None) -> np.ndarray:
        """Begin an episode in `env`, and return its first observation."""
        return self._flatten(env.reset(seed=seed)[0])

    def step(self, env: Any, action: np.ndarray) -> Transition:
        """Hold an allowed action in `env` for `repeat` steps, or until the episode ends."""
        rewards = []
        for _ in range(self.repeat):
            # A copy, in case the environment works in place.
            observation, reward, terminated, truncated, _ = env.step(action.copy())
            rewards.append(float(_as_array(reward).sum()))
            if terminated or truncated:
                break
        x_next = self._flatten(observation)
        return Transition(x_next, sum(rewards), bool(terminated), bool(truncated), len(rewards))

    def collect(self, request: Request) -> Batch:
        """Return the next steps, with the actions as they were applied. No transition spans a reset."""
        count = request.size
        x, x_next = np.empty((2, count, self.state_dim))
        u = np.empty((count, self.action_dim))
        rewards = np.empty(count)
        ended, first = np.empty((2, count), bool)
        for t in range(count):
            if count > 1:
                report(f"gathering {t / count:.0%}")
            if self._x is None or not (t or self.carry_on):
                self._begin(request.generator if self.carry_on or not t else None)
            age = len(self._actions)
            x[t] = self._x
            first[t] = age == 0
            wish = request.act(torch.from_numpy(x[t : t + 1]), request.generator, age).detach().numpy()
            if not np.isfinite(wish).all():
                raise ValueError(f"The policy's action in {x[t]} is {wish}; learning has diverged.")
            action = self.allowed(wish)
            observation, rewards[t], ended[t], truncated, steps = self.step(self.env, action)
            u[t] = action.ravel()
            # The step that leaves the region is kept: choosing steps by where they end would bias the fit.
            x_next[t] = state = observation[self.picked]
            if not np.isfinite(state).all():
                raise ValueError(
                    f"The environment went from {x[t]} to {state} under {u[t]}; it must stay finite."
                )
            self.steps += steps
            self._actions.append(action)
            self._x = None if ended[t] or truncated or self._is_outside(state) else state
        return Batch(*map(torch.from_numpy, (x, u, x_next, rewards, ended, first)))

    @property
    def states(self) -> Any:
        """The episode that carries on, if any. Its seed and its actions bring the environment back to it."""
        if self._x is None or not self.carry_on:
            return None
        actions = torch.tensor(np.array(self._actions, float))
        return {"seed": self._seed, "actions": actions, "x": torch.tensor(self._x)}

    @states.setter
    def states(self, episode: Any) -> None:
        self._x = None
        if self.carry_on and episode is not None:
            self._replay(**episode)

    def _read_spaces(self, states: Any, region: Any) -> None:
        from gymnasium.spaces import Box, flatdim

        ends = _action_limits(self.env.action_space)
        low, high = torch.from_numpy(ends)
        self.limits = low, high
        # The middle of each action's range or, if it has none, the allowed action nearest to 0.
        self.middle = ((low + high) / 2).nan_to_num(0, 0, 0).clamp(low, high)
        bounded = np.isfinite(ends).all()
        self.random_actions = self.env.action_space if bounded else Box(*ends, dtype=np.float64)
        self.action_dim = len(low)
        space = self.env.observation_space
        if not space.is_np_flattenable:
            raise ValueError(f"The observations are {space}; wrap them to give a fixed count of numbers.")
        if states is None:
            _refuse_pictures(space)
        self.observation_dim = flatdim(space)
        self.picked = _picked(states, self.observation_dim)
        self.state_dim = len(self.picked)
        self.region = _region(region, self.state_dim)

    def _flatten(self, observation: Any) -> np.ndarray:
        from gymnasium.spaces import Box, flatten

        space = self.env.observation_space
        flat = _as_array(observation if isinstance(space, Box) else flatten(space, observation)).ravel()
        if len(flat) != self.observation_dim:
            raise ValueError(
                f"The environment gave {len(flat)} numbers, and its observation_space is {space}."
            )
        return flat

    def _is_outside(self, state: np.ndarray) -> bool:
        return bool((abs(state) > self.region).any())

    def _begin(self, generator: torch.Generator | None) -> None:
        """Begin an episode, with a seed from the generator or, if there is none, the environment's next."""
        self._seed = None
        if generator is not None:
            self._seed, action_seed = torch.randint(2**31, (2,), generator=generator).tolist()
            self.random_actions.seed(action_seed)
        self._x = self._start(self._seed)
        self._actions: list[np.ndarray] = []

    def _replay(self, seed: int, actions: Tensor, x: Tensor) -> None:
        self._seed = seed
        self._actions = [self.allowed(action) for action in actions.numpy()]
        self._x = self._start(seed)
        for action in self._actions:
            outcome = self.step(self.env, action)
            self._x = outcome.observation[self.picked]
            if outcome.terminated or outcome.truncated:
                break
        if not np.array_equal(self._x, x.numpy()):
            self._x = None
            warn(
                "The environment did not repeat its last episode from the same seed and actions, so the run "
                "carries on with a new one. To resume exactly, draw all its noise from self.np_random.",
                AccuracyWarning,
            )

    def _start(self, seed: int | None) -> np.ndarray:
        """Reset the environment until it starts inside the region, and return that state."""
        starts = []
        for attempt in range(_RESETS):
            state = self.reset(self.env, None if attempt else seed)[self.picked]
            if not np.isfinite(state).all():
                raise ValueError(f"The environment's reset() gave {state}; it must give finite numbers.")
            if not self._is_outside(state):
                return state
            starts.append(state)
        usual = ", ".join(f"{size:.3g}" for size in np.median(np.abs(starts), axis=0))
        raise ValueError(
            f"None of {_RESETS:,} episodes started inside problem.region={self.region.tolist()}. The states "
            f"start at sizes near [{usual}]; widen the region, or leave a state out of problem.states."
        )


def _make(name: Any, arguments: dict[str, Any]) -> Any:
    """Return the environment of an id or an `EnvSpec`, or `name` itself if it is one."""
    try:
        import gymnasium
    except ImportError:
        raise ValueError('An environment needs Gymnasium: pip install ".[gym]" in the checkout.') from None
    if isinstance(name, gymnasium.Env):
        return name
    if not isinstance(name, str | gymnasium.envs.registration.EnvSpec):
        raise ValueError(f"{name!r} is no environment; pass an id such as Pendulum-v1, or one gymnasium.Env.")
    if isinstance(name, str) and name.startswith("dm_control/"):
        _register_dm_control()
        arguments = {"render_kwargs": {"camera_id": 0}} | arguments  # The camera that follows the body.
    try:
        return gymnasium.make(name, **arguments)
    except (gymnasium.error.Error, ImportError, TypeError) as error:
        raise ValueError(f"Gymnasium cannot make {name}: {error}") from None


def _register_dm_control() -> None:
    try:
        with warnings.catch_warnings(action="ignore"):  # It warns if there is no display.
            import dm_control.suite  # noqa: F401
            import shimmy  # noqa: F401
    except ImportError:
        raise ValueError('dm_control needs Shimmy: pip install ".[dm-control]" in the checkout.') from None


def _look_up(wrapper: Wrapper) -> Any:
    if not isinstance(wrapper, str):
        return wrapper
    return pkgutil.resolve_name(wrapper if "." in wrapper else f"gymnasium.wrappers.{wrapper}")


def _refuse_pictures(space: Any) -> None:
    """Raise ValueError if an observation, or any part of it, is a picture."""
    shape = space.shape or ()
    if len(shape) > 1 and math.prod(shape) >= _PICTURE_SIZE:
        raise ValueError(
            f"The observations hold a picture of shape {shape}, and this library learns from "
            "states. Use a version of the task that gives its state, or a wrapper that extracts one."
        )
    parts = getattr(space, "spaces", ())
    for part in parts.values() if isinstance(parts, dict) else parts:
        _refuse_pictures(part)


def _action_limits(space: Any) -> np.ndarray:
    """Return the low and the high ends as two rows, with an infinity for no bound."""
    from gymnasium.spaces import Box

    if not isinstance(space, Box):
        raise ValueError(
            f"The actions are {space}, and they must be Box: this library learns continuous control. Use a "
            "continuous version of the task, as Pendulum-v1 or InvertedPendulum-v5 is, or a method for "
            "discrete actions, such as Stable-Baselines3's DQN."
        )
    ends = np.array([space.low.ravel(), space.high.ravel()], float)
    unbounded = np.isin(abs(ends), _NO_BOUND) | (abs(ends) >= _LARGEST_FLOAT32)
    return np.where(unbounded, np.copysign(np.inf, ends), ends)


def _as_array(value: Any) -> np.ndarray:
    """Return a float64 copy of numbers, an array or a tensor."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().double().numpy()
    return np.array(value, float)


def _picked(states: Any, size: int) -> list[int]:
    if states is None:
        return list(range(size))
    picked = list(states) if isinstance(states, list | tuple) else [states]
    if not picked or any(type(at) is not int or not 0 <= at < size or picked.count(at) > 1 for at in picked):
        raise ValueError(
            f"problem.states={states} is not usable: the observation has {size} entries; "
            f"list different whole numbers from 0 to {size - 1}."
        )
    return picked


def _region(region: Any, size: int) -> np.ndarray:
    bounds = region if isinstance(region, list | tuple) else [region] * size
    bounds = [math.inf if bound is None else bound for bound in bounds]
    if len(bounds) != size or not all(isinstance(bound, Real) and float(bound) > 0 for bound in bounds):
        raise ValueError(
            f"problem.region={region} does not fit {size} states; give each a positive bound on its size, or "
            "null for none."
        )
    return np.array(bounds, float)
