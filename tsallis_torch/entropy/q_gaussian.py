"""The multivariate q-Gaussian as a torch distribution."""

import math
import operator
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    constraints,
    register_kl,
)
from torch.distributions.utils import lazy_property

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite, check_symmetric, holds
from tsallis_torch.entropy import matrices
from tsallis_torch.entropy.constants import check_q, kappa, log_normaliser, mean_energy, support_radius
from tsallis_torch.entropy.matrices import half_log_det, matmul, multiply, whiten, widen
from tsallis_torch.entropy.q_functions import log_q_exp
from tsallis_torch.entropy.sampling import standard_sample
from tsallis_torch.entropy.support import Ellipsoid


class QGaussian(Distribution):
    """The density exp_q(-d2 / kappa) / Z, with d2 = (u - loc)' inv(Sigma) (u - loc).

    kappa = (n + 4) - (n + 2) q makes Sigma the covariance for every q. The support is an ellipsoid for
    q < 1, the law is Gaussian at q = 1, and it is a Student t for q > 1.

    Args:
        loc: The mean, (..., n).
        scale_tril: The lower Cholesky factor of Sigma, (..., n, n). Its batch broadcasts with that of `loc`.
        q: The entropic index, a number with 0 <= q < (n + 4) / (n + 2).
        covariance_matrix: Sigma itself, in place of `scale_tril`.
        validate_args: Whether to check values; None follows torch's default. Only an explicit True makes
            `log_prob` refuse a point outside the support. Otherwise such a point scores -inf.

    Examples:
        With unit variance at q = 0.5, no sample lies further than sqrt(7) from the mean:

        >>> from tsallis_torch import QGaussian
        >>> law = QGaussian([0.0], covariance_matrix=[[1.0]], q=0.5)
        >>> law.sample((1000,)).abs().max().item() < 7**0.5
        True
        >>> law.log_prob([3.0]).item()
        -inf
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "scale_tril": constraints.lower_cholesky,
        "covariance_matrix": constraints.positive_definite,
    }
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
        if (scale_tril is None) == (covariance_matrix is None):
            raise ValueError("Pass exactly one of scale_tril and covariance_matrix.")
        factored = scale_tril is not None
        name = "scale_tril" if factored else "covariance_matrix"
        matrix = scale_tril if factored else covariance_matrix
        loc, matrix = _broadcast_parameters(loc, name, matrix)
        batch_shape, event_shape = loc.shape[:-1], loc.shape[-1:]
        check_q(q, event_shape[0])
        validate = Distribution._validate_args if validate_args is None else validate_args
        if validate:
            if not (matrices.plainly_finite(loc) or holds(loc.isfinite())):
                check_finite("loc", loc)
            check_matrix = matrices.check_factor if factored else check_symmetric
            check_matrix(name, matrix)
        self.loc = loc
        self._q = float(q)
        self._factor = matrix if factored else matrices.cholesky(name, matrix)
        # The checks above stand in for torch's, which would look at a shared factor once for each row.
        super().__init__(batch_shape, event_shape, validate_args=False)
        self._validate_args = validate
        self._refuse_outside = bool(validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: Self | None = None) -> Self:
        """Return the same distribution with a larger batch shape, copying nothing."""
        new = self._get_checked_instance(QGaussian, _instance)
        new._q = self._q
        new._factor = self._factor
        new.loc = self.loc.expand(*batch_shape, -1)
        super(QGaussian, new).__init__(new.loc.shape[:-1], self.event_shape, validate_args=False)
        new._validate_args = self._validate_args
        new._refuse_outside = self._refuse_outside
        return new

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        """The ellipsoid d2 <= kappa / (1 - q) for q < 1, and all of R^n otherwise."""
        if self.q >= 1:
            return constraints.real_vector
        return Ellipsoid(self.loc, self._factor, support_radius(self.q, self._n))

    @property
    def q(self) -> float:
        """The entropic index."""
        # This changes no number. It pins q under torch.compile, whose symbolic floats round differently.
        return math.ldexp(self._q, 0)

    @lazy_property
    def scale_tril(self) -> Tensor:
        """The lower Cholesky factor of Sigma, (..., n, n), with the full batch shape."""
        return self._factor.expand(*self.batch_shape, -1, -1)

    @lazy_property
    def covariance_matrix(self) -> Tensor:
        """Sigma, (..., n, n), with the full batch shape."""
        return matmul(self._factor, self._factor.mT).expand(*self.batch_shape, -1, -1)

    @property
    def mean(self) -> Tensor:
        return self.loc

    mode = mean
    deterministic_sample = mean  # The action that TorchRL takes when it does not explore.

    @property
    def variance(self) -> Tensor:
        return self._factor.square().sum(-1).expand(self.loc.shape)

    def rsample(self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Tensor:
        """Draw samples that are differentiable in the mean and Sigma. Each has a finite `log_prob`.

        Args:
            sample_shape: The leading dimensions of the result.
            generator: The source of all the randomness; torch's global one by default.
        """
        white = standard_sample(self.q, (*sample_shape, *self._batch_shape, self._n), self.loc, generator)
        return (self.loc + multiply(self._factor, white)).contiguous()

    def sample(self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Tensor:
        """Draw as `rsample` does, with no gradient."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator)

    def log_prob(self, value: TensorLike) -> Tensor:
        """Return the log density at `value`, (..., n). Outside the support it is -inf, with zero gradient."""
        value = self._as_point(value)
        offset = value - self.loc
        log_prob = self._log_density(offset)
        if matrices.plainly_finite(log_prob):
            return log_prob
        # Some point may be outside, or NaN. Only now is that worth the work of finding out.
        self._validate_sample(value)
        # An infinite offset would meet zeros in the solve and give NaN. This one overflows only when squared.
        far = torch.finfo(offset.dtype).max ** 0.6
        log_prob = self._log_density(offset.clamp(-far, far), stop_at_edge=True)
        if self.q >= 1:
            return log_prob
        return log_prob.masked_fill(~(self.support.check(value) | log_prob.isnan()), -math.inf)

    def entropy(self) -> Tensor:
        """Return the Shannon entropy, -E[log p]."""
        return (self._log_z() + mean_energy(self.q, self._n)).expand(self.batch_shape)

    def q_entropy(self) -> Tensor:
        """Return the regulariser H_q = (1 - E[log_q p]) / (2 - q): at q = 1, the Shannon entropy plus 1."""
        # E[p^(1 - q)] = Z^(q - 1) (1 - (1 - q) n / kappa), and H_q needs its logarithm over 1 - q.
        log_density = self._log_exp_q(-self._n / kappa(self.q, self._n)) - self._log_z()
        return ((1 - log_q_exp(log_density, self.q)) / (2 - self.q)).expand(self.batch_shape)

    def tsallis_entropy(self) -> Tensor:
        """Return E[log_q(1 / p)] = (integral of p^q - 1) / (1 - q). At q = 1 it is the Shannon entropy."""
        # The integral of p^q is Z^(1 - q) (1 + (1 - q) n / 2).
        log_volume = self._log_z() + self._log_exp_q(self._n / 2)
        return log_q_exp(log_volume, self.q).expand(self.batch_shape)

    def bregman_divergence(self, other: "QGaussian") -> Tensor:
        """Return the Bregman divergence of -H_q, from `other` to this distribution: KL(self, other) at q = 1.

        It is 0 if they are equal, and otherwise positive and finite, even where their supports do not meet.
        It equals E[other.fenchel_young_loss(u)] - H_q, both under this distribution.
        """
        if not isinstance(other, QGaussian) or other.q != self.q:
            raise ValueError(f"other is {other}; pass a QGaussian with the same q={self.q}.")
        distance = other._mean_distance(self)
        # The two entropies, subtracted by hand so that they do not cancel.
        narrowing = log_q_exp(half_log_det(other._factor) - half_log_det(self._factor), self.q)
        return other._curvature() * (distance - self._n + 2 * narrowing)

    def fenchel_young_loss(self, value: TensorLike) -> Tensor:
        """Return the loss that replaces -log_prob for fitting `value`, (..., n). At q = 1 it is 1 - log_prob.

        It is quadratic in `value`, so a point outside the support has a finite loss and a gradient. Its
        average is least at the mean and the covariance of the data. See Martins et al., "Sparse Continuous
        Distributions and Fenchel-Young Losses", 2022.
        """
        value = self._as_point(value)
        self._refuse_nan(value)
        return self.q_entropy() + self._curvature() * (self._distance(value - self.loc) - self._n)

    def __repr__(self) -> str:
        return f"QGaussian(q={self.q}, loc: {self.loc.shape}, scale_tril: {self._factor.shape})"

    @property
    def _n(self) -> int:
        return operator.index(self._event_shape[0])  # Pinned under torch.compile.

    def _log_z(self) -> Tensor:
        return half_log_det(self._factor) + log_normaliser(self.q, self._n)

    def _log_exp_q(self, x: float) -> float:
        return x if self.q == 1 else math.log1p((1 - self.q) * x) / (1 - self.q)

    def _curvature(self) -> Tensor:
        """Return Z^(q - 1) / kappa, the coefficient of d2 in -log_q p."""
        return ((self.q - 1) * self._log_z()).exp() / kappa(self.q, self._n)

    def _distance(self, offset: Tensor) -> Tensor:
        """Return d2 at loc + offset."""
        factor = self._factor
        white = whiten(factor if factor.dtype == offset.dtype else factor.to(offset.dtype), offset)
        return (white * white).sum(-1)

    def _mean_distance(self, law: "QGaussian") -> Tensor:
        """Return the mean of d2 over points drawn from `law`."""
        if law.event_shape != self.event_shape or _broadcast(law.loc.shape, self.loc.shape) is None:
            raise ValueError(
                f"The means have shapes {tuple(law.loc.shape)} and {tuple(self.loc.shape)}; compare "
                "distributions of one dimension, with batch shapes that broadcast."
            )
        offset = law.loc - self.loc
        own, theirs = self._factor.to(offset.dtype), law._factor.to(offset.dtype)
        relative_factor = torch.linalg.solve_triangular(own, theirs, upper=False)
        return self._distance(offset) + relative_factor.square().sum((-2, -1))

    def _log_density(self, offset: Tensor, stop_at_edge: bool = False) -> Tensor:
        """Apply the formula at loc + offset. `stop_at_edge` scores a point outside as the last inside."""
        q, n = self.q, self._n
        distance = self._distance(offset)
        if q == 1:
            return -0.5 * distance - self._log_z()
        step = distance * ((q - 1) / kappa(q, n))
        if stop_at_edge:
            step = step.clamp(min=torch.finfo(step.dtype).eps / 2 - 1)
        minus_log_z = torch.rsub(half_log_det(self._factor), -log_normaliser(q, n))
        return minus_log_z.add(step.log1p(), alpha=1 / (1 - q))

    def _as_point(self, value: TensorLike) -> Tensor:
        if not isinstance(value, Tensor):
            value, _ = as_tensors(value=value, loc=self.loc)
        if value.shape != self.loc.shape and (
            value.shape[-1:] != self._event_shape or _broadcast(value.shape, self.loc.shape) is None
        ):
            raise ValueError(
                f"value has shape {tuple(value.shape)}; pass (..., {self._event_shape[0]}), with leading "
                f"dimensions that broadcast with the batch shape {tuple(self.batch_shape)}."
            )
        return value

    def _refuse_nan(self, value: Tensor) -> None:
        if self._validate_args and not holds(~value.isnan()):
            raise ValueError(f"value{value.isnan().nonzero()[0].tolist()} is nan; pass numbers.")

    def _validate_sample(self, value: Tensor) -> None:
        self._refuse_nan(value)
        if self._refuse_outside and not holds(inside := self.support.check(value)):
            raise ValueError(
                f"value{(~inside).nonzero()[0].tolist() or ''} is outside the support of {self}; "
                "leave validate_args unset to score it as -inf."
            )


