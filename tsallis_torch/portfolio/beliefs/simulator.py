"""A market that replays history in random order, as a linear system in wealth."""

import math
from functools import cached_property

import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite
from tsallis_torch.control import LinearSystem


class ResampledMarket:
    """Wealth x+ = r x + p'u, where u holds amounts and p is a row of history drawn at random.

    Args:
        excess: Returns over the risk-free rate, per period and as fractions, (T, n).
        gross_rate: r, one plus the risk-free rate per period.
    """

    def __init__(self, excess: TensorLike, gross_rate: float) -> None:
        (self.excess,) = as_tensors(excess=excess)
        if self.excess.ndim != 2 or 0 in self.excess.shape:
            raise ValueError(f"excess has shape {tuple(self.excess.shape)}; pass (periods, assets).")
        check_finite("excess", self.excess)
        if not 0 < gross_rate < math.inf:
            raise ValueError(f"gross_rate={gross_rate} must be positive: it is 1 plus the rate per period.")
        self.gross_rate = float(gross_rate)

    def step(self, x: Tensor, u: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Return next wealth, (N, 1), for wealth x, (N, 1), and amounts u, (N, n)."""
        rows = torch.randint(len(self.excess), u.shape[:-1], generator=generator, device=self.excess.device)
        return self.gross_rate * x + (self.excess[rows] * u).sum(-1, keepdim=True)

    @cached_property
    def system(self) -> LinearSystem:
        """The linear system whose first two moments are exactly those of `step`."""
        mean = self.excess.mean(0, keepdim=True)
        # QR gives a factor of the covariance even when it is singular, where Cholesky fails.
        factor = torch.linalg.qr((self.excess - mean) / math.sqrt(len(self.excess)), mode="r").R
        noise = torch.nn.functional.pad(factor, (1, 0)).unsqueeze(1)
        return LinearSystem(mean.new_full((1, 1), self.gross_rate), mean, noise)


def default_costs(periods_per_year: float, gross_rate: float) -> tuple[float, float]:
    """Return the per-period (gamma, r), with R = r I, that suit real returns.

    Every frequency gets the yearly discount of 0.98 a month. Variance and u'Ru are both paid once a period,
    so their ratio r does not depend on the frequency.
    """
    gamma = 0.98 ** (12 / periods_per_year)
    # Where cash earns over about 11% a year, a gap would outgrow the usual discount and cost infinity.
    return min(gamma, gamma**0.1 / gross_rate**2), 0.001
