"""Score a policy by the environment's own rewards, against random actions."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor, nn

from tsallis_torch._common.progress import report
from tsallis_torch.learning.environment import Environment

_ENDLESS = 10_000  # Steps, after which an episode with no time limit of its own is cut off.
_CONFIDENCE = 0.99

_Act = Callable[[np.ndarray, np.ndarray], Any]
"""Gives an action for each episode's state. It is also told which episodes of its last call go on."""


class Episodes:
    """Plays whole episodes. Every policy, and the random actions, meet the same starts."""

    def __init__(self, environment: Environment, seed: int) -> None:
        self.environment = environment
        self.seeds = np.random.SeedSequence(seed).generate_state(environment.episodes).tolist()
        self._latest: tuple[Tensor | nn.Module, dict[str, Any]] | None = None

    def scores(self, policy: Tensor | nn.Module) -> dict[str, Any]:
        """Return the entries of result.json that compare an MPC, or the action -Kx, with random actions."""
        if self._latest is None or not _same(self._latest[0], policy):
            returns, lengths = self.play(policy)
            random_returns, random_lengths = self._random
            scores = {
                "episode_return": float(returns.mean()),
                "random_return": float(random_returns.mean()),
                "episode_length": float(lengths.mean()),
                "random_length": float(random_lengths.mean()),
                "better_than_random": is_positive(returns - random_returns),
            }
            self._latest = policy, scores
        return self._latest[1]

    def play(self, policy: Tensor | nn.Module) -> np.ndarray:
        """Return the undiscounted return and the length of each episode, as two rows."""
        if isinstance(policy, Tensor):
            gain = policy.numpy()
            return self._in_turn(lambda x, _: [-gain @ x[0]])
        plans = None

        def act(x: np.ndarray, going: np.ndarray) -> np.ndarray:
            nonlocal plans
            u, plans = policy(x, None if plans is None else plans[going])
            return u.numpy()

        # A batch of plans costs little more than one, so every episode gets its own environment.
        with ExitStack() as stack:
            envs = [stack.enter_context(self.environment.make()) for _ in self.seeds]
            return self._together(act, envs, self.seeds)

    @cached_property
    def _random(self) -> np.ndarray:
        return self._in_turn(lambda *_: [self.environment.actions.sample()])

    def _in_turn(self, act: _Act) -> np.ndarray:
        played = []
        for seed in self.seeds:
            self.environment.actions.seed(seed + 1)
            played.append(self._together(act, [self.environment.env], [seed]))
        return np.hstack(played)

    def _together(self, act: _Act, envs: list[Any], seeds: list[int]) -> np.ndarray:
        """Play an episode in each environment, a step of all at a time."""
        environment = self.environment
        limit = getattr(envs[0].spec, "max_episode_steps", None) or _ENDLESS
        starts = [env.reset(seed=seed)[0] for env, seed in zip(envs, seeds, strict=True)]
        states = np.array([environment.state(start) for start in starts])
        returns, lengths = played = np.zeros((2, len(envs)))
        playing = np.arange(len(envs))
        going = np.ones(len(envs), bool)
        for step in range(limit):
            report(f"scoring, step {step:,}")
            wishes = act(states[playing], going)
            going = np.ones(len(playing), bool)
            for row, at in enumerate(playing):
                observation, reward, terminated, truncated, _ = envs[at].step(environment.action(wishes[row]))
                states[at] = environment.state(observation)
                returns[at] += np.sum(reward)
                lengths[at] += 1
                going[row] = not (terminated or truncated) and np.isfinite(states[at]).all()
            playing = playing[going]
            if not len(playing):
                break
        return played


def _same(old: Tensor | nn.Module, new: Tensor | nn.Module) -> bool:
    return old.equal(new) if isinstance(old, Tensor) and isinstance(new, Tensor) else old is new


def is_positive(differences: np.ndarray) -> bool:
    """Return whether a one-sided t-test finds the mean of these differences above 0."""
    from scipy.special import stdtrit

    count = len(differences)
    with np.errstate(all="ignore"):
        error = differences.std(ddof=1) / math.sqrt(count)
        return bool(differences.mean() > stdtrit(count - 1, _CONFIDENCE) * error)
