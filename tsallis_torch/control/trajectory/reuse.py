"""Differentiate linear dynamics, and a quadratic cost, once for a whole search."""

import torch
from torch import Tensor

from tsallis_torch.control.trajectory.derivatives import (
    Quadratic,
    convex,
    linearise,
    quadratic,
    slope,
    stages,
)
from tsallis_torch.control.trajectory.problem import PathProblem, Trajectory

_ROUNDINGS = 64


class Derivatives:
    """Gives those of the first path for as long as they account for all that has changed since.

    Attributes:
        linear: whether the dynamics have shown no curvature so far.
    """

    def __init__(self, problem: PathProblem, first: Trajectory) -> None:
        self.problem = problem
        self.first = first
        self.linear = True
        self._quadratic = True
        self._m = first.x.shape[-1]
        self._z = stages(first)
        self._jacobians = linearise(problem.dynamics, self._z, self._m)[1]
        self._stage = quadratic(self._cost, self._z)
        self._convex = convex(self._stage)

    def jacobians(self, path: Trajectory) -> Tensor:
        """Return [A B] at each step."""
        z = stages(path)
        if self.linear and path is not self.first:
            self.linear = self._predicts(self._jacobians, z, self.first.x[..., 1:, :], path.x[..., 1:, :])
        if self.linear or path is self.first:
            return self._jacobians
        return linearise(self.problem.dynamics, z, self._m)[1]

    def stage(self, path: Trajectory) -> tuple[Quadratic, Quadratic]:
        """Return the cost of each step, as it is and made convex. If it is convex, they share a curvature."""
        if path is self.first:
            return self._stage, self._convex
        z = stages(path)
        if self._quadratic:
            slopes = slope(self._cost, z)
            self._quadratic = self._predicts(self._stage.curvature, z, self._stage.slope, slopes)
        if self._quadratic:
            return Quadratic(slopes, self._stage.curvature), Quadratic(slopes, self._convex.curvature)
        stage = quadratic(self._cost, z)
        return stage, convex(stage)

    def _cost(self, z: Tensor) -> Tensor:
        return self.problem.cost(z[..., : self._m], z[..., self._m :])

    def _predicts(self, jacobian: Tensor, z: Tensor, before: Tensor, after: Tensor) -> bool:
        miss = after - before - torch.linalg.vecdot(jacobian, (z - self._z).unsqueeze(-2))
        size = (before.abs() + after.abs()).amax(-2, keepdim=True)
        return bool((miss.abs() <= _ROUNDINGS * torch.finfo(z.dtype).eps * size).all())
