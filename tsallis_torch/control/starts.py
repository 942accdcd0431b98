"""First guesses for Newton's method, which needs one whose gain is stabilising."""

import torch
from torch import Tensor

from tsallis_torch.control.algebra import close_cost, close_loop, identity, nan_unless, pull_back
from tsallis_torch.control.doubling import double
from tsallis_torch.control.equation import Equation, Iterate, put, take
from tsallis_torch.control.stability import loop_radius
from tsallis_torch.control.stein import is_stable, proves_stable, solve_stein

_SWEEPS = 6


def doubling_start(equation: Equation, terminal: Tensor | None) -> tuple[Iterate, int]:
    """Return a first guess, NaN where none was found, and the steps taken. Without noise it is the answer.

    With noise, each sweep charges the noise at the last P as a running cost, and solves without it.
    """
    if not equation.noisy:
        P, steps = double(equation.maps[:, 0], equation.cost, terminal, torch.finfo(equation.cost.dtype).eps)
        return equation.at(P), steps
    P, steps = double(equation.maps[:, 0], equation.cost, terminal, 1e-2)
    point = equation.at(P)
    unstable = _is_unstable(point)
    for _ in range(_SWEEPS):
        if not unstable.any():
            return point, steps
        part = take(equation, unstable)
        # Twice the true charge, since the sweeps approach the solution from below.
        cost = part.cost + pull_back(part.maps[:, 1:], 2 * point.P[unstable])
        P, more = double(part.maps[:, 0], cost, None if terminal is None else terminal[unstable], 1e-2)
        trial = part.at(P)
        point, steps = put(point, unstable, trial), steps + more
        unstable = unstable.index_put((unstable,), _is_unstable(trial))
    return point._replace(defect=nan_unless(~unstable, point.defect)), steps


def _is_unstable(point: Iterate) -> Tensor:
    doubtful = ~proves_stable(point.P, point.decrease) & point.K.isfinite().flatten(1).all(1)
    return doubtful.index_put((doubtful,), ~is_stable(point.loop[doubtful])) if doubtful.any() else doubtful


def typical_cost(equation: Equation) -> Tensor:
    """Return a multiple of the identity about as large as P: the cost of a state, or of cancelling it."""
    m = equation.maps.shape[2]
    reach = equation.maps[:, 0, :, m:].square().amax((1, 2))
    actions = (equation.cost[:, m:, m:].abs().amax((1, 2)) / reach).nan_to_num(0, 0)
    size = equation.cost[:, :m].abs().amax((1, 2)) + actions
    # An irrational factor keeps whole-number problems off the few values at which doubling breaks down.
    return (size.where(size > 0, 1) * 2**0.5)[:, None, None] * identity(equation.cost[..., :m])


def stabilising_gain(maps: Tensor) -> tuple[Tensor, float, int]:
    """Search one system for a stabilising gain. Return the best gain, its radius and the steps taken.

    This is policy iteration on a unit cost, under a discount just strong enough to keep that cost finite.
    Each better gain lets the discount ease, until none is needed or the radius can fall no further.
    """
    unit = identity(maps).unsqueeze(0)
    K = Equation.of(maps, unit).greedy_gain(identity(maps.mT).unsqueeze(0))
    radius = float(loop_radius(close_loop(maps, K)))
    best, bound, steps = (K, radius), 2 * radius, 0
    while 1 - 1e-12 < radius < bound * (1 - 1e-13) and steps < 500:
        discounted = maps / bound**0.5
        P = solve_stein(close_loop(discounted, K), close_cost(unit, K), 1e-8)
        K = Equation.of(discounted, unit).greedy_gain(P)
        radius = float(loop_radius(close_loop(maps, K)))
        best = (K, radius) if radius < best[1] else best
        bound, steps = radius + (bound - radius) / 8, steps + 1
    return *best, steps
