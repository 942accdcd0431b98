"""Sequential quadratic programming by multiple shooting, for a batch of paths.

The states are unknowns beside the actions, and a path obeys the dynamics only once the search has converged.
So each call of the caller's functions covers every step at once. An iteration solves the quadratic program
of `subproblem`, and searches along its solution on an augmented Lagrangian. Unlike an exact penalty, that
accepts the long steps that a curved valley needs. See Nocedal and Wright, *Numerical Optimization*, ch. 18.
"""

import numpy as np
import torch
from torch import Tensor

from tsallis_torch.control.riccati.algebra import diagonal
from tsallis_torch.control.trajectory.derivatives import expand
from tsallis_torch.control.trajectory.problem import PathProblem, Trajectory
from tsallis_torch.control.trajectory.qp import Step
from tsallis_torch.control.trajectory.subproblem import (
    BLEND_FACTOR,
    FIRST_BLEND,
    MOST_BLEND,
    PENALTY_ONLY,
    OutputBounds,
    Subproblem,
)
from tsallis_torch.control.trajectory.sweep import times

_SHORTER = np.array([0.6, 0.3, 0.1, 0.02, 1e-3])  # The lengths to try where the whole step fails.
_LEAST_BLEND = 1e-4  # A smaller one counts as 0.
_PRECISION = 1e-9  # Of the quadratic program and of finite differences, as a share of a typical change.
_STATIONARY = 1e-12  # The Lagrangian's slope, as a share of its terms.
_NEGLIGIBLE = 1e-7  # A step of this share of each variable leaves the derivatives as they were.
_ROUNDINGS = 16  # The error of a computed number, in units of its last place.
_ROUGH = 0.02  # An error above this share of the path's range calls for another iteration.
_LAST_STEP_LEEWAY = 15  # An MPC has more calls in which to correct a later step, so it trusts more there.
_FIRST_STEP_WEIGHT = 50  # An MPC acts on the first step, so an excess there counts this many times.


