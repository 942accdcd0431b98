"""The stabilising solution of the Riccati equation with multiplicative noise, by ever slower routes."""

from typing import NamedTuple

import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike
from tsallis_torch.control.bellman import stationary_gain
from tsallis_torch.control.stability import loop_radius

from . import algebra
from .algebra import close_cost, close_loop, identity, largest, outer, pull_back, replaced, symmetric
from .arrays import Array, as_result, as_tensor, namespace, solving
from .doubling import solve_by_doubling
from .gradients import attach, eager
from .inputs import BatchLayout, Problem, read_problem
from .newton import PATIENT, QUICK, Equation, Iterate, refine
from .stein import is_stable, proves_stable, solve_stein

_MAX_STABLE_RADIUS = 1 - 1e-12  # The largest that round-off cannot have brought down from 1.
_HUGE = 1e6  # With one state, the greedy gain for a P this many times too large has the least radius.
_SWEEPS = 6  # Most systems need one or two; the slower routes take those that need more.
_GUESS_TOLERANCE = 1e-6  # For the solves without noise, which only give Newton's method its start.
_ACCURATE_RESIDUAL = 1e-11  # A larger residual is a sign of ill-conditioned coordinates.


class RiccatiError(ValueError):
    """No stabilising solution was found. The message says why, and for which batch entry.

    Examples:
        >>> from tsallis_torch import RiccatiError, solve_riccati
        >>> try:
        ...     solve_riccati(A=2, B=0, Q=1, R=1)  # The state doubles, and no action reaches it.
        ... except RiccatiError:
        ...     print("no solution")
        no solution
    """


class RiccatiSolution(NamedTuple):
    """The solution of a Riccati equation.

    Attributes:
        P: The optimal cost is x'Px, (..., m, m).
        K: The optimal action is -Kx, (..., n, m).
        theta: The Q-function is z' theta z with z = [x; u], (..., m + n, m + n).
        residual: The norm of the difference of the two sides, over the norms of P and Q added, (...).
        iterations: The steps taken, for the whole batch.

    Examples:
        >>> from tsallis_torch import solve_riccati
        >>> best = solve_riccati(A=1, B=1, Q=1, R=1)
        >>> round(best.P.item(), 3), round(best.K.item(), 3)  # the golden ratio, and its inverse
        (1.618, 0.618)
    """

    P: Tensor
    K: Tensor
    theta: Tensor
    residual: Tensor
    iterations: int


@eager
def solve_riccati(
    A: TensorLike,
    B: TensorLike,
    Q: TensorLike,
    R: TensorLike,
    *,
    S: TensorLike = None,
    noise: TensorLike = None,
    gamma: float = 1.0,
) -> RiccatiSolution:
    """Return the gain u = -Kx that minimises E sum_t gamma^t (x'Qx + 2x'Su + u'Ru), and its cost.

    The system is x+ = Ax + Bu + sum_i w_i noise[i] [x; u], where the w_i are uncorrelated with mean 0 and
    variance 1. The solution is the stabilising one: gamma times its stability radius is below 1. Leading
    dimensions broadcast, and P, K and theta are differentiable in every matrix.

    Args:
        A: (..., m, m).
        B: (..., m, n). It may be flat if there is one state or one action.
        Q: The state cost, (..., m, m), symmetric; or its diagonal, or one number for the whole
            diagonal. It may be singular or indefinite.
        R: The action cost, (..., n, n), likewise. K is a minimum if theta's action block is positive
            definite, and otherwise a saddle point.
        S: The cross cost, (..., m, n).
        noise: The multiplicative noise channels, (..., k, m, m + n).
        gamma: The discount factor, in (0, 1].

    Raises:
        RiccatiError: If there is no stabilising solution.

    Examples:
        A cart whose pushes vary by 80% is pushed more gently than one with a sure actuator:

        >>> from tsallis_torch import solve_riccati
        >>> A, B = [[1.0, 0.5], [0.0, 1.0]], [0.0, 1.0]
        >>> solve_riccati(A, B, Q=1, R=0.1).K.round(decimals=2).tolist()
        [[0.72, 1.31]]
        >>> noise = [[[0.0, 0.0, 0.0], [0.0, 0.0, 0.8]]]
        >>> solve_riccati(A, B, Q=1, R=0.1, noise=noise).K.round(decimals=2).tolist()
        [[0.35, 0.78]]
    """
    problem = read_problem(gamma, A=A, B=B, Q=Q, R=R, S=S, noise=noise)
    equation = Equation(problem.maps, problem.cost)
    with solving(equation.maps):
        point, iterations = _find_solution(equation, problem.layout)
    return as_solution(problem, equation, point, iterations)


