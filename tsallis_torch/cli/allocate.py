"""tsallis-allocate: from a price file to holdings, a forecast and a backtest.

Torch and pandas load only once the flags have been read, so that help and a bad flag answer at once.
"""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from tsallis_torch._common.progress import report, showing_status
from tsallis_torch.cli import values
from tsallis_torch.cli.market_flags import add_market_flags, flag_spelling, market_from_flags
from tsallis_torch.cli.streams import escape_unprintable

_PLAN_FLAGS = [
    "target",
    "final_amount",
    "years",
    "objective",
    "wealth",
    "risk_free",
    "inflation",
    "rebalance",
]
_PLAN_FLAGS += ["allow_shorts", "max_leverage", "shrink", "window", "gain", "samples", "q", "tau", "seed"]
_OBJECTIVES = ("track", "shortfall", "chance")
_FREQUENCIES = ("daily", "weekly", "monthly", "quarterly", "yearly")
_REPEATED: dict[str, Any] = {"action": "append", "default": []}
_NO_MEMORY = "Out of memory; use fewer assets, rows or --samples, or rebalance less often."


def main(argv: Sequence[str] | None = None) -> None:
    """Run the program. Bad input ends in one message and a non-zero exit."""
    escape_unprintable()
    args = _parse(sys.argv[1:] if argv is None else argv)
    try:
        with showing_status("Planning"), flag_spelling():
            answer = _run(args)
        print(answer)
    except (ValueError, OSError) as error:
        _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "allocate memory" not in str(error):  # As torch words it.
            raise
        _fail(_NO_MEMORY)
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def _fail(message: str) -> NoReturn:
    from tsallis_torch.portfolio.report.terminal import sentences

    raise SystemExit(sentences([message], "tsallis-allocate: error: ")) from None


def _run(args: argparse.Namespace) -> str:
    """Write the files, and return what to print."""
    from tsallis_torch.portfolio import backtest, plan, write_report
    from tsallis_torch.portfolio.report.files import output_paths
    from tsallis_torch.portfolio.report.terminal import summary
    from tsallis_torch.portfolio.trades import DEFAULT_WEALTH, check_cost
    from tsallis_torch.readers.holdings import read_holdings

    inputs = {Path(os.path.expanduser(file)).resolve() for file in (*args.files, args.holdings) if file}
    for path in output_paths(args.out):
        if path.resolve() in inputs:
            raise ValueError(f"The report would overwrite your input, {path}; choose another --out.")
    check_cost(args.cost or 0)
    report("reading the files")
    market, current, wealth = market_from_flags(args.files, args, complete=False), None, DEFAULT_WEALTH
    if args.holdings:
        current, said = read_holdings(args.holdings, market.last_prices)
        market = replace(
            market, notes=(*market.notes, *said.notes), warnings=(*market.warnings, *said.warnings)
        )
        wealth = sum(current.values())
    options = _plan_options(
        args, list(market.returns.columns), wealth if args.wealth is None else args.wealth
    )
    result = plan(market, current=current, **options)
    trial = backtest(result, **_given(args, ("cost", "lag")))
    paths = write_report(result, trial, args.out)
    return f"{summary(result, trial)}\nWrote {', '.join(map(str, paths))}"


def _plan_options(args: argparse.Namespace, assets: list[str], wealth: float) -> dict[str, Any]:
    options = _given(args, _PLAN_FLAGS) | {"groups": dict(args.group), "expected": dict(args.expected)}
    options["contribution"] = args.contribution.amount(wealth) - abs(args.withdrawal.amount(wealth))
    if args.no_limits:
        options.update(allow_shorts=True, max_leverage=None)
    for flag in ("max_weight", "min_weight"):
        shares = dict(getattr(args, flag))
        options[flag] = (dict.fromkeys(assets, shares.pop(None)) if None in shares else {}) | shares
    return options


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _parser()
    args = parser.parse_args(_attach_negative_values(argv))
    if args.no_limits and (args.max_weight or args.min_weight or args.group or args.max_leverage is not None):
        parser.error("--no-limits contradicts the other limits; use --allow-shorts with them")
    if len(dict(args.group)) < len(args.group):
        parser.error("two groups have the same name; give each its own")
    if args.withdrawal.is_share and args.wealth == 0:
        parser.error("a withdrawal in % is a share of starting wealth, which is 0; give an amount")
    if (
        0 < abs(args.withdrawal.number) < 1
        and not args.withdrawal.is_share
        and not 0 < (args.wealth or 0) <= 100
    ):
        number = abs(args.withdrawal.number)
        parser.error(f"--withdrawal {number:g} is an amount; for a share of wealth, write {100 * number:g}%")
    return args


