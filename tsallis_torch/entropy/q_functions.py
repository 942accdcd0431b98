"""The q-exponential and the q-logarithm, accurate through q = 1."""

import math

import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors
from tsallis_torch.entropy.constants import check_constant


def exp_q(x: TensorLike, q: float) -> Tensor:
    """Return max(1 + (1 - q) x, 0)^(1 / (1 - q)), elementwise; exp(x) at q = 1.

    Past the cut-off the value is 0 for q < 1 and infinity for q > 1, with a zero gradient.

    Examples:
        >>> from tsallis_torch import exp_q
        >>> exp_q([-3, 0, 2], q=0.5).round(decimals=6).tolist()  # (1 + x / 2)^2, cut off below x = -2
        [0.0, 1.0, 4.0]
    """
    (x,) = as_tensors(x=x)
    q = _finite(q)
    if q == 1:
        return x.exp()
    step = (1 - q) * x
    cut = step <= -1
    # Masking the input too keeps log1p's infinite slope out of the gradient.
    return (step.masked_fill(cut, 0).log1p() / (1 - q)).exp().masked_fill(cut, 0 if q < 1 else math.inf)


def log_q(x: TensorLike, q: float) -> Tensor:
    """Return (x^(1 - q) - 1) / (1 - q), elementwise; log(x) at q = 1. Like log, it is NaN for x < 0.

    Examples:
        >>> from tsallis_torch import log_q
        >>> log_q([0, 1, 4], q=0.5).round(decimals=6).tolist()  # Unlike log, it is finite at 0.
        [-2.0, 0.0, 2.0]
    """
    (x,) = as_tensors(x=x)
    return log_q_exp(x.log(), _finite(q))


def log_q_exp(x: Tensor, q: float) -> Tensor:
    """Return log_q(exp(x)) without forming exp(x), which may overflow."""
    return x if q == 1 else torch.expm1((1 - q) * x) / (1 - q)


def _finite(q: float) -> float:
    check_constant(q)
    if not -math.inf < q < math.inf:
        raise ValueError(f"q={q} is not finite; pass a real number.")
    return float(q)
