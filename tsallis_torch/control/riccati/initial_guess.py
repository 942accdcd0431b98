"""First guesses for Newton's method, which needs one whose gain is stabilising."""

from typing import NamedTuple

from torch import Tensor

from tsallis_torch.control.stability import loop_radius

from .algebra import (
    close_cost,
    close_loop,
    epsilon,
    finite_or,
    identity,
    is_finite,
    largest,
    nan_unless,
    pull_back,
    replaced,
)
from .arrays import Array, namespace
from .doubling import solve_by_doubling
from .equation import Equation, Iterate, put, take
from .stein import is_stable, proves_stable, solve_stein

MAX_STABLE_RADIUS = 1 - 1e-12
"""The largest radius that round-off cannot have brought down from 1."""

_SWEEPS = 6  # Most systems need one or two; the fallback takes those that need more.
_GUESS_TOLERANCE = 1e-6  # For the solves without noise, which only give Newton's method its start.


def doubling_guess(equation: Equation[Array], terminal: Array | None) -> tuple[Iterate[Array], int]:
    """Return a first guess, NaN where none was found, and the steps taken. Without noise it is the answer.

    With noise, each sweep charges the noise at the last P as a running cost, and solves without it.
    `terminal` is the cost matrix at the horizon, or None for zero.
    """
    if not equation.noisy:
        exact = 10 * epsilon(equation.cost)
        P, steps = solve_by_doubling(equation.maps[:, 0], equation.cost, terminal, exact)
        return equation.at(P), steps
    P, steps = solve_by_doubling(equation.maps[:, 0], equation.cost, terminal, _GUESS_TOLERANCE)
    point = equation.at(P)
    unstable = _is_unstable(point)
    for _ in range(_SWEEPS):
        if not unstable.any():
            return point, steps
        part = take(equation, unstable)
        # Twice the true charge, since the sweeps approach the solution from below.
        cost = part.cost + pull_back(part.maps[:, 1:], 2 * point.P[unstable])
        end = None if terminal is None else terminal[unstable]
        P, more = solve_by_doubling(part.maps[:, 0], cost, end, _GUESS_TOLERANCE)
        trial = part.at(P)
        point = put(point, unstable, trial)
        steps += more
        unstable = replaced(unstable, unstable, _is_unstable(trial))
    # A NaN defect keeps Newton's method off the entries that are still unstable.
    return point._replace(defect=nan_unless(~unstable, point.defect)), steps


def _is_unstable(point: Iterate[Array]) -> Array:
    doubtful = ~proves_stable(point.P, point.decrease) & is_finite(point.K)
    return replaced(doubtful, doubtful, ~is_stable(point.loop[doubtful])) if doubtful.any() else doubtful


def one_state_guess(equation: Equation[Array], gram: Array) -> tuple[Iterate[Array], int]:
    """Return a first guess for a system of one state, and the steps taken.

    Along one direction of the actions, the equation is a quadratic in P. Each step takes its larger root
    along the greedy gain. The first is the gain for a huge P, which has the least radius of all.
    """
    xp = namespace(gram)
    P = 1e6 * typical_cost(equation)
    forms = (equation.cost, gram)
    for steps in range(1, _SWEEPS + 1):  # noqa: B007
        K = equation.greedy_gain(P)
        (q, s, r), (a, b, c) = ((M[:, :1, :1], M[:, :1, 1:] @ K, K.mT @ M[:, 1:, 1:] @ K) for M in forms)
        # (q + (a - 1) P) (r + c P) = (s + b P)^2
        square = b * b - (a - 1) * c
        half = (q * c + (a - 1) * r) / 2 - s * b
        constant = q * r - s * s
        root = (half * half + square * constant) ** 0.5
        root = xp.where(half > 0, (half + root) / square, constant / (root - half))  # No cancellation.
        before = P
        P = xp.where(xp.isfinite(root) & (square > 0), root, P)
        if not (abs(P - before) > 1e-5 * abs(P)).any():  # Newton's method does the rest.
            break
    return equation.at(P), steps


def typical_cost(equation: Equation[Array]) -> Array:
    """Return a multiple of the identity about as large as P: the cost of a state, or of cancelling it."""
    m = equation.maps.shape[2]
    actions = finite_or(largest(equation.cost[:, m:, m:]) / largest(equation.maps[:, 0, :, m:]) ** 2, 0)
    size = largest(equation.cost[:, :m]) + actions
    size = namespace(size).where(size > 0, size, 1)
    # An irrational factor keeps whole-number problems off the few values at which doubling breaks down.
    return (size * 2**0.5)[:, None, None] * identity(equation.cost[..., :m])


class BestGain(NamedTuple):
    """The best gain found, its radius, the cost matrix that it is greedy for, and the steps taken."""

    K: Tensor
    radius: float
    P: Tensor
    steps: int


def stabilising_gain(maps: Tensor) -> BestGain:
    """Search one system for a stabilising gain (cf. Lamperski, 2020).

    This is policy iteration on a unit cost, under a discount just strong enough to keep that cost finite.
    Each better gain allows a weaker discount, until none is needed or the radius can fall no further.
    """
    unit = identity(maps).unsqueeze(0)
    P = identity(maps.mT).unsqueeze(0)
    K = Equation.of(maps, unit).greedy_gain(P)
    radius = float(loop_radius(close_loop(maps, K)))
    best = BestGain(K, radius, P, 0)
    bound = 2 * radius
    steps = 0
    while MAX_STABLE_RADIUS < radius < bound * (1 - 1e-13) and steps < 500:  # Or they meet.
        discounted = maps / bound**0.5
        P = solve_stein(close_loop(discounted, K), close_cost(unit, K), 1e-8)
        K = Equation.of(discounted, unit).greedy_gain(P)
        radius = float(loop_radius(close_loop(maps, K)))
        bound = radius + (bound - radius) / 8  # Weaken the discount almost as far as K allows.
        steps += 1
        if radius < best.radius:
            best = BestGain(K, radius, P, steps)
    return best
