"""The figures of a plan as rows of text, header first, for the page and the terminal alike."""

import math

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing
from tsallis_torch.portfolio.beliefs.history import date_label
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.strategies.tracking import Tracking
from tsallis_torch.portfolio.wording import money

Table = list[list[str]]

_STOCK_VOLATILITY = 0.12


def largest_first(amounts: pd.Series) -> list[str]:
    """Return the assets with any amount, largest first."""
    return list(amounts[amounts != 0].abs().sort_values(ascending=False, kind="stable").index)


def holdings(plan: Plan, assets: list[str], *, cash: bool = True) -> Table:
    """Return the first holdings of `assets`, with the band if there is one."""
    goal = plan.goal
    amounts, total = plan.opening
    wealth = total or 1
    rest = total - amounts.sum()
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


def schedule(plan: Plan) -> Table:
    """Return the target and the aim of `track` on up to a dozen dates."""
    goal, rule = plan.goal, plan.strategy
    assert isinstance(rule, Tracking)
    every = math.ceil(plan.years / 12) if plan.years > 2 else 0.25
    steps = np.unique(np.round(np.arange(0, plan.years, every) * goal.steps_per_year).astype(int))
    rows = [["Year" if goal.age is None else "Age", "Target", "Aim"]]
    for step in steps[steps < goal.steps]:
        aim = "riskiest mix" if step in rule.all_in else money(rule.aims[step], goal)
        rows.append(
            [f"{round((goal.age or 0) + step / goal.steps_per_year, 2):g}", money(goal.path[step], goal), aim]
        )
    return rows


def later_holdings(plan: Plan, most: int = 15) -> tuple[float, Table]:
    """Return a date soon to come, and the shares to hold then at five levels of wealth."""
    goal = plan.goal
    step = min(round(goal.steps_per_year), goal.steps // 2)
    year = step / goal.steps_per_year
    # Dated flows may need next to nothing of today's wealth, so the levels lie around what is likely.
    middle = np.interp(year, plan.forecast.index, plan.forecast["median"]) if goal.flows else goal.path[step]
    names = [
        "20% behind",
        "10% behind",
        "As forecast" if goal.flows else "On target",
        "10% ahead",
        "20% ahead",
    ]
    levels = middle * pd.Series([0.8, 0.9, 1, 1.1, 1.2], names)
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
