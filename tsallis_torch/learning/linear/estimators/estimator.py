"""Guarded policy iteration on a quadratic Q-function: what every estimator of Theta shares."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from tsallis_torch.control.bellman import greedy_gain, state_value
from tsallis_torch.learning.loop import ALONE, Batch, Workers

_STORED = ("state_moment", "accepted", "rejected")


class QEstimate(NamedTuple):
    """A Theta and its greedy gain."""

    theta: Tensor
    gain: Tensor

    @classmethod
    def of(cls, theta: Tensor, state_dim: int) -> Self | None:
        """Return the estimate with this Theta, or None if it has no minimum in u."""
        if (gain := greedy_gain(theta, state_dim)) is None:
            return None
        return cls(theta, gain)

    @property
    def value(self) -> Tensor:
        """The P of x'Px, the cost from state x."""
        return state_value(self.theta, self.gain)


@dataclass(eq=False)
class Estimator(ABC):
    """Keeps sums over the transitions so far, and turns them into a better `estimate`.

    Its public methods are in the user's units. Inside, it works in scaled units, z / scale.

    Attributes:
        H, gamma: the cost z'Hz, and its discount.
        first, beta: the first guess, and the variance of a prior around it.
        names: of z's entries, for messages.
    """

    H: Tensor
    gamma: float
    first: QEstimate
    beta: float
    names: Sequence[str]

    count = 0  # The transitions taken in, over all workers.
    accepted = rejected = 0  # The steps that were taken, and those that the guard refused.
    pools_batches = True  # Whether several batches may come as one. If not, each needs a step of its own.

    def __post_init__(self) -> None:
        self.estimate = self.first
        self.state_dim = m = self.first.gain.shape[1]
        # Fixed by the first batch. Otherwise more noise would give larger states, and those yet more noise.
        self.state_moment = torch.eye(m).to(self.H) / (m + 2)
        self.state: dict[str, Tensor] = {}

    @abstractmethod
    def absorb(self, batch: Batch, workers: Workers) -> None:
        """Take in this worker's part of a batch."""

    @abstractmethod
    def improve(self, workers: Workers) -> QEstimate | None:
        """Return the next estimate, or None unless it has a minimum in u and its gain a finite cost."""

    @abstractmethod
    def has_finite_cost(self, gain: Tensor) -> bool:
        """Return whether the data give this gain a finite cost, for values shaped like the estimate's."""

    @abstractmethod
    def stability_radius(self) -> float:
        """Return the mean-square radius of the gain, as the data have it."""

    @abstractmethod
    def conditioning(self) -> float:
        """Return the condition number of the weighted correlation matrix of z. It is 1 at best."""

    @abstractmethod
    def _errors(self, theta: Tensor, K: Tensor) -> tuple[Tensor, Tensor]:
        """Return the variance of each entry of K, and the mean rise in P that its errors cause."""

    def update(self, batch: Batch, workers: Workers = ALONE) -> None:
        """Take in this worker's part of a batch, and improve the policy if the data support it."""
        self.absorb(batch, workers)
        self._step(workers)

    def settle(self) -> None:
        """Take any steps that still help once the data have ended."""
        return

    def check_noise(self) -> None:
        """Warn if the data show noise of a kind that this estimator ignores."""
        return

    def uncertainty(self) -> tuple[Tensor, float] | tuple[None, None]:
        """Return the gain's standard errors and the suboptimality that they imply, if known."""
        m = self.state_dim
        theta, K = self.estimate
        variance, regret = self._errors(theta * self._units, K / self._gain_units)
        excess = float((regret / self._units[:m, :m]).trace())
        value = float(self.estimate.value.trace())
        return variance.sqrt() * self._gain_units, abs(excess / value) if value else 0.0

    def bellman_residual(self, batch: Batch) -> float:
        """Return the spread of the temporal differences on a batch, relative to the mean Q-value."""
        z = batch.z
        theta = self.estimate.theta
        ahead = (batch.x_next @ self.estimate.value * batch.x_next).sum(1)
        errors = (z @ (theta - self.H) * z).sum(1) - self.gamma * ahead
        return float(errors.std(correction=0) / (z @ theta * z).sum(1).mean().abs())

    def state_dict(self) -> dict[str, Any]:
        """Return all that has been learned, as tensors and plain values. A subclass adds its sums."""
        return self.estimate._asdict() | {name: getattr(self, name) for name in _STORED}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from `state_dict` of an estimator with the same arguments."""
        vars(self).update({name: state[name] for name in _STORED})
        self.estimate = QEstimate(state["theta"], state["gain"])

    def _step(self, workers: Workers) -> None:
        if better := self.improve(workers):
            self.estimate = better
            self.accepted += 1
        else:
            self.rejected += 1

    def _set_scale(self, scale: Tensor) -> None:
        """Find the factors that take a form in z to scaled units, and a gain back."""
        self._units = scale.outer(scale)
        self._gain_units = scale[self.state_dim :, None] / scale[: self.state_dim]
        self._H = self.H * self._units
