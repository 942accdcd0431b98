"""The figures of a plan as rows of text, header first, for the page and the terminal alike."""

import math
from itertools import zip_longest

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted
from tsallis_torch.portfolio.beliefs.history import date_label
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.strategies.dynamic import DynamicProgram
from tsallis_torch.portfolio.strategies.tracking import Tracking
from tsallis_torch.portfolio.wording import chance, money

Table = list[list[str]]
_WEALTH_LEVELS = 9
_LIKELY_ENOUGH = 0.1  # The chance of living to an age that is worth a column.
_PHONE_CHARACTERS = 46  # Of a table's row, at 390 pixels.


def tabulate(plan: Plan, figures: pd.DataFrame, corner: str, **headings: str) -> Table:
    """Return the columns of `figures` that are given a heading. Each is an amount, unless it is a chance."""
    rows = [[corner, *headings.values()]]
    for name, row in figures.iterrows():
        cells = (
            chance(row[key]) if key.endswith("chance") else money(row[key], plan.goal) for key in headings
        )
        rows.append([name, *cells])
    return rows


def is_wide(table: Table) -> bool:
    """Return whether a table would overflow a phone, even with its words wrapped."""
    words = ([word for cell in column for word in cell.split()] for column in zip(*table, strict=True))
    return sum(1 + max(map(len, column), default=0) for column in words) > _PHONE_CHARACTERS


def dates_heading(goal: Goal) -> str:
    return "Year" if goal.age is None else "Age"


def date_heading(goal: Goal, year: float) -> str:
    return f"{round((goal.age or 0) + year, 2):g}"


def round_years(goal: Goal, first: float, last: float) -> np.ndarray:
    """Return the years from `first` to `last` in which the age, or the year itself, is a round number."""
    today = goal.age or 0
    every = next((years for years in (1, 2, 5) if last - first <= 10 * years), 10)
    dates = np.arange(every * math.ceil((today + first) / every), today + last + 1e-6, every)
    return (dates - today).round(9)


def largest_first(amounts: pd.Series) -> list[str]:
    """Return the assets with any amount, largest first."""
    return list(amounts[amounts != 0].abs().sort_values(ascending=False, kind="stable").index)


def holdings(plan: Plan, assets: list[str], *, cash: bool = True) -> Table:
    """Return the first holdings of `assets`, with the band if there is one."""
    goal = plan.goal
    amounts, total = plan.opening
    wealth = total or 1
    spent = plan.spending_at(0, plan.wealth) * goal.spending_years[0]
    rest = total - amounts.sum() - spent
    lines = list(amounts[assets].items())
    if cash:
        name = f"Cash, kept in {plan.cash_fund}" if plan.cash_fund else "Cash"
        lines.append(("Borrowed" if rest < -1e-9 * wealth else name, rest))
    if cash and spent:
        lines.append(("To spend until the next rebalancing", spent))
    rows = [["Hold today" if plan.wealth else "Split the first payment", "Amount", "Share"]]
    rows += [[name, money(amount, goal), f"{amount / wealth:z.1%}"] for name, amount in lines]
    if plan.band is None:
        return rows
    bands = [f"{low:z.1%} to {high:z.1%}" for low, high in plan.band.loc[assets].to_numpy() / wealth]
    return [[*row, band] for row, band in zip_longest(rows, ["Band", *bands], fillvalue="")]


def trades(plan: Plan, orders: pd.DataFrame, assets: list[str]) -> Table:
    """Return what to buy and sell of `assets`, and the cash before and after."""
    goal = plan.goal
    rows = [["Trade today", "Shares", "Amount", "Held now", "Held after"]]
    for name, order in orders.loc[assets].iterrows():
        shares = "" if math.isnan(order.shares) else f"{abs(order.shares):,.10g}"
        amounts = (money(one, goal) for one in (abs(order.trade), order.current, order.current + order.trade))
        rows.append([f"{'Buy' if order.trade > 0 else 'Sell'} {name}", shares, *amounts])
    before = plan.wealth - orders["current"].sum()
    after = before - orders["trade"].sum() - orders["cost"].sum()
    rows.append(["Cash", "", "", money(before, goal), money(after, goal)])
    return rows if orders["shares"].notna().any() else [[row[0], *row[2:]] for row in rows]


def trading_cost(plan: Plan, orders: pd.DataFrame) -> str:
    """Return what the trades cost, in one sentence."""
    if not orders["trade"].any():
        return "No trade is needed."
    date = date_label(plan.past.market.returns.index[-1])
    priced = f", at the prices of {date}" if orders["shares"].notna().any() else ""
    return f"The trades cost {orders['cost'].sum():,.2f} in fees{priced}."


def returns(plan: Plan, assets: list[str]) -> Table:
    """Return the yearly mean return of `assets` in the history and in the plan."""
    rows = [["Asset", "In the sample", "Assumed", "Volatility"]]
    for name, sample, assumed, volatility, given in plan.returns.loc[assets].itertuples():
        source = " (yours)" * given + " (cash)" * (name in plan.past.funds)
        rows.append([name, f"{sample:z.1%}", f"{assumed:z.1%}{source}", f"{volatility:.1%}"])
    return rows


