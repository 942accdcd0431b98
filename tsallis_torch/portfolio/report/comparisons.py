"""The plan beside the other objectives, the investor's own mixes and the baselines, as rows of text."""

import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch.portfolio.beliefs.history import date_label
from tsallis_torch.portfolio.report.tables import Table
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.backtesting import Backtest
from tsallis_torch.portfolio.wording import chance, money

_MEASURES = {
    "rms_gap": ("Typical gap to target (RMS)", "{:.1%}"),
    "median_final_gap": ("Final gap, median", "{:+z.1%}"),
    "p10_final_gap": ("Final gap, 10th percentile", "{:+z.1%}"),
    "worst_final_gap": ("Final gap, worst episode", "{:+z.1%}"),
    "worst_start": ("Worst episode began", "{:%Y-%m}"),
    "shortfall_chance": ("Episodes that fell short", "{:.0%}"),
    "shortfall_gap": ("Their mean shortfall", "{:.1%}"),
    "ruin_chance": ("Episodes that ran out of money", "{:.0%}"),
    "max_drawdown": ("Deepest drawdown", "{:.1%}"),
    "turnover": ("Turnover a year", "{:,.0%}"),
    "mean_exposure": ("Gross exposure, mean", "{:,.0%}"),
    "max_exposure": ("Gross exposure, highest", "{:,.0%}"),
}
_ADVISED_BELOW = 0.8  # The share of the plan's mean shortfall that `balanced` must come under.
_NOTICEABLE = 1e-4  # A smaller mean shortfall, as a share of the goal's scale, is not worth advice.


def advice(plan: Plan) -> str:
    """Return a sentence if no objective was chosen and `balanced` would cut the shortfall much; else ""."""
    if plan.objective_named or plan.objective == "balanced":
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


def mixes(plan: Plan) -> dict[str, str]:
    """Return what each compared mix holds, in words."""
    words = {}
    for name, shares in plan.mixes.items():
        held = pd.Series([*shares, 1 - shares.sum()], [*plan.assets, "cash"]).round(3)
        held = held[held != 0].sort_values(ascending=False, kind="stable")
        words[name] = listing(f"{100 * share:g}% {asset}" for asset, share in held.items())
    return words


def objectives(plan: Plan) -> Table:
    """Return the forecast of each objective and each compared mix, one a row."""
    amounts = {
        "mean_shortfall": "Mean shortfall, over all futures",
        "p05": "1 future in 20 ends below",
        "median": "Median final wealth",
        "mean": "Mean final wealth",
    }
    rows = [["", "Chance of a shortfall", *amounts.values()]]
    for name, row in plan.objectives.iterrows():
        cells = [money(row[column], plan.goal) for column in amounts]
        rows.append([f"{name}{' (yours)' * (name == plan.objective)}", chance(row.shortfall_chance), *cells])
    return rows


def forecast_in_brief(plan: Plan) -> Table:
    """Return the forecast of the plan and of each compared mix."""
    rows = [["Forecast", "Falls short", "Mean miss", "Median final wealth"]]
    for name in (plan.objective, *plan.mixes):
        row = plan.objectives.loc[name]
        miss = row["mean_shortfall"] / (row["shortfall_chance"] or 1)
        amounts = [money(amount, plan.goal) for amount in (miss, row["median"])]
        rows.append(
            [label(name if name in plan.mixes else "plan"), chance(row["shortfall_chance"]), *amounts]
        )
    return rows


def median_final_wealth(backtest: Backtest) -> pd.Series:
    """Return the median over the episodes, by strategy."""
    return backtest.episodes["final_wealth"].groupby("strategy").median()[backtest.summary.index]


def backtest_in_brief(plan: Plan, backtest: Backtest) -> Table:
    """Return how often each strategy fell short, by how much when it did, and where it usually ended."""
    episodes = counted(len(backtest.episodes.loc["plan"]), "episode")
    rows = [[f"Backtest, {episodes} of {counted(backtest.years, 'year')}", "Fell short", "Mean miss"]]
    rows[0].append("Median final wealth")
    scale = plan.goal.scale[round(backtest.years * plan.goal.steps_per_year)]
    for name, median in median_final_wealth(backtest).items():
        row = backtest.summary.loc[name]
        amounts = [money(amount, plan.goal) for amount in (row["shortfall_gap"] * scale, median)]
        rows.append([label(name), chance(row["shortfall_chance"]), *amounts])
    return rows


def backtest_in_full(plan: Plan, backtest: Backtest) -> Table:
    """Return the backtest's summary, one measure a row."""
    summary = backtest.summary
    rows = [["", *map(label, summary.index)]]
    rows.append(["Final wealth, median", *(money(one, plan.goal) for one in median_final_wealth(backtest))])
    for column, (heading, form) in _MEASURES.items():
        undated = column == "worst_start" and summary[column].dtype.kind == "i"
        rows.append([heading, *map(date_label if undated else form.format, summary[column])])
    return rows
