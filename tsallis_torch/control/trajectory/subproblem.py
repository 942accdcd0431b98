"""The quadratic program that stands for a problem near a path, and the Hessian that gives it a minimum.

The Lagrangian's Hessian gives Newton's method, which ends a search in a few iterations. Where that has no
minimum, a quadratic penalty on the active bounds comes first, since it changes no step that keeps them
active. If that is not enough, the Hessian is blended with that of Gauss-Newton, which ignores the dynamics'
curvature and makes the cost convex.
"""

import numpy as np

from tsallis_torch.control.riccati.algebra import diagonal
from tsallis_torch.control.trajectory.derivatives import Expansion
from tsallis_torch.control.trajectory.problem import PathProblem
from tsallis_torch.control.trajectory.qp import Bounds, Step, solve_qp
from tsallis_torch.control.trajectory.sweep import Recursion, cholesky, sweep, times

# The blend is Gauss-Newton's share of the Hessian. Above 1, it only damps the actions more.
PENALTY_ONLY = 1e-12  # Any blend above 0 brings the penalty.
FIRST_BLEND = 0.02
BLEND_FACTOR = 4.0
MOST_BLEND = 1e10

# Shares of the cost's scale, for a typical change of an action:
_DAMPING = 0.01  # At a blend of 1.
_LEAST_CURVATURE = 1e-10  # A flatter cost is given this much, which keeps the program well conditioned.
_LEAST_WEIGHT = 1e-12  # On a bounded state, so that the gains stabilise it even if it costs nothing.
_ROUNDING = 1e-15  # Keeps the recursion finite where an action changes no cost.

_LONGEST_STEP = 1e5  # In typical changes of an action. The program loses as many digits at its bounds.
_PENALTY = 100.0  # On an active bound, in multiples of its multiplier.
_STEEPEST = 1e8  # Stands for an infinite slope, such as that of a square root at 0.

_Some = np.ndarray | slice  # Of the problems.
_ALL = slice(None)


