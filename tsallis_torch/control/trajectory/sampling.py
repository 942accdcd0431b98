"""Random plans, which propose starts in basins that the optimiser would not reach by itself.

They are drawn around the plan and around a second one, the mean of the last draws. That is weighted as in
Wang and others, "Variational Inference MPC using Tsallis Divergence", 2021.
"""

import numpy as np
import torch

from tsallis_torch.control.trajectory.search import Search
from tsallis_torch.entropy import exp_q

_LENGTHS = np.array([1.0, 0.4, 0.1, 0.0])  # To try, of a step that the search took untested.
_DRAWS = 16  # Around the plan, and as many around the mean of the last draws.
_SPLINE_KNOTS = 5  # A draw is straight between this many random points.
_SCALES = np.geomspace(0.2, 2.0, 2 * _DRAWS)  # Of the draws, over half the actions' range.
_ELITES = 4  # At q = 0.5, this many draws have any weight.


def propose(
    search: Search, due: np.ndarray, mean: np.ndarray, generator: np.random.Generator, weights_q: float
) -> np.ndarray:
    """Restart each due problem from the best of several rollouts, and return the draws' next mean.

    The rollouts are of the search's step at each length, then of the mean, and then of the draws.
    """
    problem, tried = search.problem, len(_LENGTHS)
    low, high = problem.action_limits
    size = np.where(high - low < np.inf, (high - low) / 2, 1)
    plans = np.repeat(search.z[None], tried + 1 + 2 * _DRAWS, 0)
    plans[:tried] += (_LENGTHS - 1)[:, None, None, None] * search.untested
    actions = plans[:, :-1, :, -problem.n :]
    actions[tried::2], actions[tried + 1 :: 2] = mean, actions[tried - 1]
    actions[tried + 1 :] += size * _smooth_noise(problem.steps, problem.n, generator)
    gains = np.zeros((len(plans), *search.K.shape))
    gains[:tried] = search.feedback()  # It would pull a draw back to the plan that it is meant to leave.
    paths = problem.roll_out(plans, gains)
    costs, violations = problem.score(paths)
    # A draw may pass the limits no more than the plan does. If the plan cannot meet them, that comes first.
    costs = np.where(violations <= violations[0], costs, np.inf)
    costs = np.where(search.relaxed & problem.has_state_limits, violations, costs)
    index, found = costs.argmin(0), costs.min(0) < np.inf
    best = np.take_along_axis(paths, index[None, None, :, None], 0)[0]
    search.restart(due & found & ((index > 0) | (not problem.has_state_limits)), best)
    search.blend[due & ~found] = np.inf
    return np.where(due[:, None], _blend(paths[tried:, :-1, :, -problem.n :], costs[tried:], weights_q), mean)


def _smooth_noise(steps: int, n: int, generator: np.random.Generator) -> np.ndarray:
    """Return (draws, steps, 1, n) at mixed scales. A batch shares them, so its size changes no plan."""
    knots = generator.standard_normal((len(_SCALES), _SPLINE_KNOTS, n)) * _SCALES[:, None, None]
    distances = np.linspace(0, _SPLINE_KNOTS - 1, steps)[:, None] - np.arange(_SPLINE_KNOTS)
    return ((1 - abs(distances)).clip(0) @ knots)[:, :, None]


def _blend(actions: np.ndarray, costs: np.ndarray, q: float) -> np.ndarray:
    """Return the mean of the draws, weighted by the q-exponential of their costs. It is 0 if all failed."""
    best = np.sort(costs, 0)
    excess = np.fmax((costs - best[0]) / (best[_ELITES] - best[0]), 0)
    weights = exp_q(torch.from_numpy(-2 * excess), q).numpy() * np.isfinite(costs)
    return np.nansum((weights / weights.sum(0))[:, None, :, None] * actions, 0)
