"""Least squares for x+ = Fz + e, where the noise e does not grow with z. Its sums are only quadratic."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import AssumptionWarning, warn
from tsallis_torch.control import RiccatiError, solve_riccati
from tsallis_torch.control.bellman import lift, state_value
from tsallis_torch.learning.linear.estimators.estimator import Estimator, QEstimate
from tsallis_torch.learning.linear.excitation import correlation, robust_scatter, thinning
from tsallis_torch.learning.loop import Batch, Workers

# Rows have weight 1 up to this many times the size of the small ones. If the first batch goes beyond that,
# it grows without bound, and weights fall from the second multiple on, to keep the sums well conditioned.
_WIDE = 1e4
_RUNAWAY = 1e2
# Errors are drawn until they have cost about this many multiplications, within these limits on their number.
_DRAW_BUDGET = 5e8
_DRAWS = (24, 256)
_FALSE_ALARMS = 1e-4  # Of the test for noise that grows.
# A weaker correlation than this is harmless, however many rows make it significant.
_SLIGHT = 0.01
# A residual below this share of its row may be the round-off of float32, which does grow with the row.
_ROUNDOFF = 1e-6


class Additive(Estimator):
    """Solves the Riccati equation of the fitted [A B].

    Attributes:
        state: `scale`; `ceiling`, the size beyond which a row is weighed down; `moments`, the sum of
            w z [z; x+]'; and sums over the audited rows, which are all of them unless the system is large:
            `audited`, their number; `spread`, of w rr' for the residuals r; `scores`, of w^2 |r|^2 zz';
            and `growth`, for the test of whether r grows with z, with its `whiten` and `noise_scale`.
    """

    def absorb(self, batch: Batch, workers: Workers) -> None:
        if not self.count:
            self._choose_units(batch.gathered(workers))
        size = len(self.H)
        m = self.state_dim
        moments = batch.x.new_zeros(size, size + m)
        # In pieces, since fresh memory for a copy of the whole batch costs as much as the products.
        for start in range(0, len(batch.x), step := max(2**20 // size, 1024)):
            report(f"summing {start / len(batch.x):.0%}")
            rows = self._weighted([part[start : start + step] for part in batch[:3]])
            moments.addmm_(rows[:, :size].T, rows)
        moments, count = workers.sum(moments, moments.new_tensor(len(batch.x)))
        self._add(moments=moments)
        self.count += int(count)
        self._fit()
        stride = thinning(len(batch.x), size)
        self._test_residuals(self._weighted([part[::stride] for part in batch[:3]]), workers)

    def improve(self, workers: Workers) -> QEstimate | None:
        report("solving the Riccati equation")
        m = self.state_dim
        H = self._H
        A, B = self._F.tensor_split([m], 1)
        try:
            theta = solve_riccati(A, B, H[:m, :m], H[m:, m:], gamma=self.gamma).theta
        except RiccatiError:
            return None
        return QEstimate.of(theta / self._units, m)

    def has_finite_cost(self, gain: Tensor) -> bool:
        return self.gamma * self._radius(gain) < 1

    def stability_radius(self) -> float:
        return self._radius(self.estimate.gain)

    def conditioning(self) -> float:
        values = torch.linalg.eigvalsh(correlation(self.state["moments"][:, : len(self.H)])[0])
        return float(values[-1] / values[0])

    def check_noise(self) -> None:
        if name := _growing_with(self.state["growth"], self.names):
            warn(
                f"The residuals grow with {name}, so the noise is not additive, or the system is not linear. "
                "noise=additive ignores that, and its gain may be too bold or unstable. Use noise=any.",
                AssumptionWarning,
            )

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"additive": self.state | {"count": self.count}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.state = dict(state["additive"])
        self.count = int(self.state.pop("count"))
        if self.count:
            self._fit()

    def _choose_units(self, pilot: Batch) -> None:
        x = pilot.x[:: thinning(*pilot.x.shape)]
        self.state_moment = x.T @ x / len(x)
        z = pilot.z
        matrix, scale = correlation(robust_scatter(z, self.names))
        sizes = (z[:: thinning(*z.shape)] / scale).norm(dim=1)
        sizes = sizes[sizes > 0]
        small = float(sizes.kthvalue(min(20, math.ceil(len(sizes) / 10))).values)
        self.state = {
            "scale": scale,
            "ceiling": scale.new_tensor(small * (_WIDE if sizes.max() < _WIDE * small else _RUNAWAY)),
            "whiten": torch.linalg.inv(torch.linalg.cholesky(matrix)),
        }

    def _weighted(self, parts: list[Tensor]) -> Tensor:
        """Return the rows sqrt(w) [z; x+] in scaled units, from those of x, u and x+."""
        scale = self.state["scale"]
        rows = torch.cat(parts, 1).div_(torch.cat([scale, scale[: self.state_dim]]))
        size = rows[:, : len(scale)].norm(dim=1, keepdim=True)
        return rows.mul_((self.state["ceiling"] / size).clamp_(max=1))

    def _add(self, **sums: Tensor) -> None:
        self.state = self.state | {name: self.state.get(name, 0) + value for name, value in sums.items()}

    def _fit(self) -> None:
        self._set_scale(self.state["scale"])
        gram, cross = self.state["moments"].tensor_split([len(self.H)], 1)
        self._factor = torch.linalg.cholesky(gram)
        F = torch.cholesky_solve(cross, self._factor).T
        # Left in, round-off would pass for an action's effect, and be answered by an enormous gain.
        self._F = F.masked_fill(F.abs() < 1e-13 * F.abs().amax(1, keepdim=True), 0)

    def _test_residuals(self, rows: Tensor, workers: Workers) -> None:
        """Add what the residuals of these absorbed rows say of the noise."""
        z, x_next = rows.tensor_split([len(self.H)], 1)
        # A fit to few rows passes close to each, which shrinks the residuals.
        residual = x_next.addmm(z, self._F.T, alpha=-1) / math.sqrt(1 - z.shape[1] / self.count)
        # A weight shrinks z and its residual together, which would look like growth.
        whole = z.norm(dim=1) < 0.99 * self.state["ceiling"]
        if "noise_scale" not in self.state:
            total, count = workers.sum(residual[whole].abs().sum(0), whole.sum().to(z))
            self.state["noise_scale"] = (total / count.clamp(min=1)).clamp(min=1e-16)
        scores = z * (residual / self.state["noise_scale"]).norm(dim=1, keepdim=True)
        growth = _growth_sums(z[whole], self.state["whiten"], residual[whole], self.state["noise_scale"])
        sums = workers.sum(z.new_tensor(len(z)), residual.T @ residual, scores.T @ scores, growth)
        self._add(**dict(zip(("audited", "spread", "scores", "growth"), sums, strict=True)))

    def _errors(self, theta: Tensor, K: Tensor) -> tuple[Tensor, Tensor]:
        """Carry draws of the error in F through the Riccati equation, to first order."""
        m, gamma = self.state_dim, self.gamma
        Z = lift(K)
        P = state_value(theta, K)
        loop = self._F @ Z
        B = self._F[:, m:]
        powers = _squarings(math.sqrt(gamma) * loop)
        left, right = self._error_factors()
        left = P @ left
        response = gamma * torch.linalg.inv(theta[m:, m:])
        draws = min(max(int(_DRAW_BUDGET / len(theta) ** 3), _DRAWS[0]), _DRAWS[1])
        at_once = min(max(2**20 // self._F.numel(), 1), draws)
        generator = torch.Generator().manual_seed(0)
        variance, regret = torch.zeros_like(K), torch.zeros_like(P)
        for done in range(0, draws, at_once):
            report(f"standard errors {done / draws:.0%}")
            normal = torch.randn(min(at_once, draws - done), *self._F.shape, generator=generator).to(K)
            moved = left @ normal @ right  # P dF
            direct = moved[..., :m] - moved[..., m:] @ K
            # K is optimal, so its own change moves P only to second order.
            half = gamma * loop.T @ direct
            value_errors = _discounted_sum(half + half.mT, powers)
            errors = response @ (B.T @ direct + (moved[..., m:].mT + B.T @ value_errors) @ loop)
            variance += errors.square().sum(0) / draws
            regret += errors.flatten(0, 1).T @ (theta[m:, m:] @ errors).flatten(0, 1) / draws
        # Student's correction for a variance that comes from few draws and few spare rows.
        variance *= 1 + 2.5 / draws + 2.5 / max(self.count - len(theta), 1)
        return variance, _discounted_sum(regret, powers)

    def _error_factors(self) -> tuple[Tensor, Tensor]:
        """Return L and R such that F's error is like L E R, for standard normal E.

        It is a sandwich estimate, which holds even if the size of the noise differs from row to row.
        """
        state = self.state
        total = (state["spread"].diagonal() / state["noise_scale"] ** 2).sum()
        shape = state["spread"] / total.clamp(min=1e-300)
        scores = _root(state["scores"] * (self.count / state["audited"]))
        return _root(shape), torch.cholesky_solve(scores, self._factor).T

    def _radius(self, gain: Tensor) -> float:
        report("finding the stability radius")
        loop = self._F @ lift(gain / self._gain_units)
        return float(torch.linalg.eigvals(loop).abs().max()) ** 2


def _root(covariance: Tensor) -> Tensor:
    """Return L with LL' = covariance, which may be singular."""
    matrix = correlation(covariance)[0]
    matrix.diagonal().add_(1e-12 * len(matrix))
    return covariance.diagonal().sqrt()[:, None] * torch.linalg.cholesky(matrix)


