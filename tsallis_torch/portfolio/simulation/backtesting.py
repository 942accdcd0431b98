"""Replay a plan's method on rolling episodes of the past, beside simpler strategies."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import AccuracyWarning, collecting, warn
from tsallis_torch.portfolio.beliefs.history import History, date_label
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.request.mixes import CURRENT
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.episode import Episode, run_episode
from tsallis_torch.portfolio.simulation.safe_amounts import drawn_flows, lasting_amounts
from tsallis_torch.portfolio.simulation.scores import (
    holdings_table,
    score,
    spending_table,
    summarise,
    wealth_table,
)
from tsallis_torch.portfolio.strategies.baselines import (
    SPENDING_RULES,
    FixedMix,
    spending_as,
    spending_rules,
)
from tsallis_torch.portfolio.strategies.protocol import Strategy, Today, amounts, spent
from tsallis_torch.portfolio.strategies.registry import BASELINES, find_objective
from tsallis_torch.portfolio.strategies.user import ShareFunction, UserStrategy
from tsallis_torch.portfolio.trades import check_cost, check_tolerance

_LONGEST_WINDOW_YEARS = 20
_SHORTEST_WINDOW_YEARS = 2
_SHORTEST_WINDOW_ROWS = 8
_PATHS_PER_REFIT = 1_000


@dataclass(frozen=True, eq=False)
class Backtest:
    """How the plan's method and the fixed mixes fared. The tables are empty if the history is too short.

    A gap is wealth less its target, as a share of the highest target so far.

    Attributes:
        summary: One row a strategy, over all episodes.
        episodes: One row for each strategy and `start`, the date on which the episode begins.
        wealth: Each strategy's wealth and the `target`, for each `start` and `year` into the episode.
        holdings: The amounts after each trade, for each strategy, `start` and `date` of the next return.
        spending: The yearly rate of a flexible withdrawal, for each `start` and `year` into the episode.
        safe_amounts: By fixed mix, the most that the plan's withdrawal could be and last from every start
            year. It needs no estimates, so the file's first years count too.
        worst_starts: By fixed mix, the start that set that amount.
        years: The length of an episode, which a short history cuts below the plan's horizon; 0 with none.
        notes: How the test was run, a sentence each.
        warnings: What was left out, a sentence each.

    Examples:
        >>> import pandas as pd
        >>> from tsallis_torch.portfolio import Market, backtest, plan
        >>> market = Market(pd.DataFrame({"stocks": [0.25, -0.1, 0.1] * 4}), None, 1)
        >>> list(backtest(plan(market, target=0.03, years=2)).summary.index)
        ['plan', 'equal weight', '60/40', 'static Markowitz']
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
    spending: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    safe_amounts: pd.Series = field(default_factory=partial(pd.Series, dtype=float), repr=False)
    worst_starts: pd.Series = field(default_factory=partial(pd.Series, dtype=object), repr=False)


