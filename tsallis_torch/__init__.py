"""Entropy-regularised controllers for linear systems with multiplicative noise."""

from tsallis_torch.control import LinearSystem, evaluate_gain, solve_riccati, stability_radius
from tsallis_torch.entropy import QGaussian, exp_q, log_q, optimal_covariance
from tsallis_torch.learning import fit_policy, learn_policy
from tsallis_torch.modules import QGaussianPolicy, QuadraticQ, load_policy, save_policy

__all__ = [
    "LinearSystem",
    "QGaussian",
    "QGaussianPolicy",
    "QuadraticQ",
    "evaluate_gain",
    "exp_q",
    "fit_policy",
    "learn_policy",
    "load_policy",
    "log_q",
    "optimal_covariance",
    "save_policy",
    "solve_riccati",
    "stability_radius",
]
