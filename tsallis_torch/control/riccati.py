"""The Riccati equation with multiplicative noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from tsallis_torch._arguments import TensorLike, as_tensors, check_gamma
from tsallis_torch.control.problem import lift, pull_back, stack_cost, stack_maps, stein
from tsallis_torch.control.stability import loop_radius


class RiccatiError(ValueError):
    """The Riccati equation has no stabilising solution."""


class RiccatiSolution(NamedTuple):
    P: Tensor
    K: Tensor
    theta: Tensor
    residual: Tensor
    iterations: int


def solve_riccati(
    A: TensorLike,
    B: TensorLike,
    Q: TensorLike,
    R: TensorLike,
    *,
    S: TensorLike = None,
    noise: TensorLike = None,
    gamma: float = 1.0,
) -> RiccatiSolution:
    """Return the stabilising solution."""
    check_gamma(gamma)
    A, B, Q, R, S, noise = as_tensors(A=A, B=B, Q=Q, R=R, S=S, noise=noise)
    maps, H, m = gamma**0.5 * stack_maps(A, B, noise), stack_cost(Q, R, S), A.shape[-1]
    P = 1e3 * torch.eye(m, dtype=A.dtype, device=A.device)
    for iteration in range(1000):
        theta = H + pull_back(maps, P)
        K = torch.linalg.solve(theta[..., m:, m:], theta[..., m:, :m])
        Z = lift(K)
        loop, update = maps @ Z.unsqueeze(-3), Z.mT @ theta @ Z
        if not update.isfinite().all():
            break
        residual = (update - P).norm(dim=(-2, -1)) / P.norm(dim=(-2, -1))
        stable = (loop_radius(loop.detach()) < 1).all()
        if stable and (residual < 1e3 * torch.finfo(P.dtype).eps).all():
            return RiccatiSolution(P, K, theta, residual, iteration)
        P = stein(loop, Z.mT @ H @ Z) if stable else update
    raise RiccatiError("The system cannot be stabilised: no gain has a finite cost.")
