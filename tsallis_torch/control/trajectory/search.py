"""Sequential quadratic programming by multiple shooting, for a batch of paths.

The states are unknowns beside the actions, and a path obeys the dynamics only once the search has converged.
So each call of the caller's functions covers every step at once. An iteration solves the quadratic program
of `subproblem`, and searches along its solution on an augmented Lagrangian. Unlike an exact penalty, that
accepts the long steps that a curved valley needs. See Nocedal and Wright, *Numerical Optimization*, ch. 18.
"""

import numpy as np

from tsallis_torch.control.riccati.algebra import diagonal, times
from tsallis_torch.control.riccati.arrays import keep_freed_memory
from tsallis_torch.control.trajectory.problem import PathProblem
from tsallis_torch.control.trajectory.qp import Step, solve_qp
from tsallis_torch.control.trajectory.subproblem import BLEND_FACTOR, FIRST_BLEND, STEEPEST, Subproblem, total

_LENGTHS = np.array([1, 0.6, 0.3, 0.1, 0.02, 1e-3])  # Of a step. The others count where the whole fails.
_SMALL = 2048  # For paths of fewer numbers, all the lengths cost about as much as one.
_LEAST_BLEND = 1e-4  # A smaller one counts as 0.
_MOST_BLEND = 1e10
_PRECISION = 1e-9  # Of the quadratic program and of finite differences, as a share of a typical change.
_STATIONARY = 1e-12  # The Lagrangian's slope, as a share of its terms.
_NEGLIGIBLE = 1e-7  # A step of this share of each variable leaves the derivatives as they were.
_ROUNDINGS = 16  # The error of a computed number, in units of its last place.
_ROUGH = 0.02  # An error above this share of the path's range calls for another iteration.
_LAST_STEP_LEEWAY = 15  # An MPC has more calls in which to correct a later step, so it trusts more there.
_FIRST_STEP_WEIGHT = 50  # An MPC acts on the first step, so an excess there counts this many times.


