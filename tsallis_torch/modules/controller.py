"""A controller that works from measurements: a state filter, followed by a q-Gaussian policy."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite, holds
from tsallis_torch.entropy.constants import support_radius
from tsallis_torch.modules._shapes import as_input
from tsallis_torch.modules.policy import QGaussianPolicy

# The share of the handover that is left after each step.
HANDOVER_DECAY = 0.98
# Whether the filter's states run along each buffer's columns, and along its rows.
_STATE_AXES = {"start": (0, 1), "error": (1, 0), "steady": (1, 0), "advance": (1, 1), "actuation": (0, 1)}


class Controller(nn.Module):
    """Maps a measurement and its own state to an action and its next state. `fit_controller` makes one.

    The state is [x; the last action - rest_action; handover], where x is the filter's estimate. With
    v = [x; y - rest_output; wanted - setpoint; disturbance - rest_disturbance]:

        u  = rest_action + steady v + policy(error v) + handover, within low, high and rate_limits
        x+ = advance v + actuation (u - rest_action)

    The filter is told the action as limited, or as really applied, so nothing winds up. The handover is
    what a first action would otherwise jump by, and it fades. The policy's parameters can be trained; every
    other name above is a buffer. `rate_limits` is None if there are none.

    Examples:
        Take over from an operator who holds the output at 0.5 with an action of 0.8, and then lose a reading:

        >>> import numpy as np
        >>> from tsallis_torch import fit_controller
        >>> u, noise = np.random.default_rng(0).standard_normal((2, 300))
        >>> y = np.convolve(u, 0.2 * 0.8 ** np.arange(50))[:299] + 0.01 * noise[1:]
        >>> controller = fit_controller(y, u[1:]).controller
        >>> action, state = controller([0.5], setpoint=0.5, applied=[0.8])
        >>> action, state = controller([np.nan], state, setpoint=0.5, applied=action, valid=False)
        >>> round(action.item(), 3)
        0.8
    """

    rest_output: Tensor
    setpoint: Tensor
    rest_disturbance: Tensor
    rest_action: Tensor
    low: Tensor
    high: Tensor
    rate_limits: Tensor | None
    start: Tensor
    error: Tensor
    steady: Tensor
    advance: Tensor
    actuation: Tensor
    expected: Tensor
    equilibrium: Tensor

    def __init__(self, policy: QGaussianPolicy, buffers: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.policy = policy
        s, p, k = (len(buffers[name]) for name in ("advance", "setpoint", "rest_disturbance"))
        self.output_dim = p
        self.disturbance_dim = k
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
        self.register_buffer("rate_limits", None)
        if "rate_limits" in buffers:
            shapes["rate_limits"] = (n,)
        dtype = policy.gain.dtype
        for name, shape in shapes.items():
            value = buffers[name]
            if not (isinstance(value, Tensor) and value.shape == shape and value.dtype == dtype):
                raise ValueError(f"{name} is no {dtype} tensor of shape {shape}")
            if name not in ("low", "high", "rate_limits"):
                check_finite(name, value)
            self.register_buffer(name, value)
        if not (self.low < self.high).all():
            raise ValueError("low is not below high")
        if self.rate_limits is not None and not (self.rate_limits > 0).all():
            raise ValueError("rate_limits is not positive")
        self._derive_buffers()

    @property
    def state_dim(self) -> int:
        """The width of the state."""
        return len(self.advance) + 2 * self.action_dim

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
        given = _one_batch(given)
        y, x, last, handover = self._begin(given) if state is None else self._resume(given)
        v = _join(x, y, given["setpoint"], given["disturbance"])
        low, high = self._bounds(last)
        error = linear(v, self.error)
        steady = self.rest_action + linear(v, self.steady) + handover
        if not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
            _check_finite(steady + last)
        if self.training:
            distribution = self.policy.distribution(error)
            noise = distribution.rsample() - distribution.mean
            u = self._explore(steady + distribution.mean, noise, low, high)
        else:
            u = steady + self.policy(error)
        u = _clip(u, low, high)
        last = u - self.rest_action
        x = linear(v, self.advance) + linear(last, self.actuation)
        return u, torch.cat([x, last, HANDOVER_DECAY * handover], -1)

    def matrices(self) -> tuple[Tensor, ...]:
        """Return A, B, C and D from [y; setpoint; disturbance] to the mean action, all less their rests."""
        action = self._mean_action()
        advance = self.advance + self.actuation @ action
        return *advance.tensor_split([len(advance)], 1), *action.tensor_split([len(advance)], 1)

    def extra_repr(self) -> str:
        names = ("output_dim", "action_dim", "disturbance_dim", "state_dim")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _load_from_state_dict(self, stored: dict[str, Any], prefix: str, *rest: Any) -> None:
        # The stored filter may have other states than this one, and rate limits where this has none.
        if prefix + "advance" in stored:
            more = len(stored[prefix + "advance"]) - len(self.advance)
            for name, (columns, rows) in _STATE_AXES.items():
                setattr(self, name, pad(getattr(self, name), (more * columns, 0, more * rows, 0)))
            limited = prefix + "rate_limits" in stored
            self.rate_limits = torch.full_like(self.low, torch.inf) if limited else None
        super()._load_from_state_dict(stored, prefix, *rest)
        self._derive_buffers()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "expected" not in self._buffers:  # Pickled whole, by a release whose state was x alone.
            self.register_buffer("rate_limits", None)
            self._derive_buffers()

    def _derive_buffers(self) -> None:
        """Work out two matrices that follow from the stored ones.

        `expected` takes x to the reading that it predicts: the one for which the innovation, in the last rows
        of `error`, is 0. `equilibrium` takes a constant [y; wanted; disturbance; u] to where x comes to rest.
        """
        s, p = len(self.advance), self.output_dim
        innovation = self.error[-p:].cpu().double()
        update = torch.cat([self.advance, self.actuation], 1).cpu().double()
        derived = {
            "expected": _solve(innovation[:, s : s + p], -innovation[:, :s]),
            "equilibrium": _solve(torch.eye(s, device="cpu") - update[:, :s], update[:, s:]),
        }
        for name, value in derived.items():
            self.register_buffer(name, value.to(self.advance), persistent=False)

    def _mean_action(self) -> Tensor:
        return self.steady - self.policy.gain @ self.error

    def _begin(self, given: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return y, x, the last action and the handover of a plant that is at rest."""
        y, shift = given["y"], self.setpoint - self.rest_output
        if "valid" in given:
            y = torch.where(given["valid"], y, given["setpoint"] + shift)
        signals = _join(y, y - shift, given["disturbance"])  # As if asked to stay where it is.
        last = given.get("applied")
        x = linear(signals, self.start) if last is None else linear(_join(signals, last), self.equilibrium)
        holding = linear(_join(x, signals), self._mean_action())
        if last is None:
            last = _clip(holding, self.low - self.rest_action, self.high - self.rest_action)
            return y, x, last, torch.zeros_like(last)
        return y, x, last, last - holding

    def _resume(self, given: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return y, x, the last action and the handover, corrected for what was applied and what is valid."""
        y, x = given["y"], given["state"]
        if x.shape[-1] == self.state_dim:
            x, last, handover = x.split([len(self.advance), self.action_dim, self.action_dim], -1)
        else:
            handover = x.new_zeros(*x.shape[:-1], self.action_dim)
            last = given.get("applied", handover)
        if "applied" in given:
            x = x + linear(given["applied"] - last, self.actuation)
            last = given["applied"]
        if "valid" in given:
            y = torch.where(given["valid"], y, linear(x, self.expected))
        return y, x, last, handover

    def _bounds(self, last: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ends of this step's action. Where the two kinds of limit disagree, low and high win."""
        low, high = self.low, self.high
        if (rate := self.rate_limits) is None:
            return low, high
        before = self.rest_action + last
        return _clip(before - rate, low, high), _clip(before + rate, low, high)

    def _explore(self, mean: Tensor, noise: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Add the noise. For q < 1, first shrink each action's until its support lies within the bounds."""
        if self.policy.q >= 1:
            return mean + noise
        mean = _clip(mean, low, high)
        reach = support_radius(self.policy.q, self.action_dim) * self.policy.covariance.diagonal().sqrt()
        room = torch.minimum(torch.minimum(mean - low, high - mean), reach)
        return mean + noise * (room / reach)

    def _as_state(self, state: TensorLike) -> Tensor:
        """Check the state. It may hold x alone, as that of `matrices` does."""
        state = torch.as_tensor(state, dtype=self.low.dtype, device=self.low.device)
        if state.shape[-1:] not in ((self.state_dim,), (len(self.advance),)):
            raise ValueError(f"state has shape {tuple(state.shape)}; pass (..., {self.state_dim}).")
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
    if value is None and name != "y":
        return torch.zeros_like(rest)
    if not len(rest) and np.shape(value)[-1:] != (0,):
        raise ValueError(f"{name} was passed, but this controller was fitted without any.")
    if isinstance(value, Tensor) and (value.shape, value.dtype, value.device) == (
        rest.shape,
        rest.dtype,
        rest.device,
    ):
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


def _join(*parts: Tensor) -> Tensor:
    """Join the columns. Empty parts are left out, as ONNX runtimes refuse them."""
    return torch.cat([part for part in parts if part.shape[-1]], -1)


def _clip(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return torch.minimum(torch.maximum(value, low), high)


def _solve(A: Tensor, B: Tensor) -> Tensor:
    """Return the least-squares solution of AX = B, whatever the units of A's columns."""
    size = torch.linalg.vector_norm(A, dim=0).clamp(min=1e-300)
    return torch.linalg.pinv(A / size) @ B / size[:, None]


def _check_finite(summary: Tensor) -> None:
    """Raise unless this sum, to which every input adds, is finite."""
    if not holds(summary.abs() < torch.inf):
        raise ValueError(
            "y, the setpoint, the disturbance, the applied action or the state holds a NaN or an infinity, "
            "which would spoil every later action. For a missed reading, pass valid=False."
        )
