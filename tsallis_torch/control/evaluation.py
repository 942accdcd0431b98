"""The cost of a given gain."""

from torch import Tensor

from tsallis_torch._arguments import TensorLike, as_tensors
from tsallis_torch.control.problem import lift, stack_cost, stack_maps, stein
from tsallis_torch.control.stability import loop_radius


class InfiniteCostError(ValueError):
    """The gain's discounted cost is infinite."""


def evaluate_gain(
    K: TensorLike,
    A: TensorLike,
    B: TensorLike,
    Q: TensorLike,
    R: TensorLike,
    *,
    S: TensorLike = None,
    noise: TensorLike = None,
    gamma: float = 1.0,
) -> Tensor:
    """Return the P for which x'Px is the discounted cost of u = -Kx."""
    K, A, B, Q, R, S, noise = as_tensors(K=K, A=A, B=B, Q=Q, R=R, S=S, noise=noise)
    Z = lift(K)
    loop = gamma**0.5 * stack_maps(A, B, noise) @ Z.unsqueeze(-3)
    if not (loop_radius(loop.detach()) < 1).all():
        raise InfiniteCostError("K has infinite cost: gamma times its stability radius is not below 1.")
    return stein(loop, Z.mT @ stack_cost(Q, R, S) @ Z)
