"""Read a column of dates, or of a log's timestamps, in whatever way it is spelled."""

import datetime
import math
import re
import unicodedata
from contextlib import suppress
from functools import cache, lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import option
from tsallis_torch._common.warnings import Messages

_LOCALES = ["en", "de", "fr", "es", "it", "pt", "nl", "pl", "sv", "da", "nb", "tr", "ru", "id", "ro"]
_FILLERS = {"st", "nd", "rd", "th", "of", "de", "del", "m", "r", "г", "年", "月", "日", "년", "월", "일"}  # noqa: RUF001
_TIME = re.compile(
    r"(?:t|,? +(?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:[a-z]{1,4})? ?(?:([-+]\d\d?):?(\d\d)?)?(?: \(.*\))?$"
)
# A time with no date, in which the hours may be left out. A duration may begin with days.
_CLOCK = re.compile(r"(?:(-?\d+) days?,? \+?)?(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?) ?(?:([ap])\.?m\.?)?")
_QUARTER = re.compile(r"(\d{4})[-/ :]?q([1-4])|q([1-4])[-/ ]?(\d{4})")
_MONTH_DOT_YEAR = re.compile(r"\d\d\.\d{4}")  # a date only in a column known to hold dates
_PLAIN_NUMBER = re.compile(r"-?\d*\.?\d*")
_GROUPED = re.compile(r"\d\d?[,\s]\d{3}")
_ISO = re.compile(r"(1[7-9]|2[01])\d\d-\d\d-\d\d", re.ASCII)
_NEXT_YEAR = datetime.date.today().year + 1
_LONGEST_DATE = 100  # characters
_JUDGED_CELLS = 20  # of a column, to see whether it holds timestamps
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class _Parts(NamedTuple):
    """A date before the order of its fields is settled."""

    numbers: list[str]
    month: int  # from its name, else 0
    seconds: float


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().lower()


@cache
def _words() -> dict[str, int]:
    """Map each word that a date may hold to its month, or to 0 for weekdays and fillers."""
    from babel.dates import get_day_names, get_month_names

    words = dict.fromkeys(_FILLERS, 0)
    for names, is_month in ((get_day_names, False), (get_month_names, True)):
        for locale in reversed(_LOCALES):
            for width in ("abbreviated", "wide"):
                for context in ("format", "stand-alone"):
                    for number, name in names(width, context, locale).items():
                        words[_fold(name).rstrip(".")] = number if is_month else 0
    return words | {"mrz": 3, "mär": 3, "sept": 9}


def _seconds(hours: str | None, minutes: str, seconds: str | None, half: str | None) -> float:
    """Return the seconds since midnight. `half` is "a" or "p" on a clock of 12 hours."""
    hour = float(hours or 0) % 12 + 12 * (half == "p") if half else float(hours or 0)
    return 3600 * hour + 60 * float(minutes) + float(seconds or 0)


def _cut_time(text: str) -> tuple[str, float, float]:
    """Return the text before any time of day, that time, and its zone's lead on UTC, both in seconds."""
    if not (time := _TIME.search(text)):
        return text, 0.0, 0.0
    hours, minutes = float(time[5] or 0), float(time[6] or 0)
    lead = 3600 * hours + math.copysign(60 * minutes, hours)
    return text[: time.start()], _seconds(*time.groups()[:4]), lead


@lru_cache(20_000)  # where each asset has its own column of dates, they repeat
def _split(cell: str) -> _Parts | None:
    if len(cell) > _LONGEST_DATE or _PLAIN_NUMBER.fullmatch(cell):
        return None
    text = re.sub(r"^\d{4}-\d\d-\d\d/(?=\d{4}-)", "", _fold(cell))  # of a span, its end
    date, seconds, _ = _cut_time(text)
    if date != text:
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", date)
    if quarter := _QUARTER.fullmatch(text):
        return _Parts([quarter[1] or quarter[4]], 3 * int(quarter[2] or quarter[3]), seconds)
    if not re.fullmatch(r"\w[\w\s,./'-]{3,40}", text):
        return None
    numbers = re.findall(r"\d+", text)
    if not numbers or any(len(number) not in (1, 2, 4) for number in numbers):
        return None
    words = re.findall(r"[^\W\d_]+", text)
    if any(word not in _words() for word in words):
        return None
    # The last month wins, as "mar" before a date is also a Tuesday.
    month = next((_words()[word] for word in reversed(words) if _words()[word]), 0)
    years = sum(len(number) == 4 for number in numbers)
    fields = len(numbers) + bool(month)
    whole = fields == 3 and years <= 1 and bool(month or not re.search(r"\d,\d", text))
    monthly = fields == 2 and (len(numbers[0]) > 1 if month else years == 1 and not re.search("[.,]", text))
    return _Parts(numbers, month, seconds) if whole or monthly else None


def month_of(name: str) -> int:
    """Return the month that a word names, or 0."""
    return _words().get(_fold(name).rstrip("."), 0)


