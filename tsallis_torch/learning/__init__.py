"""Learning from transitions alone."""

from importlib import import_module
from typing import Any

from tsallis_torch.learning.learner import Fit
from tsallis_torch.learning.linear.fit import fit_policy, learn_policy
from tsallis_torch.learning.neural.fit import fit_dynamics
from tsallis_torch.learning.neural.learn_actor import learn_actor
from tsallis_torch.learning.neural.solve_actor import solve_actor

__all__ = ["Fit", "fit_dynamics", "fit_policy", "learn_actor", "learn_policy", "solve_actor"]


def __getattr__(name: str) -> Any:
    """Serve the two names of `design` that released programs may import from here."""
    if name in ("ControllerFit", "fit_controller"):
        return getattr(import_module("tsallis_torch"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
