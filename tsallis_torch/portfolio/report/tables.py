"""The figures of a plan as rows of text, header first, for the page and the terminal alike."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing
from tsallis_torch.portfolio.beliefs.history import date_label
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.backtesting import Backtest
from tsallis_torch.portfolio.strategies.tracking import Tracking
from tsallis_torch.portfolio.wording import how_often, money

Table = list[list[str]]

_STOCK_VOLATILITY = 0.12
_MEASURES = {
    "rms_gap": ("Typical gap to target (RMS)", "{:.1%}"),
    "median_final_gap": ("Final gap, median", "{:+z.1%}"),
    "p10_final_gap": ("Final gap, 10th percentile", "{:+z.1%}"),
    "worst_final_gap": ("Final gap, worst episode", "{:+z.1%}"),
    "worst_start": ("Worst episode began", "{:%Y-%m}"),
    "shortfall_chance": ("Episodes that fell short", "{:.0%}"),
    "shortfall_gap": ("Their mean shortfall", "{:.1%}"),
    "ruin_chance": ("Episodes that lost everything", "{:.0%}"),
    "max_drawdown": ("Deepest drawdown", "{:.1%}"),
    "turnover": ("Turnover a year", "{:,.0%}"),
    "mean_exposure": ("Gross exposure, mean", "{:,.0%}"),
    "max_exposure": ("Gross exposure, highest", "{:,.0%}"),
}
_WEALTH_LEVELS = {"20% behind": -0.2, "10% behind": -0.1, "On target": 0, "10% ahead": 0.1, "20% ahead": 0.2}


def headline(plan: Plan) -> str:
    """Return the goal in one sentence."""
    goal, flow = plan.goal, ""
    if plan.contribution:
        verb = "adding" if plan.contribution > 0 else "withdrawing"
        flow = f", {verb} {money(abs(plan.contribution), goal)} a year"
    real = " in today's money" * plan.past.in_todays_money
    return (
        f"From {money(plan.wealth, goal)} to {money(goal.path[-1], goal)} in {counted(plan.years, 'year')}"
        f"{real}: a target of {plan.target:z.2%} a year{flow}, rebalanced {how_often(goal.steps_per_year)}."
    )


def outlook(plan: Plan) -> Table:
    """Return the forecast at the horizon as pairs of label and value, with no header."""
    final, goal = plan.forecast.iloc[-1], plan.goal
    return [
        ["Mean final wealth", money(final["mean"], goal)],
        ["1 future in 20 ends below", money(final["p05"], goal)],
        ["Chance of a shortfall", f"{plan.shortfall_chance:.0%}"],
        ["Mean shortfall, if any", money(plan.shortfall_size, goal)],
    ]


def largest_first(amounts: pd.Series) -> list[str]:
    """Return the assets with any amount, largest first."""
    return list(amounts[amounts != 0].abs().sort_values(ascending=False, kind="stable").index)


def opening(plan: Plan) -> tuple[pd.Series, float]:
    """Return the first amounts to hold and the money that they share: wealth, or a saver's first payment."""
    first = plan.first_payment
    return (plan.holdings, plan.wealth) if first is None else (first, plan.goal.flow)


def holdings(plan: Plan, assets: list[str], *, cash: bool = True) -> Table:
    """Return the first holdings of `assets`, with the band if there is one."""
    goal, (amounts, total) = plan.goal, opening(plan)
    wealth, rest = total or 1, total - amounts.sum()
    rows = [["Hold today" if plan.wealth else "Split the first payment", "Amount", "Share"]]
    rows += [
        [name, money(amount, goal), f"{amount / wealth:z.1%}"] for name, amount in amounts[assets].items()
    ]
    if plan.band is not None:
        bands = [f"{low:z.1%} to {high:z.1%}" for low, high in plan.band.loc[assets].to_numpy() / wealth]
        rows = [[*row, band] for row, band in zip(rows, ["Band", *bands], strict=True)]
    if cash:
        name = f"Cash, kept in {plan.cash_fund}" if plan.cash_fund else "Cash"
        if rest < -1e-9 * wealth:
            name = "Borrowed"
        rows.append([name, money(rest, goal), f"{rest / wealth:z.1%}", ""][: len(rows[0])])
    return rows


def trades(plan: Plan, orders: pd.DataFrame, assets: list[str]) -> Table:
    """Return what to buy and sell of `assets`, and the cash before and after."""
    goal, rows = plan.goal, [["Trade today", "Shares", "Amount", "Held now", "Held after"]]
    for name, order in orders.loc[assets].iterrows():
        shares = "" if math.isnan(order.shares) else f"{abs(order.shares):,.10g}"
        amounts = abs(order.trade), order.current, order.current + order.trade
        rows.append(
            [f"{'Buy' if order.trade > 0 else 'Sell'} {name}", shares, *(money(one, goal) for one in amounts)]
        )
    before = plan.wealth - orders["current"].sum()
    rows.append(
        ["Cash", "", "", money(before, goal), money(before - orders[["trade", "cost"]].sum().sum(), goal)]
    )
    return rows if orders["shares"].notna().any() else [[row[0], *row[2:]] for row in rows]


