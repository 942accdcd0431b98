"""Gather transitions from a Gymnasium environment."""

import math
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsallis_torch._common.progress import report
from tsallis_torch.learning.batch import Batch
from tsallis_torch.learning.sources import Request, Source

_RESETS = 2000


class Environment(Source):
    """A Gymnasium environment whose state is its observation, or a part of it.

    Args:
        states: the entries of the flattened observation that make the state, from 0. None is all of them.
        region: a bound on the size of each state, or one for all, while gathering. None is no bound.
        episodes: how many episodes score a policy.
        make: arguments of `gymnasium.make`.
    """

    def __init__(
        self,
        name: str,
        states: Sequence[int] | int | None = None,
        region: Sequence[float | None] | float | None = None,
        episodes: int = 10,
        make: dict[str, Any] | None = None,
    ) -> None:
        try:
            import gymnasium
        except ImportError:
            raise ValueError('problem=gym needs Gymnasium: pip install ".[gym]" in the checkout.') from None
        self.make = partial(gymnasium.make, name, **make or {})
        try:
            self.env = self.make()
        except gymnasium.error.Error as error:
            raise ValueError(f"Gymnasium cannot make data={name}: {error}") from None
        seen, actions = self.env.observation_space, self.env.action_space
        if not isinstance(seen, gymnasium.spaces.Box) or not isinstance(actions, gymnasium.spaces.Box):
            raise ValueError(
                f"{name} has observations {seen} and actions {actions}; both must be Box spaces."
            )
        if type(episodes) is not int or episodes < 2:
            raise ValueError(f"problem.episodes={episodes} is not usable; choose a whole number from 2 up.")
        self.actions, self.episodes = actions, episodes
        self.observation_dim, self.action_dim = math.prod(seen.shape), math.prod(actions.shape)
        self.picked = _picked(states, self.observation_dim)
        self.state_dim = len(self.picked)
        self.region = _region(region, self.state_dim)

    def state(self, observation: Any) -> np.ndarray:
        """Return the picked entries of an observation, in float64."""
        return np.ravel(observation)[self.picked].astype(float)

    def action(self, wish: np.ndarray) -> np.ndarray:
        """Return an action as the environment takes it, within its limits."""
        box = self.actions
        return wish.reshape(box.shape).clip(box.low, box.high).astype(box.dtype)

    @property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The low and the high end of each action."""
        low, high = (torch.tensor(end, dtype=torch.float64) for end in (self.actions.low, self.actions.high))
        return low.flatten(), high.flatten()

    @property
    def middle(self) -> Tensor:
        """The middle of each action's range or, if it has none, the allowed action nearest to 0."""
        low, high = self.limits
        return ((low + high) / 2).nan_to_num(0, 0, 0).clamp(low, high)

    def random_action(self) -> Tensor:
        """Return a sample of the action space."""
        return torch.tensor(self.actions.sample(), dtype=torch.float64).flatten()

    def collect(self, request: Request) -> Batch:
        """Take the steps from the start of a new episode.

        Actions are recorded as they were applied, within their limits. No transition spans a reset.
        """
        count, generator = request.size, request.generator
        seed, action_seed = torch.randint(2**31, (2,), generator=generator).tolist()
        self.actions.seed(action_seed)
        x, x_next = np.empty((2, count, self.state_dim))
        u = np.empty((count, self.action_dim))
        rewards = np.empty(count)
        ended, first = np.empty((2, count), bool)
        state = self._start(seed)
        age = 0
        for t in range(count):
            report(f"gathering {t / count:.0%}")
            first[t] = age == 0
            x[t] = state
            action = self.action(request.act(torch.from_numpy(x[t : t + 1]), generator, age).numpy())
            u[t] = action.ravel()
            observation, reward, ended[t], truncated, _ = self.env.step(action)
            rewards[t] = np.sum(reward)  # type: ignore[call-overload]
            # The step that leaves the region is kept: choosing steps by where they end would bias the fit.
            x_next[t] = state = self.state(observation)
            if not np.isfinite(state).all():
                raise ValueError(
                    f"The environment went from {x[t]} to {state} under {u[t]}; it must stay finite."
                )
            age += 1
            if ended[t] or truncated or (abs(state) > self.region).any():
                state = self._start()
                age = 0
        return Batch(*map(torch.from_numpy, (x, u, x_next, rewards, ended, first)))

    def _start(self, seed: int | None = None) -> np.ndarray:
        """Reset the environment until it starts inside the region, and return that state."""
        starts = []
        for attempt in range(_RESETS):
            starts.append(self.state(self.env.reset(seed=None if attempt else seed)[0]))
            if not (abs(starts[-1]) > self.region).any():
                return starts[-1]
        usual = ", ".join(f"{size:.3g}" for size in np.median(np.abs(starts), axis=0))
        raise ValueError(
            f"None of {_RESETS:,} episodes started inside problem.region={self.region.tolist()}. The states "
            f"start at sizes near [{usual}]; widen the region, or leave a state out of problem.states."
        )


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
