"""Learning from transitions alone."""

from tsallis_torch.learning.fit import fit_policy, learn_policy
from tsallis_torch.learning.learner import Fit

__all__ = ["Fit", "fit_policy", "learn_policy"]
