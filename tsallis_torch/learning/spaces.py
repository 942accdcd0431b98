"""Make a Gymnasium environment, and read its spaces. Gymnasium is imported only when one is asked for."""

import math
import pkgutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

# An observation with several axes and this many entries is taken for a picture.
_PICTURE_SIZE = 1024
# What environments write for no bound: MuJoCo's largest value, the largest integers, and any larger float.
_NO_BOUND = (1e10, 2**31 - 1, 2**31, 2**63)
_LARGEST_FLOAT32 = 3.4e38

Wrapper = str | Callable[[Any], Any]
"""Takes an environment to another. A name is looked up in `gymnasium.wrappers`, unless it has a dot."""


def make_environment(name: Any, arguments: dict[str, Any], wrappers: Sequence[Wrapper]) -> Any:
    """Return the wrapped environment of an id or an `EnvSpec`, or `name` itself if it is one."""
    try:
        import gymnasium
    except ImportError:
        raise ValueError('An environment needs Gymnasium: pip install ".[gym]" in the checkout.') from None
    if isinstance(name, str) and name.startswith("dm_control/"):
        _register_dm_control()
        arguments = {"render_kwargs": {"camera_id": 0}} | arguments  # The camera that follows the body.
    env = name
    if isinstance(name, str | gymnasium.envs.registration.EnvSpec):
        try:
            env = gymnasium.make(name, **arguments)
        except (gymnasium.error.Error, ImportError, TypeError) as error:
            raise ValueError(f"Gymnasium cannot make {name}: {error}") from None
    elif not isinstance(name, gymnasium.Env):
        raise ValueError(f"{name!r} is no environment; pass an id such as Pendulum-v1, or one gymnasium.Env.")
    for wrapper in wrappers:
        try:
            env = _look_up(wrapper)(env)
        except Exception as error:  # Wrappers check their arguments in many ways, with `assert` among them.
            if env is not name:
                env.close()
            raise ValueError(f"problem.wrappers holds {wrapper}, which failed: {error}") from error
    return env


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


def observation_size(space: Any, *, allow_pictures: bool) -> int:
    """Return the length of a flattened observation, or raise ValueError if it is no vector of states."""
    from gymnasium.spaces import flatdim

    if not space.is_np_flattenable:
        raise ValueError(f"The observations are {space}; use a wrapper that gives numbers of a fixed count.")
    for part in _parts(space):
        if len(part.shape) > 1 and math.prod(part.shape) >= _PICTURE_SIZE and not allow_pictures:
            raise ValueError(
                f"The observations hold a picture of shape {part.shape}, and this library learns from "
                "states. Use a version of the task that gives its state, or a wrapper that extracts one."
            )
    return flatdim(space)


def _parts(space: Any) -> Iterator[Any]:
    inner = getattr(space, "spaces", None)
    if inner is None:
        yield space
        return
    for part in inner.values() if isinstance(inner, dict) else inner:
        yield from _parts(part)


def action_limits(space: Any) -> np.ndarray:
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