def _broadcast_parameters(loc: TensorLike, name: str, matrix: TensorLike) -> tuple[Tensor, Tensor]:
    """Return both in float32 at least, with loc alone expanded to their common batch shape."""
    tensors = isinstance(loc, Tensor) and isinstance(matrix, Tensor) and loc.is_floating_point()
    if not (tensors and loc.dtype == matrix.dtype and loc.device == matrix.device):
        loc, matrix = as_tensors(loc=loc, **{name: matrix})
    loc, matrix = widen(loc), widen(matrix)
    matrices.check_square(name, matrix)
    shape = loc.shape if matrix.ndim == 2 else _broadcast(loc.shape, matrix.shape[:-1])
    if shape is None or loc.ndim == 0 or loc.shape[-1] != matrix.shape[-1]:
        raise ValueError(
            f"loc has shape {tuple(loc.shape)} and {name} {tuple(matrix.shape)}; "
            "pass (..., n) and (..., n, n), with leading dimensions that broadcast."
        )
    return loc if shape == loc.shape else loc.expand(shape), matrix


def _broadcast(first: Sequence[int], second: Sequence[int]) -> tuple[int, ...] | None:
    """Return the broadcast shape, or None. torch.broadcast_shapes is slow, and imports SymPy on first use."""
    if len(first) < len(second):
        first, second = second, first
    extra = len(first) - len(second)
    pairs = list(zip(first[extra:], second, strict=True))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        return None
    return (*first[:extra], *(b if a == 1 else a for a, b in pairs))


