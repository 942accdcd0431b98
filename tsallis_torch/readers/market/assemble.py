"""From the histories of one or more tables to a Market, checked as an investor would."""

from pathlib import Path

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market import anomalies
from tsallis_torch.readers.market.calendar import is_dated, when
from tsallis_torch.readers.market.column import Column
from tsallis_torch.readers.market.inflation import inflation_on
from tsallis_torch.readers.market.join import add_payouts, align_periods, join_returns, shared_frequency
from tsallis_torch.readers.market.market import ColumnRole, Market
from tsallis_torch.readers.market.options import (
    Options,
    among,
    as_names,
    check_asset_count,
    check_known,
    role_option,
)
from tsallis_torch.readers.market.risk_free import rate_on
from tsallis_torch.readers.market.rows import MAX_SPARE
from tsallis_torch.readers.market.table_history import TableHistory
from tsallis_torch.readers.market.vocabulary import names_price_index
from tsallis_torch.readers.market_choices import Role

_LARGEST_RETURN = 1e12


def assemble(
    histories: list[TableHistory],
    found: dict[str, list[Column]],
    excess: object,
    options: Options,
    messages: Messages,
) -> Market:
    """Join the histories. `found` holds the columns of each source, under its label."""
    columns = [column for own in found.values() for column in own]
    _check_names(columns, options)
    assets = [column for column in columns if column.role == Role.ASSET]
    histories = align_periods(add_payouts(histories), messages)
    returns, deferred = join_returns(histories)
    names = _usable(returns, assets, options, messages)
    if names != list(returns):
        returns = returns[names]
        deferred = deferred[names]
    prices = any(history.prices and not history.values.empty for history in histories)
    periods = shared_frequency(returns, deferred, options.periods_per_year, prices, messages)
    inflation = _inflation(columns, returns.index, periods)
    rate = _risk_free(histories, returns.index, periods, messages)
    messages.warnings += anomalies.gap_warnings(returns, deferred, periods)
    rows = (returns.notna() | deferred).any(axis=1).to_numpy()
    returns = returns[rows]
    messages.warnings += anomalies.jump_warnings(returns, periods) + anomalies.padding_warnings(returns)
    messages.warnings += anomalies.plausibility_warnings(returns, rate, periods)
    indexes = [column.asset or column.name for column in columns if column.role == Role.INDEX]
    messages.warnings += anomalies.inflation_warnings(inflation.filter(indexes), periods)
    messages.warnings += anomalies.currency_warnings({column.asset: column.currency for column in assets})
    summary = (
        f"Read {counted(len(returns), 'return')} of {counted(len(names), 'asset')} ({listing(names)}), "
        f"the first {when(returns.index[0])} and the last {when(returns.index[-1])}."
    )
    index = returns.index.rename("date") if is_dated(returns) else pd.RangeIndex(len(returns))
    return Market(
        returns.set_axis(index),
        risk_free=None if rate is None else rate[rows].set_axis(index),
        periods_per_year=periods,
        excess=_excess(histories, names, excess, messages),
        real=tuple(dict.fromkeys(name for history in histories for name in history.real)),
        notes=(summary, *messages.notes),
        warnings=tuple(messages.warnings),
        _deferred=deferred[rows].set_axis(index),
        _last_prices=_last_prices(histories),
        _inflation=inflation[rows].set_axis(index),
        _roles=list_roles(found),
    )


def list_roles(found: dict[str, list[Column]]) -> tuple[ColumnRole, ...]:
    """Return what is kept of each column that has a role."""
    roles = []
    for label, columns in found.items():
        for c in filter(lambda column: column.role, columns):
            why = c.why or ("like returns" if c.numbers.like_returns else "like prices")
            name = c.asset or c.name
            roles.append(ColumnRole(c.heading, str(c.role), why, name, c.position + 1, Path(label).name))
    return tuple(roles)


