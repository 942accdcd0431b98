"""Put the histories of one or more tables on one calendar, and make a Market of their returns."""

from pathlib import Path

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market import anomalies, calendar
from tsallis_torch.readers.market.calendar import NAMES, asset_frequencies, days, frequency, period_ends
from tsallis_torch.readers.market.evidence import ROUNDING
from tsallis_torch.readers.market.market import ColumnRole, Market
from tsallis_torch.readers.market.options import Options, as_names, check_grid, check_known
from tsallis_torch.readers.market.rates import inflation_on, rate_on
from tsallis_torch.readers.market.reading import MAX_SPARE, DataColumn, Panel, Rate, Reading, with_role
from tsallis_torch.readers.market.roles import check_names
from tsallis_torch.readers.market.vocabulary import names_price_index
from tsallis_torch.readers.market_choices import Role

_LARGEST_RETURN = 1e12
_FEWEST_DATES = 20  # shared by all assets, to tell the frequency by
_LONGEST_WEEK = 9  # days between weekly rows
_EDGE_SLACK = 5  # days by which a history may miss the start or the end of a period
_FEWEST_GAPS, _FEWEST_DAYS, _MOST_PAUSES = 24, 180, 3  # to count the rows a year, and left out of that count
_GIVEN_SLACK = 0.25  # the log error of a given frequency
_SLACK = 0.08  # exchanges open on 240 to 261 days a year, and all count as 252


def assemble(readings: list[Reading], options: Options, messages: Messages) -> Market:
    """Join the histories, and put the cash rate and inflation on their dates."""
    columns = [column for reading in readings for column in reading.columns]
    histories = [history for reading in readings for history in reading.histories]
    rates = [reading.rate for reading in readings if reading.rate]
    assets = with_role(columns, Role.ASSET)
    check_names(columns, options)
    _add_payouts(histories)
    _align_periods(histories, rates, messages)
    returns, deferred = _join_returns(histories)
    names = _kept(returns, assets, options, messages)
    returns, deferred = returns[names], deferred[names]
    shared = returns.index[returns.notna().all(axis=1)]
    dates = shared if len(shared) > _FEWEST_DATES and deferred.any(axis=None) else returns.index
    prices = any(history.prices for history in histories)
    periods = _shared_frequency(dates, options.periods_per_year, prices, messages)
    inflation = _inflation(columns, returns.index, periods)
    rate = _risk_free(rates, returns.index, periods, messages)
    messages.warnings += anomalies.gap_warnings(deferred, periods)
    rows = (returns.notna() | deferred).any(axis=1).to_numpy()
    returns = returns[rows]
    messages.warnings += anomalies.jump_warnings(returns, periods)
    messages.warnings += anomalies.padding_warnings(returns)
    messages.warnings += anomalies.plausibility_warnings(returns, rate, periods)
    indexes = [column.asset or column.name for column in with_role(columns, Role.INDEX)]
    messages.warnings += anomalies.inflation_warnings(inflation.filter(indexes), periods)
    messages.warnings += anomalies.currency_warnings({column.asset: column.currency for column in assets})
    span = f"the first {calendar.when(returns.index[0])} and the last {calendar.when(returns.index[-1])}"
    summary = f"Read {counted(len(returns), 'return')} of {counted(len(names), 'asset')} ({listing(names)})"
    index = returns.index.rename("date") if calendar.is_dated(returns.index) else pd.RangeIndex(len(returns))
    return Market(
        returns.set_axis(index),
        risk_free=None if rate is None else rate[rows].set_axis(index),
        periods_per_year=periods,
        excess=_excess(assets, names, options.excess, messages),
        real=tuple(dict.fromkeys(column.asset for column in columns if column.real)),
        notes=(f"{summary}, {span}.", *messages.notes),
        warnings=tuple(messages.warnings),
        _deferred=deferred[rows].set_axis(index),
        _last_prices=_last_prices(assets),
        _inflation=inflation[rows].set_axis(index),
        _roles=list_roles(readings),
    )


def list_roles(readings: list[Reading]) -> tuple[ColumnRole, ...]:
    """Return what is kept of each column that has a role."""
    roles = []
    for reading in readings:
        file = Path(reading.label).name
        for c in with_role(reading.columns, *Role):
            why = c.why or ("like returns" if c.numbers.like_returns else "like prices")
            roles.append(ColumnRole(c.heading, str(c.role), why, c.asset or c.name, c.position + 1, file))
    return tuple(roles)


def _kept(returns: pd.DataFrame, assets: list[DataColumn], options: Options, messages: Messages) -> list[str]:
    """Return the assets that have a return, in the order in which they were asked for."""
    if lone := list(returns.columns[returns.isna().all()]):
        if len(lone) == returns.shape[1]:
            fault = f"there is only one price of {listing(lone)}, or less than one whole period"
            raise ValueError(f"{fault}, which is too little for a return.")
        messages.warn(f"Left out {listing(lone)}, for having only one price, or less than one whole period.")
    if len(huge := np.argwhere(returns.to_numpy() > _LARGEST_RETURN)):
        row, at = huge[0]
        gain = f"gains more than a trillion times {calendar.when(returns.index[row])}"
        raise ValueError(f"{returns.columns[at]} {gain}; correct the cell.")
    order = {name.casefold(): at for at, name in enumerate(options.assets or ())}
    places = {column.asset: order[name] for column in assets for name in column.asked if name in order}
    names = dict.fromkeys(column.asset for column in assets if column.asset not in lone)
    return sorted(names, key=lambda name: places.get(name, len(order)))


