"""The quadratic program that stands for a problem near a path, and the Hessian that gives it a minimum.

The Lagrangian's Hessian gives Newton's method, which ends a search in a few iterations. A quadratic penalty
on the active bounds helps it to a minimum, and changes no step that keeps them active. If that is not enough,
it is blended with that of Gauss-Newton, which ignores the dynamics' curvature and makes the cost convex.
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np
import torch

from tsallis_torch.control.bellman import backup
from tsallis_torch.control.riccati.algebra import close_cost, diagonal, inverse, outer, times
from tsallis_torch.control.trajectory.derivatives import expand_cost, expand_dynamics
from tsallis_torch.control.trajectory.problem import PathProblem

# The blend is Gauss-Newton's share of the Hessian. Above 1, it only damps the actions more.
FIRST_BLEND = 0.02
BLEND_FACTOR = 4.0

# Shares of the cost's scale, for a typical change of an action:
_DAMPING = 0.01  # At a blend of 1.
LEAST_CURVATURE = 1e-10  # A flatter cost is given this much, which keeps the program well conditioned.
_LEAST_WEIGHT = 1e-12  # On a bounded state, so that the gains stabilise it even if it costs nothing.
_ROUNDING = 1e-15  # Keeps the recursion finite where an action changes no cost.

_SINGULAR = 1e-14  # Added to theta_uu, as a share of its diagonal, in case two actions have the same effect.
_BENT = 1e-12  # Less negative curvature than this share of a Hessian's diagonal is rounding.
_PENALTY = 20.0  # On an active bound, in multiples of its multiplier.
STEEPEST = 1e8  # Stands for an infinite slope, such as that of a square root at 0.


def cholesky(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each matrix's factor, and whether it has one."""
    if matrices.shape[-1] == 1:
        return np.sqrt(abs(matrices)), matrices[..., 0, 0] > 0
    factor, info = (part.numpy() for part in torch.linalg.cholesky_ex(torch.from_numpy(matrices)))
    return factor, (info == 0) & (factor[..., -1, -1] > 0)


