"""The rule u = K (aim - wealth), kept within limits."""

from functools import cached_property

import numpy as np

from tsallis_torch.portfolio.gains import Gain
from tsallis_torch.portfolio.goal import Goal
from tsallis_torch.portfolio.limits import Limits
from tsallis_torch.portfolio.moments import Moments
from tsallis_torch.portfolio.ray import Ray


class Rule:
    """What to hold at any wealth and date.

    Above its aim, the formula holds what is expected to lose, so as to come back down to the target. That
    is followed only with shorts, and for a target that `beats_cash`; otherwise the rule holds cash there.
    """

    def __init__(self, moments: Moments, gain: Gain, limits: Limits, *, beats_cash: bool) -> None:
        self.moments, self.gain, self.limits = moments, gain, limits
        self.reverses = limits.allow_shorts and beats_cash
        self.premium = float(moments.mean @ gain.K)
        if gain.source != "exact" and self.premium <= 0:
            raise ValueError(
                f"The {gain.source} gain is not expected to earn more than cash on this history, so no "
                "amount of it reaches a target. Learn from more samples of it, or use the exact gain."
            )

    @cached_property
    def ray(self) -> Ray:
        return Ray(self.gain.theta_uu, self.gain.K, self.limits)

    def aim(self, goal: Goal, step: int, gross_rate: float) -> float:
        """Return the a_t for which mean wealth moves from d_t to d_(t+1)."""
        now, then = goal.path[step : step + 2]
        needed = then - gross_rate * now - goal.flow
        # With no expected return over cash K is 0 as well, and any aim will do.
        return now + needed / self.premium if self.premium > 1e-20 else now

    def gap(self, wealth: np.ndarray | float, aim: float) -> np.ndarray:
        """Return the multiple of K that the rule wants to hold."""
        return np.maximum(aim - wealth, -np.inf if self.reverses else 0)

    def holdings(self, wealth: float, aim: float) -> np.ndarray:
        """Return the amounts to hold, (n,)."""
        gap = float(self.gap(wealth, aim))
        if self.limits.unlimited:
            return self.gain.K * gap + 0.0  # The sum turns -0.0 into 0.0.
        if wealth <= 0:
            return np.zeros_like(self.gain.K)
        return np.copysign(wealth, gap) * self.ray.nearest(abs(gap) / wealth) + 0.0
