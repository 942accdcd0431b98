"""Factorisations of a batch, in which one bad matrix leaves the others alone.

NumPy raises for the whole batch, so a batch that it refuses goes to torch, which does not.
"""

import numpy as np
import torch
from torch import Tensor

from .algebra import identity, nan_unless, norm
from .arrays import Array
from .interleaved import Interleaved, gauss_jordan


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