def _squarings(loop: Tensor) -> list[Tensor]:
    """Return M, M^2, M^4 and so on, until what is left would move a standard error by about 1% at most."""
    powers = [loop]
    while len(powers) < 48 and (square := powers[-1] @ powers[-1]).norm() > 0.1:
        powers.append(square)
    return powers


def _discounted_sum(costs: Tensor, powers: list[Tensor]) -> Tensor:
    """Return the sum over t of M'^t cost M^t, doubling the number of terms with each power (Smith, 1968)."""
    for power in powers:
        costs = costs + power.T @ costs @ power
    return costs


def _growth_sums(z: Tensor, whiten: Tensor, residual: Tensor, noise_scale: Tensor) -> Tensor:
    """Return the sums that `_growing_with` needs, for rows of z whose entries have size about 1.

    With f the sizes of z's entries, of its whitened entries and of the whole, and t those of the residual's
    entries and of the whole, they are the sum of [1; f] [1; t]', bordered by the sums of f^2 and t^2.
    """
    real = (residual.abs() - _ROUNDOFF * z.norm(dim=1, keepdim=True)).clamp_(min=0)
    f = _sizes(torch.cat([z, z @ whiten.T], 1))
    t = _sizes(real / noise_scale)
    sums = z.new_zeros(f.shape[1] + 1, t.shape[1] + 1)
    sums[:-1, :-1] = f.T @ t
    sums[:-1, -1] = f.square_().sum(0)
    sums[-1, :-1] = t.square_().sum(0)
    return sums


