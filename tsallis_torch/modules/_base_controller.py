"""What the linear and the nonlinear controller share: the operating point, the limits, and the inputs."""

from collections.abc import Mapping
from inspect import get_annotations
from numbers import Real
from typing import Annotated

import numpy as np
import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite, holds
from tsallis_torch.modules._shapes import as_input

_MAY_BE_INFINITE = ("low", "high", "rate_limits", "output_low", "output_high")


class BaseController(nn.Module):
    """Checks a controller's buffers, and the arguments of each step.

    Each stored buffer is annotated with its axes. There are p outputs, k disturbances and n actions.
    """

    rest_output: Annotated[Tensor, "p"]
    setpoint: Annotated[Tensor, "p"]
    rest_action: Annotated[Tensor, "n"]
    low: Annotated[Tensor, "n"]
    high: Annotated[Tensor, "n"]
    rest_disturbance: Annotated[Tensor, "k"]
    rate_limits: Annotated[Tensor | None, "n"]

    def __init__(self, buffers: Mapping[str, Tensor], dtype: torch.dtype, **sizes: int) -> None:
        super().__init__()
        self.output_dim, self.disturbance_dim, self.action_dim = sizes["p"], sizes["k"], sizes["n"]
        hints = [hint for kind in reversed(type(self).__mro__) for hint in get_annotations(kind).items()]
        axes = {name: hint.__metadata__ for name, hint in hints if hasattr(hint, "__metadata__")}
        self.register_buffer("rate_limits", None)
        if "rate_limits" not in buffers:
            del axes["rate_limits"]
        for name in axes:
            value, shape = buffers[name], tuple(sizes[axis] for axis in axes[name])
            if not (isinstance(value, Tensor) and value.shape == shape and value.dtype == dtype):
                raise ValueError(f"{name} is no {dtype} tensor of shape {shape}")
            if name not in _MAY_BE_INFINITE:
                check_finite(name, value)
            self.register_buffer(name, value)
        if not (self.low < self.high).all():
            raise ValueError("low is not below high")
        if self.rate_limits is not None and not (self.rate_limits > 0).all():
            raise ValueError("rate_limits is not positive")

    @property
    def state_dim(self) -> int:
        """The width of the state."""
        return self._state_widths()[0]

    def forward(
        self,
        y: TensorLike,
        state: Tensor | None = None,
        setpoint: TensorLike = None,
        disturbance: TensorLike = None,
        applied: TensorLike = None,
        valid: TensorLike = True,
    ) -> tuple[Tensor, Tensor]:
        """Return the action, (..., n), and the state to pass next time. In train mode the action is a sample.

        Args:
            y: the measurement, (..., p).
            state: from the last call. None takes the plant to be at rest at this measurement.
            setpoint: where the outputs should go, (..., p) or a number. The default is the fit's.
            disturbance: the measured disturbances, (..., k). The default is their mean in the log.
            applied: the action that really reached the plant over the last step, (..., n). The default is
                the one that this controller gave. With no state, it is the action that holds the plant.
            valid: whether each reading can be used, (..., p), or one flag for all, (..., 1) or a bool.
                An invalid reading may be NaN. The model's prediction takes its place.
        """
        given = {"disturbance": _from_rest("disturbance", disturbance, self.rest_disturbance)}
        if state is not None:
            given["state"] = state = torch.as_tensor(state, dtype=self.low.dtype, device=self.low.device)
            if not state.ndim or state.shape[-1] not in self._state_widths():
                raise ValueError(f"state has shape {tuple(state.shape)}; pass (..., {self.state_dim}).")
        if applied is not None:
            given["applied"] = _from_rest("applied", applied, self.rest_action)
        if valid is not True and valid is not None:
            given["valid"] = self._as_flags(valid)
        return self._step(self._read(y, setpoint, given))

    def extra_repr(self) -> str:
        names = ("output_dim", "action_dim", "disturbance_dim", "state_dim")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _state_widths(self) -> tuple[int, ...]:
        """Return the widths that a state may have, the usual one first."""
        raise NotImplementedError

    def _step(self, given: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Do the work of `forward`. Its arguments come by name, less their operating points."""
        raise NotImplementedError

    def _read(self, y: TensorLike, setpoint: TensorLike, given: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return y, the setpoint and the other arguments as one batch."""
        if y is None and ("valid" not in given or not holds(~given["valid"])):
            raise ValueError("y is None; pass the readings, or valid=False if all of them were lost.")
        y, setpoint = _from_rest("y", y, self.rest_output), _from_rest("setpoint", setpoint, self.setpoint)
        return _one_batch({"y": y, "setpoint": setpoint} | given)

    def _bounds(self, last: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ends of this step's action. Where the two kinds of limit disagree, low and high win."""
        low, high = self.low, self.high
        if (rate := self.rate_limits) is None:
            return low, high
        before = self.rest_action + last
        return clip(before - rate, low, high), clip(before + rate, low, high)

    def _as_flags(self, valid: TensorLike) -> Tensor:
        flags = valid if isinstance(valid, Tensor) else as_tensors(valid=valid)[0]
        if flags.dtype != torch.bool and not holds((flags == 0) | (flags == 1)):
            raise ValueError(f"valid={valid} is not usable; pass True or False, or 1 or 0.")
        flags = torch.atleast_1d(flags).to(self.low.device, torch.bool)
        if flags.shape[-1] not in (1, self.output_dim):
            raise ValueError(
                f"valid has shape {tuple(flags.shape)}; pass (..., {self.output_dim}) with a flag for each "
                "output, or (..., 1) with one for all."
            )
        return flags


def _from_rest(name: str, value: TensorLike, rest: Tensor) -> Tensor:
    if value is None:
        return torch.zeros_like(rest)
    if not len(rest) and np.shape(value)[-1:] != (0,):
        raise ValueError(f"{name} was passed, but this controller was fitted without any.")
    is_vector = isinstance(value, Tensor) and value.ndim == 1
    if is_vector and (value.shape, value.dtype, value.device) == (rest.shape, rest.dtype, rest.device):
        return value - rest
    number = isinstance(value, Real) or getattr(value, "ndim", None) == 0
    if number and (name == "setpoint" or len(rest) == 1):
        return torch.as_tensor(value, dtype=rest.dtype, device=rest.device) - rest
    return as_input(name, value, rest).to(rest.device) - rest


def _one_batch(parts: dict[str, Tensor]) -> dict[str, Tensor]:
    """Give every part the same leading dimensions."""
    if all(part.ndim == 1 for part in parts.values()):
        return parts
    try:
        rows = torch.broadcast_shapes(*(part.shape[:-1] for part in parts.values()))
    except RuntimeError:
        shapes = ", ".join(f"{name} {tuple(part.shape)}" for name, part in parts.items() if part.ndim > 1)
        raise ValueError(f"The shapes are {shapes}; pass one batch.") from None
    return {name: part.expand(*rows, part.shape[-1]) for name, part in parts.items()}


def join(*parts: Tensor) -> Tensor:
    """Join the columns. Empty parts are left out, as ONNX runtimes refuse them."""
    return torch.cat([part for part in parts if part.shape[-1]], -1)


def clip(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Clamp between tensors, in a form that every ONNX runtime takes."""
    return torch.minimum(torch.maximum(value, low), high)


def check_inputs_finite(summary: Tensor) -> None:
    """Raise unless this sum, to which every input adds, is finite."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return
    if not holds(summary.abs() < torch.inf):
        raise ValueError(
            "y, the setpoint, the disturbance, the applied action or the state holds a NaN or an infinity, "
            "which would spoil every later action. For a missed reading, pass valid=False."
        )
