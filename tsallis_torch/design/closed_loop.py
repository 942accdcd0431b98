"""What a linear controller does to a model, or to a stack of them."""

import math
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from tsallis_torch.design.matrices import DesignProblem, Law
from tsallis_torch.identification.model import InnovationsModel, radius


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
        """Return the closed loop's transition matrix, on [the plant's state; the controller's]."""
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

    def stabilises(self, model: InnovationsModel, *, late: bool = False) -> bool:
        """Return whether the loop is stable. If `late`, actions arrive a step later than in the model."""
        n = len(self.D)
        return radius(self.close(model.with_delays([int(late)] * n + [0] * (model.B.shape[1] - n)))) < 1

    def margins(self, model: InnovationsModel) -> np.ndarray:
        """Return one over the loop's peak sensitivity, as logged and a step late. An unstable loop has 0."""
        angles, loop = self._loop(model)
        loops = np.array([loop, np.exp(-1j * angles)[:, None, None] * loop])
        return nyquist_distance(loops) * [self.stabilises(model, late=late) for late in (False, True)]

    def delay_margin(self, model: InnovationsModel) -> float:
        """Return how many steps later all actions could arrive before a stable loop turns unstable."""
        angles, loop = self._loop(model)
        gains = np.linalg.eigvals(loop)
        gains = np.take_along_axis(gains, abs(gains).argsort(-1), -1)
        # The delay margin is the least phase margin over frequency, at the gain crossovers of the eigenloci.
        excess = np.log(abs(gains) + 1e-300)
        at, which = np.nonzero((excess[:-1] > 0) != (excess[1:] > 0))
        part = excess[at, which] / (excess[at, which] - excess[at + 1, which])
        phases = np.angle(gains[at, which]) + part * np.angle(gains[at + 1, which] / gains[at, which])
        delays = phases % (2 * np.pi) / (angles[at] + part * np.diff(angles)[at])
        return float(delays.min(initial=1 if excess[-1].max() > 0 else math.inf))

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

    def response(self, angles: np.ndarray) -> np.ndarray:
        """Return the frequency response at these angles of the unit circle."""
        return self.C @ resolvent(self.A, self.B, angles) + self.D

    def _loop(self, model: InnovationsModel) -> tuple[np.ndarray, np.ndarray]:
        """Return frequencies that miss no peak, and the loop's gain at each."""
        angles = frequencies(400, self.close(model), model.A, self.A)
        plant = model.C @ resolvent(model.A, model.B[:, : len(self.D)], angles)
        return angles, loop_gain(self.response(angles), plant)


def frequencies(count: int, *matrices: np.ndarray) -> np.ndarray:
    """Return about `count` angles up to pi, and more around each sharp resonance of the matrices."""
    poles = np.concatenate([np.linalg.eigvals(matrix) for matrix in matrices])
    widths = abs(1 - abs(poles)) + 1e-6
    sharp = (poles.imag > 0) & (widths < np.minimum(0.2 * np.angle(poles), 0.02))
    peaks = np.angle(poles[sharp]) + np.outer([-3, -1, 0.1, 1, 3], widths[sharp])
    slow = np.geomspace(1e-5, 0.4, count // 2, endpoint=False)
    return np.unique(np.r_[slow, np.linspace(0.4, np.pi, count // 2), peaks.ravel()].clip(1e-5, np.pi))


def resolvent(A: np.ndarray, B: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return (z - A)^-1 B at these angles of the unit circle, by back substitution in A's Schur form."""
    from scipy.linalg import schur

    T, Z = schur(A, "complex")
    points = np.exp(1j * angles)[:, None]
    X = np.repeat((Z.conj().T @ B)[:, None], len(angles), 1)
    flat = X.reshape(len(A), -1)
    for i in reversed(range(len(A))):
        flat[i] += T[i, i + 1 :] @ flat[i + 1 :]
        X[i] /= points - T[i, i]
    return (Z @ flat).reshape(X.shape).swapaxes(0, 1)


def loop_gain(controller: np.ndarray, plant: np.ndarray) -> np.ndarray:
    """Return the product of two frequency responses, with the loop cut where it has fewer signals."""
    return product(controller, plant) if plant.shape[-1] <= plant.shape[-2] else product(plant, controller)


def nyquist_distance(loop: np.ndarray, enough: float = math.inf) -> np.ndarray:
    """Return the least singular value of 1 - loop over the frequencies of (..., frequencies, k, k).

    Where that is above `enough`, the result may be a lower bound that is above it too. An SVD of every
    matrix would be most of a search's time.
    """
    k = loop.shape[-1]
    difference = np.eye(k) - loop
    if k == 1:
        return abs(difference).min((-3, -2, -1))
    squares = np.square(abs(difference)).sum((-2, -1))
    if k == 2:
        (a, b), (c, d) = np.moveaxis(difference, (-2, -1), (0, 1))
        area = 2 * abs(a * d - b * c)
        return (area / (np.sqrt(squares + area) + np.sqrt(abs(squares - area)))).min(-1)
    # The other singular values' product is at most that of equal ones. This spares most of the SVDs.
    others = np.sqrt(squares / (k - 1))
    least = abs(np.linalg.det(difference / others[..., None, None])) * others
    close = least < enough
    least[close] = np.linalg.svd(difference[close], compute_uv=False)[:, -1]
    return least.min(-1)


def product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return AB for large stacks of small matrices, where `@` is slow."""
    return reduce(np.add, (A[..., :, k, None] * B[..., None, k, :] for k in range(A.shape[-1])))


def solve_stack(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return A^-1 B for stacks of matrices. For a single loop that is a division, which is far faster."""
    return B / A if A.shape[-1] == 1 else np.linalg.solve(A, B)
