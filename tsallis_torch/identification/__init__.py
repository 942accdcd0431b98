"""From a plant's log to a model, and the tests of that model against the log."""

import sys
from importlib import import_module

# Released programs and pickles look for these names of `design` here, or in the former files below.
_MOVED = {"fit_controller": "fit", "ControllerFit": "fit", "StateSpace": "fit", "StepCurves": "assembly"}
_MOVED |= {"PID": "search", "best_pid": "search", "StepTest": "step_test", "ActionLimits": "request"}
_MOVED |= {"DesignProblem": "law", "Law": "law"}
for _former in ("fit", "assembly", "pid", "step_test", "request", "design"):
    sys.modules[f"{__name__}.{_former}"] = sys.modules[__name__]


def __getattr__(name: str) -> object:
    if name not in _MOVED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"tsallis_torch.design.{_MOVED[name]}"), name)
