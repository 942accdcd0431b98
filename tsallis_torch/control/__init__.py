"""Control of a known system: a linear one with multiplicative noise, or any other along a path."""

from tsallis_torch.control.evaluation import InfiniteCostError, cost_constant, evaluate_gain
from tsallis_torch.control.horizon import HorizonSolution, solve_horizon
from tsallis_torch.control.iteration import policy_iteration, value_iteration
from tsallis_torch.control.riccati.solve import RiccatiError, RiccatiSolution, solve_riccati
from tsallis_torch.control.stability import stability_radius
from tsallis_torch.control.system import LinearSystem
from tsallis_torch.control.trajectory.solve import TrajectorySolution, solve_trajectory

__all__ = [
    "HorizonSolution",
    "InfiniteCostError",
    "LinearSystem",
    "RiccatiError",
    "RiccatiSolution",
    "TrajectorySolution",
    "cost_constant",
    "evaluate_gain",
    "policy_iteration",
    "solve_horizon",
    "solve_riccati",
    "solve_trajectory",
    "stability_radius",
    "value_iteration",
]
