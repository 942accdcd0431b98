"""The stabilising solution of the Riccati equation with multiplicative noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from tsallis_torch._arguments import TensorLike
from tsallis_torch.control.algebra import (
    balanced_units,
    close_cost,
    close_loop,
    norm,
    outer,
    rescale,
    symmetric,
)
from tsallis_torch.control.equation import Equation, Iterate, put, take
from tsallis_torch.control.gradients import attach, is_tracked
from tsallis_torch.control.inputs import Batch, Inputs, read
from tsallis_torch.control.newton import PATIENT, QUICK, refine
from tsallis_torch.control.starts import doubling_start, stabilising_gain, typical_cost
from tsallis_torch.control.stein import solve_stein


class RiccatiError(ValueError):
    """No stabilising solution was found. The message says why, and for which batch entry."""


class RiccatiSolution(NamedTuple):
    """The solution of a Riccati equation.

    Attributes:
        P: The optimal cost is x'Px, (..., m, m).
        K: The optimal action is -Kx, (..., n, m).
        theta: The Q-function is z' theta z with z = [x; u], (..., m + n, m + n).
        residual: The norm of the equation's two sides' difference over |P| + |Q|, (...).
        iterations: The steps taken, for the whole batch.
    """

    P: Tensor
    K: Tensor
    theta: Tensor
    residual: Tensor
    iterations: int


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
        B: (..., m, n).
        Q: The state cost, (..., m, m), symmetric. It may be singular or indefinite.
        R: The action cost, (..., n, n), likewise. K is a minimum if theta's action block is positive
            definite, and otherwise a saddle point.
        S: The cross cost, (..., m, n).
        noise: The multiplicative noise channels, (..., k, m, m + n).
        gamma: The discount factor, in (0, 1].

    Raises:
        RiccatiError: If there is no stabilising solution.
    """
    inputs = read(gamma, A=A, B=B, Q=Q, R=R, S=S, noise=noise)
    equation = Equation.of(inputs.maps.detach(), inputs.cost.detach())
    if equation.noisy and equation.gram is not None:
        # With one state, the gain for a huge P has the least radius of all.
        point, steps = equation.at(1e6 * typical_cost(equation)), 0
    else:
        point, steps = doubling_start(equation, None)
    point, solved, more = refine(equation, point, QUICK)
    if not solved.all():
        hard = ~solved
        rest, extra = _solve_hard(take(equation, hard), hard.nonzero()[:, 0].tolist(), inputs.batch)
        point, more = put(point, hard, rest), more + extra
    return package(inputs, equation, point, steps + more)


def package(inputs: Inputs, equation: Equation, point: Iterate, iterations: int) -> RiccatiSolution:
    """Return the solution in the caller's shape and dtype, with gradients if they are wanted."""
    P, K, residual = point.P, point.K, equation.residual(point)
    if is_tracked(inputs.maps, inputs.cost):
        equation = Equation.of(inputs.maps, inputs.cost)
        P = attach(inputs.maps, inputs.cost, P)
        K = equation.greedy_gain(P)
    results = {"P": P, "K": K, "theta": symmetric(equation.theta(P)), "residual": residual}
    return RiccatiSolution(*(inputs.batch.restore(*item) for item in results.items()), iterations)


def _solve_hard(equation: Equation, entries: list[int], batch: Batch) -> tuple[Iterate, int]:
    """Solve in balanced units from a terminal cost; failing that, from a stabilising gain."""
    units = balanced_units(equation.maps, equation.cost)
    balanced = Equation.of(rescale(equation.maps, units), equation.cost * outer(units))
    point, steps = doubling_start(balanced, typical_cost(balanced))
    point, solved, more = refine(balanced, point, PATIENT)
    P, steps = point.P, steps + more
    for index in (~solved).nonzero()[:, 0].tolist():
        one = Equation.of(balanced.maps[index, None], balanced.cost[index, None])
        P[index], more = _solve_from_gain(one, batch.locate(entries[index]))
        steps += more
    return equation.at(P / outer(units[:, : P.shape[-1]])), steps


def _solve_from_gain(equation: Equation, where: str) -> tuple[Tensor, int]:
    K, radius, steps = stabilising_gain(equation.maps)
    if not radius <= 1 - 1e-12:
        raise RiccatiError(
            f"The system cannot be stabilised{where}: gamma times the stability radius must be below 1, and "
            f"the best gain found gives {radius:.6g}. {_obstacle(equation)} Lower gamma or change the system."
        )
    P = solve_stein(close_loop(equation.maps, K), close_cost(equation.cost, K))
    point, solved, more = refine(equation, equation.at(P), PATIENT)
    if not solved:
        raise RiccatiError(f"There is no stabilising solution{where}: {_flaw_in_cost(equation.cost[0])}")
    return point.P[0], steps + more


def _obstacle(equation: Equation) -> str:
    if equation.noisy and stabilising_gain(equation.maps[:, :1])[1] <= 1 - 1e-12:
        return "The multiplicative noise is too strong."
    return "A has an unstable mode that B does not reach."


def _flaw_in_cost(cost: Tensor) -> str:
    lowest = float(torch.linalg.eigvalsh(cost)[0] / norm(cost))
    if lowest < -1e-12:
        return (
            "[[Q, S], [S', R]] is indefinite, and the cost has no minimum over the stabilising gains. "
            "Increase Q or R."
        )
    if lowest > 1e-12:
        return "the system is within round-off of one that cannot be stabilised. Lower gamma."
    return (
        "the cost does not see a mode on the edge of stability, or an action, so the best gain does not "
        "stabilise or is not defined. Add a small multiple of the identity to Q and R, or lower gamma."
    )
