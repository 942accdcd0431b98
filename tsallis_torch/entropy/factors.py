"""Check covariances and their Cholesky factors, with errors that name the entry at fault."""

import math

import torch
from torch import Tensor
from torch.func import debug_unwrap

from tsallis_torch._common.arguments import check_finite, holds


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
