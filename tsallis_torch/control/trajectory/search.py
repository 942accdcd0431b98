"""Improve a batch of paths until each is a local minimum of its cost.

Each iteration finds two steps. The cautious one, of iLQR, ignores the dynamics' curvature and makes the
cost convex, so it leads downhill from anywhere. Newton's uses every curvature, so it ends the search in a
few iterations and gives the exact derivatives. One rollout tries several lengths of both.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tsallis_torch.control.trajectory.derivatives import (
    Expansion,
    Quadratic,
    convex,
    each_step,
    expand_final,
    quadratic,
    stages,
)
from tsallis_torch.control.trajectory.problem import PathProblem, Trajectory
from tsallis_torch.control.trajectory.reuse import Derivatives
from tsallis_torch.control.trajectory.sweep import Sweep, sweep

_ITERATIONS = 200
_LENGTHS = (1.0, 0.5, 0.2, 0.04)
_LEAST_DAMPING = 1e-3
_MOST_DAMPING = 1e8
_NUDGES = 2  # Off a saddle point or a maximum, each by this share of an action:
_NUDGE = 1e-2


class Directions(NamedTuple):
    """The two steps from a path. `model` is Newton's, or the cautious one where Newton's has no minimum."""

    cautious: Sweep
    newton: Sweep
    model: Expansion

    @property
    def K(self) -> Tensor:
        """The gains of `model`."""
        return _where(self.newton.definite, self.newton.K, self.cautious.K)


def _where(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return chosen.where(mask.view(mask.shape + (1,) * (chosen.ndim - mask.ndim)), other)


def find_steps(
    derivatives: Derivatives, path: Trajectory, damping: Tensor | None = None, active: Tensor | None = None
) -> Directions:
    """Expand the problem along the path, and sweep back through it."""
    problem = derivatives.problem
    jacobians = derivatives.jacobians(path).unsqueeze(-3)
    stage, convex_stage = derivatives.stage(path)
    final = expand_final(problem, path)
    safe = Expansion(jacobians, convex_stage, convex(final))
    cautious = sweep(safe, problem.low - path.u, problem.high - path.u, damping, active)

    bend = path.x.new_zeros(())
    if path is derivatives.first or not derivatives.linear:
        costates = cautious.value.slope[..., 1:, :]
        m = costates.shape[-1]
        bend = quadratic(lambda z: (costates * each_step(problem.dynamics, z, m)).sum(-1), stages(path))[1]
    if bend.any():
        derivatives.linear = False
    elif safe.stage.curvature is stage.curvature and safe.final is final:
        return Directions(cautious, cautious, safe)
    stage = Quadratic(stage.slope, stage.curvature + bend)
    # Newton's step keeps the same actions at their limits, since its Q-function may have no minimum.
    low, high = (cautious.k.masked_fill(cautious.free, end) for end in (-math.inf, math.inf))
    newton = sweep(Expansion(jacobians, stage, final), low, high, active=active)
    stage, final = (
        Quadratic(exact.slope, _where(newton.definite, exact.curvature, mended.curvature))
        for exact, mended in ((stage, safe.stage), (final, safe.final))
    )
    return Directions(cautious, newton, Expansion(jacobians, stage, final))


def _candidates(problem: PathProblem, path: Trajectory, steps: Directions) -> Trajectory:
    """Return the paths after each length of each step. The first is the whole of the better step."""
    moves = [(_where(steps.newton.definite, steps.newton.k, steps.cautious.k), steps.K)]
    if steps.newton is not steps.cautious:
        moves.append((steps.cautious.k, steps.cautious.K))
    actions = torch.stack([torch.stack([path.u + length * k for k, _ in moves]) for length in _LENGTHS])
    gains = torch.stack([K for _, K in moves])
    paths = problem.roll_out(path.x[..., 0, :], Trajectory(path.x, actions), gains)
    return Trajectory(*(part.flatten(0, 1) for part in paths))


def _rounding(problem: PathProblem, path: Trajectory, model: Expansion) -> Tensor:
    """Return the least change of the total cost that is more than rounding."""
    eps = torch.finfo(path.x.dtype).eps
    size = problem.terms(path).abs().sum(-1)
    for cost, point in ((model.stage, stages(path)), (model.final, path.x[..., -1, :])):
        # The states are rounded too, which is all that is left where the least cost is 0.
        moved = (cost.slope * point).abs() + eps * cost.curvature.diagonal(0, -2, -1).abs() * point.square()
        size = size + moved.reshape(*size.shape, -1).sum(-1)
    return 4 * eps * size


def search(problem: PathProblem, path: Trajectory) -> tuple[Trajectory, Tensor, Tensor]:
    """Return the best paths found, their gains, and which problems converged."""
    cost = problem.total(path)
    damping = torch.zeros_like(cost)
    nudges = torch.zeros_like(cost)
    converged = done = nearly = torch.zeros_like(cost, dtype=torch.bool)
    K = path.u.new_zeros(*path.u.shape, path.x.shape[-1])
    root_eps = torch.finfo(cost.dtype).eps ** 0.5
    derivatives = Derivatives(problem, path)
    for _ in range(_ITERATIONS):
        steps = find_steps(derivatives, path, damping, ~done)
        K = _where(done, K, steps.K)
        rounding = _rounding(problem, path, steps.model)
        # A cost with no minimum falls until it nearly overflows, where any step would pass for rounding.
        done = done | ~rounding.isfinite()
        decrease = steps.cautious.decrease.abs()
        undamped = damping == 0
        flat = undamped & (decrease <= rounding) & ~done
        # A cost such as 1 - cos(x) rounds more than its size shows, and no step lowers it near the end.
        short = (steps.cautious.k.abs() <= 10 * root_eps * (1 + path.u.abs())).all((-2, -1))
        nearly = torch.where(undamped, short | (decrease <= 100 * rounding), nearly)

        candidates = _candidates(problem, path, steps)
        costs = problem.total(candidates)
        least, index = costs.min(0)
        # So near the minimum the cost cannot rank the steps, but the whole step still sharpens the actions.
        whole = (flat | (undamped & nearly)) & (costs[0] <= least.minimum(cost) + rounding)
        better = least < cost
        moved = (better | whole) & ~done
        index = index.masked_fill(whole, 0)
        path = Trajectory(*(_where(moved, *pair) for pair in zip(candidates.pick(index), path, strict=True)))

        settled = flat | (nearly & ~better & ~done)
        saddle = settled & ~steps.newton.definite & (nudges < _NUDGES)
        if saddle.any():
            path = _nudged(problem, path, steps.cautious.K, saddle)
            nudges = nudges + saddle
        cost = problem.total(path)
        damping = torch.where(better | settled, damping / 100, (10 * damping).clamp(min=_LEAST_DAMPING))
        damping = damping.masked_fill((damping < _LEAST_DAMPING) | settled | done, 0)
        converged = converged | (settled & ~saddle)
        done = done | converged | (damping > _MOST_DAMPING)
        if done.all():
            break
    return path, K, converged


def _nudged(problem: PathProblem, path: Trajectory, K: Tensor, chosen: Tensor) -> Trajectory:
    """Return the paths with the chosen problems' actions raised a little, and unevenly, to break symmetry."""
    shape = path.u.shape[-2:]
    direction = 1 + K.new_tensor(range(shape.numel())).square().sin().view(shape) / 2
    size = _NUDGE * (problem.high - problem.low).minimum(1 + path.u.abs())
    size = size.where(path.u < problem.high, -size)
    moved = problem.roll_out(path.x[..., 0, :], Trajectory(path.x, path.u + size * direction), K)
    chosen = chosen & problem.total(moved).isfinite()
    return Trajectory(*(_where(chosen, *pair) for pair in zip(moved, path, strict=True)))
