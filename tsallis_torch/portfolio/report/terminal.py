"""The one screen that the program prints: the answer first, then what to beware of."""

from collections.abc import Iterable

from tsallis_torch._common.messages import counted
from tsallis_torch.portfolio.report import tables
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.backtesting import Backtest

_MOST_ASSETS = 8
_BACKTEST_MEASURES = ("shortfall_chance", "shortfall_gap")


def summary(plan: Plan, backtest: Backtest) -> str:
    """Return the holdings or trades, the outlook, the backtest and every warning as plain text."""
    if (orders := plan.orders(backtest.cost)) is not None:
        names = tables.largest_first(orders["trade"])
        answer = _columns(tables.trades(plan, orders, names[:_MOST_ASSETS]))
        closing, noun = tables.trading_cost(plan, orders), "smaller trade"
    else:
        names = tables.largest_first(tables.opening(plan)[0])
        answer = _columns(tables.holdings(plan, names[:_MOST_ASSETS]))
        closing, noun = "", "smaller holding"
    if len(names) > _MOST_ASSETS:
        closing = f"And {counted(len(names) - _MOST_ASSETS, noun)}: see holdings.csv. {closing}".strip()
    outlook = [f"{label}: {value}." for label, value in tables.outlook(plan)]
    forecast = [" ".join(outlook[:2]), " ".join(outlook[2:])]
    if backtest.years:
        rows = tables.comparison(backtest, _BACKTEST_MEASURES)
        rows[0][0] = f"Backtest, {counted(len(backtest.episodes.loc['plan']), 'episode')}"
        forecast.append(_columns(rows))
    warnings = sentences([*plan.warnings, *backtest.warnings, *plan.past.market.warnings], "Warning: ")
    parts = [sentences([tables.headline(plan)]), f"{answer}\n{closing}", "\n".join(forecast), warnings]
    return "\n\n".join(part.strip("\n") for part in parts if part)


def sentences(lines: Iterable[str], prefix: str = "") -> str:
    """Return each sentence on a line of its own."""
    return "\n".join(prefix + _printable(line) for line in lines)


def _columns(table: tables.Table) -> str:
    rows = [[_printable(cell)[:40] for cell in row] for row in table]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows
    )


def _printable(text: str) -> str:
    """Blank out control characters, which a name from a file could use to steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
