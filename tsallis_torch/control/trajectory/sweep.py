"""The Riccati recursion along a path, which solves a linear-quadratic problem that has no limits.

It finds gains K such that, with du = v - K dx, the cost is a sum of separate quadratics in each step's v.
The closed loop is stable even where the plant is not, so all that follows from it is well conditioned.
The recursion is sequential and its matrices are small, so it runs in NumPy, and always in float64.
"""

from typing import NamedTuple, Self

import numpy as np
import torch

from tsallis_torch.control.bellman import backup
from tsallis_torch.control.riccati.algebra import close_cost
from tsallis_torch.control.riccati.interleaved import MIN_BATCH, interleave
from tsallis_torch.control.riccati.linalg import inverse

_MAX_INTERLEAVED_SIZE = 6  # States and actions together.
_SINGULAR = 1e-14  # Added to theta_uu, as a share of its diagonal, in case two actions have the same effect.


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return each matrix times its vector."""
    return np.einsum("...ij,...j->...i", matrix, vector)


def cholesky(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each matrix's factor, and whether it has one."""
    if matrices.shape[-1] == 1:
        return np.sqrt(abs(matrices)), matrices[..., 0, 0] > 0
    factor, info = torch.linalg.cholesky_ex(torch.from_numpy(matrices))
    return factor.numpy(), (info == 0).numpy() & (factor[..., -1, -1] > 0).numpy()


def propagate(maps: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return s, (b, steps + 1, m), where s_0 = inputs_0, and s_(t+1) = maps_t s_t + inputs_(t+1)."""
    states = inputs.swapaxes(0, 1)[..., None].copy()
    for matrix, state, following in zip(maps.swapaxes(0, 1), states, states[1:], strict=False):
        following += matrix @ state
    return states[..., 0].swapaxes(0, 1)


class Recursion(NamedTuple):
    """What the recursion gives for a batch of b problems.

    Attributes:
        K: (b, steps, n, m).
        theta_uu: The Hessian of the cost in v, (b, steps, n, n).
        P: The Hessian of the cost to go, (b, steps + 1, m, m).
        loop: A - BK, (b, steps, m, m).
        B: (b, steps, m, n).
    """

    K: np.ndarray
    theta_uu: np.ndarray
    P: np.ndarray
    loop: np.ndarray
    B: np.ndarray

    def take(self, rows: np.ndarray | slice) -> Self:
        """Return some of the problems."""
        return type(self)(*(part[rows] for part in self))

    def put(self, rows: np.ndarray, other: Self) -> None:
        """Replace some of the problems by those of a recursion on the same dynamics."""
        for mine, theirs in zip(self[:-1], other, strict=False):
            mine[rows] = theirs

    def pull_back(self, slope: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slope of the cost to go at each state, and that of the cost in each v."""
        m = self.P.shape[-1]
        inputs = slope[..., :m].copy()
        inputs[:, :-1] -= times(self.K.mT, slope[:, :-1, m:])
        ahead = times(self.P[:, 1:], gaps[:, 1:])
        inputs[:, :-1] += times(self.loop.mT, ahead)
        values = propagate(self.loop.mT[:, ::-1], inputs[:, ::-1])[:, ::-1]
        return values, slope[:, :-1, m:] + times(self.B.mT, values[:, 1:] + ahead)

    def push_forward(self, v: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return the change of z at each step, and at the end."""
        m = self.P.shape[-1]
        inputs = gaps.copy()
        inputs[:, 1:] += times(self.B, v)
        change = np.zeros((*gaps.shape[:2], m + v.shape[-1]))
        change[..., :m] = propagate(self.loop, inputs)
        change[:, :-1, m:] = v - times(self.K, change[:, :-1, :m])
        return change


def sweep(maps: np.ndarray, curvature: np.ndarray) -> Recursion:
    """Run the recursion.

    Args:
        maps: (b, steps, 1 + k, m, m + n): [A B], then any channels of multiplicative noise.
        curvature: The costs' Hessians, (b, steps + 1, m + n, m + n).
    """
    count, steps, _, m, d = maps.shape
    A, B = maps[:, :, 0, :, :m], maps[:, :, 0, :, m:]
    stretch = 1 + _SINGULAR * np.eye(d - m)
    if count >= MIN_BATCH and d <= _MAX_INTERLEAVED_SIZE:
        maps, curvature = interleave(maps), interleave(curvature)
    gains, hessians, values = [], [], [curvature[:, -1, :m, :m]]
    for t in reversed(range(steps)):
        theta = backup(values[-1], maps[:, t], curvature[:, t])
        H, cross = theta[:, m:, m:], theta[:, m:, :m]
        gain = cross / H if d - m == 1 else inverse(H * stretch) @ cross
        gains.append(gain)
        hessians.append(H)
        values.append(close_cost(theta, gain))
    K, theta_uu, P = (np.array(series[::-1]).swapaxes(0, 1) for series in (gains, hessians, values))
    return Recursion(K, theta_uu, P, A - B @ K, B)
