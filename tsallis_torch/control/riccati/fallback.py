"""Slower methods for the equations that the first attempt fails on, and the errors when all fail."""

from collections.abc import Callable

import torch
from torch import Tensor

from tsallis_torch.control.stability import loop_radius

from .algebra import close_cost, close_loop, identity, outer, symmetric
from .balancing import balanced_units, rescale
from .equation import Equation, Iterate, put, take
from .initial_guess import MAX_STABLE_RADIUS, doubling_guess, stabilising_gain, typical_cost
from .newton import PATIENT, refine
from .stein import solve_stein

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


def solve_carefully(equation: Equation[Tensor], locate: Callable[[int], str]) -> tuple[Iterate[Tensor], int]:
    """Return the solutions and the steps taken, or raise for an entry without one, named by `locate`."""
    units = balanced_units(equation.maps, equation.cost)
    balanced = Equation.of(rescale(equation.maps, units), equation.cost * outer(units))
    guess, point, solved, steps = _from_terminal_cost(balanced)
    for index in (~(solved & (balanced.residual(point) < _ACCURATE_RESIDUAL))).nonzero()[:, 0].tolist():
        one = torch.arange(len(solved), device=solved.device) == index
        found = _in_eigenbasis(take(balanced, one), guess[one])
        if not (found or solved[index]):
            found = _from_stabilising_gain(take(balanced, one), locate(index))
        if found:
            point = put(point, one, found[0])
            steps += found[1]
    states, actions = units.tensor_split([point.P.shape[-1]], 1)
    return equation.at(point.P / outer(states), point.K * actions.unsqueeze(2) / states.unsqueeze(1)), steps


def _from_terminal_cost(equation: Equation[Tensor]) -> tuple[Tensor, Iterate, Tensor, int]:
    start, steps = doubling_guess(equation, typical_cost(equation))
    point, solved, more = refine(equation, start, PATIENT)
    return start.P, point, solved, steps + more


def _from_stabilising_gain(equation: Equation[Tensor], where: str) -> tuple[Iterate[Tensor], int]:
    K, radius, guess, steps = stabilising_gain(equation.maps)
    if radius <= MAX_STABLE_RADIUS:
        guess = solve_stein(close_loop(equation.maps, K), close_cost(equation.cost, K))
        point, solved, more = refine(equation, equation.at(guess), PATIENT)
        if solved:
            return point, steps + more
    if found := _in_eigenbasis(equation, guess):
        return found
    if not radius <= MAX_STABLE_RADIUS:
        raise RiccatiError(
            f"The system cannot be stabilised{where}: gamma times the stability radius must be below 1, and "
            f"the best gain found gives {radius:.6g}. {_obstacle(equation)} Lower gamma or change the system."
        )
    raise RiccatiError(f"There is no stabilising solution{where}: {_flaw_in_cost(equation.cost[0])}")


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
    transformed = Equation.of(to_new @ equation.maps @ to_old, symmetric(to_old.mT @ equation.cost @ to_old))
    _, point, solved, steps = _from_terminal_cost(transformed)
    point = equation.at(symmetric(to_new.mT @ point.P @ to_new), point.K @ to_new)
    # Round-off in the transformation can make an uncontrollable mode look controllable.
    holds = solved and equation.residual(point) < 0.1 and loop_radius(point.loop[:, :1]) <= MAX_STABLE_RADIUS
    return (point, steps) if holds else None


def _obstacle(equation: Equation[Tensor]) -> str:
    if equation.noisy and stabilising_gain(equation.maps[:, :1]).radius <= MAX_STABLE_RADIUS:
        return "The multiplicative noise is too strong."
    return "A has an unstable mode that B does not reach, or too weakly to tell from round-off."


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
