"""Turn what callers pass into tensors, and refuse what cannot be used."""

import math
from functools import reduce
from numbers import Real
from typing import Any, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap

TensorLike: TypeAlias = Any
"""A tensor, an array, a nested list or a number."""

_ASYMMETRY = 1e-3  # Far above round-off and finite differences, and far below a mistake.
_HUGE = 1e120


def as_tensors(**named: TensorLike) -> list[Any]:
    """Return the arguments, in order, as tensors of one floating dtype on one device.

    Floating tensors set the dtype and any tensor sets the device; without one the result is float64 on
    the CPU. None stays None. The keywords name the arguments in errors.
    """
    tensors = [value for value in named.values() if isinstance(value, Tensor)]
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.float64
    device = tensors[0].device if tensors else None
    return [None if value is None else _convert(name, value, dtype, device) for name, value in named.items()]


def _convert(name: str, value: TensorLike, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            # The copy also mends negative strides and read-only memory, which torch refuses or warns of.
            value = torch.from_numpy(array.astype(complex if np.iscomplexobj(array) else float, order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be numbers in rows of equal length: {error}") from None
    if value.is_complex():
        raise ValueError(f"{name} is complex; pass real numbers.")
    return value.to(device=device, dtype=dtype)


def holds(condition: Tensor) -> bool:
    """Return whether every entry is true. Unlike `.all()` it works under vmap, and passes while tracing."""
    return torch.compiler.is_compiling() or condition.is_meta or bool(debug_unwrap(condition).all())


def check_positive(name: str, value: object, *, auto: bool = False) -> None:
    """Raise ValueError unless `value` is a positive finite number or, where that is allowed, "auto"."""
    if auto and value == "auto":
        return
    if not (isinstance(value, Real | Tensor | np.ndarray) and 0 < cast(float, value) < math.inf):
        choices = "a positive number or auto" if auto else "a positive number"
        raise ValueError(f"{name}={value} is not usable; choose {choices}.")


def check_symmetric(
    name: str, matrix: Tensor, size: Tensor | None = None, *, tolerance: float = _ASYMMETRY
) -> None:
    """Raise ValueError if a matrix is further from symmetric than `tolerance` times `size`.

    With no `size`, each entry is judged by its two diagonal entries, so the units of the rows do not matter.
    """
    if size is None:
        std = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
        size = std[..., None] * std[..., None, :]
    tolerance = max(tolerance, 2 * torch.finfo(matrix.dtype).eps)
    uneven = (matrix - matrix.mT).abs() > tolerance * size
    if not holds(~uneven):
        *batch, i, j = index = uneven.nonzero()[0].tolist()
        entries = matrix.detach().expand_as(uneven)
        raise ValueError(
            f"{name} is not symmetric: {name}{index} is {entries[*batch, i, j]:.6g} "
            f"but {name}{[*batch, j, i]} is {entries[*batch, j, i]:.6g}. "
            f"Pass ({name} + {name}') / 2 if that is what you mean."
        )


def check_finite(name: str, value: Tensor) -> None:
    """Raise ValueError, naming the first bad entry, if `value` holds a NaN or an infinity."""
    finite = torch.isfinite(value)
    if not finite.all():
        index = (~finite).nonzero()[0].tolist()
        raise ValueError(f"{name}{index} is {value[tuple(index)].item()}; every entry must be finite.")


def check_gamma(gamma: float) -> None:
    """Raise ValueError unless the discount factor lies in (0, 1]."""
    if not 0 < gamma <= 1:
        raise ValueError(f"gamma={gamma} is no discount factor; choose 0 < gamma <= 1.")


def check_count(name: str, value: object, most: float = math.inf, *, least: int = 1) -> None:
    """Raise ValueError unless `value` is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name}={value!r} is not usable; choose a whole number from {least} up.")
    if value > most:
        raise ValueError(f"{name}={value} is too large; choose at most {most:,}.")


def check_seed(seed: int) -> None:
    """Raise ValueError unless `seed` can seed a random stream."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed={seed} is not usable; choose a whole number from 0 up.")


def cost_matrix(name: str, value: TensorLike, size: int | None = None) -> Tensor:
    """Return a float64 cost matrix. Where `size` is known, a number or a diagonal stands for one too."""
    (matrix,) = as_tensors(**{name: value})
    roundoff = 100 * torch.finfo(matrix.dtype).eps + 1e-7
    matrix = matrix.detach().double()
    if size is not None and matrix.shape in ((), (1,), (size,)):
        matrix = matrix.expand(size).diag()
    if matrix.ndim != 2 or matrix.shape != (size or len(matrix),) * 2 or not len(matrix):
        wanted = f"({size}, {size})" if size else "a square matrix"
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}; it must be {wanted} to match the system.")
    check_finite(name, matrix)
    largest = matrix.abs().max()
    check_symmetric(name, matrix, largest, tolerance=roundoff)
    matrix = (matrix + matrix.T) / 2
    if (lowest := torch.linalg.eigvalsh(matrix)[0]) < -roundoff * largest:
        raise ValueError(
            f"{name} has the eigenvalue {lowest:.3g}; learning needs a positive semidefinite cost."
        )
    return matrix


def as_transitions(x: Tensor, u: Tensor, x_next: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the three tables, checked, with a row for each transition. A vector is one column."""
    x, u, x_next = ((table[:, None] if table.ndim == 1 else table).detach() for table in (x, u, x_next))
    for name, table in {"x": x, "u": u, "x_next": x_next}.items():
        if table.ndim != 2 or not table.shape[1]:
            raise ValueError(f"{name} has shape {tuple(table.shape)}; pass one row for each transition.")
        if len(table) != len(x):
            raise ValueError(f"x has {len(x)} rows and {name} has {len(table)}; pass equally many.")
        # The extremes show any NaN, and need no mask as large as the table.
        if len(table) and not all(abs(float(end)) < _HUGE for end in table.aminmax()):
            rows = (~(table.double().abs() < _HUGE)).any(1).nonzero()
            raise ValueError(
                f"{name} has a NaN, an infinity or a value beyond {_HUGE:g} in row {int(rows[0])} "
                f"(counting from 0; {len(rows)} such rows in all). Drop or mend those transitions."
            )
    if x_next.shape != x.shape:
        raise ValueError(
            f"x has {x.shape[1]} columns and x_next has {x_next.shape[1]}; both must hold the state."
        )
    return x, u, x_next