def trading_cost(plan: Plan, orders: pd.DataFrame) -> str:
    """Return what the trades cost, in one sentence."""
    if not orders["trade"].any():
        return "No trade is needed."
    priced = f", at the prices of {date_label(plan.past.market.returns.index[-1])}"
    return (
        f"The trades cost {orders['cost'].sum():,.2f} in fees{priced * bool(orders['shares'].notna().any())}."
    )


def returns(plan: Plan, assets: list[str]) -> Table:
    """Return the yearly mean return of `assets` in the history and in the plan."""
    rows = [["Asset", "In the sample", "Assumed", "Volatility"]]
    for name, sample, assumed, volatility, given in plan.returns.loc[assets].itertuples():
        source = " (yours)" * given + " (cash)" * (name in plan.past.funds)
        rows.append([name, f"{sample:z.1%}", f"{assumed:z.1%}{source}", f"{volatility:.1%}"])
    return rows


def stocks(plan: Plan) -> tuple[np.ndarray, str]:
    """Return which assets count as stocks in the map of the rule, and a sentence that says so."""
    volatile = plan.returns["volatility"].to_numpy() >= _STOCK_VOLATILITY
    if volatile.all() or not volatile.any():
        return ~np.isin(plan.assets, plan.past.funds), "Every asset but cash counts as a stock here."
    names = listing(plan.holdings.index[volatile])
    return volatile, f"Stocks are the assets with a volatility of {_STOCK_VOLATILITY:.0%} or more: {names}."


def objectives(plan: Plan) -> Table:
    """Return the forecast of each objective, one measure a row."""
    table, goal = plan.objectives, plan.goal
    amounts = {
        "mean": "Mean final wealth",
        "median": "Median final wealth",
        "p05": "1 future in 20 ends below",
    }
    rows = [["", *(f"{name}{' (yours)' * (name == plan.objective)}" for name in table.index)]]
    rows += [[label, *(money(one, goal) for one in table[column])] for column, label in amounts.items()]
    rows.append(["Chance of a shortfall", *(f"{chance:.0%}" for chance in table["shortfall_chance"])])
    return [
        *rows,
        ["Mean shortfall, over all futures", *(money(one, goal) for one in table["mean_shortfall"])],
    ]


def schedule(plan: Plan) -> Table:
    """Return the target and the aim of `track` on up to a dozen dates."""
    goal, rule = plan.goal, plan.strategy
    assert isinstance(rule, Tracking)
    every = math.ceil(plan.years / 12) if plan.years > 2 else 0.25
    steps = np.unique(np.round(np.arange(0, plan.years, every) * goal.steps_per_year).astype(int))
    rows = [["Year", "Target", "Aim"]]
    for step in steps[steps < goal.steps]:
        aim = "riskiest mix" if step in rule.all_in else money(rule.aims[step], goal)
        rows.append([f"{round(step / goal.steps_per_year, 2):g}", money(goal.path[step], goal), aim])
    return rows


def later_holdings(plan: Plan, most: int = 15) -> tuple[float, Table]:
    """Return a date soon to come, and the shares to hold then at five levels of wealth."""
    goal = plan.goal
    step = min(round(goal.steps_per_year), goal.steps // 2)
    year, levels = step / goal.steps_per_year, goal.path[step] * (1 + pd.Series(_WEALTH_LEVELS))
    shares = pd.DataFrame({name: plan.holdings_at(year, w) / (w or 1) for name, w in levels.items()})
    held = largest_first(shares.abs().sum(axis=1))
    lines = [(name, shares.loc[name]) for name in held[:most]]
    if len(held) > most:
        lines.append((counted(len(held) - most, "other"), shares.loc[held[most:]].sum()))
    lines.append(("Cash", 1 - shares.sum()))
    rows = [["", *levels.index], ["Wealth", *(money(level, goal) for level in levels)]]
    return year, rows + [[name, *(f"{share:z.0%}" for share in line)] for name, line in lines]


def frontier(plan: Plan) -> Table:
    """Return final wealth and its risk at each target."""
    rows = [["Target a year", "Final target", "Mean", "1 in 20 below", "Shortfall chance"]]
    for target, row in plan.frontier.iterrows():
        label = f"{target:.1%}{' (yours)' * (target == plan.target)}"
        amounts = [money(row[column], plan.goal) for column in ("final_target", "mean", "p05")]
        rows.append([label, *amounts, f"{row.shortfall_chance:.0%}"])
    return rows


def comparison(backtest: Backtest, measures: Iterable[str] = _MEASURES) -> Table:
    """Return the backtest's summary, one measure a row."""
    summary = backtest.summary
    rows = [["", *(name[0].upper() + name[1:] for name in summary.index)]]
    for column in measures:
        label, form = _MEASURES[column]
        undated = column == "worst_start" and summary[column].dtype.kind == "i"
        rows.append([label, *map(date_label if undated else form.format, summary[column])])
    return rows
