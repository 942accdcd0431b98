"""The report's charts, each narrow enough to read on a phone. No name from the file is drawn in them."""

import base64
import io
import math
from dataclasses import replace
from itertools import cycle

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import MaxNLocator, PercentFormatter, SymmetricalLogLocator

from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.backtesting import Backtest

_BLUE, _GREEN, _RED = "#0b5cad", "#009e73", "#d55e00"
_COLOURS = (_BLUE, "#e69f00", _GREEN, "#cc79a7", "#56b4e9", _RED, "#777777")
_LONG_TAIL = 3  # As a multiple of the goal's scale.


def fan(plan: Plan) -> Figure:
    """Draw the spread of simulated wealth around the target, with any flows beneath it."""
    goal = plan.goal
    figure, axes, table = _by_date(plan, plan.forecast, "Wealth")
    if goal.path.any():
        axes.plot(table["target"], "k--", linewidth=1.2, label="target", zorder=3)
    _bands(axes, table, "mean" if plan.objective == "track" else "median")
    # A surplus that stays invested has a long upper tail, which on an even scale would hide the bad futures.
    if table["p95"].max() > _LONG_TAIL * goal.scale[-1]:
        even_below = 10 ** math.floor(math.log10(goal.scale[-1] / 2))
        axes.set_yscale("symlog", linthresh=even_below, linscale=0.5)
        axes.yaxis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=even_below, subs=[1, 3]))
        axes.yaxis.set_major_formatter(_short_amount)
        axes.set_ylim(min(table["p05"].min(), 0), 1.1 * table["p95"].max())
    if goal.payments.any():
        _flows_beneath(figure, axes, plan)
    return _finish(figure)


def spending(plan: Plan) -> Figure:
    """Draw the spread of the flexible withdrawal, with its floor."""
    figure, axes, table = _by_date(plan, plan.spending, "Spending a year")
    _bands(axes, table, "median")
    if plan.goal.floor:
        axes.axhline(plan.goal.floor, color="black", linestyle="--", linewidth=1.2, label="floor")
    axes.set_ylim(0, 1.1 * min(table["p95"].max(), 2 * table["median"].max()))
    return _finish(figure)


def _bands(axes: Axes, table: pd.DataFrame, middle: str) -> None:
    axes.plot(table[middle], color=_BLUE, label=middle)
    axes.plot(table["p05"], color=_RED, label="1 in 20 below", clip_on=False)
    axes.fill_between(table.index, "p25", "p75", data=table, color="#9cc2e8", label="half of futures")
    axes.fill_between(table.index, "p05", "p95", data=table, color="#d9e8f7", label="9 in 10", zorder=0.9)
    axes.margins(x=0)


def _flows_beneath(figure: Figure, wealth: Axes, plan: Plan) -> None:
    """Draw the net yearly flow as an area, and each single amount as a dot on a stem."""
    goal = plan.goal
    today = goal.age or 0
    grid = figure.add_gridspec(2, height_ratios=[3, 1])
    figure.set_figheight(4.4)
    wealth.set_subplotspec(grid[0])
    axes = _styled(figure.add_subplot(grid[1], sharex=wealth, xlabel=wealth.get_xlabel(), ylabel="Flows"))
    wealth.label_outer()
    yearly = [flow for flow in goal.flows if flow.end is not None]
    rates = goal.steps_per_year * replace(goal, flows=tuple(yearly)).payments[1:]
    dates = today + goal.dates
    axes.stairs(rates.clip(min=0), dates, fill=True, color=_GREEN, alpha=0.5)
    axes.stairs(rates.clip(max=0), dates, fill=True, color=_RED, alpha=0.5)
    for flow in goal.flows:
        if flow.end is None:
            colour = _GREEN if flow.amount > 0 else _RED
            stem = [today + flow.start] * 2, [0, flow.amount]
            axes.plot(*stem, "o-", color=colour, markevery=[1], clip_on=False)
    axes.use_sticky_edges = False
    axes.margins(x=0, y=0.15)


def lasting(plan: Plan) -> Figure:
    """Draw the chance that the money lasts to each date."""
    figure, axes, chances = _by_date(plan, plan.lasting, "Chance that the money lasts")
    axes.plot(chances, color=_BLUE, drawstyle="steps-post")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xmargin=0.01, ylim=(min(plan.lasting.min(), 0.8) - 0.02, 1.01))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    return figure


def success_by_amount(plan: Plan) -> Figure:
    """Draw the chance of success against the amount that was solved for."""
    assert plan.solved is not None
    assert plan.success_by_amount is not None
    figure, axes = _canvas("Amount", "Chance of success")
    axes.xaxis.set_major_formatter(_short_amount)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.plot(plan.success_by_amount, "o-", color=_BLUE, markersize=4, label="other amounts")
    axes.plot(plan.solved, 1 - plan.shortfall_chance, "o", color=_RED, markersize=8, label="your amount")
    return _finish(figure)


