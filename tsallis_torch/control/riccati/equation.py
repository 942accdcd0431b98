"""The Riccati equation, and how far a matrix P is from solving it."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from tsallis_torch.control.bellman import backup, stationary_gain

from .algebra import close_cost, close_loop, diagonal, largest, norm, outer, pull_back, replaced
from .arrays import Array, namespace


class Iterate(NamedTuple, Generic[Array]):
    """A guess P, its greedy gain K, and the closed loop under K."""

    P: Array
    K: Array
    loop: Array
    decrease: Array  # P less its value one step later.
    defect: Array  # One step's cost less the decrease: zero at a solution.


@dataclass
class Equation(Generic[Array]):
    """A batch of Riccati equations, laid out as `algebra` describes."""

    maps: Array
    cost: Array
    gram: Array | None  # With one state, theta is cost + P gram, however many channels there are.

    @classmethod
    def of(cls, maps: Array, cost: Array) -> "Equation[Array]":
        """Return the equation with these maps and this cost."""
        return cls(maps, cost, maps[:, :, 0].mT @ maps[:, :, 0] if maps.shape[2] == 1 else None)

    @property
    def noisy(self) -> bool:
        """Whether there is multiplicative noise."""
        return self.maps.shape[1] > 1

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


Group = TypeVar("Group", Iterate, Equation)


def take(group: Group, mask: Array) -> Group:
    """Return the batch entries that `mask` marks."""
    whole: Any = vars(group).values() if isinstance(group, Equation) else group
    fields: Any = (None if field is None else field[mask] for field in whole)
    return group if mask.all() else type(group)(*fields)


def put(whole: Iterate[Array], mask: Array, part: Iterate[Array]) -> Iterate[Array]:
    """Return `whole` with `part` in the entries that `mask` marks."""
    if mask.all():
        return part
    return Iterate(*(replaced(old, mask, new) for old, new in zip(whole, part, strict=True)))
