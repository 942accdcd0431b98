"""Follow a strategy through simulated futures, and tally what paths come to."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import ROUND_OFF, Goal
from tsallis_torch.portfolio.request.limits import Limits
from tsallis_torch.portfolio.strategies.frontiers import Frontier
from tsallis_torch.portfolio.strategies.protocol import Choice, Strategy, Today, spent

_PATHS_FOLLOWED_BY_ASSET = 128
_FLOOR_TOLERANCE = 0.005  # A smaller share below the floor is the error of the rule's grid.


class Paths(NamedTuple):
    """On one date: wealth, the withdrawals unpaid so far, and the last step's flexible one, each (paths,)."""

    wealth: np.ndarray
    unpaid: np.ndarray
    spent: np.ndarray

    @staticmethod
    def at_start(goal: Goal, paths: int) -> "Paths":
        return Paths(np.full(paths, float(goal.wealth)), np.zeros(paths), np.zeros(paths))

    def next(self, grown: np.ndarray, due: np.ndarray, spent: np.ndarray, limits: Limits) -> "Paths":
        """Return the next date's, once its flows are paid. Under limits, withdrawals end with the money."""
        paid = due if limits.unlimited else np.maximum(due, -grown.clip(0))
        return Paths(grown + paid, self.unpaid + (paid - due), spent)


def simulate(model: MarketModel, strategy: Strategy, goal: Goal) -> Iterator[Paths]:
    """Yield the paths at each date from today on.

    Every strategy and goal meets the same draws, so that they compare cleanly.
    """
    count = model.path_count(goal)
    rng = np.random.default_rng(model.seed)
    returns_of = lru_cache(1)(partial(_Returns, model, count))
    turnover = _Turnover(model)
    prices = np.ones(count)
    paths = Paths.at_start(goal, count)
    yield paths
    for step, (cash, rise) in enumerate(model.cash.futures(goal, count, [model.seed, 2])):
        usual = np.average(cash, weights=np.abs(paths.wealth) + 1e-300) if model.cash.varies else cash[0]
        today = Today(goal, step, float(usual))
        spending = spent(strategy, today, paths.wealth)
        wealth = paths.wealth - spending
        choice = strategy.choose(today, wealth - paths.unpaid * (wealth <= 0))
        returns = returns_of(choice.frontier)
        place = choice.frontier.locate(choice.risk_tolerance)
        scenarios = rng.integers(returns.scenario_count, size=count)
        grown = cash * wealth + returns.earnings(choice.stake, place, scenarios)
        if model.cost:
            costs = model.cost * cash * turnover.volume(choice, place, scenarios, cash)
            # A path that has sold everything and spent it all has nothing to pay with, and owes nothing.
            grown -= costs if model.borrows(goal) else np.minimum(costs, cash * wealth.clip(0))
        prices = prices * rise
        paths = paths.next(grown, goal.due(step + 1, prices), spending, model.limits)
        yield paths


