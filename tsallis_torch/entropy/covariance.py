"""The covariance that minimises tr(Sigma theta_uu) - tau H_q, and the tau that gives a chosen one."""

import math

import torch
from torch import Tensor

from tsallis_torch._arguments import TensorLike, as_tensors, check_finite
from tsallis_torch.entropy.constants import check_q, kappa, log_normaliser


def optimal_covariance(theta_uu: TensorLike, *, q: float, tau: float) -> Tensor:
    """Return the covariance of the policy that minimises E[u' theta_uu u] - tau H_q.

    It is s inv(theta_uu), where s^(1 + n (1 - q) / 2) = (tau / kappa) (C / sqrt(det theta_uu))^(q - 1).

    Args:
        theta_uu: The action block of the Q-function matrix, (..., n, n), positive definite.
        q: The entropic index, 0 <= q < (n + 4) / (n + 2).
        tau: The weight of the entropy, above 0.
    """
    _check_positive("tau", tau)
    factor = cholesky("theta_uu", theta_uu)
    power, offset = _scale_law(factor, q)
    scale = ((math.log(tau) - offset) / power).exp()
    covariance = scale[..., None, None] * torch.cholesky_inverse(factor)
    if not (covariance.isfinite().all() and (covariance.diagonal(dim1=-2, dim2=-1) > 0).all()):
        raise ValueError(
            f"tau={tau} and q={q} give a covariance beyond the range of {covariance.dtype}; "
            "change tau or rescale the actions."
        )
    return covariance


def tau_for_scale(theta_uu: TensorLike, *, q: float, scale: float) -> float:
    """Return the tau at which `optimal_covariance` is scale * inv(theta_uu), for one n-by-n matrix."""
    _check_positive("scale", scale)
    factor = cholesky("theta_uu", theta_uu).detach()
    if factor.ndim != 2:
        raise ValueError(f"theta_uu has shape {tuple(factor.shape)}; pass one matrix, not a batch.")
    power, offset = _scale_law(factor, q)
    log_tau = power * math.log(scale) + offset.item()
    if abs(log_tau) > 708:
        raise ValueError(
            f"scale={scale} at q={q} needs tau=exp({log_tau:.0f}), beyond the range of a float; "
            "rescale the actions or choose q nearer 1."
        )
    return math.exp(log_tau)


def cholesky(name: str, matrix: TensorLike) -> Tensor:
    """Return the lower Cholesky factor of the symmetric part of `matrix`, or say why it has none."""
    (matrix,) = as_tensors(**{name: matrix})
    if matrix.ndim < 2 or not matrix.shape[-1] == matrix.shape[-2] > 0:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}; pass a square matrix, (..., n, n).")
    symmetric = (matrix + matrix.mT) / 2
    factor, info = torch.linalg.cholesky_ex(symmetric)
    if info.any() or not factor.isfinite().all():
        check_finite(name, matrix)
        index = (info != 0).nonzero()[0].tolist()
        lowest = torch.linalg.eigvalsh(symmetric[tuple(index)])[0].item()
        raise ValueError(
            f"{name}{index or ''} has an eigenvalue of {lowest:.3g}; it must be positive definite."
        )
    return factor


def _scale_law(factor: Tensor, q: float) -> tuple[float, Tensor]:
    """Return the two terms of log tau = power * log s + offset, from the Cholesky factor of theta_uu."""
    n = factor.shape[-1]
    check_q(q, n)
    half_log_det = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return 1 + n * (1 - q) / 2, math.log(kappa(q, n)) + (1 - q) * (log_normaliser(q, n) - half_log_det)


def _check_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"{name}={value} is out of range; choose a finite {name} above 0.")
