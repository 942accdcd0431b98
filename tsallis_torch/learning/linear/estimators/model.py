"""The map from P to E[x+' P x+] that the data give, and optimal control on it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tsallis_torch._common.progress import report
from tsallis_torch.control.bellman import greedy_gain, lift, state_value
from tsallis_torch.control.stability import operator_radius
from tsallis_torch.learning.linear.svec import svec, svec_congruence, unsvec

_NEWTON_STEPS = 60
_VALUE_STEPS = 1024


def negative_part(matrix: Tensor, root: Tensor, inverse_root: Tensor) -> Tensor:
    """Return the least addition that makes a quadratic form in z positive semidefinite.

    Size is measured where the data lie: `root` is a factor of the second moment of z.
    """
    values, vectors = torch.linalg.eigh(root.T @ matrix @ root)
    vectors = inverse_root.T @ vectors
    return (vectors * -values.clamp(max=0).unsqueeze(-2)) @ vectors.mT


@dataclass
class MomentModel:
    """E[x+' P x+ | z] = z' (F'PF + Pi(P)) z + a constant, with Pi linear in P.

    Attributes:
        F: (m, m + n), the estimate of [A B].
        noise: (m (m + 1) / 2, m + n, m + n); Pi(P) is the sum of these weighted by svec(P).
        roots: a factor of the second moment of z and its inverse. If given, Pi(P) is raised to the
            nearest positive semidefinite matrix wherever it is used.
    """

    F: Tensor
    noise: Tensor
    roots: tuple[Tensor, Tensor] | None = None

    def _noise_at(self, P: Tensor) -> Tensor:
        return (svec(P) @ self.noise.flatten(1)).unflatten(-1, self.noise.shape[1:])

    def linear_lookahead(self, P: Tensor) -> Tensor:
        """Return F'PF + Pi(P) as estimated, for any batch of symmetric P."""
        return self.F.T @ P @ self.F + self._noise_at(P)

    def repair(self, P: Tensor) -> Tensor:
        """Return what Pi(P) lacks to be positive semidefinite."""
        if self.roots is None:
            return torch.zeros_like(self.noise[0])
        # Clipping the noise covariance itself would bias it: the data fix only its symmetric part,
        # which need not be semidefinite even when it is exact.
        return negative_part(self._noise_at(P), *self.roots)

    def repaired_errors(self, P: Tensor, errors: Tensor) -> Tensor:
        """Return what is left of a batch of errors in Pi(P) once each is repaired."""
        if self.roots is None:
            return errors
        return errors + negative_part(self._noise_at(P) + self.repair(P) + errors, *self.roots)

    def closed_loop(self, K: Tensor, P: Tensor, repair: Tensor) -> Tensor:
        """Return the matrix that takes svec(X) to svec of E[x+' X x+ | x] under u = -Kx.

        The repair at P enters in proportion to tr X: linear, and exact on multiples of P.
        """
        Z = lift(K)
        images = svec_congruence(self.F @ Z)
        # In pieces that stay in the cache.
        for image, noise in zip(images.split(64), self.noise.split(64), strict=True):
            image += svec((noise @ Z).mT.contiguous() @ Z)
        share = svec(torch.eye(len(P)).to(P)) / P.trace().clamp(min=1e-300)
        return images.addr_(share, svec(Z.T @ repair @ Z)).T

    def accumulate(self, costs: Tensor, closed_loop: Tensor, gamma: float) -> Tensor:
        """Return the discounted sums of the stage costs x' cost x, (k, m, m), along a closed loop."""
        system = closed_loop * -gamma
        system.diagonal().add_(1)
        return unsvec(torch.linalg.solve_ex(system, svec(costs).T).result.T)

    def evaluate(self, K: Tensor, H: Tensor, gamma: float, P: Tensor, repair: Tensor) -> Tensor | None:
        """Return the value matrix of K, with the noise repaired at P, or None if its cost is infinite."""
        costs = torch.stack([state_value(H, K), torch.eye(len(P), dtype=P.dtype, device=P.device)])
        value, state_sum = self.accumulate(costs, self.closed_loop(K, P, repair), gamma)
        # The sum of x'x is found too, as it exposes a growing mode that the cost does not see.
        certificate = value + (1e-9 * value.trace().abs() + 1e-300) * state_sum
        stable = not torch.linalg.cholesky_ex(certificate).info and certificate.isfinite().all()
        return value if stable else None

    def radius(self, K: Tensor, P: Tensor) -> Tensor:
        """Return the mean-square stability radius of u = -Kx, with the noise repaired at P."""
        transposed = self.closed_loop(K, P, self.repair(P)).T
        return operator_radius(lambda X: unsvec(svec(X) @ transposed), P)

    def solve(self, H: Tensor, gamma: float, start: Tensor | None) -> Tensor | None:
        """Return the optimal Theta, or None if the model has no gain of finite cost.

        Policy iteration runs from the Theta in `start`. If that fails, value iteration, which needs
        no stabilising gain, looks for a better start.
        """
        if start is not None and (theta := self._policy_iteration(H, gamma, start)) is not None:
            return theta
        m = len(self.F)
        P = torch.eye(m, dtype=H.dtype, device=H.device) * H.trace()
        for step in range(1, _VALUE_STEPS + 1):
            estimate = H + gamma * (self.linear_lookahead(P) + self.repair(P))
            if (K := greedy_gain(estimate, m)) is None or estimate.trace() > 1e100 * H.trace():
                return None
            if step.bit_count() == 1 and (theta := self._policy_iteration(H, gamma, estimate)) is not None:
                return theta
            P = state_value(estimate, K)
        return None

    def _policy_iteration(self, H: Tensor, gamma: float, theta: Tensor) -> Tensor | None:
        m = len(self.F)
        if (K := greedy_gain(theta, m)) is None:
            return None
        P = state_value(theta, K)
        repair = self.repair(P)
        previous = float("inf")
        for _ in range(_NEWTON_STEPS):
            report("solving the Riccati equation")
            if (value := self.evaluate(K, H, gamma, P, repair)) is None:
                return None
            P = value
            repair = self.repair(value)
            theta = H + gamma * (self.linear_lookahead(P) + repair)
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