def backtest(
    plan: Plan,
    *,
    cost: float | None = None,
    lag: int = 0,
    tolerance: float | None = None,
    strategies: Mapping[str, ShareFunction] | None = None,
) -> Backtest:
    """Start the plan afresh in each past year, knowing only what was known then, and refit it yearly.

    Args:
        plan: Gives the history, the goal, the limits, the fees and the mixes to compare. Its estimates and
            its gain have seen the whole history, so they are not used.
        cost: The fee on each amount bought or sold, as a fraction. By default the plan's, or else 0.001.
        lag: The rows of the history that pass between a decision and its trade.
        tolerance: The drift that is left alone, as a share of wealth. By default the plan's.
        strategies: Your own, by name; each adds a row. f(past, wealth, year) gets a DataFrame of the returns
            before the decision, and the years into the episode. It gives shares of wealth by asset, in
            order or by name. The plan's limits do not bind it.

    Examples:
        >>> import pandas as pd
        >>> from tsallis_torch.portfolio import Market, backtest, plan
        >>> market = Market(pd.DataFrame({"stocks": [0.25, -0.1, 0.1] * 4}), None, 1)
        >>> made = plan(market, target=0.03, years=3, wealth=100, compare={"mine": {"stocks": 1}})
        >>> backtest(made, cost=0).episodes.loc["mine", "final_wealth"].round(2).tolist()
        [123.75, 123.75]
    """
    cost = plan.cost if cost is None else cost
    tolerance = plan.tolerance if tolerance is None else tolerance
    check_cost(cost)
    check_tolerance(tolerance)
    if not (lag >= 0 and lag % 1 == 0):
        raise ValueError(f"A lag of {lag} is no count of rows; give a whole number, 0 or more.")
    past = plan.past
    lag = int(lag)
    goal, window = _fit_to_history(past, plan.goal)
    offsets = _offsets(past, goal)
    starts = range(window, len(past.excess) - offsets[-1] + 1, max(past.rows(1), 1))
    with collecting() as messages:
        _warn_if_short(past, plan.goal, goal, window, len(starts))
    warnings = tuple(messages.warnings)
    if not starts:
        return _with_safe_amounts(Backtest(cost, lag, warnings=warnings), plan)
    if lag >= offsets[-1]:
        raise ValueError(
            f"A lag of {lag} rows outlasts an episode of {offsets[-1]} rows; give a shorter one."
        )

    own = _own_strategies(plan, strategies or {})
    peers = spending_rules(plan.goal, plan.usual_mix)
    names = ["plan", *(peers or BASELINES), *own]
    # Overlapping episodes share their refits. Older ones are dropped, as each holds n-by-n matrices.
    refit = lru_cache(math.ceil(goal.years) + 2)(partial(_fit, plan, goal, window))

    @cache
    def gross_rate(row: int) -> float:
        return goal.per_step(past.cash_before(row).real_rate)

    def decide(step: int, row: int, wealth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        year = int(step / goal.steps_per_year) + 1
        report(f"backtest episode {len(runs) + 1} of {len(starts)}, year {year}")
        today = Today(goal, step, gross_rate(row), row)
        fitted = [*refit(row - (row - window) % starts.step), *peers.values()]
        fitted += [spending_as(fitted[0], one) for one in own.values()]
        spending = np.concatenate([spent(one, today, wealth[[i]]) for i, one in enumerate(fitted)])
        invested = zip(fitted, wealth - spending, strict=True)
        return spending, np.array([amounts(one, today, money) for one, money in invested])

    runs: list[Episode] = []
    for start in starts:
        runs.append(
            run_episode(
                past,
                goal,
                plan.model.limits,
                decide,
                start + offsets,
                k=len(names),
                cost=cost,
                lag=lag,
                tolerance=tolerance,
            )
        )
    dates = past.market.returns.index

    def by_start(table: Callable[..., pd.DataFrame], *known: Any) -> pd.DataFrame:
        tables = {past.start_of(run.rows[0]): table(run, *known, names) for run in runs}
        return pd.concat(tables, names=["start"])

    episodes = by_start(score, goal).swaplevel().sort_index()
    found = Backtest(
        cost=cost,
        lag=lag,
        years=goal.years,
        summary=summarise(episodes, runs, goal, names),
        episodes=episodes,
        wealth=by_start(wealth_table, goal),
        holdings=by_start(holdings_table, dates, plan.holdings.index).reorder_levels([2, 0, 1]).sort_index(),
        notes=_method(plan, goal, starts, cost=cost, lag=lag, tolerance=tolerance),
        warnings=warnings,
        spending=by_start(spending_table, goal),
    )
    return _with_safe_amounts(found, plan)


def _offsets(past: History, goal: Goal) -> np.ndarray:
    """Return the rows from an episode's start to each of its dates."""
    return np.floor(np.arange(goal.steps + 1) * past.rows_per_step + 0.5).astype(int)


def _with_safe_amounts(found: Backtest, plan: Plan) -> Backtest:
    """Add what each fixed mix could pay, if the plan draws a yearly amount and the history is as long."""
    past = plan.past
    offsets = _offsets(past, plan.goal)
    starts = np.arange(0, len(past.excess) - offsets[-1] + 1, max(past.rows(1), 1))
    if not len(starts) or not drawn_flows(plan.goal):
        return found
    equal = np.full(len(plan.assets), 1 / len(plan.assets))
    mixes = {"equal weight": equal, "60/40": 0.6 * equal, **plan.mixes}
    rows = starts[:, None] + offsets
    by_mix = {name: lasting_amounts(past, plan.goal, mix, rows, found.cost) for name, mix in mixes.items()}
    table = pd.DataFrame(by_mix, [past.start_of(row) for row in starts]).rename_axis(columns="mix")
    return replace(found, safe_amounts=table.min(), worst_starts=table.idxmin())


def _own_strategies(plan: Plan, functions: Mapping[str, ShareFunction]) -> dict[str, Strategy]:
    """Return the user's mixes and functions. Current holdings were not asked for, so their name gives way."""
    taken = ["target", "plan", *BASELINES, *(name for name in plan.mixes if name != CURRENT)]
    taken += SPENDING_RULES if plan.goal.flexible else ()
    if set(taken) & set(functions):
        raise ValueError(f"The names {taken} are taken; choose another.")
    own: dict[str, Strategy] = {name: FixedMix(shares) for name, shares in plan.mixes.items()}
    return own | {name: UserStrategy(name, f, plan.past.market.returns) for name, f in functions.items()}


def _fit(plan: Plan, goal: Goal, window: int, row: int) -> list[Strategy]:
    """Return the plan's strategy and the baselines, as fitted on the `window` rows before `row`.

    Each is solved for the whole goal, as if starting on target, so that every episode can share it.
    """
    past = plan.past
    rows = slice(row - window, row)
    cash = past.cash_before(row)
    model = replace(
        plan.model,
        estimates=past.estimates(rows, cash),
        cash=cash,
        paths=_PATHS_PER_REFIT,
        given_gain=None,
        rolling=True,
        usual_rate=(1 + past.real_rates[rows].mean()) ** past.market.periods_per_year - 1,
    )
    # An episode that stops early must not spend everything by then.
    goal = replace(plan.goal if goal.flexible else goal, log_prices=cash.log_prices)
    baselines = () if goal.flexible else BASELINES.values()
    return [build(model, goal) for build in (find_objective(plan.objective).build, *baselines)]


def _fit_to_history(past: History, goal: Goal) -> tuple[Goal, int]:
    """Return the goal of an episode, cut short if the history is, and the rows of the estimation window."""
    rows = len(past.excess)
    shortest = max(past.rows(_SHORTEST_WINDOW_YEARS), _SHORTEST_WINDOW_ROWS)
    if past.window is not None:
        shortest = past.rows(past.window)
    if rows < shortest + past.rows(goal.years):
        # Half of what is left leaves room for several episodes.
        years = max((rows - shortest) // (2 * past.market.periods_per_year), 1)
        goal = goal.cut_to(min(max(round(years * goal.steps_per_year), 1), goal.steps))
    if past.window is not None:
        return goal, shortest
    spare_years = rows / past.market.periods_per_year - goal.years
    return goal, max(past.rows(min(spare_years // 2, _LONGEST_WINDOW_YEARS)), shortest)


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


def _method(
    plan: Plan, goal: Goal, starts: range, *, cost: float, lag: int, tolerance: float
) -> tuple[str, ...]:
    market = plan.past.market
    first, last = (date_label(plan.past.start_of(row)) for row in (starts[0], starts[-1]))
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
    ]
    if not goal.flexible:
        notes.append(
            "All strategies share dates, costs and cash flows. 60/40 is 60% equal weight and 40% cash. "
            "Static Markowitz has the plan's estimates, limits and target, but takes no notice of wealth."
        )
    if tolerance:
        notes.append(f"An asset that is off its share by under {100 * tolerance:g}% of wealth is left alone.")
    if len(starts) > 1 and goal.years > 1:
        separate = (len(starts) - 1) // math.ceil(goal.years) + 1
        notes.append(f"Episodes overlap, so they are worth only {counted(separate, 'separate trial')}.")
    if (source := plan.model.gain.source) != "exact":
        notes.append(f"The {source} gain has seen later returns, so the test uses the exact solver.")
    if plan.returns["given"].any():
        notes.append("Your expected returns were not known in the past, so the test uses its own estimates.")
    if plan.solved is not None:
        notes.append("Every episode pays the amount that was solved for today, from the whole history.")
    if plan.past.in_todays_money:
        notes.append("Wealth, the target and the flows are in the money of each episode's first day.")
    return tuple(notes)
