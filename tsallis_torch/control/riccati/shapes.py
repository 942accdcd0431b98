"""The shape of each argument, the short forms that it may take, and the errors for any other."""

from collections.abc import Collection

import numpy as np
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors

# There are m states, n actions, d = m + n of both, and any number k of noise channels.
_REQUIRED = {"A": "mm", "B": "mn", "Q": "mm", "R": "nn", "K": "nm", "P": "mm", "theta": "dd"}
_OPTIONAL = {"S": "mn", "noise": "kmd", "additive_cov": "mm", "covariance": "nn"}
_HORIZON = {"final_cost": "mm", "drift": "m", "reference": "m"}
SHAPES = _REQUIRED | _OPTIONAL | _HORIZON
_MAY_BE_DIAGONAL = {"Q", "R", "final_cost", "additive_cov", "covariance"}


def as_matrices(**named: TensorLike) -> tuple[dict[str, Tensor], int, int]:
    """Return the arguments that were given as tensors, with short forms written out, and then m and n.

    A and B give the sizes, or else P and theta do.
    """
    given = {}
    for name, value in zip(named, as_tensors(**named), strict=True):
        if value is not None:
            given[name] = value
        elif name in _REQUIRED:
            raise ValueError(f"{name} is None; pass a matrix.")
    square, wide = (given["A"], given["B"]) if "A" in given else (given["P"], given["theta"])
    m = square.shape[-2] if square.ndim > 1 else 1
    n = wide.shape[-1] if wide.ndim > 1 or (wide.ndim and m == 1) else 1  # A flat B is a column, if m > 1.
    if "theta" in given:
        n -= m
    if m < 1 or n < 1:
        raise ValueError(
            f"The shapes give {m} states and {max(n, 0)} actions; there must be at least one of each."
        )
    for name, value in given.items():
        if value.ndim < 2:
            given[name] = _written_out(name, value, {"m": m, "n": n})
    return given, m, n


def _written_out(name: str, value: Tensor, sizes: dict[str, int]) -> Tensor:
    """Return what a number or a flat list stands for. One that fits no reading is left for `batch_shape`."""
    shape = [sizes.get(letter, 0) for letter in SHAPES[name]]
    if len(shape) == 1:
        if value.ndim == 0:
            return value.expand(shape)
        return value[:, None] if shape == [1] else value  # With one state, a list can only run over time.
    if name in _MAY_BE_DIAGONAL and value.numel() in (1, shape[0]):
        return value.expand(shape[0]).diag()
    if len(shape) == 2 and min(shape) == 1 and value.numel() == max(shape):
        return value.reshape(shape)
    return value


def batch_shape(matrices: dict[str, Tensor], m: int, n: int, timed: Collection[str] = ()) -> tuple[int, ...]:
    """Check every shape against m states and n actions, and return the broadcast leading dimensions.

    The last leading dimension of an argument named in `timed` is time, and no part of the batch.
    """
    sizes = {"m": m, "n": n, "d": m + n}
    leading = {}
    for name, value in matrices.items():
        letters = SHAPES[name]
        shape = tuple(value.shape)
        fixed = tuple([sizes[letter] for letter in letters[-2:]])
        if len(shape) < len(letters) or shape[-len(fixed) :] != fixed:
            wanted = ", ".join(str(sizes.get(letter, letter)) for letter in letters)
            short = f", its {fixed[0]} diagonal entries or one number" if name in _MAY_BE_DIAGONAL else ""
            over_time = f" To vary it over time, pass (steps, {wanted})." if name in timed else ""
            raise ValueError(
                f"{name} has shape {shape}; {m} states and {n} actions need ({wanted}){short}.{over_time}"
            )
        if batch := shape[: -len(letters) - (name in timed)]:
            leading[name] = batch
    try:
        return tuple(np.broadcast_shapes(*leading.values())) if leading else ()
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in leading.items())
        raise ValueError(f"The batch shapes do not broadcast: {found}.") from None
