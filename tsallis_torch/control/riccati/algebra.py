"""The matrix algebra that the solvers share, for tensors and NumPy arrays alike.

Every array has one leading batch dimension b. With z = [x; u] of size d = m + n:

    maps  (b, 1 + k, m, d)   sqrt(gamma) times [A B], then each noise channel
    cost  (b, d, d)          [[Q, S], [S', R]]
    loop  (b, 1 + k, m, m)   the maps under u = -Kx

An entry that fails turns into NaN and leaves the others alone; the public functions raise for it. NumPy
raises for the whole batch, so a factorisation that it refuses goes to torch, which does not.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .arrays import Array, Interleaved, gauss_jordan, namespace


def identity(like: Array) -> Array:
    """Return the identity with as many columns as `like`."""
    return namespace(like).eye(like.shape[-1], dtype=like.dtype, device=like.device)


def epsilon(like: Array) -> float:
    """Return the relative spacing of the numbers in `like`."""
    return 2.0**-52 if like.itemsize == 8 else 2.0**-23


def diagonal(X: Array) -> Array:
    """Return the diagonal of each matrix."""
    return X.diagonal(0, -2, -1)


def symmetric(X: Array) -> Array:
    """Return the symmetric part of each matrix."""
    return (X + X.mT) * 0.5


def norm(X: Array) -> Array:
    """Return the Frobenius norm of each matrix."""
    return (X * X).sum((-2, -1)) ** 0.5


def largest(X: Array) -> Array:
    """Return the largest magnitude in each matrix."""
    return abs(X).max((-2, -1)) if isinstance(X, np.ndarray) else X.abs().amax((-2, -1))


def is_finite(X: Array) -> Array:
    """Return whether each matrix is free of NaN and infinity."""
    return namespace(X).isfinite(X).all((-2, -1))


def outer(v: Array) -> Array:
    """Return vv' for each vector."""
    return v[..., :, None] * v[..., None, :]


def times(matrix: Array, vector: Array) -> Array:
    """Return each matrix times its vector."""
    return namespace(matrix).einsum("...ij,...j->...i", matrix, vector)


def finite_or(X: Array, substitute: float) -> Array:
    """Return X with `substitute` in place of each NaN or infinity."""
    xp = namespace(X)
    return xp.where(xp.isfinite(X), X, substitute)


def nan_unless(good: Array, X: Array) -> Array:
    """Return X with NaN in the batch entries that are not `good`."""
    return X if good.all() else namespace(X).where(good[:, None, None], X, math.nan)


def replaced(X: Array, mask: Array, part: Array) -> Array:
    """Return a copy of X with `part` in the batch entries that `mask` marks."""
    X = X.copy("K") if isinstance(X, np.ndarray) else X.clone()
    X[mask] = part
    return X


def pull_back(maps: Array, X: Array) -> Array:
    """Return the sum of M'XM over the channels M of `maps`, (..., channels, m, d)."""
    *batch, channels, m, d = maps.shape
    if channels == 1:
        M = maps[..., 0, :, :]
        return M.mT @ (X @ M)
    images = X[..., None, :, :] @ maps
    # With the channels stacked, one product also sums over them.
    return maps.reshape(*batch, channels * m, d).mT @ images.reshape(*images.shape[:-3], channels * m, d)


def close_loop(maps: Array, K: Array) -> Array:
    """Return the maps under u = -Kx: A - BK for each channel [A B]."""
    m = K.shape[-1]
    return maps[..., :m] - maps[..., m:] @ K[..., None, :, :]


def close_cost(cost: Array, K: Array) -> Array:
    """Return [I -K'] cost [I; -K], whose quadratic form in x is the cost of one step under u = -Kx."""
    m = K.shape[-1]
    half = cost[..., :m] - cost[..., m:] @ K
    return half[..., :m, :] - K.mT @ half[..., m:, :]


def inverse(M: Array) -> Array:
    """Return the inverse of each matrix, which is not finite where there is none."""
    if isinstance(M, Tensor):
        return torch.linalg.inv_ex(M)[0]
    if isinstance(M, Interleaved):
        return gauss_jordan(M)[0]
    try:
        return np.linalg.inv(M)
    except np.linalg.LinAlgError:
        return inverse(torch.from_numpy(M)).numpy()


def solve(M: Array, right: Array) -> Array:
    """Solve MX = right. X is not finite where M is singular."""
    if isinstance(M, Tensor):
        return torch.linalg.solve_ex(M, right)[0]
    try:
        return np.linalg.solve(M, right)
    except np.linalg.LinAlgError:
        return solve(torch.tensor(M), torch.tensor(right)).numpy()


def solve_symmetric(M: Array, right: Array) -> Array:
    """Solve MX = right for symmetric M. A singular M gives the least X, or NaN if there is none."""
    if isinstance(M, np.ndarray):
        if isinstance(M, Interleaved):
            inverted, pivots = gauss_jordan(M)
            if (pivots > 0).all():  # M is positive definite, so there was no need to exchange rows.
                return inverted @ right
        try:
            return np.linalg.solve(M, right)
        except np.linalg.LinAlgError:
            return solve_symmetric(torch.tensor(M), torch.tensor(right)).numpy()
    X, info = torch.linalg.solve_ex(M, right)
    if not info.any():
        return X
    singular = (info != 0)[:, None, None]
    X = solve(M.where(~singular, identity(M)), right)
    least = torch.linalg.pinv(M.nan_to_num(0, 0, 0), hermitian=True) @ right
    least = nan_unless(norm(M @ least - right) <= 1e-10 * norm(right), least)  # Exact but for round-off.
    return least.where(singular, X)


def is_definite(M: Array) -> Array:
    """Return whether each symmetric matrix is positive definite."""
    # Not every LAPACK stops at a NaN, but any NaN reaches the factor's last entry.
    if isinstance(M, Tensor):
        factor, info = torch.linalg.cholesky_ex(M)
        return (factor[:, -1, -1] > 0) & (info == 0)
    if isinstance(M, Interleaved):
        return gauss_jordan(M)[1].min(1) > 0
    try:
        return np.linalg.cholesky(M)[:, -1, -1] > 0
    except np.linalg.LinAlgError:
        return is_definite(torch.from_numpy(M)).numpy()


def balanced_units(maps: Array, cost: Array | None = None) -> Array:
    """Return powers of two, (b, d), that undo a bad choice of units when passed to `rescale`.

    Balancing (Osborne, 1960) equalises the norms of each state's row (inflow) and column (outflow), and gives
    each action's column a norm of about 1. Adding 1 to both norms leaves a well-scaled system as it is.
    """
    xp = namespace(maps)
    m = maps.shape[2]
    squares = finite_or((maps**2).sum(1), 0)
    units = xp.ones_like(squares[:, 0])
    weights = 0 if cost is None else abs(diagonal(cost))
    for _ in range(200):  # Ample for units that span the range of float64.
        flows = squares * (units[:, None, :] / units[:, :m, None]) ** 2
        outflow = flows.sum(1) + weights * units**2
        states = (flows.sum(2) + 1) / (outflow[:, :m] + 1)
        # All units move at once, so each takes half of its own best step.
        step = finite_or(xp.concatenate([xp.log2(states) / 8, -xp.log2(outflow[:, m:]) / 4], 1), 0)
        if not (abs(step) > 0.1).any():  # The rest is lost in the rounding to a power of two.
            break
        units = units * xp.exp2(step)
    return xp.exp2(xp.log2(units).round())


def rescale(maps: Array, units: Array) -> Array:
    """Return the maps that act on z / units."""
    return maps * (units[:, None, :] / units[:, : maps.shape[2], None])[:, None]
