"""Derivatives of a best path, from the conditions that make it best.

Those conditions are the Lagrangian's gradient, the dynamics, the start, and the limits that hold an action.
They are evaluated once more under autograd, which finds every parameter that a function uses. How the
path moves with them is a linear-quadratic problem, and so is its adjoint: one more sweep.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from tsallis_torch.control.trajectory.derivatives import Expansion, Quadratic, each_step, gradient, stages
from tsallis_torch.control.trajectory.problem import PathProblem, Trajectory
from tsallis_torch.control.trajectory.sweep import sweep


def needs_gradient(problem: PathProblem, start: Tensor, path: Trajectory) -> bool:
    """Return whether autograd follows the start, the limits, or anything that the functions use."""
    if not torch.is_grad_enabled():
        return False
    used = start, problem.low, problem.high, problem.dynamics(start, path.u[..., 0, :]), problem.terms(path)
    return any(value.requires_grad for value in used)


def attach(
    problem: PathProblem, start: Tensor, path: Trajectory, model: Expansion, costates: Tensor, free: Tensor
) -> Trajectory:
    """Return the best path as a differentiable function of all that defines it.

    Args:
        model: the expansion at the path, with the Lagrangian's curvature.
        costates: (..., steps, m): the slope of the cost to go after each step.
        free: the actions that no limit holds.
    """
    m = start.shape[-1]
    z = stages(path).requires_grad_()
    last = path.x[..., -1, :].clone().requires_grad_()
    following = each_step(problem.dynamics, z, m)
    lagrangian = problem.cost(z[..., :m], z[..., m:]) + (costates * following).sum(-1)
    final = last.new_zeros(()) if problem.final_cost is None else problem.final_cost(last)
    slopes = gradient(lagrangian, z, create_graph=True), gradient(final, last, create_graph=True)
    held_at = torch.where(path.u - problem.low <= problem.high - path.u, problem.low, problem.high)
    return Trajectory(*_BestPath.apply(path, model, free, start, following, *slopes, held_at))


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)


class _BestPath(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, path: Trajectory, model: Expansion, free: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        ctx.model, ctx.free = model, free
        return path.x.clone(), path.u.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_x: Tensor, grad_u: Tensor) -> tuple[Tensor | None, ...]:
        model, m = ctx.model, grad_x.shape[-1]
        stage = Quadratic(stages(Trajectory(grad_x, grad_u)), model.stage.curvature)
        final = Quadratic(grad_x[..., -1, :], model.final.curvature)
        room = torch.zeros_like(grad_u).masked_fill(ctx.free, math.inf)
        adjoint = sweep(Expansion(model.jacobians, stage, final), -room, room)

        F = model.jacobians[..., 0, :, :]
        states = [torch.zeros_like(final.slope)]
        actions = []
        for t in range(room.shape[-2]):
            actions.append(adjoint.k[..., t, :] - _times(adjoint.K[..., t, :, :], states[t]))
            states.append(_times(F[..., t, :, :], torch.cat([states[t], actions[t]], -1)))
        path = Trajectory(torch.stack(states, -2), torch.stack(actions, -2))
        costates = adjoint.value.slope + _times(adjoint.value.curvature, path.x)
        z = stages(path)
        pressure = stage.slope + _times(stage.curvature, z) + _times(F.mT, costates[..., 1:, :])
        grads = costates[..., 0, :], costates[..., 1:, :], z, states[-1], pressure[..., m:] * ~ctx.free
        # A problem that the loss leaves out, as it may one that did not converge, must not spread a NaN.
        unused = ~(grad_x.any((-2, -1)) | grad_u.any((-2, -1)))
        masks = [unused.view(unused.shape + (1,) * (grad.ndim - unused.ndim)) for grad in grads]
        return None, None, None, *(grad.masked_fill(mask, 0) for grad, mask in zip(grads, masks, strict=True))
