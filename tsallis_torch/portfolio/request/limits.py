"""Limits on holdings, and whether they can all be kept."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tsallis_torch._common.messages import listing

ByAsset = float | Mapping[str, float] | None
Groups = Mapping[str, tuple[Sequence[str], float | None, float | None]]


class Group(NamedTuple):
    """The weights of `members`, a mask over the assets, add up to between `low` and `high`."""

    name: str
    members: np.ndarray
    low: float
    high: float

    def __str__(self) -> str:
        bounds = {"at least": self.low, "at most": self.high}
        words = [f"{side} {percent(bound)}" for side, bound in bounds.items() if math.isfinite(bound)]
        return f"group {self.name!r} {' and '.join(words) or 'free'}"


@dataclass(eq=False)
class Limits:
    """Bounds on the weights x, as shares of wealth: sum |x| <= max_leverage, |x| <= caps, x >= floors.

    Attributes:
        symmetric: Whether the opposite of allowed weights is allowed too.
        unlimited: Whether every holding is allowed, even on borrowed money after wealth has gone.
        base: The allowed weight of each asset that is nearest to 0. A move from it adds its size to leverage.
        sums: The groups' members, (groups, n), and the least and the most that they may add to `base`.
    """

    allow_shorts: bool
    max_leverage: float
    caps: np.ndarray
    floors: np.ndarray
    groups: tuple[Group, ...] = ()

    def __post_init__(self) -> None:
        self.symmetric = self.allow_shorts and not self.groups and bool(np.isinf(self.floors).all())
        self.unlimited = self.symmetric and self.max_leverage == math.inf and bool(np.isinf(self.caps).all())
        self.lowest = np.maximum(self.floors, -self.caps if self.allow_shorts else 0)
        self.base = np.maximum(self.lowest, 0)
        self.spare_leverage = self.max_leverage - float(self.base.sum())
        members = np.array([group.members for group in self.groups], float).reshape(-1, len(self.caps))
        low, high = np.reshape([(group.low, group.high) for group in self.groups], (-1, 2)).T
        self.sums = members, low - members @ self.base, high - members @ self.base

    @classmethod
    def checked(
        cls,
        assets: Sequence[str],
        allow_shorts: bool = False,
        max_leverage: float | None = 1.0,
        max_weight: ByAsset = None,
        min_weight: ByAsset = None,
        groups: Groups | None = None,
        left_out: Sequence[str] = (),
    ) -> Self:
        """Line the user's limits up with `assets`, or say what is wrong. None is no limit."""
        if max_leverage is not None and not max_leverage > 0:
            raise ValueError(f"A leverage cap of {max_leverage:g} allows no holding; 1 means no borrowing.")
        caps = by_asset("a cap", max_weight, assets, left_out, math.inf)
        floors = by_asset("a minimum weight", min_weight, assets, left_out, -math.inf)
        for name, cap, floor in zip(assets, caps, floors, strict=True):
            if cap < 0:
                raise ValueError(f"The cap on {name!r} is {cap:g}; give a share of wealth, 0 or more.")
            if floor == math.inf or (-math.inf < floor < 0 and not allow_shorts):
                raise ValueError(
                    f"The minimum weight of {name!r} is {floor:g}; give a share of wealth, which may be "
                    "negative only if shorts are allowed."
                )
        found = tuple(_group(name, group, assets, left_out) for name, group in (groups or {}).items())
        limits = cls(allow_shorts, math.inf if max_leverage is None else max_leverage, caps, floors, found)
        if limits.start is None:
            raise ValueError(f"These limits conflict: {'; '.join(limits._conflict(assets))}. Loosen one.")
        return limits

    def room(self, signs: np.ndarray) -> np.ndarray:
        """Return how far each weight may move from `base` in the direction of its sign."""
        return np.where(signs < 0, self.base - self.lowest, self.caps - self.base)

    @cached_property
    def start(self) -> np.ndarray | None:
        """Some allowed weights, or None if there are none."""
        if self.spare_leverage < -1e-9 or (self.lowest > self.caps).any():
            return None
        members, low, high = self.sums
        if (low <= 1e-9).all() and (high >= -1e-9).all():
            return self.base
        from scipy.optimize import milp

        # The least purchases and sales that bring every group within bounds.
        ones = np.ones(len(self.caps))
        room = np.r_[self.room(ones), self.room(-ones)]
        groups = np.hstack([members, -members]), low, high
        least = milp(np.ones_like(room), bounds=(0, room), constraints=[groups])
        if not least.success or least.fun > self.spare_leverage + 1e-9:
            return None
        bought, sold = np.split(least.x, 2)
        return self.base + bought - sold

    def _conflict(self, assets: Sequence[str]) -> list[str]:
        """Name limits that cannot all hold, by dropping in turn each one that the conflict does not need."""
        limits = self
        needed = []
        for number in range(sum(1 for _ in self._each_dropped(assets))):
            words, looser = list(limits._each_dropped(assets))[number]
            if looser.start is None:
                limits = looser
            else:
                needed.append(words)
        return needed

    def _each_dropped(self, assets: Sequence[str]) -> Iterator[tuple[str, Self]]:
        """Yield each limit in words, with the others. Over 40 assets, caps and floors go as one."""
        for index, group in enumerate(self.groups):
            free = group._replace(low=-math.inf, high=math.inf)
            yield str(group), replace(self, groups=(*self.groups[:index], free, *self.groups[index + 1 :]))
        yield f"holdings of at most {percent(self.max_leverage)} in all", replace(self, max_leverage=math.inf)
        yield "no shorts", replace(self, allow_shorts=True)
        for part in np.array_split(np.arange(len(assets)), len(assets) if len(assets) <= 40 else 1):
            for field, kind, free_value in (("floors", "minimum", -math.inf), ("caps", "maximum", math.inf)):
                bounds = getattr(self, field).copy()
                named = [f"{assets[i]} {percent(bounds[i])}" for i in part if math.isfinite(bounds[i])]
                bounds[part] = free_value
                yield f"{kind} weight {listing(named)}", replace(self, **{field: bounds})