def by_date_and_wealth(plan: Plan) -> Table:
    """Return the share in stocks, under any flexible spending, at round wealths on a few later dates."""
    goal = plan.goal
    last = np.flatnonzero(goal.survival[:-1] >= _LIKELY_ENOUGH)[-1] / goal.steps_per_year
    thirds = np.array_split(round_years(goal, min(2.0, last), last), 3)
    years = sorted({min(1.0, last), *(third[(len(third) - 1) // 2] for third in thirds if len(third))})
    top = max(1.5 * plan.forecast["median"].max(), goal.scale[-1])
    bottom = max(plan.forecast["p05"].iloc[:-1].min(), 0.1 * goal.scale[-1])
    levels = np.unique([float(f"{level:.2g}") for level in np.geomspace(bottom, top, _WEALTH_LEVELS)])
    columns = {
        f"{dates_heading(goal)} {date_heading(goal, year)}": _rule_on(plan, year, levels) for year in years
    }
    return [["Wealth", *columns], *pd.DataFrame(columns).reset_index().to_numpy().tolist()]


def _rule_on(plan: Plan, year: float, levels: np.ndarray) -> dict[str, str]:
    """Return one date's cells by the heading of their row."""
    goal = plan.goal
    calmest = _calmest_wealth(plan, year)
    cells = {}
    for level in levels:
        spending = f"{money(plan.spending_at(year, level), goal)}\n" if goal.flexible else ""
        share = plan.holdings_at(year, level) @ plan.stocks / level
        cells[money(level, goal)] = f"{spending}{share:z.0%}{' (behind)' if level < calmest else ''}"
    if isinstance(plan.strategy, DynamicProgram):
        cells["Least risk at"] = money(float(f"{calmest:.3g}"), goal) if calmest else "any"
    if goal.fixed_spending.any():
        cells["To spend"] = money(plan.spending_at(year, levels[0]), goal)
    return cells


def _calmest_wealth(plan: Plan, year: float) -> float:
    """Return the wealth at which a rule's risk has fallen furthest from that of the poorer; else 0."""
    if not isinstance(plan.strategy, DynamicProgram):
        return 0.0
    wealth, mix = plan.strategy.rule(math.floor(year * plan.goal.steps_per_year + 1e-6)).mix
    fall = np.maximum.accumulate(mix) - mix
    return wealth[fall.argmax()] if fall.any() else 0.0


def schedule(plan: Plan) -> Table:
    """Return the target and the aim of `track` on up to a dozen dates."""
    goal, rule = plan.goal, plan.strategy
    assert isinstance(rule, Tracking)
    every = math.ceil(plan.years / 12) if plan.years > 2 else 0.25
    steps = np.unique(np.round(np.arange(0, plan.years, every) * goal.steps_per_year).astype(int))
    rows = [[dates_heading(goal), "Target", "Aim"]]
    for step in steps[steps < goal.steps]:
        aim = "riskiest mix" if step in rule.all_in else money(rule.aims[step], goal)
        rows.append([date_heading(goal, step / goal.steps_per_year), money(goal.path[step], goal), aim])
    return rows


def later_holdings(plan: Plan, most: int = 15) -> tuple[float, Table]:
    """Return a date soon to come, and the shares to hold then at five levels of wealth."""
    goal = plan.goal
    step = min(round(goal.steps_per_year), goal.steps // 2)
    year = step / goal.steps_per_year
    # Dated flows may need next to nothing of today's wealth, so the levels lie around what is likely.
    middle = np.interp(year, plan.forecast.index, plan.forecast["median"]) if goal.flows else goal.path[step]
    centre = "As forecast" if goal.flows else "On target"
    names = ["20% behind", "10% behind", centre, "10% ahead", "20% ahead"]
    levels = middle * pd.Series([0.8, 0.9, 1, 1.1, 1.2], names)
    shares = pd.DataFrame({name: plan.holdings_at(year, w) / (w or 1) for name, w in levels.items()})
    held = largest_first(shares.abs().sum(axis=1))
    lines = [(name, shares.loc[name]) for name in held[:most]]
    if len(held) > most:
        lines.append((counted(len(held) - most, "other"), shares.loc[held[most:]].sum()))
    lines.append(("Cash, with the spending" if goal.spending_years[step] else "Cash", 1 - shares.sum()))
    rows = [["", *levels.index], ["Wealth", *(money(level, goal) for level in levels)]]
    if goal.spending_years[step]:
        rows.append(["To spend a year", *(money(plan.spending_at(year, level), goal) for level in levels)])
    return year, rows + [[name, *(f"{share:z.0%}" for share in line)] for name, line in lines]


def frontier(plan: Plan) -> Table:
    """Return final wealth and its risk at each target."""
    figures = plan.frontier.rename(lambda target: f"{target:.1%}{' (yours)' * (target == plan.target)}")
    amounts = {"final_target": "Final target", "mean": "Mean", "p05": "1 in 20 below"}
    return tabulate(plan, figures, "Target a year", **amounts, shortfall_chance="Shortfall chance")