class Search:
    """A search from the plans z, which it changes in place.

    Attributes:
        trusted: A step within this share of the path's range is taken untested.
        untested: The last step, where it was so taken.
        costates, multipliers: Those of the last step, for the dynamics and for the bounds.
        blend: Gauss-Newton's share of the next Hessian. With no duals, a step is wholly Gauss-Newton's.
        length: The share of the last step that was taken.
        error: The largest gap or excess that it left beyond rounding, as a share of the path's range.
        relaxed: Whether its bounds had to give way.
        K, theta_uu: Its gains, and its Hessian in the first action.
        settled: Whether the path is stationary, to within rounding.
        local: The subproblem of the whole batch, while it holds for the present paths.
    """

    def __init__(self, problem: PathProblem, z: np.ndarray, trusted: float = 0.0) -> None:
        keep_freed_memory()
        self.problem, self.z, self.trusted = problem, z, trusted
        count, m = z.shape[1], problem.state_size
        self.untested = np.zeros_like(z)
        self.costates = np.zeros((problem.steps, count, m))
        self.multipliers = np.zeros_like(problem.data.lower)
        self.blend, self.length, self.error = np.zeros((3, count))
        self.relaxed, self.settled = np.zeros((2, count), bool)
        self.K = np.zeros((problem.steps, count, problem.n, m))
        self.theta_uu = np.zeros((count, problem.n, problem.n))
        self.local: Subproblem | None = None

    @property
    def duals(self) -> np.ndarray:
        """The weight of each output in the Lagrangian."""
        duals = self.multipliers.copy()
        duals[..., self.problem.state_outputs] += self.costates
        return duals

    @property
    def held(self) -> np.ndarray:
        """The outputs that a bound holds."""
        return (self.multipliers != 0) | (self.problem.data.lower == self.problem.data.upper)

    @property
    def stuck(self) -> np.ndarray:
        """The problems whose paths are not finite, or that no damping lets move."""
        return self.blend >= _MOST_BLEND

    @property
    def feasible(self) -> np.ndarray:
        """The problems whose last step was whole, and met every constraint to within rounding."""
        return (self.length == 1) & (self.error <= 0) & ~self.relaxed

    @property
    def rough(self) -> np.ndarray:
        """The problems that did not move, or whose paths are still far from their constraints."""
        return ~self.settled & ((self.length == 0) | (self.error > _ROUGH))

    def restart(self, chosen: np.ndarray, z: np.ndarray) -> None:
        """Put the chosen problems on other paths, and forget what was learned on the old ones."""
        self.z[:, chosen] = z[:, chosen]
        self.costates[:, chosen] = self.multipliers[:, chosen] = 0
        self.blend[chosen] = self.length[chosen] = self.error[chosen] = self.settled[chosen] = 0

    def feedback(self) -> np.ndarray:
        """Return gains that keep a rollout near the plan."""
        return np.where(self.held[..., self.problem.action_outputs, None] | ~np.isfinite(self.K), 0, self.K)

    def roll_out(self) -> np.ndarray:
        """Return the paths that the dynamics really take, under the plans with feedback."""
        return self.problem.roll_out(self.z, self.feedback())

    def run(self, iterations: int) -> None:
        """Iterate until every problem has settled or is stuck. Autograd has the last word."""
        for _ in range(iterations):
            if not (active := ~(self.settled | self.feasible | self.stuck)).any():
                break
            self.iterate(active)
            self.unjam(active)
        near = self.settled | self.feasible
        self.settled[:] = False
        for _ in range(iterations):
            if not (active := near & ~(self.settled | self.stuck)).any():
                break
            self.iterate(active, exact=True)
            self.unjam(active)

    def unjam(self, active: np.ndarray) -> None:
        """Restart from a rollout where wide gaps stall the search."""
        failing = (self.length == 0) | (self.blend > BLEND_FACTOR)
        jammed = active & failing & (self.error > _ROUGH)
        if jammed.any():
            part, z = self.problem.take(np.flatnonzero(jammed)), self.z.copy()
            z[:, jammed] = part.roll_out(z[:, jammed], self.feedback()[:, jammed])
            jammed[jammed] = np.isfinite(part.score(z[:, jammed])[0])
            self.restart(jammed, z)

    def iterate(self, active: np.ndarray, exact: bool = False) -> None:
        """Find which of the active problems have settled, and take a step in the others."""
        rows = np.flatnonzero(active)
        if not len(rows):
            return
        local = Subproblem(self.problem.take(rows), self.z[:, rows], self.duals[:, rows], exact)
        self.local = local if exact and active.all() else None
        self.untested[:] = 0
        finite = np.isfinite(local.costs.sum(0) + total(local.outputs))
        self.blend[rows[~finite]] = self.error[rows[~finite]] = np.inf
        if exact:
            self.settled[rows] = finite & self.feasible[rows] & self._is_stationary(local, rows)
        going = np.flatnonzero(finite & ~self.settled[rows])
        if len(going):
            self._step(local.take(going), rows[going])

    def _step(self, local: Subproblem, rows: np.ndarray) -> None:
        feedback, blend = local.convexify(self.blend[rows], self.multipliers[:, rows])
        ends = local.problem.data.lower - local.outputs, local.problem.data.upper - local.outputs
        step = solve_qp(local, feedback, ends, self.multipliers[:, rows])
        # After an overflow, propose a step that will be refused, and hand no NaN to the caller.
        if (failed := ~np.isfinite(total(step.change) + total(step.costates))).any():
            step.change[1:, failed] = STEEPEST * local.size[:, failed]
            step.change[0, failed] = step.costates[:, failed] = step.multipliers[:, failed] = 0
        self.costates[:, rows], self.multipliers[:, rows] = step.costates[1:], step.multipliers
        self.K[:, rows], self.theta_uu[rows] = feedback.K, feedback.theta_uu[0]
        negligible = _is_negligible(local, step)
        if (negligible & self.feasible[rows] & (blend <= 1)).all():
            self.z[:, rows] = _moved(local, step, _LENGTHS[:1])[0]
            self.settled[rows] = True
        elif self.trusted and self._is_trusted(local, step):
            self.z[:, rows], self.untested[:, rows] = local.z + step.change, step.change
            self.length[rows], self.error[rows], self.relaxed[rows] = 1, 0, False
        else:
            self.blend[rows] = blend
            self._search_line(local, rows, step, _LENGTHS if local.z.size < _SMALL else _LENGTHS[:1])
        if not (negligible & self.settled[rows]).all():
            self.local = None

    def _is_trusted(self, local: Subproblem, step: Step) -> bool:
        leeway = self.trusted * np.linspace(1, _LAST_STEP_LEEWAY, len(local.z))[:, None, None]
        small = abs(step.change) <= leeway * (np.ptp(local.z, 0) + local.size)
        return bool(small.all() and not step.slack.any())

    def _search_line(self, local: Subproblem, rows: np.ndarray, step: Step, lengths: np.ndarray) -> None:
        blend = self.blend[rows]
        merit = _Merit(local, step, blend)
        paths = _moved(local, step, lengths)
        values, errors = merit(paths, local.problem.costs(paths), local.problem.outputs(paths))
        accepted = values[0] <= merit.now + merit.rounding
        flat = (abs(total(local.slope * step.change)) <= merit.rounding) & (merit.rounding < np.inf)
        ended = (flat | _is_negligible(local, step)) & (errors[0] <= 0)
        # A cost such as 1 - cos(x) rounds more than its size shows, so it may refuse the last short step.
        short = total(abs(step.change) > 10 * merit.eps**0.5 * (1 + abs(local.z))) == 0
        settled = (blend <= 1) & np.where(accepted, ended, short & (values[0] < np.inf))
        whole = accepted | settled
        best, each = np.where(whole, 0, values.argmin(0)), np.arange(len(rows))
        moves = whole | (values[best, each] < merit.now)
        self.z[:, rows] = np.where(moves[:, None], paths[best, :, each].swapaxes(0, 1), local.z)
        self.length[rows], self.settled[rows] = lengths[best] * moves, settled
        self.error[rows] = np.where(moves, errors[best, each], merit.error)
        allowed = merit.tolerance[..., local.m :] + _NEGLIGIBLE * local.reach
        self.relaxed[rows] = total(step.slack > allowed) > 0
        if len(lengths) == 1 and (cut := np.flatnonzero(~whole)).size:
            self._search_line(local.take(cut), rows[cut], Step(*(part[:, cut] for part in step)), _LENGTHS)
        blend = np.where(whole, blend / BLEND_FACTOR, (blend * BLEND_FACTOR).clip(FIRST_BLEND))
        self.blend[rows] = blend * (blend >= _LEAST_BLEND)

    def _is_stationary(self, local: Subproblem, rows: np.ndarray) -> np.ndarray:
        """Return where the last step's multipliers leave the Lagrangian no slope beyond rounding."""
        duals = self.duals[:, rows]
        residual = local.slope.copy()
        residual[:-1] += times(local.jacobian.mT, duals)
        residual[1:, :, : local.m] -= self.costates[:, rows]
        residual[0, :, : local.m] = 0
        terms = abs(local.slope)
        terms[:-1] += times(abs(local.jacobian).mT, abs(duals))
        precision = max(_STATIONARY, _ROUNDINGS * np.finfo(self.problem.dtype).eps)
        return (abs(residual) <= precision * terms.max(0)).all((0, 2))


