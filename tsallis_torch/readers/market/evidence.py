"""What a column's numbers show, whatever its name says."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tsallis_torch.readers.market.calendar import NAMES, days, frequency, is_dated

FEW = 12  # rows, which are too few to tell a random walk
ROUNDING = 1e-9  # Numbers that differ by less than this share are the same.
_DEVIATION = 1.48  # A normal standard deviation, in median absolute deviations.
_FEWEST_ROWS, _MOST_ROWS = 5, 500  # on which two columns are compared
_HARDLY_EVER, _SELDOM, _SOMETIMES, _OFTEN = 0.05, 0.1, 0.2, 0.25  # shares of the rows
_SMALL_RETURN, _LARGE_RETURN, _LARGEST_PRICE = 0.3, 0.75, 1e6  # usual sizes
_ROUGH, _VERY_ROUGH = 0.35, 0.5  # relative changes from row to row
_STILL, _CALM, _WILD = 0.002, 0.01, 2  # yearly volatilities
_REVERTING, _TRENDING = -4, 4.5  # autocorrelations of the moves, in standard errors
_LOWEST_LEVEL, _HIGHEST_RATE, _HIGHEST_GROWTH = 0.9, 25, 0.3  # of cash; the last is yearly
_CORRELATED, _WANDERING = 0.9, 0.45  # a correlation of two series, and an autocorrelation of their gap
_TRACKING, _PAYING_TRACKING, _HOVERING, _WIDEST_BAR = 0.12, 0.7, 3, 8  # gaps between two series, in moves
_NO_GAP, _NOISE_BOUNDS, _LARGEST_PAYOUT = 1e-4, (5e-4, 1.5e-3), 0.2  # log differences
_MISFIT = 0.02  # the share of a return, or of the rows, by which a rule of arithmetic may fail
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
    return _DEVIATION * median(sizes) if len(sizes) else 0.0


def spread(values: np.ndarray) -> float:
    """Return a standard deviation that a few wild rows do not move."""
    return _DEVIATION * median(abs(values - median(values)))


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
    return share(rises < 0) < _SOMETIMES or persistence(rises, FEW) > 0.1 + 2.5 / len(rises) ** 0.5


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
        if self.percent or (negative >= _OFTEN and (known < 0).sum() > 1):
            return True
        if not negative:
            small = known.min(initial=1) < _SMALL_RETURN and size(known) < _SMALL_RETURN
            return small and roughness(known) > _VERY_ROUGH
        return roughness(known) > _ROUGH or (negative >= _SELDOM and size(known) < _LARGE_RETURN)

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
        if len(self.steps) < max(2, 0.5 * len(self.known)) or share(abs(self.steps) > ROUNDING) <= 0.5:
            return False
        if self.like_returns:
            return share(self.known < 0) > _SELDOM
        return size(self.known) < _LARGEST_PRICE and self.volatility < _WILD and not self._memory < _REVERTING

    @property
    def walks(self) -> bool:
        """Whether it is like an asset, with rows enough to see that no move foretells the next."""
        return self.like_asset and self._memory < _TRENDING and self.volatility > _STILL

    @property
    def accrues(self) -> bool:
        """Whether it is a level that grows as cash does. A rate does not compound."""
        if self.like_returns or len(self.steps) < 2 or self.known.min() < _LOWEST_LEVEL:
            return False
        rebased = median(self.known) > _HIGHEST_RATE or (self.known[0] in (1, 10) and self.like_asset)
        if rebased and self.volatility < _CALM:
            return True  # though it may fall, while rates are negative
        # A rate may climb for a year or two as well.
        lasting = rebased or len(self.steps) > 3 * self.periods
        growth = median(self.steps) * self.periods
        return lasting and share(self.steps < 0) < _SELDOM and 0 < growth < _HIGHEST_GROWTH

    @property
    def is_near_one(self) -> bool:
        tolerance = _HIGHEST_GROWTH / self.periods + spread(self.known) / 2
        return not self.percent and abs(median(self.known) - 1) < tolerance and self.known.min() > 0

    @property
    def scatters_around_one(self) -> bool:
        """Whether it lies near 1, regardless of its last value, as 1 + return does."""
        bound = np.clip(1 - _WALK_ROWS / max(len(self.known), 1), *_AUTOCORRELATION_BOUNDS)
        return persistence(self.known, FEW) < bound and self.is_near_one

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
            return bool(np.corrcoef(own, others)[0, 1] > _CORRELATED)
        gaps = own - others
        one_sided = len(gaps) >= FEW and min(share(gaps > _NO_GAP), share(gaps < -_NO_GAP)) < _HARDLY_EVER
        return spread(gaps) <= (_PAYING_TRACKING if one_sided else _TRACKING) * spread(others)

    def hovers(self, other: "Numbers") -> bool:
        """Return whether a price stays around another, as a high does, and does not wander off."""
        gaps = np.subtract(*shared(np.log(self.values), np.log(other.values)))
        return median(abs(gaps)) < _HOVERING * size(other.steps) and not persistence(gaps, FEW) > _WANDERING

    def reinvests(self, other: "Numbers") -> bool:
        """Return whether a level starts or ends at a price, and parts from it only by a few steps up."""
        gaps = np.subtract(*shared(np.log(self.values), np.log(other.values)))
        steps = np.diff(gaps)
        if len(steps) < 3 or abs(gaps[[0, -1]]).min() > _NO_GAP:
            return False
        noise = np.clip(0.3 * spread(other.steps), *_NOISE_BOUNDS)  # from rounding
        return steps.min() > -noise and 1.5 * noise < steps.max() < _LARGEST_PAYOUT and self.follows(other)

    def compounds(self, returns: "Numbers") -> bool:
        """Return whether a level grows by the returns beside it, in either unit."""
        growth, stated = shared(np.expm1(self.moves[:_MOST_ROWS]), returns.values)
        ratios = (growth / stated)[stated != 0]
        return len(ratios) >= _FEWEST_ROWS and any(median(abs(ratios * k - 1)) < _MISFIT for k in (1, 100))


def close_of_bars(four: list[Numbers]) -> int | None:
    """Return which is the close, if the series are one asset's open, high, low and close in some order."""
    bars = shared(*(numbers.values for numbers in four))
    if bars.shape[1] < _FEWEST_ROWS:
        return None
    order = bars.mean(axis=1).argsort()
    low, first, second, high = bars[order]
    bounded = (low > 0) & (low <= np.minimum(first, second)) & (np.maximum(first, second) <= high)
    # Four separate assets can keep their order, but then the middle two do not keep changing places.
    swapping = share(np.diff(first > second)) > _SOMETIMES
    narrow = median(high - low) < _WIDEST_BAR * median(abs(np.diff(first)))
    if not (share(bounded) > 1 - _MISFIT and swapping and narrow):
        return None
    # Each period opens near the last close.
    return order[2 if abs(first[1:] - second[:-1]).sum() < abs(second[1:] - first[:-1]).sum() else 1]
