"""SOAP (Vyas and others, 2024): Adam in the eigenvectors of each weight matrix's gradient covariances.

A step through a long rollout is slow and badly conditioned, so it pays to get more out of each gradient.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM = 0.9
_MEMORY = 0.97
_STEPS_A_BASIS = 10
_WARM_UP_STEPS = 20
_WIDEST_ROTATED = 300


class Soap:
    """Takes `steps` steps on weights of shape (members, rows, columns), at a rate that falls to 0."""

    def __init__(self, weights: Iterable[Tensor], rate: float, steps: int) -> None:
        self._matrices = [_Matrix(weight) for weight in weights]
        self._rate = rate
        self._steps = steps
        self._taken = 0
        self._usual_norm = self._matrices[0].weight.new_tensor(math.inf)

    def step(self, loss: Tensor) -> None:
        """Take a step. A member's gradient is clipped to twice its usual norm, or dropped if not finite."""
        gradients = torch.autograd.grad(loss, [matrix.weight for matrix in self._matrices])
        norm = torch.cat([gradient.flatten(1) for gradient in gradients], 1).norm(dim=1)[:, None, None]
        clipped = torch.fmin(norm, 2 * self._usual_norm)
        averaged = torch.where(self._usual_norm.isinf(), clipped, self._usual_norm.lerp(clipped, 0.1))
        self._usual_norm = torch.where(norm > 0, averaged, self._usual_norm)
        rate = self._rate * min((self._taken + 1) / _WARM_UP_STEPS, 1, 1.5 * (1 - self._taken / self._steps))
        for matrix, gradient in zip(self._matrices, gradients, strict=True):
            matrix.step((gradient * (clipped / norm)).nan_to_num(0, 0, 0), rate, self._taken)
        self._taken += 1


class _Matrix:
    def __init__(self, weight: Tensor) -> None:
        members, rows, columns = weight.shape
        self.weight = weight
        self.mean = torch.zeros_like(weight)
        self.square = torch.zeros_like(weight)
        self.covariances = [weight.new_zeros(members, size, size) for size in (rows, columns)]

    @torch.no_grad()
    def step(self, gradient: Tensor, rate: float, taken: int) -> None:
        for covariance, side in zip(self.covariances, (gradient, gradient.mT), strict=True):
            covariance.baddbmm_(side, side.mT, beta=_MEMORY)
        if taken < _STEPS_A_BASIS or taken % _STEPS_A_BASIS == 0:
            self.bases = [_basis(covariance) for covariance in self.covariances]
        left, right = self.bases
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        self.square.lerp_((left.mT @ gradient @ right).square(), 1 - _MEMORY)
        direction = (left.mT @ self.mean @ right) / (self.square.sqrt() + 1e-8)
        self.weight.baddbmm_(left @ direction.clamp(-1, 1), right.mT, alpha=-rate)


def _basis(covariance: Tensor) -> Tensor:
    """Return the eigenvectors, or the identity where finding them would take too long."""
    if covariance.shape[-1] > _WIDEST_ROTATED:
        return torch.eye(covariance.shape[-1]).to(covariance).expand_as(covariance)
    return torch.linalg.eigh(covariance.double())[1].to(covariance)
