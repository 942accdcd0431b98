"""What a log's times say: how far apart its rows are, and where the series breaks."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.tables.dates import is_date, parse_dates

_CLOCK = r"(?:(-?\d+) days?,? \+?)?(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?) ?(?:([ap])\.?m\.?)?"
_DATED = (
    r"^(.+?\d)(?:t|,? +)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:[a-z]{1,4})? ?(?:([-+]\d\d?):?(\d\d)?)?$"
)
_GAP = 1.5  # steps
# With this share of rows at the time of the row before, the clock is coarser than the sampling.
COARSE = 0.1


class Clock(NamedTuple):
    """A time column. The unit is None for one that only counts the rows."""

    name: str
    times: np.ndarray
    unit: str | None


class Ticks(NamedTuple):
    """A verdict on each step from one row to the next.

    Attributes:
        step: the usual time between rows.
        breaks: where time jumps ahead, goes back or stands still.
        jitter: how far each step is from the usual one, as a share of it, where the clock can tell.
    """

    step: float
    breaks: np.ndarray
    jitter: np.ndarray


def _plain(cell: str) -> str:
    # Fractions of a second also come after a comma, or after a third colon.
    return re.sub(r"(:\d\d),(?=\d+$)|(:\d\d:\d\d):(?=\d+$)", r"\1\2.", cell.lower())


def is_timestamp(cell: str) -> bool:
    """Return whether a cell is a date, a time of day, or both."""
    return bool(re.fullmatch(_CLOCK, _plain(cell))) or is_date(_plain(cell))


def to_seconds(cells: np.ndarray) -> np.ndarray:
    """Return timestamps as seconds from some start, and NaN for any other cell."""
    if re.match(r"\d{4}-\d\d-\d\d", cells[len(cells) // 2]):
        seconds = _elapsed(pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce"))
        if np.isfinite(seconds).sum() == (cells != "").sum():
            return seconds
    plain = pd.Series([_plain(cell) for cell in cells], dtype=object)
    parts = plain.str.extract(f"^{_CLOCK}$")
    if 2 * parts[3].notna().sum() > len(cells):
        times = _clock_seconds(parts) + 86_400 * np.nan_to_num(parts[0].astype(float).to_numpy())
        if parts[0].isna().all():
            # The clock starts again at midnight or, if it shows only minutes and seconds, on the hour.
            known = np.isfinite(times)
            times[known] = np.unwrap(times[known], period=86_400 if parts[1].notna().any() else 3600)
        return times
    # A log has few dates and many times of day, so each date is parsed once.
    dated = plain.str.extract(_DATED)
    codes, dates = pd.factorize(dated[0].where(dated[0].notna(), plain))
    zone = dated[[5, 6]].astype(float).fillna(0).to_numpy()
    within = (
        np.nan_to_num(_clock_seconds(dated)) - 3600 * zone[:, 0] - np.copysign(60 * zone[:, 1], zone[:, 0])
    )
    # 01/02/2026 is read in whichever order makes time pass more evenly.
    orders = ("dmy", "mdy", "ymd") if re.match(r"\d\d?\D\d", plain[len(plain) // 2]) else ("dmy",)
    readings = [_elapsed(parse_dates(list(dates), order, Messages()))[codes] + within for order in orders]
    return min(readings, key=lambda times: (np.isnan(times).sum(), np.nansum(abs(np.diff(times)))))


def _elapsed(moments: pd.DatetimeIndex) -> np.ndarray:
    return np.array((moments - moments.min()) / pd.Timedelta(seconds=1), float)


def _clock_seconds(parts: pd.DataFrame) -> np.ndarray:
    """Return the seconds in columns 1 to 4: hours, minutes, seconds, and "a" or "p"."""
    hours, minutes, seconds = (parts[at].astype(float).to_numpy() for at in (1, 2, 3))
    hours = np.where(parts[4].notna(), hours % 12 + 12 * (parts[4] == "p"), np.nan_to_num(hours))
    return 3600 * hours + 60 * minutes + np.nan_to_num(seconds)


def direction(times: np.ndarray) -> int:
    """Return 1 for times that nearly always rise where they change, -1 for falling ones, and else 0."""
    steps = np.diff(times[np.isfinite(times)])
    up, down = (steps > 0).sum(), (steps < 0).sum()
    return int(up > 4 * down) - int(down > 4 * up)


def judge(times: np.ndarray) -> Ticks:
    """Return the ticks of times that mostly rise."""
    steps = np.diff(times)
    ahead = steps[steps > 0]
    usual = float(np.quantile(ahead, 0.5, method="lower")) if len(ahead) else np.inf
    if (steps == 0).mean() > COARSE:
        breaks = ~((steps >= 0) & (steps <= _GAP * usual))
        return Ticks(float(steps[~breaks].mean()), breaks, np.zeros(len(steps)))
    # A row that was stamped late makes a long step and then a short one, and no row is lost.
    pairs = abs(steps[:-1] + steps[1:] - 2 * usual) < (_GAP - 1) * usual
    made_up = np.r_[False, pairs] | np.r_[pairs, False]
    breaks = ~(((steps > 0) & (steps <= _GAP * usual)) | ((steps >= 0) & made_up))
    step = float(steps[~breaks].mean()) if not breaks.all() else usual
    return Ticks(step, breaks, np.where(breaks, 0, abs(steps / step - 1)))


def is_shuffled(times: np.ndarray) -> bool:
    """Return whether rows are out of order, and not of several runs whose times overlap."""
    times = times[np.isfinite(times)]
    steps = np.diff(times)
    if not (steps < 0).any() or not (steps > 0).any():
        return False
    ticks = judge(np.sort(times))
    even = ~ticks.breaks & (ticks.jitter < 0.2) & (np.diff(np.sort(times)) > 0)
    if not (sign := direction(times)):
        return bool(even.mean() > 0.8)
    return bool((~even).sum() < judge(sign * times).breaks.sum())


def counts_days(times: np.ndarray) -> bool:
    """Return whether numbers are a spreadsheet's dates: days since 1900, whole seconds apart."""
    known = np.unique(times[np.isfinite(times)])
    if len(known) < 2 or not 2e4 < known[0] < known[-1] < 8e4:
        return False
    step = np.median(np.diff(known))
    seconds = 86_400 * step
    # A step that is a round number as it stands is one of a clock that counts something else.
    is_round = abs(float(f"{step:.3g}") / step - 1) < 1e-5
    return bool(seconds > 0.5 and abs(seconds - round(seconds)) < 1e-3 and not is_round)
