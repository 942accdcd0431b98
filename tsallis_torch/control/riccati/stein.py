"""The Stein equation X = W + sum_i M_i' X M_i, whose solution is the cost of a closed loop M."""

import torch
from torch import Tensor

from . import algebra
from .algebra import balanced_units, diagonal, identity, nan_unless, norm, pull_back, rescale, symmetric
from .arrays import Array, namespace
from .krylov import gmres

DENSE_LIMIT = 12
"""Up to this many states, the m^2-by-m^2 matrix is cheaper than a Krylov method."""

SINGLE_PRECISION = 1e-3
"""The least relative residual that is worth trying for in single precision."""

MAX_DOUBLINGS = 48
"""A loop that has not decayed in 2^48 steps is within round-off of unstable."""


def solve_stein(loop: Array, W: Array, tolerance: float = 1e-14) -> Array:
    """Return X, which is a cost only where the loop is stable. `tolerance` bounds GMRES's residual."""
    if loop.shape[1] == 1:
        return _smith(loop[:, 0], W)
    if loop.shape[-1] <= DENSE_LIMIT or not isinstance(loop, Tensor):
        return _dense(loop, W)
    units = balanced_units(loop)
    loop = rescale(loop, units)
    scale = algebra.outer(units)
    X = W * scale
    for entry in range(len(X)):
        one = slice(entry, entry + 1)
        X[one] = _solve_large(loop[one], X[one], tolerance)
    return symmetric(X) / scale


def proves_stable(X: Array, decrease: Array, margin: float = 1e-6) -> Array:
    """Return whether x'Xx is a Lyapunov function whose `decrease` in one step clears a relative margin."""
    both = namespace(X).concatenate([X, decrease - X * (margin * identity(X))])
    definite = algebra.is_definite(both)
    return definite[: len(X)] & definite[len(X) :]


def unit_costs(loop: Array, units: Array, tolerance: float) -> Array:
    """Return E sum_t |x_t|^2 from each unit vector x_0, in `units`: (b, m), and NaN for an unstable loop."""
    loop = rescale(loop, units)
    unit_cost = namespace(loop).zeros_like(loop[:, 0]) + identity(loop)
    X = solve_stein(loop, unit_cost, tolerance / loop.shape[-1] ** 0.5)
    if loop.shape[1] > 1:
        X = nan_unless(proves_stable(X, X - pull_back(loop, X), 1e-14), X)
    return diagonal(X)


def is_stable(loop: Array) -> Array:
    """Return whether the second moments of each loop decay to 0."""
    costs = unit_costs(loop, balanced_units(loop), 0.5)  # Any residual below 1 will do.
    return namespace(costs).isfinite(costs).all(1)


def _smith(M: Array, W: Array) -> Array:
    """Sum the series for one channel, doubling the number of terms at each step (Smith, 1968)."""
    X = W
    eps = algebra.epsilon(W)
    for _ in range(MAX_DOUBLINGS):
        X = X + M.mT @ (X @ M)
        M = M @ M
        size = norm(M)
        if not (size > 0.1 * eps**0.5).any():  # The terms left are of relative size |M|^2.
            break
    return nan_unless(size <= eps**0.5, symmetric(X))


def _dense(loop: Array, W: Array) -> Array:
    """Solve (I - sum_i M_i' kron M_i') vec X = vec W."""
    b, channels, m, _ = loop.shape
    rows = loop.reshape(b, channels, m * m)
    kronecker = (rows.mT @ rows).reshape(b, m, m, m, m).swapaxes(2, 3).reshape(b, m * m, m * m).mT
    return symmetric(algebra.solve(identity(kronecker) - kronecker, W.reshape(b, m * m, 1)).reshape(b, m, m))


def _solve_large(loop: Tensor, W: Tensor, tolerance: float) -> Tensor:
    """Solve one equation: in single precision, at twice the speed, when that proves enough."""
    size = norm(W)
    if tolerance >= SINGLE_PRECISION and size > 0:
        X = size * _krylov(loop.float(), (W / size).float(), tolerance).to(W.dtype)
        if norm(W + pull_back(loop, X) - X) <= 1.5 * tolerance * size:  # With room for its round-off.
            return X
    return _krylov(loop, W, tolerance)


def _krylov(loop: Tensor, W: Tensor, tolerance: float) -> Tensor:
    """Run GMRES on one equation, preconditioned by the series of its noise-free loop (cf. Damm, 2008)."""
    powers: list[Tensor] = []
    rest = loop[:, 0]
    while not (size := float(norm(rest))) < 0.5:  # GMRES soon deals with a tail this small.
        if len(powers) == MAX_DOUBLINGS or not size < torch.inf:
            return torch.full_like(W, torch.nan)
        powers.append(rest)
        rest = rest @ rest
    remainder = rest.unsqueeze(1)
    noise = loop[:, 1:]

    def series(Y: Tensor) -> Tensor:
        for power in powers:
            Y = torch.baddbmm(Y, power.mT, torch.bmm(Y, power))
        return Y

    def apply(Y: Tensor) -> Tensor:
        # The noise-free part undoes the series, but for the terms that the series leaves out.
        return symmetric(Y - pull_back(remainder, Y) - pull_back(noise, series(Y)))

    return series(gmres(apply, symmetric(W), tolerance))
