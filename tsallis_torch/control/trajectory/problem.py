"""A caller's dynamics, costs and limits, as one function of each step.

The optimiser works in NumPy, in float64. Its arrays are (..., steps, b, size), for a batch of b problems, and
axes for candidates or derivatives go in front. A path has a row z for each step, and a last one whose action
is 0. Each limit is a bound on one of a step's outputs y:

    z = [previous u; x; u]        y = [u - previous u; u; next x; constraints]

The first block of both is empty unless moves are weighed or limited. The optimiser's state is all of z but
the action, and y holds its next value.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tsallis_torch.control.limits import Terms
from tsallis_torch.control.riccati.arrays import Array, namespace

_WIDEST_RANGE = 1e4  # Limits that are this many times wider than an action say nothing of its size.

Stage = Callable[..., Tensor]


@dataclass(eq=False)
class Functions:
    """The caller's functions.

    Attributes:
        reference: A last argument for the costs.
        for_mpc: An MPC takes an ensemble's disagreement as multiplicative noise.
        jacobians: `DynamicsEnsemble.jacobians`, if the dynamics are one. It is faster than autograd.
    """

    dynamics: Stage
    cost: Stage
    final_cost: Stage | None = None
    constraints: Stage | None = None
    reference: Tensor | None = None
    for_mpc: bool = False
    jacobians: Callable[[Tensor], Tensor] | None = None

    def call(self, name: str, x: Tensor, *others: Tensor) -> Tensor:
        """Call a function, and raise ValueError if it fails or gives the wrong shape."""
        extra = () if self.reference is None or name not in ("cost", "final_cost") else (self.reference,)
        try:
            result = getattr(self, name)(x, *others, *extra)
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            cause = str(error).rstrip(".")
            raise ValueError(f"{name} failed with '{cause}' {_describe(x, *others)}") from error
        if not isinstance(result, Tensor):
            raise ValueError(f"{name} returned a {type(result).__name__}; it must return a torch tensor.")
        wanted = x.shape if name == "dynamics" else x.shape[:-1]
        if (result.shape[:-1] if name == "constraints" else result.shape) != wanted:
            sizes = ", ".join(map(str, wanted)) + (", k" if name == "constraints" else "")
            found = tuple(result.shape)
            raise ValueError(f"{name} returned shape {found} and not ({sizes}) {_describe(x, *others)}")
        if name == "dynamics" and result.dtype != x.dtype:
            raise ValueError(f"dynamics returned {result.dtype} for x in {x.dtype}; use one dtype.")
        return result


class Data(NamedTuple):
    """The numbers that define each problem, as arrays or as the caller's differentiable tensors.

    Attributes:
        first: [applied; start], (1, b, n + m).
        lower, upper: The bounds of y.
        move_cost: The weights of y's first block.
    """

    first: Any
    lower: Any
    upper: Any
    move_cost: Any


@dataclass(eq=False)
class PathProblem:
    """What to minimise, from the states `start`, over actions of the given shape, (*batch, steps, n).

    Args:
        applied: The action before the first. If it is None, the first move is free.
        follows: (*batch): the problems for which `applied` counts. None is all.
    """

    functions: Functions
    terms: Terms
    start: Tensor
    shape: tuple[int, ...]
    applied: Tensor | None = None
    follows: Tensor | None = None

    def __post_init__(self) -> None:
        self.batch, (self.steps, self.n) = self.shape[:-2], self.shape[-2:]
        self.m = self.start.shape[-1]
        self.rows = np.arange(math.prod(self.batch))  # The problems' places in the batch that functions see.
        self.dtype = np.dtype(f"f{self.start.itemsize}")
        self.has_state_limits = self.terms.state_low is not None or self.functions.constraints is not None
        self.moves = 0 if self.terms.move_cost is None and self.terms.rate_limits is None else self.n
        self.state_size = self.moves + self.m
        self.action_outputs = slice(self.moves, self.moves + self.n)
        self.state_outputs = slice(self.n, self.n + self.state_size)
        self.tracked = Data(*map(self.from_caller, self._gather()))
        self.data = Data(*map(as_array, self.tracked))
        self.priority = np.zeros(self.data.lower.shape[-1])  # Where bounds conflict, the lowest give way.
        self.priority[: self.moves], self.priority[self.action_outputs] = 1, 2

    def _gather(self) -> Data:
        """Return the data in the caller's layout."""
        terms, actions, states = self.terms, self.shape, (*self.shape[:-1], self.m)
        low, high = (self._spread("limits", end, 0, actions) for end in (terms.low, terms.high))
        lower = [low, self._spread("state_limits", terms.state_low, -math.inf, states)]
        upper = [high, self._spread("state_limits", terms.state_high, math.inf, states)]
        applied = self._spread("applied", self.applied, 0, (*self.batch, self.n))
        first = torch.cat([applied, self.start.expand(*self.batch, -1)], -1).unsqueeze(-2)
        weights = low[..., :0]
        if self.moves:
            counts = torch.ones_like(low, dtype=torch.bool)
            counts[..., 0, :] = self.applied is not None if self.follows is None else self.follows[..., None]
            weights = self._spread("move_cost", terms.move_cost, 0, actions).where(counts, 0)
            rates = self._spread("rate_limits", terms.rate_limits, math.inf, actions).where(counts, math.inf)
            lower.insert(0, -rates)
            upper.insert(0, rates)
        if self.functions.constraints is not None:
            x = first[..., self.n :].expand(states)
            u = first[..., : self.n].clamp(low, high)
            zeros = torch.zeros_like(self.functions.call("constraints", x[None], u[None])[0])
            lower.append(zeros - math.inf)
            upper.append(zeros)
        return Data(first, torch.cat(lower, -1), torch.cat(upper, -1), weights)

    def _spread(self, name: str, value: Tensor | None, default: float, shape: tuple[int, ...]) -> Tensor:
        if value is None:
            return self.start.new_full(shape, default)
        try:
            return value.to(self.start).expand(shape)
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}; pass {name} that broadcast to {shape}, such as a "
                f"number or one for each {'state' if name == 'state_limits' else 'action'}."
            ) from None

    def tensor(self, value: np.ndarray) -> Tensor:
        """Return a copy of an array, in the caller's dtype and on the caller's device."""
        return torch.from_numpy(value.astype(self.dtype, order="C")).to(self.start.device)

    def from_caller(self, value: Tensor) -> Tensor:
        """Return (*batch, steps, size) as (steps, b, size)."""
        return value.reshape(len(self.rows), *value.shape[-2:]).transpose(0, 1)

    def to_caller(self, value: Tensor) -> Tensor:
        """Return (steps, b, ...) as (*batch, steps, ...)."""
        return value.transpose(0, 1).contiguous().view(*self.batch, len(value), *value.shape[2:])

    def take(self, rows: np.ndarray) -> Self:
        """Return some of the problems."""
        return self if len(rows) == len(self.rows) else self._part(rows, self._is_uniform)

    def _part(self, rows: np.ndarray, alone: bool) -> Self:
        part = copy(self)
        part.data = Data(*(value[:, rows] for value in self.data))
        part.rows = np.arange(len(rows)) if alone else self.rows[rows]
        part.batch = (*[1] * (len(self.batch) - 1), len(rows)) if alone else self.batch
        return part

    @cached_property
    def _is_uniform(self) -> bool:
        """Whether the functions take a part of the batch, and so hold no parameter for each problem."""
        try:
            self._part(np.arange(1), alone=True).check_shapes()
        except ValueError:
            return False
        return True

    def check_shapes(self) -> None:
        """Raise ValueError unless the functions keep leading dimensions, and give what they should."""
        # One more axis, as the solver will add. Its length matches no other, so no mix-up broadcasts.
        taken = {*self.batch, self.steps, self.steps + 1, self.m, self.n}
        length = min(set(range(2, len(taken) + 3)) - taken)
        z = np.repeat(self.held_still()[None], length, 0)
        self.call("dynamics", *self.split(z[:, 0]))
        self.score(z)

    def call(self, name: str, *inputs: Array) -> Array:
        """Return what one of the caller's functions gives. The inputs and the result are (..., b, size)."""
        *leading, count, _ = inputs[0].shape
        whole = math.prod(self.batch)
        given = [self.tensor(part) if isinstance(part, np.ndarray) else part for part in inputs]
        if name == "dynamics":  # They may view their arguments in other shapes.
            given = [part.contiguous() for part in given]
        if count < whole:  # The problems that are left out get copies of the first one's inputs.
            rows = torch.from_numpy(self.rows).to(self.start.device)
            given = [part[..., [0] * whole, :].detach().index_copy(-2, rows, part) for part in given]
        if len(self.batch) != 1:
            given = [part.view(*leading, *self.batch, -1) for part in given]
        if name in ("cost", "constraints") and self.batch:  # They see time after the batch.
            time = len(leading) - 1
            result: Any = self.functions.call(name, *(part.movedim(time, -2) for part in given))
            result = result.movedim(time + len(self.batch), time)
        else:
            result = self.functions.call(name, *given)
        if isinstance(inputs[0], np.ndarray):
            result = as_array(result)
        result = result.reshape(*leading, whole, -1)
        return result if count == whole else result[..., self.rows.tolist(), :]

    def split(self, z: Array) -> tuple[Array, Array]:
        """Return x and u, from rows of z or of [x; u]."""
        return z[..., -self.m - self.n : -self.n], z[..., -self.n :]

    def pack(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the path from the start through the states x, under the actions u within their limits."""
        z = np.zeros((self.steps + 1, len(self.rows), self.state_size + self.n))
        z[:-1, :, -self.n :] = np.clip(u, *self.action_limits)
        z[1:, :, self.moves : -self.n] = x
        z[1:, :, : self.moves] = z[:-1, :, self.state_size :][..., : self.moves]
        z[:1, :, : -self.n] = self.data.first[..., -self.state_size :]
        return z

    def held_still(self, u: np.ndarray | None = None) -> np.ndarray:
        """Return a plan in which every state is the start, and the actions are u or else the applied ones."""
        return self.pack(self.data.first[..., self.n :], self.data.first[..., : self.n] if u is None else u)

    @property
    def action_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high ends."""
        return self.data.lower[..., self.action_outputs], self.data.upper[..., self.action_outputs]

    def typical_change(self, u: np.ndarray) -> np.ndarray:
        """Return half of each action's range, (1, b, n), or its size where the limits say nothing of that."""
        low, high = self.action_limits
        half = (high - low).max(0, keepdims=True) / 2
        own = 1 + abs(u).max(0, keepdims=True)
        return np.where((half > 0) & (half < _WIDEST_RANGE * own), half, own)

    def advance(self, stages: Array, following: Array | None = None) -> Array:
        """Return [next x; constraints] for every step. The dynamics give the next states, unless known."""
        x, u = self.split(stages)
        following = self.call("dynamics", x, u) if following is None else following
        if self.functions.constraints is None:
            return following
        return namespace(x).concatenate([following, self.call("constraints", following, u)], -1)

    def outputs(self, z: Array, advanced: Array | None = None) -> Array:
        """Return y for every step, given what `advance` gives, if that is known."""
        stages = z[..., :-1, :, :]
        advanced = self.advance(stages) if advanced is None else advanced
        return namespace(z).concatenate([self._moves(stages), stages[..., -self.n :], advanced], -1)

    def _moves(self, z: Array) -> Array:
        return z[..., self.state_size : self.state_size + self.moves] - z[..., : self.moves]

    def own_costs(self, z: Array) -> Array:
        """Return what the caller's functions charge for each step, and at the end, (..., steps + 1, b, 1)."""
        costs = self.call("cost", *self.split(z[..., :-1, :, :]))
        if self.functions.final_cost is None:
            final = namespace(z).zeros_like(costs[..., :1, :, :])
        else:
            final = self.call("final_cost", z[..., -1:, :, -self.m - self.n : -self.n])
        return namespace(z).concatenate([costs, final], -3)

    def costs(self, z: Array) -> Array:
        """Return the `own_costs` with those of the moves, (..., steps + 1, b)."""
        costs = self.own_costs(z)[..., 0]
        if self.moves:
            weights = (self.data if isinstance(z, np.ndarray) else self.tracked).move_cost
            costs[..., :-1, :] += (weights * self._moves(z[..., :-1, :, :]) ** 2).sum(-1)
        return costs

    def violation(self, z: np.ndarray) -> np.ndarray:
        """Return the most by which each path passes a limit or a constraint."""
        y = self.outputs(z, self.advance(z[..., :-1, :, :], self.split(z[..., 1:, :, :])[0]))
        return np.maximum(self.data.lower - y, y - self.data.upper).max(-3).max(-1, initial=0)

    def score(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each path's total cost and its violation. Both are infinite if the path is not finite."""
        cost = self.costs(z).sum(-2)
        violation = self.violation(z) if self.has_state_limits else np.zeros_like(cost)
        finite = np.isfinite(cost.astype(self.dtype) + violation + z.sum(-3).sum(-1))
        return np.where(finite, cost, np.inf), np.where(finite, violation, np.inf)

    def clip(self, u: np.ndarray, previous: np.ndarray, step: int) -> np.ndarray:
        """Return the nearest action to u within the rate limits and, above all, within the limits."""
        lower, upper = self.data.lower[step], self.data.upper[step]
        if self.moves:
            u = u.clip(previous + lower[:, : self.n], previous + upper[:, : self.n])
        return np.minimum(np.maximum(u, lower[:, self.action_outputs]), upper[:, self.action_outputs])

    def roll_out(self, plan: np.ndarray, K: np.ndarray | None = None) -> np.ndarray:
        """Return the path under the plan's actions, less K times the state's departure from it, clipped."""
        z = plan.copy()
        previous, x, actions = np.split(np.moveaxis(z, -3, 0), [self.moves, self.state_size], -1)
        for t, u in enumerate(actions[:-1]):
            if K is not None:
                departure = (z[..., t, :, :] - plan[..., t, :, :])[..., : self.state_size, None]
                u -= (K[..., t, :, :, :] @ departure)[..., 0]
            u[:] = self.clip(u, previous[t], t)
            x[t + 1] = self.call("dynamics", x[t], u)
            previous[t + 1] = u[..., : self.moves]
        return z


def as_array(value: Tensor) -> np.ndarray:
    """Return a copy of a tensor in NumPy, in float64."""
    return value.numpy(force=True).astype(float, order="C")


def _describe(*inputs: Tensor) -> str:
    given = " and ".join(
        f"{key} of shape {tuple(part.shape)}" for key, part in zip("xu", inputs, strict=False)
    )
    return (
        f"for {given}, in {inputs[0].dtype}. It must take any leading dimensions, as in x[..., 0], and x "
        "must have the whole batch's shape."
    )
