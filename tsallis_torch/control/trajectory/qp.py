"""Bounds on each step of a linear-quadratic problem, which make it a quadratic program.

After the Riccati recursion, a scaling w of each step's v makes the cost a squared distance from the solution
without bounds. What is left is the nearest point of a polyhedron, which the dual active-set method of DAQP
finds exactly. It is given only the bounds that are nearest to being passed, and more if it passes others.
"""

from typing import NamedTuple

import numpy as np

from tsallis_torch.control.trajectory.sweep import Recursion, cholesky, times

_FEWEST_ROWS = 64  # Handed to DAQP, if there are as many.
_FEWEST_IN_ALL = 192  # For a small batch, another round takes longer than more rows.
_MOST_NUMBERS = 2**22  # In the rows of the problems that are condensed together.
_TOLERANCE = 1e-12  # A bound counts as met to within this share of its scale.
_UNBOUNDED = 1e30  # DAQP's infinity.
_SLACK_SCALE = 1e-4  # A bound gives way only where the actions can move its row less than about this share.
_SLACK_MARGIN = 1e-9  # Added to the least slack, so that rounding leaves a solution.


class Bounds(NamedTuple):
    """lower <= rows dz <= upper at each step, where `rows` is (b, steps, r, d) and the ends (b, steps, r).

    Attributes:
        scale: (b, 1, r): about how far the actions can move each row.
        guess: The multipliers of a similar program, or zeros.
        priority: (r,): where the bounds conflict, those of the least priority give way.
    """

    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    guess: np.ndarray
    priority: np.ndarray


class Step(NamedTuple):
    """A program's solution.

    Attributes:
        change: dz, (b, steps + 1, d).
        costates: The multipliers of the start and of the dynamics, (b, steps + 1, m).
        multipliers: Those of the bounds, (b, steps, r): positive at an upper bound, and negative at a lower.
        slack: (b, steps, r): how far each bound had to be moved to leave any solution.
    """

    change: np.ndarray
    costates: np.ndarray
    multipliers: np.ndarray
    slack: np.ndarray


def solve_qp(
    feedback: Recursion,
    slope: np.ndarray,
    gaps: np.ndarray,
    bounds: Bounds,
    size: np.ndarray,
    floor: np.ndarray,
    longest: float,
) -> Step:
    """Return the dz that minimises the quadratic cost, within the bounds and under the linear dynamics.

    Args:
        feedback: The recursion on the dynamics and the cost's Hessians.
        slope: The cost's gradients, (b, steps + 1, d).
        gaps: (b, steps + 1, m): the first state's change, and then the constant in each step's dynamics.
        size: (b, n): a typical change of each action.
        floor: (b, n): the least curvature to give each action.
        longest: A flat cost is given the curvature that ends a step within so many typical changes.
    """
    values, v_slope = feedback.pull_back(slope, gaps)
    factor = _definite_factor(feedback.theta_uu, floor[:, None] + abs(v_slope) / (longest * size[:, None]))
    to_v = 1 / factor if factor.shape[-1] == 1 else np.linalg.inv(factor).mT
    origin = times(to_v.mT, v_slope)  # The w at which v is 0.
    change = feedback.push_forward(-times(to_v, origin), gaps)
    reached = times(bounds.rows, change[:, :-1])
    lower, upper = bounds.lower - reached, bounds.upper - reached
    multipliers, slack = np.zeros((2, *lower.shape))
    chosen = np.zeros(lower.shape, bool)
    guess = bounds.guess
    while True:
        excess = np.maximum(bounds.lower - reached, reached - bounds.upper) / bounds.scale
        passed = (excess > _TOLERANCE) & ~chosen
        if not len(problems := np.flatnonzero(passed.any((1, 2)))):
            break
        step, kind = _choose(excess[problems], (passed | chosen | (guess != 0))[problems])
        w = np.zeros_like(origin)
        parts = 1 + step.size * slope[0].size // _MOST_NUMBERS
        for part in np.array_split(np.arange(len(problems)), min(parts, len(problems))):
            some = problems[part]
            at = some[:, None], step[part], kind[part]
            M = _condense(feedback.take(some), to_v[some], bounds.rows[at], step[part])
            horizon = M.shape[-1] // w.shape[-1]
            found, duals, failed = _nearest_points(M, lower[at], upper[at], guess[at])
            moved = np.zeros_like(duals)
            for i in failed:
                row = some[i]
                to_w = factor[row, :horizon].mT * size[row]
                polyhedron = M[i], lower[at][i], upper[at][i]
                found[i], duals[i], moved[i] = _give_way(
                    *polyhedron, origin[row, :horizon].ravel(), to_w, at[2][i], bounds.priority
                )
            w[some, :horizon] = found.reshape(len(some), horizon, -1)
            chosen[at], multipliers[at], slack[at] = True, duals, moved
        change[problems] = feedback.take(problems).push_forward(
            times(to_v, w - origin)[problems], gaps[problems]
        )
        reached = times(bounds.rows, change[:, :-1])
        guess = multipliers
    if multipliers.any():
        pressure = np.zeros_like(slope)
        pressure[:, :-1] = times(bounds.rows.mT, multipliers)
        values = values + feedback.pull_back(pressure, np.zeros_like(gaps))[0]
    return Step(change, values + times(feedback.P, change[..., : gaps.shape[-1]]), multipliers, slack)


