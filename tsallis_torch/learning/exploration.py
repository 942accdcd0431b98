"""The noise that a learner adds to its mean action."""

import contextlib
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tsallis_torch._common.arguments import check_positive
from tsallis_torch.entropy import QGaussian, check_q, optimal_covariance, tau_for_scale

# While the gain is near 0, the mean action counts as costing this share of the state's value.
_IDLE_SHARE = 0.01


def sample_ball(count: int, size: int, generator: torch.Generator) -> Tensor:
    """Return `count` points uniform in the unit ball of R^size."""
    normal = torch.randn(count, size, generator=generator, dtype=torch.float64)
    radius = torch.rand(count, 1, generator=generator, dtype=torch.float64) ** (1 / size)
    return normal.mul_(radius.div_(torch.linalg.vector_norm(normal, dim=1, keepdim=True)))


@dataclass(frozen=True)
class Exploration:
    """How much to explore, and with what law.

    Attributes:
        q: the entropic index; 1 is Shannon. None means no entropy, and uniform noise.
        tau: the weight of the entropy, or "auto".
        radius: with no entropy, the radius of the ball, or "auto" for the covariance of tau="auto".
        ratio: under "auto", the cost of exploring over the cost of the mean action.
    """

    q: float | None = 0.8
    tau: float | str = "auto"
    radius: float | str = "auto"
    ratio: float = 8.0

    def check(self, action_dim: int) -> None:
        """Raise ValueError if a setting is out of range."""
        if self.q is not None:
            check_q(self.q, action_dim)
        check_positive("tau", self.tau, auto=True)
        check_positive("exploration_radius", self.radius, auto=True)
        check_positive("exploration_ratio", self.ratio)

    def covariance(self, theta: Tensor, K: Tensor, state_moment: Tensor) -> tuple[Tensor, float | None]:
        """Return the covariance to explore with, and the tau for which it is optimal."""
        n, m = K.shape
        theta_uu = theta[m:, m:]
        if self.q is not None and self.tau != "auto":
            return optimal_covariance(theta_uu, q=self.q, tau=float(self.tau)), float(self.tau)
        if self.q is None and self.radius != "auto":
            return torch.eye(n, dtype=K.dtype, device=K.device) * float(self.radius) ** 2 / (n + 2), None
        acting = float((K.T @ theta_uu @ K * state_moment).sum())
        idle = _IDLE_SHARE * (float((theta[:m, :m] * state_moment).sum()) or 1.0)
        scale = self.ratio * max(acting, abs(idle)) / n
        tau = None
        if self.q is not None:
            # With many actions tau can leave the range of floats. It is only reported.
            with contextlib.suppress(ValueError):
                tau = tau_for_scale(theta_uu, q=self.q, scale=scale)
        return scale * torch.cholesky_inverse(torch.linalg.cholesky(theta_uu)), tau

    def entropy(self, covariance: Tensor) -> float:
        """Return the Shannon entropy of the noise, which compares across laws."""
        n = len(covariance)
        root = torch.linalg.cholesky(covariance)
        if self.q is None:
            log_ball = n / 2 * math.log(math.pi * (n + 2)) - math.lgamma(n / 2 + 1)
            return log_ball + float(root.diagonal().log().sum())
        return float(QGaussian(root.new_zeros(n), root, q=self.q, validate_args=False).entropy())

    def sample(self, mean: Tensor, root: Tensor, generator: torch.Generator) -> Tensor:
        """Return an action for each row of `mean`, with the covariance whose Cholesky factor is `root`."""
        if self.q is None:
            count, n = mean.shape
            return mean + sample_ball(count, n, generator) @ (math.sqrt(n + 2) * root.T)
        return QGaussian(mean, root, q=self.q, validate_args=False).sample(generator=generator)
