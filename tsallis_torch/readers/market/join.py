"""Put the histories of one or more tables on one calendar, as returns."""

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market import calendar
from tsallis_torch.readers.market.calendar import NAMES, asset_frequencies, days, frequency, period_ends
from tsallis_torch.readers.market.evidence import ROUNDING
from tsallis_torch.readers.market.options import check_grid
from tsallis_torch.readers.market.reading import History, Rate

_LONGEST_WEEK = 9  # days between weekly rows
_EDGE_SLACK = 5  # days by which a history may miss the start or the end of a period
_FEWEST_GAPS, _FEWEST_DAYS, _MOST_PAUSES = 24, 180, 3  # to count the rows a year, and left out of that count
_GIVEN_SLACK = 0.25  # the log error of a given frequency
_SLACK = 0.08  # exchanges open on 240 to 261 days a year, and all count as 252


def add_payouts(histories: list[History]) -> None:
    """Multiply each price by its asset's dividends and splits so far, whichever file tells of them."""
    if paid := [history.payouts for history in histories if not history.payouts.empty]:
        growth = (1 + pd.concat(paid).groupby(level=0).max().fillna(0)).cumprod()
        for history in filter(lambda history: history.prices, histories):
            so_far = growth.reindex(history.values.index, method="ffill")
            history.values = history.values * so_far.reindex(columns=history.values.columns).fillna(1)


def align_periods(histories: list[History], rates: list[Rate], messages: Messages) -> None:
    """Date each row by the end of its month, quarter or year, if the assets date those differently."""
    tables = [history.values.dropna(how="all") for history in histories]
    # A table of one date, such as a day's price list, has no frequency.
    speeds = [asset_frequencies(table).max() for table in tables if len(table) > 1]
    if not speeds or not calendar.is_dated(tables[0].index):
        return
    slowest = min(speeds)
    if slowest == 52 < max(speeds):
        messages.warn(
            "Weekly rows were matched to daily ones by their dates, which is wrong if a week is dated by its "
            "first day; if so, download all the assets at one frequency."
        )
    if slowest not in calendar.PERIODS:
        return
    code, name = calendar.PERIODS[slowest]
    rates = [rate for rate in rates if not rate.yearly]
    tables += [
        rate.values.to_frame() for rate in rates if rate.apart and frequency(rate.values.index) == slowest
    ]
    dates = calendar.union([table.index for table in tables]).to_period(code).value_counts()
    counts = [table.notna().groupby(table.index.to_period(code)).sum() for table in tables]
    if all((count.eq(0) | count.eq(dates[count.index], axis=0)).all(axis=None) for count in counts):
        return
    messages.note(f"The assets' dates differ, so each row is one {name}, dated by its last day.")
    for history in histories:
        history.values = _by_period(history.values.dropna(how="all"), history.prices, slowest)
    for rate in rates:
        if (ends := period_ends(rate.values.index, slowest)).is_unique:
            rate.values = rate.values.set_axis(ends)


def _by_period(values: pd.DataFrame, prices: bool, periods_per_year: float) -> pd.DataFrame:
    ends = period_ends(values.index, periods_per_year)
    own = asset_frequencies(values).max()
    if own == periods_per_year:
        return values.groupby(ends).last() if prices else (1 + values).groupby(ends).prod(min_count=1) - 1
    # A finer history may begin or stop in the middle of a period, whose return is then unknown.
    merged = calendar.merge_rows(values, ends, prices)
    slack = max(_EDGE_SLACK, 365 / own)
    start = values.index[0].to_period(calendar.PERIODS[periods_per_year][0]).start_time
    head = int(not prices and (values.index[0] - start).days > slack)
    tail = int((ends[-1] - values.index[-1]).days > slack)
    return merged.iloc[head : len(merged) - tail]


