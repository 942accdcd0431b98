"""From a time series to a controller: identify the plant, design on its model, and test both.

The matrices here are small and the calls many, so the work is done in NumPy.
"""

from tsallis_torch.identification.fit import ControllerFit, fit_controller

__all__ = ["ControllerFit", "fit_controller"]
