"""Sums over transitions that suffice for every gain and cost, and the model they estimate.

Stage one regresses x+ on z. Stage two regresses svec(rr') on [1; svec(zz')], where r is what stage one
leaves over. Solving the Bellman equation on that regression is the instrumental-variable estimate.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from tsallis_torch._common.warnings import AccuracyWarning, warn
from tsallis_torch.learning.linear.excitation import correlation, robust_scatter
from tsallis_torch.learning.linear.svec import quadratic_sums, svec, svec_congruence, svec_size, unsvec
from tsallis_torch.learning.loop import ALONE, Workers

SCORE_GROUPS = 128
_PILOT_ROWS = 16_384
# Beyond this many features, shrinking changes next to nothing and its bases grow large.
_SHRINK_FEATURES = 600


@dataclass
class MomentModel:
    """E[x+' P x+ | z] = z' (F'PF + Pi(P)) z + a constant, with Pi linear in P.

    Attributes:
        F: (m, m + n), the estimate of [A B].
        noise: (m (m + 1) / 2, m + n, m + n); Pi(P) is the sum of these weighted by svec(P).
        roots: a factor of the second moment of z and its inverse. If given, Pi(P) is raised to the
            nearest positive semidefinite matrix wherever it is used.
    """

    F: Tensor
    noise: Tensor
    roots: tuple[Tensor, Tensor] | None = None

    def _noise_at(self, P: Tensor) -> Tensor:
        return (svec(P) @ self.noise.flatten(1)).unflatten(-1, self.noise.shape[1:])

    def linear_lookahead(self, P: Tensor) -> Tensor:
        """Return F'PF + Pi(P) as estimated, for any batch of symmetric P."""
        return self.F.T @ P @ self.F + self._noise_at(P)

    def repair(self, P: Tensor) -> Tensor:
        """Return what Pi(P) lacks to be positive semidefinite."""
        if self.roots is None:
            return torch.zeros_like(self.noise[0])
        # Clipping the noise covariance itself would bias it: the data fix only its symmetric part,
        # which need not be semidefinite even when it is exact.
        return _negative_part(self._noise_at(P), *self.roots)

    def repaired_errors(self, P: Tensor, errors: Tensor) -> Tensor:
        """Return what is left of a batch of errors in Pi(P) once each is repaired."""
        if self.roots is None:
            return errors
        return errors + _negative_part(self._noise_at(P) + self.repair(P) + errors, *self.roots)


class NoiseFit(NamedTuple):
    """Stage two: E[svec(rr') | z] = coefficients' g, for g = [1; svec(zz')].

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
        target = design.T @ (self.factor.T @ coefficients)
        return basis @ torch.linalg.solve_ex(design.T @ design, target).result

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


@dataclass
class PooledSums:
    """The pooled sums of one estimator.

    Inside, z is whitened and x+ is divided by its scale, which keeps the sums well conditioned. The
    model that comes out is in scaled units, z / scale.

    Attributes:
        weighted: use the control variate and the weights w = 1 / v(z). Otherwise r = x+ and w = 1.
        scale: (m + n,), the size of each variable in the first batch.
        whiten: (m + n, m + n), takes z / scale to a vector of second moment near I.
        first: the sum of w a a', where a = [1; z; x+].
        second: the sum of w^2 g [g; svec(rr')]', where g = [1; svec(zz')].
        fourth: the sum of w^2 r^4, for each state.
        scores: both stages' estimating equations, summed in groups. Their spread gives standard errors.
        count: the transitions taken in.
    """

    weighted: bool
    scale: Tensor
    whiten: Tensor
    first: Tensor
    second: Tensor
    fourth: Tensor
    scores: Tensor
    count: int = 0

    def __post_init__(self) -> None:
        self.size = len(self.scale)
        self.state_dim = len(self.first) - 1 - self.size
        self._z = slice(1, 1 + self.size)
        self._next = slice(1 + self.size, None)
        # v(z) = [1; z]' variance [1; z]. Until there is a fit, it grows with the size of z.
        self._variance = torch.eye(1 + self.size, dtype=self.scale.dtype, device=self.scale.device)
        self._simpler = _simpler_models(self.whiten, self.state_dim)
        if self.count:
            self._fit_mean()
            self._fit_noise()

    @classmethod
    def from_pilot(cls, z: Tensor, x_next: Tensor, names: Sequence[str], *, weighted: bool) -> Self:
        """Return empty sums whose units and first weights suit these transitions."""
        size, m = z.shape[1], x_next.shape[1]
        features = 1 + svec_size(size)
        stride = math.ceil(len(z) / max(_PILOT_ROWS, 4 * features))
        matrix, scale = correlation(robust_scatter(z, names))
        whiten = torch.linalg.inv(torch.linalg.cholesky(matrix))

        shapes = {
            "first": (1 + size + m, 1 + size + m),
            "second": (features, features + svec_size(m)),
            "fourth": (m,),
            "scores": (SCORE_GROUPS, 1 + size, 1 + size + m),
        }
        sums: dict[str, Any] = {name: z.new_zeros(shape) for name, shape in shapes.items()}
        moments = cls(weighted, scale, whiten, **sums)
        # Further passes pay only once there are enough rows to fit the shape of the variance.
        passes = 4 if len(z) > 20 * features else 1
        for _ in range(passes if weighted else 0):
            pilot = cls(weighted, scale, whiten, **sums)
            pilot._variance = moments._variance
            pilot._try_weights(pilot.prepare(z[::stride], x_next[::stride]))
            change = pilot._variance.diagonal() / moments._variance.diagonal()
            moments._variance = pilot._variance
            if change.max() < 3 * change.min():
                break
        return moments

    def state_dict(self) -> dict[str, Any]:
        """Return the arguments that rebuild these sums."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def prepare(self, z: Tensor, x_next: Tensor) -> Tensor:
        """Return the columns sqrt(w) [1; z; x+], in inner units, weighted by earlier data alone."""
        columns = z.new_empty(len(self.first), len(z))
        columns[0] = 1
        torch.mm(self.whiten / self.scale, z.T, out=columns[self._z])
        torch.div(x_next.T, self.scale[: self.state_dim, None], out=columns[self._next])
        if self.weighted:
            head = columns[: 1 + self.size]
            columns *= (self._variance @ head).mul_(head).sum(0).rsqrt_()
        return columns

    def absorb(self, columns: Tensor, workers: Workers = ALONE) -> None:
        """Add prepared columns to both stages, and refit. Their x+ rows become residuals."""
        residual = self._absorb_first(columns, workers)
        second = quadratic_sums(columns[:1], columns[self._z], residual, rough=self.weighted)
        second, fourth = workers.sum(second, residual.square().square_().sum(1))
        self.second = self.second + second
        self.fourth = self.fourth + fourth
        self._fit_noise()

    def audit(self, columns: Tensor, P: Tensor, workers: Workers = ALONE) -> None:
        """Add the estimating equations of absorbed columns, for values of the shape of P, to the scores."""
        P = P / P.trace()
        head = columns[: 1 + self.size]
        residual = columns[self._next]
        surprise = (P @ residual).mul_(residual).sum(0) - (self._noise.form(P) @ head).mul_(head).sum(0)
        length = math.ceil(columns.shape[1] / SCORE_GROUPS)

        def grouped(rows: Tensor) -> Tensor:
            padded = torch.nn.functional.pad(rows, (0, length * SCORE_GROUPS - rows.shape[1]))
            return padded.unflatten(1, (SCORE_GROUPS, length)).transpose(0, 1)

        scores = grouped(head) @ grouped(torch.cat([head * surprise, residual])).mT
        # Rolling spreads batches with fewer rows than groups over all of them.
        self.scores = self.scores.roll(1, 0) + workers.sum(scores)[0]

    def lookahead_errors(self, P: Tensor) -> Tensor:
        """Return draws of the error in F'PF + Pi(P), one for each group of scores."""
        spare = max(self.count - len(self.second), 1)
        scores = self.scores * math.sqrt(SCORE_GROUPS * self.count / spare)
        second = torch.cat([scores[:, 0, :1], svec(scores[:, self._z, self._z])], 1)
        noise = unsvec(self._noise.errors(second.T)[1:].T) * P.trace()
        # Zero without the control variate, where the mean is part of stage two.
        mean = torch.cholesky_solve(scores[:, self._z, self._next], self._first_factor) @ P @ self._mean
        noise, mean = self.whiten.T @ torch.stack([noise, mean + mean.mT]) @ self.whiten
        return mean + self.model.repaired_errors(P, noise)

    def conditioning(self) -> float:
        """Return the condition number of the weighted correlation matrix of z."""
        root = torch.linalg.solve(self.whiten, self._first_factor)
        return float(torch.linalg.cond(correlation(root @ root.T)[0]))

    def check_squares(self, names: Sequence[str]) -> None:
        """Warn if some square never varied, as when an action takes only the values -1 and 1."""
        if not self._noise.confounded:
            return
        matrix, size = correlation(self.second[:, : len(self.second)])
        values, vectors = torch.linalg.eigh(matrix)
        forms = unsvec((vectors.T[values < 1e-9] / size)[:, 1:])
        involved = (self.whiten.T @ forms @ self.whiten).square().sum((0, 1))
        which = ", ".join(itertools.compress(names, involved > 1e-6 * involved.max()))
        cause = f"A quadratic in {which} never varied, so noise that grows with it looks like additive noise"
        remedy = "Let these variables take more than two values, or more sizes."
        if not self.weighted:
            raise ValueError(f"{cause}. {remedy} Or use estimator=weighted_iv.")
        warn(f"{cause}, and is taken as that. {remedy}", AccuracyWarning)

    def _absorb_first(self, columns: Tensor, workers: Workers) -> Tensor:
        """Add columns to stage one, refit it, and return their x+ rows, turned into residuals."""
        first, count = workers.sum(columns @ columns.T, columns.new_tensor(columns.shape[1]))
        self.first = self.first + first
        self.count += int(count)
        self._fit_mean()
        return columns[self._next].addmm_(self._mean, columns[self._z], alpha=-1)

    def _try_weights(self, columns: Tensor) -> None:
        """Fit the weights to these columns. The sums must be discarded afterwards."""
        if self._simpler:
            self.absorb(columns)
            return
        # With no shrinking, the weights depend on the residual's length alone.
        length = self._absorb_first(columns, ALONE).norm(dim=0, keepdim=True)
        second = quadratic_sums(columns[:1], columns[self._z], length, rough=True)
        self._fit_weights(_regress(second[:, :-1], second[:, -1:]).form(length.new_ones(1, 1)))

    def _fit_mean(self) -> None:
        self._first_factor = torch.linalg.cholesky(self.first[self._z, self._z])
        mean = torch.cholesky_solve(self.first[self._z, self._next], self._first_factor).T
        self._mean = mean if self.weighted else torch.zeros_like(mean)

    def _fit_noise(self) -> None:
        self._noise = _regress(*self.second.tensor_split([len(self.second)], dim=1))
        roots = None
        if self.weighted:
            self._noise = self._shrunk(self._noise)
            roots = self._fit_weights(self._noise.form(torch.eye(self.state_dim).to(self.scale)))
        noise = self.whiten.T @ unsvec(self._noise.coefficients[1:].T) @ self.whiten
        self.model = MomentModel(self._mean @ self.whiten, noise, roots)

    def _fit_weights(self, total: Tensor) -> tuple[Tensor, Tensor]:
        """Set the weights from E[r'r | z], and return a factor of z's second moment with its inverse."""
        root = self._first_factor / self.first[0, 0].sqrt()
        inverse_root = torch.linalg.inv(root)
        one = root.new_ones(1, 1)
        full_root = torch.block_diag(one, root)  # Of [1; z].
        variance = total + _negative_part(total, full_root, torch.block_diag(one, inverse_root))
        # Every row also gets a share of the typical variance, in proportion to its leverage. That floor falls
        # with the fit's own relative error.
        floor = max(math.sqrt(len(self.second) / self.count), 0.01)
        typical = ((variance @ full_root) * full_root).sum() / len(full_root)
        leverage = inverse_root.T @ inverse_root
        # Or else the ever larger rows of a growing mode would gain weight until the sums were singular.
        leverage.diagonal().add_(0.01 * leverage.diagonal().mean())
        self._variance = variance + floor * typical * torch.block_diag(one, leverage)
        self._variance.diagonal().add_(1e-24)  # For data with no noise at all.
        return torch.linalg.solve(self.whiten, root), inverse_root @ self.whiten

    def _shrunk(self, fit: NoiseFit) -> NoiseFit:
        """Shrink the fit toward a simpler model that the data cannot tell from it, by the James-Stein rule.

        With p coefficients dropped and Wald statistic W, the shrinkage is min(1, 2 sqrt(p) / W). That biases
        no direction by much over one standard error, and fades as 1 / count where the simpler model is wrong.
        Every state must agree to it, so that a noisy one cannot hide a quiet one's noise.
        """
        squares = svec(torch.eye(self.state_dim).to(self.scale)) > 0

        def explained(coefficients: Tensor) -> Tensor:
            return (fit.factor.T @ coefficients[:, squares]).square().sum(0)

        spare = self.count - len(fit.factor)
        dispersion = (self.fourth - explained(fit.coefficients)).clamp(min=1e-300) / spare
        best = fit
        for basis in self._simpler:
            simple = fit.simplify(fit.coefficients, basis)
            wald = (explained(fit.coefficients - simple) / dispersion).max()
            shrinkage = float((2 * math.sqrt(len(basis) - basis.shape[1]) / wald).clamp(max=1))
            if shrinkage > best.shrinkage:
                shrunk = fit.coefficients.lerp(simple, shrinkage)
                best = fit._replace(coefficients=shrunk, shrinkage=shrinkage, basis=basis)
        return best


def _regress(gram: Tensor, cross: Tensor) -> NoiseFit:
    """Return the least-squares fit from the sums of gg' and of g svec(rr')'."""
    factor, failed = torch.linalg.cholesky_ex(gram)
    confounded = bool(failed or (factor.diagonal().square() < 1e-10 * gram.diagonal()).any())
    if confounded:
        # Only the quadratic features are penalised, so what the data cannot place counts as additive.
        ridge = 1e-9 * gram.diagonal()
        ridge[0] = 0
        factor = torch.linalg.cholesky(gram + ridge.diag())
    return NoiseFit(torch.cholesky_solve(cross, factor), factor, confounded)


def _simpler_models(whiten: Tensor, state_dim: int) -> list[Tensor]:
    """Return bases for the coefficients of noise that depends on the state alone, and on the action alone."""
    if svec_size(len(whiten)) > _SHRINK_FEATURES:
        return []
    spans = [torch.linalg.qr(rows.T).Q for rows in torch.linalg.inv(whiten).tensor_split([state_dim])]
    forms = [svec_congruence(span.T) for span in spans]
    return [torch.block_diag(whiten.new_ones(1, 1), form.T) for form in forms]


def _negative_part(matrix: Tensor, root: Tensor, inverse_root: Tensor) -> Tensor:
    """Return the least addition that makes a quadratic form in z positive semidefinite.

    Size is measured where the data lie: `root` is a factor of the second moment of z.
    """
    values, vectors = torch.linalg.eigh(root.T @ matrix @ root)
    vectors = inverse_root.T @ vectors
    return (vectors * -values.clamp(max=0).unsqueeze(-2)) @ vectors.mT
