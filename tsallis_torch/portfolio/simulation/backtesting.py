"""Replay a plan's method on rolling episodes of the past, beside simpler strategies."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted
from tsallis_torch._common.progress import report
from tsallis_torch.portfolio.beliefs.history import History, date_label
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.request.limits import percent
from tsallis_torch.portfolio.request.mixes import CURRENT
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.episode import Episode, lasting_amounts
from tsallis_torch.portfolio.simulation.futures import Paths, Tally
from tsallis_torch.portfolio.strategies.baselines import (
    SPENDING_RULES,
    ShareFunction,
    UserStrategy,
    peers,
    spending_as,
)
from tsallis_torch.portfolio.strategies.protocol import Strategy
from tsallis_torch.portfolio.strategies.registry import BASELINES, find_objective
from tsallis_torch.portfolio.trades import check_trading

_LONGEST_WINDOW_YEARS = 20
_SHORTEST_WINDOW_YEARS = 2
_SHORTEST_WINDOW_ROWS = 8
_PATHS_PER_REFIT = 1_000
_SPENDING_FIGURES = ("worth", "median_spending", "low_spending", "floor_chance")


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
    check_trading(cost, tolerance)
    if not (lag >= 0 and lag % 1 == 0):
        raise ValueError(f"A lag of {lag} is no count of rows; give a whole number, 0 or more.")
    plan = replace(plan, cost=cost, tolerance=tolerance)
    goal, window = _fit_to_history(plan.past, plan.goal)
    rows = plan.past.episode_rows(goal.steps, window)
    found = Backtest(cost, int(lag), warnings=tuple(_cautions(plan, goal, window, len(rows))))
    if not (safe := lasting_amounts(plan)).empty:
        found = replace(found, safe_amounts=safe.min(), worst_starts=safe.idxmin())
    if not len(rows):
        return found
    if lag >= (length := rows[0, -1] - window):
        raise ValueError(
            f"A lag of {found.lag} rows outlasts an episode of {length} rows; give a shorter one."
        )

    own = _own_strategies(plan, strategies or {})
    # Overlapping episodes share their refits. Older ones are dropped, as each holds n-by-n matrices.
    refit = lru_cache(math.ceil(goal.years) + 2)(partial(_fit, plan, goal, own, window))
    runs: dict[Any, Episode] = {}

    def fitted(row: int) -> dict[str, Strategy]:
        years, rest = divmod(row - window, plan.past.rows_per_year)
        report(f"backtest episode {len(runs) + 1} of {len(rows)}, year {years - len(runs) + 1}")
        return refit(row - rest)

    def by_start(table: Callable[[Episode], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat({start: table(run) for start, run in runs.items()}, names=["start"])

    for own_rows in rows:
        runs[plan.past.start_of(own_rows[0])] = Episode(plan, goal, own_rows, found.lag, fitted)
    scores = by_start(Episode.scores)
    return replace(
        found,
        years=goal.years,
        summary=_summary(scores, runs.values(), goal),
        episodes=scores.swaplevel().sort_index(),
        wealth=by_start(Episode.wealth),
        holdings=by_start(Episode.holdings).reorder_levels([2, 0, 1]).sort_index(),
        spending=by_start(Episode.spending),
        notes=tuple(_method(plan, goal, list(runs), window, found.lag)),
    )


def _own_strategies(plan: Plan, functions: Mapping[str, ShareFunction]) -> dict[str, Strategy]:
    """Return those that are never refitted. Current holdings were not asked for, so their name gives way."""
    taken = ["target", "plan", *BASELINES, *(name for name in plan.mixes if name != CURRENT)]
    taken += SPENDING_RULES if plan.goal.flexible else ()
    if set(taken) & set(functions):
        raise ValueError(f"The names {taken} are taken; choose another.")
    users = {name: UserStrategy(name, f, plan.past.market.returns) for name, f in functions.items()}
    return peers(plan.goal, plan.mixes, plan.usual_mix) | users


def _fit(plan: Plan, goal: Goal, own: dict[str, Strategy], window: int, row: int) -> dict[str, Strategy]:
    """Return every strategy by name, as fitted on the `window` rows before `row`.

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
        usual_rate=past.mean_real_rate(rows),
    )
    # An episode that stops early must not spend everything by then.
    goal = replace(plan.goal if goal.flexible else goal, log_prices=cash.log_prices)
    rule = find_objective(plan.objective).build(model, goal)
    baselines = {} if goal.flexible else {name: build(model, goal) for name, build in BASELINES.items()}
    return {"plan": rule, **baselines} | {name: spending_as(rule, one) for name, one in own.items()}


