"""The algebra that the solvers share."""

import torch
from torch import Tensor


def stack_maps(A: Tensor, B: Tensor, noise: Tensor | None) -> Tensor:
    batch = torch.broadcast_shapes(A.shape[:-2], B.shape[:-2], () if noise is None else noise.shape[:-3])
    mean = torch.cat([A.expand(*batch, -1, -1), B.expand(*batch, -1, -1)], -1).unsqueeze(-3)
    return mean if noise is None else torch.cat([mean, noise.expand(*batch, -1, -1, -1)], -3)


def stack_cost(Q: Tensor, R: Tensor, S: Tensor | None) -> Tensor:
    S = Q.new_zeros(Q.shape[-1], R.shape[-1]) if S is None else S
    batch = torch.broadcast_shapes(Q.shape[:-2], R.shape[:-2], S.shape[:-2])
    Q, R, S = (M.expand(*batch, -1, -1) for M in (Q, R, S))
    return torch.cat([torch.cat([Q, S], -1), torch.cat([S.mT, R], -1)], -2)


def lift(K: Tensor) -> Tensor:
    eye = torch.eye(K.shape[-1], dtype=K.dtype, device=K.device)
    return torch.cat([eye.expand(*K.shape[:-2], -1, -1), -K], -2)


def pull_back(maps: Tensor, X: Tensor) -> Tensor:
    return maps.flatten(-3, -2).mT @ (X.unsqueeze(-3) @ maps).flatten(-3, -2)


def stein(loop: Tensor, W: Tensor) -> Tensor:
    m = W.shape[-1]
    T = torch.einsum("...kia,...kjb->...abij", loop, loop).flatten(-4, -3).flatten(-2)
    eye = torch.eye(m * m, dtype=W.dtype, device=W.device)
    X = torch.linalg.solve_ex(eye - T, W.flatten(-2).unsqueeze(-1))[0].squeeze(-1).unflatten(-1, (m, m))
    return (X + X.mT) / 2
