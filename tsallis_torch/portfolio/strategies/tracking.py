"""The rule u = K (aim - wealth) of Zhang, Zhang and Wu, kept within limits."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.simulation.futures import simulate
from tsallis_torch.portfolio.strategies.protocol import Choice, Today

RESERVE_CHANCE = 0.95
"""Cash alone would meet the goal from the reserve in this share of the forecast's futures."""
_RESERVE_FUTURES = 400
_MOST_WIDENINGS = 200


class Tracking:
    """Keeps mean wealth on the target path with the least variance.

    Above its aim, the formula holds what is expected to lose, so as to come back down to the target. That
    is followed only with shorts, and for a target that beats cash; otherwise the rule holds its safest mix.

    Attributes:
        aims: The aim of each step.
        reserves: The lowest aim of each step, which matters only where the cash rate varies.
        all_in: The steps in which no aim keeps mean wealth on the path, so the riskiest mix is held.
    """

    def __init__(self, model: MarketModel, goal: Goal) -> None:
        self.frontier = model.nearest
        self.unlimited = model.limits.unlimited
        self.reserves = _reserves(model, goal)
        self._gain = gain = model.gain
        usual_rate = model.cash.real_rate if model.usual_rate is None else model.usual_rate
        # Wealth that earns the target strays from the path where late income is not needed.
        strays = np.abs(goal.grown(goal.per_step(goal.target)) - goal.path).max() > 1e-6 * goal.scale[-1]
        self.reverses = model.limits.symmetric and goal.target > usual_rate and not strays
        self._premium = float(model.estimates.mean @ gain.K)
        if gain.source != "exact" and self._premium <= 0:
            raise ValueError(
                f"The {gain.source} gain is not expected to earn more than cash on this history, so no "
                "amount of it reaches a target. Learn from more samples of it, or use the exact gain."
            )
        self.aims: list[float] = []
        self.all_in: list[int] = []
        self._linear = self.unlimited and not model.estimates.guarded and not model.cash.varies
        if self._linear:
            self.aims = [self._linear_aim(Today(goal, step, model.gross_rate)) for step in range(goal.steps)]
        else:  # `choose` solves each aim when it first meets the step, on the wealth of all the futures.
            self._means = self.frontier.table[1] @ model.estimates.mean
            # Costs are left out, or the first aim would take risks to win back the first purchase's at once.
            deque(simulate(replace(model, cost=0.0), self, goal), maxlen=0)

    def choose(self, today: Today, wealth: np.ndarray) -> Choice:
        if today.step == len(self.aims):
            self.aims.append(max(self._solve_aim(today, wealth), float(self.reserves[today.step])))
        return self._choice(self._linear_aim(today) if self._linear else self.aims[today.step], wealth)

    def stored(self) -> dict[str, Any]:
        """Return the rule as plan.json holds it."""
        gaps, weights = self.frontier.table
        return {
            "gain_source": self._gain.source,
            "gain": self._gain.K.tolist(),
            "gain_stderr": None if self._gain.stderr is None else self._gain.stderr.tolist(),
            "aim": self.aims,
            "reverses": self.reverses,
            "table": None if self.unlimited else {"gap": gaps.tolist(), "weights": weights.tolist()},
        }

    def _choice(self, aim: float, wealth: np.ndarray) -> Choice:
        gap = aim - wealth if self.reverses else np.maximum(aim - wealth, 0)
        if self.unlimited:
            return Choice(gap, self.frontier)
        multiples = np.divide(np.abs(gap), wealth, out=np.zeros_like(gap), where=wealth > 0)
        return Choice(np.copysign(wealth.clip(0), gap), self.frontier, multiples)

    def _linear_aim(self, today: Today) -> float:
        """Return the aim for which mean wealth moves from d_t to d_(t+1), if nothing limits the rule."""
        now, then = today.goal.path[today.step : today.step + 2]
        needed = then - today.gross_rate * now - today.goal.payments[today.step + 1]
        # With no expected return over cash K is 0 as well, and any aim will do.
        return float(now + needed / self._premium if self._premium > 1e-20 else now)

    def _solve_aim(self, today: Today, wealth: np.ndarray) -> float:
        """Return the aim that lands the mean of `wealth` on the next target, or else comes closest."""
        goal = today.goal
        levels = self.frontier.table[0]
        needed = goal.path[today.step + 1] - today.gross_rate * wealth.mean() - goal.payments[today.step + 1]
        ranked = np.sort(wealth)  # Interpolation is several times faster in order.

        def surplus(aim: float) -> float:
            stake, _, risk_tolerance = self._choice(aim, ranked)
            return float((stake * np.interp(risk_tolerance, levels, self._means)).mean() - needed)

        guess = self._linear_aim(today)
        if self._premium <= 1e-20 or not (self.unlimited or ranked[-1] > 0):
            return guess
        # The aims at which every future holds an end of the frontier.
        highest = np.inf if self.unlimited else float(ranked[-1] * (1 + levels[-1]))
        lowest = -highest if self.reverses else float(ranked[0])
        if np.isfinite(lowest) and surplus(lowest) >= 0:
            return min(lowest, guess)
        if np.isfinite(highest) and surplus(highest) <= 0:
            self.all_in.append(today.step)
            return highest
        if (reserve := self.reserves[today.step]) > lowest and surplus(reserve) >= 0:
            return float(reserve)
        if today.step > 0 and today.step - 1 not in self.all_in[-1:]:
            guess += self.aims[-1] - self._linear_aim(today._replace(step=today.step - 1))
        return _root(
            surplus, min(max(guess, lowest), highest), self._premium, 1e-8 * goal.scale[today.step + 1]
        )


def _reserves(model: MarketModel, goal: Goal) -> np.ndarray:
    """Return the wealth at each date from which cash would meet the goal even at a low run of rates."""
    if not model.cash.varies:
        return np.full(goal.steps + 1, -np.inf)
    return np.quantile(goal.needed(model.cash.growth(goal, _RESERVE_FUTURES)), RESERVE_CHANCE, axis=1)


def _root(function: Callable[[float], float], guess: float, slope: float, tolerance: float) -> float:
    """Return where a rising function comes within `tolerance` of 0, searching outward from `guess`."""
    from scipy.optimize import brentq

    @cache
    def miss(point: float) -> float:
        value = function(point)
        return value if abs(value) > tolerance else 0.0  # An exact 0 ends the search.

    near, stride = guess, -miss(guess) / slope
    for _ in range(_MOST_WIDENINGS):
        if miss(near) * miss(near + stride) <= 0:
            return brentq(miss, near, near + stride, disp=False)
        near += stride
        stride *= 4
    return near
