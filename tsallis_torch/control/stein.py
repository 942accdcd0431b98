"""The Stein equation X = W + sum_i M_i' X M_i, whose solution is the cost of a closed loop M."""

import torch
from torch import Tensor

from tsallis_torch.control.algebra import (
    balanced_units,
    diagonal,
    identity,
    is_definite,
    nan_unless,
    norm,
    outer,
    pull_back,
    rescale,
    symmetric,
)
from tsallis_torch.control.krylov import gmres

DENSE_LIMIT = 12
"""Up to this many states, the m^2-by-m^2 matrix is cheaper than a Krylov method."""

MAX_DOUBLINGS = 48
"""A loop that has not died out in 2^48 steps is within round-off of unstable."""


def solve_stein(loop: Tensor, W: Tensor, tolerance: float = 1e-14) -> Tensor:
    """Return X, which means something only where the loop is stable. `tolerance` bounds the Krylov residual."""
    if loop.shape[1] == 1:
        return _smith(loop[:, 0], W)
    if loop.shape[-1] <= DENSE_LIMIT:
        return _dense(loop, W)
    units = balanced_units(loop)
    loop, scale = rescale(loop, units), outer(units)
    X = W * scale
    for entry in range(len(X)):
        X[entry] = _krylov(loop[entry], X[entry], tolerance)
    return symmetric(X) / scale


def proves_stable(X: Tensor, decrease: Tensor) -> Tensor:
    """Return whether x'Xx is a Lyapunov function, with room for round-off, given its decrease in one step."""
    return is_definite(X) & is_definite(decrease - torch.diag_embed(1e-6 * diagonal(X)))


def lifetimes(loop: Tensor, units: Tensor, tolerance: float) -> Tensor:
    """Return E sum_t |x_t|^2 from each unit vector x_0, in `units`: (b, m), and NaN for an unstable loop."""
    loop = rescale(loop, units)
    X = solve_stein(loop, identity(loop).expand_as(loop[:, 0]), tolerance / loop.shape[-1] ** 0.5)
    if loop.shape[1] > 1:
        decrease = X - pull_back(loop, X)
        X = nan_unless(is_definite(X) & is_definite(decrease - torch.diag_embed(1e-14 * diagonal(X))), X)
    return diagonal(X)


def is_stable(loop: Tensor) -> Tensor:
    """Return whether the second moments of each loop die out."""
    return lifetimes(loop, balanced_units(loop), 0.5).isfinite().all(1)


def _smith(M: Tensor, W: Tensor) -> Tensor:
    """Sum the series for one channel, doubling the number of terms at each step."""
    X, eps = W, torch.finfo(W.dtype).eps
    for _ in range(MAX_DOUBLINGS):
        X = torch.baddbmm(X, M.mT, torch.bmm(X, M))
        M = torch.bmm(M, M)
        size = norm(M)
        if not (size.nan_to_num(0, 0) > 0.1 * eps**0.5).any():
            break
    return nan_unless(size <= eps**0.5, symmetric(X))


def _dense(loop: Tensor, W: Tensor) -> Tensor:
    b, channels, m, _ = loop.shape
    rows = loop.reshape(b, channels, m * m)
    operator = torch.bmm(rows.mT, rows).view(b, m, m, m, m).permute(0, 2, 4, 1, 3).reshape(b, m * m, m * m)
    X = torch.linalg.solve_ex(identity(operator) - operator, W.reshape(b, m * m, 1))[0]
    return symmetric(X.view(b, m, m))


def _krylov(loop: Tensor, W: Tensor, tolerance: float) -> Tensor:
    """Run GMRES on one equation, preconditioned by the series of its noise-free loop."""
    powers, rest = [], loop[0]
    while not float(norm(rest)) < 0.3:
        if len(powers) == MAX_DOUBLINGS:
            return torch.full_like(W, torch.nan)
        powers.append(rest)
        rest = rest @ rest
    # The series stops short, so what it leaves out acts as one more noise channel.
    remainder, noise = rest[None, None], loop[None, 1:]

    def series(Y: Tensor) -> Tensor:
        for power in powers:
            Y = torch.addmm(Y, power.mT, Y @ power)
        return Y

    def apply(Y: Tensor) -> Tensor:
        return symmetric(Y - pull_back(remainder, Y[None])[0] - pull_back(noise, series(Y)[None])[0])

    return series(gmres(apply, symmetric(W), tolerance))
