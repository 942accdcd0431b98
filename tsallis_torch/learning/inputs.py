"""Check the costs and the transitions that a caller brings, and cut the transitions into blocks."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tsallis_torch._arguments import TensorLike, as_tensors, check_finite
from tsallis_torch.learning.learner import Batch
from tsallis_torch.learning.workers import ALONE, Workers

_BLOCK_ROWS = 65_536


def cost_matrix(name: str, value: TensorLike, size: int | None = None) -> Tensor:
    """Return a float64 cost matrix. Where `size` is known, a number or a diagonal stands for one too."""
    (matrix,) = as_tensors(**{name: value})
    roundoff = 100 * torch.finfo(matrix.dtype).eps + 1e-7
    matrix = matrix.detach().double()
    if size is not None and matrix.shape in ((), (size,)):
        matrix = matrix.expand(size).diag()
    if matrix.ndim != 2 or matrix.shape != (size or len(matrix),) * 2 or not len(matrix):
        wanted = f"({size}, {size})" if size else "a square matrix"
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}; it must be {wanted} to match the system.")
    check_finite(name, matrix)
    slack = roundoff * matrix.abs().max()
    if (matrix - matrix.T).abs().max() > slack:
        raise ValueError(f"{name} is not symmetric; pass ({name} + {name}') / 2, which gives the same cost.")
    matrix = (matrix + matrix.T) / 2
    if (lowest := torch.linalg.eigvalsh(matrix)[0]) < -slack:
        raise ValueError(
            f"{name} has the eigenvalue {lowest:.3g}; learning needs a positive semidefinite cost."
        )
    return matrix


def check_transitions(x: Tensor, u: Tensor, x_next: Tensor) -> None:
    """Raise ValueError unless these are finite tables with one transition a row."""
    for name, table in (("x", x), ("u", u), ("x_next", x_next)):
        if table.ndim != 2 or not table.shape[1]:
            raise ValueError(f"{name} has shape {tuple(table.shape)}; pass one row for each transition.")
        if len(table) != len(x):
            raise ValueError(
                f"x has {len(x)} rows and {name} has {len(table)}; each transition needs one of each."
            )
        # A sum is finite only if every term is, and it needs no mask as large as the table.
        if not table.sum().isfinite() and len(rows := (~table.isfinite()).any(1).nonzero()):
            raise ValueError(
                f"{name} has a NaN or an infinity in row {int(rows[0])} (counting from 0; {len(rows)} such "
                "rows in all). Drop or mend those transitions."
            )
    if x_next.shape != x.shape:
        raise ValueError(
            f"x has {x.shape[1]} columns and x_next has {x_next.shape[1]}; both must hold the state."
        )


def blocks(x: Tensor, u: Tensor, x_next: Tensor, workers: Workers = ALONE) -> Iterator[Batch]:
    """Yield this worker's part of each block. Blocks interleave, so the first stands for the whole log."""
    count = max(math.ceil(len(x) / _BLOCK_ROWS), 1)
    for start in range(count):
        parts = (table[start::count][workers.rank :: workers.size] for table in (x, u, x_next))
        yield Batch(*(part.detach().double().contiguous() for part in parts))
