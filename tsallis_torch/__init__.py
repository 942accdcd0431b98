"""Entropy-regularised controllers for linear systems with multiplicative noise.

The names in `__all__` and those of `tsallis_torch.portfolio` are the public interface. Each loads when
first used, so that a program's `--help` need not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tsallis_torch._common.warnings import *
    from tsallis_torch.control import *
    from tsallis_torch.design import *
    from tsallis_torch.entropy import *
    from tsallis_torch.learning import *
    from tsallis_torch.modules import *

__version__ = "0.4.0"

_NAMES = {
    "_common.warnings": "AccuracyWarning AssumptionWarning ControllerWarning DataWarning TsallisWarning",
    "entropy": "QGaussian exp_q log_q optimal_covariance",
    "control": "HorizonSolution InfiniteCostError LinearSystem RiccatiError RiccatiSolution cost_constant "
    "evaluate_gain policy_iteration solve_horizon solve_riccati stability_radius value_iteration "
    "TrajectorySolution solve_trajectory",
    "modules": "Controller QGaussianHead QGaussianPolicy QuadraticQ export_c load_policy save_policy "
    "DynamicsEnsemble MPC Actor NonlinearController",
    "learning": "Fit fit_dynamics fit_policy learn_actor learn_policy solve_actor",
    "design": "ControllerFit NonlinearFit fit_controller fit_nonlinear_controller",
}
__all__ = sorted(" ".join(_NAMES.values()).split())


def __getattr__(name: str) -> Any:
    for folder, names in _NAMES.items():
        if name == folder or name in names.split():
            module = import_module(f"{__name__}.{folder}")
            return globals().setdefault(name, module if name == folder else getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
