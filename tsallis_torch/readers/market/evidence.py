"""What a column's numbers show, whatever its name says."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tsallis_torch.readers.market.calendar import NAMES, days, frequency, is_dated

FEW = 12  # rows, which are too few to tell a random walk
ROUNDING = 1e-9  # Numbers that differ by less than this share are the same.
_HIGHEST_MEDIAN_RETURN = 0.3  # in a year
# A random walk of n rows has an autocorrelation of about 1 - 6 / n, and very seldom under 1 - 30 / n.
_WALK_ROWS, _AUTOCORRELATION_BOUNDS = 30, (0.4, 0.7)
_GAP_TOLERANCE = 0.15  # of the median gap between dates. Months differ by less.
_REGULAR_SHARE = 0.6  # of the gaps, which are within that tolerance in a calendar with some rows missing


def median(values: np.ndarray) -> float:
    """Return the median, or NaN of no values. On short columns, this is far quicker than NumPy's."""
    ordered = np.sort(values)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2 if len(values) else np.nan


def share(mask: np.ndarray) -> float:
    """Return the share of true entries, or 0 of none."""
    return int(np.count_nonzero(mask)) / max(len(mask), 1)


def size(values: np.ndarray) -> float:
    """Return the typical magnitude: for returns, a standard deviation that a few wild rows do not move."""
    sizes = abs(values[values != 0])
    return 1.48 * median(sizes) if len(sizes) else 0.0


def spread(values: np.ndarray) -> float:
    """Return a standard deviation that a few wild rows do not move."""
    return 1.48 * median(abs(values - median(values)))


def roughness(values: np.ndarray) -> float:
    """Return the usual relative change from one positive value to the next."""
    positive = values[values > 0]
    return median(abs(np.diff(np.log(positive)))) if len(positive) > 3 else 0.0


def persistence(values: np.ndarray, fewest: int = 30) -> float:
    """Return about 1 for a random walk and 0 for independent draws, or NaN if the series cannot tell."""
    if len(values) < fewest or values.std() < 1e-12:
        return np.nan
    ranks = np.sort(values).searchsorted(values)  # so that one mistyped value does not decide
    return 1 - np.diff(ranks).var() / (2 * ranks.var())


def shared(*series: np.ndarray) -> np.ndarray:
    """Return the series on the rows where all are known."""
    rows = min(map(len, series))  # an unread column has none
    stack = np.array([values[:rows] for values in series])
    return stack[:, np.isfinite(stack).all(axis=0)]


