"""The best actions over a finite horizon, for any differentiable dynamics and cost."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, check_count
from tsallis_torch.control.limits import MOST_STEPS, read_terms
from tsallis_torch.control.riccati.gradients import eager
from tsallis_torch.control.trajectory import checks
from tsallis_torch.control.trajectory.implicit import Optimum
from tsallis_torch.control.trajectory.problem import Functions, PathProblem, Stage, as_array
from tsallis_torch.control.trajectory.search import Search

_ITERATIONS = 300
_NUDGES = 2  # Off a saddle point or a maximum, each by this share of an action:
_NUDGE = 1e-2
_DIVERGED = 1e6  # A rollout whose states grow so many times is no use as a first plan.


class _Fields(NamedTuple):
    x: Tensor
    u: Tensor
    K: Tensor
    cost: Tensor
    converged: Tensor


class TrajectorySolution(_Fields):
    """The best path that `solve_trajectory` found. It unpacks as (x, u, K, cost, converged).

    Attributes:
        x: The states, (..., steps + 1, m), from the start on.
        u: The actions, (..., steps, n).
        K: The gains, (..., steps, n, m). From a state near x_t, the best action is near
            u_t - K_t (state - x_t). That is for the planned previous action, and the same active limits,
            so an action that a limit holds has gain 0. They carry no gradient.
        cost: The total cost, with that of the moves, (...).
        converged: Whether the path meets every limit and is a local minimum, to within rounding, (...). If
            not, it is the best that was found, and its gradients are not to be trusted.
        violation: The most by which the path passes a limit or a constraint, (...).

    Examples:
        >>> from tsallis_torch import solve_trajectory
        >>> best = solve_trajectory(lambda x, u: x + u, lambda x, u: (x * x + u * u).sum(-1), [1.0], steps=2)
        >>> best.x.shape, best.K.shape, round(best.cost.item(), 6), best.violation.item()
        (torch.Size([3, 1]), torch.Size([2, 1, 1]), 1.5, 0.0)
    """

    @cached_property
    def violation(self) -> Tensor:
        """It is 0 in a solution that was pickled before there were limits on the states."""
        return torch.zeros_like(self.cost)

    def _replace(self, **fields: Any) -> Self:
        solution = super()._replace(**fields)
        solution.violation = self.violation
        return solution


@eager
def solve_trajectory(
    dynamics: Stage,
    cost: Stage,
    x: TensorLike,
    *,
    steps: int,
    limits: tuple[TensorLike, TensorLike] | None = None,
    final_cost: Stage | None = None,
    actions: TensorLike = None,
    state_limits: tuple[TensorLike, TensorLike] | None = None,
    constraints: Stage | None = None,
    move_cost: TensorLike = None,
    rate_limits: TensorLike = None,
    applied: TensorLike = None,
) -> TrajectorySolution:
    """Return the actions that minimise the sum of cost(x_t, u_t) for t < steps, plus final_cost(x_steps).

    The minimum is a local one, reached from the first guess. The states, actions and cost can be
    differentiated once: in `x`, in the limits and weights, and in any tensor that the functions use. Where no
    path meets the state limits and constraints, the result passes them least, and `violation` says how far.

    Args:
        dynamics: Takes states (..., m) and actions (..., n) to the next states.
        cost: Takes whole trajectories, (..., steps, m) and (..., steps, n), to the cost of each step,
            (..., steps). It may vary with time, but a step's cost must depend on that step alone.
        x: The start, (..., m). Leading dimensions are a batch of problems. It sets the dtype and the device.
        steps: The number of actions.
        limits: (low, high) for the actions. Each is a number, one for each action, anything else that
            broadcasts to (..., steps, n), or None for no limit.
        final_cost: Takes the last states, (..., m), to their cost, (...).
        actions: A first guess, (..., steps, n). The default is `applied` or 0, clipped to the limits. If
            no argument shows n, it is the fewest actions that the functions accept.
        state_limits: (low, high) for the states after the start, in the same forms as `limits`.
        constraints: Takes the states that the actions lead to, (..., steps, m), and the actions, to values
            that must be at most 0, (..., steps, k). As for `cost`, each step's must depend on it alone.
        move_cost: The weight of the square of each action's change: a number, or one for each action.
        rate_limits: The most that an action may change in a step, likewise.
        applied: The action before the first, (..., n). Without it, the first move is free.

    Raises:
        ValueError: If a shape is wrong, autograd cannot follow a function, the cost couples steps, or no
            path is found whose states and costs are finite.

    Examples:
        >>> import torch
        >>> from tsallis_torch import solve_trajectory
        >>> def dynamics(x, u):
        ...     return x + 0.5 * (x.sin() + u)
        >>> def cost(x, u):
        ...     return (x.square() + 0.1 * u.square()).sum(-1)
        >>> best = solve_trajectory(dynamics, cost, torch.tensor([1.0]), steps=10, limits=(-1.5, 1.5))
        >>> bool(best.converged), best.u[0].item(), abs(best.x[-2].item()) < 1e-3
        (True, -1.5, True)
    """
    checks.refuse_transforms()
    check_count("steps", steps, MOST_STEPS)
    start = checks.read_start(x, like=None if isinstance(x, Tensor) else actions)
    functions = Functions(dynamics, cost, final_cost, constraints)
    terms = read_terms(limits, state_limits, move_cost, rate_limits)
    applied = None if applied is None else checks.read_like("applied", applied, start)
    if actions is None:
        with torch.no_grad():
            guess = start.new_zeros(steps, checks.count_actions(functions, start, steps, terms, applied))
    else:
        guess = checks.read_like("actions", actions, start)
    problem = PathProblem(functions, terms, start, _plan_shape(start, guess, steps), applied)
    with torch.no_grad(), np.errstate(all="ignore"):
        problem.check_shapes()
        first = _first_plan(problem, None if actions is None else guess)
        optimum = _minimise(Search(problem, first.copy()))
        search = optimum.search
        path = search.z
        if not search.settled.all():
            path = np.where(search.settled[:, None], path, _best_effort(search, first))
        checks.check_path(problem, path)
        checks.check_derivatives(problem, path)
        violation = problem.tensor(problem.violation(path))

    z = optimum.attach(problem.tensor(path))
    states, plan = problem.split(z)
    K = problem.tensor(optimum.K[..., problem.moves :])
    states, plan, K = map(problem.to_caller, (states, plan[:-1], K))
    converged = problem.tensor(search.settled & ~search.relaxed & optimum.local.smooth[0]).view(problem.batch)
    solution = TrajectorySolution(states, plan, K, problem.costs(z).sum(0).view(problem.batch), converged > 0)
    solution.violation = violation.view(problem.batch)
    return solution


def _plan_shape(start: Tensor, guess: Tensor, steps: int) -> tuple[int, ...]:
    """Return the shape of the whole batch's actions."""
    if guess.ndim < 2 or guess.shape[-2] != steps or not guess.shape[-1]:
        raise ValueError(f"actions has shape {tuple(guess.shape)}; pass (..., {steps}, n) for steps={steps}.")
    try:
        return np.broadcast_shapes(guess.shape, (*start.shape[:-1], 1, 1))
    except ValueError:
        raise ValueError(
            f"x has shape {tuple(start.shape)} and actions {tuple(guess.shape)}; pass (..., m) and "
            "(..., steps, n), with leading dimensions that broadcast."
        ) from None


