"""Draw from the q-Gaussian with mean 0 and covariance I.

A draw is g sqrt(kappa / (2 |1 - q| m)), for a standard normal vector g and a Gamma variable G, where
m = G + g'g / 2 for q < 1 and m = G for q > 1.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsallis_torch.entropy.constants import gamma_shape, kappa
from tsallis_torch.entropy.matrices import readable

# From this many draws on, whole-tensor operations beat torch's Gamma sampler, which draws one at a time.
_MANY = 4096
# From this many numbers on, they beat its float64 normal sampler too, on two threads.
_MANY_NORMALS = 2**17


def standard_sample(
    q: float, shape: Sequence[int], like: Tensor, generator: torch.Generator | None = None
) -> Tensor:
    """Return draws of `shape`, (..., n), with the dtype and device of `like`."""
    *batch, n = shape
    # With a dynamic batch size, torch.compile refuses even generator=None.
    source: dict[str, Any] = {} if generator is None else {"generator": generator}
    # Coordinates come first in memory, since torch does not vectorise along a short last dimension.
    if q != 1 and like.dtype == torch.float64 and readable(like) and math.prod(shape) >= _MANY_NORMALS:
        white = _many_normals((n, *batch), like, generator)
    else:
        white = torch.randn(n, *batch, dtype=like.dtype, device=like.device, **source)
    if q != 1 and not white.is_meta:  # torch 2.7 has no Gamma sampler for the meta device.
        sampler = _many_gammas if readable(white) and math.prod(batch) >= _MANY else _gammas
        mix = sampler(gamma_shape(q, n), batch, white, generator)
        if q < 1:
            mix.add_((white * white).sum(0), alpha=0.5)
        white.mul_(mix.mul_(2 * abs(1 - q) / kappa(q, n)).rsqrt_())
    return white.movedim(0, -1)


def stretch(q: float, white: Tensor) -> float:
    """Draw the number that turns one standard normal vector into a q-Gaussian one, in Python's floats."""
    if q == 1:
        return 1.0
    entries = white.tolist()
    mix = _gammas(gamma_shape(q, len(entries)), (), white, None).item()
    if q < 1:
        mix += math.hypot(*entries) ** 2 / 2
    return math.sqrt(kappa(q, len(entries)) / (2 * abs(1 - q) * mix))


def _many_normals(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw standard normals by the Box-Muller transform, as torch does, but on whole tensors."""
    count = math.prod(shape)
    pairs = torch.rand(2, (count + 1) // 2, dtype=like.dtype, device=like.device, generator=generator)
    radius = (1 - pairs[0]).log_().mul_(-2).sqrt_()
    pairs[0] = pairs[1].mul_(2 * math.pi)
    pairs[0].cos_()
    pairs[1].sin_()
    return pairs.mul_(radius).view(-1)[:count].view(shape)


def _gammas(a: float, shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    # This is the sampler behind torch.distributions.Gamma, which itself takes no generator.
    return torch._standard_gamma(like.new_full(shape, a), generator)


def _many_gammas(a: float, shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw from Gamma(a), a >= 1, by one round of Marsaglia and Tsang's rejection method.

    The few that it rejects come from torch's sampler.
    """
    d = a - 1 / 3
    x = like.new_empty(shape).normal_(generator=generator)
    log_uniform = torch.empty_like(x).uniform_(generator=generator).log_()
    v = (1 + x / math.sqrt(9 * d)) ** 3
    accepted = log_uniform < x * x / 2 + d * (1 - v + v.log())  # False where v <= 0.
    rejected = (~accepted).nonzero(as_tuple=True)
    return (d * v).index_put_(rejected, _gammas(a, rejected[0].shape, like, generator))
