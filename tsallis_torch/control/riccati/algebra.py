"""The matrix algebra that the solvers share, for tensors and NumPy arrays alike.

Every array has one leading batch dimension b. With z = [x; u] of size d = m + n:

    maps  (b, 1 + k, m, d)   sqrt(gamma) times [A B], then each noise channel
    cost  (b, d, d)          [[Q, S], [S', R]]
    loop  (b, 1 + k, m, m)   the maps under u = -Kx

An entry that fails turns into NaN and leaves the others alone; the public functions raise for it.
"""

import math

import numpy as np

from .arrays import Array, namespace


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
