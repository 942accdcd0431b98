"""Balancing (Osborne, 1960): a change of units that keeps round-off from swamping the small entries."""

from .algebra import diagonal, finite_or
from .arrays import Array, namespace


def balanced_units(maps: Array, cost: Array | None = None) -> Array:
    """Return powers of two, (b, d), that undo a bad choice of units when passed to `rescale`.

    The iteration equalises the norms of each state's row (inflow) and column (outflow), and gives each
    action's column a norm of about 1. Adding 1 to both norms leaves a well-scaled system as it is.
    """
    xp = namespace(maps)
    m = maps.shape[2]
    squares = finite_or((maps**2).sum(1), 0)
    units = xp.ones_like(squares[:, 0])
    weights = 0 if cost is None else abs(diagonal(cost))
    for _ in range(200):  # Ample for units that span the range of float64.
        flows = squares * (units[:, None, :] / units[:, :m, None]) ** 2
        outflow = flows.sum(1) + weights * units**2
        states = (flows.sum(2) + 1) / (outflow[:, :m] + 1)
        # All units move at once, so each takes half of its own best step.
        step = finite_or(xp.concatenate([xp.log2(states) / 8, -xp.log2(outflow[:, m:]) / 4], 1), 0)
        if not (abs(step) > 0.1).any():  # The rest is lost in the rounding to a power of two.
            break
        units = units * xp.exp2(step)
    return xp.exp2(xp.log2(units).round())


def rescale(maps: Array, units: Array) -> Array:
    """Return the maps that act on z / units."""
    return maps * (units[:, None, :] / units[:, : maps.shape[2], None])[:, None]
