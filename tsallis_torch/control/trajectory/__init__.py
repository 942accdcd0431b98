"""The machinery that `solve_trajectory` and `MPC` share: linearise along a path, sweep back, and roll out."""

from .solve import TrajectorySolution as TrajectorySolution  # Pickles name it here.
