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
from tsallis_torch.cli.goal_flags import add_goal_flags, check_goal_flags, flow_options, netting_warnings
from tsallis_torch.cli.market_flags import add_market_flags, flag_spelling, inspect_files, market_from_flags
from tsallis_torch.cli.streams import escape_unprintable

_GOAL_FLAGS = ("target", "final_amount", "years", "objective", "upside", "rebalance")
_LIFE_FLAGS = ("floor", "risk_aversion", "life_expectancy")
_MONEY_FLAGS = ("wealth", "age", "success", "risk_free", "inflation", "cost", "tolerance")
_METHOD_FLAGS = ("allow_shorts", "max_leverage", "shrink", "window", "gain", "samples", "q", "tau", "seed")
_REPEATED: dict[str, Any] = {"action": "append", "default": []}
_NO_MEMORY = "Out of memory; use fewer assets, rows or --samples, or rebalance less often."


def main(argv: Sequence[str] | None = None) -> None:
    """Run the program. Bad input ends in one message and a non-zero exit."""
    escape_unprintable()
    args = _parse(sys.argv[1:] if argv is None else argv)
    try:
        if args.inspect:
            return inspect_files(args.files, args)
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
    from tsallis_torch.portfolio import Backtest, backtest, plan, write_report
    from tsallis_torch.portfolio.report.files import output_paths
    from tsallis_torch.portfolio.report.terminal import summary
    from tsallis_torch.portfolio.trades import DEFAULT_WEALTH
    from tsallis_torch.readers.holdings import read_holdings

    inputs = {Path(os.path.expanduser(file)).resolve() for file in (*args.files, args.holdings) if file}
    for path in output_paths(args.out):
        if path.resolve() in inputs:
            raise ValueError(f"The report would overwrite your input, {path}; choose another --out.")
    report("reading the files")
    market = market_from_flags(args.files, args, complete=False)
    current = None
    wealth = DEFAULT_WEALTH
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
    result = replace(result, warnings=(*netting_warnings(args), *result.warnings))
    trial = Backtest(result.cost, 0) if args.no_backtest else backtest(result, **_given(args, ["lag"]))
    paths = write_report(result, trial, args.out)
    return f"{summary(result, trial)}\nWrote {', '.join(map(str, paths))}"


def _plan_options(args: argparse.Namespace, assets: list[str], wealth: float) -> dict[str, Any]:
    options = _given(args, (*_GOAL_FLAGS, *_LIFE_FLAGS, *_MONEY_FLAGS, *_METHOD_FLAGS)) | flow_options(
        args, wealth
    )
    options.update(
        groups=dict(args.group), expected=dict(args.expected), compare=_mixes(args.compare, assets)
    )
    if args.no_limits:
        options.update(allow_shorts=True, max_leverage=None)
    by_asset = {"max_weight": args.max_weight, "min_weight": args.min_weight, "fees": args.fee}
    for keyword, typed in by_asset.items():
        shares = dict(typed)
        options[keyword] = (dict.fromkeys(assets, shares.pop(None)) if None in shares else {}) | shares
    return options


def _mixes(typed: list[list[tuple[str, float]]], assets: list[str]) -> dict[str, dict[str, float]]:
    """Return each mix under the name before a colon. The name and the first asset may hold colons too."""
    known = {asset.casefold() for asset in assets}
    mixes: dict[str, dict[str, float]] = {}
    for number, ((first, share), *others) in enumerate(typed, 1):
        name = "your mix" if len(typed) == 1 else f"your mix {number}"
        if ":" in first and first.casefold() not in known:
            splits = [
                (first[: at.start()].strip(), first[at.end() :].strip()) for at in re.finditer(":", first)
            ]
            name, first = next((split for split in splits if split[1].casefold() in known), splits[-1])
        if name in mixes:
            raise ValueError(f"Two mixes are named {name!r}; give each its own name.")
        mixes[name] = dict([(first, share), *others])
        if len(mixes[name]) <= len(others):
            raise ValueError(f"The mix {name!r} names an asset twice; give each one share.")
    return mixes


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _parser()
    args = parser.parse_args(_attach_negative_values(argv))
    if args.no_limits and (args.max_weight or args.min_weight or args.group or args.max_leverage is not None):
        parser.error("--no-limits contradicts the other limits; use --allow-shorts with them")
    if len(dict(args.group)) < len(args.group):
        parser.error("two groups have the same name; give each its own")
    if not args.inspect:
        check_goal_flags(parser, args)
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
        usage="%(prog)s FILE [FILE ...] (--target RATE | --final-amount AMOUNT) --years YEARS [options]\n"
        "       %(prog)s FILE [FILE ...] --withdrawal AMOUNT@START..END [options]\n"
        "       %(prog)s FILE [FILE ...] --inspect",
        description="Turn a history of prices or returns into holdings, a forecast and a backtest. "
        "Every rate is yearly; write it as 8% or 0.08.",
        epilog="example: tsallis-allocate prices.csv --age 45 --wealth 200k --inflation 2.5% "
        "--contribution 20k@..65 --withdrawal flexible@65.. --life-expectancy 87",
        allow_abbrev=False,
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="prices or returns, joined by date")
    parser.add_argument("--out", default="plan", metavar="DIR", help="folder for the report (default: plan)")
    parser.add_argument("--inspect", action="store_true", help="only show how each column is read")
    add_goal_flags(parser)
    _add_cost_flags(parser)
    _add_limit_flags(parser)
    _add_method_flags(parser)
    add_market_flags(parser)
    return parser


def _add_cost_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("costs and comparison").add_argument
    add(
        "--fee",
        **_REPEATED,
        type=values.weight,
        metavar="[ASSET=]RATE",
        help="yearly fee on every asset (0.3%%) or on one (SPY=0.1%%); may be repeated",
    )
    add(
        "--cost",
        type=values.share,
        metavar="SHARE",
        help="cost of each trade, as 0.1%% or 10bp (default: 0.1%% in the trades and the backtest, and none "
        "in the forecast)",
    )
    add(
        "--tolerance",
        type=values.share,
        metavar="SHARE",
        help="leave alone a drift below this share of wealth",
    )
    add(
        "--lag",
        type=int,
        metavar="ROWS",
        help="rows from a decision to its trade in the backtest (default: 0)",
    )
    add(
        "--compare",
        **_REPEATED,
        type=values.mix,
        metavar="[NAME:]A=SHARE,B=SHARE",
        help="a fixed mix to set beside the plan, as stocks=60%%,bonds=40%%; may be repeated",
    )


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
    add("--no-backtest", action="store_true", help="skip the backtest, which takes most of the time")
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
