"""Check the matrices that callers pass, lay them out as `algebra` describes, and give results back."""

import math
from collections.abc import Collection
from typing import Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite, check_gamma, check_symmetric

from .algebra import largest, symmetric
from .arrays import Array, as_result, as_tensor, for_solving, namespace
from .gradients import is_tracked

# There are m states, n actions, d = m + n of both, and any number k of noise channels.
_REQUIRED = {"A": "mm", "B": "mn", "Q": "mm", "R": "nn", "K": "nm", "P": "mm", "theta": "dd"}
_OPTIONAL = {"S": "mn", "noise": "kmd", "additive_cov": "mm", "covariance": "nn"}
_HORIZON = {"final_cost": "mm", "drift": "m", "reference": "m"}
SHAPES = _REQUIRED | _OPTIONAL | _HORIZON
_MAY_BE_DIAGONAL = {"Q", "R", "final_cost", "additive_cov", "covariance"}


class BatchLayout(NamedTuple):
    """The caller's leading dimensions and dtype, which the solvers replace with (b,) and float64."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    working_dtype: torch.dtype  # float64, unless the device has none.

    def restore(self, name: str, value: Array) -> Tensor:
        """Return a solver's result in the caller's shape and dtype."""
        return self.cast(name, as_result(value.reshape(self.shape + value.shape[1:])))

    def cast(self, name: str, value: Tensor) -> Tensor:
        """Return a result in the caller's dtype, or raise if it does not fit."""
        if value.dtype == self.dtype:
            return value
        result = value.to(self.dtype)
        if not result.isfinite().all():
            raise ValueError(f"{name} reaches {value.abs().max():.3g}, beyond {self.dtype}; pass float64.")
        return result

    def locate(self, index: int) -> str:
        """Return the words that name an entry in an error: none when there is no batch."""
        if not self.shape:
            return ""
        position = [int(i) for i in np.unravel_index(index, self.shape)]
        return f" for batch entry {position}"


def first(mask: Array) -> int:
    """Return the index of the first True."""
    return mask.tolist().index(True)


class Problem(NamedTuple, Generic[Array]):
    """Checked arguments for the solvers, without gradients. The cost and K are None if not given."""

    layout: BatchLayout
    maps: Array
    cost: Array
    K: Array
    tracked: "Problem[Tensor] | None" = None  # The same in the caller's graph, if there is one.


def read_problem(gamma: float, **named: TensorLike) -> Problem:
    """Check A, B and any of Q, R, S, noise and K, and stack them."""
    check_gamma(gamma)
    given, layout = _as_matrices(**named)
    m, n = given["B"].shape[-2:]
    flat = {name: _flatten(name, value, layout) for name, value in given.items()}
    arrays = for_solving(flat.values(), m, n, "noise" in flat)
    problem = _stack(dict(zip(flat, arrays, strict=True)), layout, gamma)

    with np.errstate(all="ignore"):  # One sum finds whether there is any need to look entry by entry.
        total = sum(float(part.sum()) for part in (problem.maps, problem.cost, problem.K) if part is not None)
    if not math.isfinite(total):
        for name, value in given.items():
            check_finite(name, value)
    if problem.cost is not None and (problem.cost != problem.cost.mT).any():
        size = as_tensor(largest(problem.cost)).view(*layout.shape, 1, 1)
        check_symmetric("Q", given["Q"], size)
        check_symmetric("R", given["R"], size)
        problem = problem._replace(cost=symmetric(problem.cost))
    return problem._replace(tracked=_stack(flat, layout, gamma)) if is_tracked(*flat.values()) else problem


def _stack(flat: dict[str, Array], layout: BatchLayout, gamma: float) -> Problem:
    xp = namespace(flat["A"])
    maps = xp.concatenate([flat["A"], flat["B"]], 2)[:, None]
    cost = None
    if "noise" in flat:
        maps = xp.concatenate([maps, flat["noise"]], 1)
    if "Q" in flat:
        S = flat["S"] if "S" in flat else xp.zeros_like(flat["B"])
        cost = xp.concatenate([xp.concatenate([flat["Q"], S], 2), xp.concatenate([S.mT, flat["R"]], 2)], 1)
    return Problem(layout, maps if gamma == 1 else maps * gamma**0.5, cost, flat.get("K"))


def _flatten(name: str, value: Tensor, layout: BatchLayout) -> Tensor:
    value = value if value.dtype == layout.working_dtype else value.to(layout.working_dtype)
    if not layout.shape:
        return value.unsqueeze(0)
    core = value.shape[-len(SHAPES[name]) :]
    return value.expand(*layout.shape, *core).reshape(math.prod(layout.shape), *core)


def read_matrices(timed: Collection[str] = (), **named: TensorLike) -> tuple[dict[str, Tensor], BatchLayout]:
    """Return the arguments that were given as checked tensors. Those named in `timed` may vary over time."""
    given, layout = _as_matrices(timed, **named)
    for name, value in given.items():
        check_finite(name, value)
    return given, layout


def _as_matrices(timed: Collection[str] = (), **named: TensorLike) -> tuple[dict[str, Tensor], BatchLayout]:
    """Write out the short forms, and check the shapes. A and B give the sizes, or else P and theta do."""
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
    working_dtype = torch.float32 if square.is_mps else torch.float64
    return given, BatchLayout(_batch_shape(given, m, n, timed), square.dtype, working_dtype)


def _written_out(name: str, value: Tensor, sizes: dict[str, int]) -> Tensor:
    """Return what a number or a flat list stands for. One that fits no reading is refused later."""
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


def _batch_shape(matrices: dict[str, Tensor], m: int, n: int, timed: Collection[str]) -> tuple[int, ...]:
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
