"""Limits on holdings, and the allowed weights nearest to those that a policy wants."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import daqp
import numpy as np

_FIRST_BATCH = 32
_TABLE_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Limits:
    """Bounds on the weights x, as shares of wealth: sum |x| <= max_leverage and |x| <= caps."""

    allow_shorts: bool
    max_leverage: float
    caps: np.ndarray

    @classmethod
    def for_assets(
        cls,
        assets: Sequence[str],
        allow_shorts: bool,
        max_leverage: float | None,
        max_weight: float | Mapping[str, float] | None,
    ) -> Self:
        """Check the user's limits, where None is no limit, and line the caps up with `assets`."""
        if max_leverage is not None and not max_leverage > 0:
            raise ValueError(f"A leverage cap of {max_leverage:g} allows no holding; 1 means no borrowing.")
        if not isinstance(max_weight, Mapping):
            max_weight = {} if max_weight is None else dict.fromkeys(assets, max_weight)
        for name, cap in max_weight.items():
            if name not in assets:
                known = ", ".join(assets[:12]) + (", ..." if len(assets) > 12 else "")
                raise ValueError(f"There is a cap on {name!r}, but the assets are {known}.")
            if not cap >= 0:
                raise ValueError(f"The cap on {name!r} is {cap:g}; give a share of wealth, 0 or more.")
        caps = np.array([max_weight.get(name, math.inf) for name in assets], dtype=float)
        return cls(allow_shorts, math.inf if max_leverage is None else max_leverage, caps)

    @cached_property
    def unlimited(self) -> bool:
        """Whether every holding is allowed, even on borrowed money after wealth has gone."""
        return self.allow_shorts and self.max_leverage == math.inf and bool(np.isinf(self.caps).all())

    def allow(self, weights: np.ndarray) -> bool:
        """Return whether `weights` keep every limit."""
        sizes = np.abs(weights)
        signs_allowed = self.allow_shorts or weights.min() >= 0
        return bool(signs_allowed and sizes.sum() <= self.max_leverage and (sizes <= self.caps).all())

    def best_mean(self, mean: np.ndarray) -> float:
        """Return the highest expected excess return of any allowed weights: fill the best assets first."""
        rewards = np.abs(mean) if self.allow_shorts else mean
        total, room = 0.0, self.max_leverage
        for asset in np.argsort(-rewards):
            if rewards[asset] <= 0 or total == math.inf:
                break
            weight = min(self.caps[asset], room)
            total, room = total + weight * float(rewards[asset]), room - float(weight)
        return float(total)

    def pay(self, wealth: np.ndarray, flow: float) -> np.ndarray:
        """Return the part of a contribution or withdrawal that is paid: withdrawals end with the money."""
        floor = -math.inf if self.unlimited else -np.maximum(wealth, 0)
        return np.maximum(np.full_like(wealth, flow), floor)


class Ray:
    """The allowed weights nearest to `multiple * direction`, in the norm of `metric`, for multiples >= 0."""

    def __init__(self, metric: np.ndarray, direction: np.ndarray, limits: Limits) -> None:
        self.direction, self.limits = direction, limits
        self._metric = metric / metric.diagonal().max()
        self._pull = self._metric @ direction
        # Near this multiple a holding reaches the size of wealth. Far beyond it the answer stops moving,
        # and the QP would only lose digits.
        self._unit = 1 / max(np.abs(self._pull).max(), 1e-100)
        self._largest = self._unit * 4**8

    def nearest(self, multiple: float) -> np.ndarray:
        """Solve the QP on a few promising assets, and add others until none would improve it.

        An optimum holds few of many assets, so this stays quick at a thousand. Each candidate is bought or
        shorted, never both, which makes the leverage cap linear.
        """
        multiple = min(multiple, self._largest)
        if self.limits.allow(wanted := multiple * self.direction):
            return wanted
        pull = multiple * self._pull
        weights, signs, slope, price = np.zeros_like(pull), np.zeros_like(pull), pull, 0.0
        while True:
            side = np.sign(slope) if self.limits.allow_shorts else np.ones_like(slope)
            benefit = np.where((weights == 0) & (signs != side), side * slope - price, 0)
            entering = np.flatnonzero(benefit > 1e-11 * multiple / self._unit)
            if not len(entering):
                return weights
            batch = max(_FIRST_BATCH, np.count_nonzero(signs))
            entering = entering[np.argsort(-benefit[entering])[:batch]]
            signs[entering] = side[entering]
            weights, price = self._solve(pull, signs)
            slope = pull - self._metric @ weights

    def _solve(self, pull: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the best weights with these signs (0 for not held), and the price of the leverage cap."""
        chosen = np.flatnonzero(signs)
        sign, caps, leverage = signs[chosen], self.limits.caps[chosen], self.limits.max_leverage
        hessian = self._metric[chosen[:, None], chosen] * sign * sign[:, None]
        upper = np.minimum(np.append(caps, leverage), 1e30)
        lower = np.append(np.zeros_like(sign), -1e30)
        budget = np.ones((1, len(chosen)))
        sizes, _, status, info = daqp.solve(
            hessian, -sign * pull[chosen], budget, upper, lower, primal_tol=1e-9, iter_limit=100_000
        )
        if status < 1:
            raise ValueError(
                f"The holdings could not be fitted to the limits (DAQP status {status}). "
                "Some assets may be copies of others: drop them, or leave shrinkage on."
            )
        # Remove the solver's round-off, so that the limits hold and an asset not held is exactly 0.
        sizes = np.where(info["lam"][:-1] < 0, 0, sizes.clip(0, caps))
        if sizes.sum() > leverage:
            sizes *= leverage / sizes.sum()
        weights = np.zeros_like(pull)
        weights[chosen] = sign * sizes
        return weights, info["lam"][-1]

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising multiples, (k,), and their weights, (k, n), close enough to interpolate linearly.

        The answer is piecewise linear in the multiple, so only intervals with a corner are split.
        """
        start = [0.0, *(self._largest / 4.0 ** np.arange(12, -1, -1))]
        known = {multiple: self.nearest(multiple) for multiple in start}
        pending = list(pairwise(start))
        while pending:
            low, high = pending.pop()
            middle = (low + high) / 2
            weights = self.nearest(middle)
            error = np.abs(weights - (known[low] + known[high]) / 2).sum()
            if error > _TABLE_TOLERANCE * np.abs(weights).sum() + 1e-7 and high - low > 1e-9 * self._unit:
                known[middle] = weights
                pending += [(low, middle), (middle, high)]
        multiples = sorted(known)
        while len(multiples) > 2 and np.allclose(known[multiples[-2]], known[multiples[-1]], atol=1e-7):
            multiples.pop()
        return np.array(multiples), np.array([known[multiple] for multiple in multiples])


def locate(values: np.ndarray | float, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the knot below each value and the share of the way to the next, held at both ends."""
    position = np.interp(values, knots, np.arange(len(knots)))
    below = np.minimum(np.asarray(position).astype(int), len(knots) - 2)
    return below, position - below
