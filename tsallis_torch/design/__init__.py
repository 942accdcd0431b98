"""From a model to a controller: tune it, find the nearest PID, and say how far to trust it.

The linear designs have small matrices and make many calls, so they work in NumPy.
"""

from tsallis_torch.design.fit import ControllerFit, fit_controller
from tsallis_torch.design.nonlinear_fit import NonlinearFit, fit_nonlinear_controller

__all__ = ["ControllerFit", "NonlinearFit", "fit_controller", "fit_nonlinear_controller"]