def join_returns(histories: list[History]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the returns on every date with a value, and where each is deferred to the asset's next one."""
    priced = [history.values.dropna(how="all") for history in histories if history.prices]
    # A row of returns without values is still a period, which a row without prices is not.
    stated = [history.values for history in histories if not history.prices]
    index = calendar.union([table.index for table in priced + stated])
    names = list(dict.fromkeys(name for history in histories for name in history.values))
    check_grid(len(index), len(names), sum(history.values.size for history in histories))
    prices = _combine(priced, index)
    given = _combine(stated, index)
    if both := [name for name in prices if name in given]:
        raise ValueError(f"one file has prices of {listing(both)} and another has returns; keep one.")
    last = prices.ffill()
    skipped = prices.isna() & last.notna() & prices.bfill().notna()
    closed = pd.DataFrame(False, index, given.columns)
    for table in stated:
        if len(table) < len(index) and frequency(table.index) >= 52:
            # The dates that fall in a short pause of a table of returns are its holidays.
            pauses = np.r_[np.inf, np.diff(days(table.index)), np.inf][table.index.searchsorted(index)]
            longest = calendar.LONGEST_HOLIDAY if frequency(table.index) > 52 else _LONGEST_WEEK
            closed.loc[~index.isin(table.index) & (pauses <= longest), table.columns] = True
    returns = pd.concat([prices / last.shift() - 1, given], axis=1)
    return returns[names], pd.concat([skipped, closed & given.isna()], axis=1)[names]


def _combine(frames: list[pd.DataFrame], index: pd.Index) -> pd.DataFrame:
    """Return the frames side by side. An asset in several of them must agree wherever they overlap."""
    if len(frames) == 1:
        return frames[0].reindex(index)
    columns: dict[str, np.ndarray] = {}
    for frame in frames:
        for name, new in zip(frame, frame.reindex(index).to_numpy().T, strict=True):
            old = columns.setdefault(name, new)
            if (differs := abs(old - new) > ROUNDING * abs(old)).any():
                row = differs.argmax()
                raise ValueError(
                    f"{name} is in more than one file, and is both {old[row]:g} and {new[row]:g} "
                    f"{calendar.when(index[row])}; rename it in one file, or remove the duplicate dates."
                )
            columns[name] = np.where(np.isnan(old), new, old)
    return pd.DataFrame(columns, index, dtype=float)


def shared_frequency(dates: pd.Index, given: float | None, prices: bool, messages: Messages) -> float:
    """Return the periods a year on the dates that the assets share, checked against the count of rows."""
    remedy = f"set {option('periods_per_year', 'N')}"
    periods = frequency(dates)
    count = _rows_a_year(dates, periods) or periods
    if given:
        messages.note(f"There are {given:g} periods a year, as given.")
        if (
            calendar.is_dated(dates)
            and len(dates) > _FEWEST_GAPS
            and abs(np.log(given / count)) > _GIVEN_SLACK
        ):
            doubt = f"far from the {given:g} periods that were given"
            messages.warn(f"The dates have {count:.0f} rows a year, {doubt}.")
    elif not calendar.is_dated(dates):
        doubt = "There are no dates, so the rows were read as consecutive months, oldest first"
        messages.warn(f"{doubt}; if they are not months, {remedy}.")
    elif periods not in NAMES:
        doubt = f"The dates follow no usual calendar, and average {periods} a year"
        messages.warn(f"{doubt}; if that is wrong, {remedy}.")
    elif abs(count / periods - 1) <= _SLACK:
        messages.note(
            f"The data are {NAMES[periods]}, {counted(periods, 'period')} a year; if not, {remedy}."
        )
    else:
        # The returns of prices span the absent rows, whereas an absent row of returns is only unknown.
        usual = periods
        if prices or count > periods:
            periods = round(count, None if count > 26 else 1)
        messages.warn(
            f"The dates are mostly {NAMES[usual]}, but there are {count:.{int(count < 26)}f} rows a year and "
            f"not {usual}, as when the calendar changes or rows are missing. A year was taken to have "
            f"{periods:g} periods; if that is wrong, {remedy}."
        )
    return given or periods


def _rows_a_year(dates: pd.Index, periods_per_year: float) -> float | None:
    """Return the count of rows over the years that they span, less a few long pauses; None if few."""
    gaps = np.sort(np.diff(days(dates)))
    pauses = min(_MOST_PAUSES, int((gaps > calendar.longest_gap(periods_per_year)).sum()))
    gaps = gaps[: len(gaps) - pauses]
    enough = len(gaps) >= _FEWEST_GAPS and gaps.sum() >= _FEWEST_DAYS
    return float(calendar.DAYS_A_YEAR / gaps.mean()) if enough else None
