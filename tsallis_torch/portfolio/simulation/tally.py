"""What some paths come to, be they simulated futures or past episodes."""

import math

import numpy as np

from tsallis_torch.portfolio.request.goal import ROUND_OFF, Goal
from tsallis_torch.portfolio.simulation.futures import Paths

_FLOOR_TOLERANCE = 0.005  # A smaller share below the floor is the error of the rule's grid.


class Tally:
    """Follows paths date by date. With a life expectancy, a mishap counts by the chance of living to it.

    Attributes:
        ruined: Where the money has run out so far.
        rate: The flexible withdrawal's yearly rate in the last step.
        lowest: The lowest such rate so far, as each year of spending ends.
    """

    def __init__(self, goal: Goal, paths: int) -> None:
        self._goal = goal
        self._step = -1
        self._nothing = ROUND_OFF * goal.scale[-1]
        self.ruined = np.zeros(paths, dtype=bool)
        self.rate = np.zeros(paths)
        self.lowest: list[np.ndarray] = []
        self._alive: list[float] = []  # The chance of living into each year of spending.
        self._last = Paths(*np.zeros((3, paths)))
        # The weight of each path's first ruin, first miss of anything, and first year below the floor.
        self._outlived, self._missed, self._below_floor = np.zeros((3, paths))
        self._unpaid, self._utility, self._total = np.zeros((3, paths))
        self._years = 0.0

    def add(self, paths: Paths) -> None:
        """Take in the next date, from today on."""
        goal = self._goal
        self._step = step = self._step + 1
        # To have no money is no ruin on a date when none is needed.
        needed = step and goal.path[step] > self._nothing
        gone = paths.wealth <= 0 if needed else paths.wealth < -self._nothing
        unpaid = paths.unpaid > self._nothing
        self.ruined |= gone | unpaid
        self._outlived = np.maximum(self._outlived, goal.survival[step] * self.ruined)
        self._missed = np.maximum(self._missed, goal.shortfall_weights[step] * unpaid)
        self._unpaid += goal.shortfall_weights[step] * (paths.unpaid - self._last.unpaid)
        self._last = paths
        if step and goal.spending_years[step - 1]:
            self._add_spending(step - 1, paths.spent)

    def _add_spending(self, step: int, spent: np.ndarray) -> None:
        goal = self._goal
        alive = goal.survival[step]
        self.rate = spent / goal.spending_years[step]
        if not self.lowest or step % math.ceil(goal.steps_per_year) == 0:
            self.lowest.append(self.lowest[-1] if self.lowest else self.rate)
            self._alive.append(alive)
        self.lowest[-1] = np.minimum(self.lowest[-1], self.rate)
        self.ruined |= self.rate <= self._nothing
        self._outlived = np.maximum(self._outlived, alive * self.ruined)
        below = self.rate < goal.floor * (1 - _FLOOR_TOLERANCE)
        self._below_floor = np.maximum(self._below_floor, alive * below)
        self._unpaid += alive * below * (goal.floor * goal.spending_years[step] - spent)
        years = alive * goal.spending_years[step]
        self._years += years
        self._total += years * self.rate
        self._utility += years * _utility((self.rate / goal.scale[-1]).clip(ROUND_OFF), goal.risk_aversion)

    def figures(self) -> dict[str, float]:
        """Return final wealth and the risks on the way. The `mean_shortfall` is over all paths."""
        goal = self._goal
        wealth = self._last.wealth
        short = np.maximum(goal.path[self._step] - wealth, 0)
        short *= short > self._nothing
        weight = goal.shortfall_weights[self._step]
        missed = np.max([self._missed, self._below_floor, weight * (short > 0)], axis=0)
        p05, median = np.quantile(wealth, [0.05, 0.5])
        found = {"mean": wealth.mean(), "std": wealth.std(), "p05": p05, "median": median}
        found["shortfall_chance"] = missed.mean()
        found["mean_shortfall"] = ((self._unpaid + weight * short) * (missed > 0)).mean()
        found["ruin_chance"] = self.ruined.mean()
        if goal.life is not None:
            found["outliving_chance"] = self._outlived.mean()
        if self._years:
            found["worth"] = goal.scale[-1] * _level(self._utility.mean() / self._years, goal.risk_aversion)
            found["median_spending"] = np.median(self._total) / self._years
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
