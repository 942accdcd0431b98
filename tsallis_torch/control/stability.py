"""Mean-square stability."""

from collections.abc import Callable

import torch
from torch import Tensor

from tsallis_torch._arguments import TensorLike, as_tensors
from tsallis_torch.control.problem import lift, pull_back, stack_maps


def operator_radius(step: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return the spectral radius of a linear map on symmetric matrices."""
    m = like.shape[-1]
    i, j = torch.triu_indices(m, m, device=like.device)
    basis = like.new_zeros(len(i), m, m)
    basis[range(len(i)), i, j] = basis[range(len(i)), j, i] = 1
    images = step(basis.view(-1, *[1] * (like.ndim - 2), m, m))
    return torch.linalg.eigvals(images[..., i, j].movedim(0, -1)).abs().amax(-1)


def loop_radius(loop: Tensor) -> Tensor:
    return operator_radius(lambda X: pull_back(loop, X), loop[..., 0, :, :])


def stability_radius(K: TensorLike, A: TensorLike, B: TensorLike, *, noise: TensorLike = None) -> Tensor:
    """Return the spectral radius of the closed loop's second-moment map."""
    K, A, B, noise = as_tensors(K=K, A=A, B=B, noise=noise)
    return loop_radius(stack_maps(A, B, noise) @ lift(K).unsqueeze(-3))
