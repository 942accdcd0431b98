"""Instrumental variables: estimate the whole map from P to Theta, and solve the Riccati equation on it."""

from typing import Any

import torch
from torch import Tensor

from tsallis_torch.control.bellman import lift, state_value
from tsallis_torch.learning.linear.estimators.estimator import Estimator, QEstimate
from tsallis_torch.learning.linear.estimators.sums import PooledSums
from tsallis_torch.learning.loop import Batch, Workers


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

        `warm` says that `estimate` came from data, and is a good start.
        """
        theta = self.sums.model.solve(self._H, self.gamma, estimate.theta * self._units if warm else None)
        return QEstimate.of(None if theta is None else theta / self._units, self.state_dim)

    def has_finite_cost(self, gain: Tensor) -> bool:
        model = self.sums.model
        P = self._scaled_value(self.estimate)
        value = model.evaluate(gain / self._gain_units, self._H, self.gamma, P, model.repair(P))
        return value is not None

    def stability_radius(self) -> float:
        K = self.estimate.gain / self._gain_units
        return float(self.sums.model.radius(K, self._scaled_value(self.estimate)))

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
        closed_loop = model.closed_loop(K, P, model.repair(P))
        direct = gamma * self.sums.lookahead_errors(P)
        # K is optimal, so its own change moves P only to second order.
        value_errors = model.accumulate(Z.T @ direct @ Z, closed_loop, gamma)
        theta_errors = direct + gamma * model.linear_lookahead(value_errors)
        gain_errors = torch.linalg.solve(theta[m:, m:], theta_errors[:, m:] @ Z)
        regret = (gain_errors.mT @ theta[m:, m:] @ gain_errors).mean(0, keepdim=True)
        return gain_errors.square().mean(0), model.accumulate(regret, closed_loop, gamma)[0]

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