def _kl_divergence(first: Distribution, second: Distribution) -> Tensor:
    """Return E[log p - log r] under p, for p = `first` and r = `second`."""
    p, r = _as_q_gaussian(first), _as_q_gaussian(second)
    if r.q == 1:
        # -log r is quadratic, so its mean needs only the mean and the covariance of p.
        return (r._mean_distance(p) - r.event_shape[0]) / 2 + r.entropy() - p.entropy()
    if r.q < 1 <= p.q:  # p has mass where r has none.
        return torch.full_like(r._mean_distance(p), math.inf)
    raise NotImplementedError(
        f"The KL divergence of q={p.q} from q={r.q} has no closed form, and is infinite where the first "
        "support leaves the second; use bregman_divergence, which is always finite."
    )


def _as_q_gaussian(law: Distribution) -> QGaussian:
    if isinstance(law, QGaussian):
        return law
    if isinstance(law, MultivariateNormal | LowRankMultivariateNormal):
        return QGaussian(law.mean, law.scale_tril, q=1, validate_args=False)
    if isinstance(law, Independent) and isinstance(law.base_dist, Normal) and len(law.event_shape) == 1:
        return QGaussian(law.mean, torch.diag_embed(law.stddev), q=1, validate_args=False)
    raise NotImplementedError(f"The KL divergence between a QGaussian and {law} has no closed form.")


# Let `torch.distributions.kl_divergence` find the cases that have a closed form.
for _other in (QGaussian, MultivariateNormal, LowRankMultivariateNormal, Independent):
    register_kl(QGaussian, _other)(_kl_divergence)
    register_kl(_other, QGaussian)(_kl_divergence)
