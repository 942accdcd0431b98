"""What a strategy may bring: the fan of wealth, the risks at the horizon, and the targets within reach."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsallis_torch._common.progress import report
from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.simulation.futures import simulate
from tsallis_torch.portfolio.simulation.tally import Tally
from tsallis_torch.portfolio.strategies.protocol import Strategy
from tsallis_torch.portfolio.strategies.quadratic import highest_mean
from tsallis_torch.portfolio.strategies.registry import find_objective

QUANTILES = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
MEAN_TOLERANCE = 0.01
"""A mean within this share of the target has reached it."""
_MOST_FAN_DATES = 600
_PATHS_FOR_OTHER_TARGETS = 2_500


class Fan(NamedTuple):
    """By year, the spread of wealth and of any flexible spending, and the chance that money is left."""

    wealth: pd.DataFrame
    spending: pd.DataFrame | None
    lasting: pd.Series
    figures: dict[str, float]


def fan(model: MarketModel, strategy: Strategy, goal: Goal) -> Fan:
    """Return the forecast by year, with the horizon's figures."""
    stride = math.ceil(goal.steps / _MOST_FAN_DATES)
    wealths, lasting = {}, []
    rates: dict[float, dict[str, float]] = {}
    tally = Tally(goal, model.path_count(goal))
    for step, paths in enumerate(simulate(model, strategy, goal)):
        tally.add(paths)
        if step % stride == 0 or step == goal.steps:
            wealths[step / goal.steps_per_year] = {"target": goal.path[step], **_spread(paths.wealth)}
            lasting.append(1 - tally.ruined.mean())
        if step and goal.spending_years[step - 1] and ((step - 1) % stride == 0 or not rates):
            rates[(step - 1) / goal.steps_per_year] = _spread(tally.rate)
    wealth, spending = (
        pd.DataFrame.from_dict(rows, "index").rename_axis("year") for rows in (wealths, rates)
    )
    return Fan(
        wealth, spending if rates else None, pd.Series(lasting, wealth.index, name="lasting"), tally.figures()
    )


def _spread(amounts: np.ndarray) -> dict[str, float]:
    quantiles = np.quantile(np.sort(amounts), list(QUANTILES.values()))  # Sorting first is twice as fast.
    return {"mean": amounts.mean(), "std": amounts.std(), **dict(zip(QUANTILES, quantiles, strict=True))}


def outcome(model: MarketModel, strategy: Strategy, goal: Goal) -> dict[str, float]:
    """Return final wealth and the risks on the way."""
    tally = Tally(goal, model.path_count(goal))
    for paths in simulate(model, strategy, goal):
        tally.add(paths)
    return tally.figures()


def horizon(model: MarketModel, objective: str, goal: Goal) -> dict[str, float]:
    """Return the `outcome` of the rule that an objective gives."""
    return outcome(model, find_objective(objective).build(model, goal), goal)


def frontier(model: MarketModel, objective: str, goal: Goal, known: dict[str, float]) -> pd.DataFrame:
    """Return final wealth and its risk at round targets on both sides of the goal's, whose are `known`.

    Where dated flows set the target, there is no other to choose.
    """
    rows = {goal.target: {"final_target": goal.path[-1], **known}}
    model = replace(model, paths=_PATHS_FOR_OTHER_TARGETS)
    for target in _nearby_targets(goal.target, model.cash.real_rate) if goal.final_amount is None else ():
        if (other := replace(goal, target=target)).lasts:
            report(f"forecasting a target of {target:.1%}")
            rows[target] = {"final_target": other.path[-1], **horizon(model, objective, other)}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("target").sort_index()
    return table[["final_target", "mean", "std", "p05", "shortfall_chance"]]


def best_rate(model: MarketModel, goal: Goal) -> float:
    """Return the highest yearly return that any allowed holdings are expected to earn up to the horizon."""
    premium = highest_mean(model.estimates.mean, model.limits)
    cash = [step.mean() for step in model.cash.growth(goal, 2_000, np.random.default_rng([model.seed, 2]))]
    with np.errstate(over="ignore"):
        return float(np.expm1(np.log(np.maximum(np.add(cash, premium), 1e-9)).mean() * goal.steps_per_year))


def target_within_reach(model: MarketModel, goal: Goal, ceiling: float) -> float | None:
    """Return a round target under `ceiling` on which `track` lands its mean, if a search finds one."""
    target = math.floor(1000 * ceiling - 1e-6) / 1000
    for stride in (0.002, 0.003, 0.005, 0.01, 0.02, 0.04):
        if target < -0.9 or not (other := replace(goal, target=target)).lasts:
            return None
        report(f"looking for a target within reach: {target:.1%}")
        mean = horizon(model, "track", other)["mean"]
        if other.path[-1] - mean <= MEAN_TOLERANCE * other.scale[-1]:
            return target
        target = round(target - stride, 3)
    return None


def _nearby_targets(target: float, risk_free: float) -> list[float]:
    reach = 2 * max(target - risk_free, 0.02)
    step = next(step for step in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1) if reach <= 8 * step)
    others = step * (math.ceil(risk_free / step) + np.arange(math.ceil(reach / step)))
    return [round(float(other), 3) for other in others if abs(other - target) > step / 4]