def _growing_with(sums: Tensor, names: Sequence[str]) -> str | None:
    """Return the variable that the residuals grow with most clearly, or None if they do not grow.

    Under additive noise a residual's size is uncorrelated with any function of z. Sizes enter through
    log(1 + square), which keeps the test's level under heavy tails.
    """
    count = max(float(sums[0, 0]), 1)
    means = sums / count
    f, t = means[1:-1, 0], means[0, 1:-1]
    # The floors keep out sizes that never varied, as when an action is always -1 or 1.
    variances = (means[1:-1, -1] - f**2).clamp(min=1e-6).outer((means[-1, 1:-1] - t**2).clamp(min=1e-6))
    correlations = (means[1:-1, 1:-1] - f.outer(t)) / variances.sqrt()
    level = -NormalDist().inv_cdf(_FALSE_ALARMS / correlations.numel())
    # Both sizes are skewed, which stretches the upper tail of a correlation over few rows (Cornish-Fisher).
    level += (level**2 - 1) / (2 * math.sqrt(count))
    strongest = correlations.amax(1)
    if strongest.max() < max(level / math.sqrt(count), _SLIGHT):
        return None
    index = int(strongest.argmax())
    return names[index % len(names)] if index < 2 * len(names) else "the size of the state and the action"


def _sizes(values: Tensor) -> Tensor:
    """Return a column of ones, the size of each entry, and the size of each whole row."""
    squares = values.square_()
    sizes = torch.cat([torch.full_like(squares[:, :1], math.e - 1), squares, squares.mean(1, True)], 1)
    return sizes.log1p_()