class Search:
    """A search from a first plan. Every array has one leading axis, for the b problems.

    Attributes:
        trusted: A step within this share of the path's range is taken untested.
        z: The packed paths so far.
        costates, multipliers: Those of the last step, for the dynamics and for the bounded outputs.
        blend: Gauss-Newton's share of the next Hessian. The first step is wholly Gauss-Newton's.
        length: The share of the last step that was taken.
        error: The largest gap or excess that it left beyond rounding, as a share of the path's range.
        relaxed: Whether its bounds had to give way.
        K, theta_uu: Its gains, and its Hessian in the first action.
        exact: Whether finite differences are ruled out.
        settled: Whether the path is stationary, to within rounding.
    """

    def __init__(self, problem: PathProblem, first: Trajectory, trusted: float = 0.0) -> None:
        self.problem, self.trusted = problem, trusted
        self.z = problem.array(problem.pack(first))
        self.eps = torch.finfo(first.x.dtype).eps
        self._model = expand(problem, self.z, None)
        self.exact = self._stale = False
        self.limits = OutputBounds(problem, self._model.outputs.shape[-1])
        count, m = len(self.z), problem.state_size
        self.costates = np.zeros((count, problem.steps, m))
        self.multipliers = np.zeros_like(self.limits.lower)
        self.blend, self.length, self.error = np.zeros((3, count))
        self.relaxed, self.settled = np.zeros((2, count), bool)
        self.K = np.zeros((count, problem.steps, problem.n, m))
        self.theta_uu = np.zeros((count, problem.n, problem.n))

    @property
    def plan(self) -> Trajectory:
        """The paths so far."""
        return self.problem.unpack(self.problem.tensor(self.z.copy()))

    @property
    def duals(self) -> np.ndarray:
        """The weight of each output in the Lagrangian."""
        duals = np.zeros_like(self._model.outputs)
        duals[..., self.limits.outputs] = self.multipliers
        duals[..., : self.problem.state_size] += self.costates
        return duals

    @property
    def held_actions(self) -> np.ndarray:
        """The actions that a limit holds, (b, steps, n)."""
        return (self.limits.low == self.limits.high) | (self.limits.of_actions(self.multipliers) != 0)

    @property
    def stuck(self) -> np.ndarray:
        """The problems whose paths are not finite, or that no damping lets move."""
        return self.blend >= MOST_BLEND

    @property
    def feasible(self) -> np.ndarray:
        """The problems whose last step was whole, and met every constraint to within rounding."""
        return (self.length == 1) & (self.error <= 0) & ~self.relaxed

    @property
    def rough(self) -> np.ndarray:
        """The problems that did not move, or whose paths are still far from their constraints."""
        return ~self.settled & ((self.length == 0) | (self.error > _ROUGH))

    def restart(self, chosen: np.ndarray, plan: Trajectory) -> None:
        """Put the chosen problems on other paths, and forget what was learned on the old ones."""
        self.z[chosen] = self.problem.array(self.problem.pack(plan))[chosen]
        for part in (self.costates, self.multipliers, self.blend, self.length, self.error, self.settled):
            part[chosen] = 0
        self._stale |= bool(chosen.any())

    def feedback(self) -> Tensor:
        """Return gains that keep a rollout near the plan."""
        return self.problem.tensor(np.nan_to_num(self.K) * ~self.held_actions[..., None])

    def roll_out(self) -> Trajectory:
        """Return the paths that the dynamics really take, under the plans with feedback."""
        return self.problem.roll_out(self.plan, self.feedback())

    def subproblem(self, rows: np.ndarray) -> Subproblem:
        """Return the program of some problems at their present paths."""
        if self._stale:
            self._model = expand(self.problem, self.z, self.duals, self.exact)
            self._stale = False
        change = self.problem.typical_change(self.z[..., -self.problem.n :])
        return Subproblem(self._model, self.z, self.limits, rows, change)

    def run(self, iterations: int) -> None:
        """Iterate until every problem has settled or is stuck. Autograd has the last word."""
        self._run(iterations)
        unfinished = ~self.settled & ~self.feasible
        self.exact = self._stale = True
        self.settled[:] = False
        self._run(iterations, unfinished)

    def _run(self, iterations: int, left: np.ndarray | np.bool_ = np.False_) -> None:
        for _ in range(iterations):
            active = ~(self.settled | self.stuck | (left if self.exact else self.feasible))
            if not active.any():
                return
            self.iterate(active)
            self.unjam(active)

    def unjam(self, active: np.ndarray) -> None:
        """Restart from a rollout where wide gaps stall the search."""
        failing = (self.length == 0) | (self.blend > BLEND_FACTOR)
        if (jammed := active & failing & (self.error > _ROUGH)).any():
            path = self.roll_out()
            self.restart(jammed & np.isfinite(self.problem.array(self.problem.score(path)[0])), path)

    def iterate(self, active: np.ndarray) -> None:
        """Find which of the active problems have settled, and take a step in the others."""
        if not active.any():
            return
        local = self.subproblem(rows := np.flatnonzero(active))
        finite = np.isfinite(local.costs.sum(1) + local.outputs.sum((1, 2)))
        self.blend[rows[~finite]] = self.error[rows[~finite]] = np.inf
        if self.exact:
            self.settled[rows] = finite & self.feasible[rows] & self._is_stationary(local)
        if (going := finite & ~self.settled[rows]).any():
            self._step(local if going.all() else self.subproblem(rows[going]))

    def _step(self, local: Subproblem) -> None:
        rows = local.rows
        before = self.multipliers[rows]
        feedback, blend = local.convexify(self.blend[rows], before)
        step = local.step(feedback, before)
        self.costates[rows], self.multipliers[rows] = step.costates[:, 1:], step.multipliers
        self.K[rows], self.theta_uu[rows] = feedback.K, feedback.theta_uu[:, 0]
        negligible = (abs(step.change) <= _NEGLIGIBLE * abs(local.z).max(1, keepdims=True)).all((1, 2))
        if (negligible & self.feasible[rows] & (blend <= 1)).all():
            step.change[:, :-1, local.m :] *= ~self.held_actions[rows]
            self.z[rows] += step.change
            self.settled[rows] = True
        elif self.trusted and self._is_trusted(local, step):
            self.z[rows] += step.change
            self.length[rows], self.error[rows], self.relaxed[rows], self._stale = 1, 0, False, True
        else:
            self._search_line(local, step, blend, negligible)
            # Where the Hessian needed the penalty on the active bounds, and these stay, it will again.
            same = ((before != 0) == (step.multipliers != 0)).all((1, 2))
            self.blend[rows[same & (blend == PENALTY_ONLY) & (self.length[rows] == 1)]] = PENALTY_ONLY

    def _is_trusted(self, local: Subproblem, step: Step) -> bool:
        leeway = self.trusted * np.linspace(1, _LAST_STEP_LEEWAY, local.z.shape[1])[:, None]
        small = abs(step.change) <= leeway * (np.ptp(local.z, 1, keepdims=True) + local.size)
        return bool(small.all() and not step.slack.any())

    def _search_line(self, local: Subproblem, step: Step, blend: np.ndarray, negligible: np.ndarray) -> None:
        rows = local.rows
        merit = _Merit(local, step, self.eps, blend)
        z, value, error = (part[0] for part in self._try(local, step, merit, np.ones(1)))
        accepted = value <= merit.now + merit.rounding
        flat = (abs((local.slope * step.change).sum((1, 2))) <= merit.rounding) & (merit.rounding < np.inf)
        # A cost such as 1 - cos(x) rounds more than its size shows, so it may refuse the last short step.
        short = (abs(step.change) <= 10 * self.eps**0.5 * (1 + abs(local.z))).all((1, 2)) & (value < np.inf)
        settled = (blend <= 1) & np.where(accepted, (flat | negligible) & (error <= 0), short)
        length = (accepted | settled).astype(float)
        if (cut := np.flatnonzero(length == 0)).size:
            paths, values, errors = self._try(local, step, merit, _SHORTER)
            best = values.argmin(0)[cut], cut
            better = values[best] < merit.now[cut]
            length[cut] = _SHORTER[best[0]] * better
            z[cut] = np.where(better[:, None, None], paths[best], local.z[cut])
            error[cut] = np.where(better, errors[best], merit.error[cut])

        self.z[rows], self.length[rows], self.error[rows], self.settled[rows] = z, length, error, settled
        self._stale = not (settled & negligible).all()
        self.relaxed[rows] = (step.slack > merit.tolerance[..., local.m :] + _NEGLIGIBLE * local.reach).any(
            (1, 2)
        )
        blend = np.where(length == 1, blend / BLEND_FACTOR, (blend * BLEND_FACTOR).clip(FIRST_BLEND))
        self.blend[rows] = blend * (blend >= _LEAST_BLEND)

    def _try(
        self, local: Subproblem, step: Step, merit: "_Merit", lengths: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the paths after each length of the step, their merits, and their errors."""
        problem, rows = self.problem, local.rows
        z = np.repeat(self.z[None], len(lengths), 0)
        z[:, rows] += lengths[:, None, None, None] * step.change
        actions = z[..., :-1, local.m :]
        if lengths[0] == 1:  # Put an action that a limit holds exactly on it.
            pressure = self.limits.of_actions(step.multipliers)
            actions[0, rows] += np.where(pressure == 0, 0, pressure * np.inf)
        actions.clip(self.limits.low, self.limits.high, out=actions)
        paths = problem.tensor(z, 1)
        z, costs, outputs = (problem.array(part, 1)[:, rows] for part in (paths, *problem.evaluate(paths)))
        return z, *merit(z, costs, outputs)

    def _is_stationary(self, local: Subproblem) -> np.ndarray:
        """Return where the last step's multipliers leave the Lagrangian no slope beyond rounding."""
        duals = self.duals[local.rows]
        residual = local.slope.copy()
        residual[:, :-1] += times(local.jacobian.mT, duals)
        residual[:, 1:, : local.m] -= self.costates[local.rows]
        residual[:, 0, : local.m] = 0
        terms = abs(local.slope)
        terms[:, :-1] += times(abs(local.jacobian).mT, abs(duals))
        precision = max(_STATIONARY, _ROUNDINGS * self.eps)
        return (abs(residual) <= precision * terms.max(1, keepdims=True)).all((1, 2))


class _Merit:
    """The augmented Lagrangian, with a step's multipliers. Its constraints are the gaps, and then the bounds.

    Attributes:
        now, error: Its value at the present path, and that path's error.
        tolerance: The error of each constraint that rounding explains.
        rounding: The change of its value that rounding explains.
    """

    def __init__(self, local: Subproblem, step: Step, eps: float, blend: np.ndarray) -> None:
        self.local = local
        lower, upper = local.lower - step.slack, local.upper + step.slack
        self.lower = np.where(step.multipliers > 0, upper, lower)  # An active bound counts as an equation.
        self.upper = np.where(step.multipliers < 0, lower, upper)
        self.multipliers = np.concatenate([step.costates[:, 1:], step.multipliers], -1)
        columns = [*range(local.m), *local.limits.outputs]
        outputs = local.outputs[..., columns]
        size = np.concatenate([local.size[..., : local.m], local.reach], -1)
        self.range = np.ptp(outputs, 1, keepdims=True) + size
        # The penalty matches the multiplier's term where an error is as large as the path's range.
        force = abs(self.multipliers)
        self.weights = (force + force.mean(1, keepdims=True)) / self.range
        self.weights *= blend.clip(1)[:, None, None]  # Damping cannot help a step that only closes gaps.

        z = abs(local.z)
        magnitude = abs(outputs) + times(abs(local.jacobian), z[:, :-1])[..., columns]
        self.tolerance = _ROUNDINGS * eps * magnitude.max(1, keepdims=True) + max(_PRECISION, eps) * size
        # The states are rounded too, which is all that is left where the least cost is 0.
        moved = (abs(local.slope) + eps * abs(diagonal(local.curvature)) * z) * z
        self.rounding = (
            4 * eps * (abs(local.costs).sum(1) + moved.sum((1, 2)) + (force * magnitude).sum((1, 2)))
        )
        self.now, self.error = self(local.z, local.costs, local.outputs)

    def __call__(
        self, z: np.ndarray, costs: np.ndarray, outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the value of each path, which is infinite if it is not finite, and its error."""
        m = self.local.m
        bounded = outputs[..., self.local.limits.outputs]
        misses = np.concatenate(
            [outputs[..., :m] - z[..., 1:, :m], bounded - bounded.clip(self.lower, self.upper)], -1
        )
        value = costs.sum(-1) + ((self.multipliers + self.weights * misses) * misses).sum((-2, -1))
        errors = (abs(misses) - self.tolerance) / self.range
        errors[..., 0, m:] *= _FIRST_STEP_WEIGHT
        return np.where(np.isfinite(value), value, np.inf), errors.max((-2, -1))
