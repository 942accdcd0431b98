"""Replay a plan's method on rolling episodes of the past, beside three simpler strategies."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import AccuracyWarning, collecting, warn
from tsallis_torch.portfolio.beliefs.history import History, date_label
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.episode import Episode, run_episode
from tsallis_torch.portfolio.simulation.forecast import shortfall
from tsallis_torch.portfolio.strategies.protocol import Strategy, Today, amounts
from tsallis_torch.portfolio.strategies.registry import BASELINES, OBJECTIVES
from tsallis_torch.portfolio.strategies.user import ShareFunction, UserStrategy
from tsallis_torch.portfolio.trades import DEFAULT_COST, check_cost

_LONGEST_WINDOW_YEARS = 20
_SHORTEST_WINDOW_YEARS = 2
_SHORTEST_WINDOW_ROWS = 8
_PATHS_PER_REFIT = 1_000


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


def backtest(
    plan: Plan,
    *,
    cost: float = DEFAULT_COST,
    lag: int = 0,
    strategies: Mapping[str, ShareFunction] | None = None,
) -> Backtest:
    """Start the plan afresh in each past year, knowing only what was known then, and refit it yearly.

    Args:
        plan: Gives the history, the goal and the limits. Its estimates and its gain have seen the whole
            history, so they are not used.
        cost: The fee on each amount bought or sold, as a fraction.
        lag: The rows of the history that pass between a decision and its trade.
        strategies: Your own, by name; each adds a row. f(past, wealth, year) gets a DataFrame of the returns
            before the decision, and the years into the episode. It gives shares of wealth by asset, in
            order or by name. The plan's limits do not bind it.
    """
    check_cost(cost)
    if not (lag >= 0 and lag % 1 == 0):
        raise ValueError(f"A lag of {lag} is no count of rows; give a whole number, 0 or more.")
    past, lag = plan.past, int(lag)
    goal, window = _fit_to_history(past, plan.goal)
    offsets = np.floor(np.arange(goal.steps + 1) * past.rows_per_step + 0.5).astype(int)
    starts = range(window, len(past.excess) - offsets[-1] + 1, max(past.rows(1), 1))
    with collecting() as messages:
        _warn_if_short(past, plan.goal, goal, window, len(starts))
    warnings = tuple(messages.warnings)
    if not starts:
        return Backtest(cost, lag, warnings=warnings)
    if lag >= offsets[-1]:
        raise ValueError(
            f"A lag of {lag} rows outlasts an episode of {offsets[-1]} rows; give a shorter one."
        )

    own = [UserStrategy(name, f, past.market.returns) for name, f in (strategies or {}).items()]
    names, limits = ["plan", *BASELINES, *(strategies or {})], plan.model.limits
    if len({*names, "target"}) <= len(names):
        raise ValueError(f"The names 'target', 'plan' and {list(BASELINES)} are taken; choose another.")
    # Overlapping episodes share their refits. Older ones are dropped, as each holds n-by-n matrices.
    refit = lru_cache(math.ceil(goal.years) + 2)(partial(_fit, plan, goal, window))

    def decide(step: int, row: int, wealth: np.ndarray) -> np.ndarray:
        year = int(step / goal.steps_per_year) + 1
        report(f"backtest episode {len(runs) + 1} of {len(starts)}, year {year}")
        today = Today(goal, step, goal.per_step(past.cash_before(row).real_rate), row)
        fitted = [*refit(row - (row - window) % starts.step), *own]
        return np.array([amounts(one, today, money) for one, money in zip(fitted, wealth, strict=True)])

    runs: list[Episode] = []
    for start in starts:
        runs.append(run_episode(past, goal, limits, decide, len(names), start + offsets, cost, lag))
    dates = past.market.returns.index

    def by_start(table: Callable[..., pd.DataFrame], *known: Any) -> pd.DataFrame:
        return pd.concat({dates[run.rows[0]]: table(run, *known, names) for run in runs}, names=["start"])

    episodes = by_start(_score, goal).swaplevel().sort_index()
    return Backtest(
        cost=cost,
        lag=lag,
        years=goal.years,
        summary=_summarise(episodes, goal, names),
        episodes=episodes,
        wealth=by_start(_wealth_table, goal),
        holdings=by_start(_holdings_table, dates, plan.holdings.index).reorder_levels([2, 0, 1]).sort_index(),
        notes=_method(plan, goal, starts, cost, lag),
        warnings=warnings,
    )


def _fit(plan: Plan, goal: Goal, window: int, row: int) -> list[Strategy]:
    """Return the plan's strategy and the baselines, as fitted on the `window` rows before `row`.

    Each is solved for the whole goal, as if starting on target, so that every episode can share it.
    """
    past, rows, cash = plan.past, slice(row - window, row), plan.past.cash_before(row)
    model = replace(
        plan.model,
        estimates=past.estimates(rows, cash),
        cash=cash,
        paths=_PATHS_PER_REFIT,
        given_gain=None,
        rate_volatility=past.rate_volatility(rows),
        usual_rate=(1 + past.real_rates[rows].mean()) ** past.market.periods_per_year - 1,
    )
    return [build(model, goal) for build in (OBJECTIVES[plan.objective], *BASELINES.values())]


def _fit_to_history(past: History, goal: Goal) -> tuple[Goal, int]:
    """Return the goal of an episode, cut short if the history is, and the rows of the estimation window."""
    rows = len(past.excess)
    shortest = max(past.rows(_SHORTEST_WINDOW_YEARS), _SHORTEST_WINDOW_ROWS)
    if past.window is not None:
        shortest = past.rows(past.window)
    if rows < shortest + past.rows(goal.years):
        # Half of what is left leaves room for several episodes.
        years = max((rows - shortest) // (2 * past.market.periods_per_year), 1)
        goal = replace(goal, steps=min(max(round(years * goal.steps_per_year), 1), goal.steps))
    if past.window is not None:
        return goal, shortest
    spare_years = rows / past.market.periods_per_year - goal.years
    return goal, max(past.rows(min(spare_years // 2, _LONGEST_WINDOW_YEARS)), shortest)


def _score(run: Episode, goal: Goal, names: list[str]) -> pd.DataFrame:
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
        "unpaid": run.unpaid,
        "ruined": (run.wealth[1:] <= 0).any(0),
    }
    return pd.DataFrame(scores, pd.Index(names, name="strategy"))


def _summarise(episodes: pd.DataFrame, goal: Goal, names: list[str]) -> pd.DataFrame:
    rows = {}
    for strategy in names:
        own = episodes.loc[strategy]
        chance, size = shortfall((own["final_wealth"] - own["unpaid"]).to_numpy(), goal.path[-1])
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


def _wealth_table(run: Episode, goal: Goal, names: list[str]) -> pd.DataFrame:
    years = pd.Index(np.arange(goal.steps + 1) / goal.steps_per_year, name="year")
    return pd.DataFrame(run.wealth, years, names).assign(target=goal.path)


def _holdings_table(run: Episode, dates: pd.Index, assets: pd.Index, names: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([dates[run.trade_rows], names], names=["date", "strategy"])
    return pd.DataFrame(run.holdings.reshape(len(index), -1), index, assets)


def _warn_if_short(past: History, asked: Goal, goal: Goal, window: int, episodes: int) -> None:
    rows = len(past.excess)
    per_year = past.market.periods_per_year
    if not episodes:
        warn(
            f"The backtest is left out: the history has {rows:,} returns, and the shortest test needs "
            f"{window + past.rows(goal.years):,} ({counted(window / per_year, 'year')} to estimate from, "
            f"then {counted(goal.years, 'year')} to invest).",
            AccuracyWarning,
        )
    elif goal.steps < asked.steps:
        warn(
            f"The history of {counted(round(rows / per_year, 1), 'year')} is too short to estimate from and "
            f"then invest for {counted(asked.years, 'year')}. The backtest stops "
            f"{counted(goal.years, 'year')} into the plan, and the later years are left out.",
            AccuracyWarning,
        )


def _method(plan: Plan, goal: Goal, starts: range, cost: float, lag: int) -> tuple[str, ...]:
    market = plan.past.market
    first, last = (date_label(market.returns.index[row]) for row in (starts[0], starts[-1]))
    when = f"starting a year apart from {first} to {last}" if len(starts) > 1 else f"starting on {first}"
    made = (
        f"{counted(lag, 'row')} of the history after the decision"
        if lag
        else "at the prices that prompted it"
    )
    notes = [
        f"{counted(len(starts), 'episode')} of {counted(goal.years, 'year')}, {when}. Estimates are "
        f"made anew each year from the {counted(starts.start / market.periods_per_year, 'year')} before.",
        f"Each trade costs {100 * cost:g}% and is made {made}. Holdings drift between trades.",
        "All strategies share dates, costs and cash flows. 60/40 is 60% equal weight and 40% cash. Static "
        "Markowitz has the plan's estimates, limits and target return, but takes no notice of wealth.",
    ]
    if len(starts) > 1 and goal.years > 1:
        separate = (len(starts) - 1) // math.ceil(goal.years) + 1
        notes.append(f"Episodes overlap, so they are worth only {counted(separate, 'separate trial')}.")
    if (source := plan.model.gain.source) != "exact":
        notes.append(f"The {source} gain has seen later returns, so the test uses the exact solver.")
    if plan.returns["given"].any():
        notes.append("Your expected returns were not known in the past, so the test uses its own estimates.")
    if plan.past.in_todays_money:
        notes.append("Wealth, the target and the flows are in the money of each episode's first day.")
    return tuple(notes)