def as_solution(problem: Problem, equation: Equation, point: Iterate, iterations: int) -> RiccatiSolution:
    """Return the solution in the caller's shape and dtype, with gradients if they are wanted."""
    with solving(equation.maps):
        P, K = point.P, point.K
        theta = symmetric(equation.theta(point.P))
        residual = equation.residual(point)
    if problem.tracked:
        equation = Equation(problem.tracked.maps, symmetric(problem.tracked.cost))
        P = attach(equation.maps, equation.cost, as_result(P))
        theta = symmetric(equation.theta(P))
        greedy = stationary_gain(theta[:, P.shape[-1] :])
        # Of several optimal gains, keep the one known to stabilise, and borrow only the derivative.
        K = as_result(K) + (greedy - greedy.detach())
    P, K, theta = map(problem.layout.restore, ("P", "K", "theta"), (P, K, theta))
    return RiccatiSolution(P, K, theta, problem.layout.restore("The residual", residual), iterations)


def _find_solution(equation: Equation, layout: BatchLayout) -> tuple[Iterate, int]:
    """Return the solutions and the steps taken, or raise for an entry without one."""
    if equation.noisy and equation.gram is not None:
        point, steps = equation.at(_HUGE * _typical_cost(equation)), 0
    else:
        point, steps = _doubling_guess(equation, None)
    point, solved, more = refine(equation, point, QUICK)
    if solved.all():
        return point, steps + more
    hard = Equation(as_tensor(equation.maps[~solved]), as_tensor(equation.cost[~solved]))
    entries = as_tensor(~solved).nonzero()[:, 0].tolist()
    rest, extra = _solve_carefully(hard, [layout.locate(entry) for entry in entries])
    fields = rest if isinstance(solved, Tensor) else map(Tensor.numpy, rest)
    return point.put(~solved, Iterate(*fields)), steps + more + extra


def _doubling_guess(equation: Equation[Array], terminal: Array | None) -> tuple[Iterate[Array], int]:
    """Return a first guess, NaN where none was found, and the steps taken. Without noise it is the answer.

    With noise, each sweep charges the noise at the last P as a running cost, and solves without it.
    `terminal` is the cost matrix at the horizon, or None for zero.
    """
    tolerance = _GUESS_TOLERANCE if equation.noisy else 10 * algebra.epsilon(equation.cost)
    P, steps = solve_by_doubling(equation.maps[:, 0], equation.cost, terminal, tolerance)
    point = equation.at(P)
    if not equation.noisy:
        return point, steps
    unstable = _is_unstable(point)
    for _ in range(_SWEEPS):
        if not unstable.any():
            return point, steps
        part = equation.take(unstable)
        # Twice the true charge, since the sweeps approach the solution from below.
        cost = part.cost + pull_back(part.maps[:, 1:], 2 * point.P[unstable])
        end = None if terminal is None else terminal[unstable]
        P, more = solve_by_doubling(part.maps[:, 0], cost, end, tolerance)
        trial = part.at(P)
        point = point.put(unstable, trial)
        steps += more
        unstable = replaced(unstable, unstable, _is_unstable(trial))
    # A NaN defect keeps Newton's method off the entries that are still unstable.
    return point._replace(defect=algebra.nan_unless(~unstable, point.defect)), steps


def _is_unstable(point: Iterate[Array]) -> Array:
    doubtful = ~proves_stable(point.P, point.decrease) & algebra.is_finite(point.K)
    return replaced(doubtful, doubtful, ~is_stable(point.loop[doubtful])) if doubtful.any() else doubtful


def _typical_cost(equation: Equation[Array]) -> Array:
    """Return a multiple of the identity about as large as P: the cost of a state, or of cancelling it."""
    m = equation.maps.shape[2]
    actions = largest(equation.cost[:, m:, m:]) / largest(equation.maps[:, 0, :, m:]) ** 2
    size = largest(equation.cost[:, :m]) + algebra.finite_or(actions, 0)
    size = namespace(size).where(size > 0, size, 1)
    # An irrational factor keeps whole-number problems off the few values at which doubling breaks down.
    return (size * 2**0.5)[:, None, None] * identity(equation.cost[..., :m])


def _solve_carefully(equation: Equation[Tensor], places: list[str]) -> tuple[Iterate[Tensor], int]:
    """Solve in balanced units, then in the axes of a rough P, and last from any stabilising gain."""
    units = algebra.balanced_units(equation.maps, equation.cost)
    balanced = Equation(algebra.rescale(equation.maps, units), equation.cost * outer(units))
    guess, point, solved, steps = _from_terminal_cost(balanced)
    for index in (~(solved & (balanced.residual(point) < _ACCURATE_RESIDUAL))).nonzero()[:, 0].tolist():
        one = torch.arange(len(solved), device=solved.device) == index
        found = _in_eigenbasis(balanced.take(one), guess[one])
        if not (found or solved[index]):
            found = _from_stabilising_gain(balanced.take(one), places[index])
        if found:
            point = point.put(one, found[0])
            steps += found[1]
    states, actions = units.tensor_split([point.P.shape[-1]], 1)
    return equation.at(point.P / outer(states), point.K * actions.unsqueeze(2) / states.unsqueeze(1)), steps