def like_inflation(rises: np.ndarray) -> bool:
    """Return whether rises are seldom negative, or follow on from each other, as no risky returns do."""
    return share(rises < 0) < 0.2 or persistence(rises, FEW) > 0.1 + 2.5 / len(rises) ** 0.5


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column's values, oldest first. Those with `percent` signs are fractions by now."""

    values: np.ndarray
    dates: pd.Index
    percent: bool = False

    @cached_property
    def known(self) -> np.ndarray:
        return self.values[~np.isnan(self.values)]

    @property
    def series(self) -> pd.Series:
        return pd.Series(self.values, self.dates)

    @cached_property
    def periods(self) -> float:
        return min(frequency(self.dates[~np.isnan(self.values)]), 1e6)  # The rows may all be of one day.

    @cached_property
    def like_returns(self) -> bool:
        """Whether it jumps about. Prices stay near their last value, even if a few are negative."""
        known = self.known
        negative = share(known < 0)
        if self.percent or not negative:
            return self.percent or (
                known.min(initial=1) < 0.3 and size(known) < 0.3 and roughness(known) > 0.5
            )
        if negative >= 0.25 and (known < 0).sum() > 1:
            return True
        return roughness(known) > 0.35 or (negative >= 0.1 and size(known) < 0.75)

    @cached_property
    def moves(self) -> np.ndarray:
        """The return in each row: as written, or the log growth of a level."""
        if self.like_returns:
            return self.values
        rows = np.flatnonzero(self.values > 0)
        moves = np.full(len(self.values), np.nan)
        moves[rows[1:]] = np.diff(np.log(self.values[rows]))
        return moves

    @cached_property
    def steps(self) -> np.ndarray:
        return self.moves[np.isfinite(self.moves)]

    @property
    def volatility(self) -> float:
        return spread(self.steps) * self.periods**0.5

    @cached_property
    def _memory(self) -> float:
        """How well each move foretells the next, in standard errors."""
        return persistence(self.steps, FEW) * min(len(self.steps), 100) ** 0.5

    @cached_property
    def like_asset(self) -> bool:
        """Whether it could be an asset's history: it is not constant, mostly 0, or wild as a volume is."""
        if len(self.steps) < max(2, 0.5 * len(self.known)) or share(abs(self.steps) > 1e-9) <= 0.5:
            return False
        if self.like_returns:
            return share(self.known < 0) > 0.1
        return size(self.known) < 1e6 and self.volatility < 2 and not self._memory < -4

    @property
    def walks(self) -> bool:
        """Whether it is like an asset, with rows enough to see that no move foretells the next."""
        return self.like_asset and self._memory < 4.5 and self.volatility > 0.002

    @property
    def accrues(self) -> bool:
        """Whether it is a level that grows as cash does. A rate does not compound."""
        if self.like_returns or len(self.steps) < 2 or self.known.min() < 0.9:
            return False
        rebased = median(self.known) > 25 or (self.known[0] in (1, 10) and self.like_asset)
        if rebased and self.volatility < 0.01:
            return True  # though it may fall, while rates are negative
        # A rate may climb for a year or two as well.
        lasting = rebased or len(self.steps) > 3 * self.periods
        return lasting and share(self.steps < 0) < 0.1 and 0 < median(self.steps) * self.periods < 0.3

    @property
    def is_near_one(self) -> bool:
        tolerance = _HIGHEST_MEDIAN_RETURN / self.periods + spread(self.known) / 2
        return not self.percent and abs(median(self.known) - 1) < tolerance and self.known.min() > 0

    @property
    def scatters_around_one(self) -> bool:
        """Whether it lies near 1, regardless of its last value, as 1 + return does."""
        bound = np.clip(1 - _WALK_ROWS / max(len(self.known), 1), *_AUTOCORRELATION_BOUNDS)
        return self.is_near_one and persistence(self.known, FEW) < bound

    @property
    def is_listed_on_change(self) -> bool:
        """Whether its values come weeks apart and on no calendar, as a central bank's decisions do."""
        gaps = np.diff(days(self.dates[~np.isnan(self.values)]))
        regular = share(abs(gaps / median(gaps) - 1) < _GAP_TOLERANCE) > _REGULAR_SHARE
        return is_dated(self.dates) and median(gaps) > 7 and not (regular and self.periods in NAMES)

    def follows(self, other: "Numbers") -> bool:
        """Return whether two series make the same moves, but for dividends."""
        own, others = shared(self.moves, other.moves)
        if len(own) < 2:
            return False
        if self.like_returns != other.like_returns:
            return bool(np.corrcoef(own, others)[0, 1] > 0.9)
        gaps = own - others
        one_sided = len(gaps) >= FEW and min(share(gaps > 1e-4), share(gaps < -1e-4)) < 0.05
        return spread(gaps) <= (0.7 if one_sided else 0.12) * spread(others)

    def hovers(self, other: "Numbers") -> bool:
        """Return whether a price stays around another, as a high does, and does not wander off."""
        gaps = np.subtract(*shared(np.log(self.values), np.log(other.values)))
        return median(abs(gaps)) < 3 * size(other.steps) and not persistence(gaps, FEW) > 0.45

    def reinvests(self, other: "Numbers") -> bool:
        """Return whether a level starts or ends at a price, and parts from it only by a few steps up."""
        gaps = np.subtract(*shared(np.log(self.values), np.log(other.values)))
        steps = np.diff(gaps)
        if len(steps) < 3 or abs(gaps[[0, -1]]).min() > 1e-4:
            return False
        noise = np.clip(0.3 * spread(other.steps), 5e-4, 1.5e-3)  # from rounding
        return bool(steps.min() > -noise and 1.5 * noise < steps.max() < 0.2 and self.follows(other))

    def compounds(self, returns: "Numbers") -> bool:
        """Return whether a level grows by the returns beside it, in either unit."""
        growth, stated = shared(np.expm1(self.moves[:500]), returns.values)
        ratios = (growth / stated)[stated != 0]
        return len(ratios) >= 5 and any(median(abs(ratios * scale - 1)) < 0.02 for scale in (1, 100))


def close_of_bars(four: list[Numbers]) -> int | None:
    """Return which is the close, if the series are one asset's open, high, low and close in some order."""
    bars = shared(*(numbers.values for numbers in four))
    if bars.shape[1] < 5:
        return None
    order = bars.mean(axis=1).argsort()
    low, first, second, high = bars[order]
    bounded = (low > 0) & (low <= np.minimum(first, second)) & (np.maximum(first, second) <= high)
    # Four separate assets can keep their order, but then the middle two do not keep changing places.
    swapping = share(np.diff(first > second)) > 0.2
    if share(bounded) <= 0.98 or not swapping or median(high - low) >= 8 * median(abs(np.diff(first))):
        return None
    # Each period opens near the last close.
    return order[2 if abs(first[1:] - second[:-1]).sum() < abs(second[1:] - first[:-1]).sum() else 1]
