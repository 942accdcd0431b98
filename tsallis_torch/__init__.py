"""Entropy-regularised controllers for linear systems with multiplicative noise.

The names below and those of `tsallis_torch.portfolio` are the public interface.
"""

from tsallis_torch.control import (
    InfiniteCostError,
    LinearSystem,
    RiccatiError,
    RiccatiSolution,
    cost_constant,
    evaluate_gain,
    policy_iteration,
    solve_riccati,
    stability_radius,
    value_iteration,
)
from tsallis_torch.entropy import QGaussian, exp_q, log_q, optimal_covariance
from tsallis_torch.learning import Fit, fit_policy, learn_policy
from tsallis_torch.modules import QGaussianPolicy, QuadraticQ, load_policy, save_policy

__all__ = [
    "Fit",
    "InfiniteCostError",
    "LinearSystem",
    "QGaussian",
    "QGaussianPolicy",
    "QuadraticQ",
    "RiccatiError",
    "RiccatiSolution",
    "cost_constant",
    "evaluate_gain",
    "exp_q",
    "fit_policy",
    "learn_policy",
    "load_policy",
    "log_q",
    "optimal_covariance",
    "policy_iteration",
    "save_policy",
    "solve_riccati",
    "stability_radius",
    "value_iteration",
]
