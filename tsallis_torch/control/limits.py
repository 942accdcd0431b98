"""Limits on actions and states, given as (low, high), and on the actions' moves."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors

MOST_STEPS = 10_000
"""The longest plan that `solve_trajectory` and `MPC` accept."""


class Terms(NamedTuple):
    """The limits and the weights of the moves. None stands for an argument that was not given."""

    low: Tensor
    high: Tensor
    state_low: Tensor | None
    state_high: Tensor | None
    move_cost: Tensor | None
    rate_limits: Tensor | None


def read_terms(limits: Any, state_limits: Any, move_cost: TensorLike, rate_limits: TensorLike) -> Terms:
    """Return the arguments as tensors, or raise ValueError for a value that no problem could use."""
    state_low = state_high = None
    if state_limits is not None:
        state_low, state_high = read_limits(state_limits, "state_limits")
    (weights,), (rates,) = as_tensors(move_cost=move_cost), as_tensors(rate_limits=rate_limits)
    if weights is not None and not ((weights >= 0) & weights.isfinite()).all():
        raise ValueError(f"move_cost={weights.tolist()} is not usable; choose finite weights from 0 up.")
    if rates is not None and not (rates > 0).all():
        raise ValueError(
            f"rate_limits={rates.tolist()} is not usable; pass the most that an action may change in a step, "
            "as a positive number or one for each action."
        )
    return Terms(*read_limits(limits), state_low, state_high, weights, rates)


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
