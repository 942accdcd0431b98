"""Play whole episodes of a policy, and of two baselines: random actions, and the action 0."""

import inspect
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import nn

from tsallis_torch._common.progress import report
from tsallis_torch.learning.environment import Environment, Transition

_ENDLESS = 10_000  # Decisions, after which an episode with no time limit of its own is cut off.
_MOST_COPIES = 100  # Of the environment, side by side.

_Act = Callable[[np.ndarray, np.ndarray], Any]
"""Gives an action for each episode's observation. It is also told which episodes of its last call go on."""
Watch = Callable[[int, Transition], None]
"""Sees each transition, with the number of decisions before it in its episode."""


class Episodes:
    """Every policy meets the same starts. An episode that turns NaN or infinite has the return NaN."""

    def __init__(self, environment: Environment, seed: int, count: int = 10) -> None:
        self.environment = environment
        self.seeds = np.random.SeedSequence(seed).generate_state(count).tolist()

    def play(self, policy: nn.Module, watch: Watch | None = None) -> np.ndarray:
        """Return the undiscounted return and the length of each episode, as two rows."""
        if not _has_state(policy):
            return self._in_turn(acting(policy), watch)
        # A batch of plans costs little more than one, so every episode gets its own environment.
        played = []
        for start in range(0, len(self.seeds), _MOST_COPIES):
            seeds = self.seeds[start : start + _MOST_COPIES]
            with ExitStack() as stack:
                envs = [stack.enter_context(self.environment.make()) for _ in seeds]
                played.append(self.together(acting(policy), envs, seeds, watch))
        return np.hstack(played)

    @cached_property
    def baselines(self) -> dict[str, np.ndarray]:
        """The same two rows for "random" and for "zero"."""
        environment = self.environment
        return {
            "random": self._in_turn(lambda *_: [environment.random_actions.sample()]),
            "zero": self._in_turn(lambda *_: np.zeros((1, environment.action_dim))),
        }

    def together(self, act: _Act, envs: list[Any], seeds: list[int], watch: Watch | None) -> np.ndarray:
        """Play an episode in each environment, a step of all at a time."""
        environment = self.environment
        limit = getattr(envs[0].spec, "max_episode_steps", None) or _ENDLESS
        x = np.array([environment.reset(env, seed) for env, seed in zip(envs, seeds, strict=True)])
        returns, lengths = played = np.zeros((2, len(envs)))
        going = np.isfinite(x).all(1)
        returns[~going] = math.nan
        playing = np.arange(len(envs))
        number = self.seeds.index(seeds[0]) + 1
        for step in range(limit):
            playing = playing[going]
            if not len(playing):
                break
            report(f"scoring, episode {number}, step {step:,}")
            wishes = act(x[playing], going)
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

    def _in_turn(self, act: _Act, watch: Watch | None = None) -> np.ndarray:
        environment = self.environment
        played = []
        with ExitStack() as stack:
            # An episode that carries on must not be disturbed.
            env = stack.enter_context(environment.make()) if environment.carry_on else environment.env
            for seed in self.seeds:
                environment.random_actions.seed(seed + 1)
                played.append(self.together(act, [env], [seed], watch))
        return np.hstack(played)


def acting(policy: nn.Module) -> _Act:
    """Return the actions of a policy in eval mode. One that has a state keeps it from call to call."""
    has_state = _has_state(policy)
    state = None

    @torch.no_grad()
    def act(x: np.ndarray, going: np.ndarray) -> np.ndarray:
        nonlocal state
        if not has_state:
            return policy(x[0])[None].double().numpy()
        u, state = policy(x, None if state is None else state[going])
        return u.double().numpy()

    return act


def _has_state(policy: nn.Module) -> bool:
    return "state" in inspect.signature(policy.forward).parameters
