"""Follow a strategy through simulated futures."""

from collections.abc import Iterator

import numpy as np

from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.strategies.frontiers import Frontier
from tsallis_torch.portfolio.strategies.protocol import Strategy, Today


def simulate(model: MarketModel, strategy: Strategy, goal: Goal) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield every path's wealth and its withdrawals left unpaid, each (paths,), at each date from today on.

    Every strategy and goal meets the same draws, so that they compare cleanly.
    """
    paths, rng = model.path_count(goal), np.random.default_rng(model.seed)
    wealth, unpaid, returns = np.full(paths, float(goal.wealth)), np.zeros(paths), None
    yield wealth, unpaid
    for step, cash in enumerate(model.cash.growth(goal, paths, np.random.default_rng([model.seed, 2]))):
        usual = np.average(cash, weights=np.abs(wealth) + 1e-300) if model.cash.varies else cash[0]
        stake, frontier, risk_tolerance = strategy.choose(Today(goal, step, float(usual)), wealth - unpaid)
        if returns is None or returns.frontier is not frontier:
            returns = _Returns(model, frontier, paths)
        wealth = cash * wealth + returns.earnings(stake, risk_tolerance, rng)
        paid = model.limits.pay(wealth, goal.flow)
        wealth, unpaid = wealth + paid, unpaid + (paid - goal.flow)
        yield wealth, unpaid


class _Returns:
    """The excess returns of a frontier's mixes. Blending two costs the same for any number of assets."""

    def __init__(self, model: MarketModel, frontier: Frontier, paths: int) -> None:
        estimates, mixes = model.estimates, frontier.table[1]
        self.frontier, mean = frontier, mixes @ estimates.mean
        self._shocks = np.ascontiguousarray(estimates.outcomes(mixes) - mean)
        self._means = np.tile(mean, (paths, 1))
        if estimates.guarded:  # Each future keeps a mean of its own, drawn from the posterior.
            self._means += estimates.mean_errors(mixes, paths, np.random.default_rng([model.seed, 3]))

    def earnings(self, stake: np.ndarray, risk_tolerance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return what each path earns over cash in one step."""
        below, above, share = self.frontier.locate(risk_tolerance)

        def blend(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
            low, high = table.take(rows * table.shape[1] + below), table.take(rows * table.shape[1] + above)
            return stake * (low + share * (high - low))

        luck = blend(self._shocks, rng.integers(len(self._shocks), size=len(stake)))
        # Scale the gains and losses to cancel, as over endless paths. The mean then has no noise.
        luck -= np.abs(luck) * (luck.sum() / max(np.abs(luck).sum(), 1e-300))
        return blend(self._means, np.arange(len(stake))) + luck
