"""Replay a plan's method on rolling episodes of the past, beside three simpler strategies."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial

import numpy as np
import pandas as pd

from tsallis_torch.portfolio.episode import STRATEGIES, Episode, run_episode
from tsallis_torch.portfolio.forecast import shortfall
from tsallis_torch.portfolio.gains import exact_gain
from tsallis_torch.portfolio.goal import Goal
from tsallis_torch.portfolio.history import History, date_label
from tsallis_torch.portfolio.limits import Limits
from tsallis_torch.portfolio.moments import Moments
from tsallis_torch.portfolio.planning import Plan
from tsallis_torch.portfolio.ray import Ray
from tsallis_torch.portfolio.remarks import count
from tsallis_torch.portfolio.rule import Rule

_LONGEST_WINDOW_YEARS = 20
_SHORTEST_WINDOW_YEARS = 2
_SHORTEST_WINDOW_ROWS = 8


@dataclass(frozen=True, eq=False)
class Backtest:
    """How the plan's method and three baselines fared. The tables are empty if the history is too short.

    A gap is wealth less its target, as a share of the target or of starting wealth, whichever is larger.

    Attributes:
        summary: One row a strategy, over all episodes.
        episodes: One row for each strategy and `start`, the date of the episode's first return.
        wealth: Each strategy's wealth and the `target`, for each `start` and `year` into the episode.
        holdings: The amounts after each trade, for each strategy, `start` and `date` of the next return.
        years: The length of an episode, which a short history cuts below the plan's horizon; 0 with none.
        notes: How the test was run, a sentence each.
        warnings: What was left out, a sentence each.
    """

    cost: float
    lag: int
    years: float = 0.0
    summary: pd.DataFrame = field(default_factory=pd.DataFrame)
    episodes: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    wealth: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    holdings: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def backtest(plan: Plan, *, cost: float = 0.001, lag: int = 0) -> Backtest:
    """Start the plan afresh in each past year, knowing only what was known then, and refit it yearly.

    Args:
        plan: Gives the history, the goal and the limits. Its estimates and its gain have seen the whole
            history, so they are not used.
        cost: The fee on each amount bought or sold, as a fraction.
        lag: The rows of the history that pass between a decision and its trade.
    """
    if not 0 <= cost < 0.1:
        raise ValueError(
            f"A cost of {cost:g} is {cost:.1%} of each trade; give 0 to under 10%, as 0.001 for 0.1%."
        )
    if not (lag >= 0 and lag % 1 == 0):
        raise ValueError(f"A lag of {lag} is no count of rows; give a whole number, 0 or more.")
    history, lag = plan._history, int(lag)
    goal, window = _fit_to_history(history, plan._goal)
    offsets = np.floor(np.arange(goal.steps + 1) * history.rows_per_step + 0.5).astype(int)
    starts = range(window, len(history.excess) - offsets[-1] + 1, max(history.rows(1), 1))
    warnings = _left_out(history, plan._goal, goal, window, len(starts))
    if not starts:
        return Backtest(cost, lag, warnings=warnings)
    if lag >= offsets[-1]:
        raise ValueError(
            f"A lag of {lag} rows outlasts an episode of {offsets[-1]} rows; give a shorter one."
        )

    strategies = _Strategies(history, goal, plan._rule.limits, window, starts.step)
    walk = partial(run_episode, history, goal, plan._rule.limits, strategies.decide, cost=cost, lag=lag)
    runs = [walk(start + offsets) for start in starts]
    dates = history.market.returns.index
    episodes = pd.concat({dates[run.rows[0]]: _score(run, goal) for run in runs}, names=["start", "strategy"])
    episodes = episodes.swaplevel().sort_index()
    return Backtest(
        cost=cost,
        lag=lag,
        years=goal.years,
        summary=_summarise(episodes, goal),
        episodes=episodes,
        wealth=_wealth_table(runs, dates, goal),
        holdings=_holdings_table(runs, dates, plan.holdings.index),
        notes=_method(plan, goal, starts, cost, lag),
        warnings=warnings,
    )


class _Strategies:
    """The orders of all four strategies, from models refitted every `every` rows on the `window` before."""

    def __init__(self, history: History, goal: Goal, limits: Limits, window: int, every: int) -> None:
        self.history, self.goal, self.limits, self.window, self.every = history, goal, limits, window, every
        # Overlapping episodes share their refits. Older ones are dropped, as each holds n-by-n matrices.
        self._models = lru_cache(math.ceil(goal.years) + 2)(self._fit)

    def _fit(self, row: int) -> tuple[Rule, Callable[[float], np.ndarray]]:
        history, goal, rows = self.history, self.goal, slice(row - self.window, row)
        moments = history.moments(rows)
        gain = exact_gain(moments, goal.per_step(history.rate_before(row)), goal.steps_per_year)
        usual_rate = (1 + history.rates[rows].mean()) ** history.market.periods_per_year - 1
        rule = Rule(moments, gain, self.limits, beats_cash=goal.target > usual_rate)
        return rule, _markowitz(moments, self.limits)

    def decide(self, step: int, row: int, wealth: np.ndarray) -> np.ndarray:
        rule, markowitz = self._models(row - (row - self.window) % self.every)
        gross_rate = self.goal.per_step(self.history.rate_before(row))
        orders = np.empty((len(STRATEGIES), len(rule.gain.K)))
        orders[0] = rule.holdings(wealth[0], rule.aim(self.goal, step, gross_rate))
        orders[1] = wealth[1] / orders.shape[1]
        orders[2] = 0.6 * wealth[2] / orders.shape[1]
        orders[3] = wealth[3] * markowitz(self.goal.per_step(self.goal.target) - gross_rate)
        return orders


def _markowitz(moments: Moments, limits: Limits) -> Callable[[float], np.ndarray]:
    """Return the allowed weights of least variance, as a function of their expected excess return."""
    ridge = 1e-7 * moments.covariance.diagonal().max() + 1e-16
    metric = moments.covariance + ridge * np.eye(len(moments.mean))
    ray = Ray(metric, np.linalg.solve(metric, moments.mean), limits)
    return cache(partial(ray.earning, moments.mean))


def _fit_to_history(history: History, goal: Goal) -> tuple[Goal, int]:
    """Return the goal of an episode, cut short if the history is, and the rows of the estimation window."""
    rows = len(history.excess)
    shortest = max(history.rows(_SHORTEST_WINDOW_YEARS), _SHORTEST_WINDOW_ROWS)
    if history.window is not None:
        shortest = history.rows(history.window)
    if rows < shortest + history.rows(goal.years):
        # Half of what is left leaves room for several episodes.
        years = max((rows - shortest) // (2 * history.market.periods_per_year), 1)
        goal = replace(goal, steps=min(max(round(years * goal.steps_per_year), 1), goal.steps))
    if history.window is not None:
        return goal, shortest
    spare_years = rows / history.market.periods_per_year - goal.years
    return goal, max(history.rows(min(spare_years // 2, _LONGEST_WINDOW_YEARS)), shortest)


def _score(run: Episode, goal: Goal) -> pd.DataFrame:
    gaps = (run.wealth[1:] - goal.path[1:, None]) / goal.scale[1:, None]
    index = np.maximum(1 + run.returns, 0).cumprod(0)
    scores = {
        "final_wealth": run.wealth[-1],
        "final_gap": gaps[-1],
        "rms_gap": np.sqrt((gaps**2).mean(0)),
        "max_drawdown": 1 - (index / np.maximum.accumulate(index.clip(1))).min(0),
        "turnover": run.traded / np.abs(run.wealth).mean(0) / goal.years,
        "mean_exposure": run.exposure.mean(0),
        "max_exposure": run.exposure.max(0),
        "ruined": (run.wealth[1:] <= 0).any(0),
    }
    return pd.DataFrame(scores, index=STRATEGIES)


def _summarise(episodes: pd.DataFrame, goal: Goal) -> pd.DataFrame:
    rows = {}
    for strategy in STRATEGIES:
        own = episodes.loc[strategy]
        chance, size = shortfall(own["final_wealth"].to_numpy(), goal.path[-1])
        rows[strategy] = {
            "rms_gap": own["rms_gap"].mean(),
            "median_final_gap": own["final_gap"].median(),
            "p10_final_gap": own["final_gap"].quantile(0.1),
            "worst_final_gap": own["final_gap"].min(),
            "worst_start": own["final_gap"].idxmin(),
            "shortfall_chance": chance,
            "shortfall_gap": size / goal.scale[-1],
            "ruin_chance": own["ruined"].mean(),
            "max_drawdown": own["max_drawdown"].max(),
            "turnover": own["turnover"].mean(),
            "mean_exposure": own["mean_exposure"].mean(),
            "max_exposure": own["max_exposure"].max(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")


def _wealth_table(runs: list[Episode], dates: pd.Index, goal: Goal) -> pd.DataFrame:
    starts, years = dates[[run.rows[0] for run in runs]], np.arange(goal.steps + 1) / goal.steps_per_year
    index = pd.MultiIndex.from_product([starts, years], names=["start", "year"])
    table = pd.DataFrame(np.concatenate([run.wealth for run in runs]), index, STRATEGIES)
    return table.assign(target=np.tile(goal.path, len(runs)))


def _holdings_table(runs: list[Episode], dates: pd.Index, assets: pd.Index) -> pd.DataFrame:
    starts = np.concatenate([np.full_like(run.trade_rows, run.rows[0]) for run in runs])
    trades = np.concatenate([run.trade_rows for run in runs])
    index = pd.MultiIndex.from_arrays([dates[starts], dates[trades]], names=["start", "date"])
    tables = {
        name: pd.DataFrame(np.concatenate([run.holdings[:, column] for run in runs]), index, assets)
        for column, name in enumerate(STRATEGIES)
    }
    return pd.concat(dict(sorted(tables.items())), names=["strategy"])


def _left_out(history: History, asked: Goal, goal: Goal, window: int, episodes: int) -> tuple[str, ...]:
    rows, per_year = len(history.excess), history.market.periods_per_year
    if not episodes:
        return (
            f"The backtest is left out: the history has {rows:,} returns, and the shortest test needs "
            f"{window + history.rows(goal.years):,} ({count(window / per_year, 'year')} to estimate from, "
            f"then {count(goal.years, 'year')} to invest).",
        )
    if goal.steps < asked.steps:
        return (
            f"The history of {count(round(rows / per_year, 1), 'year')} is too short to estimate from and "
            f"then invest for {count(asked.years, 'year')}. The backtest stops "
            f"{count(goal.years, 'year')} into the plan, and the later years are left out.",
        )
    return ()


def _method(plan: Plan, goal: Goal, starts: range, cost: float, lag: int) -> tuple[str, ...]:
    market = plan._history.market
    first, last = (date_label(market.returns.index[row]) for row in (starts[0], starts[-1]))
    when = f"starting a year apart from {first} to {last}" if len(starts) > 1 else f"starting on {first}"
    delay = (
        f"{count(lag, 'row')} of the history after the decision" if lag else "at the prices that prompted it"
    )
    notes = [
        f"{count(len(starts), 'episode')} of {count(goal.years, 'year')}, {when}. Estimates are "
        f"made anew each year from the {count(starts.start / market.periods_per_year, 'year')} before.",
        f"Each trade costs {100 * cost:g}% and is made {delay}. Holdings drift between trades.",
        "All strategies share dates, costs and cash flows. 60/40 is 60% equal weight and 40% cash. Static "
        "Markowitz has the plan's estimates, limits and target return, but takes no notice of wealth.",
    ]
    if len(starts) > 1 and goal.years > 1:
        separate = (len(starts) - 1) // math.ceil(goal.years) + 1
        notes.append(f"Episodes overlap, so they are worth only {count(separate, 'separate trial')}.")
    if plan._rule.gain.source != "exact":
        notes.append(
            f"The {plan._rule.gain.source} gain has seen later returns, so the test uses the exact solver."
        )
    return tuple(notes)
