"""What follows from a path being the best: its feedback gains, and its derivatives.

The conditions of optimality are the Lagrangian's gradient, the start, the dynamics and the active bounds.
They are evaluated once more under autograd, which finds every parameter that a function uses. The path moves
with them as the solution of a quadratic program does. That map is symmetric, so it serves both modes of
autograd.
"""

from copy import copy
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from tsallis_torch.control.riccati.algebra import times
from tsallis_torch.control.riccati.gradients import is_tracked
from tsallis_torch.control.trajectory.derivatives import gradient, recording
from tsallis_torch.control.trajectory.problem import as_array
from tsallis_torch.control.trajectory.qp import solve_qp
from tsallis_torch.control.trajectory.search import Search
from tsallis_torch.control.trajectory.subproblem import Subproblem, total

# Quadratic penalties that hold the active bounds, in multiples of the cost's scale.
_HOLDS_ACTION = 1e20
_HOLDS_OTHER = 1e9  # A larger one would drown the rest of the Hessian in its rounding.
_MAKES_DEFINITE = 1e6  # The derivatives hold the bounds exactly, and need only a minimum.
_SADDLE_CURVATURE = 1e-6  # Less negative curvature than this may be the penalties' rounding.


class Optimum:
    """The end of a search.

    Attributes:
        K: The gains that keep the active bounds active, (steps, b, n, state size).
        is_minimum: Where the path is no saddle point or maximum.
    """

    def __init__(self, search: Search) -> None:
        self.search, problem = search, search.problem
        self.local = local = search.local or Subproblem(problem, search.z.copy(), search.duals, exact=True)
        self.hessian = local.curvature if local.hessian is None else local.hessian
        self.unit = search.held * local.scale / local.reach**2
        penalty = _HOLDS_OTHER * self.unit
        penalty[..., problem.action_outputs] *= _HOLDS_ACTION / _HOLDS_OTHER
        feedback = local.sweep(self.hessian, penalty)
        self.is_minimum = local.has_minimum(feedback, _SADDLE_CURVATURE)
        self.K = np.nan_to_num(np.where(self.is_minimum[:, None, None], feedback.K, search.K))
        self.K[search.held[..., problem.action_outputs]] = 0

    def attach(self, z: Tensor) -> Tensor:
        """Return the paths as a differentiable function of all that defines them."""
        search, problem = self.search, self.search.problem
        first, lower, upper, _ = problem.tracked
        if not is_tracked(first, lower, upper, problem.costs(z), problem.outputs(z)):
            return z
        keep_graph = torch.is_grad_enabled()
        with recording():
            point = z.clone().requires_grad_()
            outputs = problem.outputs(point)
            lagrangian = problem.costs(point).sum() + (problem.tensor(search.duals) * outputs).sum()
            slope = gradient(lagrangian, point, create_graph=keep_graph)
        following = torch.cat([first[..., -problem.state_size :], outputs[..., problem.state_outputs]])
        ends = upper.where(problem.tensor(search.multipliers) > 0, lower)
        excess = (outputs - ends).where(problem.tensor(search.held) > 0, 0)
        anchor = slope.sum() + following.sum() + excess.sum()
        return z + _Response.apply(self, anchor, True, slope, following, excess)[0]

    @np.errstate(all="ignore")
    def respond(self, *changes: Tensor) -> tuple[Tensor, ...]:
        """Return how the path, the costates and the multipliers follow changes of the three conditions."""
        local, weights = copy(self.local), _MAKES_DEFINITE * self.unit
        local.slope, local.gaps, excess = map(as_array, changes)
        # A problem that the loss leaves out, as it may one that did not converge, must not spread a NaN.
        unused = total(abs(local.slope)) + total(abs(local.gaps)) + total(abs(excess)) == 0
        held = self.search.held & ~unused[:, None]
        local.slope[:-1] += times(local.jacobian.mT, weights * excess)  # Centres the penalty.
        ends = np.where(held, -excess, -np.inf), np.where(held, -excess, np.inf)
        step = solve_qp(local, local.sweep(self.hessian, weights), ends, 0 * excess, exact=True)
        return tuple(self.search.problem.tensor(np.where(unused[:, None], 0, part)) for part in step[:3])


class _Response(torch.autograd.Function):
    """`Optimum.respond`, with its own derivatives. Those of the optimum itself flow to `anchor`, and raise.

    Where `at_optimum`, the inputs are the conditions and not their changes, so the value is 0.
    """

    @staticmethod
    def forward(
        ctx: Any, optimum: Optimum, anchor: Tensor, at_optimum: bool, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.optimum = optimum
        ctx.save_for_backward(anchor)
        return tuple(map(torch.zeros_like, inputs)) if at_optimum else optimum.respond(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (anchor,) = ctx.saved_tensors
        refusal = _NoSecondDerivative.apply(anchor)
        responses = _Response.apply(ctx.optimum, anchor, False, *grads)
        return None, None, None, *(response + refusal for response in responses)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, ...]:
        return ctx.optimum.respond(*tangents[3:])


class _NoSecondDerivative(torch.autograd.Function):
    """Gives 0, and raises if it is differentiated."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor) -> Tensor:
        return torch.zeros_like(anchor)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise RuntimeError(
            "solve_trajectory has first derivatives only. For a second, take finite differences of the first."
        )

    jvp = backward
