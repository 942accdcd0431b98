"""A controller that works from measurements: a state filter, followed by a q-Gaussian policy."""

from collections.abc import Mapping
from typing import Annotated, Any

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from tsallis_torch.entropy.constants import support_radius
from tsallis_torch.modules._base_controller import BaseController, check_inputs_finite, clip, join
from tsallis_torch.modules.policy import QGaussianPolicy

# The share of the handover that is left after each step.
HANDOVER_DECAY = 0.98
# Whether the filter's states run along each buffer's columns, and along its rows.
_STATE_AXES = {"start": (0, 1), "error": (1, 0), "steady": (1, 0), "advance": (1, 1), "actuation": (0, 1)}


class Controller(BaseController):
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

    start: Annotated[Tensor, "x", "signals"]
    error: Annotated[Tensor, "features", "v"]
    steady: Annotated[Tensor, "n", "v"]
    advance: Annotated[Tensor, "x", "v"]
    actuation: Annotated[Tensor, "x", "n"]
    expected: Tensor
    equilibrium: Tensor

    def __init__(self, policy: QGaussianPolicy, buffers: Mapping[str, Tensor]) -> None:
        x, p, k = (len(buffers[name]) for name in ("advance", "setpoint", "rest_disturbance"))
        sizes = {"signals": 2 * p + k, "v": x + 2 * p + k, "features": policy.state_dim}
        super().__init__(buffers, policy.gain.dtype, x=x, p=p, k=k, n=policy.action_dim, **sizes)
        self.policy = policy
        self._derive_buffers()

    def matrices(self) -> tuple[Tensor, ...]:
        """Return A, B, C and D from [y; setpoint; disturbance] to the mean action, all less their rests."""
        action = self._mean_action()
        advance = self.advance + self.actuation @ action
        return *advance.tensor_split([len(advance)], 1), *action.tensor_split([len(advance)], 1)

    def _step(self, given: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        y, x, last, handover = self._resume(given) if "state" in given else self._begin(given)
        v = join(x, y, given["setpoint"], given["disturbance"])
        low, high = self._bounds(last)
        error = linear(v, self.error)
        steady = self.rest_action + linear(v, self.steady) + handover
        check_inputs_finite(steady + last)
        if self.training:
            distribution = self.policy.distribution(error)
            noise = distribution.rsample() - distribution.mean
            u = self._explore(steady + distribution.mean, noise, low, high)
        else:
            u = steady + self.policy(error)
        u = clip(u, low, high)
        last = u - self.rest_action
        x = linear(v, self.advance) + linear(last, self.actuation)
        return u, torch.cat([x, last, HANDOVER_DECAY * handover], -1)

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

    def _state_widths(self) -> tuple[int, ...]:
        x = len(self.advance)
        return x + 2 * self.action_dim, x  # It may hold x alone, as that of `matrices` does.

    def _mean_action(self) -> Tensor:
        return self.steady - self.policy.gain @ self.error

    def _begin(self, given: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return y, x, the last action and the handover of a plant that is at rest."""
        y, shift = given["y"], self.setpoint - self.rest_output
        if "valid" in given:
            y = torch.where(given["valid"], y, given["setpoint"] + shift)
        signals = join(y, y - shift, given["disturbance"])  # As if asked to stay where it is.
        last = given.get("applied")
        x = linear(signals, self.start) if last is None else linear(join(signals, last), self.equilibrium)
        holding = linear(join(x, signals), self._mean_action())
        if last is None:
            last = clip(holding, self.low - self.rest_action, self.high - self.rest_action)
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

    def _explore(self, mean: Tensor, noise: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Add the noise. For q < 1, first shrink each action's until its support lies within the bounds."""
        if self.policy.q >= 1:
            return mean + noise
        mean = clip(mean, low, high)
        reach = support_radius(self.policy.q, self.action_dim) * self.policy.covariance.diagonal().sqrt()
        room = torch.minimum(torch.minimum(mean - low, high - mean), reach)
        return mean + noise * (room / reach)


def _solve(A: Tensor, B: Tensor) -> Tensor:
    """Return the least-squares solution of AX = B, whatever the units of A's columns."""
    size = torch.linalg.vector_norm(A, dim=0).clamp(min=1e-300)
    return torch.linalg.pinv(A / size) @ B / size[:, None]
