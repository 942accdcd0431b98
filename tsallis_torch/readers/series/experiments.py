"""Cut a recording into experiments: runs of complete rows, evenly spaced in time."""

from dataclasses import dataclass

import numpy as np

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series.clock import judge
from tsallis_torch.readers.series.resampling import Period, readings, resample, spacing
from tsallis_torch.readers.series.samples import Samples

_JITTER = 0.1  # of a step
_SHORT = 10  # rows
_TINY_LOG = 30  # rows, too few to complain of short runs
_SILENCE = 5  # steps without a row, after which a held input may have changed unseen
_OTHER_STEP = 0.05  # Sample times that differ by more than this share are not the same.
_WORTH_RESAMPLING = 1.5  # times as many usable rows
_SPARSE = 0.25  # An input is held if an empty cell follows more than this share of its entries.
_DROPOUT = 3  # times the 90th percentile of the waits between entries

Names = list[tuple[str, ...]]
"""The names of the inputs, of the outputs and of the disturbances."""


@dataclass
class Stretch:
    """Rows in succession."""

    values: np.ndarray  # The inputs, the outputs and then the disturbances.
    names: Names
    step: float | None
    unit: str
    place: str  # where they begin


def split(samples: Samples, names: Names, period: Period | None, messages: Messages) -> list[Stretch]:
    """Return a recording's experiments, resampled to `period`, or unasked if its rows are too uneven."""
    timed = samples.clock.unit is not None
    if samples.clock.name:
        messages.note(f"{samples.clock.name} {'is the time' if timed else 'counts the rows'}.")
    unaligned = _hold_inputs(samples, names, messages)
    if period is not None:
        if not timed:
            raise ValueError(
                f"{period} needs the time of each row; name its column with {option('time', 'NAME')}."
            )
        return _resampled(samples, names, period, messages)
    about_rows = Messages()
    stretches = _as_logged(samples, names, about_rows)
    logged = np.isfinite(samples.values[:, _outputs(names)]).sum(axis=0).min()
    unusable = unaligned or not stretches or disagreement(stretches) is not None
    if timed and (unusable or 2 * _usable(stretches) < logged):
        about_grid = Messages()
        resampled = _resampled(samples, names, None, about_grid)
        if unusable or _usable(resampled) > _WORTH_RESAMPLING * _usable(stretches):
            stretches, about_rows = resampled, about_grid
    _check_lengths(stretches, samples, about_rows)
    messages.include(about_rows)
    return stretches


def disagreement(stretches: list[Stretch]) -> tuple[Stretch, Stretch] | None:
    """Return the longest stretch and one with another sample time, if there is such a one."""
    timed = [(stretch.step, stretch) for stretch in stretches if stretch.step is not None]
    if not timed:
        return None
    step, longest = max(timed, key=lambda pair: len(pair[1].values))
    for other_step, other in timed:
        # The ends of a short run may each be off by a step.
        if len(other.values) >= _SHORT and abs(other_step / step - 1) > _OTHER_STEP + 2 / len(other.values):
            return longest, other
    return None


def _outputs(names: Names) -> range:
    return range(len(names[0]), len(names[0]) + len(names[1]))


def _usable(stretches: list[Stretch]) -> int:
    return sum(len(stretch.values) for stretch in stretches if len(stretch.values) >= _SHORT)


def _hold_inputs(samples: Samples, names: Names, messages: Messages) -> bool:
    """Fill in the inputs that are logged less often than the outputs. Return whether they have own rows."""
    values, outputs = samples.values, _outputs(names)
    measured = ~np.isnan(values[:, outputs]).all(axis=1)
    count = measured.cumsum()
    unaligned = False
    for at, name in enumerate(sum(names, ())):
        column = values[:, at]
        entries = np.flatnonzero(~np.isnan(column))
        waits = np.diff(count[entries], append=count[-1] + 1)
        # A few empty cells among full ones are readings that were lost.
        if at in outputs or (waits > 1).sum() <= _SPARSE * len(entries):
            continue
        stops = np.r_[False, samples.restarts | _silences(samples.clock.times, measured)]
        last = np.maximum.accumulate(np.where(~np.isnan(column) | stops, np.arange(len(column)), 0))
        # A disturbance, or an input that repeats its value, is logged by the clock, and so can drop out.
        repeats = (column[entries[1:]] == column[entries[:-1]]).sum() > len(entries) / 2
        life = np.full(len(column), np.inf)
        if len(entries) >= _SHORT and (repeats or at >= outputs.stop):
            life[entries[waits > _DROPOUT * np.quantile(waits, 0.9)]] = np.median(waits)
        values[:, at] = np.where(count - count[last] < life[last], column[last], np.nan)
        unaligned |= not measured[entries].all()
        messages.note(
            f"{name} is logged only {counted(len(entries), 'time')}, and holds its value in between."
        )
        if unknown := (np.isnan(column[entries[0] :]) & measured[entries[0] :]).sum():
            messages.warn(
                f"{name} is unknown in {counted(unknown, 'row')} after a gap in the log, until its next "
                "entry; to use those rows, enter its value in the first."
            )
    return unaligned


