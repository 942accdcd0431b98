"""The Riccati equation, and Newton's method on it (Hewer, 1971), which is policy iteration."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

from tsallis_torch.control.bellman import backup, stationary_gain

from . import algebra
from .algebra import close_cost, close_loop, diagonal, largest, norm, outer, pull_back, replaced
from .arrays import Array, namespace
from .stein import SINGLE_PRECISION, proves_stable, solve_stein, unit_costs


class Iterate(NamedTuple, Generic[Array]):
    """A guess P, its greedy gain K, and the closed loop under K."""

    P: Array
    K: Array
    loop: Array
    decrease: Array  # P less its value one step later.
    defect: Array  # One step's cost less the decrease: zero at a solution.

    def take(self: "Iterate[Any]", mask: Any) -> "Iterate[Any]":
        """Return the batch entries that `mask` marks."""
        return self if mask.all() else Iterate(*(field[mask] for field in self))

    def put(self: "Iterate[Any]", mask: Any, part: "Iterate[Any]") -> "Iterate[Any]":
        """Return these iterates with `part` in the entries that `mask` marks."""
        if mask.all():
            return part
        return Iterate(*(replaced(old, mask, new) for old, new in zip(self, part, strict=True)))


@dataclass
class Equation(Generic[Array]):
    """A batch of Riccati equations, laid out as `algebra` describes."""

    maps: Array
    cost: Array

    def __post_init__(self) -> None:
        self.noisy: bool = self.maps.shape[1] > 1
        # With one state, theta is cost + P gram, however many channels there are.
        self.gram: Any = self.maps[:, :, 0].mT @ self.maps[:, :, 0] if self.maps.shape[2] == 1 else None

    def take(self, mask: Array) -> "Equation[Array]":
        """Return the batch entries that `mask` marks."""
        return self if mask.all() else Equation(self.maps[mask], self.cost[mask])

    def theta(self, P: Array) -> Array:
        """Return the Q-function matrix of P."""
        return backup(P, self.maps, self.cost) if self.gram is None else self.cost + P * self.gram

    def greedy_gain(self, P: Array) -> Array:
        """Return the gain that is best for one step, when x'Px follows it."""
        m = P.shape[-1]
        if self.gram is not None:
            return stationary_gain(self.theta(P)[:, m:])
        # Only the actions' rows of theta are needed, and there are often far fewer actions than states.
        ahead = (P[:, None] @ self.maps[..., m:]).mT @ self.maps
        return stationary_gain(self.cost[:, m:] + (ahead.sum(1) if self.noisy else ahead[:, 0]))

    def at(self, P: Array, K: Array | None = None) -> Iterate[Array]:
        """Return the iterate at P. The closed loop gives its defect with less cancellation than theta."""
        K = self.greedy_gain(P) if K is None else K
        loop = close_loop(self.maps, K)
        decrease = P - pull_back(loop, P)
        return Iterate(P, K, loop, decrease, close_cost(self.cost, K) - decrease)

    def residual(self, point: Iterate[Array]) -> Array:
        """Return |defect| / (|P| + |Q|) in the Frobenius norm."""
        m = point.P.shape[-1]
        return norm(point.defect) / _nonzero(norm(point.P) + norm(self.cost[:, :m, :m]))

    def error(self, point: Iterate[Array], floor: float) -> Array:
        """Return the largest relative defect of an entry, which does not depend on the states' units.

        A state counts as at least `floor` times the largest, so that round-off about zero is no error.
        """
        sizes = abs(diagonal(point.P)) + abs(diagonal(self.cost)[:, : point.P.shape[-1]])
        if floor:
            sizes = sizes + floor * largest(sizes[:, None])[:, None]
        return largest(point.defect * outer(_nonzero(sizes) ** -0.5))


def _nonzero(size: Array) -> Array:
    """Return a size that is safe to divide by."""
    return size + namespace(size).finfo(size.dtype).tiny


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
    eps = algebra.epsilon(point.P)
    target = 500 * eps  # The error of an exact solution, after rounding.
    acceptable = max(eps**effort.acceptable, target)
    error = equation.error(point, effort.floor)
    active = error > target
    steps = 0
    while steps < effort.steps and active.any():
        part = equation.take(active)
        before = error[active]
        # There is no gain in solving a step more exactly than its linearisation holds.
        tolerance = min(max(float(before.min()), SINGLE_PRECISION), effort.forcing)
        trial = _step(part, point.take(active), tolerance)
        after = part.error(trial, effort.floor)
        moved = (after < 0.9 * before) | (before > acceptable)  # Near the end, a step must cut it by 10%.
        active = replaced(active, active, moved)
        point = point.put(active, trial.take(moved))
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
        part, good[doubtful] = _test_margin(equation.take(doubtful), point.take(doubtful))
        point = point.put(doubtful, part)
    return point, good


def _test_margin(equation: Equation[Array], point: Iterate[Array]) -> tuple[Iterate[Array], Array]:
    # Where the limit has an eigenvalue on the unit circle, every iterate is stable, but each step halves
    # the margin. So a slow loop counts only if one more step leaves it as it is. That step is kept,
    # since in a slow loop a small defect can hide a large error.
    xp, units = namespace(point.P), algebra.balanced_units(point.loop)
    before = unit_costs(point.loop, units, 0.02)  # To 2%, which resolves the change of 5% below.
    good = xp.isfinite(before).all(1)
    slow = xp.amax(before, 1) > 1e5  # Its time constant is about 100,000 steps.
    if not slow.any():
        return point, good
    part = point.take(slow)
    trial = _step(equation.take(slow), part, SINGLE_PRECISION)
    change = xp.amax(abs(unit_costs(trial.loop, units[slow], 0.02) / before[slow] - 1), 1)
    good[slow] = (change < 0.05) & (norm(trial.P - part.P) <= 0.05 * norm(part.P))
    return point.put(slow, trial), good


def _step(equation: Equation[Array], point: Iterate[Array], tolerance: float) -> Iterate[Array]:
    return equation.at(point.P + solve_stein(point.loop, point.defect, tolerance))
