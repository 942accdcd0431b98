"""Score a gain by the environment's own rewards, against random actions."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from tsallis_torch._common.progress import report
from tsallis_torch.training.problems.environment import Environment

_ENDLESS = 10_000  # Steps, after which an episode with no time limit of its own is cut off.
_CONFIDENCE = 0.99


class Episodes:
    """Plays whole episodes. Every gain, and the random actions, meet the same starts."""

    def __init__(self, environment: Environment, seed: int) -> None:
        self.environment = environment
        self.seeds = np.random.SeedSequence(seed).generate_state(environment.episodes).tolist()
        self._latest: tuple[Tensor, dict[str, Any]] | None = None

    def scores(self, K: Tensor) -> dict[str, Any]:
        """Return the entries of result.json that compare the mean action -Kx with random actions."""
        if self._latest is None or not self._latest[0].equal(K):
            gain = K.numpy()
            returns, lengths = self._play(lambda x: -gain @ x)
            random_returns, random_lengths = self._random
            scores = {
                "episode_return": float(returns.mean()),
                "random_return": float(random_returns.mean()),
                "episode_length": float(lengths.mean()),
                "random_length": float(random_lengths.mean()),
                "better_than_random": is_positive(returns - random_returns),
            }
            self._latest = K.clone(), scores
        return self._latest[1]

    @cached_property
    def _random(self) -> tuple[np.ndarray, np.ndarray]:
        return self._play(lambda _: self.environment.actions.sample())

    def _play(self, act: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the undiscounted return and the length of each episode."""
        environment, env = self.environment, self.environment.env
        limit = getattr(env.spec, "max_episode_steps", None) or _ENDLESS
        returns, lengths = np.zeros((2, len(self.seeds)))
        for at, seed in enumerate(self.seeds):
            report(f"scoring episode {at + 1} of {len(self.seeds)}")
            environment.actions.seed(seed + 1)
            state, over = environment.state(env.reset(seed=seed)[0]), False
            while not over:
                observation, reward, terminated, truncated, _ = env.step(environment.action(act(state)))
                state = environment.state(observation)
                returns[at] += np.sum(reward)  # type: ignore[call-overload]
                lengths[at] += 1
                over = terminated or truncated or lengths[at] >= limit or not np.isfinite(state).all()
        return returns, lengths


def is_positive(differences: np.ndarray) -> bool:
    """Return whether a one-sided t-test finds the mean of these differences above 0."""
    from scipy.special import stdtrit

    count = len(differences)
    with np.errstate(all="ignore"):
        error = differences.std(ddof=1) / math.sqrt(count)
        return bool(differences.mean() > stdtrit(count - 1, _CONFIDENCE) * error)
