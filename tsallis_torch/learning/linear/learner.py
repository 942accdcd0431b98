"""Guarded policy iteration on a quadratic Q-function, from transitions alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tsallis_torch._common.arguments import check_gamma, check_positive
from tsallis_torch._common.warnings import AccuracyWarning, warn
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.linear.estimators.additive import Additive
from tsallis_torch.learning.linear.estimators.baselines import LeastSquares, Recursive
from tsallis_torch.learning.linear.estimators.estimator import Estimator, QEstimate
from tsallis_torch.learning.linear.estimators.instrumental import Instrumental, WeightedInstrumental
from tsallis_torch.learning.linear.excitation import thinning
from tsallis_torch.learning.linear.svec import svec_size, unsvec
from tsallis_torch.learning.sources import Batch
from tsallis_torch.learning.workers import ALONE, Workers
from tsallis_torch.modules import QGaussianPolicy, QuadraticQ

ESTIMATORS: dict[str, type[Estimator]] = {
    "weighted_iv": WeightedInstrumental,
    "iv": Instrumental,
    "recursive": Recursive,
    "ols": LeastSquares,
}
MAX_SIZE = {"any": 128, "additive": 4096}
_DOUBTFUL_SUBOPTIMALITY = 0.25
_STORED = ("state_moment", "accepted", "rejected")


@dataclass(frozen=True)
class Fit:
    """A learned policy, and how far to trust it.

    Attributes:
        policy: the q-Gaussian policy, with mean action -gain @ x.
        q_function: the Q-function that the policy is greedy for.
        gain_stderr: standard errors of the gain's entries. None for `recursive` and `ols`.
        estimated_suboptimality: the expected tr P_K / tr P* - 1 that those errors imply, or None.
        stability_radius: the closed loop's estimated mean-square radius. Below 1, it is stable.
        tau: the weight of the entropy, as given or as chosen.
        samples: the transitions used.

    Examples:
        >>> import numpy as np
        >>> from tsallis_torch import fit_policy
        >>> x, u, noise = np.random.default_rng(0).standard_normal((3, 2000))
        >>> fit = fit_policy(x, u, x + u + 0.05 * noise, Q=1, R=1, gamma=1)
        >>> fit.samples, fit.stability_radius < 1, fit.gain_stderr.item() < 0.01
        (2000, True, True)
    """

    policy: QGaussianPolicy
    q_function: QuadraticQ
    gain_stderr: Tensor | None
    estimated_suboptimality: float | None
    stability_radius: float
    tau: float | None
    samples: int


def variable_names(letter: str, count: int) -> list[str]:
    """Return names for variables that have none."""
    return [f"{letter}[{i}]" for i in range(count)]


def check_size(state_dim: int, action_dim: int, noise: str = "any") -> None:
    """Raise ValueError if `noise` is unknown, or if the sums of such a system would be too large."""
    if noise not in tuple(MAX_SIZE):
        raise ValueError(f"noise={noise} is unknown; choose {' or '.join(MAX_SIZE)}.")
    if (size := state_dim + action_dim) > MAX_SIZE[noise]:
        advice = (
            ": its sums grow as the fourth power. Use fewer or, if the noise does not grow with the state or "
            f"the action, noise=additive, which takes {MAX_SIZE['additive']}."
            if noise == "any"
            else " with noise=additive. Use fewer states or actions."
        )
        raise ValueError(
            f"{state_dim} states and {action_dim} actions make {size} variables, and the learner's limit is "
            f"{MAX_SIZE[noise]}{advice}"
        )


class Learner:
    """Learns the gain that minimises the discounted sum of x'Qx + u'Ru. It sees only transitions.

    Args:
        Q: (m, m), float64, positive semidefinite.
        R: (n, n), float64, positive semidefinite.
        noise: "any", or "additive" to assume that the noise does not grow with the state or the action.
        initial_theta: every svec entry of the first guess of Theta, as in the paper. None gives gain 0.
        beta: the variance of the `recursive` estimator's prior around that guess.
        names: of the states and then the actions, for messages.
    """

    def __init__(
        self,
        Q: Tensor,
        R: Tensor,
        *,
        gamma: float,
        exploration: Exploration,
        estimator: str = "weighted_iv",
        noise: str = "any",
        initial_theta: float | None = None,
        beta: float = 20.0,
        names: Sequence[str] | None = None,
    ) -> None:
        m, n = len(Q), len(R)
        check_size(m, n, noise)
        check_gamma(gamma)
        check_positive("beta", beta)
        exploration.check(n)
        if estimator not in ESTIMATORS:
            raise ValueError(f"estimator={estimator} is unknown; choose one of {', '.join(ESTIMATORS)}.")
        if noise == "additive" and estimator != "weighted_iv":
            raise ValueError(
                f"noise=additive has its own estimator; drop estimator={estimator}, or use noise=any."
            )
        self.H = torch.block_diag(Q, R)
        self.state_dim = m
        self.gamma = float(gamma)
        self.exploration = exploration
        self.noise = noise
        self.method = "noise=additive" if noise == "additive" else f"estimator={estimator}"
        self.names = names or variable_names("x", m) + variable_names("u", n)
        if initial_theta is None:
            theta = self.H if QEstimate.of(self.H, m) else torch.eye(m + n).to(Q)
        else:
            theta = unsvec(Q.new_full((svec_size(m + n),), initial_theta))
        if (first := QEstimate.of(theta, m)) is None:
            raise ValueError("The first guess of Theta has no greedy gain; choose a positive initial_theta.")
        self.estimate = self.first = first
        build = Additive if noise == "additive" else ESTIMATORS[estimator]
        self.estimator = build(self.H, self.gamma, first, beta, self.names)
        # Fixed by the first batch. Otherwise more noise would give larger states, and those yet more noise.
        self.state_moment = torch.eye(m).to(Q) / (m + 2)
        self.accepted = self.rejected = 0

    def check_samples(self, count: int) -> None:
        """Raise ValueError if a first batch of `count` transitions cannot fix Theta."""
        size = len(self.H)
        m = self.state_dim
        if count < (least := (size if self.noise == "additive" else svec_size(size)) + 2):
            raise ValueError(
                f"{count} samples are too few: m={m} states and n={size - m} actions need at least {least}, "
                "and a good fit needs many times that."
            )

    def covariance(self) -> tuple[Tensor, float | None]:
        """Return the policy's covariance and its tau."""
        return self.exploration.covariance(*self.estimate, self.state_moment)

    def policy(self) -> QGaussianPolicy:
        """Return the present policy. With no entropy it has the exploration's covariance, and q = 0."""
        covariance, _ = self.covariance()
        return QGaussianPolicy.from_gain(self.estimate.gain, covariance, q=self.exploration.q or 0.0)

    def update(self, batch: Batch, workers: Workers = ALONE) -> None:
        """Take in this worker's part of a batch, and improve the policy if the data support it."""
        if not self.estimator.count:
            x = batch.gathered(workers).x
            x = x[:: thinning(*x.shape)] if self.noise == "additive" else x
            self.state_moment = x.T @ x / len(x)
        self.estimator.absorb(batch, workers)
        self.improve(workers)

    def improve(self, workers: Workers = ALONE) -> None:
        """Take a step if its Theta has a minimum in u and its gain a finite cost, or keep the last policy."""
        self.estimate, accepted = self.estimator.improve(self.estimate, self.accepted > 0, workers)
        self.accepted += accepted
        self.rejected += not accepted

    def settle(self) -> None:
        """Step until the gain stops moving, with no new data."""
        for _ in range(self.estimator.settling_steps):
            previous = self.estimate.gain
            self.improve()
            if torch.allclose(self.estimate.gain, previous, rtol=1e-10, atol=0):
                break

    def bellman_residual(self, batch: Batch) -> float:
        """Return the spread of the temporal differences on a batch, relative to the mean Q-value."""
        z = batch.z
        theta = self.estimate.theta
        ahead = (batch.x_next @ self.estimate.value * batch.x_next).sum(1)
        errors = (z @ (theta - self.H) * z).sum(1) - self.gamma * ahead
        return float(errors.std(correction=0) / (z @ theta * z).sum(1).mean().abs())

    def result(self) -> Fit:
        """Return the policy with its diagnostics, or raise ValueError if there is no good policy."""
        estimate = self.estimate
        count = self.estimator.count
        samples = f"With {self.method}, the {count} samples support no"
        self.estimator.check_noise()
        stderr = excess = None
        if not self.estimator.has_finite_cost(estimate.gain, estimate):
            fault = (
                f"{samples} gain of finite cost at gamma={self.gamma}. Either the system cannot be "
                "stabilised, or they are too few: add samples, explore more, or lower gamma."
            )
            if not self.accepted:
                raise ValueError(fault)
            warn(f"{fault} This is the last gain that fewer samples supported.", AccuracyWarning)
        elif not self.accepted:
            warn(f"{samples} update, so this is still the first gain.", AccuracyWarning)
        else:
            stderr, excess = self.estimator.uncertainty(estimate)
        if (excess or 0) > _DOUBTFUL_SUBOPTIMALITY:
            warn(
                f"{count} samples leave the gain uncertain: its cost may be {excess:.0%} above the "
                "optimum, or infinite. Add samples, or explore more.",
                AccuracyWarning,
            )
        return Fit(
            self.policy(),
            QuadraticQ.from_theta(estimate.theta, self.state_dim),
            gain_stderr=stderr,
            estimated_suboptimality=excess,
            stability_radius=self.estimator.stability_radius(estimate),
            tau=self.covariance()[1],
            samples=count,
        )

    def state_dict(self) -> dict[str, Any]:
        """Return all that has been learned, as tensors and plain values."""
        state = {name: getattr(self, name) for name in _STORED}
        return self.estimate._asdict() | state | self.estimator.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from `state_dict` of a learner with the same arguments."""
        vars(self).update({name: state[name] for name in _STORED})
        self.estimate = QEstimate(state["theta"], state["gain"])
        self.estimator.load_state_dict(state)
