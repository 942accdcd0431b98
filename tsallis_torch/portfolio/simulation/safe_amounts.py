"""The most that a fixed mix could have paid, from whichever past year it started."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tsallis_torch.portfolio.request.flows import Flow, payments
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.result import Plan

_NOTHING = 1e-12  # What is left after a total loss, so that its logarithm is finite.


def lasting_amounts(plan: Plan) -> pd.DataFrame:
    """Return the most that the plan's withdrawal could be and still leave the final amount, by start and mix.

    Wealth is linear in the amount, so no search is needed.
    """
    past, goal = plan.past, plan.goal
    rows = past.episode_rows(goal.steps)
    if not len(rows) or not (drawn := _drawn_flows(goal)):
        return pd.DataFrame()
    log_prices = np.append(0, np.log1p(past.inflation).cumsum())[rows]
    prices = np.exp(log_prices - log_prices[:, :1])
    others = goal.due(slice(None), prices)
    others[:, 0] = goal.wealth
    one_a_year = np.zeros_like(others)
    for flow in drawn:
        unit = payments([replace(flow, amount=1.0)], goal.steps, goal.steps_per_year) / prices**flow.nominal
        others -= flow.amount * unit
        one_a_year += unit

    def most(shares: np.ndarray) -> np.ndarray:
        growth = _growth(plan, shares, rows)
        cost = plan.cost * np.abs(shares).sum()
        # What the flows up to each date are worth at the start, after the cost of trading them.
        means = ((others - cost * np.abs(others)) / growth).cumsum(1)
        means[:, -1] -= goal.path[-1] / growth[:, -1]
        price = ((1 + cost) * one_a_year / growth).cumsum(1)
        return np.divide(means, price, out=np.where(means < 0, 0, np.inf), where=price > 0).min(1).clip(0)

    equal = np.full(len(plan.assets), 1 / len(plan.assets))
    mixes = {"equal weight": equal, "60/40": 0.6 * equal, **plan.mixes}
    starts = [past.start_of(row) for row in rows[:, 0]]
    return pd.DataFrame({name: most(mix) for name, mix in mixes.items()}, starts).rename_axis(columns="mix")


def _drawn_flows(goal: Goal) -> list[Flow]:
    """Return the withdrawals that one amount replaces: those not fixed by the user, or else the largest."""
    if chosen := [flow for flow in goal.flows if flow.flexible or flow.sought == "max"]:
        return chosen
    yearly = [Flow(goal.contribution, 0, goal.years), *(flow for flow in goal.flows if flow.end is not None)]
    largest = min(yearly, key=lambda flow: flow.amount * (flow.last_date - flow.start))
    return [largest] if largest.amount < 0 else []


def _growth(plan: Plan, shares: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return what 1 in the mix has become by each of `rows`, after fees and the cost of rebalancing."""
    held = np.flatnonzero(np.append(shares, 1))
    weights = np.append(shares, 1 - shares.sum())[held]
    gross = plan.past.growth(slice(None))[:, held]
    logs = np.vstack([np.zeros(len(held)), np.log(gross.clip(_NOTHING)).cumsum(0)])
    growth = np.ones(rows.shape)
    for episode, dates in enumerate(rows):
        drifted = weights * np.exp(np.diff(logs[dates], axis=0))
        total = drifted.sum(1)
        traded = np.abs(drifted - weights * total[:, None])[:, :-1].sum(1)
        growth[episode, 1:] = (total - plan.cost * traded).clip(_NOTHING).cumprod()
    return growth.clip(_NOTHING)
