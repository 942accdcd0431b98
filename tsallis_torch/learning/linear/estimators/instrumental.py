"""Instrumental variables: estimate the whole map from P to Theta, and solve the Riccati equation on it."""

from typing import Any

import torch
from torch import Tensor

from tsallis_torch._common.progress import report
from tsallis_torch.control.bellman import greedy_gain, lift, state_value
from tsallis_torch.control.stability import operator_radius
from tsallis_torch.learning.linear.estimators.estimator import Estimator, QEstimate
from tsallis_torch.learning.linear.estimators.sums import PooledSums
from tsallis_torch.learning.linear.svec import svec, svec_congruence, unsvec
from tsallis_torch.learning.loop import Batch, Workers

_NEWTON_STEPS = 60
_VALUE_STEPS = 1024


class WeightedInstrumental(Estimator):
    """With a control variate and fitted weights."""

    weighted = True

    def absorb(self, batch: Batch, workers: Workers) -> None:
        if first := not self.count:
            pilot = batch.gathered(workers)
            self.state_moment = pilot.x.T @ pilot.x / len(pilot.x)
            self._use(PooledSums.from_pilot(pilot.z, pilot.x_next, self.names, weighted=self.weighted))
        self._columns = self.sums.prepare(batch.z, batch.x_next)
        self.sums.absorb(self._columns, workers)
        self.count = self.sums.count
        if first:
            self.sums.check_squares(self.names)

    def improve(self, workers: Workers) -> QEstimate | None:
        better = self.solve(self.estimate, warm=self.accepted > 0)
        self.sums.audit(self._columns, self._scaled_value(better or self.estimate), workers)
        return better

    def solve(self, estimate: QEstimate, warm: bool) -> QEstimate | None:
        """Return the optimum of the pooled model, or None if it has no gain of finite cost.

        If `estimate` is `warm`, it came from data, and policy iteration starts there.
        """
        theta = self._policy_iteration(estimate.theta * self._units) if warm else None
        if theta is None:
            theta = self._value_iteration()
        return None if theta is None else QEstimate.of(theta / self._units, self.state_dim)

    def has_finite_cost(self, gain: Tensor) -> bool:
        P = self._scaled_value(self.estimate)
        return self._value_of(gain / self._gain_units, P, self.sums.model.repair(P)) is not None

    def stability_radius(self) -> float:
        P = self._scaled_value(self.estimate)
        closed_loop = self._closed_loop(self.estimate.gain / self._gain_units, P, self.sums.model.repair(P))
        return float(operator_radius(lambda X: unsvec(svec(X) @ closed_loop.T), P))

    def conditioning(self) -> float:
        return self.sums.conditioning()

    def state_dict(self) -> dict[str, Any]:
        moments = self.sums.state_dict() if self.count else None
        return super().state_dict() | {"moments": moments, "baseline": dict(self.state) or None}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.state = dict(state["baseline"] or {})
        if state["moments"]:
            self._use(PooledSums(**state["moments"]))

    def _errors(self, theta: Tensor, K: Tensor) -> tuple[Tensor, Tensor]:
        """Carry the model's error through the Riccati equation, to first order.

        The variance is a sandwich estimate: it holds whether or not the weights were right.
        """
        model, m, gamma = self.sums.model, self.state_dim, self.gamma
        Z = lift(K)
        P = state_value(theta, K)
        closed_loop = self._closed_loop(K, P, model.repair(P))
        direct = gamma * self.sums.lookahead_errors(P)
        # K is optimal, so its own change moves P only to second order.
        value_errors = self._accumulate(Z.T @ direct @ Z, closed_loop)
        theta_errors = direct + gamma * model.linear_lookahead(value_errors)
        gain_errors = torch.linalg.solve(theta[m:, m:], theta_errors[:, m:] @ Z)
        regret = (gain_errors.mT @ theta[m:, m:] @ gain_errors).mean(0, keepdim=True)
        return gain_errors.square().mean(0), self._accumulate(regret, closed_loop)[0]

    def _closed_loop(self, K: Tensor, P: Tensor, repair: Tensor) -> Tensor:
        """Return the matrix that takes svec(X) to svec of E[x+' X x+ | x] under u = -Kx.

        The repair at P enters in proportion to tr X: linear, and exact on multiples of P.
        """
        Z = lift(K)
        images = svec_congruence(self.sums.model.F @ Z)
        # In pieces that stay in the cache.
        for image, noise in zip(images.split(64), self.sums.model.noise.split(64), strict=True):
            image += svec((noise @ Z).mT.contiguous() @ Z)
        share = svec(torch.eye(len(P)).to(P)) / P.trace().clamp(min=1e-300)
        return images.addr_(share, svec(Z.T @ repair @ Z)).T

    def _accumulate(self, costs: Tensor, closed_loop: Tensor) -> Tensor:
        """Return the discounted sums of the stage costs x' cost x, (k, m, m), along a closed loop."""
        system = closed_loop * -self.gamma
        system.diagonal().add_(1)
        return unsvec(torch.linalg.solve_ex(system, svec(costs).T).result.T)

    def _value_of(self, K: Tensor, P: Tensor, repair: Tensor) -> Tensor | None:
        """Return the value matrix of K, with the noise repaired at P, or None if its cost is infinite."""
        costs = torch.stack([state_value(self._H, K), torch.eye(len(P), dtype=P.dtype, device=P.device)])
        value, state_sum = self._accumulate(costs, self._closed_loop(K, P, repair))
        # The sum of x'x is found too, as it exposes a growing mode that the cost does not see.
        certificate = value + (1e-9 * value.trace().abs() + 1e-300) * state_sum
        stable = not torch.linalg.cholesky_ex(certificate).info and certificate.isfinite().all()
        return value if stable else None

    def _policy_iteration(self, theta: Tensor) -> Tensor | None:
        model, m = self.sums.model, self.state_dim
        if (K := greedy_gain(theta, m)) is None:
            return None
        P = state_value(theta, K)
        repair = model.repair(P)
        previous = float("inf")
        for _ in range(_NEWTON_STEPS):
            report("solving the Riccati equation")
            if (value := self._value_of(K, P, repair)) is None:
                return None
            P = value
            repair = model.repair(value)
            theta = self._H + self.gamma * (model.linear_lookahead(P) + repair)
            if (K := greedy_gain(theta, m)) is None:
                return None
            gap = (state_value(theta, K) - P).abs()
            # Entry by entry, as the costs of two states can be orders of magnitude apart.
            size = P.diagonal().abs().sqrt() + 1e-150
            residual = float((gap / size / size[:, None]).max())
            if residual < 1e-10 or (residual >= previous and gap.max() < 1e-7 * P.trace()):
                return (theta + theta.T) / 2
            previous = residual
        return None

    def _value_iteration(self) -> Tensor | None:
        """Look for a start from which policy iteration succeeds. This needs no stabilising gain."""
        model, m, H = self.sums.model, self.state_dim, self._H
        P = torch.eye(m, dtype=H.dtype, device=H.device) * H.trace()
        for step in range(1, _VALUE_STEPS + 1):
            estimate = H + self.gamma * (model.linear_lookahead(P) + model.repair(P))
            if (K := greedy_gain(estimate, m)) is None or estimate.trace() > 1e100 * H.trace():
                return None
            if step.bit_count() == 1 and (theta := self._policy_iteration(estimate)) is not None:
                return theta
            P = state_value(estimate, K)
        return None

    def _use(self, sums: PooledSums) -> None:
        self.sums = sums
        self._set_scale(sums.scale)
        self.count = sums.count

    def _scaled_value(self, estimate: QEstimate) -> Tensor:
        P = estimate.value * self._units[: self.state_dim, : self.state_dim]
        return P if P.trace() > 0 else torch.eye(self.state_dim).to(P)


class Instrumental(WeightedInstrumental):
    """The paper's batch estimate, with a constant for additive noise."""

    weighted = False
