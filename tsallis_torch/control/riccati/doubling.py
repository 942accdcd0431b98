"""Structure-preserving doubling (Chu, Fan, Lin and Wang, 2004) for the Riccati equation without noise."""

import math

import numpy as np
from torch import Tensor

from .algebra import identity, is_finite, norm, pull_back, symmetric
from .arrays import Array, namespace
from .cyclic_reduction import cyclic_reduction
from .linalg import inverse, solve, solve_symmetric
from .stein import MAX_DOUBLINGS


def solve_by_doubling(
    mean: Array, cost: Array, terminal: Array | None, tolerance: float
) -> tuple[Array, int]:
    """Return the limit of value iteration, NaN where it stabilises nothing, and the steps taken.

    Step j gives the cost of a horizon of 2^j. A positive definite terminal cost makes up for a singular
    R, and for unstable modes that the running cost does not see.

    Args:
        mean: sqrt(gamma) [A B], (b, m, d).
        cost: (b, d, d).
        terminal: The cost matrix at the horizon, (b, m, m); None for zero.
        tolerance: The relative error at which to stop.
    """
    m = mean.shape[1]
    if terminal is not None:  # P - terminal solves an equation of the same kind, from zero.
        cost = cost + pull_back(mean[:, None], terminal)
        cost[:, :m, :m] -= terminal
        P, steps = _double(*_eliminate_action(mean, cost), tolerance)
        return P + terminal, steps
    A, G, H = _eliminate_action(mean, cost)
    if not len(A):
        return H, 0
    if not isinstance(A, Tensor):  # For small systems, the calls take longer than the arithmetic.
        return (_double_in_blocks if len(A) == 1 and m <= 8 else _double)(A, G, H, tolerance)
    P, steps = cyclic_reduction(A, G, H, tolerance)
    if (left := ~is_finite(P)).any():
        P[left], steps = _double(A[left], G[left], H[left], tolerance)
    return symmetric(P), steps


def _double(A: Array, G: Array, H: Array, tolerance: float) -> tuple[Array, int]:
    """Run the doubling, which needs G and H only to be symmetric. Converged entries leave the batch."""
    xp, eye = namespace(A), identity(A)
    P = xp.full_like(H, math.nan)
    index = xp.arange(len(H), device=H.device)
    negligible = tolerance**0.5  # The next step would add about |A|^2 of H.
    for steps in range(1, MAX_DOUBLINGS + 1):  # noqa: B007
        W = inverse(eye + G @ H)
        AW = A @ W
        before = A
        H = H + A.mT @ (H @ W @ A)
        A = AW @ A
        size = norm(A)
        going = size > negligible  # An entry that has turned into NaN stops too.
        if (left := int(xp.count_nonzero(going))) < len(going):
            done = size <= negligible
            P[index[done]] = H[done]
        if not left:
            break
        G = G + AW @ G @ before.mT
        if left < len(going):
            A, G, H, index = A[going], G[going], H[going], index[going]
    return symmetric(P), steps


def _double_in_blocks(
    A: np.ndarray, G: np.ndarray, H: np.ndarray, tolerance: float
) -> tuple[np.ndarray, int]:
    """Run the same doubling on one tiny system, with one solve and one product for each step.

    For D = diag(A, A') and M = [[I, G], [-H, I]], the diagonal blocks of D M^-1 D are the next D, and the
    other two are what M loses.
    """
    m = A.shape[-1]
    M = np.eye(2 * m)
    D = np.zeros((2 * m, 2 * m))
    diagonal_blocks = np.zeros((2 * m, 2 * m))
    M[:m, m:] = G[0]
    M[m:, :m] = -H[0]
    D[:m, :m] = A[0]
    D[m:, m:] = A[0].T
    diagonal_blocks[:m, :m] = diagonal_blocks[m:, m:] = 1
    for steps in range(1, MAX_DOUBLINGS + 1):  # noqa: B007
        product = D.dot(solve(M, D))
        D = product * diagonal_blocks
        M += D - product
        if not (remainder := np.vdot(D, D) / 2) > tolerance:  # |A|^2
            break
    return symmetric(-M[None, m:, :m]) if remainder <= tolerance else np.full_like(H, math.nan), steps


def _eliminate_action(mean: Array, cost: Array) -> tuple[Array, Array, Array]:
    """Return A - BR^-1 S', G = BR^-1 B' and H = Q - SR^-1 S', for which P = H + A'P(I + GP)^-1 A."""
    m = mean.shape[1]
    A = mean[..., :m]
    B = mean[..., m:]
    Q = cost[:, :m, :m]
    S = cost[:, :m, m:]
    R = cost[:, m:, m:]
    solved = solve_symmetric(R, namespace(B).concatenate([S.mT, B.mT], 2))
    cross, reach = solved[..., :m], solved[..., m:]
    return A - B @ cross, B @ reach, Q - S @ cross
