"""tsallis-allocate: from a price file to holdings, a forecast and a backtest.

Torch and pandas load only once the flags have been read, so that help and a bad flag answer at once.
"""

import argparse
import inspect
import os
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from tsallis_torch._common.progress import report, showing_status
from tsallis_torch.cli import values
from tsallis_torch.cli.market_flags import add_market_flags, flag_spelling, inspect_files, market_from_flags
from tsallis_torch.cli.streams import escape_unprintable

OBJECTIVES = ("track", "shortfall", "chance", "balanced")
FREQUENCIES = ("daily", "weekly", "monthly", "quarterly", "yearly")
_LARGEST_UNIT_WEALTH = 100  # With no more than this, a withdrawal below 1 may well be an amount.
_NO_MEMORY = "Out of memory; use fewer assets, rows or --samples, or rebalance less often."

# Each flag is listed with the placeholder of its value, which says how that is read, and with its help.
_READERS: dict[str, Callable[[str], Any]] = {
    "AMOUNT": values.amount,
    "RATE|COLUMN": values.rate_or_column,
    "TIMES": values.multiple,
    **dict.fromkeys(["RATE", "SHARE"], values.share),
    **dict.fromkeys(["CHANCE", "WEIGHT"], values.chance),
    **dict.fromkeys(["AGE", "YEARS", "NUMBER", "Q", "TAU"], float),
    **dict.fromkeys(["N", "ROWS"], int),
    **dict.fromkeys(["FILE", "SOURCE"], str),
}
_REPEATED_READERS: dict[str, Callable[[str], Any]] = {
    "{AMOUNT,min}[@DATES]": values.contribution,
    "{AMOUNT,max,flexible}[@DATES]": values.withdrawal,
    "[NAME:]A=SHARE,B=SHARE": values.mix,
    "NAME=A,B:LOW..HIGH": values.group,
    "ASSET=RATE": values.view,
    **dict.fromkeys(["[ASSET=]RATE", "[ASSET=]SHARE"], values.weight),
}
_MONEY_FLAGS = {
    "--wealth AMOUNT": "today's, as 250000 or 250k (default: 100k)",
    "--holdings FILE": "what you hold now, as amounts or share counts, to get trades",
    "--age AGE": "yours today; dates are then ages",
    "--contribution {AMOUNT,min}[@DATES]": "money paid in; min finds the least needed",
    "--withdrawal {AMOUNT,max,flexible}[@DATES]": "money taken out; 4% is that share of starting wealth, max "
    "finds the most that is safe, and flexible chooses each year's spending by how wealth has fared",
    "--floor AMOUNT": "the least that flexible should spend in a year",
    "--risk-aversion NUMBER": "from 0.5 to 20; more makes flexible spending steadier and lower (default: 4)",
    "--life-expectancy AGE": "the age that you reach on average; flows with an open end then last for life",
    "--success CHANCE": "the chance of no shortfall that max or min must leave (default: 90%)",
    "--inflation RATE|COLUMN": "a yearly rate, or the file's price index; the target and all amounts are "
    "then in today's money",
    "--risk-free RATE": "fix the return on cash (default: the file's)",
}
_AIM_FLAGS = {
    "--target RATE": "yearly return to aim for",
    "--final-amount AMOUNT": "wealth to aim for at the end",
}
_GOAL_FLAGS = {
    "--years YEARS": "the horizon",
    "--upside WEIGHT": "of a surplus, in balanced (default: 0.02)",
}
_COST_FLAGS = {
    "--fee [ASSET=]RATE": "yearly fee on every asset (0.3%) or on one (SPY=0.1%)",
    "--cost SHARE": "cost of each trade, as 0.1% or 10bp (default: 0.1% in the trades and the backtest, and "
    "none in the forecast)",
    "--tolerance SHARE": "leave alone a drift below this share of wealth",
    "--lag ROWS": "rows from a decision to its trade in the backtest (default: 0)",
    "--compare [NAME:]A=SHARE,B=SHARE": "a fixed mix to set beside the plan, as stocks=60%,bonds=40%",
}
_LIMIT_FLAGS = {
    "--allow-shorts": "allow negative holdings",
    "--max-leverage TIMES": "cap on longs plus shorts (default: 1)",
    "--max-weight [ASSET=]SHARE": "cap on every asset (20%) or on one (AAPL=5%)",
    "--min-weight [ASSET=]SHARE": "least share of every asset, or of one",
    "--group NAME=A,B:LOW..HIGH": "bounds on the total share of some assets, as stocks=SPY,EFA:20%..60%",
    "--no-limits": "allow any shorts and any borrowing",
}
_METHOD_FLAGS = {
    "--expected ASSET=RATE": "your own yearly return for an asset",
    "--window YEARS": "estimate from only this many latest years",
    "--gain SOURCE": "exact (default), learned, or the path of a saved policy.pt",
    "--samples N": "simulated trades for --gain learned (default: 1200000)",
    "--q Q": "turn entropy on and show the band around each holding; 0 <= Q < 1",
    "--tau TAU": "weight of entropy, which widens the band (default: set from the holdings)",
    "--no-backtest": "skip the backtest, which takes most of the time",
    "--seed N": "seeds the forecast and the learner (default: 0)",
}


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
    assets = list(market.returns.columns)
    options = _typed_for(plan, args) | _repeated(args, assets, wealth if args.wealth is None else args.wealth)
    if args.no_limits:
        options.update(allow_shorts=True, max_leverage=None)
    result = plan(market, current=current, **options)
    result = replace(result, warnings=(*_netting_warnings(args), *result.warnings))
    trial = Backtest(result.cost, 0) if args.no_backtest else backtest(result, **_typed_for(backtest, args))
    paths = write_report(result, trial, args.out)
    return f"{summary(result, trial)}\nWrote {', '.join(map(str, paths))}"


