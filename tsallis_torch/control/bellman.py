"""One step of dynamic programming, between a cost to go x'Px and a Q-function z' theta z of z = [x; u]."""

import torch
from torch import Tensor

from tsallis_torch.control.riccati.algebra import identity, pull_back, solve_symmetric
from tsallis_torch.control.riccati.arrays import Array


def backup(P: Array, maps: Array, cost: Array, gamma: float = 1.0) -> Array:
    """Return theta = cost + gamma sum M'PM, over `maps` (..., 1 + k, m, m + n): [A B], then the noise."""
    return cost + pull_back(maps, P if gamma == 1 else gamma * P)


def greedy_gain(theta: Tensor, state_dim: int) -> Tensor | None:
    """Return the K whose action u = -Kx minimises z' theta z, or None if there is no minimum."""
    factor, failed = torch.linalg.cholesky_ex(theta[state_dim:, state_dim:])
    return None if failed or not theta.isfinite().all() else factored_gain(theta, factor)


def factored_gain(theta: Tensor, factor: Tensor) -> Tensor:
    """Return the greedy gain, given the Cholesky factor of theta_uu. It does not branch, so it compiles."""
    n = factor.shape[-1]
    return torch.cholesky_solve(theta[..., -n:, :-n], factor)


def stationary_gain(action_rows: Array) -> Array:
    """Return theta_uu^-1 theta_ux from a batch of [theta_ux theta_uu], be it a minimum or a saddle point."""
    n = action_rows.shape[1]
    return solve_symmetric(action_rows[..., -n:], action_rows[..., :-n])


def lift(K: Tensor) -> Tensor:
    """Return [I; -K], which takes a state x to z = [x; -Kx]."""
    return torch.cat([identity(K).expand(*K.shape[:-2], -1, -1), -K], -2)


def state_value(theta: Tensor, K: Tensor) -> Tensor:
    """Return the P for which x'Px = z' theta z under u = -Kx."""
    Z = lift(K)
    return Z.mT @ theta @ Z
