"""Walk strategies through stretches of history: how each fared, and what a fixed mix could have paid."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from tsallis_torch.portfolio.request.flows import Flow, payments
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.futures import Paths, Tally
from tsallis_torch.portfolio.strategies.protocol import Strategy, Today, decide
from tsallis_torch.portfolio.trades import tolerated

_MOST_FEE_ROUNDS = 20
_NOTHING = 1e-12  # What is left after a total loss, so that its logarithm is finite.


class Episode:
    """Decides as each step begins, trades `lag` rows later, and lets holdings drift in between.

    Args:
        rows: The first row of each step, and the row after the last, (steps + 1,).
        fitted: Gives the strategies by name, the plan's first, as they stand when a row begins.

    Attributes:
        dates: On each of those rows, with one path for each strategy.
    """

    def __init__(
        self,
        plan: Plan,
        goal: Goal,
        rows: np.ndarray,
        lag: int,
        fitted: Callable[[int], Mapping[str, Strategy]],
    ) -> None:
        self._plan = plan
        self._goal = goal
        self._fitted = fitted
        self._names = list(fitted(rows[0]))
        self._trade_rows = rows[rows + lag < rows[-1]] + lag
        self._wealth = np.full(len(self._names), float(goal.wealth))
        self._held = np.zeros((len(self._names), len(plan.assets)))
        self._traded = np.zeros(len(self._names))
        self._holdings: list[np.ndarray] = []
        self._exposures: list[np.ndarray] = []
        self._returns: list[np.ndarray] = []  # Of each row, net of costs and leaving out the flows.
        self.dates = [Paths.at_start(goal, len(self._names))]
        self._walk(rows, lag)

    def _walk(self, rows: np.ndarray, lag: int) -> None:
        steps = {row: step for step, row in enumerate(rows.tolist())}
        prices = (1 + self._plan.past.inflation[rows[0] : rows[-1]]).cumprod()
        orders = {}
        for row, following in pairwise(sorted({*steps, *self._trade_rows.tolist()})):
            if row in steps:
                spending, wanted = self._decide(steps[row], row)
                self._wealth = self._wealth - spending
                orders[row + lag] = wanted, self._wealth
            opening = self._wealth
            if row in orders:
                self._trade(*orders.pop(row))
            self._drift(slice(row, following), opening)
            if following in steps:
                due = self._goal.due(steps[following], prices[following - rows[0] - 1])
                self.dates.append(self.dates[-1].next(self._wealth, due, spending, self._plan.model.limits))
                self._wealth = self.dates[-1].wealth

    def _decide(self, step: int, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what each strategy spends, and what it wants to hold of the rest."""
        today = Today(self._goal, step, self._goal.per_step(self._plan.past.real_rate_before(row)), row)
        each = zip(self._fitted(row).values(), self._wealth, strict=True)
        spending, wanted = zip(*(decide(strategy, today, wealth) for strategy, wealth in each), strict=True)
        return np.array(spending), np.array(wanted)

    def _trade(self, order: np.ndarray, basis: np.ndarray) -> None:
        """Carry out an order that was made when wealth was `basis`."""
        plan = self._plan
        wealth = self._wealth
        # Orders are shares of wealth, so that limits still hold after costs and delay. The plan with no
        # limits orders amounts, since its wealth may be 0 or less.
        scales = (np.arange(len(wealth)) > 0) | (not plan.model.borrows(self._goal))
        volume = np.zeros_like(wealth)
        for _ in range(
            _MOST_FEE_ROUNDS
        ):  # The fee comes out of the wealth shared out, or it would be borrowed.
            left = (wealth - plan.cost * volume).clip(0)
            wanted = order * np.where(scales, _ratio(left, basis), 1)[:, None]
            if plan.tolerance:
                each = zip(self._held, wanted, left, strict=True)
                wanted = np.array([tolerated(*one, plan.tolerance) for one in each])
            volume, before = np.abs(wanted - self._held).sum(1), volume
            if plan.cost * np.abs(volume - before).max() <= 1e-12 * wealth.max():
                break
        self._held = wanted
        self._wealth = wealth - np.minimum(plan.cost * volume, np.where(scales, wealth.clip(0), np.inf))
        self._traded += volume
        self._holdings.append(wanted)
        self._exposures.append(_ratio(np.abs(wanted).sum(1), self._wealth))

    def _drift(self, rows: slice, opening: np.ndarray) -> None:
        """Let the holdings and the cash grow. `opening` is the wealth before any fee."""
        past = self._plan.past
        growth = past.growth(rows).cumprod(0)
        path = growth[:, :-1] @ self._held.T + growth[:, -1:] * (self._wealth - self._held.sum(1))
        before = np.vstack([opening, path[:-1]])
        self._returns.append(_ratio(path - before, before))
        self._held = self._held * growth[-1, :-1]
        self._wealth = path[-1]

    def scores(self) -> pd.DataFrame:
        goal = self._goal
        wealth = np.array([date.wealth for date in self.dates])
        gaps = (wealth[1:] - goal.path[1:, None]) / goal.scale[1:, None]
        index = np.maximum(1 + np.concatenate(self._returns), 0).cumprod(0)
        scores = {
            "final_wealth": wealth[-1],
            "final_gap": gaps[-1],
            "rms_gap": np.sqrt((gaps**2).mean(0)),
            "max_drawdown": 1 - (index / np.maximum.accumulate(index.clip(1))).min(0),
            "turnover": self._traded / np.abs(wealth).mean(0).clip(1e-300) / goal.years,
            "mean_exposure": np.mean(self._exposures, 0),
            "max_exposure": np.max(self._exposures, 0),
            "unpaid": self.dates[-1].unpaid,
            "ruined": Tally(goal, self.dates).ruined,
        }
        return pd.DataFrame(scores, pd.Index(self._names, name="strategy"))

    def wealth(self) -> pd.DataFrame:
        table = pd.DataFrame([date.wealth for date in self.dates], self._goal.dates, self._names)
        return table.assign(target=self._goal.path)

    def spending(self) -> pd.DataFrame:
        steps = np.flatnonzero(self._goal.spending_years)
        taken = np.array([date.spent for date in self.dates])[steps + 1]
        return pd.DataFrame(
            taken / self._goal.spending_years[steps, None], self._goal.dates[steps], self._names
        )

    def holdings(self) -> pd.DataFrame:
        dates = self._plan.past.market.returns.index[self._trade_rows]
        index = pd.MultiIndex.from_product([dates, self._names], names=["date", "strategy"])
        return pd.DataFrame(np.concatenate(self._holdings), index, self._plan.holdings.index)


def _ratio(amount: np.ndarray, wealth: np.ndarray) -> np.ndarray:
    return np.divide(amount, wealth, out=np.zeros_like(amount), where=wealth > 0)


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
