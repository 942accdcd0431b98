"""Lay the matrices that callers pass out as `algebra` describes, and give results back in their terms."""

import math
from typing import Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, check_finite, check_gamma, check_symmetric

from .algebra import largest, symmetric
from .arrays import Array, as_result, as_tensor, for_solving, namespace
from .gradients import is_tracked
from .shapes import SHAPES, as_matrices, batch_shape


class BatchLayout(NamedTuple):
    """The caller's leading dimensions and dtype, which the solvers replace with (b,) and float64."""

    shape: tuple[int, ...]
    dtype: torch.dtype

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


class RiccatiProblem(NamedTuple, Generic[Array]):
    """The maps, the cost and the gain, of which the last two are None if they were not given."""

    maps: Array
    cost: Array
    K: Array


class Inputs(NamedTuple):
    """Checked arguments in double precision."""

    layout: BatchLayout
    problem: RiccatiProblem  # For the solvers, without gradients.
    tracked: RiccatiProblem[Tensor] | None  # The same as tensors in the caller's graph, if there is one.


def read_inputs(gamma: float, **named: TensorLike) -> Inputs:
    """Check A, B and any of Q, R, S, noise and K, and stack them."""
    check_gamma(gamma)
    given, m, n = as_matrices(**named)
    layout = BatchLayout(batch_shape(given, m, n), given["A"].dtype)
    dtype = working_dtype(given["A"])
    flat = {name: _flatten(name, value, layout.shape, dtype) for name, value in given.items()}
    problem = _stack(dict(zip(flat, for_solving(flat.values(), m, n, "noise" in flat), strict=True)), gamma)

    with np.errstate(all="ignore"):  # One sum finds whether there is any need to look entry by entry.
        total = sum(float(part.sum()) for part in problem if part is not None)
    if not math.isfinite(total):
        for name, value in given.items():
            check_finite(name, value)
    if problem.cost is not None and (problem.cost != problem.cost.mT).any():
        size = as_tensor(largest(problem.cost)).view(*layout.shape, 1, 1)
        check_symmetric("Q", given["Q"], size)
        check_symmetric("R", given["R"], size)
        problem = problem._replace(cost=symmetric(problem.cost))
    return Inputs(layout, problem, _stack(flat, gamma) if is_tracked(*flat.values()) else None)


def working_dtype(like: Tensor) -> torch.dtype:
    """Return float64, unless the device has none."""
    return torch.float32 if like.is_mps else torch.float64


def _stack(flat: dict[str, Array], gamma: float) -> RiccatiProblem:
    xp = namespace(flat["A"])
    maps = xp.concatenate([flat["A"], flat["B"]], 2)[:, None]
    cost = None
    if "noise" in flat:
        maps = xp.concatenate([maps, flat["noise"]], 1)
    if "Q" in flat:
        S = flat["S"] if "S" in flat else xp.zeros_like(flat["B"])
        cost = xp.concatenate([xp.concatenate([flat["Q"], S], 2), xp.concatenate([S.mT, flat["R"]], 2)], 1)
    return RiccatiProblem(maps if gamma == 1 else maps * gamma**0.5, cost, flat.get("K"))


def _flatten(name: str, value: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    value = value if value.dtype == dtype else value.to(dtype)
    if not shape:
        return value.unsqueeze(0)
    core = value.shape[-len(SHAPES[name]) :]
    return value.expand(*shape, *core).reshape(math.prod(shape), *core)
