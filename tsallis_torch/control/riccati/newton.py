"""Newton's method on the Riccati equation (Hewer, 1971), which is policy iteration, and its final test."""

from typing import NamedTuple

from .algebra import epsilon, norm, replaced
from .arrays import Array, namespace
from .balancing import balanced_units
from .equation import Equation, Iterate, put, take
from .stein import SINGLE_PRECISION, proves_stable, solve_stein, unit_costs


class Effort(NamedTuple):
    """The limit on Newton steps, and the error to accept when round-off stops the progress."""

    steps: int
    floor: float  # See Equation.error.
    acceptable: float  # As a power of the machine epsilon.
    forcing: float  # The loosest relative residual for the linear equation of a step.


QUICK = Effort(steps=25, floor=0.0, acceptable=0.7, forcing=0.01)
PATIENT = Effort(steps=150, floor=1e-6, acceptable=0.4, forcing=1e-8)


def refine(
    equation: Equation[Array], point: Iterate[Array], effort: Effort
) -> tuple[Iterate[Array], Array, int]:
    """Return the refined iterates, which of them are the stabilising solution, and the steps taken."""
    eps = epsilon(point.P)
    target = 500 * eps  # The error of an exact solution, after rounding.
    acceptable = max(eps**effort.acceptable, target)
    error = equation.error(point, effort.floor)
    active = error > target
    steps = 0
    while steps < effort.steps and active.any():
        part = take(equation, active)
        before = error[active]
        # There is no gain in solving a step more exactly than its linearisation holds.
        trial = _step(
            part, take(point, active), min(max(float(before.min()), SINGLE_PRECISION), effort.forcing)
        )
        after = part.error(trial, effort.floor)
        moved = (after < 0.9 * before) | (before > acceptable)  # Near the end, a step must cut it by 10%.
        active = replaced(active, active, moved)
        point = put(point, active, take(trial, moved))
        error = replaced(error, active, after[moved])
        active = active & (error > target)
        steps += 1
    confirmed, solved = confirm(equation, point, error <= acceptable)
    if effort is QUICK and confirmed is not point:  # The error must stay small after one more step.
        solved = solved & (equation.error(confirmed, effort.floor) <= acceptable)
    return confirmed, solved, steps


def confirm(equation: Equation[Array], point: Iterate[Array], solved: Array) -> tuple[Iterate[Array], Array]:
    """Return the iterates, and which `solved` ones are stable by a margin above round-off."""
    good = solved & proves_stable(point.P, point.decrease)
    doubtful = solved ^ good
    if doubtful.any():
        part, good[doubtful] = _test_margin(take(equation, doubtful), take(point, doubtful))
        point = put(point, doubtful, part)
    return point, good


def _test_margin(equation: Equation[Array], point: Iterate[Array]) -> tuple[Iterate[Array], Array]:
    # Where the limit has an eigenvalue on the unit circle, every iterate is stable, but each step halves
    # the margin. So a slow loop counts only if one more step leaves it as it is. That step is kept,
    # since in a slow loop a small defect can hide a large error.
    xp, units = namespace(point.P), balanced_units(point.loop)
    before = unit_costs(point.loop, units, 0.02)  # To 2%, which resolves the change of 5% below.
    good = xp.isfinite(before).all(1)
    slow = xp.amax(before, 1) > 1e5  # Its time constant is about 100,000 steps.
    if not slow.any():
        return point, good
    part = take(point, slow)
    trial = _step(take(equation, slow), part, SINGLE_PRECISION)
    change = xp.amax(abs(unit_costs(trial.loop, units[slow], 0.02) / before[slow] - 1), 1)
    good[slow] = (change < 0.05) & (norm(trial.P - part.P) <= 0.05 * norm(part.P))
    return put(point, slow, trial), good


def _step(equation: Equation[Array], point: Iterate[Array], tolerance: float) -> Iterate[Array]:
    return equation.at(point.P + solve_stein(point.loop, point.defect, tolerance))
