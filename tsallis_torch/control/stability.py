"""The mean-square stability radius."""

from functools import partial

import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike
from tsallis_torch._common.warnings import AccuracyWarning, warn
from tsallis_torch.control.riccati.algebra import balanced_units, close_loop, pull_back, rescale, symmetric
from tsallis_torch.control.riccati.arrays import as_tensor
from tsallis_torch.control.riccati.gradients import eager
from tsallis_torch.control.riccati.inputs import read_problem
from tsallis_torch.control.riccati.krylov import LinearMap, dominant_modulus
from tsallis_torch.control.riccati.stein import DENSE_LIMIT, is_stable


@eager
def stability_radius(K: TensorLike, A: TensorLike, B: TensorLike, *, noise: TensorLike = None) -> Tensor:
    """Return the factor by which E|x|^2 grows each step, in the long run, under u = -Kx.

    It is the spectral radius of the map from E[xx'] to its next value. The loop is mean-square stable
    when it is below 1, and the discounted cost is finite when gamma times it is. It carries no gradient.

    Args:
        K: The gain, (..., n, m).
        A: (..., m, m).
        B: (..., m, n).
        noise: The multiplicative noise channels, (..., k, m, m + n).

    Examples:
        >>> from tsallis_torch import stability_radius
        >>> round(stability_radius(K=0.5, A=1, B=1).item(), 3)
        0.25
        >>> round(stability_radius(K=0.5, A=1, B=1, noise=[[[0, 2]]]).item(), 3)  # a very noisy actuator
        1.25
    """
    problem = read_problem(1.0, A=A, B=B, noise=noise, K=K)
    loop = close_loop(as_tensor(problem.maps), as_tensor(problem.K))
    return problem.layout.restore("The radius", loop_radius(loop))


def loop_radius(loop: Tensor) -> Tensor:
    """Return the stability radius of each closed loop."""
    if not loop[:, 1:].any():
        return _spectral_radius(loop[:, 0]).square()
    if loop.shape[-1] <= DENSE_LIMIT:
        return _dense_radius(partial(pull_back, loop), loop[:, 0])
    entries = rescale(loop, balanced_units(loop)).split(1)
    return torch.stack([_large_radius(entry) for entry in entries])


def operator_radius(step: LinearMap, like: Tensor) -> Tensor:
    """Return the spectral radius of a linear map on symmetric matrices: infinite if the map overflows.

    Args:
        step: The map. It takes and returns (..., m, m).
        like: An (m, m) tensor that gives the size, dtype and device.
    """
    with torch.no_grad():
        if len(like) <= DENSE_LIMIT:
            return _dense_radius(step, like)
        radius, settled = dominant_modulus(lambda X: symmetric(step(X)), like, restarts=150)
    if not settled:
        warn("The stability radius is approximate: many eigenvalues are nearly as large.", AccuracyWarning)
    return radius


def _large_radius(loop: Tensor) -> Tensor:
    """Return the radius of one loop, (1, 1 + k, m, m), without its m^2-by-m^2 matrix."""
    radius, settled = dominant_modulus(lambda X: symmetric(pull_back(loop, X)), loop[:, 0], restarts=20)
    if settled:
        return radius
    # Weak noise on an oscillator crowds the eigenvalues round a circle. Test for stability instead.
    low = loop_radius(loop[:, :1])[0]
    high = torch.linalg.matrix_norm(loop, 2).square().sum()
    for _ in range(100):
        if high - low <= 1e-10 * high:
            break
        middle = (low + high) / 2
        low, high = (low, middle) if is_stable(loop / middle.sqrt()) else (middle, high)
    return high


def _dense_radius(step: LinearMap, like: Tensor) -> Tensor:
    m = like.shape[-1]
    i, j = torch.triu_indices(m, m, device=like.device)
    basis = like.new_zeros(len(i), m, m)
    each = torch.arange(len(i), device=like.device)
    basis[each, i, j] = basis[each, j, i] = 1
    images = step(basis.view(-1, *[1] * (like.ndim - 2), m, m))
    return _spectral_radius(images[..., i, j].movedim(0, -1))


def _spectral_radius(M: Tensor) -> Tensor:
    radius = torch.linalg.eigvals(M.nan_to_num(0, 0, 0)).abs().amax(-1)
    return radius.where(M.isfinite().flatten(-2).all(-1), torch.inf)
