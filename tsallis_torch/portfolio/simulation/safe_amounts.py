"""The most that a fixed mix could have paid, from whichever past year it started."""

from dataclasses import replace

import numpy as np

from tsallis_torch.portfolio.beliefs.history import History
from tsallis_torch.portfolio.request.flows import Flow, payments
from tsallis_torch.portfolio.request.goal import Goal

_NOTHING = 1e-12  # What is left after a total loss, so that its logarithm is finite.


def drawn_flows(goal: Goal) -> list[Flow]:
    """Return the withdrawals that one amount replaces: those not fixed by the user, or else the largest."""
    if chosen := [flow for flow in goal.flows if flow.flexible or flow.sought == "max"]:
        return chosen
    yearly = [Flow(goal.contribution, 0, goal.years), *(flow for flow in goal.flows if flow.end is not None)]
    largest = min(yearly, key=lambda flow: flow.amount * (flow.last_date - flow.start))
    return [largest] if largest.amount < 0 else []


def lasting_amounts(
    past: History, goal: Goal, shares: np.ndarray, rows: np.ndarray, cost: float
) -> np.ndarray:
    """Return the most that the `drawn_flows` could be in each episode, and still leave the final amount.

    `rows` has the first row of each step and the row after the last, (episodes, steps + 1). Wealth is linear
    in the amount, so no search is needed.
    """
    drawn = drawn_flows(goal)
    growth = _growth(past, shares, rows, cost)
    log_prices = np.append(0, np.log1p(past.inflation).cumsum())[rows]
    prices = np.exp(log_prices - log_prices[:, :1])

    def paid(flows: list[Flow]) -> np.ndarray:
        each = (payments([flow], goal.steps, goal.steps_per_year) / prices**flow.nominal for flow in flows)
        return sum(each, np.zeros_like(prices))

    def present(amounts: np.ndarray) -> np.ndarray:
        """What the amounts up to each date are worth at the start, after the cost of trading them."""
        return ((amounts - cost * np.abs(shares).sum() * np.abs(amounts)) / growth).cumsum(1)

    others = goal.due(slice(None), prices)
    others[:, 0] = goal.wealth
    means = present(others - paid(drawn))
    means[:, -1] -= goal.path[-1] / growth[:, -1]
    unit = -present(paid([replace(flow, amount=-1.0) for flow in drawn]))
    unbounded = np.where(means < 0, 0, np.inf)
    return np.divide(means, unit, out=unbounded, where=unit > 0).min(1).clip(0)


def _growth(past: History, shares: np.ndarray, rows: np.ndarray, cost: float) -> np.ndarray:
    """Return what 1 in the mix has become by each date, after fees and the cost of rebalancing."""
    cash = 1 + past.real_rates[:, None]
    gross = np.hstack([(cash + past.excess) * (1 - past.fees_per_row), cash])
    held = np.flatnonzero(np.append(shares, 1))
    weights = np.append(shares, 1 - shares.sum())[held]
    logs = np.vstack([np.zeros(len(held)), np.log(gross[:, held].clip(_NOTHING)).cumsum(0)])
    growth = np.ones(rows.shape)
    for episode, dates in enumerate(rows):
        drifted = weights * np.exp(np.diff(logs[dates], axis=0))
        total = drifted.sum(1)
        traded = np.abs(drifted - weights * total[:, None])[:, :-1].sum(1)
        growth[episode, 1:] = (total - cost * traded).clip(_NOTHING).cumprod()
    return growth.clip(_NOTHING)
