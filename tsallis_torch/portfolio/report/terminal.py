"""The one screen that the program prints: the answer first, then what to beware of."""

from collections.abc import Iterable

from tsallis_torch._common.messages import counted
from tsallis_torch.portfolio.report import outlook, tables
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.backtesting import Backtest

_MOST_ASSETS = 8


def summary(plan: Plan, backtest: Backtest) -> str:
    """Return the goal, the holdings or trades, the outlook, the backtest and every warning as plain text."""
    flows = [f"  {flow}" for flow in outlook.flows(plan)]
    asked = [outlook.answer(plan), outlook.rate_range(plan), outlook.headline(plan), *flows]
    parts = [
        outlook.advice(plan),
        sentences(filter(None, asked)),
        _what_to_do(plan, backtest.cost),
        _forecast(plan),
        _columns(outlook.backtest_in_brief(plan, backtest)) if backtest.years else "",
        _history(plan, backtest),
        sentences([*plan.warnings, *backtest.warnings, *plan.past.market.warnings], "Warning: "),
    ]
    return "\n\n".join(part.strip("\n") for part in parts if part)


def _what_to_do(plan: Plan, cost: float) -> str:
    orders = plan.orders(cost)
    names = tables.largest_first(plan.opening[0] if orders is None else orders["trade"])
    shown, others = names[:_MOST_ASSETS], names[_MOST_ASSETS:]
    noun = "smaller holding" if orders is None else "smaller trade"
    more = f"And {counted(len(others), noun)}: see holdings.csv." if others else ""
    if orders is None:
        return f"{_columns(tables.holdings(plan, shown))}\n{more}"
    closing = f"{more} {tables.trading_cost(plan, orders)}".strip()
    return f"{_columns(tables.trades(plan, orders, shown))}\n{closing}"


def _forecast(plan: Plan) -> str:
    figures = [f"{label}: {value}." for label, value in outlook.figures(plan)]
    lines = [" ".join(figures[:2]), " ".join([*figures[2:], "All amounts are before tax."])]
    if plan.mixes or plan.goal.flexible:
        lines += ["", _columns(outlook.forecast_in_brief(plan))]
    if plan.goal.flexible:
        lines.append(sentences(outlook.spending_key(plan)))
    return "\n".join(lines)


def _history(plan: Plan, backtest: Backtest) -> str:
    if backtest.safe_amounts.empty:
        return ""
    why = outlook.why_history_differs(plan, backtest)
    return f"{_columns(outlook.safe_amounts(plan, backtest))}\n{why}"


def sentences(lines: Iterable[str], prefix: str = "") -> str:
    """Return each sentence on a line of its own."""
    return "\n".join(prefix + _printable(line) for line in lines)


def _columns(table: tables.Table) -> str:
    rows = [[_printable(cell)[:44] for cell in row] for row in table]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows
    )


def _printable(text: str) -> str:
    """Blank out control characters, which a name from a file could use to steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
