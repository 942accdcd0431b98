"""A linear system with multiplicative and additive noise, and its simulator."""

import torch
from torch import Tensor

from tsallis_torch._arguments import TensorLike, as_tensors


class LinearSystem:
    """x+ = [A B] z + sum_i w_i N_i z + e, with z = [x; u]."""

    def __init__(
        self, A: TensorLike, B: TensorLike, noise: TensorLike = None, additive_cov: TensorLike = None
    ) -> None:
        self.A, self.B, self.noise, self.additive_cov = as_tensors(
            A=A, B=B, noise=noise, additive_cov=additive_cov
        )
        self.state_dim, self.action_dim = self.B.shape

    def step(self, x: Tensor, u: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw the next states."""
        like = {"generator": generator, "dtype": x.dtype, "device": x.device}
        out = x @ self.A.mT + u @ self.B.mT
        if self.noise is not None:
            w = torch.randn(*out.shape[:-1], len(self.noise), **like)
            out = out + torch.einsum("...k,kij,...j->...i", w, self.noise, torch.cat([x, u], -1))
        if self.additive_cov is not None:
            values, vectors = torch.linalg.eigh(self.additive_cov)
            out = out + torch.randn(out.shape, **like) @ (vectors * values.clamp(min=0).sqrt()).mT
        return out
