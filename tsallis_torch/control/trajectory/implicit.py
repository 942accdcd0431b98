"""What follows from a path being the best: its feedback gains, and its derivatives.

The conditions of optimality are the Lagrangian's gradient, the start, the dynamics and the active bounds.
They are evaluated once more under autograd, which finds every parameter that a function uses. The path moves
with them as the solution of a quadratic program does. That map is symmetric, so it serves both modes of
autograd.
"""

from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from tsallis_torch.control.riccati.gradients import is_tracked
from tsallis_torch.control.trajectory.derivatives import gradient, recording
from tsallis_torch.control.trajectory.qp import Bounds
from tsallis_torch.control.trajectory.search import Search
from tsallis_torch.control.trajectory.sweep import times

# Quadratic penalties that hold the active bounds, in multiples of the cost's scale.
_HOLDS_ACTION = 1e20
_HOLDS_OTHER = 1e9  # A larger one would drown the rest of the Hessian in its rounding.
_MAKES_DEFINITE = 1e6  # The derivatives hold the bounds exactly, and need only a minimum.
_SADDLE_CURVATURE = 1e-6  # Less negative curvature than this may be the penalties' rounding.
_EXACTLY = 1e-100  # As the scale of the bounds, it leaves them no tolerance.


class Optimum:
    """The end of a search.

    Attributes:
        K: The gains that keep the active bounds active, (b, steps, n, state size).
        is_minimum: Where the path is no saddle point or maximum.
    """

    def __init__(self, search: Search) -> None:
        self.search = search
        self.local = local = search.subproblem(np.arange(len(search.z)))
        self.hessian = local.curvature if local.exact is None else local.exact
        self.held = (search.multipliers != 0) | (local.lower == local.upper)
        self.unit = self.held * local.scale / local.reach**2
        strength = np.where(search.limits.is_action, _HOLDS_ACTION, _HOLDS_OTHER)
        feedback = local.sweep(self.hessian + local.penalty(strength * self.unit))
        self.is_minimum = local.has_minimum(feedback, _SADDLE_CURVATURE)
        self.K = np.nan_to_num(np.where(self.is_minimum[:, None, None, None], feedback.K, search.K))
        self.K[search.held_actions] = 0

    def attach(self, z: Tensor) -> Tensor:
        """Return the packed paths as a differentiable function of all that defines them."""
        search, problem = self.search, self.search.problem
        m = problem.state_size
        first = torch.cat([problem.start, problem.applied], -1)[..., :m]
        lower, upper = (end[..., search.limits.outputs] for end in problem.bounds(search.duals.shape[-1]))
        if not is_tracked(first, lower, upper, *problem.evaluate(z)):
            return z
        keep_graph = torch.is_grad_enabled()
        with recording():
            point = z.clone().requires_grad_()
            costs, outputs = problem.evaluate(point)
            lagrangian = costs.sum() + (problem.tensor(search.duals) * outputs).sum()
            slope = gradient(lagrangian, point, create_graph=keep_graph)
        following = torch.cat([first.unsqueeze(-2), outputs[..., :m]], -2)
        ends = upper.where(problem.tensor(search.multipliers > 0), lower)
        excess = (outputs[..., search.limits.outputs] - ends).where(problem.tensor(self.held), 0)
        anchor = slope.sum() + following.sum() + excess.sum()
        return z + _Response.apply(self, anchor, True, slope, following, excess)[0]

    def respond(self, *changes: Tensor) -> tuple[Tensor, ...]:
        """Return how the path, the costates and the multipliers follow changes of the three conditions."""
        problem, limits = self.search.problem, self.search.limits
        slope, gaps, excess = map(problem.array, changes)
        results = [np.zeros_like(part) for part in (slope, gaps, excess)]
        # A problem that the loss leaves out, as it may one that did not converge, must not spread a NaN.
        rows = np.flatnonzero(slope.any((1, 2)) | gaps.any((1, 2)) | excess.any((1, 2)))
        if len(rows):
            with np.errstate(all="ignore"):
                local = self.search.subproblem(rows)
                held, weights = self.held[rows], _MAKES_DEFINITE * self.unit[rows]
                slope, excess = slope[rows], excess[rows]
                slope[:, :-1] += times(local.bounded.mT, weights * excess)  # Centres the penalty.
                ends = np.where(held, -excess, -np.inf), np.where(held, -excess, np.inf)
                bounds = Bounds(local.bounded, *ends, _EXACTLY * local.reach, 0 * excess, limits.priority)
                feedback = local.sweep(self.hessian[rows] + local.penalty(weights))
                step = local.solve(feedback, slope, gaps[rows], bounds)
            for result, part in zip(results, step, strict=False):
                result[rows] = part
        return tuple(map(problem.tensor, results))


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
