"""From files and DataFrames to one table each."""

import io
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.tables import Table
from tsallis_torch.readers.tables.cells import clean
from tsallis_torch.readers.tables.dates import from_numbers, is_date

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series


def list_sources(source: Source | Iterable[Source]) -> list[tuple[str, str, Path | pd.DataFrame]]:
    """Return each source after its label in messages and the name for an asset that it leaves unnamed."""
    whole = str | bytes | pd.DataFrame | pd.Series | Mapping | io.IOBase
    one = isinstance(source, whole) or not isinstance(source, Iterable)
    items: list[object] = [source] if one else list(source)  # type: ignore[arg-type]
    if not items:
        raise ValueError("no file was given; name at least one.")
    stems = Counter(_stem(Path(item)) for item in items if isinstance(item, str | os.PathLike))
    found: list[tuple[str, str, Path | pd.DataFrame]] = []
    for number, item in enumerate(items, 1):
        suffix = "" if one else f" {number}"
        if isinstance(item, pd.Series):
            item = item.to_frame(f"asset{suffix}" if item.name is None else item.name)
        if isinstance(item, pd.DataFrame):
            found.append((f"DataFrame{suffix}", f"asset{suffix}", item))
        elif isinstance(item, str | os.PathLike):
            path = Path(item)
            # Files of one name in different folders are different assets.
            name = _stem(path) if stems[_stem(path)] == 1 else f"{path.absolute().parent.name}/{path.name}"
            found.append((os.fspath(item), name, path))
        else:
            raise ValueError(f"a source must be a path or a DataFrame, not {type(item).__name__}.")
    return found


def _stem(path: Path) -> str:
    name = re.sub(r"(?i)(\.(csv|tsv|txt|dat|xls[xmb]?|ods|gz|bz2|xz|zip))+$", "", path.name)
    return clean(re.sub(r"(?i)[-_ ]+historical[-_ ]data.*", "", name)) or path.name


def choose_table(tables: list[Table], wanted: str | int | None, messages: Messages) -> Table:
    """Return the table with that number, from 1, or those words in its title; else the first with dates."""
    titles = [
        f"{number} ({', '.join(filter(None, [table.sheet, table.title[:60]])) or table.where(0)})"
        for number, table in enumerate(tables, 1)
    ]
    if wanted is None:
        at = next((at for at, table in enumerate(tables) if _has_dates(table)), 0)
    else:
        words = clean(str(wanted)).casefold()
        titled = [at for at, table in enumerate(tables) if words in table.title.casefold()]
        found = [at for at in range(len(tables)) if str(at + 1) == words] if words.isdigit() else titled
        if not found:
            raise ValueError(
                f"{option('table', wanted)} is not in the file, which has {listing(titles, 12)}."
            )
        at = found[0]
    if len(tables) > 1:
        others = listing(titles[:at] + titles[at + 1 :], 3)
        messages.note(
            f"Read table {titles[at]}, not {others}; to read another, set {option('table', 'NUMBER')}."
        )
    return tables[at]


def _has_dates(table: Table) -> bool:
    return any(map(is_date, table.sample[-1, :40])) or from_numbers(table.examples(0)) is not None
