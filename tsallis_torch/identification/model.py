"""A linear plant with its one-step predictor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

# The variance, in standard units, that every measurement's noise is taken to have at the least.
NOISE_FLOOR = 1e-16


class InnovationsModel(NamedTuple):
    """The innovations form, x+ = Ax + B [u; d] + Ke + drift and y = Cx + offset + e, in standard units.

    x is the state as predicted from the past, and e, the innovation, is what the past did not predict of y.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    K: np.ndarray
    drift: np.ndarray
    offset: np.ndarray

    @property
    def predictor(self) -> np.ndarray:
        """The predictor's state transition matrix. It must be stable, even if A is not."""
        return self.A - self.K @ self.C

    def with_delays(self, delays: Sequence[int]) -> "InnovationsModel":
        """Return the model whose inputs first wait in queues of these lengths, which join the state."""
        m, extra = len(self.A), sum(delays)
        A, B = np.pad(self.A, (0, extra)), np.pad(self.B, ((0, extra), (0, 0)))
        for column, (delay, end) in enumerate(zip(delays, m + np.cumsum(delays), strict=True)):
            if delay:
                A[:m, end - delay], B[:m, column] = self.B[:, column], 0
                A[end - delay : end, end - delay : end] = np.eye(delay, k=1)
                B[end - 1, column] = 1
        C, K = np.pad(self.C, ((0, 0), (0, extra))), np.pad(self.K, ((0, extra), (0, 0)))
        return InnovationsModel(A, B, C, K, np.pad(self.drift, (0, extra)), self.offset)


def radius(matrix: np.ndarray) -> float:
    """Return the largest modulus of an eigenvalue."""
    return float(abs(np.linalg.eigvals(matrix)).max())


def run(A: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """Return the states of x+ = Ax + forcing from x = 0, one for each row, by a parallel prefix scan."""
    x = np.vstack([np.zeros_like(forcing[:1]), forcing[:-1]])
    reach = 1
    while reach < len(x) and abs(A).max() > 1e-18:
        x[reach:] += x[:-reach] @ A.T
        A = A @ A
        reach *= 2
    return x


def free_response(A: np.ndarray, C: np.ndarray, steps: int) -> np.ndarray:
    """Return C, CA, CA^2 and so on, for this many steps or until they have died away."""
    response = C[None]
    while len(response) < steps and abs(A).max() > 1e-18:
        later = response.reshape(-1, len(A)) @ A
        response = np.concatenate([response, later.reshape(response.shape)])
        A = A @ A
    return response[:steps]


def whitener(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix that takes noise of this covariance to unit variance."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors / np.sqrt(values.clip(max(NOISE_FLOOR, 1e-14 * values[-1])))).T


def log_volume(covariance: np.ndarray) -> float:
    """Return log det of a covariance. Times the rows, it is twice the negative log likelihood."""
    return -2 * float(np.linalg.slogdet(whitener(covariance)).logabsdet)


def chi_squared_tail(statistic: float, freedom: int) -> float:
    """Return the chance that a chi-squared variable exceeds the statistic."""
    return float(torch.special.gammaincc(*torch.tensor([freedom / 2, statistic / 2], dtype=torch.float64)))
