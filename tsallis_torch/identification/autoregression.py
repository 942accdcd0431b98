"""Regress y on the past of every column: the ARX model.

With enough lags it tends to the Kalman predictor, whatever the plant's order, delay or sensor noise, and
in closed loop too (Ljung and Wahlberg, 1992).
"""

from typing import Self

import numpy as np

from tsallis_torch.identification.model import NOISE_FLOOR, InnovationsModel, log_volume, whitener
from tsallis_torch.identification.record import ScaledLog

FALSE_ALARMS = 1e-4  # The chance that one test raises a false alarm.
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


def _best_lags(record: ScaledLog, most: int) -> int:
    """Return the number of lags with the least AIC, corrected for small samples."""
    past, now = record.past(most)
    p, rows = record.p, len(now)
    factor = triangular_factor(past, now[:, :p])

    def score(lags: int) -> float:
        size = 1 + lags * len(record.centre)
        left = factor[size:, -p:]
        return rows * log_volume(left.T @ left / rows) + 2 * size * p * rows / (rows - size - p - 1)

    return min(range(1, most + 1), key=score)


class Autoregression:
    """The least-squares fit of y = past @ coefficients + errors.

    `factor` is the R of past = QR. `inverse_factor`, times its transpose and the innovations' variance, is
    the coefficients' covariance.
    """

    def __init__(self, record: ScaledLog, lags: int) -> None:
        self.record = record
        self.lags = lags
        self.past, now = record.past(lags)
        y = now[:, : record.p]
        size = self.past.shape[1]
        self.factor, explained = np.hsplit(triangular_factor(self.past, y)[:size], [size])
        self.inverse_factor = np.linalg.inv(self.factor)
        self.coefficients = np.linalg.solve(self.factor, explained)
        self.errors = y - self.past @ self.coefficients
        self.covariance = self.errors.T @ self.errors / max(len(y) - size, 1)

    @classmethod
    def best(cls, record: ScaledLog) -> Self:
        """Return the fit whose number of lags is best."""
        # Long lags discard the first rows, which may hold a step test's only step. So repeat with fewer.
        most = most_lags(record)
        return cls(record, _best_lags(record, min(2 * _best_lags(record, most) + 4, most)))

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
