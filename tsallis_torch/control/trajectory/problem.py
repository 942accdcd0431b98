"""A caller's dynamics, costs and limits, as one function of each step.

States are (..., *batch, steps + 1, m) and actions (..., *batch, steps, n). Axes of our own, for candidates
or for derivatives, always go in front, so a function may hold a parameter for each problem of the batch.

Where moves are weighed or limited, the optimiser's state also holds the previous action. So its variables at
a step are z = [x; previous u; u], and each limit is a bound on one of that step's outputs:

    y = [next x; u; u - previous u; constraints]

The first outputs are then the next state in the optimiser's sense too. A path is packed as a row of z for
each step, and a last row for the final state, whose action is 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite
from tsallis_torch.control.limits import read_limits
from tsallis_torch.control.riccati.arrays import Array, namespace

_WIDEST_RANGE = 1e4  # Limits that are this many times wider than an action say nothing of its size.

Stage = Callable[..., Tensor]
Final = Callable[..., Tensor]


class Trajectory(NamedTuple):
    """States, and the actions between them."""

    x: Tensor
    u: Tensor

    def where(self, mask: Tensor, other: "Trajectory") -> "Trajectory":
        """Return these paths for the problems that `mask` marks, and the others' for the rest."""
        mask = mask[..., None, None]
        return Trajectory(self.x.where(mask, other.x), self.u.where(mask, other.u))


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
    state_low, state_high = (
        (None, None) if state_limits is None else read_limits(state_limits, "state_limits")
    )
    (weights,), (rates,) = as_tensors(move_cost=move_cost), as_tensors(rate_limits=rate_limits)
    if weights is not None and not ((weights >= 0) & weights.isfinite()).all():
        raise ValueError(f"move_cost={weights.tolist()} is not usable; choose finite weights from 0 up.")
    if rates is not None and not (rates > 0).all():
        raise ValueError(
            f"rate_limits={rates.tolist()} is not usable; pass the most that an action may change in a step, "
            "as a positive number or one for each action."
        )
    return Terms(*read_limits(limits), state_low, state_high, weights, rates)


def read_start(x: TensorLike, like: object = None) -> Tensor:
    """Return the states to start from, checked. If `like` is a floating tensor, they take its dtype."""
    (start,) = as_tensors(x=x)
    if isinstance(like, Tensor) and like.is_floating_point():
        start = start.to(like)
    if not start.ndim or not start.numel():
        raise ValueError(f"x has shape {tuple(start.shape)}; pass (..., m), with at least one state.")
    if start.itemsize < 4:
        raise ValueError(f"x is in {start.dtype}, which is too coarse; use float32 or float64.")
    check_finite("x", start)
    return start


def read_like(name: str, value: TensorLike, like: Tensor) -> Tensor:
    """Return an argument as a finite tensor, in the dtype and on the device of `like`."""
    tensor = as_tensors(**{name: value})[0].to(like)
    check_finite(name, tensor)
    return tensor


@dataclass(eq=False)
class Functions:
    """The caller's functions.

    Attributes:
        for_mpc: An MPC takes an ensemble's disagreement as multiplicative noise.
        jacobians: `DynamicsEnsemble.jacobians`, if the dynamics are one. It is faster than autograd.
    """

    dynamics: Stage
    cost: Stage
    final_cost: Final | None
    constraints: Stage | None
    for_mpc: bool = False
    jacobians: Callable[[Tensor], Tensor] | None = None


