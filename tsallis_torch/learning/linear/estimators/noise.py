"""Stage two: regress the residual's second moments on g = [1; svec(zz')], and turn the fit into weights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tsallis_torch.learning.linear.estimators.model import negative_part
from tsallis_torch.learning.linear.svec import svec, svec_congruence, svec_size, unsvec

# Beyond this many features, shrinking changes next to nothing and its bases grow large.
_SHRINK_FEATURES = 600


class NoiseFit(NamedTuple):
    """E[svec(rr') | z] = coefficients' g.

    Attributes:
        factor: the Cholesky factor of the sum of gg'.
        confounded: whether some combination of the features never varied.
        shrinkage: how far the coefficients were shrunk, from 0 to 1, toward the span of `basis`.
    """

    coefficients: Tensor
    factor: Tensor
    confounded: bool
    shrinkage: float = 0.0
    basis: Tensor | None = None

    def simplify(self, coefficients: Tensor, basis: Tensor) -> Tensor:
        """Return the coefficients in the span of `basis` that fit the same data best."""
        design = self.factor.T @ basis
        return (
            basis @ torch.linalg.solve_ex(design.T @ design, design.T @ (self.factor.T @ coefficients)).result
        )

    def errors(self, scores: Tensor) -> Tensor:
        """Return the coefficients' errors, for columns of errors in the sum of g svec(rr')'."""
        errors = torch.cholesky_solve(scores, self.factor)
        if self.basis is None:
            return errors
        # Shrinking by s scales the variance by 1 - s. Cap s at 0.5, to keep the standard errors conservative.
        return errors.lerp(self.simplify(errors, self.basis), 1 - math.sqrt(1 - min(self.shrinkage, 0.5)))

    def form(self, P: Tensor) -> Tensor:
        """Return E[r'Pr | z] as a quadratic form in [1; z]."""
        fitted = self.coefficients @ svec(P)
        return torch.block_diag(fitted[:1, None], unsvec(fitted[1:]))


def regress(gram: Tensor, cross: Tensor) -> NoiseFit:
    """Return the least-squares fit from the sums of gg' and of g svec(rr')'."""
    factor, failed = torch.linalg.cholesky_ex(gram)
    confounded = bool(failed or (factor.diagonal().square() < 1e-10 * gram.diagonal()).any())
    if confounded:
        # Only the quadratic features are penalised, so what the data cannot place counts as additive.
        ridge = 1e-9 * gram.diagonal()
        ridge[0] = 0
        factor = torch.linalg.cholesky(gram + ridge.diag())
    return NoiseFit(torch.cholesky_solve(cross, factor), factor, confounded)


def simpler_models(whiten: Tensor, state_dim: int) -> list[Tensor]:
    """Return bases for the coefficients of noise that depends on the state alone, and on the action alone."""
    if svec_size(len(whiten)) > _SHRINK_FEATURES:
        return []
    spans = [torch.linalg.qr(rows.T).Q for rows in torch.linalg.inv(whiten).tensor_split([state_dim])]
    forms = [svec_congruence(span.T) for span in spans]
    return [torch.block_diag(whiten.new_ones(1, 1), form.T) for form in forms]


def shrink(fit: NoiseFit, bases: list[Tensor], fourth: Tensor, count: int) -> NoiseFit:
    """Shrink the fit toward a simpler model that the data cannot tell from it, by the James-Stein rule.

    With p coefficients dropped and Wald statistic W, the shrinkage is min(1, 2 sqrt(p) / W). That biases no
    direction by much over one standard error, and fades as 1 / count where the simpler model is wrong.

    Args:
        fourth: for each state, the sum of its residual's fourth power. Every state must agree to a shrinkage,
            so that a noisy one cannot hide a quiet one's noise.
    """
    squares = svec(torch.eye(len(fourth), dtype=fourth.dtype, device=fourth.device)) > 0

    def explained(coefficients: Tensor) -> Tensor:
        return (fit.factor.T @ coefficients[:, squares]).square().sum(0)

    dispersion = (fourth - explained(fit.coefficients)).clamp(min=1e-300) / (count - len(fit.factor))
    best = fit
    for basis in bases:
        simple = fit.simplify(fit.coefficients, basis)
        wald = (explained(fit.coefficients - simple) / dispersion).max()
        shrinkage = float((2 * math.sqrt(len(basis) - basis.shape[1]) / wald).clamp(max=1))
        if shrinkage > best.shrinkage:
            best = fit._replace(
                coefficients=fit.coefficients.lerp(simple, shrinkage), shrinkage=shrinkage, basis=basis
            )
    return best


def floored_variance(form: Tensor, root: Tensor, inverse_root: Tensor, floor: float) -> Tensor:
    """Return a positive definite form in [1; z] near `form`, whose inverse can weigh rows.

    Args:
        root: a factor of the second moment of z.
        floor: the share of the typical variance that every row is given, in proportion to its leverage.
    """
    leverage = inverse_root.T @ inverse_root
    # Without this, the ever larger rows of a growing mode would gain weight until the sums were singular.
    leverage.diagonal().add_(0.01 * leverage.diagonal().mean())
    one = root.new_ones(1, 1)
    root = torch.block_diag(one, root)
    inverse_root = torch.block_diag(one, inverse_root)
    variance = form + negative_part(form, root, inverse_root)
    typical = ((variance @ root) * root).sum() / len(root)
    variance += floor * typical * torch.block_diag(one, leverage)
    # For data with no noise at all.
    variance.diagonal().add_(1e-24)
    return variance