def _silences(times: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return the steps at which time goes back, or at which the logger seems to have been off."""
    usual, longest = spacing(times[measured])
    steps = np.diff(times)
    # A historian gives an input's last entry before the span that was asked for, however old it is.
    begun = measured.cumsum()[:-1] > 0
    return (steps < 0) | (begun & (steps > max(longest, _SILENCE * usual)))


def _as_logged(samples: Samples, names: Names, messages: Messages) -> list[Stretch]:
    clock = samples.clock
    complete = np.isfinite(samples.values).all(axis=1) & np.isfinite(clock.times)
    breaks = samples.restarts | ~complete[:-1] | ~complete[1:]
    if clock.name:
        breaks |= _check_clock(samples, messages)
    if not complete.all():
        messages.note(
            f"Left out {counted((~complete).sum(), 'row')} with a missing value, the first in "
            f"{samples.where(int(complete.argmin()))}. The series is split there."
        )
    edges = np.flatnonzero(np.r_[True, breaks, True])
    stretches = []
    for start, end in np.c_[edges[:-1], edges[1:]][np.diff(edges) > 1]:
        step = None if clock.unit is None else _step(clock.times[start:end])
        values = samples.values[start:end]
        stretches.append(Stretch(values, names, step, clock.unit or "", samples.where(start)))
    return stretches


def _check_clock(samples: Samples, messages: Messages) -> np.ndarray:
    """Return the steps at which time breaks the series, and tell of them and of jitter."""
    clock = samples.clock
    ticks = judge(clock.times)
    steps = np.diff(clock.times)
    for found, text, tell in (
        (ticks.breaks & (steps > 0), "jumps ahead", messages.warn),
        (ticks.breaks & (steps <= 0), "starts again or stands still", messages.note),
    ):
        if found.any():
            tell(
                f"{clock.name} {text} in {counted(found.sum(), 'place')}, first in "
                f"{samples.where(found.argmax() + 1)}. The series is split there."
            )
    if (spread := float(np.sqrt(np.mean(ticks.jitter**2)))) > _JITTER:
        messages.warn(
            f"The rows are not evenly spaced: the steps of {clock.name} have a jitter of {spread:.0%} of "
            f"their mean, {ticks.step:.4g}. A model takes them as even: log at a steady rate, or resample "
            f"with {option('period', f'{ticks.step:.3g}')}."
        )
    return ticks.breaks


def _resampled(samples: Samples, names: Names, period: Period | None, messages: Messages) -> list[Stretch]:
    """Return the rows on an even grid, by default as far apart as the readings of the slowest output."""
    times, outputs, unit = samples.clock.times, _outputs(names), samples.clock.unit or ""
    rows = np.flatnonzero(np.isfinite(times))
    restarts = np.diff(np.r_[0, samples.restarts.cumsum()][rows]) > 0
    runs = np.split(rows, np.flatnonzero(restarts | (np.diff(times[rows]) < 0)) + 1)
    runs = [run for run in runs if len(run) >= min(_SHORT, max(map(len, runs)))]
    logged = (readings(times[run], samples.values[run, at])[0] for run in runs for at in outputs)
    if not (usual := max((step for step, _ in map(spacing, logged) if step > 0), default=0)):
        return []
    step = usual if period is None else period.on(samples.clock)
    apart = f"{usual:.4g} {unit}".strip()
    if step < usual / 2:
        raise ValueError(
            f"{period} would make up most rows, as the outputs are logged about {apart} apart; "
            "choose at least that."
        )
    stretches = []
    for run in runs:
        for start, values in resample(times[run], samples.values[run], outputs, step):
            place = samples.where(run[np.searchsorted(times[run], start, "right") - 1])
            stretches.append(Stretch(values, names, step, unit, place))
    if period is not None and not _usable(stretches):
        raise ValueError(
            f"{period} leaves no {_SHORT} rows in succession, of a log whose rows are about {apart} apart; "
            "choose a period far shorter than the log, or one that is longer than its many gaps."
        )
    every = f"{step:.6g} {unit}".strip()
    how = f"resampled to one row every {every}: inputs are held, and outputs averaged or interpolated."
    if period is None:
        remedy = f"Choose another rate with {option('period', 'TIME')}."
        messages.note(f"The readings are not evenly spaced, so they were {how} {remedy}")
    else:
        messages.note(f"The log was {how}")
    if len(stretches) > len(runs):
        places = listing((stretch.place for stretch in stretches), 3)
        messages.warn(
            f"Nothing is filled in across a gap or a bad reading, so experiments begin in {places}."
        )
    return stretches


def _check_lengths(stretches: list[Stretch], samples: Samples, messages: Messages) -> None:
    """Tell of a log that falls into scraps, since a model learns only from rows in succession."""
    kept = _usable(stretches)
    rows = sum(len(stretch.values) for stretch in stretches) or np.isfinite(samples.values).all(axis=1).sum()
    if rows < _TINY_LOG or 2 * kept >= rows:
        return
    text = f"most rows lie in runs of under {_SHORT} complete, evenly spaced rows, too short to learn from; "
    if not samples.clock.name:
        text += "give every row every chosen column, with no blank lines between."
    else:
        text += f"set a {option('period', 'TIME')} that is longer than the gaps or, if only the clock is "
        text += f"poor, set {option('time', 'none')}."
    if not kept:
        raise ValueError(text)
    messages.warn(text[0].upper() + text[1:])


def _step(times: np.ndarray) -> float | None:
    """Return the slope of time against the row, which neither jitter nor a coarse clock moves much."""
    rows = np.arange(len(times)) - (len(times) - 1) / 2
    return float(rows @ (times - times[0]) / (rows @ rows)) or None
