"""The flags that override the market reader's decisions. The reader is loaded only when needed."""

import argparse
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from tsallis_torch.readers.market_choices import CHOICES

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
    "risk_free_unit": (None, "the unit of that column: for each period, or yearly"),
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
    return "--" + keyword.replace("_", "-")


def add_market_flags(parser: argparse.ArgumentParser) -> None:
    """Add a group with one flag for each keyword of `read_market`."""
    group = parser.add_argument_group("reading the files", "Each of these is worked out unless you give it.")
    for keyword, (placeholder, text) in _FLAGS.items():
        group.add_argument(
            _flag(keyword),
            type=float if keyword == "periods_per_year" else str,
            choices=CHOICES.get(keyword),
            metavar=placeholder,
            help=text,
        )


def _prefix(keyword: str) -> str:
    return f"{_flag(keyword)} "


def flag_spelling() -> AbstractContextManager[None]:
    """Return a context in which the readers' messages name flags."""
    from tsallis_torch._common.messages import spelling

    return spelling(_prefix)


def market_from_flags(files: Sequence[str], args: argparse.Namespace, *, complete: bool = True) -> "Market":
    """Return the history in `files`, read with the overrides in `args`. Messages name flags.

    A column that `args.inflation` names is no asset. Unless `complete`, the history keeps its gaps.
    """
    from tsallis_torch.readers.market.read import read_for_program

    overrides = {keyword: value for keyword in _FLAGS if (value := getattr(args, keyword)) is not None}
    index = getattr(args, "inflation", None)
    return read_for_program(files, overrides, _prefix, complete, index if isinstance(index, str) else None)
