"""Symmetric matrices as vectors, scaled so that tr(XY) = svec(X) . svec(Y)."""

import math
from functools import lru_cache

import torch
from torch import Tensor


def svec_size(size: int) -> int:
    """Return the length of the svec of a `size`-by-`size` matrix."""
    return size * (size + 1) // 2


@lru_cache(maxsize=32)
def layout(size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return each svec entry's flat position and factor, and each flat position's svec entry."""
    rows, columns = torch.triu_indices(size, size, device=device)
    factor = torch.ones(len(rows), dtype=torch.float64, device=device)
    factor[rows != columns] = math.sqrt(2)
    entry = torch.empty(size, size, dtype=torch.long, device=device)
    entry[rows, columns] = entry[columns, rows] = torch.arange(len(rows), device=device)
    return rows * size + columns, factor, entry.flatten()


def svec(matrix: Tensor) -> Tensor:
    """Return the upper triangle of (..., k, k), row by row, with off-diagonal entries times sqrt 2."""
    position, factor, _ = layout(matrix.shape[-1], matrix.device)
    return matrix.flatten(-2).index_select(-1, position) * factor


def unsvec(vector: Tensor) -> Tensor:
    """Return the symmetric matrices whose svec is `vector`."""
    size = math.isqrt(2 * vector.shape[-1])
    _, factor, entry = layout(size, vector.device)
    return (vector / factor).index_select(-1, entry).unflatten(-1, (size, size))


def svec_congruence(M: Tensor) -> Tensor:
    """Return the matrix C for which svec(M'XM) = svec(X) @ C."""
    (i, j), (k, l) = (torch.triu_indices(size, size, device=M.device) for size in M.shape)  # noqa: E741
    first, second = M.index_select(1, k), M.index_select(1, l)
    products = first.index_select(0, i).mul_(second.index_select(0, j))
    products.addcmul_(first.index_select(0, j), second.index_select(0, i))
    return products.mul_(layout(len(M), M.device)[1][:, None] / 2).mul_(layout(M.shape[1], M.device)[1])
