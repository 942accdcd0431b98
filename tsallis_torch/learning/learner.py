"""The path under which a `Fit` that was pickled with 0.3 or earlier names its class."""

from tsallis_torch.learning.linear.learner import Fit

__all__ = ["Fit"]
