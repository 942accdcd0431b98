"""What the learner asks of an estimator, and what the estimators share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from torch import Tensor

from tsallis_torch.control.bellman import greedy_gain, state_value
from tsallis_torch.learning.sources import Batch
from tsallis_torch.learning.workers import Workers


class QEstimate(NamedTuple):
    """A Theta and its greedy gain."""

    theta: Tensor
    gain: Tensor

    @classmethod
    def of(cls, theta: Tensor | None, state_dim: int) -> Self | None:
        """Return the estimate with this Theta, or None if it has no minimum in u."""
        if theta is None or (gain := greedy_gain(theta, state_dim)) is None:
            return None
        return cls(theta, gain)

    @property
    def value(self) -> Tensor:
        """The P of x'Px, the cost from state x."""
        return state_value(self.theta, self.gain)


@dataclass(eq=False)
class Estimator(ABC):
    """Keeps sums over the transitions so far, and turns them into a better estimate.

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
    settling_steps = 0  # How many more times `improve` may help once the data have ended.
    pools_batches = True  # Whether several batches may come as one. If not, each needs a step of its own.

    def __post_init__(self) -> None:
        self.state_dim = self.first.gain.shape[1]
        self.state: dict[str, Tensor] = {}

    @abstractmethod
    def absorb(self, batch: Batch, workers: Workers) -> None:
        """Take in this worker's part of a batch."""

    @abstractmethod
    def improve(self, estimate: QEstimate, warm: bool, workers: Workers) -> tuple[QEstimate, bool]:
        """Return the next estimate, and whether it is new. `warm` says that `estimate` came from data."""

    @abstractmethod
    def has_finite_cost(self, gain: Tensor, near: QEstimate) -> bool:
        """Return whether the data give this gain a finite cost, for values shaped like those of `near`."""

    @abstractmethod
    def stability_radius(self, estimate: QEstimate) -> float:
        """Return the mean-square radius of the gain, as the data have it."""

    @abstractmethod
    def conditioning(self) -> float:
        """Return the condition number of the weighted correlation matrix of z. It is 1 at best."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Return the sums, as tensors and plain values."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from `state_dict`."""

    def uncertainty(self, estimate: QEstimate) -> tuple[Tensor, float] | tuple[None, None]:
        """Return the gain's standard errors and the suboptimality that they imply, if known."""
        m = self.state_dim
        variance, regret = self._errors(estimate.theta * self._units, estimate.gain / self._gain_units)
        excess = float((regret / self._units[:m, :m]).trace())
        value = float(estimate.value.trace())
        return variance.sqrt() * self._gain_units, abs(excess / value) if value else 0.0

    def check_noise(self) -> None:
        """Warn if the data show noise of a kind that this estimator ignores."""
        return

    @abstractmethod
    def _errors(self, theta: Tensor, K: Tensor) -> tuple[Tensor, Tensor]:
        """Return the variance of each entry of K, and the mean rise in P that its errors cause."""

    def _set_scale(self, scale: Tensor) -> None:
        """Find the factors that take a form in z to scaled units, and a gain back."""
        self._units = scale.outer(scale)
        self._gain_units = scale[self.state_dim :, None] / scale[: self.state_dim]
        self._H = self.H * self._units
