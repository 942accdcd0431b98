"""Guarded policy iteration from transitions: the one step that every way of learning shares."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsallis_torch._arguments import check_gamma
from tsallis_torch.learning.baselines import LeastSquares, Recursive
from tsallis_torch.learning.exploration import Exploration, check_positive
from tsallis_torch.learning.model import greedy_gain, state_value
from tsallis_torch.learning.moments import Moments
from tsallis_torch.learning.svec import svec_size, unsvec
from tsallis_torch.learning.uncertainty import gain_uncertainty
from tsallis_torch.learning.workers import ALONE, Workers
from tsallis_torch.modules import QGaussianPolicy, QuadraticQ

ESTIMATORS = ("weighted_iv", "iv", "recursive", "ols")
MAX_SIZE = 128

Behaviour = Callable[[Tensor, torch.Generator], Tensor]
"""Draws an action for each row of a batch of states."""


class Batch(NamedTuple):
    """Transitions, one a row, in float64."""

    x: Tensor
    u: Tensor
    x_next: Tensor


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
    """

    policy: QGaussianPolicy
    q_function: QuadraticQ
    gain_stderr: Tensor | None
    estimated_suboptimality: float | None
    stability_radius: float
    tau: float | None
    samples: int


def uniform_guess(size: int, entry: float = 0.8) -> Tensor:
    """Return the paper's first guess of Theta, which has one number in every svec entry."""
    return unsvec(torch.full((svec_size(size),), entry, dtype=torch.float64))


def variable_names(letter: str, count: int) -> list[str]:
    """Return names for variables that have none."""
    return [f"{letter}[{i}]" for i in range(count)]


def check_size(state_dim: int, action_dim: int) -> None:
    """Raise ValueError if the sums of such a system would be too large."""
    size = state_dim + action_dim
    if size > MAX_SIZE:
        raise ValueError(
            f"{state_dim} states and {action_dim} actions make {size} variables, and the learner's limit is "
            f"{MAX_SIZE}: its sums grow as the fourth power. Use fewer states or actions."
        )