def _typed_for(function: Callable[..., Any], args: argparse.Namespace) -> dict[str, Any]:
    """Return the typed flags that name an argument of `function`, so that it alone holds the defaults."""
    names = inspect.signature(function).parameters
    return {name: value for name, value in vars(args).items() if name in names and value is not None}


def _repeated(args: argparse.Namespace, assets: list[str], wealth: float) -> dict[str, Any]:
    """Return the flags that may be repeated as the arguments of `plan`."""
    flows = [*args.contribution, *args.withdrawal]
    options: dict[str, Any] = {
        "contribution": sum(flow.amount(wealth) for flow in flows if not flow.dates),
        "flows": [flow.dated(wealth) for flow in flows if flow.dates and not flow.nominal],
        "nominal_flows": [flow.dated(wealth) for flow in flows if flow.nominal],
        "groups": dict(args.group),
        "expected": dict(args.expected),
        "compare": _mixes(args.compare, assets),
    }
    by_asset = {"max_weight": args.max_weight, "min_weight": args.min_weight, "fees": args.fee}
    for keyword, typed in by_asset.items():
        shares = dict(typed)
        options[keyword] = (dict.fromkeys(assets, shares.pop(None)) if None in shares else {}) | shares
    return options


def _netting_warnings(args: argparse.Namespace) -> list[str]:
    """Return a warning if saving and spending both lack dates, and so cancel out."""
    undated = [flow.number for flow in (*args.contribution, *args.withdrawal) if not flow.dates]
    if not min(undated, default=0) < 0 < max(undated, default=0):
        return []
    return [
        "The contribution and the withdrawal have no dates, so both run from today and only their difference "
        "is paid. To save first and draw later, date them: --contribution 20k@..20 --withdrawal 40k@20..45."
    ]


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
        _check_goal(parser, args)
    return args


def _check_goal(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """End the program if the flags leave the goal open, or a flow is unlikely to mean what it says."""
    flows = [*args.contribution, *args.withdrawal]
    if not any(flow.dates for flow in flows):
        dated = "unless a flow has dates, as in --withdrawal 40k@0..30"
        if args.target is None and args.final_amount is None:
            parser.error(f"one of the arguments --target --final-amount is required, {dated}")
        if args.years is None and args.life_expectancy is None:
            parser.error(f"--years is required, {dated}")
    if args.wealth == 0 and any(flow.is_share for flow in flows):
        parser.error("a flow in % is a share of starting wealth, which is 0; give an amount")
    if not 0 < (args.wealth or 0) <= _LARGEST_UNIT_WEALTH:
        for flow in args.withdrawal:
            if 0 < (size := -flow.number) < 1 and not flow.is_share:
                parser.error(f"--withdrawal {size:g} is an amount; for a share, write {100 * size:g}%")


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
    money = parser.add_argument_group(
        "your money",
        "20k@45..65 is 20,000 a year between two dates, of which either may be left out, and 60k@50 is paid "
        "once. Dates are years from today, or ages with --age. With no date, an amount is paid every year. "
        "12k@65..:nominal is not raised with inflation. Flows add up. All amounts are before tax.",
    )
    _add(money, _MONEY_FLAGS)
    goal = parser.add_argument_group(
        "your goal", "With dated flows, the default is to pay them all and end on 0 at the last date."
    )
    _add(goal.add_mutually_exclusive_group(), _AIM_FLAGS)
    goal.add_argument(
        "--objective",
        choices=OBJECTIVES,
        help="balanced (the default with dated flows) leaves little missing and keeps a surplus invested; "
        "shortfall leaves the least missing; chance gives the best chance of missing nothing; track (the "
        "default otherwise) keeps mean wealth on the target path",
    )
    _add(goal, _GOAL_FLAGS)
    goal.add_argument(
        "--rebalance", choices=FREQUENCIES, help="how often to trade (default: monthly, where possible)"
    )
    _add(parser.add_argument_group("costs and comparison"), _COST_FLAGS)
    _add(parser.add_argument_group("limits (default: long only, no borrowing)"), _LIMIT_FLAGS)
    method = parser.add_argument_group("method")
    method.add_argument(
        "--no-shrink", dest="shrink", action="store_false", help="use the history's own means and covariance"
    )
    _add(method, _METHOD_FLAGS)
    add_market_flags(parser)
    return parser


def _add(group: Any, flags: dict[str, str]) -> None:
    for usage, words in flags.items():
        flag, _, placeholder = usage.partition(" ")
        words = words.replace("%", "%%")
        if read := _REPEATED_READERS.get(placeholder):
            words += "; may be repeated"
            group.add_argument(flag, action="append", default=[], type=read, metavar=placeholder, help=words)
        elif placeholder:
            group.add_argument(flag, type=_READERS[placeholder], metavar=placeholder, help=words)
        else:
            group.add_argument(flag, action="store_true", help=words)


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
