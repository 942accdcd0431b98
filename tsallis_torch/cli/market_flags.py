"""The flags that override the market reader's decisions."""

import argparse
from collections.abc import Sequence

from tsallis_torch.portfolio.market import Market, read_market


def add_market_flags(parser: argparse.ArgumentParser) -> None:
    """Add a group with one flag for each keyword of `read_market`."""
    group = parser.add_argument_group("reading the files")
    group.add_argument("--kind", choices=["prices", "returns"])
    group.add_argument("--unit", choices=["percent", "fraction"])
    group.add_argument("--periods-per-year", type=float)


def market_from_flags(files: Sequence[str], args: argparse.Namespace) -> Market:
    """Read `files` with the overrides in `args`."""
    return read_market(files[0], kind=args.kind, unit=args.unit, periods_per_year=args.periods_per_year)