Place = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The two mixes that each path blends, and the share of the second."""


class _Returns:
    """The excess returns of a frontier's mixes. Blending two costs the same for any number of assets."""

    def __init__(self, model: MarketModel, paths: int, frontier: Frontier) -> None:
        estimates = model.estimates
        mixes = frontier.table[1]
        mean = mixes @ estimates.mean
        self._shocks = np.ascontiguousarray(estimates.outcomes(mixes) - mean)
        self.scenario_count = len(self._shocks)
        self._means = np.tile(mean, (paths, 1))
        if estimates.guarded:  # Each future keeps a mean of its own, drawn from the posterior.
            self._means += estimates.mean_errors(mixes, paths, np.random.default_rng([model.seed, 3]))

    def earnings(self, stake: np.ndarray, place: Place, scenarios: np.ndarray) -> np.ndarray:
        """Return what each path earns over cash in one step."""
        below, above, share = place

        def blend(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
            low, high = table.take(rows * table.shape[1] + below), table.take(rows * table.shape[1] + above)
            return stake * (low + share * (high - low))

        luck = blend(self._shocks, scenarios)
        # Scale the gains and losses to cancel, as over endless paths. The mean then has no noise.
        luck -= np.abs(luck) * (luck.sum() / max(np.abs(luck).sum(), 1e-300))
        return blend(self._means, np.arange(len(stake))) + luck


class _Turnover:
    """What each path buys and sells. To follow every asset on every path would cost more than the forecast.

    A few paths are followed asset by asset. They give the share of holdings that changes hands in each step,
    and every path trades that share of its own.
    """

    def __init__(self, model: MarketModel) -> None:
        self._estimates = model.estimates
        self._held = np.zeros(1) if model.held is None else model.held
        self._gross = np.abs(self._held).sum(keepdims=True)

    def volume(self, choice: Choice, place: Place, scenarios: np.ndarray, cash: np.ndarray) -> np.ndarray:
        """Return the amount traded on each path to reach `choice`, and let the holdings drift for a step."""
        few = slice(_PATHS_FOLLOWED_BY_ASSET)
        mixes = choice.frontier.table[1]
        below, above, share = place
        low, high = mixes[below[few]], mixes[above[few]]
        wanted = choice.stake[few, None] * (low + share[few, None] * (high - low))
        gross = np.abs(choice.stake) * np.abs(mixes).sum(1)[np.where(share > 0, above, below)]
        exposed = gross + self._gross
        traded = np.abs(wanted - self._held).sum() / max(exposed[few].sum(), 1e-300)
        self._held = wanted * (cash[few, None] + self._estimates.asset_outcomes[scenarios[few]])
        self._gross = gross
        return traded * exposed


class Tally:
    """What some paths come to, be they simulated futures or past episodes.

    With a life expectancy, a mishap counts by the chance of living to it.

    Attributes:
        ruined: Where the money has run out.
        lasting: The share of paths where it has not, at each date.
        lowest: The flexible withdrawal's lowest yearly rate so far, as each year of spending ends.
    """

    def __init__(self, goal: Goal, dates: Iterable[Paths]) -> None:
        self._goal = goal
        self._nothing = ROUND_OFF * goal.scale[-1]
        self._last = Paths.at_start(goal, 1)
        self.ruined = np.zeros(1, dtype=bool)
        self.lasting: list[float] = []
        self.lowest: list[np.ndarray] = []
        self._alive: list[float] = []  # The chance of living into each year of spending.
        # The weight of each path's first ruin, first miss of anything, and first year below the floor.
        self._outlived, self._missed, self._below_floor = np.zeros((3, 1))
        self._unpaid, self._utility, self._total = np.zeros((3, 1))
        for step, paths in enumerate(dates):
            self._add(step, paths)

    def _add(self, step: int, paths: Paths) -> None:
        goal = self._goal
        # To have no money is no ruin on a date when none is needed.
        needed = step and goal.path[step] > self._nothing
        gone = paths.wealth <= 0 if needed else paths.wealth < -self._nothing
        unpaid = paths.unpaid > self._nothing
        self.ruined = self.ruined | gone | unpaid
        self._outlived = np.maximum(self._outlived, goal.survival[step] * self.ruined)
        self._missed = np.maximum(self._missed, goal.shortfall_weights[step] * unpaid)
        self._unpaid = self._unpaid + goal.shortfall_weights[step] * (paths.unpaid - self._last.unpaid)
        self._last = paths
        if step and goal.spending_years[step - 1]:
            self._add_spending(step - 1, paths.spent)
        self.lasting.append(1 - self.ruined.mean())

    def _add_spending(self, step: int, spent: np.ndarray) -> None:
        goal = self._goal
        alive = goal.survival[step]
        years = goal.spending_years[step]
        rate = spent / years
        if not self.lowest or step % math.ceil(goal.steps_per_year) == 0:
            self.lowest.append(self.lowest[-1] if self.lowest else rate)
            self._alive.append(alive)
        self.lowest[-1] = np.minimum(self.lowest[-1], rate)
        self.ruined |= rate <= self._nothing
        self._outlived = np.maximum(self._outlived, alive * self.ruined)
        below = rate < goal.floor * (1 - _FLOOR_TOLERANCE)
        self._below_floor = np.maximum(self._below_floor, alive * below)
        self._unpaid += alive * below * (goal.floor * years - spent)
        self._total = self._total + alive * spent
        utility = _utility((rate / goal.scale[-1]).clip(ROUND_OFF), goal.risk_aversion)
        self._utility = self._utility + alive * years * utility

    def figures(self) -> dict[str, float]:
        """Return final wealth and the risks on the way. The `mean_shortfall` is over all paths."""
        goal = self._goal
        wealth = self._last.wealth
        short = np.maximum(goal.path[-1] - wealth, 0)
        short *= short > self._nothing
        weight = goal.shortfall_weights[-1]
        missed = np.maximum(self._missed, self._below_floor).clip(weight * (short > 0))
        p05, median = np.quantile(wealth, [0.05, 0.5])
        found = {"mean": wealth.mean(), "std": wealth.std(), "p05": p05, "median": median}
        found["shortfall_chance"] = missed.mean()
        found["mean_shortfall"] = ((self._unpaid + weight * short) * (missed > 0)).mean()
        found["ruin_chance"] = self.ruined.mean()
        if goal.life is not None:
            found["outliving_chance"] = self._outlived.mean()
        if years := goal.survival[:-1] @ goal.spending_years:
            found["worth"] = goal.scale[-1] * _level(self._utility.mean() / years, goal.risk_aversion)
            found["median_spending"] = np.median(self._total) / years
            last_year = np.repeat(-np.diff(self._alive, append=0), len(wealth))  # The chance that it is.
            found["low_spending"] = np.quantile(
                np.ravel(self.lowest), 0.05, weights=last_year, method="inverted_cdf"
            )
            found["floor_chance"] = self._below_floor.mean()
        return {name: float(value) for name, value in found.items()}


def _utility(spending: np.ndarray, aversion: float) -> np.ndarray:
    """Return power utility, up to a factor that `_level` does not need."""
    return np.log(spending) if aversion == 1 else spending ** (1 - aversion)


def _level(utility: float, aversion: float) -> float:
    return np.exp(utility) if aversion == 1 else utility ** (1 / (1 - aversion))
