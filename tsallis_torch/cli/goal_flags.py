"""The flags that say what an investor has, pays in, takes out and aims for."""

import argparse
from typing import Any

from tsallis_torch.cli import values

OBJECTIVES = ("track", "shortfall", "chance", "balanced")
FREQUENCIES = ("daily", "weekly", "monthly", "quarterly", "yearly")
_LARGEST_UNIT_WEALTH = 100  # With no more than this, a withdrawal below 1 may well be an amount.


def add_goal_flags(parser: argparse.ArgumentParser) -> None:
    """Add a group for the flows of money, and one for the goal."""
    add = parser.add_argument_group(
        "your money",
        "20k@45..65 is 20,000 a year between two dates, of which either may be left out, and 60k@50 is paid "
        "once. Dates are years from today, or ages with --age. With no date, an amount is paid every year. "
        "12k@65..:nominal is not raised with inflation. Flows may be repeated, and add up. All amounts are "
        "before tax.",
    ).add_argument
    add("--wealth", type=values.amount, metavar="AMOUNT", help="today's, as 250000 or 250k (default: 100k)")
    add("--holdings", metavar="FILE", help="what you hold now, as amounts or share counts, to get trades")
    add("--age", type=float, help="yours today; dates are then ages")
    flow: dict[str, Any] = {"action": "append", "default": [], "metavar": "AMOUNT[@DATES]"}
    add("--contribution", **flow, type=values.contribution, help="money paid in; min finds the least needed")
    add(
        "--withdrawal",
        **flow,
        type=values.withdrawal,
        help="money taken out; 4%% is that share of starting wealth, max finds the most that is safe, and "
        "flexible chooses each year's spending by how wealth has fared",
    )
    add(
        "--floor", type=values.amount, metavar="AMOUNT", help="the least that flexible should spend in a year"
    )
    add(
        "--risk-aversion",
        type=float,
        metavar="NUMBER",
        help="from 0.5 to 20; more makes flexible spending steadier and lower (default: 4)",
    )
    add(
        "--life-expectancy",
        type=float,
        metavar="AGE",
        help="the age that you reach on average; flows with an open end then last for life",
    )
    add(
        "--success",
        type=values.chance,
        metavar="CHANCE",
        help="the chance of no shortfall that max or min must leave (default: 90%%)",
    )
    add(
        "--inflation",
        type=values.rate_or_column,
        metavar="RATE|COLUMN",
        help="a yearly rate, or the file's price index; the target and all amounts are then in today's money",
    )
    add("--risk-free", type=values.share, metavar="RATE", help="fix the return on cash (default: the file's)")

    group = parser.add_argument_group(
        "your goal", "With dated flows, the default is to pay them all and end on 0 at the last date."
    )
    either = group.add_mutually_exclusive_group().add_argument
    either("--target", type=values.share, metavar="RATE", help="yearly return to aim for")
    either("--final-amount", type=values.amount, metavar="AMOUNT", help="wealth to aim for at the end")
    add = group.add_argument
    add("--years", type=float, help="the horizon")
    add(
        "--objective",
        choices=OBJECTIVES,
        help="balanced (the default with dated flows) leaves little missing and keeps a surplus invested; "
        "shortfall leaves the least missing; chance gives the best chance of missing nothing; track (the "
        "default otherwise) keeps mean wealth on the target path",
    )
    add("--upside", type=values.chance, metavar="WEIGHT", help="of a surplus, in balanced (default: 0.02)")
    add("--rebalance", choices=FREQUENCIES, help="how often to trade (default: monthly, where possible)")


def check_goal_flags(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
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


def flow_options(args: argparse.Namespace, wealth: float) -> dict[str, Any]:
    """Return the flows as the arguments of `plan`."""
    flows = [*args.contribution, *args.withdrawal]
    options: dict[str, Any] = {"flows": [], "nominal_flows": []}
    for flow in flows:
        if flow.dates:
            kind = "nominal_flows" if flow.nominal else "flows"
            options[kind].append((flow.sought or flow.amount(wealth), *flow.dates))
    return options | {"contribution": sum(flow.amount(wealth) for flow in flows if not flow.dates)}


def netting_warnings(args: argparse.Namespace) -> list[str]:
    """Return a warning if saving and spending both lack dates, and so cancel out."""
    undated = [flow.number for flow in (*args.contribution, *args.withdrawal) if not flow.dates]
    if not min(undated, default=0) < 0 < max(undated, default=0):
        return []
    return [
        "The contribution and the withdrawal have no dates, so both run from today and only their difference "
        "is paid. To save first and draw later, date them: --contribution 20k@..20 --withdrawal 40k@20..45."
    ]
