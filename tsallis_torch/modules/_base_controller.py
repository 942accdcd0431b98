"""What the linear and the nonlinear controller share: the operating point, the limits, and the inputs."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite, holds
from tsallis_torch.modules._shapes import as_input

_MAY_BE_INFINITE = ("low", "high", "rate_limits", "output_low", "output_high")


class BaseController(nn.Module):
    """Checks and registers the buffers below, and those that a subclass lists in `shapes`."""

    rest_output: Tensor
    setpoint: Tensor
    rest_disturbance: Tensor
    rest_action: Tensor
    low: Tensor
    high: Tensor
    rate_limits: Tensor | None

    def __init__(
        self, buffers: Mapping[str, Tensor], shapes: Mapping[str, tuple], actions: int, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.output_dim = len(buffers["setpoint"])
        self.disturbance_dim = len(buffers["rest_disturbance"])
        self.action_dim = actions
        shapes = {
            **dict.fromkeys(("rest_output", "setpoint"), (self.output_dim,)),
            **dict.fromkeys(("rest_action", "low", "high"), (actions,)),
            "rest_disturbance": (self.disturbance_dim,),
            **shapes,
        }
        self.register_buffer("rate_limits", None)
        if "rate_limits" in buffers:
            shapes["rate_limits"] = (actions,)
        for name, shape in shapes.items():
            value = buffers[name]
            if not (isinstance(value, Tensor) and value.shape == shape and value.dtype == dtype):
                raise ValueError(f"{name} is no {dtype} tensor of shape {shape}")
            if name not in _MAY_BE_INFINITE:
                check_finite(name, value)
            self.register_buffer(name, value)
        if not (self.low < self.high).all():
            raise ValueError("low is not below high")
        if self.rate_limits is not None and not (self.rate_limits > 0).all():
            raise ValueError("rate_limits is not positive")

    def extra_repr(self) -> str:
        names = ("output_dim", "action_dim", "disturbance_dim", "state_dim")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _state_widths(self) -> tuple[int, ...]:
        """Return the widths that a state may have, the usual one first."""
        raise NotImplementedError

    def _read(
        self,
        y: TensorLike,
        state: TensorLike = None,
        setpoint: TensorLike = None,
        disturbance: TensorLike = None,
        applied: TensorLike = None,
        valid: TensorLike = True,
    ) -> dict[str, Tensor]:
        """Return a step's arguments by name, checked, as one batch, and less their operating points."""
        given = {
            "y": _from_rest("y", y, self.rest_output),
            "setpoint": _from_rest("setpoint", setpoint, self.setpoint),
            "disturbance": _from_rest("disturbance", disturbance, self.rest_disturbance),
        }
        if state is not None:
            given["state"] = self._as_state(state)
        if applied is not None:
            given["applied"] = _from_rest("applied", applied, self.rest_action)
        if valid is not True and valid is not None:
            given["valid"] = self._as_flags(valid)
        if y is None and ("valid" not in given or not holds(~given["valid"])):
            raise ValueError("y is None; pass the readings, or valid=False if all of them were lost.")
        return _one_batch(given)

    def _bounds(self, last: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ends of this step's action. Where the two kinds of limit disagree, low and high win."""
        low, high = self.low, self.high
        if (rate := self.rate_limits) is None:
            return low, high
        before = self.rest_action + last
        return clip(before - rate, low, high), clip(before + rate, low, high)

    def _as_state(self, state: TensorLike) -> Tensor:
        state = torch.as_tensor(state, dtype=self.low.dtype, device=self.low.device)
        if not state.ndim or state.shape[-1] not in self._state_widths():
            raise ValueError(f"state has shape {tuple(state.shape)}; pass (..., {self._state_widths()[0]}).")
        return state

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
