"""Follow a strategy through simulated futures."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.strategies.frontiers import Frontier
from tsallis_torch.portfolio.strategies.protocol import Choice, Strategy, Today, spent

_PATHS_FOLLOWED_BY_ASSET = 128


class Paths(NamedTuple):
    """On one date: wealth, the withdrawals unpaid so far, and the last step's flexible one, each (paths,)."""

    wealth: np.ndarray
    unpaid: np.ndarray
    spent: np.ndarray


def simulate(model: MarketModel, strategy: Strategy, goal: Goal) -> Iterator[Paths]:
    """Yield the paths at each date from today on.

    Every strategy and goal meets the same draws, so that they compare cleanly.
    """
    paths = model.path_count(goal)
    rng = np.random.default_rng(model.seed)
    wealth = np.full(paths, float(goal.wealth))
    unpaid = np.zeros(paths)
    returns = None
    turnover = _Turnover(model)
    prices = np.ones(paths)
    yield Paths(wealth, unpaid, np.zeros(paths))
    for step, (cash, rise) in enumerate(
        model.cash.futures(goal, paths, np.random.default_rng([model.seed, 2]))
    ):
        usual = np.average(cash, weights=np.abs(wealth) + 1e-300) if model.cash.varies else cash[0]
        today = Today(goal, step, float(usual))
        spending = spent(strategy, today, wealth)
        wealth = wealth - spending
        choice = strategy.choose(today, wealth - unpaid * (wealth <= 0))
        if returns is None or returns.frontier is not choice.frontier:
            returns = _Returns(model, choice.frontier, paths)
        place = choice.frontier.locate(choice.risk_tolerance)
        scenarios = rng.integers(returns.scenario_count, size=paths)
        grown = cash * wealth + returns.earnings(choice.stake, place, scenarios)
        if model.cost:
            costs = model.cost * cash * turnover.volume(choice, place, scenarios, cash)
            # A path that has sold everything and spent it all has nothing to pay with, and owes nothing.
            borrows = model.limits.unlimited and not goal.flexible
            grown -= costs if borrows else np.minimum(costs, cash * wealth.clip(0))
        prices = prices * rise
        due = goal.due(step + 1, prices)
        paid = model.limits.pay(grown, due)
        wealth = grown + paid
        unpaid = unpaid + (paid - due)
        yield Paths(wealth, unpaid, spending)


Place = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The two mixes that each path blends, and the share of the second."""


class _Returns:
    """The excess returns of a frontier's mixes. Blending two costs the same for any number of assets."""

    def __init__(self, model: MarketModel, frontier: Frontier, paths: int) -> None:
        estimates = model.estimates
        mixes = frontier.table[1]
        mean = mixes @ estimates.mean
        self.frontier = frontier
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
