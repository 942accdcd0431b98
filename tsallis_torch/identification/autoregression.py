"""Regress y on the past of every column: the ARX model.

With enough lags it tends to the Kalman predictor, whatever the plant's order, delay or sensor noise, and
in closed loop too (Ljung and Wahlberg, 1992).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from tsallis_torch.identification.model import NOISE_FLOOR, InnovationsModel, log_volume, whitener
from tsallis_torch.identification.record import ScaledLog

_MOST_LAGS = 64
_MOST_REGRESSORS = 400
_ROWS_A_REGRESSOR = 4


def triangular_factor(past: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the R of [past y] = QR. The noise floor keeps it regular where columns repeat each other."""
    factor = np.sqrt(NOISE_FLOOR * len(y)) * np.eye(past.shape[1] + y.shape[1])
    for start in range(0, len(y), 2048):
        rows = slice(start, start + 2048)
        factor = np.linalg.qr(np.vstack([factor, np.hstack([past[rows], y[rows]])]), mode="r")
    return factor


def most_lags(record: ScaledLog) -> int:
    """Return the most lags that the record has room for."""
    width, lengths = len(record.centre), np.diff(record.bounds)
    for lags in range(min(_MOST_LAGS, _MOST_REGRESSORS // width), 1, -1):
        rows = (lengths - lags).clip(0).sum()
        if rows >= max(_ROWS_A_REGRESSOR * lags * width, 0.5 * lengths.sum()):
            return lags
    return 1


def choose_lags(record: ScaledLog) -> int:
    """Return the number of lags with the least AIC, corrected for small samples."""
    p, width = record.p, len(record.centre)

    def best(most: int) -> int:
        past, now = record.past(most)
        factor = triangular_factor(past, now[:, :p])
        rows = len(now)

        def score(lags: int) -> float:
            size = 1 + lags * width
            left = factor[size:, -p:]
            return rows * log_volume(left.T @ left / rows) + 2 * size * p * rows / (rows - size - p - 1)

        return min(range(1, most + 1), key=score)

    # Long lags discard the first rows, which may hold a step test's only step. So repeat with fewer.
    most = most_lags(record)
    return best(min(2 * best(most) + 4, most))


@dataclass(frozen=True)
class Autoregression:
    """y = past @ coefficients + errors, where `factor` is the triangular factor of `past`."""

    record: ScaledLog
    lags: int
    past: np.ndarray
    factor: np.ndarray
    coefficients: np.ndarray
    errors: np.ndarray

    @classmethod
    def fit(cls, record: ScaledLog, lags: int) -> Self:
        """Return the least-squares fit."""
        past, now = record.past(lags)
        y = now[:, : record.p]
        size = past.shape[1]
        factor = triangular_factor(past, y)
        coefficients = np.linalg.solve(factor[:size, :size], factor[:size, size:])
        return cls(record, lags, past, factor[:size, :size], coefficients, y - past @ coefficients)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the innovations."""
        return self.errors.T @ self.errors / max(len(self.errors) - len(self.factor), 1)

    @cached_property
    def inverse_factor(self) -> np.ndarray:
        """Times its transpose and the innovations' variance, this is the coefficients' covariance."""
        return np.linalg.inv(self.factor)

    def model(self, coefficients: np.ndarray | None = None) -> InnovationsModel:
        """Return the regression in state space. Block k of x is what the past adds to y in k steps' time."""
        coefficients = self.coefficients if coefficients is None else coefficients
        p, size = self.record.p, self.lags * self.record.p
        gains = coefficients[1:].reshape(self.lags, -1, p).swapaxes(1, 2).reshape(size, -1)
        K, C = gains[:, :p], np.eye(p, size)
        A = np.eye(size, k=p) + K @ C
        return InnovationsModel(A, gains[:, p:], C, K, drift=K @ coefficients[0], offset=coefficients[0])

    def evidence(self, column: int) -> np.ndarray:
        """Return what each lag of a column adds to Wald's statistic: p on average, if it has no effect."""
        own = slice(1 + column, None, len(self.record.centre))
        root = np.transpose(np.linalg.qr(self.inverse_factor[own].T, mode="r"))
        return np.square(np.linalg.solve(root, self.coefficients[own] @ whitener(self.covariance).T)).sum(1)

    def longest_delays(self) -> list[int]:
        """Return for each input how many of its first lags seem to do nothing."""
        threshold = 2 * self.record.p + 4
        columns = range(len(self.record.centre))[self.record.inputs]
        return [int(np.argmax(np.cumsum([0, *(threshold - self.evidence(at)[:-1])]))) for at in columns]

    def resample(self, count: int) -> list[InnovationsModel]:
        """Return models that fit the record about as well, by the wild bootstrap.

        Each residual keeps its size and gets a random sign, which allows for heteroscedastic noise. Rows of
        high leverage have residuals that are too small, so Gaussian noise makes up the missing variance.
        """
        rng = np.random.default_rng(0)
        size, p = self.coefficients.shape
        basis = self.past @ self.inverse_factor
        signs = rng.choice([-1.0, 1.0], (len(basis), count))
        draws = np.stack([basis.T @ (signs * column[:, None]) for column in self.errors.T], -1)
        leverage = np.square(basis).sum(1, keepdims=True)
        values, vectors = np.linalg.eigh(np.eye(size) - basis.T @ (basis * (1 - leverage)))
        noise = rng.standard_normal((size, count, p)) @ np.linalg.inv(whitener(self.covariance)).T
        draws += np.tensordot(vectors * np.sqrt(values.clip(0)), noise, 1)
        changes = np.tensordot(self.inverse_factor, draws, 1).swapaxes(0, 1)
        return [self.model(self.coefficients + change) for change in changes]
