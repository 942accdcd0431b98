"""The q-deformed functions, the q-Gaussian, and the covariance that entropy makes optimal."""

from tsallis_torch.entropy import mixtures  # noqa: F401  (It teaches torch's mixtures about QGaussian.)
from tsallis_torch.entropy.constants import check_q
from tsallis_torch.entropy.covariance import optimal_covariance, tau_for_scale
from tsallis_torch.entropy.q_functions import exp_q, log_q
from tsallis_torch.entropy.q_gaussian import QGaussian

__all__ = ["QGaussian", "check_q", "exp_q", "log_q", "optimal_covariance", "tau_for_scale"]