def _definite_factor(hessian: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return the Cholesky factors of the Hessians, after adding `floor` to any that curves less than it."""
    least = floor[..., None] * np.eye(floor.shape[-1])
    flat = ~cholesky(hessian - least)[1]
    factor, found = cholesky(hessian + flat[..., None, None] * least)
    # The recursion may have overflowed, or lost a flat direction to rounding.
    return (
        factor
        if found.all()
        else np.where(found[..., None, None], factor, np.sqrt(abs(hessian) * (least > 0) + least))
    )


def _choose(excess: np.ndarray, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps and kinds of equally many rows of each problem: those needed, and the nearest."""
    ranking = np.where(needed, -np.inf, -excess).reshape(len(excess), -1)
    width = min(
        max(_FEWEST_ROWS, _FEWEST_IN_ALL // len(excess), 3 * needed.sum((1, 2)).max() // 2), ranking.shape[1]
    )
    return np.divmod(np.argpartition(ranking, width - 1)[:, :width], excess.shape[-1])


def _condense(feedback: Recursion, to_v: np.ndarray, rows: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the effect of w on rows of these steps, (b, rows, steps * n), up to the last of them."""
    count, width, d = rows.shape
    m, horizon = feedback.P.shape[-1], step.max() + 1
    problems = np.arange(count)[:, None]
    of_actions = rows[..., None, m:]
    effects = np.zeros((horizon, count, width, d))  # Of each step's [dx; w].
    own = step, problems, np.arange(width)
    effects[*own, :m] = rows[..., :m] - (of_actions @ feedback.K[problems, step])[..., 0, :]
    effects[*own, m:] = (of_actions @ to_v[problems, step])[..., 0, :]
    maps = np.concatenate([feedback.loop[:, :horizon], feedback.B[:, :horizon] @ to_v[:, :horizon]], -1)
    for t in reversed(range(horizon - 1)):
        effects[t] += effects[t + 1, ..., :m] @ maps[:, t]
    return effects[..., m:].transpose(1, 2, 0, 3).copy().reshape(count, width, -1)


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
    M, guess = M / norms[..., None], guess * norms / unit
    count, rows, columns = M.shape
    w, multipliers = np.zeros((count, columns)), np.zeros((count, rows))
    eye, zeros = np.eye(columns), np.zeros(columns)
    options = {"primal_tol": _TOLERANCE, "iter_limit": 100 + 20 * rows}
    failed = np.flatnonzero(hopeless).tolist()
    for i in np.flatnonzero(~hopeless):
        point, _, status, info = daqp.solve(
            eye, zeros, M[i], upper[i], lower[i], dual_start=guess[i], **options
        )
        if status < 0 and guess[i].any():
            point, _, status, info = daqp.solve(eye, zeros, M[i], upper[i], lower[i], **options)
        if status < 0:
            failed.append(int(i))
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
