"""What was asked, and whether the money is likely to do it, as sentences and rows of text."""

import math

import numpy as np

from tsallis_torch._common.messages import counted, listing
from tsallis_torch.portfolio.report.tables import Table
from tsallis_torch.portfolio.request.flows import Flow, date_name
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.wording import chance, how_often, money


def headline(plan: Plan) -> str:
    """Return the goal in one sentence."""
    goal = plan.goal
    real = " in today's money" * plan.past.in_todays_money
    rebalanced = f"rebalanced {how_often(goal.steps_per_year)}"
    if goal.flows:
        start = money(plan.wealth - goal.paid_today, goal)
        left = f", to leave {money(goal.path[-1], goal)}" if goal.path[-1] else ""
        return f"From {start}{real} until {date_name(goal.years, goal.age)}{left}, {rebalanced}:"
    flow = ""
    if plan.contribution:
        verb = "adding" if plan.contribution > 0 else "withdrawing"
        flow = f", {verb} {money(abs(plan.contribution), goal)} a year"
    return (
        f"From {money(plan.wealth, goal)} to {money(goal.path[-1], goal)} in {counted(plan.years, 'year')}"
        f"{real}: a target of {plan.target:z.2%} a year{flow}, {rebalanced}."
    )


def answer(plan: Plan) -> str:
    """Return the amount that was solved for, in a sentence; "" if none was."""
    if plan.solved is None:
        return ""
    sought = [flow for flow in plan.goal.flows if flow.sought]
    when = listing(flow.when(plan.goal.age) for flow in sought)
    odds = f"a {chance(1 - plan.shortfall_chance)} chance of success"
    if sought[0].sought == "max":
        return f"You can withdraw {money(plan.solved, plan.goal)} {when}, before tax, with {odds}."
    if plan.solved == 0:
        return f"You need to pay in nothing {when}: without it there is {odds}."
    return f"You need to pay in {money(plan.solved, plan.goal)} {when}, for {odds}."


def flows(plan: Plan) -> list[str]:
    """Return each flow of a plan that has dated ones, in the order in which they start."""
    goal = plan.goal
    undated = [Flow(goal.contribution, 0, goal.years)] if goal.contribution and goal.flows else []
    lines = []
    for flow in sorted([*undated, *goal.flows], key=lambda flow: flow.start):
        verb = "Take out" if flow.amount < 0 else "Pay in"
        lines.append(f"{verb} {money(abs(flow.amount), goal)} {flow.when(goal.age)}.")
    return lines


def figures(plan: Plan) -> Table:
    """Return the forecast at the horizon as pairs of label and value, with no header."""
    goal = plan.goal
    final = plan.forecast.iloc[-1]
    return [
        ["Median final wealth", money(final["median"], goal)],
        ["Mean final wealth", money(final["mean"], goal)],
        ["1 future in 20 ends below", money(final["p05"], goal)],
        ["Chance of a shortfall", chance(plan.shortfall_chance)],
        ["Mean shortfall, if any", money(plan.shortfall_size, goal)],
    ]


def lasting(plan: Plan) -> Table:
    """Return the chance that the money lasts to round dates, from the first withdrawal to the horizon."""
    goal = plan.goal
    today = goal.age or 0
    first = np.argmax(goal.payments < 0) / goal.steps_per_year
    every = next(years for years in (1, 2, 5, 10) if goal.years - first <= 10 * years)
    dates = np.arange(every * math.ceil((today + first) / every), today + goal.years - 1e-6, every)
    rows = [["Year" if goal.age is None else "Age", "Chance that the money lasts", "Median wealth"]]
    for date in (*dates, today + goal.years):
        year = plan.forecast.index.asof(date - today + 1e-6)
        median = money(plan.forecast.loc[year, "median"], goal)
        rows.append([f"{date:.4g}", chance(plan.lasting[year]), median])
    return rows


def success_by_amount(plan: Plan) -> Table:
    """Return the chance of success at the solved amount and at others around it."""
    assert plan.success_by_amount is not None
    rows = [["Amount", "Chance of success"]]
    for amount, success in plan.success_by_amount.items():
        rows.append([f"{money(amount, plan.goal)}{' (yours)' * (amount == plan.solved)}", chance(success)])
    return rows
