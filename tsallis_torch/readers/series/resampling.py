"""Put readings on an even grid of times: hold the inputs, and average or interpolate the outputs."""

import math
import re
from typing import NamedTuple

import numpy as np

from tsallis_torch._common.messages import option
from tsallis_torch.readers.series.clock import COARSE, EVEN_JITTER, Clock

_UNITS = {
    r"ns|nanosec\w*": 1e-9,
    r"[uµμ]s|microsec\w*": 1e-6,
    r"ms|msec|millis\w*": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86_400.0,
}
_ROUNDING = 1e-3  # of a period
_OVERSAMPLED = 1.9  # readings in a period
_STEADY = 0.97  # the share of even steps in a steady clock
_MISSED_TICK = 1.75  # steps of a steady clock
_GAP_OVER_LONG, _GAP_OVER_MEDIAN = 3, 8  # An uneven clock's gap is so many times its long or its median step.


def seconds_in(unit: str | None) -> float | None:
    """Return the length of a unit of time such as "ms", or None for an unknown one."""
    return next((size for names, size in _UNITS.items() if re.fullmatch(names, (unit or "").lower())), None)


class Period(NamedTuple):
    """A time between rows that the user asked for. With no unit, it is in that of the log's clock."""

    length: float
    unit: str

    @classmethod
    def parse(cls, period: object) -> "Period":
        """Return the period for a number, or for text such as "100ms"."""
        found = re.fullmatch(r"(\d*\.?\d+(?:[eE][-+]?\d+)?) *(\D*)", str(period).strip(), re.ASCII)
        if found and 0 < float(found[1]) < math.inf and (not found[2] or seconds_in(found[2])):
            return cls(float(found[1]), found[2])
        raise ValueError(
            f"{option('period', period)} is no time between rows; give a positive number in the time "
            "column's unit, or one with a unit, such as 100ms or 2min."
        )

    def __str__(self) -> str:
        return option("period", f"{self.length:g}{self.unit}")

    def on(self, clock: Clock) -> float:
        """Return the period in the unit of a clock."""
        if not self.unit:
            return self.length
        if not (own := seconds_in(clock.unit)):
            raise ValueError(
                f"{self} has a unit, but that of {clock.name} is not known; give a plain number in the "
                "column's own unit."
            )
        return self.length * (seconds_in(self.unit) or 1) / own


def spacing(times: np.ndarray) -> tuple[float, float]:
    """Return the usual step between times that never fall, and the longest one that is no gap."""
    steps = np.diff(times)
    if not len(steps := steps[steps > 0]):
        return math.nan, math.nan
    median, long = np.quantile(steps, [0.5, 0.9], method="lower")
    steady = abs(steps - median) < EVEN_JITTER * median
    if steady.mean() > _STEADY:  # A steady clock has a gap wherever it misses a tick.
        return float(steps[steady].mean()), _MISSED_TICK * median
    longest = min(_GAP_OVER_LONG * long, _GAP_OVER_MEDIAN * median)
    mean = steps[steps <= longest].mean()
    exact = np.isclose(steps, median, rtol=1e-4, atol=0).mean() > 0.5
    usual = median if mean < 1.5 * median else mean
    return float(usual if exact else f"{usual:.2g}"), longest


def spread_out(times: np.ndarray) -> np.ndarray:
    """Return sorted times with those that are equal spread evenly over one tick of their clock."""
    ticks, counts = np.unique(times, return_counts=True)
    if len(ticks) < 2:
        return times
    room = np.minimum(np.diff(ticks, append=np.inf), np.median(np.diff(ticks)))
    rank = np.arange(len(times)) - np.searchsorted(times, times)  # within its tick
    return times + rank * np.repeat(room / counts, counts)