def by_asset(
    what: str, given: ByAsset, assets: Sequence[str], left_out: Sequence[str], default: float
) -> np.ndarray:
    """Return a number for each asset, from one for all or some by name. Names in `left_out` are skipped."""
    if given is None:
        return np.full(len(assets), default)
    pairs = given.items() if hasattr(given, "items") else dict.fromkeys(assets, given).items()
    values = {}
    known = {*assets, *left_out}
    for name, value in pairs:
        if str(name) not in known:
            raise ValueError(f"There is {what} on {name!r}, but the assets are {listing(assets, 12)}.")
        if not isinstance(value, int | float | np.number) or math.isnan(value):
            raise ValueError(f"There is {what} of {value!r} on {name!r}; give a number.")
        values[str(name)] = value
    return np.array([values.get(name, default) for name in assets], dtype=float)


def check_share(name: str, share: float, of: str, below: float, usual: float) -> None:
    if not 0 <= share < below:
        raise ValueError(
            f"A {name} of {share:g} is {share:.1%} of {of}; give 0 to under {below:.0%}, "
            f"as {usual:g} for {percent(usual)}."
        )


def percent(share: float) -> str:
    return f"{100 * share:zg}%"


def _group(name: str, group: tuple, assets: Sequence[str], left_out: Sequence[str]) -> Group:
    try:
        members, low, high = group
        members = dict.fromkeys([members] if isinstance(members, str) else members, 1)
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"The group {name!r} is {group!r}; give (assets, low, high).") from None
    if not (members and low <= high and low < math.inf and high > -math.inf):
        raise ValueError(
            f"The group {name!r} holds {len(members)} assets, from {percent(low)} to {percent(high)}; "
            "give one or more assets, and the lower share first."
        )
    return Group(name, by_asset(f"a limit of group {name!r}", members, assets, left_out, 0) > 0, low, high)