def _is_negligible(local: Subproblem, step: Step) -> np.ndarray:
    return total(abs(step.change) > _NEGLIGIBLE * abs(local.z).max(0)) == 0


def _moved(local: Subproblem, step: Step, lengths: np.ndarray) -> np.ndarray:
    """Return the paths after each length of the step, rounded as the caller's functions will see them."""
    z = local.z + lengths[:, None, None, None] * step.change
    actions = z[:, :-1, :, local.m :]
    pressure = step.multipliers[..., local.problem.action_outputs]
    actions[0] += np.where(pressure == 0, 0, pressure * np.inf)  # The whole step ends exactly on its limits.
    actions.clip(*local.problem.action_limits, out=actions)
    return z.astype(local.problem.dtype).astype(float)


class _Merit:
    """The augmented Lagrangian, with a step's multipliers. Its constraints are the gaps, and then the bounds.

    Attributes:
        now, error: Its value at the present path, and that path's error.
        tolerance: The error of each constraint that rounding explains.
        rounding: The change of its value that rounding explains.
    """

    def __init__(self, local: Subproblem, step: Step, blend: np.ndarray) -> None:
        self.local = local
        problem = local.problem
        self.eps = eps = float(np.finfo(problem.dtype).eps)
        lower, upper = problem.data.lower - step.slack, problem.data.upper + step.slack
        self.lower = np.where(step.multipliers > 0, upper, lower)  # An active bound counts as an equation.
        self.upper = np.where(step.multipliers < 0, lower, upper)
        self.multipliers = np.concatenate([step.costates[1:], step.multipliers], -1)
        columns = np.r_[problem.state_outputs, : lower.shape[-1]]
        size = np.concatenate([local.size[..., : local.m], local.reach], -1)
        self.range = np.ptp(local.outputs, 0)[:, columns] + size
        # The penalty matches the multiplier's term where an error is as large as the path's range.
        force = abs(self.multipliers)
        # Damping cannot help a step that only closes gaps, so the penalty grows with it.
        self.weights = (force + force.mean(0)) * (blend.clip(1)[:, None] / self.range)

        z = abs(local.z)
        magnitude = (abs(local.outputs) + times(abs(local.jacobian), z[:-1]))[..., columns]
        self.tolerance = _ROUNDINGS * eps * magnitude.max(0) + max(_PRECISION, eps) * size
        # The states are rounded too, which is all that is left where the least cost is 0.
        moved = (abs(local.slope) + eps * abs(diagonal(local.curvature)) * z) * z
        self.rounding = 4 * eps * (abs(local.costs).sum(0) + total(moved) + total(force * magnitude))
        self.now, self.error = self(local.z, local.costs, local.outputs)

    def __call__(
        self, z: np.ndarray, costs: np.ndarray, outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the value of each path, which is infinite if it is not finite, and its error."""
        m = self.local.m
        gaps = outputs[..., self.local.problem.state_outputs] - z[..., 1:, :, :m]
        misses = np.concatenate([gaps, outputs - outputs.clip(self.lower, self.upper)], -1)
        value = costs.sum(-2) + total((self.multipliers + self.weights * misses) * misses)
        errors = (abs(misses) - self.tolerance) / self.range
        errors[..., 0, :, m:] *= _FIRST_STEP_WEIGHT
        return np.where(np.isfinite(value), value, np.inf), errors.max(-3).max(-1)