def _last_prices(assets: list[DataColumn]) -> pd.Series:
    """Return each asset's latest price as traded, whichever file has it."""
    quotes = []
    for column in assets:
        prices = column.numbers.values if column.traded is None else column.traded
        if (column.traded is not None or column.kind == "prices") and len(rows := np.flatnonzero(prices > 0)):
            quotes.append((column.numbers.dates[rows[-1]], column.asset, prices[rows[-1]]))
    return pd.Series({name: price for _, name, price in sorted(quotes, key=lambda q: q[0])}, dtype=float)


def _inflation(columns: list[DataColumn], index: pd.Index, periods: float) -> pd.DataFrame:
    """Return the inflation in each row by each column that may be a price index, the first file's first."""
    others = [c for c in with_role(columns, Role.IGNORED) if c.asset or c.field is None]
    others = [column for column in others if len(column.numbers.known)]
    found: dict[str, pd.Series] = {}
    for column in with_role(columns, Role.INDEX) + others[:MAX_SPARE]:
        names = [column.asset or column.name]
        if column.role == Role.INDEX:
            names += [column.heading, *filter(names_price_index, column.cells), *column.asked]
        rises = inflation_on(column.asset or column.heading, column.numbers, index, periods)
        for name in {name.casefold(): name for name in reversed(names)}.values():
            found[name] = found[name].fillna(rises) if name in found else rises
    return pd.DataFrame(found, index)


def _risk_free(rates: list[Rate], index: pd.Index, periods: float, messages: Messages) -> pd.Series | None:
    """Return the rate for each row, from the first source that knows it there."""
    if len(rates) > 1:
        messages.note("Several files hold a risk-free rate; on each date the first that has one is used.")
    found = [rate_on(rate, index, periods) for rate in rates]
    return pd.concat(found, axis=1).bfill(axis=1).iloc[:, 0].rename(found[0].name) if found else None


def _excess(assets: list[DataColumn], names: list[str], given: object, messages: Messages) -> tuple[str, ...]:
    if given is None:
        chosen = tuple(column.asset for column in assets if column.excess)
    elif isinstance(given, bool | str) and given in (True, "all", False, "none"):
        chosen = tuple(names) if given in (True, "all") else ()
    else:
        chosen = as_names(given)
        check_known("excess", chosen, names)
    folded = {name.casefold() for name in chosen}
    if excess := tuple(name for name in names if name.casefold() in folded):
        messages.note(
            f"The returns of {listing(excess)} are already excess or long-short returns, so the "
            f"risk-free rate is not subtracted from them; if they are not, set {option('excess', 'none')}."
        )
    return excess


def _add_payouts(histories: list[Panel]) -> None:
    """Multiply each price by its asset's dividends and splits so far, whichever file tells of them."""
    if paid := [history.payouts for history in histories if not history.payouts.empty]:
        growth = (1 + pd.concat(paid).groupby(level=0).max().fillna(0)).cumprod()
        for history in (history for history in histories if history.prices):
            so_far = growth.reindex(history.values.index, method="ffill")
            history.values = history.values * so_far.reindex(columns=history.values.columns).fillna(1)


def _align_periods(histories: list[Panel], rates: list[Rate], messages: Messages) -> None:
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
    tables += [rate.values.to_frame() for rate in rates if frequency(rate.values.index) == slowest]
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
    if own == periods_per_year or values.empty:
        return values.groupby(ends).last() if prices else (1 + values).groupby(ends).prod(min_count=1) - 1
    # A finer history may begin or stop in the middle of a period, whose return is then unknown.
    merged = calendar.merge_rows(values, ends, prices)
    slack = max(_EDGE_SLACK, 365 / own)
    start = values.index[0].to_period(calendar.PERIODS[periods_per_year][0]).start_time
    head = int(not prices and (values.index[0] - start).days > slack)
    tail = int((ends[-1] - values.index[-1]).days > slack)
    return merged.iloc[head : len(merged) - tail]


def _join_returns(histories: list[Panel]) -> tuple[pd.DataFrame, pd.DataFrame]:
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


def _shared_frequency(dates: pd.Index, given: float | None, prices: bool, messages: Messages) -> float:
    """Return the periods a year on the dates that the assets share, checked against the count of rows."""
    remedy = f"set {option('periods_per_year', 'N')}"
    periods = frequency(dates)
    # Count the rows over the years that they span, less a few long pauses.
    gaps = np.sort(np.diff(days(dates)))
    gaps = gaps[: len(gaps) - min(_MOST_PAUSES, (gaps > calendar.longest_gap(periods)).sum())]
    enough = len(gaps) >= _FEWEST_GAPS and gaps.sum() >= _FEWEST_DAYS
    count = float(calendar.DAYS_A_YEAR / gaps.mean()) if enough else periods
    if given:
        messages.note(f"There are {given:g} periods a year, as given.")
        countable = calendar.is_dated(dates) and len(dates) > _FEWEST_GAPS
        if countable and abs(np.log(given / count)) > _GIVEN_SLACK:
            doubt = f"far from the {given:g} periods that were given"
            messages.warn(f"The dates have {count:.0f} rows a year, {doubt}.")
    elif not calendar.is_dated(dates):
        doubt = "There are no dates, so the rows were read as consecutive months, oldest first"
        messages.warn(f"{doubt}; if they are not months, {remedy}.")
    elif periods not in NAMES:
        doubt = f"The dates follow no usual calendar, and average {periods} a year"
        messages.warn(f"{doubt}; if that is wrong, {remedy}.")
    elif abs(count / periods - 1) <= _SLACK:
        spacing = f"{NAMES[periods]}, {counted(periods, 'period')} a year"
        messages.note(f"The data are {spacing}; if not, {remedy}.")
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