def _summary(scores: pd.DataFrame, runs: Iterable[Episode], goal: Goal) -> pd.DataFrame:
    rows = {}
    dates = np.stack([run.dates for run in runs], axis=-1)
    for column, (strategy, own) in enumerate(scores.groupby("strategy", sort=False)):
        tally = Tally(goal, [Paths(*date) for date in dates[:, :, column]])
        figures = tally.figures()
        # The worst episode spent the least in some year, or else missed the most.
        merit = tally.lowest[-1] if tally.lowest else own["final_wealth"] - own["unpaid"]
        chance = figures["shortfall_chance"]
        rows[strategy] = {
            "rms_gap": own["rms_gap"].mean(),
            "median_final_gap": own["final_gap"].median(),
            "p10_final_gap": own["final_gap"].quantile(0.1),
            "worst_final_gap": own["final_gap"].min(),
            "worst_start": own.index[np.argmin(merit)][0],
            "shortfall_chance": chance,
            "shortfall_gap": figures["mean_shortfall"] / (chance or 1) / goal.scale[-1],
            "ruin_chance": own["ruined"].mean(),
            "max_drawdown": own["max_drawdown"].max(),
            "turnover": own["turnover"].mean(),
            "mean_exposure": own["mean_exposure"].mean(),
            "max_exposure": own["max_exposure"].max(),
            **{name: figures[name] for name in _SPENDING_FIGURES if name in figures},
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")


def _fit_to_history(past: History, goal: Goal) -> tuple[Goal, int]:
    """Return the goal of an episode, cut short if the history is, and the rows of the estimation window."""
    rows = len(past.excess)
    shortest = max(past.rows(_SHORTEST_WINDOW_YEARS), _SHORTEST_WINDOW_ROWS)
    if past.window is not None:
        shortest = past.rows(past.window)
    if rows < shortest + past.rows(goal.years):
        # Half of what is left leaves room for several episodes.
        years = max((rows - shortest) // (2 * past.market.periods_per_year), 1)
        steps = min(max(round(years * goal.steps_per_year), 1), goal.steps)
        goal = replace(
            goal, steps=steps, final_amount=None if goal.final_amount is None else goal.path[steps]
        )
    if past.window is not None:
        return goal, shortest
    spare_years = rows / past.market.periods_per_year - goal.years
    return goal, max(past.rows(min(spare_years // 2, _LONGEST_WINDOW_YEARS)), shortest)


def _cautions(plan: Plan, goal: Goal, window: int, episodes: int) -> Iterator[str]:
    rows = len(plan.past.excess)
    per_year = plan.past.market.periods_per_year
    if not episodes:
        yield (
            f"The backtest is left out: the history has {rows:,} returns, and the shortest test needs "
            f"{window + plan.past.rows(goal.years):,} ({counted(window / per_year, 'year')} to estimate "
            f"from, then {counted(goal.years, 'year')} to invest)."
        )
    elif goal.steps < plan.goal.steps:
        yield (
            f"The history of {counted(round(rows / per_year, 1), 'year')} is too short to estimate from and "
            f"then invest for {counted(plan.years, 'year')}. The backtest stops "
            f"{counted(goal.years, 'year')} into the plan, and the later years are left out."
        )


def _method(plan: Plan, goal: Goal, starts: list[Any], window: int, lag: int) -> Iterator[str]:
    first, last = date_label(starts[0]), date_label(starts[-1])
    when = f"starting a year apart from {first} to {last}" if len(starts) > 1 else f"starting on {first}"
    yield (
        f"{counted(len(starts), 'episode')} of {counted(goal.years, 'year')}, {when}. Estimates are "
        f"made anew each year from the {counted(window / plan.past.market.periods_per_year, 'year')} before."
    )
    made = (
        f"{counted(lag, 'row')} of the history after the decision"
        if lag
        else "at the prices that prompted it"
    )
    yield f"Each trade costs {percent(plan.cost)} and is made {made}. Holdings drift between trades."
    if not goal.flexible:
        yield (
            "All strategies share dates, costs and cash flows. 60/40 is 60% equal weight and 40% cash. "
            "Static Markowitz has the plan's estimates, limits and target, but takes no notice of wealth."
        )
    if plan.tolerance:
        yield f"An asset that is off its share by under {percent(plan.tolerance)} of wealth is left alone."
    if len(starts) > 1 and goal.years > 1:
        separate = (len(starts) - 1) // math.ceil(goal.years) + 1
        yield f"Episodes overlap, so they are worth only {counted(separate, 'separate trial')}."
    if (source := plan.model.gain.source) != "exact":
        yield f"The {source} gain has seen later returns, so the test uses the exact solver."
    if plan.returns["given"].any():
        yield "Your expected returns were not known in the past, so the test uses its own estimates."
    if plan.solved is not None:
        yield "Every episode pays the amount that was solved for today, from the whole history."
    if plan.past.in_todays_money:
        yield "Wealth, the target and the flows are in the money of each episode's first day."