class Learner:
    """Learns the gain that minimises the discounted sum of x'Qx + u'Ru. It sees only transitions.

    Args:
        Q: (m, m), float64, positive semidefinite.
        R: (n, n), float64, positive semidefinite.
        theta: the first guess of Theta. Its greedy gain is the first gain. The default gives gain 0.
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
        theta: Tensor | None = None,
        beta: float = 20.0,
        names: Sequence[str] | None = None,
    ) -> None:
        m, n = len(Q), len(R)
        check_size(m, n)
        check_gamma(gamma)
        check_positive("beta", beta)
        exploration.check(n)
        if estimator not in ESTIMATORS:
            raise ValueError(f"estimator={estimator} is unknown; choose one of {', '.join(ESTIMATORS)}.")
        self.H = torch.block_diag(Q, R)
        self.state_dim, self.gamma, self.exploration, self.estimator = m, float(gamma), exploration, estimator
        self.names = names or variable_names("x", m) + variable_names("u", n)
        if theta is None:
            theta = self.H if greedy_gain(self.H, m) is not None else torch.eye(m + n).to(Q)
        if (gain := greedy_gain(theta, m)) is None:
            raise ValueError("The first guess of Theta has no greedy gain; choose a positive initial_theta.")
        self.theta, self.gain = self.first_theta, self.first_gain = theta, gain
        # Fixed by the first batch: were it to follow the states, exploring would feed on itself.
        self.state_moment = torch.eye(m).to(Q) / (m + 2)
        self.accepted = self.rejected = 0
        self.moments: Moments | None = None
        self.baseline: Recursive | LeastSquares | None = None
        if estimator == "recursive":
            self.baseline = Recursive(self.H, self.gamma, theta, beta)
        elif estimator == "ols":
            self.baseline = LeastSquares(self.H, self.gamma)

    def check_samples(self, count: int) -> None:
        """Raise ValueError if a first batch of `count` transitions cannot fix Theta."""
        size, m = len(self.H), self.state_dim
        if count < (least := svec_size(size) + 2):
            raise ValueError(
                f"{count} samples are too few: m={m} states and n={size - m} actions need at least {least}, "
                "and a good fit needs many times that."
            )

    def covariance(self) -> tuple[Tensor, float | None]:
        """Return the policy's covariance and its tau."""
        return self.exploration.covariance(self.theta, self.gain, self.state_moment)

    def behaviour(self, *, online: bool = True) -> Behaviour:
        """Return the policy to gather data with: around the current gain or, offline, the first."""
        gain = self.gain if online else self.first_gain
        root = torch.linalg.cholesky(self.covariance()[0])
        return lambda x, generator: self.exploration.sample(x @ -gain.T, root, generator)

    def update(self, batch: Batch, workers: Workers = ALONE) -> None:
        """Take in this worker's part of a batch, and improve the policy if the data support it."""
        first = self.moments is None
        if self.moments is None:
            x, u, x_next = (torch.cat(parts) for parts in zip(*workers.gather(batch), strict=True))
            self.check_samples(len(x))
            # The baselines use these sums only as a guard, which should be as sharp as can be.
            weighted = self.estimator != "iv"
            self.moments = Moments.from_pilot(torch.cat([x, u], 1), x_next, self.names, weighted=weighted)
            self.state_moment = x.T @ x / len(x)
        z = torch.cat([batch.x, batch.u], 1)
        columns = self.moments.prepare(z, batch.x_next)
        self.moments.absorb(columns, workers)
        if first:
            self.moments.check_squares(self.names)
        if self.baseline is not None:
            self.baseline.absorb(z, batch.x_next, workers)
        self.improve()
        if self.baseline is None:
            self.moments.audit(columns, self._scaled_value(), workers)

    def improve(self) -> None:
        """Take one guarded step on the data so far.

        A step stands only if its Theta has a minimum in u and its gain has finite cost on the pooled
        sums. Otherwise the last good policy stays.
        """
        theta = self._solve() if self.baseline is None else self._evaluate_baseline(self.baseline)
        if theta is None or (gain := greedy_gain(theta, self.state_dim)) is None:
            self.rejected += 1
        else:
            self.theta, self.gain = theta, gain
            self.accepted += 1

    def settle(self) -> None:
        """Step until the gain stops moving. Only the baselines need to: the others solve in every step."""
        for _ in range(100 if self.baseline else 0):
            previous = self.gain
            self.improve()
            if torch.allclose(self.gain, previous, rtol=1e-10, atol=0):
                break

    def stability_radius(self) -> float:
        """Return the mean-square radius of the current gain, as the data have it."""
        return float(self._pool.model.radius(self.gain / self._gain_units, self._scaled_value()))

    def conditioning(self) -> float:
        """Return the condition number of the weighted correlation matrix of z. It is 1 at best."""
        return self._pool.conditioning()

    def bellman_residual(self, batch: Batch) -> float:
        """Return the spread of the temporal differences on a batch, relative to the mean Q-value."""
        z = torch.cat([batch.x, batch.u], 1)
        ahead = (batch.x_next @ state_value(self.theta, self.gain) * batch.x_next).sum(1)
        errors = (z @ (self.theta - self.H) * z).sum(1) - self.gamma * ahead
        return float(errors.std(correction=0) / (z @ self.theta * z).sum(1).mean().abs())

    def result(self) -> Fit:
        """Return the policy with its diagnostics, or raise ValueError if there is no good policy."""
        samples = f"With estimator={self.estimator}, the {self._pool.count} samples support no"
        stderr = suboptimality = None
        if not self._has_finite_cost(self.gain):
            fault = (
                f"{samples} gain of finite cost at gamma={self.gamma}. Either the system cannot be "
                "stabilised, or they are too few: add samples, explore more, or lower gamma."
            )
            if not self.accepted:
                raise ValueError(fault)
            warnings.warn(f"{fault} This is the last gain that fewer samples supported.", stacklevel=3)
        elif not self.accepted:
            warnings.warn(f"{samples} update, so this is still the first gain.", stacklevel=3)
        elif self.baseline is None:
            m, units = self.state_dim, self._units
            errors, regret = gain_uncertainty(
                self._pool, self.theta * units, self.gain / self._gain_units, self.gamma
            )
            stderr = errors * self._gain_units
            value = float(state_value(self.theta, self.gain).trace())
            suboptimality = abs(float((regret / units[:m, :m]).trace()) / value) if value else 0.0
        covariance, tau = self.covariance()
        # With no entropy the policy records the exploration's covariance, on the tightest support there is.
        policy = QGaussianPolicy.from_gain(self.gain, covariance, q=self.exploration.q or 0.0)
        q_function = QuadraticQ.from_theta(self.theta, self.state_dim)
        return Fit(policy, q_function, stderr, suboptimality, self.stability_radius(), tau, self._pool.count)

    def state_dict(self) -> dict[str, Any]:
        """Return all that has been learned, as tensors and plain values."""
        state = {
            name: getattr(self, name) for name in ("theta", "gain", "state_moment", "accepted", "rejected")
        }
        parts = {"moments": self.moments, "baseline": self.baseline}
        return state | {name: part and part.state_dict() for name, part in parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from `state_dict` of a learner with the same arguments."""
        if self.baseline is not None:
            vars(self.baseline).update(state["baseline"])
        moments = state["moments"] and Moments(**state["moments"])
        vars(self).update(state, moments=moments, baseline=self.baseline)

    @property
    def _pool(self) -> Moments:
        assert self.moments is not None, "no data yet"
        return self.moments

    @property
    def _units(self) -> Tensor:
        """The factors that take a quadratic form in z to the model's scaled units."""
        return torch.outer(self._pool.scale, self._pool.scale)

    @property
    def _gain_units(self) -> Tensor:
        """The factors that take a gain from the model's scaled units."""
        return self._pool.scale[self.state_dim :, None] / self._pool.scale[: self.state_dim]

    def _scaled_value(self) -> Tensor:
        m = self.state_dim
        P = state_value(self.theta, self.gain) * self._units[:m, :m]
        return P if P.trace() > 0 else torch.eye(m).to(P)

    def _solve(self) -> Tensor | None:
        units = self._units
        theta = self._pool.model.solve(
            self.H * units, self.gamma, self.theta * units if self.accepted else None
        )
        return None if theta is None else theta / units

    def _has_finite_cost(self, gain: Tensor) -> bool:
        model, P = self._pool.model, self._scaled_value()
        return (
            model.evaluate(gain / self._gain_units, self.H * self._units, self.gamma, P, model.repair(P))
            is not None
        )

    def _evaluate_baseline(self, baseline: Recursive | LeastSquares) -> Tensor | None:
        gain: Tensor | None = self.gain
        # These estimators evaluate one gain at a time, and only a gain of finite cost has a Theta.
        if not self._has_finite_cost(self.gain):
            if self._has_finite_cost(self.first_gain):
                self.theta, self.gain = self.first_theta, self.first_gain
                gain = self.gain
            else:
                start = self._solve()
                gain = None if start is None else greedy_gain(start, self.state_dim)
        if gain is None:
            return None
        theta = baseline.evaluate(gain)
        greedy = greedy_gain(theta, self.state_dim)
        return theta if greedy is not None and self._has_finite_cost(greedy) else None