def frontier(plan: Plan) -> Figure:
    """Draw mean final wealth against its spread, one point a target."""
    figure, axes = _canvas("Risk: standard deviation of final wealth", "Mean final wealth")
    axes.xaxis.set_major_formatter(_short_amount)
    table, own = plan.frontier, plan.frontier.loc[plan.target]
    axes.plot(table["std"], table["mean"], "o-", color=_BLUE, markersize=4, label="yearly targets")
    axes.plot(own["std"], own["mean"], "o", color=_RED, markersize=8, label="your target")
    reach = max(table["std"].max(), 1e-3 * table["final_target"].max())  # All cash has no spread to scale by.
    axes.set(xlim=(-0.05 * reach, 1.15 * reach), ymargin=0.12)
    labelled: list[float] = []
    for target, row in table.loc[[plan.target, *table.index]].iterrows():
        # Targets beyond the limits all land on one spot, where labels would pile up.
        if all(abs(row["std"] - other) > 0.09 * reach for other in labelled):
            labelled.append(row["std"])
            place = (row["std"], row["mean"])
            axes.annotate(f"{100 * target:.3g}%", place, (4, -13), textcoords="offset points", fontsize=9)
    return _finish(figure)


def final_gaps(backtest: Backtest) -> Figure:
    """Draw how far from its target each strategy ended, by the episode's start."""
    gaps = backtest.episodes["final_gap"].unstack("strategy")[backtest.summary.index]
    dated = isinstance(gaps.index, pd.DatetimeIndex)
    gaps = gaps.set_axis(gaps.index.year) if dated else gaps
    figure, axes = _canvas(f"{'Year' if dated else 'Row'} the episode began", "Ended above target by")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter("{x:.0f}")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlim(gaps.index[0] - 0.9, gaps.index[-1] + 0.9)
    _strategies(axes, gaps, marker="." if len(gaps) < 20 else "")
    axes.axhline(0, color="black", linestyle="--", linewidth=1.2)
    return _finish(figure)


def worst_episode(backtest: Backtest) -> Figure:
    """Draw every strategy's wealth, or flexible spending, through the plan's worst episode."""
    spends = not backtest.spending.empty
    figure, axes = _canvas("Years into the episode", "Spending a year" if spends else "Wealth")
    table = backtest.spending if spends else backtest.wealth
    table = table.xs(backtest.summary.loc["plan", "worst_start"], level="start")
    _strategies(axes, table[backtest.summary.index], marker="")
    if not spends:
        axes.plot(table["target"], "k--", linewidth=1.2, label="target")
    axes.margins(x=0)
    return _finish(figure)


def _strategies(axes: Axes, table: pd.DataFrame, marker: str) -> None:
    for number, (name, colour) in enumerate(zip(table, cycle(_COLOURS)), 1):
        width = 2.2 if name == "plan" else 1.2
        label = _legend_name(name, number)
        axes.plot(table[name], color=colour, linewidth=width, marker=marker, label=label, zorder=1 + width)


def _legend_name(strategy: str, column: int) -> str:
    """Return a strategy's name, or its place in the backtest's table if the font cannot draw it."""
    font = get_font(findfont(FontProperties()))
    if not all(font.get_char_index(ord(character)) for character in strategy):
        return f"column {column} above"
    return "60/40 (40% cash)" if strategy == "60/40" else strategy.replace("$", r"\$")


def _by_date(plan: Plan, by_year: pd.DataFrame | pd.Series, up: str) -> tuple[Figure, Axes, pd.DataFrame]:
    """Return a canvas across the plan's years or ages, and `by_year` on that scale."""
    age = plan.goal.age
    figure, axes = _canvas("Years from today" if age is None else "Age", up)
    return figure, axes, by_year.set_axis(by_year.index + (age or 0))


def _canvas(across: str, up: str) -> tuple[Figure, Axes]:
    figure = Figure((4.6, 3.5), layout="constrained")
    return figure, _styled(figure.add_subplot(xlabel=across, ylabel=up))


def _styled(axes: Axes) -> Axes:
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e6e6")
    axes.yaxis.set_major_formatter(_short_amount)
    return axes


def _finish(figure: Figure) -> Figure:
    columns = 3 if len(figure.axes[0].get_legend_handles_labels()[1]) > 4 else 2
    figure.legend(loc="outside upper center", ncols=columns, frameon=False, columnspacing=1.2)
    return figure


def _short_amount(amount: float, _position: float) -> str:
    thousands = sum(abs(amount) >= size for size in (1e3, 1e6, 1e9))
    return f"{amount / 1000**thousands:z.5g}{('', 'k', 'm', 'bn')[thousands]}"


def data_url(figure: Figure) -> str:
    svg = io.BytesIO()
    # Without a fixed salt and with a date, the same plan would give a different page each time.
    with matplotlib.rc_context({"svg.hashsalt": "report"}):
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