class Recursion(NamedTuple):
    """The Riccati recursion: with du = v - K dx, the cost is a sum of separate quadratics in each step's v.

    That loop is stable even where the plant is not, so all that follows from it is well conditioned.

    Attributes:
        K: (steps, b, n, m).
        theta_uu: The Hessian of the cost in v, (steps, b, n, n).
        P: The Hessian of the cost to go, (steps + 1, b, m, m).
        loop: [A - BK, B], which takes [dx; v] to the next dx, (steps, b, m, m + n).
    """

    K: np.ndarray
    theta_uu: np.ndarray
    P: np.ndarray
    loop: np.ndarray

    @classmethod
    def of(cls, maps: np.ndarray, curvature: np.ndarray) -> "Recursion":
        """Run it on [A B] and any channels of noise, (steps, b, 1 + k, m, m + n), and the costs' Hessians."""
        m, d = maps.shape[-2:]
        stretch = 1 + _SINGULAR * np.eye(d - m)
        gains, hessians, values = [], [], [curvature[-1, :, :m, :m]]
        for t in reversed(range(len(maps))):
            theta = backup(values[-1], maps[t], curvature[t])
            H, cross = theta[:, m:, m:], theta[:, m:, :m]
            gain = cross / H if d - m == 1 else inverse(H * stretch) @ cross
            gains.append(gain)
            hessians.append(H)
            values.append(close_cost(theta, gain))
        K, theta_uu, P = (np.array(series[::-1]) for series in (gains, hessians, values))
        loop = maps[:, :, 0].copy()
        loop[..., :m] -= loop[..., m:] @ K
        return cls(K, theta_uu, P, loop)

    def take(self, rows: np.ndarray) -> "Recursion":
        """Return some of the problems."""
        return self if len(rows) == self.K.shape[1] else Recursion(*(part[:, rows] for part in self))

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """Add to k slopes in each step's [dx; v], (steps, b, k, d), those of the later steps."""
        m = self.P.shape[-1]
        for t in reversed(range(len(slopes) - 1)):
            slopes[t] += slopes[t + 1, ..., :m] @ self.loop[t]
        return slopes

    def slope_to_go(self, slope: np.ndarray) -> np.ndarray:
        """Return the slope in each [dx; v] of a linear cost of the whole path, given that in each dz."""
        m = self.P.shape[-1]
        slope = slope.copy()
        slope[:-1, :, :m] -= times(self.K.mT, slope[:-1, :, m:])
        return self.pull_back(slope[:, :, None])[:, :, 0]

    def push_forward(self, v: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return the change of z at each step, and at the end."""
        m = self.P.shape[-1]
        change = np.zeros((*gaps.shape[:2], self.loop.shape[-1]))
        change[..., :m], change[:-1, :, m:] = gaps, v
        columns = change[..., None]
        for loop, now, following in zip(self.loop, columns, columns[1:, :, :m], strict=False):
            following += loop @ now
        change[:-1, :, m:] -= times(self.K, change[:-1, :, :m])
        return change


class Subproblem:
    """A problem near the path z, which need not obey the dynamics. Each array has the batch second.

    Args:
        duals: The weight of each output in the Lagrangian.
        exact: Whether to rule out finite differences.

    Attributes:
        outputs, jacobian: y and dy/dz.
        maps: The Jacobian of the next state, then any channels of multiplicative noise.
        gaps: 0, and then where the dynamics lead, less the path's next state.
        costs, slope, curvature: The cost of each step and of the end, with its gradient and its Hessian.
        hessian: That of the Lagrangian, or None where there are no duals or it was not found.
        size: (1, b, d): a typical change of each action, and how far that moves each state.
        reach: (1, b, outputs): how far it moves each output.
        scale: (1, b, 1): how much it changes a step's cost.
        smooth: (1, b): whether the derivatives that matter are finite.
    """

    def __init__(self, problem: PathProblem, z: np.ndarray, duals: np.ndarray, exact: bool) -> None:
        self.problem, self.z = problem, z
        self.m = m = problem.state_size
        self._expand(duals, exact)
        self.gaps = np.zeros_like(z[..., :m])
        self.gaps[1:] = self.outputs[..., problem.state_outputs] - z[1:, :, :m]
        self.smooth = np.ones((1, z.shape[1]), bool)
        if not np.isfinite(self.jacobian.sum() + self.maps.sum() + self.slope.sum()):
            sums = self.slope.copy()
            sums[:-1] += self.jacobian.sum(2) + self.maps.sum((2, 3))
            sums[0, :, :m] = 0  # The start is given, so a slope in it does not matter.
            self.smooth[:] = np.isfinite(sums).all((0, 2))
            for part in (self.jacobian, self.maps, self.slope):
                np.nan_to_num(part, copy=False, posinf=STEEPEST, neginf=-STEEPEST)

        effects = abs(self.jacobian).max(0, keepdims=True)
        self.size = _sizes(effects[:, :, problem.state_outputs], problem.typical_change(z[..., m:]))
        self.reach = _nonzero(times(effects, self.size))
        changes = (abs(self.slope) + abs(diagonal(self.curvature)) * self.size) * self.size
        self.scale = _nonzero(changes.max(0, keepdims=True).max(2, keepdims=True))
        self.metric = (self.scale / self.size[..., m:] ** 2)[..., None] * np.eye(problem.n)

    def _expand(self, duals: np.ndarray, exact: bool) -> None:
        """Differentiate the caller's functions, which see [x; u]. The moves and the actions are linear."""
        problem, z = self.problem, self.z
        moves, linear, d = problem.moves, problem.action_outputs.stop, z.shape[-1]
        weights = duals[..., linear:] if duals.any() else None
        advanced, channels, bends = expand_dynamics(problem, z[:-1, :, moves:], weights, exact)
        self.outputs = problem.outputs(z, advanced)
        actions = np.eye(problem.n, d, self.m)
        differences = actions[:moves] - np.eye(moves, d)
        maps = np.zeros((*channels.shape[:3], self.outputs.shape[-1], d))
        maps[:, :, 0, :linear] = np.concatenate([differences, actions])
        maps[..., linear:, moves:] = channels
        self.jacobian, self.maps = maps[:, :, 0], maps[..., problem.state_outputs, :]

        self.slope, self.curvature = np.zeros(z.shape), np.zeros((*z.shape, d))
        # A first step is exact in the cost, so that it solves a linear-quadratic problem.
        found = expand_cost(problem, z, exact or weights is None)
        self.costs, self.slope[..., moves:], self.curvature[..., moves:, moves:] = found
        if moves:
            move, weight = self.outputs[..., :moves], problem.data.move_cost
            self.costs[:-1] += (weight * move**2).sum(-1)
            self.slope[:-1] += 2 * (weight * move) @ differences
            self.curvature[:-1] += 2 * (differences.T * weight[:, :, None]) @ differences
        self.hessian = None
        if bends is not None:
            self.hessian = self.curvature.copy()
            self.hessian[:-1, :, moves:, moves:] += bends

    def take(self, rows: np.ndarray) -> Self:
        """Return some of the problems."""
        if len(rows) == self.z.shape[1]:
            return self
        part = copy(self)
        part.problem = self.problem.take(rows)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(part, name, value[:, rows])
        return part

    def sweep(self, hessian: np.ndarray, penalty: np.ndarray, damping: float | np.ndarray = 0.0) -> Recursion:
        """Run the Riccati recursion, with a quadratic penalty on the outputs and damping of the actions."""
        hessian = hessian.copy()
        if self.problem.has_state_limits:
            bounded = np.isfinite(self.problem.data.upper) | np.isfinite(self.problem.data.lower)
            penalty = penalty + bounded * (_LEAST_WEIGHT * self.scale / self.reach**2)
        if penalty.any():
            hessian[:-1] += self.jacobian.mT @ (self.jacobian * penalty[..., None])
        hessian[:-1, :, self.m :, self.m :] += (_ROUNDING + damping) * self.metric
        return Recursion.of(self.maps, hessian)

    def has_minimum(self, feedback: Recursion, tolerance: float) -> np.ndarray:
        """Return whether each recursion met no negative curvature beyond this share of the cost's scale."""
        return cholesky(feedback.theta_uu + tolerance * self.metric)[1].min(0)

    def convexify(self, blend: np.ndarray, multipliers: np.ndarray) -> tuple[Recursion, np.ndarray]:
        """Return a recursion that has a minimum, and the least blend from `blend` up that gives one."""
        share = blend[:, None, None]
        if self.hessian is None:
            return self.sweep(_convex(self.curvature, self.size), np.zeros(1), _DAMPING * share), blend
        hessian = self.hessian
        if blend.any():
            convex = _convex(self.curvature, self.size)
            hessian = np.where(share < 1, hessian + share * (convex - hessian), convex)
        penalty = _PENALTY * (1 - share[:, 0]).clip(0) * abs(multipliers) / self.reach
        feedback = self.sweep(hessian, penalty, _DAMPING * share)
        rows = np.flatnonzero(~self.has_minimum(feedback, LEAST_CURVATURE / 2) & (blend < 1))
        if len(rows):
            higher = (BLEND_FACTOR * blend[rows]).clip(FIRST_BLEND, 1)
            found, blend[rows] = self.take(rows).convexify(higher, multipliers[:, rows])
            for whole, part in zip(feedback, found, strict=True):
                whole[:, rows] = part
        return feedback, blend


def total(values: np.ndarray) -> np.ndarray:
    """Return each problem's sum, from (..., steps, b, size). One axis at a time is faster."""
    return values.sum(-3).sum(-1)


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
    rounding = _BENT * abs(diagonal(hessian)) + np.finfo(float).tiny
    bent = ~cholesky(hessian + rounding[..., None] * np.eye(hessian.shape[-1]))[1]
    if not bent.any():
        return hessian
    units = outer(size[0])[bent.nonzero()[1]]
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian[bent] * units))
    hessian = hessian.copy()
    hessian[bent] = vectors * abs(values)[:, None] @ vectors.mT / units
    return hessian
