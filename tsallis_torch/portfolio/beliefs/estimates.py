"""What the returns over cash are believed to be: their mean, their covariance, and the doubt in the mean."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

PRIOR_SHARPE = 0.3
PRIOR_VOLATILITY = 0.2
PRIOR_YEARS = 40
"""Before the data, an asset is expected to pay this Sharpe ratio on at most this yearly volatility. That
belief weighs as much as this many years of history."""
_OWN_DOUBT = 0.02  # The prior's variance that no other asset shares, so a hedged pair is no free money.
_SMALLEST_DEVIATION = 1e-8
_SCENARIOS = 4096
_MOST_ROWS_IN_A_SHAPE = 400


@dataclass(frozen=True, eq=False)
class Estimates:
    """The law of the excess returns of one step, which lasts `rows_per_step` rows of `sample`, (T, n).

    Attributes:
        mean_shrinkage: The prior's weight in the mean; 0 turns every guard against luck off.
        covariance_shrinkage: The share by which correlations were moved toward their average.
        correlation: That of the sample means' errors.
    """

    mean: np.ndarray
    covariance: np.ndarray
    sample: np.ndarray
    correlation: np.ndarray
    mean_shrinkage: float = 0.0
    covariance_shrinkage: float = 0.0
    rows_per_step: float = 1.0

    @classmethod
    def of(cls, excess: np.ndarray, rows_per_year: float, *, shrink: bool) -> Self:
        """Return the estimates for one row of `excess`, (T, n)."""
        rows = len(excess)
        mean, deviation = excess.mean(0), _deviation(excess)
        scores = (excess - mean) / deviation
        correlation = scores.T @ scores / rows
        if not shrink:
            return cls(mean, correlation * np.outer(deviation, deviation), excess, correlation)
        shrunk = correlation.copy()
        share = 0.0
        risky = np.flatnonzero(deviation > _SMALLEST_DEVIATION)
        if len(risky) > 1:
            among = np.ix_(risky, risky)
            shrunk[among], share = _shrink_correlation(scores[:, risky], correlation[among])
        # Shrinkage blurs an exact hedge, so the means are judged without it where the rows are plenty.
        correlation = correlation if rows >= 10 * len(risky) else shrunk
        prior_weight = 1 / (1 + rows / (PRIOR_YEARS * rows_per_year))
        estimates = cls(
            mean, shrunk * np.outer(deviation, deviation), excess, correlation, prior_weight, share
        )
        prior = PRIOR_SHARPE * np.minimum(deviation * rows_per_year**0.5, PRIOR_VOLATILITY) / rows_per_year
        return replace(estimates, mean=mean + deviation * estimates._toward_prior((prior - mean) / deviation))

    @property
    def guarded(self) -> bool:
        return self.mean_shrinkage > 0

    @property
    def entropy_penalty(self) -> np.ndarray | None:
        """The standard error of each sample mean: a mix x loses sum(penalty x^2) / 2 of its mean.

        That is the Tsallis entropy of index 2, so the riskiest mix is a sparsemax of the means, where the
        plain optimum would be their argmax.
        """
        if not self.guarded:
            return None
        return self.rows_per_step * _deviation(self.sample) / len(self.sample) ** 0.5

    def compound(self, rows: float, rate: float) -> Self:
        """Return the estimates over `rows` independent rows, in each of which cash earns `rate`.

        This keeps every day of a daily file in the estimate, where cutting it into months would leave few.
        """
        if rows == 1:
            return self
        gross = np.maximum(1 + rate + self.mean, 1e-6)
        products = np.outer(gross, gross)
        covariance = np.maximum(products + self.covariance, 0) ** rows - products**rows
        return replace(self, mean=gross**rows - (1 + rate) ** rows, covariance=covariance, rows_per_step=rows)

    def factor(self) -> np.ndarray:
        """Return F with F'F equal to the covariance, which may be singular."""
        deviation = np.sqrt(np.maximum(self.covariance.diagonal(), _SMALLEST_DEVIATION**2))
        correlation = self.covariance / np.outer(deviation, deviation)
        try:
            return np.linalg.cholesky(correlation).T * deviation
        except np.linalg.LinAlgError:
            return _power(correlation, 0.5) * deviation

    def volatility(self, mixes: np.ndarray) -> np.ndarray:
        """Return the standard deviation over one step of each mix, (k, n)."""
        return np.sqrt((mixes @ self.covariance * mixes).sum(-1).clip(0))

    def outcomes(self, mixes: np.ndarray) -> np.ndarray:
        """Return equally likely excess returns, (scenarios, k), of each mix, (k, n).

        They are history's own, moved to the estimated mean and variance, so they keep its skew and fat tails.
        """
        return mixes @ self.mean + standardised(self._shapes @ mixes.T) * self.volatility(mixes)

    @cached_property
    def asset_outcomes(self) -> np.ndarray:
        """The same scenarios for each asset alone, (scenarios, n)."""
        return self.mean + standardised(self._shapes) * np.sqrt(self.covariance.diagonal().clip(0))

    def mean_errors(self, mixes: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draw from the posterior how far the true mean of each mix lies from its estimate, (draws, k)."""
        scaled = (mixes * _deviation(self.sample)).T
        posterior = scaled.T @ self._toward_prior(self._prior_covariance() @ scaled)
        # The symmetric root gives a mix the same errors, whatever the signs of the eigenvectors.
        half = rng.standard_normal(((draws + 1) // 2, len(mixes))) @ _power(posterior, 0.5)
        return self.rows_per_step * np.concatenate([half, -half])[:draws]

    def scenarios(self, rng: np.random.Generator) -> np.ndarray:
        """Return equally likely excess returns of the assets, with exactly this mean and covariance."""
        shapes = np.tile(self._shapes, (math.ceil(_SCENARIOS / len(self._shapes)), 1))
        # A trace of noise fills the directions that a short history never moved in.
        scores = standardised(shapes) + 1e-2 * rng.standard_normal(shapes.shape)
        scores -= scores.mean(0)
        deviation = np.sqrt(np.maximum(self.covariance.diagonal(), _SMALLEST_DEVIATION**2))
        root = _power(self.covariance / np.outer(deviation, deviation), 0.5) * deviation
        return self.mean + scores @ (_power(scores.T @ scores / len(scores), -0.5) @ root)

    @cached_property
    def _shapes(self) -> np.ndarray:
        """The sample's rows, compounded at random to the length of a step."""
        if (rows := min(round(self.rows_per_step), _MOST_ROWS_IN_A_SHAPE)) == 1:
            return self.sample
        rng = np.random.default_rng(0)
        draws = np.tile(np.arange(len(self.sample)), math.ceil(_SCENARIOS / len(self.sample)))
        gross = 1 + self.sample
        growth = np.ones((len(draws), len(self.mean)))
        for _ in range(rows):
            growth *= gross[rng.permutation(draws)]
        return growth - 1

    def _prior_covariance(self) -> np.ndarray:
        """Return S0, in units of each asset's deviation."""
        prior_rows = len(self.sample) * self.mean_shrinkage / (1 - self.mean_shrinkage)
        return (self.correlation + _OWN_DOUBT * np.eye(len(self.mean))) / prior_rows

    def _toward_prior(self, columns: np.ndarray) -> np.ndarray:
        """Multiply by (V/T) inv(V/T + S0), the prior's weight in the normal posterior."""
        noise = self.correlation / len(self.sample)
        return noise @ np.linalg.solve(noise + self._prior_covariance(), columns)


def standardised(columns: np.ndarray) -> np.ndarray:
    """Return each column with mean 0 and variance 1, or as zeros if it never moves."""
    return (columns - columns.mean(0)) / np.maximum(columns.std(0), 1e-13)


def _deviation(excess: np.ndarray) -> np.ndarray:
    return np.maximum(excess.std(0), _SMALLEST_DEVIATION)


def _shrink_correlation(scores: np.ndarray, correlation: np.ndarray) -> tuple[np.ndarray, float]:
    """Move each correlation toward their average (Ledoit and Wolf's constant-correlation target).

    Variances stay as they are, so a bond fund never inherits the risk of the stocks beside it.
    """
    periods, n = scores.shape
    pairs = ~np.eye(n, dtype=bool)
    average = correlation[pairs].mean()
    noise = ((scores**2).T @ scores**2 / periods - correlation**2)[pairs].sum()
    shared_noise = average * ((scores**3).T @ scores / periods - correlation)[pairs].sum()
    distance = ((correlation[pairs] - average) ** 2).sum()
    share = float(np.clip((noise - shared_noise) / (periods * distance), 0, 1)) if distance > 1e-20 else 0.0
    return np.where(pairs, (1 - share) * correlation + share * average, 1.0), share


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(0) ** exponent @ vectors.T