def _first_plan(problem: PathProblem, guess: Tensor | None) -> np.ndarray:
    """Return the rollout of the guess or, where that is of no use, a plan that stays at the start."""
    u = None if guess is None else as_array(problem.from_caller(guess.expand(problem.shape)))
    still = problem.held_still(u)
    if guess is None and problem.has_state_limits:  # Actions that nobody chose tend to lead far past those.
        return still
    rolled = problem.roll_out(still)
    reached, start = (abs(problem.split(z)[0]).max(0).max(-1, keepdims=True) for z in (rolled, still))
    return np.where(reached <= _DIVERGED * (1 + start), rolled, still)


def _minimise(search: Search) -> Optimum:
    """Run the search, and again from beside any saddle point that it ends on."""
    problem = search.problem
    low, high = problem.action_limits
    for _ in range(_NUDGES):
        search.run(_ITERATIONS)
        optimum = Optimum(search)
        if not (saddle := search.settled & ~search.relaxed & ~optimum.is_minimum).any():
            return optimum
        x, u = problem.split(search.z)
        u = u[:-1]
        size = _NUDGE * checks.uneven(u) * np.minimum(high - low, 1 + abs(u))
        nudged = problem.pack(x[1:], u + np.where(u < high, size, -size))
        search.restart(saddle, problem.roll_out(nudged, search.feedback()))
    search.run(_ITERATIONS)
    return Optimum(search)


def _best_effort(search: Search, first: np.ndarray) -> np.ndarray:
    """Return paths that obey the dynamics, and pass the limits least, for a search that did not settle."""
    problem = search.problem
    best = _better(problem, search.roll_out(), problem.roll_out(first))
    if problem.has_state_limits and problem.violation(best)[~search.settled].any():
        # The search sees constraints as linear, and so misses a least violation where their slope is 0.
        restoration = Search(_feasibility(problem), best.copy())
        restoration.run(_ITERATIONS)
        best = _better(problem, restoration.roll_out(), best)
    return best


def _feasibility(problem: PathProblem) -> PathProblem:
    """Return the problem of passing the state limits and constraints least, by the sum of squares."""
    functions, terms = problem.functions, problem.terms
    first = problem.action_outputs.stop
    lower = problem.to_caller(problem.tensor(problem.data.lower[..., first:]))
    upper = problem.to_caller(problem.tensor(problem.data.upper[..., first:]))

    def cost(x: Tensor, u: Tensor) -> Tensor:
        time_first = (part.movedim(-2, 0).contiguous() for part in (x, u))
        outputs = functions.dynamics(*time_first).movedim(0, -2)
        if functions.constraints is not None:
            outputs = torch.cat([outputs, functions.constraints(outputs, u)], -1)
        return (outputs - outputs.clamp(lower, upper)).square().sum(-1)

    weights = None if terms.move_cost is None else 0 * terms.move_cost
    terms = terms._replace(state_low=None, state_high=None, move_cost=weights)
    return replace(problem, functions=Functions(functions.dynamics, cost), terms=terms)


def _better(problem: PathProblem, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the path of less violation or, failing that, of less cost."""
    (cost, violation), (other_cost, other_violation) = problem.score(one), problem.score(other)
    wins = np.where(violation == other_violation, cost < other_cost, violation < other_violation)
    return np.where(wins[:, None], one, other)
