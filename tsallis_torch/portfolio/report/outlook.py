"""What was asked, and how the plan and its peers do in the forecast and the past, as sentences and rows."""

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch.portfolio.beliefs.history import date_label
from tsallis_torch.portfolio.report.tables import Table, date_heading, dates_heading, round_years, tabulate
from tsallis_torch.portfolio.request.flows import Flow, date_name
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.backtesting import Backtest
from tsallis_torch.portfolio.simulation.forecast import RATE_DOUBT
from tsallis_torch.portfolio.strategies.baselines import VARIABLE_PERCENTAGE_RATE, fixed_amount
from tsallis_torch.portfolio.strategies.registry import OBJECTIVES
from tsallis_torch.portfolio.wording import chance, how_often, money

_MEASURES = {
    "rms_gap": ("Typical distance from the target, either way", "{:.1%}"),
    "median_final_gap": ("Ended above the target by, median", "{:+z.1%}"),
    "p10_final_gap": ("The same, 1 episode in 10", "{:+z.1%}"),
    "worst_final_gap": ("The same, worst episode", "{:+z.1%}"),
    "worst_start": ("Worst episode began", "{:%Y-%m}"),
    "shortfall_chance": ("Episodes that fell short", "{:.0%}"),
    "shortfall_gap": ("Their mean shortfall", "{:.1%}"),
    "ruin_chance": ("Episodes that ran out of money", "{:.0%}"),
    "max_drawdown": ("Deepest fall from a peak", "{:.1%}"),
    "turnover": ("Bought and sold in a year", "{:,.0%}"),
    "mean_exposure": ("Share invested, mean", "{:,.0%}"),
    "max_exposure": ("Share invested, highest", "{:,.0%}"),
}
_OBJECTIVES = {
    "shortfall_chance": "Chance of a shortfall",
    "mean_shortfall": "Mean shortfall, over all futures",
    "p05": "1 future in 20 ends below",
    "median": "Median final wealth",
    "mean": "Mean final wealth",
}
_SPENDING = {
    "worth": "Worth",
    "median_spending": "Typical spending",
    "low_spending": "Worst year",
    "median": "Median left",
}
_MUCH = 0.1  # A forecast and a history whose amounts differ by this share get a sentence on why.
_ADVISED_BELOW = 0.8  # The share of the plan's mean shortfall that `balanced` must come under.
_NOTICEABLE = 1e-4  # A smaller mean shortfall, as a share of the goal's scale, is not worth advice.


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
            lines.append(f"Take out a flexible amount {flow.when(goal.age)}{floor}.")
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


def advice(plan: Plan) -> str:
    """Return a sentence if no objective was chosen and `balanced` would cut the shortfall much; else ""."""
    if plan.objective_named or plan.objective != "track":
        return ""
    goal = plan.goal
    ours, better = plan.objectives.loc[[plan.objective, "balanced"], "mean_shortfall"]
    if better > _ADVISED_BELOW * ours or ours < _NOTICEABLE * goal.scale[-1]:
        return ""
    return (
        f"Consider {option('objective', 'balanced')}: its mean shortfall over all futures is "
        f"{money(better, goal)}, against {money(ours, goal)} for {plan.objective}, the default, "
        "whose plan follows."
    )


def label(strategy: str) -> str:
    """Return a strategy's name as a heading. The name 60/40 alone would suggest stocks and bonds."""
    if strategy == "60/40":
        return "60/40 (60% equal weight, 40% cash)"
    return strategy[0].upper() + strategy[1:]


def in_words(plan: Plan, shares: np.ndarray) -> str:
    """Return what a mix holds."""
    held = pd.Series([*shares, 1 - shares.sum()], [*plan.assets, "cash"]).round(3)
    held = held[held != 0].sort_values(ascending=False, kind="stable")
    return listing(f"{100 * share:g}% {asset}" for asset, share in held.items())


def spending_key(plan: Plan) -> list[str]:
    """Return what the columns and the rows beside a flexible plan mean."""
    amount = money(fixed_amount(plan.goal), plan.goal)
    return [
        "Worth is the level spending that would be as good. The worst year is that of 1 case in 20.",
        f"Variable percentage spends what would last to the end at {VARIABLE_PERCENTAGE_RATE:.1%} a year. "
        f"The fixed amount, {amount}, follows the 4% rule.",
        f"Both hold {in_words(plan, plan.usual_mix)}.{' A mix spends as the plan does.' * bool(plan.mixes)}",
    ]


