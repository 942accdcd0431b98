"""The support of a q-Gaussian with q < 1."""

import torch
from torch import Tensor
from torch.distributions import constraints

from tsallis_torch.entropy.matrices import invert, multiply


class Ellipsoid(constraints.Constraint):
    """The points u with |inv(L) (u - loc)| <= radius, and those that only rounding has carried outside.

    Without that allowance a sample could miss its own support: where loc dwarfs the spread, or L is
    nearly singular, the nearest float to a point inside often lies outside.
    """

    event_dim = 1

    def __init__(self, loc: Tensor, factor: Tensor, radius: float) -> None:
        self._loc = loc.detach()
        self._factor = factor.detach()
        self._radius = radius

    def check(self, value: Tensor) -> Tensor:
        """Return whether each point of `value`, (..., n), belongs."""
        offset = value.detach() - self._loc
        inverse = invert(self._factor.to(offset.dtype))
        # Adding loc costs half a unit in the last place. Drawing, multiplying by L and solving with it
        # cost a few, of the half-width of the ellipsoid.
        half_width = self._radius * torch.linalg.vector_norm(self._factor, dim=-1)
        rounding = torch.finfo(self._loc.dtype).eps * (self._loc.abs() / 2 + 4 * half_width)
        allowance = multiply(inverse.abs(), rounding.to(offset.dtype))
        nearest = (multiply(inverse, offset).abs() - allowance).clamp(min=0)
        return nearest.square().sum(-1) <= self._radius**2

    def __repr__(self) -> str:
        return f"Ellipsoid(radius={self._radius:.6g})"
