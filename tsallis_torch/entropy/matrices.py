"""Check a covariance's Cholesky factor, and multiply and solve with it.

A matrix that many vectors share is not copied for each of them. Vectors have shape (..., n), and their
leading dimensions already cover the batch of the matrix.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import debug_unwrap

from tsallis_torch._common.arguments import check_finite, holds

# From this many vectors on, a CPU inverts the factor and multiplies several times faster than it solves.
_MANY = 1024


def readable(value: Tensor) -> bool:
    """Return whether Python can read `value` for free.

    It cannot while tracing, under torch.func, or on a device that would have to be waited for.
    """
    return (
        not torch.compiler.is_compiling()
        and value.is_cpu
        and type(value) is Tensor
        and debug_unwrap(value) is value
        and not torch.jit.is_tracing()
    )


def plainly_finite(value: Tensor) -> bool:
    """Return True if one sum shows that every entry is finite. False proves nothing."""
    return readable(value) and math.isfinite(value.sum().item())


def check_square(name: str, matrix: Tensor) -> None:
    """Raise ValueError unless `matrix` has shape (..., n, n)."""
    if matrix.ndim < 2 or not matrix.shape[-1] == matrix.shape[-2] > 0:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}; pass a square matrix, (..., n, n).")


def check_factor(name: str, factor: Tensor) -> None:
    """Raise ValueError unless `factor` is finite and lower triangular, with a positive diagonal."""
    right = (factor - factor.tril()) == 0  # An infinity or a NaN fails this too.
    positive = factor.diagonal(0, -2, -1) > 0
    if not (holds(right) and holds(positive)):
        index = (~right | torch.diag_embed(~positive)).nonzero()[0].tolist()
        raise ValueError(
            f"{name}{index} is {factor[*index].item():.6g}; "
            "pass a finite lower-triangular matrix with a positive diagonal."
        )


def cholesky(name: str, matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor of the symmetric part of `matrix`, or say why it has none."""
    check_square(name, matrix)
    symmetric = (matrix + matrix.mT) / 2
    # A traced graph cannot branch on values, so there torch does the checking.
    factor, info = torch.linalg.cholesky_ex(symmetric, check_errors=torch.compiler.is_compiling())
    factored = (info == 0) & factor.sum((-2, -1)).isfinite()
    if not holds(factored):
        check_finite(name, matrix)
        index = (~factored).nonzero()[0].tolist()
        lowest, highest = torch.linalg.eigvalsh(symmetric[*index])[[0, -1]].tolist()
        raise ValueError(
            f"{name}{index or ''} has eigenvalues from {lowest:.3g} to {highest:.3g}; "
            f"pass a matrix that is positive definite in {matrix.dtype}."
        )
    return factor


def half_log_det(factor: Tensor) -> Tensor:
    """Return log sqrt(det(L L')) for L = `factor`."""
    return factor.diagonal(0, -2, -1).log().sum(-1)


def widen(tensor: Tensor) -> Tensor:
    """Lift half precision, in which torch can neither factor nor solve, to float32."""
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return left @ right, unaffected by autocast: half precision would blur the edge of the support."""
    device = "cpu" if left.is_cpu else left.device.type
    if device != "meta" and torch.is_autocast_enabled(device):
        with torch.autocast(device, enabled=False):
            return torch.matmul(left, right)
    return torch.matmul(left, right)


def multiply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Return M v for each vector v."""
    return matmul(matrix, vectors) if vectors.ndim == 1 else _by_columns(matmul, matrix, vectors)


def whiten(factor: Tensor, vectors: Tensor) -> Tensor:
    """Return inv(L) v for each vector v, where L is lower triangular."""
    return _by_columns(_solve, factor, vectors)


def invert(factor: Tensor) -> Tensor:
    """Return inv(L). Solving X L = I, not L X = I, makes a product with X as accurate as a solve."""
    eye = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, eye, upper=False, left=False)


def _solve(factor: Tensor, columns: Tensor) -> Tensor:
    # A traced graph should not depend on the batch size.
    if not torch.compiler.is_compiling() and columns.shape[-1] >= _MANY and columns.is_cpu:
        return matmul(invert(factor), columns)
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def _by_columns(operation: Callable[[Tensor, Tensor], Tensor], matrix: Tensor, vectors: Tensor) -> Tensor:
    """Call operation(matrix, columns), with all the vectors that share a matrix as its columns."""
    if matrix.ndim == 2:
        if vectors.ndim == 2:
            return operation(matrix, vectors.t()).t()
        return operation(matrix, vectors.reshape(-1, vectors.shape[-1]).t()).t().reshape(vectors.shape)
    n = vectors.shape[-1]
    sizes = (1,) * (vectors.ndim + 1 - matrix.ndim) + tuple(matrix.shape[:-2])
    own_shape = [size for size in sizes if size != 1]
    shared = [dim for dim, size in enumerate(sizes) if size == 1]
    last = list(range(-len(shared), 0))
    moved = vectors.movedim(shared, last)
    columns = moved.reshape(*own_shape, n, math.prod([vectors.shape[dim] for dim in shared]))
    return operation(matrix.reshape(*own_shape, n, n), columns).reshape(moved.shape).movedim(last, shared)
