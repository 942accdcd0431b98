"""What the caller asks of a controller, checked before any work is done."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_gamma, cost_matrix
from tsallis_torch.design.law import DesignProblem, steady_state
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.learning.exploration import Exploration

_LONGEST_SETTLING = 5000
_UNDISCOUNTED = 1 - 1e-6


class ActionLimits(NamedTuple):
    """The ends of each action, and the most that it may change in a step. Any of them may be infinite."""

    low: np.ndarray
    high: np.ndarray
    rate: np.ndarray


class ControllerRequest:
    """A log and the arguments of either fit. It raises ValueError for one that cannot be used with that log.

    Q and R are in standard units, and the rest in the user's. R="auto" makes it `automatic`, with an R that
    the search will scale, and with no discount, since the step test that ranks the designs has none.
    """

    def __init__(
        self,
        record: ScaledLog,
        Q: TensorLike,
        R: TensorLike,
        setpoint: TensorLike,
        limits: Any,
        rate_limits: TensorLike,
        settling: int | None = None,
        integral: bool = True,
        order: int | str = "auto",
        gamma: float = 1.0,
        q: float | None = 0.8,
        tau: float | str = "auto",
        output_limits: Any = None,
    ) -> None:
        y_size, u_size, _ = record.split(record.spread)
        p, n = len(y_size), len(u_size)
        self.record = record
        self.exploration = Exploration(q, tau, ratio=1.0)
        self.exploration.check(n)
        check_gamma(gamma)
        if not isinstance(integral, bool | np.bool_ | int):
            raise ValueError(f"integral={integral} is not usable; choose True or False.")
        self.integral = bool(integral)
        if order != "auto" and not (isinstance(order, Integral) and order > 0):
            raise ValueError(
                f'order={order} is no number of states; choose a whole number from 1, or "auto".'
            )
        self.order = None if order == "auto" else int(order)
        self.automatic = isinstance(R, str) and R == "auto"
        self.Q, self.R = _costs(1.0 if Q is None else Q, R, y_size, u_size)
        self.gamma = _UNDISCOUNTED if self.automatic else float(gamma)
        self.setpoint = record.centre[:p] if setpoint is None else _vector("setpoint", setpoint, p)
        self.limits = ActionLimits(*_ends("limits", limits, n), _rates(rate_limits, n))
        self.output_limits = np.array(_ends("output_limits", output_limits, p))
        self.settling = _settling(settling, self.automatic)

    def operating_point(self, problem: DesignProblem) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs and the actions at the steady state that is nearest to the setpoint."""
        model, record = problem.model, self.record
        y_centre, u_centre, _ = record.split(record.centre)
        y_size, u_size, _ = record.split(record.spread)
        wanted = (self.setpoint - y_centre) / y_size - model.offset
        x, u = steady_state(problem, model.drift[:, None], wanted[:, None])
        return y_centre + y_size * (model.C @ x[:, 0] + model.offset), u_centre + u_size * u[:, 0]

    def buffers(self) -> dict[str, np.ndarray]:
        """Return what either kind of controller holds of the request."""
        low, high, rate = self.limits
        disturbance = self.record.centre[self.record.inputs.stop :]
        buffers = {"setpoint": self.setpoint, "rest_disturbance": disturbance, "low": low, "high": high}
        return buffers | {"rate_limits": rate} if np.isfinite(rate).any() else buffers


def _costs(Q: TensorLike, R: TensorLike, y_size: np.ndarray, u_size: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return Q and R in standard units. Under "auto" only Q's proportions count, and one number has none."""
    output_cost = cost_matrix("Q", Q, len(y_size)).cpu().numpy() * np.outer(y_size, y_size)
    if not output_cost.any():
        raise ValueError("Q is 0, so there is nothing to control; give at least one output a weight.")
    if not (isinstance(R, str) and R.isalpha()):
        return output_cost, cost_matrix("R", R, len(u_size)).cpu().numpy() * np.outer(u_size, u_size)
    if R != "auto":
        raise ValueError(f'R={R} is not usable; choose "auto", or a number, a diagonal or a matrix.')
    is_number = as_tensors(Q=Q)[0].numel() == 1
    return np.eye(len(y_size)) if is_number else output_cost / output_cost.max(), np.eye(len(u_size))


def _settling(steps: Any, automatic: bool) -> int | None:
    if steps is None:
        return None
    is_number = isinstance(steps, Real) and not isinstance(steps, bool)
    if not (is_number and 1 <= steps <= _LONGEST_SETTLING and steps == int(steps)):
        raise ValueError(
            f"settling={steps} is no number of steps; choose a whole number from 1 to {_LONGEST_SETTLING:,}."
        )
    if not automatic:
        raise ValueError(f'settling={steps} and R both set the speed; pass R="auto", or leave settling out.')
    return int(steps)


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


def _ends(name: str, limits: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the argument (low, high) as two vectors, in which a missing limit is infinite."""
    try:
        low, high = (None, None) if limits is None else limits
    except (TypeError, ValueError):
        raise ValueError(f"{name}={limits} is not a pair; pass (low, high).") from None
    low = _vector(f"{name}[0]", low, size, unset=-np.inf)
    high = _vector(f"{name}[1]", high, size, unset=np.inf)
    if not (low < high).all():
        raise ValueError(
            f"{name} run from {low.tolist()} to {high.tolist()}; pass (low, high), low below high."
        )
    return low, high


def _rates(rate_limits: TensorLike, size: int) -> np.ndarray:
    rate = _vector("rate_limits", rate_limits, size, unset=np.inf)
    if isinstance(rate_limits, bool) or not (rate > 0).all():
        raise ValueError(
            f"rate_limits={rate_limits} is not usable; pass the most that an action may change in a step, "
            "as a positive number or one for each action."
        )
    return rate
