"""From files or DataFrames to a Market."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, naming, spelling
from tsallis_torch._common.warnings import DataWarning, Messages, warn
from tsallis_torch.readers.market.assemble import assemble
from tsallis_torch.readers.market.column import Column
from tsallis_torch.readers.market.grid import read_columns
from tsallis_torch.readers.market.layout import find_layout
from tsallis_torch.readers.market.market import Market
from tsallis_torch.readers.market.month_grid import by_month
from tsallis_torch.readers.market.options import Options
from tsallis_torch.readers.market.roles import report_roles
from tsallis_torch.readers.market.sources import Source, choose_table, list_sources
from tsallis_torch.readers.market.table_history import TableHistory, read_histories
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table, read_tables
from tsallis_torch.readers.tables.files import check_size
from tsallis_torch.readers.tables.read import decimal_mark
from tsallis_torch.readers.tables.table import from_frame


def read_market(
    source: Source | Iterable[Source],
    *,
    kind: str | None = None,
    unit: str | None = None,
    periods_per_year: float | None = None,
    assets: str | Iterable[str] | None = None,
    exclude: str | Iterable[str] = (),
    roles: Mapping[Any, str] | None = None,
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
        roles: The role of some columns, each by its heading or its number from 1: "asset", "cash rate",
            "price index", "ignored", or a detail of a price such as "dividend". See `Market.columns`.
        excess: The assets whose returns are already excess returns; True or "all"; False or "none".
        risk_free_column: The column that holds the risk-free rate, or "none".
        risk_free_unit: "percent" or "fraction" for each period, "yearly-percent", "yearly-fraction",
            or "level" for the amount to which cash grows.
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

    Examples:
        >>> import pandas as pd
        >>> from tsallis_torch.portfolio import read_market
        >>> table = pd.DataFrame({"Year": [2021, 2022, 2023], "Fund": [80, 100, 90], "CPI": [100, 104, 106]})
        >>> market = read_market(table)
        >>> market.returns["Fund"].round(2).tolist(), market.columns["role"].tolist()
        ([0.25, -0.1], ['asset', 'price index'])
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
    found: dict[str, list[Column]] | None = None,
) -> Market:
    """Return the history for a program that prints the messages itself, with its own `spelling`.

    The column `price_index`, if there is one, is no asset. `found` gets each file's columns, even if the
    files are then refused.
    """
    defaults = read_market.__kwdefaults__ or {}
    if unknown := [keyword for keyword in overrides if keyword not in defaults]:
        raise ValueError(f"The reader has no option {listing(unknown)}; it has {', '.join(defaults)}.")
    with spelling(spell):
        market = _read(files, **defaults | overrides, price_index=price_index, found=found)
        return market.complete() if complete else market


# Numbers so large that they overflow are refused once the returns are known.
@np.errstate(all="ignore")
def _read(
    source: Source | Iterable[Source],
    excess: object,
    found: dict[str, list[Column]] | None = None,
    **keywords: Any,
) -> Market:
    form = {key: keywords.pop(key) for key in ("encoding", "separator", "decimal", "sheet", "table")}
    sources = list_sources(source)
    options = Options(**keywords, alone=len(sources) == 1)
    found = {} if found is None else found
    if len(sources) > 1:
        paths = [item for _, _, item in sources if isinstance(item, Path) and item.is_file()]
        check_size(sum(path.stat().st_size for path in paths), "the total size of the files")
    histories, said = _read_each(sources, form, options, found)
    if len(sources) > 1 and not any(c.role == Role.ASSET for columns in found.values() for c in columns):
        # Files of exchange rates alone, for example, are the assets.
        histories, said = _read_each(sources, form, replace(options, alone=True), found)
    notes = _pool({label: messages.notes for label, messages in said.items()})
    doubts = _pool({label: messages.warnings for label, messages in said.items()})
    with naming(listing(said, 3)):
        return assemble(histories, found, excess, options, Messages(notes, doubts))


def _read_each(
    sources: list[tuple[str, str, Path | pd.DataFrame]],
    form: dict[str, Any],
    options: Options,
    found: dict[str, list[Column]],
) -> tuple[list[TableHistory], dict[str, Messages]]:
    """Return each source's history and messages, and put its columns in `found`."""
    histories = []
    said = {}
    for label, default_name, item in sources:
        messages = said[label] = Messages()
        with naming(label):
            table = by_month(_open(item, messages, **form), options, messages)
            layout = find_layout(table, options)
            if len(sources) > 1 and not layout.dates:
                raise ValueError("there is no column of dates, so it cannot be joined to the others.")
            found[label] = layout.columns
            read_columns(table, layout, default_name, options, messages)
            messages.include(table.messages)
            report_roles(layout.columns, options, messages)
            histories += read_histories(table, layout.columns, default_name, options, messages)
    return histories, said


def _open(item: Path | pd.DataFrame, messages: Messages, table: str | int | None, **form: Any) -> Table:
    if isinstance(item, Path):
        return choose_table(read_tables(item, messages, **form), table, messages)
    return choose_table([from_frame(item, decimal_mark(form["decimal"]))], table, messages)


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
