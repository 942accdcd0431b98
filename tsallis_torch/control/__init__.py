"""Control of a known linear system with multiplicative noise."""

from tsallis_torch.control.evaluation import InfiniteCostError, evaluate_gain
from tsallis_torch.control.riccati import RiccatiError, RiccatiSolution, solve_riccati
from tsallis_torch.control.stability import stability_radius
from tsallis_torch.control.system import LinearSystem

__all__ = [
    "InfiniteCostError",
    "LinearSystem",
    "RiccatiError",
    "RiccatiSolution",
    "evaluate_gain",
    "solve_riccati",
    "stability_radius",
]