def is_date(cell: str) -> bool:
    """Return whether a cell has the shape of a date that cannot be taken for a number."""
    return _split(cell) is not None


def parse_dates(cells: list[str], order: str | None, messages: Messages) -> pd.DatetimeIndex:
    """Return the moment in each cell as written, whatever its time zone, or NaT where there is none.

    A month, a quarter or a year stands for its last day. `order` is "dmy", "mdy", "ymd" or None to infer it.
    """
    if all(map(_ISO.fullmatch, cells)):
        with suppress(ValueError):  # The slower way finds which day does not exist.
            return pd.DatetimeIndex(np.array(cells, "datetime64[us]"))
    if (counted := from_numbers(cells)) is not None:
        messages.note(f"Dates are {counted[1]}.")
        return counted[0]
    parts = [_split(cell.replace(".", "/") if _MONTH_DOT_YEAR.fullmatch(cell) else cell) for cell in cells]
    open_order = np.array(
        [part and len(part.numbers) == 3 and len(part.numbers[0]) < 4 for part in parts], bool
    )
    if order is None and open_order.any():
        order = _infer_order(list(compress(cells, open_order)), list(compress(parts, open_order)), messages)
    return _assemble(parts, order or "dmy")


def _assemble(parts: list[_Parts | None], order: str) -> pd.DatetimeIndex:
    fields = np.array([_fields(part, order) if part else (0, 0, 0) for part in parts], int).reshape(-1, 3)
    seconds = np.array([part.seconds if part else 0 for part in parts])
    # Rounding down keeps 23:59:59.999999, the end of a period in pandas, on its own day.
    return _from_fields(*fields.T) + (seconds * 1000).astype(int).astype("timedelta64[ms]")


def _fields(part: _Parts, order: str) -> tuple[int, int, int]:
    """Return the year, the month and the day, which is -1 for the last."""
    numbers = list(part.numbers)
    year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[-1]) < 4)
    spelled = numbers.pop(0 if year_first else -1)
    year = int(spelled)
    rest = [int(number) for number in numbers]
    if len(spelled) < 4:
        year += 2000 if 2000 + year <= _NEXT_YEAR else 1900
    if part.month:
        rest.insert(0, part.month)
    elif order == "dmy" and not year_first:
        rest.reverse()
    return year, rest[0], rest[1] if len(rest) > 1 else -1


