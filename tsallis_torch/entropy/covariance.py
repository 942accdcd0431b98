"""The covariance that minimises tr(Sigma theta_uu) - tau H_q, and the tau that gives a chosen one."""

import math

import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_positive, holds
from tsallis_torch.entropy.constants import check_q, kappa, log_normaliser
from tsallis_torch.entropy.matrices import cholesky, half_log_det, matmul, widen


def optimal_covariance(theta_uu: TensorLike, *, q: float, tau: float | Tensor) -> Tensor:
    """Return the covariance of the policy that minimises E[u' theta_uu u] - tau H_q.

    It is s inv(theta_uu), where s^(1 + n (1 - q) / 2) = (tau / kappa) (C / sqrt(det theta_uu))^(q - 1).

    Args:
        theta_uu: The action block of the Q-function matrix, (..., n, n), positive definite.
        q: The entropic index, 0 <= q < (n + 4) / (n + 2).
        tau: The weight of the entropy, above 0: a number, or a tensor of one that may take a gradient.

    Examples:
        The second action costs four times as much, so it gets a quarter of the variance:

        >>> from tsallis_torch import optimal_covariance
        >>> optimal_covariance([[1, 0], [0, 4]], q=1, tau=2).round(decimals=6).tolist()
        [[1.0, 0.0], [0.0, 0.25]]
    """
    check_positive("tau", tau)
    (theta_uu,) = as_tensors(theta_uu=theta_uu)
    factor = cholesky("theta_uu", widen(theta_uu))
    power, offset = _scale_law(factor, q)
    # s alone may overflow where the covariance does not, so its root goes into the inverse factor.
    log_tau = tau.to(offset).log() if isinstance(tau, Tensor) and tau.requires_grad else math.log(tau)
    root_scale = ((log_tau - offset) / (2 * power)).exp()
    eye = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, root_scale[..., None, None] * eye, upper=False)
    covariance = matmul(root.mT, root)
    covariance = ((covariance + covariance.mT) / 2).to(theta_uu.dtype)
    if not holds(covariance.diagonal(dim1=-2, dim2=-1).log().isfinite()):
        raise ValueError(
            f"tau={tau} and q={q} give a covariance beyond the range of {covariance.dtype}; "
            "change tau or rescale the actions."
        )
    return covariance


def tau_for_scale(theta_uu: TensorLike, *, q: float, scale: float) -> float:
    """Return the tau at which `optimal_covariance` is scale * inv(theta_uu), for one n-by-n matrix.

    Examples:
        >>> from tsallis_torch.entropy import optimal_covariance, tau_for_scale
        >>> tau = tau_for_scale([[2.0]], q=0.5, scale=3)
        >>> round(optimal_covariance([[2.0]], q=0.5, tau=tau).item(), 6)
        1.5
    """
    check_positive("scale", scale)
    (theta_uu,) = as_tensors(theta_uu=theta_uu)
    factor = cholesky("theta_uu", widen(theta_uu)).detach()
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


def _scale_law(factor: Tensor, q: float) -> tuple[float, Tensor]:
    """Return the two terms of log tau = power * log s + offset, from the Cholesky factor of theta_uu."""
    n = factor.shape[-1]
    check_q(q, n)
    power = 1 + n * (1 - q) / 2
    offset = math.log(kappa(q, n)) + (1 - q) * (log_normaliser(q, n) - half_log_det(factor))
    return power, offset
