"""Structure-preserving doubling (Chu, Fan, Lin and Wang, 2004) for the Riccati equation without noise."""

import math

import numpy as np
import torch
from torch import Tensor

from . import algebra
from .algebra import diagonal, identity, is_finite, nan_unless, pull_back, symmetric
from .arrays import Array, namespace
from .stein import MAX_DOUBLINGS

_MAX_REDUCTIONS = 24  # A slower loop is left to plain doubling, which loses fewer digits.
_MAX_GROWTH = 1e6  # Cyclic reduction gets P^-1 from H^-1 by subtraction, and loses the digits of their ratio.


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
    P, steps = _cyclic_reduction(A, G, H, tolerance)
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
        W = algebra.inverse(eye + G @ H)
        AW = A @ W
        before = A
        H = H + A.mT @ (H @ W @ A)
        A = AW @ A
        size = algebra.norm(A)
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
    D, diagonal_blocks = np.zeros((2, 2 * m, 2 * m))
    M[:m, m:], M[m:, :m] = G[0], -H[0]
    D[:m, :m], D[m:, m:] = A[0], A[0].T
    diagonal_blocks[:m, :m] = diagonal_blocks[m:, m:] = 1
    for steps in range(1, MAX_DOUBLINGS + 1):  # noqa: B007
        product = D.dot(algebra.solve(M, D))
        D = product * diagonal_blocks
        M += D - product
        if not (remainder := np.vdot(D, D) / 2) > tolerance:  # |A|^2
            break
    return symmetric(-M[None, m:, :m]) if remainder <= tolerance else np.full_like(H, math.nan), steps


def _eliminate_action(mean: Array, cost: Array) -> tuple[Array, Array, Array]:
    """Return A - BR^-1 S', G = BR^-1 B' and H = Q - SR^-1 S', for which P = H + A'P(I + GP)^-1 A."""
    m = mean.shape[1]
    A, B = mean[..., :m], mean[..., m:]
    Q, S, R = cost[:, :m, :m], cost[:, :m, m:], cost[:, m:, m:]
    solved = algebra.solve_symmetric(R, namespace(B).concatenate([S.mT, B.mT], 2))
    cross, reach = solved[..., :m], solved[..., m:]
    return A - B @ cross, B @ reach, Q - S @ cross


def _cyclic_reduction(A: Tensor, G: Tensor, H: Tensor, tolerance: float) -> tuple[Tensor, int]:
    """Double at half the cost (Buzbee, Golub and Nielson, 1970). P is NaN where that is not accurate.

    If H is positive definite, eliminating the states from the optimality conditions leaves a definite
    block-tridiagonal system in the costates. Each step removes every other block. The first tends to P^-1.
    """
    first = torch.cholesky_inverse(_cholesky(H))
    coupling = torch.bmm(A, first)
    # The system has `first`, then `block` repeated, on its diagonal, and `coupling` below it.
    block = torch.bmm(coupling, A.mT) + first + G
    sizes = diagonal(first)  # A view, so it follows the updates.
    first_sizes = sizes.clone()
    change = 0.0
    for steps in range(2, _MAX_REDUCTIONS + 1):  # noqa: B007
        factor = _cholesky(block)
        U, V = (torch.linalg.solve_triangular(factor, M, upper=False) for M in (coupling, coupling.mT))
        before, coupling = torch.bmm(U.mT, U), torch.bmm(V.mT, U)
        first.sub_(before)
        block.sub_(before).sub_(torch.bmm(V.mT, V))
        previous, change = change, (diagonal(before) / sizes).nan_to_num_(0, 0, 0).max().item()
        # The changes fall as c r^(2^j), so the last two predict the one after the closing half step.
        if change <= tolerance or (change < min(0.1, previous / 3) and change**7 <= tolerance * previous**6):
            break
    U = torch.linalg.solve_triangular(_cholesky(block), coupling, upper=False)
    before = torch.bmm(U.mT, U)
    P = torch.cholesky_inverse(_cholesky(first - before))
    growth = diagonal(P) * first_sizes
    if steps == _MAX_REDUCTIONS:
        growth = growth.where(diagonal(before) <= tolerance * sizes, torch.nan)
    return nan_unless(growth.amax(1) < _MAX_GROWTH, P), steps


def _cholesky(M: Tensor) -> Tensor:
    factor, info = torch.linalg.cholesky_ex(M)
    return nan_unless(info == 0, factor)
