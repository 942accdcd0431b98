"""Random plans, which propose starts in basins that the optimiser would not reach by itself.

They are drawn around the plan and around a second one, the mean of the last draws. That is weighted as in
Wang and others, "Variational Inference MPC using Tsallis Divergence", 2021.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from tsallis_torch.control.limits import half_range
from tsallis_torch.control.trajectory.problem import Trajectory
from tsallis_torch.control.trajectory.search import Search
from tsallis_torch.entropy import exp_q

_DRAWS = 16  # Around the plan, and as many around the mean of the last draws.
_SPLINE_KNOTS = 5  # A draw is straight between this many random points.
_SCALES = (0.2, 2.0)  # Of the smallest and the largest draw, over half the actions' range.
_ELITES = 4  # At q = 0.5, this many draws have any weight.


def propose(
    search: Search, due: np.ndarray, mean: Tensor, generator: torch.Generator, weights_q: float
) -> Tensor:
    """Restart each due problem whose plan a random one beats, and return the draws' next mean."""
    problem = search.problem
    plan = search.plan
    noise = _smooth_noise(plan.u, generator) * half_range(problem.low, problem.high)
    actions = torch.cat([plan.u[None], mean[None], (torch.stack([plan.u, mean]) + noise).flatten(0, 1)])
    gains = actions.new_zeros(*actions.shape, problem.state_size)
    gains[0] = search.feedback()  # Feedback would pull a draw back to the plan that it is meant to leave.
    paths = problem.roll_out(Trajectory(plan.x, actions), gains)
    costs, violations = problem.score(paths)
    # A draw may pass the limits no more than the plan does. If the plan cannot meet them, that comes first.
    costs = costs.where(violations <= violations[0], math.inf)
    costs = violations.where(problem.tensor(search.relaxed), costs)
    index = costs.argmin(0)
    best = Trajectory(*(part.take_along_dim(index[None, ..., None, None], 0)[0] for part in paths))
    search.restart(due & (problem.array(index) > 0), best)
    return _blend(paths.u[1:], costs[1:], weights_q).where(problem.tensor(due)[..., None, None], mean)


def _smooth_noise(like: Tensor, generator: torch.Generator) -> Tensor:
    """Return (draws, 2, ..., steps, n) at mixed scales. A batch shares them, so its size changes no plan."""
    steps, n = like.shape[-2:]
    knots = torch.randn(2 * _DRAWS, n, _SPLINE_KNOTS, generator=generator, dtype=torch.float32, device="cpu")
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