def _check_names(columns: list[Column], options: Options) -> None:
    """Raise ValueError if an option names something that no file holds, or if no asset is left."""
    asked = {name for column in columns for name in column.asked}
    known = dict.fromkeys(column.asset or column.heading for column in columns)
    rate = [name for name in [options.risk_free_column] if name and not among(name, ["none"])]
    given = {"assets": options.assets or (), "exclude": options.exclude, "risk_free_column": rate}
    for keyword, names in given.items():
        check_known(keyword, [name for name in names if name.casefold() not in asked], known)
    for name, role in options.roles.items():
        if name.casefold() not in asked:
            headings = listing(dict.fromkeys(column.heading for column in columns), 20)
            raise ValueError(
                f"{role_option(name, role)} names no column of numbers; give one of {headings}, or its "
                "position, counting all the columns from 1."
            )
    assets = {column.asset for column in columns if column.role == Role.ASSET}
    check_asset_count(len(assets))
    if not assets and any(column.role == Role.CASH for column in columns):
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
        row, column = huge[0]
        raise ValueError(
            f"{returns.columns[column]} gains more than a trillion times {when(returns.index[row])}; "
            "correct the cell."
        )
    order = {name.casefold(): at for at, name in enumerate(options.assets or ())}
    places = {column.asset: order[name] for column in assets for name in column.asked if name in order}
    names = dict.fromkeys(column.asset for column in assets if column.asset not in lone)
    return sorted(names, key=lambda name: places.get(name, len(order)))


def _last_prices(histories: list[TableHistory]) -> pd.Series:
    quotes = [quote for history in histories for quote in history.last_prices.items()]
    quotes.sort(key=lambda quote: quote[1][0])
    return pd.Series({name: price for name, (_, price) in quotes}, dtype=float)


def _inflation(columns: list[Column], index: pd.Index, periods: float) -> pd.DataFrame:
    """Return the inflation in each row by each column that may be a price index, the first file's first."""
    indexes = [column for column in columns if column.role == Role.INDEX]
    others = [c for c in columns if c.role == Role.IGNORED and (c.asset or c.field is None)]
    others = [column for column in others if len(column.numbers.known)][:MAX_SPARE]
    found: dict[str, pd.Series] = {}
    for column in indexes + others:
        names = [column.asset or column.name]
        if column.role == Role.INDEX:
            names += [column.heading, *filter(names_price_index, column.cells), *column.asked]
        rises = inflation_on(column.asset or column.heading, column.numbers, index, periods)
        for name in {name.casefold(): name for name in reversed(names)}.values():
            found[name] = found[name].fillna(rises) if name in found else rises
    return pd.DataFrame(found, index)


def _risk_free(
    histories: list[TableHistory], index: pd.Index, periods: float, messages: Messages
) -> pd.Series | None:
    """Return the rate for each row, from the first source that knows it there."""
    rates = [rate_on(history.rate, index, periods) for history in histories if history.rate]
    if len(rates) > 1:
        messages.note("Several files hold a risk-free rate; on each date the first that has one is used.")
    return pd.concat(rates, axis=1).bfill(axis=1).iloc[:, 0].rename(rates[0].name) if rates else None


def _excess(
    histories: list[TableHistory], names: list[str], given: object, messages: Messages
) -> tuple[str, ...]:
    if given is None:
        chosen = tuple(name for history in histories for name in history.excess)
    elif given is True or given is False or (isinstance(given, str) and given in ("all", "none")):
        chosen = tuple(names) if given in (True, "all") else ()
    else:
        chosen = as_names(given)
        check_known("excess", chosen, names)
    folded = {name.casefold() for name in chosen}
    excess = tuple(name for name in names if name.casefold() in folded)
    if excess:
        messages.note(
            f"The returns of {listing(excess)} are already excess or long-short returns, so the "
            f"risk-free rate is not subtracted from them; if they are not, set {option('excess', 'none')}."
        )
    return excess
