"""From files or DataFrames to a Market."""

import io
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, naming, option, spelling
from tsallis_torch._common.warnings import DataWarning, Messages, warn
from tsallis_torch.readers.market.assemble import assemble
from tsallis_torch.readers.market.layout import find_layout, has_dates
from tsallis_torch.readers.market.market import Market
from tsallis_torch.readers.market.options import Options
from tsallis_torch.readers.market.reading import Reading, with_role
from tsallis_torch.readers.market.roles import report_roles
from tsallis_torch.readers.market.rows import read_rows
from tsallis_torch.readers.market.values import read_histories
from tsallis_torch.readers.market_choices import Role
from tsallis_torch.readers.tables import Table, read_tables
from tsallis_torch.readers.tables.cells import clean
from tsallis_torch.readers.tables.files import check_size
from tsallis_torch.readers.tables.read import decimal_mark
from tsallis_torch.readers.tables.table import from_frame

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series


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
    keywords = dict(locals())
    market = read_sources(keywords.pop("source"), keywords, [])
    for doubt in market.warnings:
        warn(doubt, DataWarning)
    return market


def read_for_program(files: Any, overrides: dict[str, Any], spell: Callable[[str], str]) -> Market:
    """Return the complete history for a program that prints the messages itself, with its own `spelling`."""
    defaults = read_market.__kwdefaults__ or {}
    if unknown := [keyword for keyword in overrides if keyword not in defaults]:
        raise ValueError(f"The reader has no option {listing(unknown)}; it has {', '.join(defaults)}.")
    with spelling(spell):
        return read_sources(files, overrides, []).complete()


# Numbers so large that they overflow are refused once the returns are known.
@np.errstate(all="ignore")
def read_sources(source: Source | Iterable[Source], given: dict[str, Any], readings: list[Reading]) -> Market:
    """Return the market, and raise no warning. `readings` gets one for each source, even on a refusal."""
    sources = list(_list_sources(source))
    several = len(sources) > 1
    if several:
        paths = [item for _, _, item in sources if isinstance(item, Path) and item.is_file()]
        check_size(sum(path.stat().st_size for path in paths), "the total size of the files")
    options = Options(**given, alone=not several)
    # If the files hold only exchange rates, for example, a second pass takes those for the assets.
    for attempt in (options, replace(options, alone=True)):
        readings[:] = [Reading(label, name, attempt) for label, name, _ in sources]
        for reading, (_, _, item) in zip(readings, sources, strict=True):
            with naming(reading.label):
                _read_table(reading, item, several)
        if attempt.alone or any(with_role(reading.columns, Role.ASSET) for reading in readings):
            break
    notes = _pool({reading.label: reading.notes for reading in readings})
    doubts = _pool({reading.label: reading.warnings for reading in readings})
    with naming(listing((reading.label for reading in readings), 3)):
        return assemble(readings, options, Messages(notes, doubts))


def _list_sources(source: Source | Iterable[Source]) -> Iterator[tuple[str, str, Path | pd.DataFrame]]:
    """Yield each source after its label in messages and the name for an asset that it leaves unnamed."""
    whole = str | bytes | pd.DataFrame | pd.Series | Mapping | io.IOBase
    one = isinstance(source, whole) or not isinstance(source, Iterable)
    items: list[object] = [source] if one else list(source)  # type: ignore[arg-type]
    if not items:
        raise ValueError("no file was given; name at least one.")
    stems = Counter(_stem(Path(item)) for item in items if isinstance(item, str | os.PathLike))
    for number, item in enumerate(items, 1):
        suffix = "" if one else f" {number}"
        if isinstance(item, pd.Series):
            item = item.to_frame(f"asset{suffix}" if item.name is None else item.name)
        if isinstance(item, pd.DataFrame):
            yield f"DataFrame{suffix}", f"asset{suffix}", item
        elif isinstance(item, str | os.PathLike):
            path = Path(item)
            # Files of one name in different folders are different assets.
            name = _stem(path) if stems[_stem(path)] == 1 else f"{path.absolute().parent.name}/{path.name}"
            yield os.fspath(item), name, path
        else:
            raise ValueError(f"a source must be a path or a DataFrame, not {type(item).__name__}.")


def _stem(path: Path) -> str:
    name = re.sub(r"(?i)(\.(csv|tsv|txt|dat|xls[xmb]?|ods|gz|bz2|xz|zip))+$", "", path.name)
    return clean(re.sub(r"(?i)[-_ ]+historical[-_ ]data.*", "", name)) or path.name


def _read_table(reading: Reading, item: Path | pd.DataFrame, needs_dates: bool) -> None:
    options = reading.options
    if isinstance(item, Path):
        form = {key: getattr(options, key) for key in ("encoding", "separator", "decimal", "sheet")}
        tables = read_tables(item, reading, **form)
    else:
        tables = [from_frame(item, decimal_mark(options.decimal))]
    find_layout(_choose_table(tables, options.table, reading), reading)
    if needs_dates and not reading.dates:
        raise ValueError("there is no column of dates, so it cannot be joined to the others.")
    read_rows(reading)
    reading.include(reading.table.messages)
    report_roles(reading)
    read_histories(reading)
    del reading.table  # With many files, their text would add up.


def _choose_table(tables: list[Table], wanted: str | int | None, messages: Messages) -> Table:
    """Return the table with that number, from 1, or those words in its title; else the first with dates."""
    titles = [
        f"{number} ({', '.join(filter(None, [table.sheet, table.title[:60]])) or table.where(0)})"
        for number, table in enumerate(tables, 1)
    ]
    words = clean(str(wanted)).casefold()
    if wanted is None:
        at = next((at for at, table in enumerate(tables) if has_dates(table)), 0)
    elif words.isdecimal():
        at = int(words) - 1
    else:
        at = next((at for at, table in enumerate(tables) if words in table.title.casefold()), -1)
    if at not in range(len(tables)):
        raise ValueError(f"{option('table', wanted)} is not in the file, which has {listing(titles, 12)}.")
    if others := listing(titles[:at] + titles[at + 1 :], 3):
        remedy = f"to read another, set {option('table', 'NUMBER')}"
        messages.note(f"Read table {titles[at]}, not {others}; {remedy}.")
    return tables[at]


def _pool(sentences: dict[str, list[str]]) -> list[str]:
    """Return each sentence once, headed by the sources that it is about unless it is about all."""
    about: dict[str, dict[str, str]] = defaultdict(dict)
    for label, texts in sentences.items():
        for text in texts:
            about[text][label] = Path(label).name
    return [
        text if len(names) == len(sentences) else f"{listing(names.values(), 3)}: {text}"
        for text, names in about.items()
    ]
