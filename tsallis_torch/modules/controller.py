"""A controller that works from measurements: a state filter, followed by a q-Gaussian policy."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from tsallis_torch._common.arguments import TensorLike, check_finite, holds
from tsallis_torch.entropy.constants import support_radius
from tsallis_torch.modules._shapes import as_input
from tsallis_torch.modules.policy import QGaussianPolicy


class Controller(nn.Module):
    """Maps a measurement and its own state to an action and its next state. `fit_controller` makes one.

    With v = [state; y - rest_output; wanted - setpoint; disturbance - rest_disturbance]:

        u      = clip(rest_action + steady v + policy(error v), low, high)
        state+ = advance v + actuation (u - rest_action)

    The state is told the action as clipped, so nothing winds up. A first state is `start` times the rest
    of v. The policy's parameters can be trained; every other name above is a buffer.
    """

    rest_output: Tensor
    setpoint: Tensor
    rest_disturbance: Tensor
    rest_action: Tensor
    low: Tensor
    high: Tensor
    start: Tensor
    error: Tensor
    steady: Tensor
    advance: Tensor
    actuation: Tensor

    def __init__(self, policy: QGaussianPolicy, buffers: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.policy = policy
        s, p, k = (len(buffers[name]) for name in ("advance", "setpoint", "rest_disturbance"))
        self.state_dim, self.output_dim, self.disturbance_dim = s, p, k
        self.action_dim = n = policy.action_dim
        v = s + 2 * p + k
        shapes = {
            **dict.fromkeys(("rest_output", "setpoint"), (p,)),
            **dict.fromkeys(("rest_action", "low", "high"), (n,)),
            "rest_disturbance": (k,),
            "start": (s, v - s),
            "error": (policy.state_dim, v),
            "steady": (n, v),
            "advance": (s, v),
            "actuation": (s, n),
        }
        for name, shape in shapes.items():
            value, dtype = buffers[name], policy.gain.dtype
            if not (isinstance(value, Tensor) and value.shape == shape and value.dtype == dtype):
                raise ValueError(f"{name} is no {dtype} tensor of shape {shape}")
            if name not in ("low", "high"):
                check_finite(name, value)
            self.register_buffer(name, value)
        if not (self.low < self.high).all():
            raise ValueError("low is not below high")

    def forward(
        self,
        y: TensorLike,
        state: Tensor | None = None,
        setpoint: TensorLike = None,
        disturbance: TensorLike = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the action, (..., n), and the state to pass next time. In train mode the action is a sample.

        Args:
            y: the measurement, (..., p).
            state: from the last call. None starts from the steady state at this measurement.
            setpoint: where the outputs should go, (..., p) or a number. The default is the fit's.
            disturbance: the measured disturbances, (..., k). The default is their mean in the log.
        """
        parts = [
            self._from_rest("y", y, self.rest_output),
            self._from_rest("setpoint", setpoint, self.setpoint),
            self._from_rest("disturbance", disturbance, self.rest_disturbance),
        ]
        if state is None:
            memory = linear(_join(parts), self.start)
        else:
            memory = self._from_rest("state", state, self.advance.new_zeros(self.state_dim))
        v = _join([memory, *parts])
        if not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
            _check_finite(v)
        error, steady = linear(v, self.error), self.rest_action + linear(v, self.steady)
        if self.training:
            distribution = self.policy.distribution(error)
            u = self._explore(steady + distribution.mean, distribution.rsample() - distribution.mean)
        else:
            u = steady + self.policy(error)
        u = torch.minimum(torch.maximum(u, self.low), self.high)
        return u, linear(v, self.advance) + linear(u - self.rest_action, self.actuation)

    def matrices(self) -> tuple[Tensor, ...]:
        """Return A, B, C and D from [y; setpoint; disturbance] to the mean action, all less their rests."""
        action = self.steady - self.policy.gain @ self.error
        advance = self.advance + self.actuation @ action
        return *advance.tensor_split([self.state_dim], 1), *action.tensor_split([self.state_dim], 1)

    def extra_repr(self) -> str:
        names = ("output_dim", "action_dim", "disturbance_dim", "state_dim")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _explore(self, mean: Tensor, noise: Tensor) -> Tensor:
        """Add the noise. For q < 1, first shrink each action's until its support lies within the limits."""
        if self.policy.q >= 1:
            return mean + noise
        mean = torch.minimum(torch.maximum(mean, self.low), self.high)
        reach = support_radius(self.policy.q, self.action_dim) * self.policy.covariance.diagonal().sqrt()
        room = torch.minimum(torch.minimum(mean - self.low, self.high - mean), reach)
        return mean + noise * (room / reach)

    def _from_rest(self, name: str, value: TensorLike, rest: Tensor) -> Tensor:
        if value is None and name != "y":
            return torch.zeros_like(rest)
        if not len(rest) and np.shape(value)[-1:] != (0,):
            raise ValueError(f"{name} was passed, but this controller was fitted without any.")
        number = isinstance(value, Real) or getattr(value, "ndim", None) == 0
        if number and (name == "setpoint" or len(rest) == 1):
            return torch.as_tensor(value, dtype=rest.dtype, device=rest.device) - rest
        return as_input(name, value, rest).to(rest.device) - rest


def _join(parts: list[Tensor]) -> Tensor:
    """Join the columns, and broadcast the rows. Empty parts are left out, as ONNX runtimes refuse them."""
    parts = [part for part in parts if part.shape[-1]]
    try:
        rows = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    except RuntimeError:
        shapes = ", ".join(str(tuple(part.shape)) for part in parts)
        raise ValueError(
            f"The state, y, setpoint and disturbance have shapes {shapes}; pass one batch."
        ) from None
    return torch.cat([part.expand(*rows, part.shape[-1]) for part in parts], -1)


def _check_finite(v: Tensor) -> None:
    if not holds(v.isfinite()):
        raise ValueError(
            "y, the setpoint, the disturbance or the state holds a NaN or an infinity, which would spoil "
            "every later action. For a missed reading, pass the last good one."
        )
