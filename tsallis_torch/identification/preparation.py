"""Mend what would mislead a linear fit: offsets between experiments, smooth inputs, and computed outputs."""

from dataclasses import replace

import numpy as np

from tsallis_torch.identification.autoregression import Autoregression, choose_lags, triangular_factor
from tsallis_torch.identification.evidence import FALSE_ALARMS, check_excitation, chi_squared_tail
from tsallis_torch.identification.model import log_volume
from tsallis_torch.identification.record import ScaledLog

_SEARCHED_ROWS = 30_000
# An input is smooth if its spectrum's median is under the first share of its spread. It gets noise of the
# second share, if it stands out from that in enough directions. A sine wave has two, and supports no model.
_SMOOTH = 0.005
_INPUT_NOISE = 0.1
_FEWEST_DIRECTIONS = 7
_SPECTRUM_LAGS = 64
# An experiment's offset is put on the outputs, and this much on the other columns, which an integrator needs.
_OFFSET_ON_INPUTS = 0.01


def prepare(record: ScaledLog) -> tuple[ScaledLog, Autoregression]:
    """Return the record to fit, and the autoregression on as much of it as a search can afford."""
    regression = _regress(record)
    if (aligned := _without_offsets(record, regression)) is not record:
        record, regression = aligned, _regress(aligned)
    sizes = np.zeros(len(record.centre))
    quietest, loudest = np.linalg.eigvalsh(regression.covariance)[[0, -1]]
    if quietest < 1e-6 * loudest:
        # An output is computed from the others, as a speed is from a position. A controller that trusted
        # such a relation to the last digit would amplify round-off, so a little noise hides it.
        sizes[: record.p] = 0.01 * loudest**0.5
        record = record.with_noise(sizes)
        regression = _regress(record)
    check_excitation(regression)
    # A smooth input leaves the gain at high frequencies to chance, and the fit makes it huge. Noise on that
    # input acts as a ridge penalty, which says that the plant does little at frequencies that were not tried.
    sizes[: record.p] = 0
    sizes[record.inputs] = _INPUT_NOISE * _smooth_inputs(regression.record)
    if sizes.any():
        record = record.with_noise(sizes)
        regression = _regress(record)
    return record, regression


def _regress(record: ScaledLog) -> Autoregression:
    searched = record.most_excited(_SEARCHED_ROWS)
    return Autoregression.fit(searched, choose_lags(searched))


def _smooth_inputs(record: ScaledLog) -> np.ndarray:
    """Return whether each input excites a band of frequencies, and next to nothing outside it."""
    lags = min(_SPECTRUM_LAGS, max(map(len, record.pieces)) // 4)
    ends = np.flatnonzero(record.age >= lags)
    windows = (u[ends[:, None] - np.arange(lags)] for u in record.rows[:, record.inputs].T)
    powers = np.array([np.linalg.eigvalsh(rows.T @ rows / len(ends)) for rows in windows])
    return (np.median(powers, 1) < _SMOOTH**2) & ((powers > _INPUT_NOISE**2).sum(1) >= _FEWEST_DIRECTIONS)


def _without_offsets(record: ScaledLog, pooled: Autoregression) -> ScaledLog:
    """Return the record with its experiments shifted into line, or itself if they do not differ.

    A regression with a constant for each experiment is tested against the pooled one, by likelihood ratio.
    """
    if not record.experiments[-1]:
        return record
    p, lags = record.p, pooled.lags
    past, now = pooled.record.past(lags)
    table = np.hstack([past[:, 1:], now[:, :p]])
    groups = np.repeat(pooled.record.experiments, (np.diff(pooled.record.bounds) - lags).clip(0))
    for group in np.unique(groups):
        table[groups == group] -= table[groups == group].mean(0)
    factor = triangular_factor(table[:, :-p], table[:, -p:])
    extra = len(np.unique(groups)) - 1
    freedom = len(table) - past.shape[1] - extra
    within = factor[-p:, -p:].T @ factor[-p:, -p:]
    statistic = freedom * (log_volume(pooled.errors.T @ pooled.errors) - log_volume(within))
    if not extra or chi_squared_tail(max(statistic, 0), extra * p) > FALSE_ALARMS:
        return record

    coefficients = np.linalg.solve(factor[:-p, :-p], factor[:-p, -p:])
    sums = np.zeros((record.experiments[-1] + 1, p))
    counts = np.zeros((len(sums), 1))
    for at, experiment in enumerate(record.experiments):
        if len(record.pieces[at]) > lags:
            past, now = record.only([at]).past(lags)
            sums[experiment] += (now[:, :p] - past[:, 1:] @ coefficients).sum(0)
            counts[experiment] += len(now)
    constants = (sums - counts * sums.sum(0) / counts.sum()) / counts.clip(1)
    # What a constant added to each column does to the regression's constant.
    width = len(record.centre)
    effects = np.eye(width, p) - coefficients.reshape(lags, width, p).sum(0)
    shares = np.where(np.arange(width) < p, 1, _OFFSET_ON_INPUTS)
    offsets = constants @ np.linalg.pinv(shares[:, None] * effects) * shares
    shifted = [piece - offsets[at] for at, piece in zip(record.experiments, record.pieces, strict=True)]
    return replace(record, pieces=shifted)