class PathProblem:
    """What to minimise, from the states `start`, over actions of the given shape, (*batch, steps, n).

    Args:
        applied: The action before the first. If it is None, the first move is free.
        follows: (*batch): the problems for which `applied` counts. None is all.
    """

    def __init__(
        self,
        functions: Functions,
        terms: Terms,
        start: Tensor,
        shape: tuple[int, ...],
        applied: Tensor | None = None,
        follows: Tensor | None = None,
    ) -> None:
        *batch, self.steps, self.n = shape
        self.functions = functions
        self.batch = tuple(batch)
        self.m = start.shape[-1]
        self.start = start.expand(*batch, -1)
        self.low = self._spread("limits", terms.low, shape)
        self.high = self._spread("limits", terms.high, shape)
        self.state_low, self.state_high = (
            self._spread("state_limits", default if end is None else end, (*shape[:-1], self.m))
            for end, default in ((terms.state_low, -math.inf), (terms.state_high, math.inf))
        )
        self.applied = self._spread("applied", 0.0 if applied is None else applied, (*batch, self.n))
        self.has_moves = terms.move_cost is not None or terms.rate_limits is not None
        self.state_size = self.m + self.n * self.has_moves  # In the optimiser's sense.
        self.has_state_limits = terms.state_low is not None or functions.constraints is not None
        if self.has_moves:
            counts = torch.ones(shape, dtype=torch.bool, device=start.device)
            counts[..., 0, :] = applied is not None if follows is None else follows[..., None]
            weights = 0.0 if terms.move_cost is None else terms.move_cost
            rates = math.inf if terms.rate_limits is None else terms.rate_limits
            self.move_cost = self._spread("move_cost", weights, shape).where(counts, 0)
            self.rate_limits = self._spread("rate_limits", rates, shape).where(counts, math.inf)

    def _spread(self, name: str, value: Tensor | float, shape: tuple[int, ...]) -> Tensor:
        tensor = value.to(self.start) if isinstance(value, Tensor) else self.start.new_tensor(value)
        try:
            return tensor.expand(shape)
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}; pass {name} that broadcast to {tuple(shape)}, such "
                f"as a number or one for each {'state' if name == 'state_limits' else 'action'}."
            ) from None

    def of_feasibility(self) -> "PathProblem":
        """Return the problem of least squared `excess`, in which only the actions have limits."""

        def cost(x: Tensor, u: Tensor) -> Tensor:
            return self.excess(self.next_states(x, u), u).square().sum(-1)

        terms = Terms(self.low, self.high, None, None, None, self.rate_limits if self.has_moves else None)
        functions = Functions(self.functions.dynamics, cost, None, None)
        return PathProblem(functions, terms, self.start, self.low.shape, self.applied)

    def bounds(self, outputs: int) -> tuple[Tensor, Tensor]:
        """Return the lower and the upper bound of each step's outputs, which number so many."""
        lower, upper = [self.state_low, self.low], [self.state_high, self.high]
        if self.has_moves:
            lower.append(-self.rate_limits)
            upper.append(self.rate_limits)
        zeros = self.start.new_zeros(*self.batch, self.steps, outputs - self.state_size - self.n)
        return torch.cat([*lower, zeros - math.inf], -1), torch.cat([*upper, zeros], -1)

    def pack(self, path: Trajectory) -> Tensor:
        """Return z at each step, and at the end."""
        parts = [path.x, torch.cat([path.u, torch.zeros_like(path.u[..., :1, :])], -2)]
        if self.has_moves:
            applied = self.applied.unsqueeze(-2).expand_as(path.u[..., :1, :])
            parts.insert(1, torch.cat([applied, path.u], -2))
        return torch.cat(parts, -1)

    def unpack(self, z: Tensor) -> Trajectory:
        """Return the path that `pack` made z from."""
        return Trajectory(z[..., : self.m], z[..., :-1, -self.n :])

    def next_states(self, x: Tensor, u: Tensor) -> Tensor:
        """Return where every step leads. The dynamics see time first, and then the batch."""
        x, u = (part.movedim(-2, 0).contiguous() for part in (x, u))
        return self.functions.dynamics(x, u).movedim(0, -2)

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        """Return [next x; constraints] for every step."""
        following = self.next_states(x, u)
        if self.functions.constraints is None:
            return following
        return torch.cat([following, self.functions.constraints(following, u)], -1)

    def outputs(self, z: Array, advanced: Array) -> Array:
        """Return y for every step of packed paths, given what `advance` gives."""
        u = z[..., :-1, -self.n :]
        linear: list[Any] = [u, u - z[..., :-1, self.m : -self.n]] if self.has_moves else [u]
        return namespace(z).concatenate([advanced[..., : self.m], *linear, advanced[..., self.m :]], -1)

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `costs` and the `outputs` of packed paths."""
        x, u = self.unpack(z)
        return self.costs(z), self.outputs(z, self.advance(x[..., :-1, :], u))

    def typical_change(self, actions: np.ndarray) -> np.ndarray:
        """Return half of each action's range, (b, 1, n), or its size where the limits say nothing of that."""
        half = (self.array(self.high) - self.array(self.low)).max(1, keepdims=True) / 2
        own = 1 + abs(actions).max(1, keepdims=True)
        return np.where((half > 0) & (half < _WIDEST_RANGE * own), half, own)

    def costs(self, z: Tensor) -> Tensor:
        """Return the cost of each step, and then the final cost."""
        x, previous, u = z[..., :-1, :].split([self.m, self.state_size - self.m, self.n], -1)
        costs = self.functions.cost(x, u)
        if self.has_moves:
            costs = costs + (self.move_cost * (u - previous).square()).sum(-1)
        if self.functions.final_cost is None:
            return torch.nn.functional.pad(costs, (0, 1))
        return torch.cat([costs, self.functions.final_cost(z[..., -1, : self.m])[..., None]], -1)

    def excess(self, following: Tensor, u: Tensor) -> Tensor:
        """Return how far each step passes each state limit and constraint, or 0."""
        parts = [self.state_low - following, following - self.state_high]
        if self.functions.constraints is not None:
            parts.append(self.functions.constraints(following, u))
        return torch.cat(parts, -1).relu()

    def violation(self, path: Trajectory) -> Tensor:
        """Return the most by which each path passes a limit or a constraint."""
        excess = self.excess(path.x[..., 1:, :], path.u)
        if self.has_moves:
            moves = path.u - self.pack(path)[..., :-1, self.m : -self.n]
            excess = torch.cat([excess, moves.abs() - self.rate_limits], -1)
        return excess.amax((-2, -1))

    def score(self, path: Trajectory) -> tuple[Tensor, Tensor]:
        """Return each path's total cost and its violation. Both are infinite if the path is not finite."""
        cost = self.costs(self.pack(path)).sum(-1)
        violation = self.violation(path) if self.has_state_limits else torch.zeros_like(cost)
        finite = (cost + violation + path.x.sum((-2, -1))).isfinite()
        return cost.where(finite, math.inf), violation.where(finite, math.inf)

    def clip(self, u: Tensor, previous: Tensor, step: int) -> Tensor:
        """Return the nearest action to u within the rate limits and, above all, within the limits."""
        if self.has_moves:
            rate = self.rate_limits[..., step, :]
            u = u.clamp(previous - rate, previous + rate)
        return u.clamp(self.low[..., step, :], self.high[..., step, :])

    def roll_out(self, plan: Trajectory, K: Tensor | None = None) -> Trajectory:
        """Return the path under the plan's actions, less K times the state's departure from it, clipped."""
        states = [self.start.expand(*plan.u.shape[:-2], -1)]
        actions = [self.applied]
        plan = plan._replace(x=plan.x.expand(*plan.u.shape[:-2], -1, -1))
        planned = self.pack(plan)[..., : self.state_size]
        for t, u in enumerate(plan.u.unbind(-2)):
            if K is not None:
                state = torch.cat([states[t], actions[t].expand_as(u)], -1) if self.has_moves else states[t]
                u = u + torch.linalg.vecdot(K[..., t, :, :], (planned[..., t, :] - state).unsqueeze(-2))
            actions.append(self.clip(u, actions[t], t))
            states.append(self.functions.dynamics(states[t], actions[-1]))
        return Trajectory(torch.stack(states, -2), torch.stack(actions[1:], -2))

    def held_still(self, actions: Tensor) -> Trajectory:
        """Return a plan of these actions, within their limits, in which every state is the start."""
        x = self.start.unsqueeze(-2).expand(*self.batch, self.steps + 1, -1)
        return Trajectory(x, actions.clamp(self.low, self.high))

    def array(self, value: Tensor, leading: int = 0) -> np.ndarray:
        """Return a tensor in float64 NumPy, with one axis for the batch, after so many leading axes."""
        array = value.numpy(force=True).astype(float, copy=False)
        rest = value.shape[leading + len(self.batch) :]
        return array.reshape(*value.shape[:leading], math.prod(self.batch), *rest)

    def tensor(self, value: np.ndarray, leading: int = 0) -> Tensor:
        """Undo `array`. Booleans stay booleans."""
        shape = (*value.shape[:leading], *self.batch, *value.shape[leading + 1 :])
        dtype = torch.bool if value.dtype == bool else self.start.dtype
        return torch.from_numpy(value.reshape(shape)).to(self.start.device, dtype)
