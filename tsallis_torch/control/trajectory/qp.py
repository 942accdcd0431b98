"""The solution of a subproblem within its bounds.

After the Riccati recursion, a scaling w of each step's v makes the cost a squared distance from the solution
without bounds. What is left is the nearest point of a polyhedron, which the dual active-set method of DAQP
finds exactly. It is given only the bounds that are nearest to being passed, and more if it passes others.
"""

from typing import NamedTuple

import numpy as np

from tsallis_torch.control.riccati.algebra import diagonal, times
from tsallis_torch.control.trajectory.subproblem import LEAST_CURVATURE, Recursion, Subproblem, cholesky

_LONGEST_STEP = 1e5  # In typical changes of an action. The program loses as many digits at its bounds.
_FEWEST_ROWS = 192  # Handed to DAQP, over the batch, since another round takes longer than more rows.
_GROUP_NUMBERS = 2**20  # In the rows of the problems that are condensed together.
_MOST_NUMBERS = 2**27  # In those of one problem, which then needs about 3 GB.
_TOLERANCE = 1e-12  # A bound counts as met to within this share of its reach.
_UNBOUNDED = 1e30  # DAQP's infinity.
_SLACK_SCALE = 1e-4  # A bound gives way only where the actions can move its row less than about this share.
_SLACK_MARGIN = 1e-9  # Added to the least slack, so that rounding leaves a solution.


class Step(NamedTuple):
    """A program's solution.

    Attributes:
        change: dz, (steps + 1, b, d).
        costates: The multipliers of the start and of the dynamics, (steps + 1, b, m).
        multipliers: Those of the bounds: positive at an upper bound, and negative at a lower.
        slack: How far each bound had to be moved to leave any solution.
    """

    change: np.ndarray
    costates: np.ndarray
    multipliers: np.ndarray
    slack: np.ndarray


