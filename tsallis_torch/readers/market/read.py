"""From files or DataFrames to a Market."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, naming, option, spelling
from tsallis_torch._common.warnings import DataWarning, Messages, warn
from tsallis_torch.readers.market.anomalies import gap_warnings, jump_warnings, padding_warnings
from tsallis_torch.readers.market.calendar import is_dated, when
from tsallis_torch.readers.market.inflation import inflation_on
from tsallis_torch.readers.market.join import add_payouts, align_periods, join_returns, shared_frequency
from tsallis_torch.readers.market.market import Market
from tsallis_torch.readers.market.options import Options, among, as_names, check_asset_count, check_known
from tsallis_torch.readers.market.risk_free import rate_on
from tsallis_torch.readers.market.sources import Source, choose_table, list_sources
from tsallis_torch.readers.market.table_history import TableHistory, read_history
from tsallis_torch.readers.tables import read_tables
from tsallis_torch.readers.tables.files import check_size
from tsallis_torch.readers.tables.read import decimal_mark
from tsallis_torch.readers.tables.table import from_frame

_LARGEST_RETURN = 1e12


def read_market(
    source: Source | Iterable[Source],
    *,
    kind: str | None = None,
    unit: str | None = None,
    periods_per_year: float | None = None,
    assets: str | Iterable[str] | None = None,
    exclude: str | Iterable[str] = (),
    excess: bool | str | Iterable[str] | None = None,
    risk_free_column: str | None = None,
    risk_free_unit: str | None = None,
    date_column: str | int | None = None,
    asset_column: str | int | None = None,
    value_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    table: str | int | None = None,
) -> Market:
    """Read prices or returns as people download them. Each keyword overrides a decision of the reader's.

    Args:
        source: A path, a DataFrame or a Series, or a list of them to be joined by date.
        kind: "prices", "returns", "log-returns" or "gross-returns" (1 + return).
        unit: Of returns: "percent" or "fraction".
        periods_per_year: Such as 12 or 252.
        assets: The assets to keep, in this order: a list, or names with commas between them.
        exclude: The assets to leave out.
        excess: The assets whose returns are already excess returns; True or "all"; False or "none".
        risk_free_column: The column that holds the risk-free rate, or "none".
        risk_free_unit: "percent" or "fraction" for each period, "yearly-percent" or "yearly-fraction".
        date_column: The name of the column of dates, or its number from 1.
        asset_column: Likewise, the column that names each row's asset in a long table.
        value_column: The column to read as it stands, such as "Close". No dividends are added to it.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        decimal: "point" or "comma".
        separator: A character, or "comma", "semicolon", "tab", "bar" or "space".
        encoding: Such as "cp1251".
        sheet: The name of a workbook's sheet, or its number from 1.
        table: Of several tables in a file, the number from 1, or words from the title.

    Raises:
        ValueError: If a file cannot be read, or not without a guess that could be wrong.

    Warns:
        DataWarning: For each doubt, such as an implausible jump. The result's `warnings` keeps them too.
    """
    market = _read(**locals())
    for doubt in market.warnings:
        warn(doubt, DataWarning)
    return market


def read_for_program(
    files: Any,
    overrides: dict[str, Any],
    spell: Callable[[str], str],
    complete: bool = True,
    price_index: str | None = None,
) -> Market:
    """Return the history for a program that prints the messages itself, with its own `spelling`.

    The column `price_index`, if there is one, is no asset.
    """
    defaults = read_market.__kwdefaults__ or {}
    if unknown := [keyword for keyword in overrides if keyword not in defaults]:
        raise ValueError(f"The reader has no option {listing(unknown)}; it has {', '.join(defaults)}.")
    with spelling(spell):
        market = _read(files, **defaults | overrides, price_index=(price_index,) if price_index else ())
        return market.complete() if complete else market


# Numbers so large that they overflow are refused once the returns are known.
@np.errstate(all="ignore")
def _read(
    source: Source | Iterable[Source], excess: object, table: str | int | None, **keywords: Any
) -> Market:
    form = {keyword: keywords.pop(keyword) for keyword in ("encoding", "separator", "decimal", "sheet")}
    options = Options(**keywords)
    sources = list_sources(source)
    if len(sources) > 1:
        paths = [item for _, _, item in sources if isinstance(item, Path) and item.is_file()]
        check_size(sum(path.stat().st_size for path in paths), "the total size of the files")
    histories, notes, doubts = [], {}, {}
    for label, default_name, item in sources:
        messages = Messages()
        notes[label], doubts[label] = messages.notes, messages.warnings
        with naming(label):
            if isinstance(item, Path):
                tables = read_tables(item, messages, **form)
            else:
                tables = [from_frame(item, decimal_mark(form["decimal"]))]
            chosen = choose_table(tables, table, messages)
            history = read_history(chosen, default_name, len(sources) == 1, options, messages)
            if len(sources) > 1 and len(history.values) and not is_dated(history.values):
                raise ValueError("there is no column of dates, so it cannot be joined to the others.")
        histories.append(history)
    with naming(listing(notes, 3)):
        return _assemble(histories, excess, options, Messages(_pool(notes), _pool(doubts)))


def _pool(sentences: dict[str, list[str]]) -> list[str]:
    """Return each sentence once, headed by the sources that it is about unless it is about all."""
    about: dict[str, dict[str, str]] = {}
    for label, texts in sentences.items():
        for text in texts:
            about.setdefault(text, {})[label] = Path(label).name
    return [
        text if len(names) == len(sentences) else f"{listing(names.values(), 3)}: {text}"
        for text, names in about.items()
    ]


def _assemble(histories: list[TableHistory], excess: object, options: Options, messages: Messages) -> Market:
    _check_names(histories, options)
    histories = align_periods(add_payouts(histories), messages)
    returns, deferred = join_returns(histories)
    if lone := list(returns.columns[returns.isna().all()]):
        if len(lone) == returns.shape[1]:
            raise ValueError(f"there is only one price of {listing(lone)}, and a return needs two.")
        messages.warn(f"Left out {listing(lone)}, for having only one price.")
    names = [name for name in returns if name not in lone]
    if options.assets is not None:
        order = [name.casefold() for name in options.assets]
        names.sort(key=lambda name: order.index(name.casefold()))
    returns, deferred = returns[names], deferred[names]
    for row, column in np.argwhere(returns.to_numpy() > _LARGEST_RETURN)[:1]:
        raise ValueError(
            f"{names[column]} gains more than a trillion times {when(returns.index[row])}; correct the cell."
        )
    prices = any(history.prices and not history.values.empty for history in histories)
    periods = shared_frequency(returns, deferred, options.periods_per_year, prices, messages)
    inflation = _inflation(histories, returns.index, periods)
    rate = _risk_free(histories, returns.index, periods, messages)
    messages.warnings += gap_warnings(returns, deferred, periods)
    rows = (returns.notna() | deferred).any(axis=1)
    returns, deferred = returns[rows], deferred[rows]
    messages.warnings += jump_warnings(returns, periods) + padding_warnings(returns)
    summary = (
        f"Read {counted(len(returns), 'return')} of {counted(len(names), 'asset')} ({listing(names)}), "
        f"the first {when(returns.index[0])} and the last {when(returns.index[-1])}."
    )
    already = _excess(histories, names, excess, messages)
    index = returns.index.rename("date") if is_dated(returns) else pd.RangeIndex(len(returns))
    returns.index = deferred.index = index
    risk_free = None if rate is None else rate[rows].set_axis(returns.index)
    quotes = sorted(
        (item for history in histories for item in history.last_prices.items()), key=lambda item: item[1][0]
    )
    last_prices = pd.Series({name: price for name, (_, price) in quotes}, dtype=float)
    notes, doubts = (summary, *messages.notes), tuple(messages.warnings)
    return Market(
        returns,
        risk_free,
        periods,
        already,
        notes,
        doubts,
        deferred,
        last_prices,
        inflation[rows].set_axis(index),
    )


def _inflation(histories: list[TableHistory], index: pd.Index, periods: float) -> pd.DataFrame:
    """Return the inflation in each row by each column that is no asset, from the first file that knows it."""
    found: dict[str, pd.Series] = {}
    for history in histories:
        for name, (column, signed) in history.others.items():
            rises = inflation_on(name, column, signed, index, periods)
            found[name] = found.get(name, rises).fillna(rises)
    return pd.DataFrame(found, index)


def _check_names(histories: list[TableHistory], options: Options) -> None:
    """Raise ValueError if an option names something that no file holds, or if no asset is left."""
    known = list(dict.fromkeys(name for history in histories for name in history.names))
    check_known("assets", options.assets or (), known)
    check_known("exclude", options.exclude, known)
    if options.risk_free_column is not None and not among(options.risk_free_column, ["none"]):
        check_known("risk_free_column", [options.risk_free_column], known)
    kept = {name for history in histories for name in history.values}
    check_asset_count(len(kept))
    if not kept and any(history.rate for history in histories):
        raise ValueError("there is only a risk-free rate; add a file of prices or returns.")
    if not kept:
        raise ValueError("there is no asset with values.")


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