def readings(times: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, each once, at which a column was logged, and its values then."""
    logged = ~np.isnan(column)
    times, column = times[logged], column[logged]
    if (np.diff(times) == 0).sum() > COARSE * len(times):
        times = spread_out(times)
    last = np.diff(times, append=np.inf) > 0
    return times[last], column[last]


def resample(
    times: np.ndarray, values: np.ndarray, outputs: range, period: float
) -> list[tuple[float, np.ndarray]]:
    """Return the start and the rows of each stretch in which no column has a gap.

    Args:
        times: of the rows of `values`, never falling.
        values: NaN where nothing was logged, and infinite where a reading was bad.
        outputs: the columns that are not held.
    """
    signals = [readings(times, column) for column in values.T]
    knots = np.unique(np.concatenate([own for own, _ in signals]))
    usual, longest = np.transpose([spacing(own) for own, _ in signals])
    dense = period > _OVERSAMPLED * usual
    covered = np.ones(len(knots[:-1]), bool)
    for at, (own, column) in enumerate(signals):
        # A held input stands in every row, and those of several clocks may come in bursts.
        gap = longest[at] if at in outputs else np.fmax(longest[at], longest[outputs].min())
        covered &= _covered(own, column, knots[:-1], gap, period)
    signals = [(own[np.isfinite(column)], column[np.isfinite(column)]) for own, column in signals]
    stretches = []
    for start, end in knots[np.flatnonzero(np.diff(covered, prepend=False, append=False))].reshape(-1, 2):
        # Starting at a reading of an output leaves one that is evenly spaced as it was logged.
        first = signals[outputs[0]][0]
        origin = first[np.searchsorted(first, start)]
        grid = origin + period * np.arange(math.floor((end - origin) / period + _ROUNDING) + 1)
        if len(grid) < 2:
            continue
        columns = []
        for at, (own, column) in enumerate(signals):
            near = slice(np.searchsorted(own, start, "right") - 1, np.searchsorted(own, end) + 1)
            sample = _output if at in outputs else _input
            columns.append(sample(own[near], column[near], grid, dense[at]))
        stretches.append((float(origin), np.column_stack(columns)))
    return stretches


def _covered(times: np.ndarray, column: np.ndarray, at: np.ndarray, gap: float, period: float) -> np.ndarray:
    """Return which moments `at` lie in no gap of a signal: a step longer than `gap`, or a bad reading."""
    good = np.flatnonzero(np.isfinite(column))
    longest = np.maximum(np.where(np.diff(good) > 1, 0, gap), period * (1 + _ROUNDING))
    bridged = np.diff(times[good]) <= longest
    return np.r_[False, bridged, False][np.searchsorted(times[good], at, "right")]


def _output(times: np.ndarray, column: np.ndarray, grid: np.ndarray, dense: bool) -> np.ndarray:
    """Interpolate, or average over the period before each time, so that no later input shows in a row."""
    if not dense:
        return np.interp(grid, times, column)
    edges = np.r_[2 * grid[0] - grid[1], grid]
    knots = np.union1d(times, edges)
    return _means(knots, np.interp((knots[:-1] + knots[1:]) / 2, times, column), edges)


def _input(times: np.ndarray, column: np.ndarray, grid: np.ndarray, dense: bool) -> np.ndarray:
    """Return the value held in the middle of the period after each time, which a late stamp does not move."""

    def held(moments: np.ndarray) -> np.ndarray:
        return column[np.maximum(np.searchsorted(times, moments, "right") - 1, 0)]

    period = grid[1] - grid[0]
    middle = held(grid + period * (0.5 - _ROUNDING))
    if not dense:
        return middle
    # No one value stands for an input that changes several times within a period.
    edges = np.r_[grid, grid[-1] + period]
    changes = np.diff(np.searchsorted(times[1:][np.diff(column) != 0], edges - period * _ROUNDING))
    knots = np.union1d(times, edges)
    return np.where(changes > 1, _means(knots, held(knots[:-1]), edges), middle)


def _means(knots: np.ndarray, levels: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the mean between each two edges of a signal that has these levels between its knots."""
    areas = np.r_[levels * np.diff(knots), 0]
    return np.add.reduceat(areas, np.searchsorted(knots, edges))[:-1] / np.diff(edges)