def solve_qp(
    local: Subproblem,
    feedback: Recursion,
    ends: tuple[np.ndarray, ...],
    guess: np.ndarray,
    exact: bool = False,
) -> Step:
    """Return the dz of least quadratic cost under the linear dynamics, with y's change between two `ends`.

    Args:
        feedback: The recursion on the dynamics and the cost's Hessians.
        guess: The multipliers of a similar program, or zeros.
        exact: Whether the bounds have no tolerance, and a step on a flat cost has no limit.
    """
    m, gaps, size = local.m, local.gaps, local.size[0, :, local.m :]
    gap_slope = times(feedback.P, gaps)
    slope = local.slope.copy()
    slope[..., :m] += gap_slope
    to_go = feedback.slope_to_go(slope)
    v_slope = to_go[:-1, :, m:]
    shortening = 0 if exact else abs(v_slope) / (_LONGEST_STEP * size)
    factor = _definite_factor(feedback.theta_uu, LEAST_CURVATURE * diagonal(local.metric) + shortening)
    to_v = 1 / factor if factor.shape[-1] == 1 else np.linalg.inv(factor).mT
    origin = times(to_v.mT, v_slope)  # The w at which v is 0.
    w = np.zeros_like(origin)
    change = feedback.push_forward(-times(to_v, origin), gaps)
    reached = times(local.jacobian, change[:-1])
    lower, upper = ends[0] - reached, ends[1] - reached
    multipliers, slack = np.zeros((2, *lower.shape))
    chosen = np.zeros(lower.shape, bool)
    length = slope[:, 0].size
    while True:
        excess = np.maximum(ends[0] - reached, reached - ends[1]) / local.reach - (0 if exact else _TOLERANCE)
        problems = np.flatnonzero(((excess > 0) & ~chosen).any(0).any(1))
        if not len(problems):
            break
        steps, kinds = _choose(excess[:, problems], chosen[:, problems], guess[:, problems], length)
        group = max(_GROUP_NUMBERS // (steps.shape[1] * length), 1)
        for first in range(0, len(problems), group):
            some, step, kind = (part[first : first + group] for part in (problems, steps, kinds))
            at, horizon = (step, some[:, None], kind), step.max() + 1
            M = _condense(feedback.take(some), to_v[:, some], local.jacobian[at], step)
            found, duals, failed = _nearest_points(M, lower[at], upper[at], guess[at])
            moved = np.zeros_like(duals)
            for i in failed:
                to_w = factor[:horizon, some[i]].mT * size[some[i]]
                polyhedron = M[i], lower[at][i], upper[at][i]
                found[i], duals[i], moved[i] = _give_way(
                    *polyhedron, origin[:horizon, some[i]].ravel(), to_w, kind[i], local.problem.priority
                )
            w[:horizon, some] = found.reshape(len(some), horizon, -1).swapaxes(0, 1)
            chosen[at], multipliers[at], slack[at] = True, duals, moved
        v = times(to_v, w - origin)
        change[:, problems] = feedback.take(problems).push_forward(v[:, problems], gaps[:, problems])
        reached = times(local.jacobian, change[:-1])
        guess = multipliers
    if multipliers.any():
        slope[:-1] += times(local.jacobian.mT, multipliers)
        to_go = feedback.slope_to_go(slope)
    return Step(change, to_go[..., :m] - gap_slope + times(feedback.P, change[..., :m]), multipliers, slack)


def _definite_factor(hessian: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return the Cholesky factors of the Hessians, after adding `floor` to any that curves less than it."""
    least = floor[..., None] * np.eye(floor.shape[-1])
    flat = ~cholesky(hessian - least)[1]
    factor, found = cholesky(hessian + flat[..., None, None] * least)
    # The recursion may have overflowed, or lost a flat direction to rounding.
    factor[~found] = np.sqrt(abs(hessian) * (least > 0) + least)[~found]
    return factor


def _choose(excess: np.ndarray, chosen: np.ndarray, guess: np.ndarray, length: int) -> tuple[np.ndarray, ...]:
    """Return the steps and kinds of equally many rows of each problem, each of `length` numbers.

    Those that were chosen before come first, then those of the guess, and then the furthest passed.
    """
    count = excess.shape[1]
    wanted = (chosen | (guess != 0) | (excess > 0)).sum(0).sum(1).max()
    bounded = (excess != -np.inf).sum(0).sum(1).max()
    width = min(max(_FEWEST_ROWS // count, 3 * wanted // 2), bounded, _MOST_NUMBERS // length)
    if width < wanted and width <= chosen.sum(0).sum(1).max():
        raise ValueError(
            f"More than {width:,} limits bind at once in steps={len(excess):,}, which would take too much "
            "memory; take fewer steps."
        )
    ranking = np.where(chosen, -np.inf, np.where(guess != 0, -_UNBOUNDED, -excess))
    best = np.argpartition(ranking.swapaxes(0, 1).reshape(count, -1), width - 1)[:, :width]
    return np.divmod(best, excess.shape[-1])


def _condense(feedback: Recursion, to_v: np.ndarray, rows: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the effect of w on rows of these steps, (b, rows, steps * n), up to the last of them."""
    count, width, d = rows.shape
    m, horizon = feedback.P.shape[-1], step.max() + 1
    problems = np.arange(count)[:, None]
    rows[..., :m] -= times(feedback.K[step, problems].mT, rows[..., m:])
    slopes = np.zeros((horizon, count, width, d))
    slopes[step, problems, np.arange(width)] = rows
    effects = feedback.pull_back(slopes)[..., m:] @ to_v[:horizon]
    return effects.transpose(1, 2, 0, 3).reshape(count, width, -1)


def _nearest_points(
    M: np.ndarray, lower: np.ndarray, upper: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Return the shortest w with lower <= Mw <= upper, the multipliers, and the problems that have none."""
    import daqp  # Here, so that importing the package loads only torch and NumPy.

    # DAQP's tolerances are absolute, so make each row, and the distance to the furthest bound, 1.
    norms = np.sqrt(np.einsum("bij,bij->bi", M, M))
    fixed = norms == 0
    hopeless = (fixed & ((lower > 0) | (upper < 0))).any(1)
    norms[fixed] = 1
    lower, upper = np.where(fixed, -np.inf, lower / norms), np.where(fixed, np.inf, upper / norms)
    unit = np.maximum(lower, -upper).max(1, keepdims=True).clip(1 / _UNBOUNDED)
    lower, upper = (lower / unit).clip(-_UNBOUNDED), (upper / unit).clip(max=_UNBOUNDED)
    M, guess = np.divide(M, norms[..., None], order="C"), guess * norms / unit
    count, rows, columns = M.shape
    w, multipliers = np.zeros((count, columns)), np.zeros((count, rows))
    # With no cost, DAQP takes the distance from 0, but loses the multipliers of equations that it reduces.
    options = {"primal_tol": _TOLERANCE, "iter_limit": 100 + 20 * rows, "eq_reduction": -1}
    failed = np.flatnonzero(hopeless).tolist()
    for i in np.flatnonzero(~hopeless).tolist():
        program = None, None, M[i], upper[i], lower[i]
        point, _, status, info = daqp.solve(*program, dual_start=guess[i], **options)
        if status < 0 and guess[i].any():
            point, _, status, info = daqp.solve(*program, **options)
        if status < 0:
            failed.append(i)
        else:
            w[i], multipliers[i] = point, info["lam"]
    return w * unit, multipliers * unit / norms, failed


def _give_way(
    M: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    origin: np.ndarray,
    to_w: np.ndarray,
    kind: np.ndarray,
    priority: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return w, the multipliers and the slack of one problem whose bounds conflict.

    The slack has the least sum of squares, whatever the cost, in units of how far the actions can move each
    kind of row. The cost then chooses among the solutions that are left.

    Args:
        origin: The w at which v is 0.
        to_w: (steps, n, n): takes each step's v, in typical changes of the actions, to w.
    """
    effects = (M.reshape(len(M), len(to_w), 1, -1) @ to_w).reshape(M.shape)
    reach = np.zeros(len(priority))
    np.maximum.at(reach, kind, np.linalg.norm(effects, axis=1))
    reach = np.where(reach > 0, reach, 1)[kind]
    ends = (lower - M @ origin)[None], (upper - M @ origin)[None]
    no_guess = np.zeros((1, len(M)))
    for level in np.unique(priority):
        soft = priority[kind] <= level
        give = np.diag(_SLACK_SCALE * reach)[:, soft]
        found, _, failed = _nearest_points(np.hstack([effects, give])[None], *ends, no_guess)
        if not failed:
            break
    v, amounts = np.split(found[0], [M.shape[1]])
    slack = abs(give @ amounts) + _SLACK_MARGIN * reach * soft
    w, multipliers, failed = _nearest_points(M[None], (lower - slack)[None], (upper + slack)[None], no_guess)
    if failed:
        w[0] = origin + times(to_w, v.reshape(len(to_w), -1)).ravel()
    return w[0], multipliers[0], slack
