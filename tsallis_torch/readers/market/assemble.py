"""From the readings of one or more tables to a Market, checked as an investor would."""

from pathlib import Path

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market import anomalies, join
from tsallis_torch.readers.market.calendar import is_dated, when
from tsallis_torch.readers.market.market import ColumnRole, Market
from tsallis_torch.readers.market.options import (
    Options,
    as_names,
    check_asset_count,
    check_known,
    role_option,
)
from tsallis_torch.readers.market.rates import inflation_on, rate_on
from tsallis_torch.readers.market.reading import MAX_SPARE, Column, Rate, Reading, with_role
from tsallis_torch.readers.market.vocabulary import names_price_index
from tsallis_torch.readers.market_choices import Role

_LARGEST_RETURN = 1e12
_FEWEST_DATES = 20  # shared by all assets, to tell the frequency by


def assemble(readings: list[Reading], options: Options, messages: Messages) -> Market:
    """Join the histories, and put the cash rate and inflation on their dates."""
    columns = [column for reading in readings for column in reading.columns]
    histories = [history for reading in readings for history in reading.histories]
    rates = [reading.rate for reading in readings if reading.rate]
    assets = with_role(columns, Role.ASSET)
    _check_names(columns, options)
    join.add_payouts(histories)
    join.align_periods(histories, rates, messages)
    returns, deferred = join.join_returns(histories)
    names = _usable(returns, assets, options, messages)
    returns, deferred = returns[names], deferred[names]
    shared = returns.index[returns.notna().all(axis=1)]
    dates = shared if len(shared) > _FEWEST_DATES and deferred.any(axis=None) else returns.index
    prices = any(history.prices for history in histories)
    periods = join.shared_frequency(dates, options.periods_per_year, prices, messages)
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
    summary = (
        f"Read {counted(len(returns), 'return')} of {counted(len(names), 'asset')} ({listing(names)}), "
        f"the first {when(returns.index[0])} and the last {when(returns.index[-1])}."
    )
    index = returns.index.rename("date") if is_dated(returns.index) else pd.RangeIndex(len(returns))
    return Market(
        returns.set_axis(index),
        risk_free=None if rate is None else rate[rows].set_axis(index),
        periods_per_year=periods,
        excess=_excess(assets, names, options.excess, messages),
        real=tuple(dict.fromkeys(column.asset for column in columns if column.real)),
        notes=(summary, *messages.notes),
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


def _check_names(columns: list[Column], options: Options) -> None:
    """Raise ValueError if an option names something that no file holds, or if no asset is left."""
    asked = {name for column in columns for name in column.asked}
    known = dict.fromkeys(column.asset or column.heading for column in columns)
    given = {"assets": options.assets or (), "exclude": options.exclude, "risk_free_column": options.cash}
    for keyword, names in given.items():
        check_known(keyword, [name for name in names if name.casefold() not in asked], known)
    for name, role in options.roles.items():
        if name.casefold() not in asked:
            headings = listing(dict.fromkeys(column.heading for column in columns), 20)
            raise ValueError(
                f"{role_option(name, role)} names no column of numbers; give one of {headings}, or its "
                "position, counting all the columns from 1."
            )
    assets = {column.asset for column in with_role(columns, Role.ASSET)}
    check_asset_count(len(assets))
    if not assets and with_role(columns, Role.CASH):
        raise ValueError("there is only a risk-free rate; add a file of prices or returns.")
    if not assets:
        raise ValueError(f"there is no asset with values; name one with {role_option('NAME', Role.ASSET)}.")


def _usable(returns: pd.DataFrame, assets: list[Column], options: Options, messages: Messages) -> list[str]:
    """Return the assets that have a return, in the order in which they were asked for."""
    if lone := list(returns.columns[returns.isna().all()]):
        if len(lone) == returns.shape[1]:
            raise ValueError(f"there is only one price of {listing(lone)}, and a return needs two.")
        messages.warn(f"Left out {listing(lone)}, for having only one price.")
    if len(huge := np.argwhere(returns.to_numpy() > _LARGEST_RETURN)):
        row, at = huge[0]
        gain = f"gains more than a trillion times {when(returns.index[row])}"
        raise ValueError(f"{returns.columns[at]} {gain}; correct the cell.")
    order = {name.casefold(): at for at, name in enumerate(options.assets or ())}
    places = {column.asset: order[name] for column in assets for name in column.asked if name in order}
    names = dict.fromkeys(column.asset for column in assets if column.asset not in lone)
    return sorted(names, key=lambda name: places.get(name, len(order)))


def _last_prices(assets: list[Column]) -> pd.Series:
    """Return each asset's latest price as traded, whichever file has it."""
    quotes = []
    for column in assets:
        prices = column.numbers.values if column.traded is None else column.traded
        if (column.traded is not None or column.kind == "prices") and len(rows := np.flatnonzero(prices > 0)):
            quotes.append((column.numbers.dates[rows[-1]], column.asset, prices[rows[-1]]))
    return pd.Series({name: price for _, name, price in sorted(quotes, key=lambda q: q[0])}, dtype=float)


def _inflation(columns: list[Column], index: pd.Index, periods: float) -> pd.DataFrame:
    """Return the inflation in each row by each column that may be a price index, the first file's first."""
    others = [
        c for c in with_role(columns, Role.IGNORED) if (c.asset or c.field is None) and len(c.numbers.known)
    ]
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


def _excess(assets: list[Column], names: list[str], given: object, messages: Messages) -> tuple[str, ...]:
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
