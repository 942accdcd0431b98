"""The Riccati recursion along a path, with limits on the actions.

See Tassa, Mansard and Todorov, "Control-Limited Differential Dynamic Programming", 2014. As in `horizon`, a
constant 1 follows the state, so the ordinary Bellman backup carries the slopes too. The recursion is
sequential and its matrices are small, so it runs in NumPy, and always in float64.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsallis_torch.control.bellman import backup
from tsallis_torch.control.riccati.algebra import close_cost
from tsallis_torch.control.riccati.arrays import solving
from tsallis_torch.control.riccati.interleaved import MIN_BATCH, interleave
from tsallis_torch.control.riccati.linalg import inverse, is_definite
from tsallis_torch.control.trajectory.derivatives import Expansion, Quadratic

# Added to theta_uu, so that an action which changes no cost stays where it is.
_RELATIVE_FLOOR = 1e-14
_FLOOR = 1e-100
_MAX_INTERLEAVED_SIZE = 10  # States and actions together.


class Sweep(NamedTuple):
    """The best change of the actions, du = k - K dx, for an expansion.

    Attributes:
        free: (..., steps, n): the actions that no limit holds.
        value: the cost to go from each state, as a function of dx.
        decrease: how much the change should lower the cost.
        theta_uu: (..., steps, n, n): the Q-function's Hessian in the action.
        definite: whether the change is a minimum, and no saddle point.
    """

    K: Tensor
    k: Tensor
    free: Tensor
    value: Quadratic
    decrease: Tensor
    theta_uu: Tensor
    definite: Tensor


def sweep(
    model: Expansion, low: Tensor, high: Tensor, damping: Tensor | None = None, active: Tensor | None = None
) -> Sweep:
    """Return the best change between `low` and `high`, (..., steps, n).

    Args:
        damping: for each problem, how much to shorten the change.
        active: the problems to solve. The others get zeros.
    """
    *batch, _, n = low.shape
    m = model.jacobians.shape[-2]
    rows = slice(None) if active is None or active.all() else active.numpy(force=True).ravel()

    def array(value: Tensor) -> np.ndarray:
        return value.numpy(force=True).reshape(-1, *value.shape[len(batch) :])[rows]

    def tensor(value: Any) -> Tensor:
        whole = np.zeros((math.prod(batch), *value.shape[1:]), value.dtype)
        whole[rows] = value
        dtype = torch.bool if value.dtype == bool else low.dtype
        return torch.from_numpy(whole.reshape((*batch, *value.shape[1:]))).to(low.device, dtype)

    maps = _with_constant(array(model.jacobians), m)
    maps[:, :, 0, m, m] = 1
    if model.gaps is not None:
        maps[:, :, 0, :m, m] = array(model.gaps)
    costs, last = (_bordered(array(g), array(H), m) for g, H in (model.stage, model.final))
    arrays = [maps, costs, last, array(low).astype(float), array(high).astype(float)]
    if damping is not None and damping.any():
        arrays.append(array(damping).reshape(-1, 1, 1))
    if len(maps) >= MIN_BATCH and m + n <= _MAX_INTERLEAVED_SIZE:
        arrays = [interleave(part) for part in arrays]
    with solving(arrays[0]):
        gains, free, theta_uu, P = _recurse(*arrays)
        definite = is_definite(_among(free, theta_uu).reshape(-1, n, n)).reshape(len(maps), -1)
    return Sweep(
        K=tensor(gains[..., :m]),
        k=tensor(-gains[..., m]),
        free=tensor(free),
        value=Quadratic(tensor(P[..., :m, m]), tensor(P[..., :m, :m])),
        decrease=tensor(-P[:, 0, m, m] / 2),
        theta_uu=tensor(theta_uu),
        definite=tensor(definite.all(1)),
    )


def _recurse(maps: Any, costs: Any, P: Any, low: Any, high: Any, damping: Any = None) -> list[np.ndarray]:
    """Return [K -k], the free actions, theta_uu and P, each as (problems, time, ...)."""
    m = P.shape[-1] - 1
    eye = np.eye(low.shape[-1])
    stretch = 1 + _RELATIVE_FLOOR * eye
    floor = _FLOOR * eye
    steps, values = [], [P]
    for t in reversed(range(low.shape[1])):
        theta = backup(P, maps[:, t], costs[:, t])
        rows = theta[:, m + 1 :]
        H = theta_uu = rows[..., m + 1 :] * stretch + floor
        if damping is not None:
            H = H + damping * eye * (H + abs(rows[..., m, None]))
        k, free, flexibility = _best_in_box(H, rows[..., m], low[:, t], high[:, t])
        gain = flexibility @ rows[..., : m + 1]
        gain[..., m] = -k
        P = close_cost(theta, gain)
        steps.append((gain, free, theta_uu))
        values.append(P)
    return [np.array(series[::-1]).swapaxes(0, 1) for series in (*zip(*steps, strict=True), values)]


def _with_constant(matrix: np.ndarray, m: int) -> np.ndarray:
    """Return the matrix in float64, with a row and a column of zeros after the state's."""
    return np.insert(np.insert(matrix, m, 0, -1), m, 0, -2).astype(float, order="C")


def _bordered(slope: np.ndarray, curvature: np.ndarray, m: int) -> np.ndarray:
    """Return the matrix of twice a quadratic, as a form in [dx; 1; du]."""
    matrix = _with_constant(curvature, m)
    matrix[..., m, :m] = matrix[..., :m, m] = slope[..., :m]
    matrix[..., m, m + 1 :] = matrix[..., m + 1 :, m] = slope[..., m:]
    return matrix


def _among(free: Any, H: Any) -> Any:
    """Return H among the free actions, and the identity among the others."""
    both = free[..., None] & free[..., None, :]
    return H * both + ~both * np.eye(H.shape[-1])


def _best_in_box(H: Any, g: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """Return the k that minimises k'Hk / 2 + g'k within the limits, its free entries, and their inverse H."""
    if H.shape[-1] == 1:
        wish = -g / H[:, 0]
        k = np.minimum(np.maximum(wish, low), high)
        free = (k == wish) & (low < high)
        return k, free, free[..., None] / H

    # Over most of a long horizon no action is at a limit, or wants to pass one.
    if ((low < 0) & (high > 0)).all():
        flexibility = inverse(H)
        k = -(flexibility @ g[..., None])[..., 0]
        if (free := (low < k) & (k < high)).all():
            return k, free, flexibility

    # The active set method: go to the free actions' minimum, or as far as the first limit on the way.
    k = np.minimum(np.maximum(0, low), high)
    slope = g + (H @ k[..., None])[..., 0]
    free = np.where(slope > 0, k > low, k < high)
    for _ in range(4 * H.shape[-1]):
        used = free
        flexibility = inverse(_among(free, H)) * free[:, None]
        move = -(flexibility @ slope[..., None])[..., 0]
        end = np.where(move > 0, high, low)
        room = np.where(move == 0, np.inf, (end - k) / move)
        share = np.minimum(room.min(-1, keepdims=True), 1)
        blocked = (room <= share) & (share < 1)
        k = np.where(blocked, end, k + share * move)
        if free.all() and not blocked.any():
            break
        slope = g + (H @ k[..., None])[..., 0]
        released = ~free & (share == 1) & np.where(slope > 0, k > low, k < high)
        if not (blocked | released).any():
            break
        free = free & ~blocked | released
    return k, used, flexibility