def _from_terminal_cost(equation: Equation[Tensor]) -> tuple[Tensor, Iterate, Tensor, int]:
    start, steps = _doubling_guess(equation, _typical_cost(equation))
    point, solved, more = refine(equation, start, PATIENT)
    return start.P, point, solved, steps + more


def _from_stabilising_gain(equation: Equation[Tensor], where: str) -> tuple[Iterate[Tensor], int]:
    K, radius, guess, steps = _stabilising_gain(equation.maps)
    if radius <= _MAX_STABLE_RADIUS:
        guess = solve_stein(close_loop(equation.maps, K), close_cost(equation.cost, K))
        point, solved, more = refine(equation, equation.at(guess), PATIENT)
        if solved:
            return point, steps + more
    if found := _in_eigenbasis(equation, guess):
        return found
    if radius <= _MAX_STABLE_RADIUS:
        raise RiccatiError(f"There is no stabilising solution{where}: {_flaw_in_cost(equation.cost[0])}")
    obstacle = "A has an unstable mode that B does not reach, or too weakly to tell from round-off."
    if equation.noisy and _stabilising_gain(equation.maps[:, :1]).radius <= _MAX_STABLE_RADIUS:
        obstacle = "The multiplicative noise is too strong."
    raise RiccatiError(
        f"The system cannot be stabilised{where}: gamma times the stability radius must be below 1, and "
        f"the best gain found gives {radius:.6g}. {obstacle} Lower gamma or change the system."
    )


def _in_eigenbasis(equation: Equation[Tensor], guess: Tensor) -> tuple[Iterate[Tensor], int] | None:
    """Solve in the coordinates that turn a rough P into the identity.

    Near the edge of stabilisability P is huge along an oblique direction, which no choice of units mends.
    """
    if not (guess.isfinite().all() and guess.any()):
        return None
    values, axes = torch.linalg.eigh(guess[0])
    lengths = values.abs().clamp(min=torch.finfo(values.dtype).eps * values.abs().max()).sqrt()
    to_new = (axes * lengths).mT
    to_old = torch.block_diag(axes / lengths, identity(equation.cost[..., len(axes) :]))
    transformed = Equation(to_new @ equation.maps @ to_old, symmetric(to_old.mT @ equation.cost @ to_old))
    _, point, solved, steps = _from_terminal_cost(transformed)
    point = equation.at(symmetric(to_new.mT @ point.P @ to_new), point.K @ to_new)
    # Round-off in the transformation can make an uncontrollable mode look controllable.
    holds = solved and equation.residual(point) < 0.1 and loop_radius(point.loop[:, :1]) <= _MAX_STABLE_RADIUS
    return (point, steps) if holds else None


def _flaw_in_cost(cost: Tensor) -> str:
    values = torch.linalg.eigvalsh(cost.nan_to_num())
    round_off = 1e-14 * values.abs().max()
    if values[0] < -round_off:
        return (
            "[[Q, S], [S', R]] is indefinite, and the cost has no minimum over the stabilising gains. "
            "Increase Q or R."
        )
    if values[0] > round_off:
        return "the system is within round-off of one that cannot be stabilised. Lower gamma."
    return (
        "the cost does not see an action, or a mode on the edge of stability, so the best gain is not "
        "defined or does not stabilise. Add a small multiple of the identity to Q and R."
    )


class _BestGain(NamedTuple):
    """The best gain found, its radius, the cost matrix that it is greedy for, and the steps taken."""

    K: Tensor
    radius: float
    P: Tensor
    steps: int


def _stabilising_gain(maps: Tensor) -> _BestGain:
    """Search one system for a stabilising gain (cf. Lamperski, 2020).

    This is policy iteration on a unit cost, under a discount just strong enough to keep that cost finite.
    Each better gain allows a weaker discount, until none is needed or the radius can fall no further.
    """
    unit = identity(maps).unsqueeze(0)
    P = identity(maps.mT).unsqueeze(0)
    K = Equation(maps, unit).greedy_gain(P)
    radius = float(loop_radius(close_loop(maps, K)))
    best = _BestGain(K, radius, P, 0)
    bound = 2 * radius
    steps = 0
    while _MAX_STABLE_RADIUS < radius < bound * (1 - 1e-13) and steps < 500:  # Or they meet.
        discounted = maps / bound**0.5
        P = solve_stein(close_loop(discounted, K), close_cost(unit, K), 1e-8)
        K = Equation(discounted, unit).greedy_gain(P)
        radius = float(loop_radius(close_loop(maps, K)))
        bound = radius + (bound - radius) / 8  # Weaken the discount almost as far as K allows.
        steps += 1
        if radius < best.radius:
            best = _BestGain(K, radius, P, steps)
    return best
