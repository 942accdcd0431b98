"""Score a learner against the exact solution, where the model is known."""

import math

import torch
from torch import Tensor

from tsallis_torch.control import (
    InfiniteCostError,
    LinearSystem,
    evaluate_gain,
    solve_riccati,
    stability_radius,
)
from tsallis_torch.control.bellman import backup, state_value


class Scorer:
    """Holds the model that the learner may not see. Raises ValueError if it cannot be stabilised."""

    def __init__(self, system: LinearSystem, Q: Tensor, R: Tensor, gamma: float) -> None:
        self.system = system
        self.Q, self.R = Q, R
        self.gamma = gamma
        self.optimum = solve_riccati(system.A, system.B, Q, R, noise=system.noise, gamma=gamma)

    def suboptimality(self, K: Tensor) -> float:
        """Return tr P_K / tr P* - 1, which is infinite for a gain of infinite cost."""
        system = self.system
        try:
            P = evaluate_gain(K, system.A, system.B, self.Q, self.R, noise=system.noise, gamma=self.gamma)
        except InfiniteCostError:
            return math.inf
        return float((P - self.optimum.P).trace()) / (float(self.optimum.P.trace()) or 1.0)

    def scores(self, theta: Tensor, K: Tensor) -> dict[str, float]:
        """Return the suboptimality, the relative errors, and the true stability radius."""
        A, B, noise = self.system.A, self.system.B, self.system.noise
        mean = torch.cat([A, B], 1)[None]
        channels = mean if noise is None else torch.cat([mean, noise])
        target = backup(state_value(theta, K), channels, torch.block_diag(self.Q, self.R), self.gamma)
        return {
            "suboptimality": self.suboptimality(K),
            "gain_error": _relative_error(K, self.optimum.K),
            "theta_error": _relative_error(theta, self.optimum.theta),
            "bellman_residual": _relative_error(theta, target),
            "stability_radius": float(stability_radius(K, A, B, noise=noise)),
        }


def _relative_error(value: Tensor, truth: Tensor) -> float:
    return float((value - truth).norm()) / (float(truth.norm()) or 1.0)
