"""What a controller does to a model, or to a stack of them."""

from typing import NamedTuple, Self

import numpy as np

from tsallis_torch.identification.design import DesignProblem, Law
from tsallis_torch.identification.model import InnovationsModel

_FREQUENCIES = np.r_[np.geomspace(1e-5, 0.1, 80, endpoint=False), np.linspace(0.1, np.pi, 160)]


class Feedback(NamedTuple):
    """A controller's A, B, C and D from y to u."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @classmethod
    def of(cls, law: Law, outputs: int) -> Self:
        """Return the part of a law that reacts to the measurements."""
        A, B, C, D = law.matrices()
        return cls(A, B[:, :outputs], C, D[:, :outputs])

    def close(self, model: InnovationsModel) -> np.ndarray:
        """Return the matrix that carries on [the plant's state; the controller's]."""
        B = model.B[:, : len(self.D)]
        return np.block([[model.A + B @ self.D @ model.C, B @ self.C], [self.B @ model.C, self.A]])

    def stable_share(self, models: list[InnovationsModel]) -> float:
        """Return the share of the models whose loop is stable: whose matrix has shrunk after 2^18 steps."""
        power = np.stack([self.close(model) for model in models])
        log_size = np.zeros(len(models))
        for _ in range(18):
            size = abs(power).max((1, 2)) + 1e-300
            log_size = 2 * (log_size + np.log(size))
            # Entries that have all but vanished would slow the products down, as subnormal numbers do.
            power /= size[:, None, None]
            power[abs(power) < 1e-100] = 0
            power = power @ power
            if log_size.max() < -40:
                break
        return float(np.mean(log_size + np.log(abs(power).max((1, 2)) + 1e-300) < 0))

    def margin(self, model: InnovationsModel) -> float:
        """Return the loop's least distance from the Nyquist point: one over its peak sensitivity."""
        plant = _response(model.A, model.B[:, : len(self.D)], model.C)
        controller = _response(self.A, self.B, self.C) + self.D
        # The loop is cut where it has fewer signals.
        loop = controller @ plant if len(self.D) <= len(model.C) else plant @ controller
        return float(np.linalg.svd(np.eye(loop.shape[-1]) - loop, compute_uv=False).min())

    def variances(self, problem: DesignProblem) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of each output and each action that the noise leaves in a stable loop."""
        from scipy.linalg import solve_discrete_lyapunov

        model, noise = problem.model, problem.covariance
        shock = np.vstack([model.K + problem.actuation @ self.D, self.B])
        spread = solve_discrete_lyapunov(self.close(model), shock @ noise @ shock.T, method="bilinear")
        C = np.block([[model.C, np.zeros((len(noise), len(self.A)))], [self.D @ model.C, self.C]])
        D = np.vstack([np.eye(len(noise)), self.D])
        both = (C @ spread @ C.T + D @ noise @ D.T).diagonal()
        return both[: len(noise)], both[len(noise) :]


def _response(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Return C (z - A)^-1 B around the unit circle."""
    identity, points = np.eye(len(A)), np.exp(1j * _FREQUENCIES)
    parts = (C @ np.linalg.solve(z[:, None, None] * identity - A, B[None]) for z in np.split(points, 8))
    return np.concatenate(list(parts))
