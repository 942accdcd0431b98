"""What the caller asks of a controller, checked before any work is done."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_gamma, cost_matrix
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.learning.exploration import Exploration


class ActionLimits(NamedTuple):
    """The ends of each action, and the most that it may change in a step. Any of them may be infinite."""

    low: np.ndarray
    high: np.ndarray
    rate: np.ndarray


class ControllerRequest(NamedTuple):
    """The arguments of `fit_controller`, where None stands for "auto". Q and R are in standard units."""

    Q: np.ndarray
    R: np.ndarray
    setpoint: np.ndarray
    limits: ActionLimits
    integral: bool
    order: int | None
    gamma: float
    exploration: Exploration


def read_request(
    record: ScaledLog,
    *,
    Q: TensorLike,
    R: TensorLike,
    setpoint: TensorLike,
    limits: Any,
    rate_limits: TensorLike,
    integral: bool,
    order: int | str,
    gamma: float,
    q: float | None,
    tau: float | str,
) -> ControllerRequest:
    """Return the request, or raise ValueError for an argument that cannot be used with this log."""
    y_size, u_size = record.spread[: record.p], record.spread[record.inputs]
    exploration = Exploration(q, tau, ratio=1.0)
    exploration.check(len(u_size))
    check_gamma(gamma)
    if not isinstance(integral, bool | np.bool_ | int):
        raise ValueError(f"integral={integral} is not usable; choose True or False.")
    if order != "auto" and not (isinstance(order, Integral) and order > 0):
        raise ValueError(f'order={order} is no number of states; choose a whole number from 1, or "auto".')
    output_cost = _standard_cost("Q", Q, y_size)
    if not output_cost.any():
        raise ValueError("Q is 0, so there is nothing to control; give at least one output a weight.")
    return ControllerRequest(
        Q=output_cost,
        R=_standard_cost("R", R, u_size),
        setpoint=record.centre[: record.p] if setpoint is None else _vector("setpoint", setpoint, record.p),
        limits=_limits(limits, rate_limits, len(u_size)),
        integral=bool(integral),
        order=None if order == "auto" else int(order),
        gamma=float(gamma),
        exploration=exploration,
    )


def _standard_cost(name: str, value: TensorLike, spread: np.ndarray) -> np.ndarray:
    return cost_matrix(name, value, len(spread)).cpu().numpy() * np.outer(spread, spread)


def _vector(name: str, value: TensorLike, size: int, *, unset: float | None = None) -> np.ndarray:
    """Return a number for each column. With `unset`, None stands for that, and infinities are allowed."""
    if unset is not None and isinstance(value, list | tuple):
        value = [unset if item is None else item for item in value]
    vector = as_tensors(**{name: unset if value is None else value})[0].detach().cpu().double().numpy()
    if vector.shape not in ((), (1,), (size,)):
        raise ValueError(f"{name} has shape {vector.shape}; pass one number, or {size}: one for each column.")
    if np.isnan(vector).any() or (unset is None and np.isinf(vector).any()):
        raise ValueError(f"{name}={vector.tolist()} is not usable; pass finite numbers.")
    return np.broadcast_to(vector, size).copy()


def _limits(limits: Any, rate_limits: TensorLike, size: int) -> ActionLimits:
    try:
        low, high = (None, None) if limits is None else limits
    except (TypeError, ValueError):
        raise ValueError(f"limits={limits} is not a pair; pass (low, high).") from None
    low = _vector("limits[0]", low, size, unset=-np.inf)
    high = _vector("limits[1]", high, size, unset=np.inf)
    if not (low < high).all():
        raise ValueError(
            f"limits run from {low.tolist()} to {high.tolist()}; pass (low, high), low below high."
        )
    rate = _vector("rate_limits", rate_limits, size, unset=np.inf)
    if isinstance(rate_limits, bool) or not (rate > 0).all():
        raise ValueError(
            f"rate_limits={rate_limits} is not usable; pass the most that an action may change in a step, "
            "as a positive number or one for each action."
        )
    return ActionLimits(low, high, rate)