def safe_amounts(plan: Plan, backtest: Backtest) -> Table:
    """Return the most that each fixed mix paid from every start year, and the year that set it."""
    rows = [["The most that lasted from every past start", "Amount", "Worst start"]]
    for name, amount in backtest.safe_amounts.items():
        start = backtest.worst_starts[name]
        when = str(start.year) if isinstance(start, pd.Timestamp) else date_label(start)
        rows.append([label(name), money(amount, plan.goal), when])
    return rows


def why_history_differs(plan: Plan, backtest: Backtest) -> str:
    """Return why the largest withdrawal is far from what the best fixed mix always paid, or ""."""
    goal = plan.goal
    if backtest.safe_amounts.empty or not any(flow.sought == "max" for flow in goal.flows):
        return ""
    assert plan.solved is not None
    best = backtest.safe_amounts.max()
    usual = plan.past.mean_real_rate()
    today = plan.model.cash.real_rate
    rate = f"it starts from today's real cash rate of {today:z.1%}, against {usual:z.1%} in the past"
    if plan.solved < (1 - _MUCH) * best:
        separate = counted(len(plan.past.excess) // plan.past.rows(goal.years), "separate period")
        reasons = [rate] * (today < usual - RATE_DOUBT)
        reasons.append("its slumps need not be followed by recoveries")
        reasons += ["its mean returns may be lower than the past's"] * plan.model.estimates.guarded
        return (
            f"The forecast allows less than history did, because {listing(reasons)}. The file holds only "
            f"{separate} of this length."
        )
    if plan.solved > (1 + _MUCH) * best:
        reasons = [f"it may fail in {chance(plan.shortfall_chance)} of futures, and history's amount in none"]
        reasons += [rate] * (today > usual + RATE_DOUBT)
        reasons += ["it counts only the years that you live"] * (goal.life is not None)
        return f"The forecast allows more than history's worst start did, because {listing(reasons)}."
    return ""


def objectives(plan: Plan) -> Table:
    """Return the forecast of each objective and each compared mix, one a row."""
    figures = plan.objectives.rename({plan.objective: f"{plan.objective} (yours)"})
    return tabulate(plan, figures, "", **_OBJECTIVES)


def _in_brief(plan: Plan, heading: str, figures: pd.DataFrame, short: str) -> Table:
    """Return what each strategy spent, or else how often and how far it fell short, and where it ended."""
    columns = {"shortfall_chance": short, "miss": "Mean miss", "median": "Median final wealth"}
    if "worth" in figures:
        columns = _SPENDING | ({"floor_chance": "Below floor"} if plan.goal.floor else {})
    return tabulate(plan, figures.rename(label), heading, **columns)


def forecast_in_brief(plan: Plan) -> Table:
    """Return the forecast of the plan, and of each spending rule and compared mix."""
    figures = plan.objectives.rename({plan.objective: "plan"})
    figures = figures.drop(index=list(OBJECTIVES), errors="ignore")
    figures["miss"] = figures["mean_shortfall"] / figures["shortfall_chance"].replace(0, 1)
    return _in_brief(plan, "Forecast", figures, "Falls short")


def median_final_wealth(backtest: Backtest) -> pd.Series:
    """Return the median over the episodes, by strategy."""
    return backtest.episodes["final_wealth"].groupby("strategy").median()[backtest.summary.index]


def backtest_in_brief(plan: Plan, backtest: Backtest) -> Table:
    """Return how often each strategy fell short, by how much when it did, and where it usually ended."""
    episodes = counted(len(backtest.episodes.loc["plan"]), "episode")
    heading = f"Backtest, {episodes} of {counted(backtest.years, 'year')}"
    scale = plan.goal.scale[round(backtest.years * plan.goal.steps_per_year)]
    summary = backtest.summary
    figures = summary.assign(miss=scale * summary["shortfall_gap"], median=median_final_wealth(backtest))
    return _in_brief(plan, heading, figures, "Fell short")


def backtest_in_full(plan: Plan, backtest: Backtest) -> Table:
    """Return the backtest's summary, one measure a row."""
    summary = backtest.summary
    rows = [["", *map(label, summary.index)]]
    rows.append(["Final wealth, median", *(money(one, plan.goal) for one in median_final_wealth(backtest))])
    for column, (heading, form) in _MEASURES.items():
        undated = column == "worst_start" and summary[column].dtype.kind == "i"
        rows.append([heading, *map(date_label if undated else form.format, summary[column])])
    return rows
