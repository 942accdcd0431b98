"""What the learner asks of an estimator. Everything here is in the user's units."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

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


class Task(NamedTuple):
    """The cost z'Hz, its discount, the first guess, its prior variance, and the names of z's entries."""

    H: Tensor
    gamma: float
    first: QEstimate
    beta: float
    names: Sequence[str]


class Estimator(Protocol):
    """Keeps sums over the transitions so far, and turns them into a better estimate."""

    count: int  # The transitions taken in, over all workers.
    settling_steps: int  # How many more times `improve` may help once the data have ended.
    pools_batches: bool  # Whether several batches may come as one. If not, each needs a step of its own.

    def absorb(self, batch: Batch, workers: Workers) -> None:
        """Take in this worker's part of a batch."""

    def improve(self, estimate: QEstimate, warm: bool, workers: Workers) -> tuple[QEstimate, bool]:
        """Return the next estimate, and whether it is new. `warm` says that `estimate` came from data."""

    def has_finite_cost(self, gain: Tensor, near: QEstimate) -> bool:
        """Return whether the data give this gain a finite cost, for values shaped like those of `near`."""

    def uncertainty(self, estimate: QEstimate) -> tuple[Tensor, float] | None:
        """Return the gain's standard errors and the suboptimality that they imply, if known."""

    def stability_radius(self, estimate: QEstimate) -> float:
        """Return the mean-square radius of the gain, as the data have it."""

    def conditioning(self) -> float:
        """Return the condition number of the weighted correlation matrix of z. It is 1 at best."""

    def check_noise(self) -> None:
        """Warn if the data show noise of a kind that this estimator ignores."""

    def state_dict(self) -> dict[str, Any]:
        """Return the sums, as tensors and plain values."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from `state_dict`."""