class OutputBounds:
    """The bounds of the outputs that have any, (b, steps, r), and which outputs those are."""

    def __init__(self, problem: PathProblem, outputs: int) -> None:
        lower, upper = map(problem.array, problem.bounds(outputs))
        m, n = problem.m, problem.n
        self.low, self.high = lower[..., m : m + n], upper[..., m : m + n]
        self.outputs = np.flatnonzero((np.isfinite(lower) | np.isfinite(upper)).any((0, 1)))
        self.lower, self.upper = lower[..., self.outputs], upper[..., self.outputs]
        self.is_action = (m <= self.outputs) & (self.outputs < m + n)
        is_move = (m + n <= self.outputs) & (self.outputs < problem.state_size + n)
        self.priority = is_move + 2 * self.is_action
        self._actions = self.outputs[self.is_action] - m

    def of_actions(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the multipliers of the actions' own limits, (b, steps, n)."""
        found = np.zeros((*multipliers.shape[:2], self.low.shape[-1]))
        found[..., self._actions] = multipliers[..., self.is_action]
        return found


class Subproblem:
    """The program for the problems `rows` of a batch, at the path z, where they have the expansion `model`.

    Attributes:
        gaps: (b, steps + 1, m): 0, and then where the dynamics lead, less the path's next state.
        size: (b, 1, d): a typical change of each action, and how far that moves each state.
        reach: (b, 1, r): how far it moves each bounded output.
        scale: (b, 1, 1): how much it changes a step's cost.
        smooth: Whether the derivatives that matter are finite.
    """

    def __init__(
        self, model: Expansion, z: np.ndarray, limits: OutputBounds, rows: np.ndarray, change: np.ndarray
    ) -> None:
        pick = slice(None) if len(rows) == len(z) else rows
        self.outputs, maps, self.costs, slope, self.curvature = (part[pick] for part in model[:-1])
        self.exact = None if model.exact_curvature is None else model.exact_curvature[pick]
        self.rows, self.z, self.limits = rows, z[rows], limits
        n = change.shape[-1]
        self.m = m = z.shape[-1] - n
        self.smooth = np.ones(len(rows), bool)
        if not np.isfinite(maps.sum() + slope.sum()):
            total = maps.sum((2, 3)) + slope[:, :-1]
            self.smooth = np.isfinite(total[:, 1:].sum((1, 2)) + total[:, 0, m:].sum(1) + slope[:, -1].sum(1))
            maps, slope = (np.nan_to_num(part, posinf=_STEEPEST, neginf=-_STEEPEST) for part in (maps, slope))
        self.slope, self.jacobian, self.maps = slope, maps[:, :, 0], maps[..., :m, :]
        self.bounded = self.jacobian[:, :, limits.outputs]
        self.lower, self.upper = limits.lower[pick], limits.upper[pick]
        self.gaps = np.zeros_like(self.z[..., :m])
        self.gaps[:, 1:] = self.outputs[..., :m] - self.z[:, 1:, :m]

        effects = abs(self.jacobian).max(1, keepdims=True)
        self.size = _sizes(effects[:, :, :m], change[pick])
        self.reach = _nonzero(times(effects[:, :, limits.outputs], self.size))
        changes = (abs(slope) + abs(diagonal(self.curvature)) * self.size) * self.size
        self.scale = _nonzero(changes.max((1, 2), keepdims=True))
        self.metric = (self.scale / self.size[..., m:] ** 2)[..., None] * np.eye(n)

    def penalty(self, weights: np.ndarray, some: _Some = _ALL) -> np.ndarray:
        """Return the Hessians of a quadratic penalty on the bounded outputs."""
        hessian = np.zeros_like(self.curvature[some])
        hessian[:, :-1] = self.bounded[some].mT @ (self.bounded[some] * weights[..., None])
        return hessian

    def sweep(self, hessian: np.ndarray, some: _Some = _ALL, damping: float | np.ndarray = 0.0) -> Recursion:
        """Run the Riccati recursion with these Hessians, and so much damping of the actions."""
        hessian = hessian.copy()
        if not self.limits.is_action.all():
            hessian += self.penalty(_LEAST_WEIGHT * self.scale[some] / self.reach[some] ** 2, some)
        hessian[:, :-1, self.m :, self.m :] += (_ROUNDING + damping) * self.metric[some]
        return sweep(self.maps[some], hessian)

    def has_minimum(self, feedback: Recursion, tolerance: float, some: _Some = _ALL) -> np.ndarray:
        """Return whether each recursion met no negative curvature beyond this share of the cost's scale."""
        return cholesky(feedback.theta_uu + tolerance * self.metric[some])[1].min(1)

    def convexify(self, blend: np.ndarray, multipliers: np.ndarray) -> tuple[Recursion, np.ndarray]:
        """Return a recursion that has a minimum, and the least blend from `blend` up that gives one."""
        blend = blend.copy()
        if self.exact is None:
            damping = _DAMPING * blend[:, None, None, None]
            return self.sweep(_convex(self.curvature, self.size), damping=damping), blend
        some = np.arange(len(blend))
        feedback = convex = None
        while len(some):
            hessian = self.exact[some]
            share = blend[some, None, None, None]
            if share.any():
                weights = _PENALTY * (share[:, 0] > 0) * abs(multipliers[some]) / self.reach[some]
                hessian = hessian + self.penalty(weights, some)
            if (share > PENALTY_ONLY).any():
                convex = _convex(self.curvature, self.size) if convex is None else convex
                hessian = np.where(share < 1, hessian + share * (convex[some] - hessian), convex[some])
            found = self.sweep(hessian, some, _DAMPING * share)
            if feedback is None:
                feedback = found
            else:
                feedback.put(some, found)
            some = some[~self.has_minimum(found, _LEAST_CURVATURE / 2, some) & (blend[some] < 1)]
            can_penalise = (blend[some] == 0) & multipliers[some].any((1, 2))
            blend[some] = np.where(
                can_penalise, PENALTY_ONLY, (BLEND_FACTOR * blend[some]).clip(FIRST_BLEND, 1)
            )
        assert feedback is not None
        return feedback, blend

    def solve(
        self,
        feedback: Recursion,
        slope: np.ndarray,
        gaps: np.ndarray,
        bounds: Bounds,
        longest: float = np.inf,
    ) -> Step:
        """Solve a program with these dynamics, and the Hessians that `feedback` came from."""
        floor = _LEAST_CURVATURE * diagonal(self.metric)[:, 0]
        return solve_qp(feedback, slope, gaps, bounds, self.size[:, 0, self.m :], floor, longest)

    def step(self, feedback: Recursion, guess: np.ndarray) -> Step:
        """Return the step of the search, given the last step's multipliers."""
        values = self.outputs[..., self.limits.outputs]
        ends = self.lower - values, self.upper - values
        bounds = Bounds(self.bounded, *ends, self.reach, guess, self.limits.priority)
        step = self.solve(feedback, self.slope, self.gaps, bounds, _LONGEST_STEP)
        # After an overflow, propose a step that the search will refuse, and hand no NaN to the caller.
        failed = ~np.isfinite(step.change.sum((1, 2)) + step.costates.sum((1, 2)))
        step.change[failed] = _STEEPEST * self.size[failed]
        step.costates[failed] = step.multipliers[failed] = 0
        return step


def _nonzero(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1)


def _sizes(effects: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return a typical change of each action, and of each state at the first step that this reaches it."""
    m = effects.shape[-2]
    size = np.zeros_like(effects[:, :, 0])
    size[..., m:] = change
    for _ in range(m):
        size[..., :m] = np.where(size[..., :m] > 0, size[..., :m], times(effects, size))
        if size.all():
            break
    return _nonzero(size)


def _convex(hessian: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the Hessians with each negative curvature turned positive, in the variables' own units."""
    rounding = 1e-12 * abs(diagonal(hessian)) + np.finfo(float).tiny
    bent = ~cholesky(hessian + rounding[..., None] * np.eye(hessian.shape[-1]))[1]
    if not bent.any():
        return hessian
    units = (size.mT * size)[bent.nonzero()[0]]
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian[bent] * units))
    hessian = hessian.copy()
    hessian[bent] = vectors * abs(values)[:, None] @ vectors.mT / units
    return hessian
