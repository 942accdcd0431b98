"""What was asked, and whether the money is likely to do it, as sentences and rows of text."""

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing
from tsallis_torch.portfolio.report.tables import Table, date_heading, dates_heading, round_years, tabulate
from tsallis_torch.portfolio.request.flows import Flow, date_name
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.forecast import RATE_DOUBT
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
    """Return what to spend, or the amount that was solved for, in a sentence; "" if neither was asked."""
    if plan.goal.flexible:
        return _what_to_spend(plan)
    if plan.solved is None:
        return ""
    sought = [flow for flow in plan.goal.flows if flow.sought]
    when = listing(flow.when(plan.goal.age) for flow in sought)
    odds = f"a {chance(1 - plan.shortfall_chance)} chance of success"
    if plan.goal.life is not None and not plan.goal.path[-1]:
        odds += " for as long as you live"
    if sought[0].sought == "max":
        return f"You can withdraw {money(plan.solved, plan.goal)} {when}, before tax, with {odds}."
    if plan.solved == 0:
        return f"You need to pay in nothing {when}: without it there is {odds}."
    return f"You need to pay in {money(plan.solved, plan.goal)} {when}, for {odds}."


def _what_to_spend(plan: Plan) -> str:
    assert plan.spending is not None
    goal = plan.goal
    start = plan.spending.index[0]
    first = money(plan.spending["median"].iloc[0], goal)
    when = f"can spend {first} this year"
    if start > 0:
        when = f"can expect to spend {first} a year at {date_name(start, goal.age)}"
    income = ", your income included" * bool((goal.payments[1:] * goal.spending_years).max() > 0)
    alive = " while you live" * (goal.life is not None)
    low = money(plan.figures["low_spending"], goal)
    return f"You {when}, before tax{income}. In 1 future in 20, it falls as low as {low}{alive}."


def rate_range(plan: Plan) -> str:
    """Return how far a solved amount rests on today's cash rate, in a sentence; "" if none was solved."""
    if plan.solved_range is None:
        return ""
    low, high = (money(float(f"{amount:.3g}"), plan.goal) for amount in plan.solved_range)
    return (
        f"With today's cash rate of {plan.risk_free:z.1%} lower or higher by "
        f"{counted(100 * RATE_DOUBT, 'point')}, the amount would be between {low} and {high}."
    )


def flows(plan: Plan) -> list[str]:
    """Return each flow of a plan that has dated ones, in the order in which they start."""
    goal = plan.goal
    undated = [Flow(goal.contribution, 0, goal.years)] if goal.contribution and goal.flows else []
    lines = []
    for flow in sorted([*undated, *goal.flows], key=lambda flow: flow.start):
        if flow.flexible:
            floor = f", with a floor of {money(goal.floor, goal)}" if goal.floor else ""
            lines.append(f"Take out a flexible amount {flow.when(goal.age).removeprefix('a year ')}{floor}.")
            continue
        verb = "Take out" if flow.amount < 0 else "Pay in"
        nominal = ", not raised with inflation" * flow.nominal
        lines.append(f"{verb} {money(abs(flow.amount), goal)} {flow.when(goal.age)}{nominal}.")
    return lines


def figures(plan: Plan) -> Table:
    """Return the forecast at the horizon as pairs of label and value, with no header."""
    goal = plan.goal
    final = plan.forecast.iloc[-1]
    rows = [["Median final wealth", money(final["median"], goal)]]
    if goal.flexible:
        rows.insert(0, ["Typical spending", money(plan.figures["median_spending"], goal)])
    else:
        rows.append(["1 future in 20 ends below", money(final["p05"], goal)])
    if goal.floor:
        rows.append(["Chance of spending below the floor", chance(plan.figures["floor_chance"])])
    if not goal.flexible or goal.path.any():  # Else only the floor can be missed.
        rows.append(["Chance of a shortfall", chance(plan.shortfall_chance)])
        rows.append(["Mean shortfall, if any", money(plan.shortfall_size, goal)])
    if plan.outliving_chance is not None:
        rows.append(["Chance of outliving the money", chance(plan.outliving_chance)])
    return rows


def spending(plan: Plan) -> Table:
    """Return the flexible withdrawal's spread at round dates."""
    assert plan.spending is not None
    first, last = plan.spending.index[[0, -1]]
    years = {first, *round_years(plan.goal, first, last)}
    return _by_date(plan, plan.spending, years, p05="1 in 20 below", median="Median", p95="1 in 20 above")


def lasting(plan: Plan) -> Table:
    """Return the chance that the money lasts to round dates, from the first withdrawal to the horizon."""
    goal = plan.goal
    years = {*round_years(goal, goal.dates[np.argmax(goal.payments < 0)], goal.years), goal.years}
    figures = plan.forecast.assign(chance=plan.lasting)
    return _by_date(plan, figures, years, chance="Chance that the money lasts", median="Median wealth")


def _by_date(plan: Plan, figures: pd.DataFrame, years: set[float], **headings: str) -> Table:
    rows = {date_heading(plan.goal, year): figures.asof(year + 1e-6) for year in sorted(years)}
    return tabulate(plan, pd.DataFrame(rows).T, dates_heading(plan.goal), **headings)


def success_by_amount(plan: Plan) -> Table:
    """Return the chance of success at the solved amount and at others around it."""
    assert plan.success_by_amount is not None
    rows = [["Amount", "Chance of success"]]
    for amount, success in plan.success_by_amount.items():
        rows.append([f"{money(amount, plan.goal)}{' (yours)' * (amount == plan.solved)}", chance(success)])
    return rows