def _from_fields(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> pd.DatetimeIndex:
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = np.where(day < 0, months + 1, months).astype("datetime64[D]") + np.where(day < 0, -1, day - 1)
    valid = (
        (year >= 1700) & (year <= 2250) & (month >= 1) & (month <= 12) & (days.astype(months.dtype) == months)
    )
    return pd.DatetimeIndex(np.where(valid, days, np.datetime64("NaT", "D")).astype("datetime64[us]"))


def _infer_order(cells: list[str], parts: list[_Parts | None], messages: Messages) -> str:
    short_years = all(len(part.numbers[2]) < 4 for part in parts if part)
    readings = {order: _assemble(parts, order) for order in _ORDER_NAMES if short_years or order != "ymd"}
    fewest = min(dates.isna().sum() for dates in readings.values())
    orders = [order for order, dates in readings.items() if dates.isna().sum() == fewest]
    even = [order for order in orders if _is_even(readings[order])]
    if len(orders) > 1 and "ymd" in orders:
        orders = ["ymd"] if even == ["ymd"] else orders[:-1]
    differ = np.flatnonzero((readings["dmy"] != readings["mdy"]) & readings["dmy"].notna())
    if len(orders) == 1 or not len(differ) or fewest:
        messages.note(f"Dates such as {cells[0]} have the {_ORDER_NAMES[orders[0]]}.")
        return orders[0]
    at = differ[0]
    doubt = f"{cells[at]} could be {readings['dmy'][at]:%d %B %Y} or {readings['mdy'][at]:%d %B %Y}"
    even = [order for order in even if order in orders]
    if len(even) != 1 or len(cells) <= 12:
        raise ValueError(
            f"the date order is ambiguous: {doubt}; set {option('date_order', 'dmy')} or "
            f"{option('date_order', 'mdy')}."
        )
    other = "mdy" if even == ["dmy"] else "dmy"
    messages.warn(
        f"The date order is ambiguous: {doubt}. Only with the {_ORDER_NAMES[even[0]]} are the dates evenly "
        f"spaced, so they were read that way; if that is wrong, set {option('date_order', other)}."
    )
    return even[0]


def _is_even(dates: pd.DatetimeIndex) -> bool:
    gaps = np.diff(np.unique(dates.dropna().to_numpy().astype("datetime64[D]"))).astype(int)
    return len(gaps) > 0 and np.minimum(gaps, max(5, 1.6 * np.median(gaps))).sum() > 0.9 * gaps.sum()


def plain_count(cell: str) -> str:
    """Return a year or a month less the marks that a spreadsheet gives any number, as in 1,871 or 12.0."""
    return re.sub(r"(?<=\d)[,\s](?=\d{3}$)|[.,]0{1,2}$", "", cell)


def from_numbers(cells: list[str]) -> tuple[pd.DatetimeIndex, str] | None:
    """Return the dates that plain numbers stand for and the name of that convention, or None if none fits."""
    if all(map(_GROUPED.fullmatch, cells)):
        cells = list(map(plain_count, cells))
    numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float)
    known = np.isfinite(numbers)
    if not known.any() or known.sum() < sum(cell != "" for cell in cells) / 2:
        return None
    typical = np.median(numbers[known])
    whole = np.where(known & (numbers == np.floor(numbers)) & (abs(numbers) < 1e9), numbers, 0).astype(int)
    last = np.full(len(whole), -1)
    hundredths = np.round(np.where(abs(numbers) < 1e4, numbers, 0) * 100, 6)
    if 1700 <= typical <= 2250 and np.isin(hundredths[known] % 100, range(1, 13)).all():
        months = hundredths.astype(int)
        return _from_fields(months // 100, months % 100, last), "months (YYYY.MM), each taken as its last day"
    if 1700 <= typical <= 2250 and whole.any():
        return _from_fields(whole, last + 13, last), "years, each taken as its last day"
    if 1700e2 <= typical <= 2250e2:
        return _from_fields(whole // 100, whole % 100, last), "months (YYYYMM), each taken as its last day"
    if 1700e4 <= typical <= 2250e4:
        return _from_fields(whole // 10_000, whole // 100 % 100, whole % 100), "written as YYYYMMDD"
    if 1e4 <= typical <= 8e4:
        return _since_1970((numbers - 25_569) * 86_400), "spreadsheet day numbers, counted from 1900"
    for power, name in enumerate(["seconds", "milliseconds", "microseconds", "nanoseconds"]):
        if 1e8 <= typical / 1000**power <= 5e9:
            return _since_1970(numbers / 1000.0**power), f"Unix times in {name}, taken in UTC"
    return None


def _since_1970(seconds: np.ndarray) -> pd.DatetimeIndex:
    milliseconds = np.round(np.where(abs(seconds) < 8e9, seconds, np.nan) * 1000)
    return pd.DatetimeIndex(pd.to_datetime(milliseconds, unit="ms")).as_unit("us")


def _plain_stamp(cell: str) -> str:
    # Fractions of a second also come after a comma, or after a third colon.
    return re.sub(r"(:\d\d),(?=\d+$)|(:\d\d:\d\d):(?=\d+$)", r"\1\2.", cell.lower())


def are_timestamps(cells: list[str]) -> bool:
    """Return whether most cells are dates, times of day, or both."""
    plain = list(map(_plain_stamp, cells[:: len(cells) // _JUDGED_CELLS + 1]))
    return 2 * sum(bool(_CLOCK.fullmatch(cell)) or is_date(cell) for cell in plain) > len(plain)


def to_seconds(cells: np.ndarray) -> np.ndarray:
    """Return timestamps, as text or as NumPy's times, in seconds from some start, and NaN for other cells."""
    if cells.dtype.kind in "Mm":
        return (cells - cells[np.isnat(cells).argmin()]) / np.timedelta64(1, "s")
    if re.match(r"\d{4}-\d\d-\d\d", cells[len(cells) // 2]):
        seconds = _elapsed(pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce"))
        if np.isfinite(seconds).sum() == (cells != "").sum():
            return seconds
    plain = list(map(_plain_stamp, cells))
    clocks = list(map(_CLOCK.fullmatch, plain))
    if 2 * len(known := list(filter(None, clocks))) > len(cells):
        times = np.array([_seconds(*clock.groups()[1:]) + 86_400 * float(clock[1] or 0) for clock in known])
        if not any(clock[1] for clock in known):
            # The clock starts again at midnight or, if it shows only minutes and seconds, on the hour.
            times = np.unwrap(times, period=86_400 if any(clock[2] for clock in known) else 3600)
        seconds = np.full(len(cells), np.nan)
        seconds[np.array(clocks, bool)] = times
        return seconds
    # A log has few dates and many times of day, so each date is parsed once.
    stamps = pd.DataFrame(map(_cut_time, plain), columns=["date", "time", "lead"])
    codes, dates = pd.factorize(stamps["date"])
    within = (stamps["time"] - stamps["lead"]).to_numpy()
    # 01/02/2026 is read in whichever order makes time pass more evenly.
    orders = list(_ORDER_NAMES) if re.match(r"\d\d?\D\d", plain[len(plain) // 2]) else ["dmy"]
    readings = [_elapsed(parse_dates(list(dates), order, Messages()))[codes] + within for order in orders]
    return min(readings, key=lambda times: (np.isnan(times).sum(), np.nansum(abs(np.diff(times)))))


def _elapsed(moments: pd.DatetimeIndex) -> np.ndarray:
    return np.array((moments - moments.min()) / pd.Timedelta(seconds=1), float)
