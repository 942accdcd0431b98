"""The flags that show and override the market reader's decisions. The reader is loaded only when needed."""

import argparse
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any
from unicodedata import east_asian_width

from tsallis_torch._common.messages import spelling
from tsallis_torch.readers.market_choices import CHOICES, Role, role_named

if TYPE_CHECKING:
    from tsallis_torch.readers.market import Market

# Each keyword of read_market, with a placeholder for its value (unless it has choices) and its help.
_FLAGS = {
    "assets": ("A,B", "the assets to keep"),
    "exclude": ("A,B", "the assets to leave out"),
    "kind": (None, "what the values are"),
    "unit": (None, "the unit of returns"),
    "periods_per_year": ("N", "rows a year, such as 12 or 252"),
    "excess": ("A,B", "the assets whose returns are already excess returns, or all, or none"),
    "risk_free_column": ("NAME", "the column that holds the risk-free rate, or none"),
    "risk_free_unit": (None, "the unit of that column: for each period, yearly, or a level that compounds"),
    "date_column": ("NAME", "the column of dates, by name or number"),
    "asset_column": ("NAME", "the column that names each row's asset in a long table"),
    "value_column": ("NAME", "the column to read as it stands, such as Close (default: the total return)"),
    "date_order": (None, "the order in dates such as 01/02/2024"),
    "decimal": ("MARK", "the decimal mark: point or comma"),
    "separator": ("MARK", "a character, or comma, semicolon, tab, bar or space"),
    "encoding": ("NAME", "the text encoding, such as cp1251"),
    "sheet": ("NAME", "the sheet of a workbook, by name or number"),
    "table": ("NUMBER", "one of several tables in a file, by number or by words from its title"),
}


def _flag(keyword: str) -> str:
    return "--role" if keyword == "roles" else "--" + keyword.replace("_", "-")


def _role(text: str) -> tuple[str, Role]:
    name, _, word = text.rpartition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=ROLE; write it as Gold=asset or 3=ignored")
    if not (role := role_named(word)):
        raise argparse.ArgumentTypeError(f"{word!r} is no role; choose one of {', '.join(Role)}")
    return name.strip(), role


def add_market_flags(parser: argparse.ArgumentParser) -> None:
    """Add a group with one flag for each keyword of `read_market`."""
    group = parser.add_argument_group("reading the files", "Each of these is worked out unless you give it.")
    text = f"the role of a column, by heading or number: {', '.join(Role)}; may be repeated"
    group.add_argument("--role", dest="roles", action="append", type=_role, metavar="NAME=ROLE", help=text)
    for keyword, (shape, text) in _FLAGS.items():
        kind = float if keyword == "periods_per_year" else str
        group.add_argument(_flag(keyword), type=kind, choices=CHOICES.get(keyword), metavar=shape, help=text)


def flag_spelling() -> AbstractContextManager[None]:
    """Return a context in which the readers' messages name flags."""
    return spelling(lambda keyword: f"{_flag(keyword)} ")


def _overrides(args: argparse.Namespace) -> dict[str, Any]:
    """Return the reader's options. A column that `args.inflation` names is no asset."""
    seen: dict[str, Role] = {}
    for name, role in args.roles or ():
        if seen.setdefault(name.casefold(), role) != role:
            raise ValueError(f"--role gives {name} two roles; give it one.")
    overrides = {keyword: getattr(args, keyword) for keyword in _FLAGS} | {"roles": dict(args.roles or ())}
    index = getattr(args, "inflation", None)
    return overrides | {"price_index": index if isinstance(index, str) else None}


def market_from_flags(files: Sequence[str], args: argparse.Namespace, *, complete: bool = True) -> "Market":
    """Return the history in `files`, read as `args` say. Unless `complete`, it keeps its gaps."""
    from tsallis_torch.readers.market.read import read_sources

    with flag_spelling():
        market = read_sources(files, _overrides(args), [])
        return market.complete() if complete else market


def inspect_files(files: Sequence[str], args: argparse.Namespace) -> None:
    """Print each column's role, and the notes and warnings. If a file is refused, print the roles so far."""
    from tsallis_torch.readers.market.assemble import list_roles
    from tsallis_torch.readers.market.market import column_rows, role_table
    from tsallis_torch.readers.market.read import read_sources

    readings: list[Any] = []
    try:
        with flag_spelling():
            market = read_sources(files, _overrides(args), readings)
    except ValueError:
        if roles := list_roles(readings):
            _print([row[:3] for row in column_rows(role_table(roles))], [])
        raise
    _print(column_rows(market.columns), [*market.notes, *(f"Warning: {text}" for text in market.warnings)])


def _print(rows: list[list[str]], sentences: list[str]) -> None:
    """Print a table whose first three columns are words and the rest figures, and sentences under it."""
    lines = [""] * len(rows)
    for at, cells in enumerate(zip(*rows, strict=True)):
        widths = [len(cell) + sum(east_asian_width(letter) in "WF" for letter in cell) for cell in cells]
        widest = max(widths)
        for row, cell in enumerate(cells):
            gap = " " * (widest - widths[row])
            lines[row] += f"{cell}{gap}  " if at < 3 else f"{gap}{cell}  "
    # Control characters are blanked out, as a name from a file could use them to steer the terminal.
    for line in [*map(str.rstrip, lines), "", *sentences]:
        print("".join(character if character.isprintable() else " " for character in line))
