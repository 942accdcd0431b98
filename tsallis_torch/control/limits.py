"""Limits on actions and states, given as (low, high)."""

import math

import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors

MOST_STEPS = 10_000
"""The longest plan that `solve_trajectory` and `MPC` accept."""


def read_limits(limits: tuple[TensorLike, TensorLike] | None, name: str = "limits") -> tuple[Tensor, Tensor]:
    """Return the low and the high ends in one shape, with an infinity for None."""
    try:
        low, high = (None, None) if limits is None else limits
    except (TypeError, ValueError):
        raise ValueError(f"{name}={limits} is not a pair; pass (low, high).") from None
    low, high = _without_none(low, -math.inf), _without_none(high, math.inf)
    # Each on its own, so that a float32 tensor does not round the number beside it.
    (low,), (high,) = as_tensors(**{name: low}), as_tensors(**{name: high})
    low, high = as_tensors(low=low, high=high)
    try:
        low, high = torch.broadcast_tensors(low, high)
    except RuntimeError:
        raise ValueError(
            f"{name} have shapes {tuple(low.shape)} and {tuple(high.shape)}; pass numbers, or one for each "
            f"{'action' if name == 'limits' else 'state'}."
        ) from None
    if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        raise ValueError(
            f"{name} run from {low.tolist()} to {high.tolist()}; pass (low, high), with low below high."
        )
    return low, high


def _without_none(end: TensorLike, infinity: float) -> TensorLike:
    if isinstance(end, list | tuple):
        return [_without_none(entry, infinity) for entry in end]
    return infinity if end is None else end


def half_range(low: Tensor, high: Tensor) -> Tensor:
    """Return the size of each action: half its range, or 1 if that is infinite."""
    return (high / 2 - low / 2).nan_to_num(posinf=1.0)
