"""One iteration of the MPC's search: a Riccati sweep gives precision, and sampling finds the basin.

The sampled plans are weighted as in Wang and others, "Variational Inference MPC using Tsallis Divergence",
2021.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from tsallis_torch.control.limits import half_range
from tsallis_torch.control.trajectory.derivatives import (
    Expansion,
    convex,
    expand_final,
    linearise,
    quadratic,
    stages,
)
from tsallis_torch.control.trajectory.problem import PathProblem, Trajectory
from tsallis_torch.control.trajectory.sweep import sweep
from tsallis_torch.entropy import exp_q
from tsallis_torch.modules.dynamics import DynamicsEnsemble

_LENGTHS = (1.0, 0.4, 0.1, 0.0)  # Of the sweep's step. The last is the old plan under the new feedback.
_DRAWS = 16  # Around the plan, and as many around its rival.
_KNOTS = 5  # A draw is straight between this many random points.
_SCALES = (0.2, 2.0)  # Of the smallest and the largest draw, over half the actions' range.
_ELITES = 4  # At q = 0.5, this many draws have any weight.


class Proposal(NamedTuple):
    """The best path so far, and the actions of a rival, which sampling improves until it may win."""

    path: Trajectory
    rival: Tensor


def improve(
    problem: PathProblem, x: Tensor, plan: Proposal, generator: torch.Generator, weights_q: float
) -> tuple[Proposal, Tensor]:
    """Return a better plan from x, and the Hessian of its cost in the first action."""
    path = plan.path
    step = sweep(_expand(problem, path), problem.low - path.u, problem.high - path.u)
    k, K = step.k.nan_to_num(0, 0, 0), step.K.nan_to_num(0, 0, 0)
    refined = torch.stack([path.u + length * k for length in _LENGTHS])
    noise = _smooth_noise(path.u, generator) * half_range(problem.low, problem.high)
    drawn = torch.cat([plan.rival[None], (torch.stack([path.u, plan.rival]) + noise).flatten(0, 1)])
    # Feedback would pull a draw back to the plan that it is meant to leave.
    gains = torch.cat([K.expand(len(refined), *K.shape), K.new_zeros(len(drawn), *K.shape)])
    paths = problem.roll_out(x, Trajectory(path.x, torch.cat([refined, drawn])), gains)
    costs = problem.total(paths)
    least, index = costs.min(0)
    best = paths.pick(index)
    if not least.isfinite().all():
        problem.check_finite(best)
    rival = _blend(paths.u[len(refined) :], costs[len(refined) :], weights_q)
    return Proposal(best, rival), step.theta_uu[..., 0, :, :]


def _expand(problem: PathProblem, path: Trajectory) -> Expansion:
    """Return the problem near a path, which need not obey the dynamics."""
    z, m = stages(path), path.x.shape[-1]
    if isinstance(problem.dynamics, DynamicsEnsemble):
        following = problem.dynamics(z[..., :m], path.u)
        jacobians = problem.dynamics.jacobians(z)
    else:
        following, jacobians = linearise(problem.dynamics, z, m)
        jacobians = jacobians.unsqueeze(-3)
    stage = quadratic(lambda z: problem.cost(z[..., :m], z[..., m:]), z)
    final = expand_final(problem, path)
    return Expansion(jacobians, convex(stage), convex(final), gaps=following - path.x[..., 1:, :])


def _smooth_noise(like: Tensor, generator: torch.Generator) -> Tensor:
    """Return (draws, 2, ..., steps, n) at mixed scales. A batch shares them, so its size changes no plan."""
    steps, n = like.shape[-2:]
    knots = torch.randn(2 * _DRAWS, n, _KNOTS, generator=generator, dtype=torch.float32, device="cpu")
    smallest, largest = map(math.log10, _SCALES)
    scales = torch.logspace(smallest, largest, 2 * _DRAWS, device="cpu")
    noise = interpolate(knots, steps, mode="linear", align_corners=True).mT * scales[:, None, None]
    return noise.reshape(_DRAWS, 2, *[1] * (like.ndim - 2), steps, n).to(like)


def _blend(actions: Tensor, costs: Tensor, q: float) -> Tensor:
    """Return the mean of the draws, weighted by the q-exponential of their costs. It is 0 if all failed."""
    best = costs.topk(_ELITES + 1, 0, largest=False).values
    excess = ((costs - best[0]) / (best[-1] - best[0])).nan_to_num(0, math.inf)
    weights = exp_q(-2 * excess, q) * costs.isfinite()
    return ((weights / weights.sum(0))[..., None, None] * actions).nansum(0)
