"""The multivariate q-Gaussian as a torch distribution."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from tsallis_torch._arguments import TensorLike, as_tensors
from tsallis_torch.entropy.constants import check_q, gamma_shape, kappa, log_normaliser
from tsallis_torch.entropy.covariance import cholesky
from tsallis_torch.entropy.q_functions import log_exp_q, log_q_exp


class QGaussian(Distribution):
    """The density exp_q(-d2 / kappa) / Z, where d2 is the squared Mahalanobis distance from `loc`."""

    arg_constraints = {"loc": constraints.real_vector, "scale_tril": constraints.lower_cholesky}  # noqa: RUF012
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        loc: TensorLike,
        scale_tril: TensorLike = None,
        *,
        q: float,
        covariance_matrix: TensorLike = None,
        validate_args: bool | None = None,
    ) -> None:
        loc, scale_tril, covariance = as_tensors(loc=loc, scale_tril=scale_tril, covariance=covariance_matrix)
        self.scale_tril = cholesky("covariance_matrix", covariance) if scale_tril is None else scale_tril
        check_q(q, loc.shape[-1])
        self.loc, self.q = loc, float(q)
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args)

    def rsample(self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Tensor:
        """Draw samples that are differentiable in the mean and the covariance."""
        shape, q, n = self._extended_shape(torch.Size(sample_shape)), self.q, self.loc.shape[-1]
        g = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device, generator=generator)
        if q != 1:
            mix = 2 * torch._standard_gamma(g.new_full(shape[:-1], gamma_shape(q, n)), generator)
            if q < 1:
                mix = mix + g.square().sum(-1)
            g = g * (kappa(q, n) / abs(1 - q) / mix).sqrt().unsqueeze(-1)
        return self.loc + (g.unsqueeze(-2) @ self.scale_tril.mT).squeeze(-2)

    def sample(self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Tensor:
        """Draw samples that carry no gradient."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density, which is -inf outside the support."""
        white = torch.linalg.solve_triangular(self.scale_tril, (value - self.loc).unsqueeze(-1), upper=False)
        return (
            log_exp_q(-white.square().sum((-2, -1)) / kappa(self.q, self.loc.shape[-1]), self.q)
            - self._log_z()
        )

    def q_entropy(self) -> Tensor:
        """Return H_q, the regulariser."""
        q, n = self.q, self.loc.shape[-1]
        return (1 - log_q_exp(-self._log_z(), q) + n / kappa(q, n) * ((q - 1) * self._log_z()).exp()) / (
            2 - q
        )

    def _log_z(self) -> Tensor:
        return self.scale_tril.diagonal(dim1=-2, dim2=-1).log().sum(-1) + log_normaliser(
            self.q, self.loc.shape[-1]
        )
