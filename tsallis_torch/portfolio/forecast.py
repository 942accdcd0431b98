"""Simulate a rule: the fan of wealth, the shortfall, and the frontier of risk against target."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from tsallis_torch.portfolio.goal import Goal
from tsallis_torch.portfolio.rule import Rule

QUANTILES = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
_MOST_FAN_DATES = 600


def path_count(goal: Goal) -> int:
    """Return how many futures to simulate: fewer where each has many steps."""
    return 10_000 if goal.steps <= 600 else 2_000


class Futures:
    """Futures drawn from `scenarios`. Every goal meets the same draws, so that goals compare cleanly."""

    def __init__(self, rule: Rule, scenarios: np.ndarray, gross_rate: float, seed: int) -> None:
        self.rule, self.gross_rate, self.seed = rule, gross_rate, seed
        # The rule blends two mixes from its table, so a step costs the same for any number of assets.
        self._returns = scenarios @ (rule.gain.K if rule.limits.unlimited else rule.ray.table[1].T)

    def wealth(self, goal: Goal, paths: int) -> Iterator[np.ndarray]:
        """Yield the wealth of every path, (paths,), at each date from today on."""
        rng = np.random.default_rng(self.seed)
        wealth = np.full(paths, float(goal.wealth))
        yield wealth
        for step in range(goal.steps):
            gap = self.rule.gap(wealth, self.rule.aim(goal, step, self.gross_rate))
            drawn = rng.integers(len(self._returns), size=paths)
            wealth = self.gross_rate * wealth + self._excess_earnings(wealth, gap, drawn)
            wealth += self.rule.limits.pay(wealth, goal.flow)
            yield wealth

    def _excess_earnings(self, wealth: np.ndarray, gap: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        if self.rule.limits.unlimited:
            return gap * self._returns[drawn]
        multiples = np.divide(np.abs(gap), wealth, out=np.zeros_like(gap), where=wealth > 0)
        knots = self.rule.ray.table[0]
        position = np.interp(multiples, knots, np.arange(len(knots)))
        below = np.minimum(position.astype(int), len(knots) - 2)
        cells = drawn * self._returns.shape[1] + below
        low, high = self._returns.take(cells), self._returns.take(cells + 1)
        return np.sign(gap) * wealth * (low + (position - below) * (high - low))

    def fan(self, goal: Goal) -> tuple[pd.DataFrame, dict[str, float]]:
        """Return wealth's mean, deviation and quantiles by year, and the risks at the horizon."""
        stride = math.ceil(goal.steps / _MOST_FAN_DATES)
        rows, ruined = {}, np.zeros(path_count(goal), dtype=bool)
        for step, wealth in enumerate(self.wealth(goal, len(ruined))):
            if step > 0:
                ruined |= wealth <= 0
            if step % stride == 0 or step == goal.steps:
                quantiles = np.quantile(wealth, list(QUANTILES.values()))
                rows[step / goal.steps_per_year] = [goal.path[step], wealth.mean(), wealth.std(), *quantiles]
        fan = pd.DataFrame.from_dict(rows, orient="index", columns=["target", "mean", "std", *QUANTILES])
        chance, size = shortfall(wealth, goal.path[-1])
        risks = {"shortfall_chance": chance, "shortfall_size": size, "ruin_chance": float(ruined.mean())}
        return fan.rename_axis("year"), risks

    def frontier(self, goal: Goal, risk_free: float) -> pd.DataFrame:
        """Return final wealth and its risk at round targets on both sides of the goal's own."""
        rows = {}
        for target in _nearby_targets(goal.target, risk_free):
            other = replace(goal, target=target)
            if other.lasts:
                final = deque(self.wealth(other, path_count(goal)), maxlen=1).pop()
                chance, _ = shortfall(final, other.path[-1])
                rows[target] = [other.path[-1], final.mean(), final.std(), np.quantile(final, 0.05), chance]
        columns = ["final_target", "mean", "std", "p05", "shortfall_chance"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("target")


def shortfall(final: np.ndarray, target: float) -> tuple[float, float]:
    """Return the share of `final` below `target`, and their mean distance from it."""
    # Round-off is no shortfall. Money that ran out is one, even where the target is to end on nothing.
    misses = target - final[(final < target * (1 - 1e-9)) | (final <= 0)]
    return len(misses) / len(final), float(misses.mean()) if len(misses) else 0.0


def _nearby_targets(target: float, risk_free: float) -> list[float]:
    reach = 2 * max(target - risk_free, 0.02)
    step = next(step for step in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1) if reach <= 8 * step)
    others = step * (math.ceil(risk_free / step) + np.arange(math.ceil(reach / step)))
    return sorted([target, *(round(float(other), 3) for other in others if abs(other - target) > step / 4)])