def _given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Return the flags that were typed, so that the library alone holds the defaults."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Give the message without the long list of flags that would bury it."""
        self.exit(2, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tsallis-allocate",
        usage="%(prog)s FILE [FILE ...] (--target RATE | --final-amount AMOUNT) --years YEARS [options]",
        description="Turn a history of prices or returns into holdings, a forecast and a backtest. "
        "Every rate is yearly; write it as 8% or 0.08.",
        epilog="example: tsallis-allocate prices.csv --target 8% --years 10 --out plan/",
        allow_abbrev=False,
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="prices or returns, joined by date")
    parser.add_argument("--out", default="plan", metavar="DIR", help="folder for the report (default: plan)")
    _add_goal_flags(parser)
    _add_limit_flags(parser)
    _add_method_flags(parser)
    add = parser.add_argument_group("backtest").add_argument
    add("--cost", type=values.share, metavar="SHARE", help="fee on each trade, or as 10bp (default: 0.1%%)")
    add("--lag", type=int, metavar="ROWS", help="rows of the file from a decision to its trade (default: 0)")
    add_market_flags(parser)
    return parser


def _add_goal_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("your goal")
    either = group.add_mutually_exclusive_group(required=True).add_argument
    either("--target", type=values.share, metavar="RATE", help="yearly return to aim for")
    either("--final-amount", type=values.amount, metavar="AMOUNT", help="wealth to aim for at the end")
    add = group.add_argument
    add("--years", type=float, required=True, help="the horizon")
    add(
        "--objective",
        choices=_OBJECTIVES,
        help="track (default) keeps mean wealth on the target path; shortfall leaves the least amount "
        "missing at the end; chance gives the best chance of missing nothing",
    )
    add("--wealth", type=values.amount, metavar="AMOUNT", help="today's, as 250000 or 250k (default: 100k)")
    add("--holdings", metavar="FILE", help="what you hold now, as amounts or share counts, to get trades")
    flow: dict[str, Any] = {"type": values.flow, "default": values.Flow(), "metavar": "AMOUNT"}
    add("--contribution", **flow, help="amount added each year")
    add("--withdrawal", **flow, help="amount taken out each year, or 4%% for that share of starting wealth")
    add(
        "--inflation",
        type=values.rate_or_column,
        metavar="RATE|COLUMN",
        help="a yearly rate, or the file's price index; the target and all amounts are then in today's money",
    )
    add("--risk-free", type=values.share, metavar="RATE", help="fix the return on cash (default: the file's)")
    add("--rebalance", choices=_FREQUENCIES, help="how often to trade (default: monthly, where possible)")


def _add_limit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("limits (default: long only, no borrowing)").add_argument
    add("--allow-shorts", action="store_true", help="allow negative holdings")
    add("--max-leverage", type=values.multiple, metavar="TIMES", help="cap on longs plus shorts (default: 1)")
    weights: dict[str, Any] = {**_REPEATED, "type": values.weight, "metavar": "[ASSET=]SHARE"}
    add("--max-weight", **weights, help="cap on every asset (20%%) or on one (AAPL=5%%); may be repeated")
    add("--min-weight", **weights, help="least share of every asset, or of one; may be repeated")
    add(
        "--group",
        **_REPEATED,
        type=values.group,
        metavar="NAME=A,B:LOW..HIGH",
        help="bounds on the total share of some assets, as stocks=SPY,EFA:20%%..60%%; may be repeated",
    )
    add("--no-limits", action="store_true", help="allow any shorts and any borrowing")


def _add_method_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add(
        "--expected",
        **_REPEATED,
        type=values.view,
        metavar="ASSET=RATE",
        help="your own yearly return for an asset",
    )
    add("--no-shrink", dest="shrink", action="store_false", help="use the history's own means and covariance")
    add("--window", type=float, metavar="YEARS", help="estimate from only this many latest years")
    add("--gain", metavar="SOURCE", help="exact (default), learned, or the path of a saved policy.pt")
    add("--samples", type=int, metavar="N", help="simulated trades for --gain learned (default: 1200000)")
    add("--q", type=float, help="turn entropy on and show the band around each holding; 0 <= Q < 1")
    add("--tau", type=float, help="weight of entropy, which widens the band (default: set from the holdings)")
    add("--seed", type=int, metavar="N", help="seeds the forecast and the learner (default: 0)")


def _attach_negative_values(argv: Sequence[str]) -> list[str]:
    """Turn `--flag -2%` into `--flag=-2%`, since argparse takes most negative values for flags."""
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--[a-z-]+", words[-1]) and re.match(r"-[$€£]?[\d.]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


if __name__ == "__main__":
    main()
