"""From a log to a linear model, and to that model's predictions of the rows that it never saw.

What would mislead the fit is mended: offsets between experiments, computed outputs, smooth inputs and drifts.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tsallis_torch._common.messages import counted
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import AccuracyWarning, warn
from tsallis_torch.identification.autoregression import FALSE_ALARMS, Autoregression, triangular_factor
from tsallis_torch.identification.model import (
    InnovationsModel,
    chi_squared_tail,
    log_volume,
    radius,
    whitener,
)
from tsallis_torch.identification.prediction import identify, predict, refine, refit
from tsallis_torch.identification.record import ScaledLog

_LONGEST_FREE_RUN = 100
_SEEN_SHARE = 0.75
_FEWEST_MOVES = 6
_SEARCHED_ROWS = 30_000
# An input is smooth if its spectrum's median is under the first share of its spread. It gets noise of the
# second share, if it stands out from that in enough directions. A sine wave has two, and supports no model.
_SMOOTH = 0.005
_INPUT_NOISE = 0.1
_FEWEST_DIRECTIONS = 7
_SPECTRUM_LAGS = 64
# An experiment's offset is put on the outputs, and this much on the other columns, which an integrator needs.
_OFFSET_ON_INPUTS = 0.01
_RESAMPLES = 100
# A random walk's fitted pole is seldom further from 1 than this, over the number of rows (Dickey and Fuller).
_NEAR_ONE = 30
# The inputs' effect counts as chance if the loss rises by less than this without it.
_CHANCE = 25
# With integral action, a drift's pole moves here. Two near-integrators would make a very slow observer.
_POLE_WITH_INTEGRAL = 0.98

_Mode = tuple[complex, np.ndarray]  # A pole, and the projector onto its eigenvector.


class LinearPlant:
    """The best linear model of a log, or that of a given order.

    Attributes:
        record: the log as it was fitted, after `prepare`.
        fitted: the model of the whole record, with its predictions.
        trained: the same for a model that never saw the rows marked `unseen`.
        longest_run: the steps of a free run, which a typical piece's unseen rows have room for.
        horizon: the same, but no more than it takes an unstable plant's errors to treble.
    """

    def __init__(self, log: ScaledLog, order: int | None) -> None:
        report("choosing the model")
        self.log = log
        self.record, self.regression = record, regression = prepare(log)
        searched, whiten = regression.record, whitener(regression.covariance)
        structure, model = identify(regression, order)
        self.delays = structure.delays if structure else tuple(regression.longest_delays())

        report("refining it")
        if structure and len(searched.rows) < len(record.rows):
            shifted = record.delayed(self.delays, max(self.delays))
            model = refine(predict(model, shifted, whiten), shifted).model
        queues = self.delays if structure else (0,) * len(self.delays)
        self.fitted = predict(model.with_delays(queues), record, whiten)

        report("testing it")
        heads = [piece[: round(_SEEN_SHARE * len(piece))] for piece in searched.pieces]
        model = refit(regression, replace(searched, pieces=heads), structure)
        self.trained = predict(model.with_delays(queues), record, whiten)
        lengths = np.diff(record.bounds)
        self.unseen = record.age >= np.repeat(np.round(_SEEN_SHARE * lengths), lengths)
        self.longest_run = int(min(_LONGEST_FREE_RUN, (1 - _SEEN_SHARE) * np.median(lengths)))
        growth = np.log(max(radius(self.trained.model.A), 1.001))
        self.horizon = int(np.clip(np.log(3) / growth, 1, self.longest_run))

    def predict_ahead(self, steps: int | np.ndarray) -> np.ndarray:
        """Return each row's outputs as predicted from the inputs, and from the outputs `steps` before it."""
        model, record = self.trained.model, self.record
        driven = record.rows[:, record.p :] @ model.B.T + model.drift
        states = self.trained.states.copy()
        for step in range(1, np.max(steps)):
            rows = np.flatnonzero((step < steps) & (record.age > 0))
            states[rows] = states[rows - 1] @ model.A.T + driven[rows - 1]
        return states @ model.C.T + model.offset

    def free_run(self, steps: int) -> np.ndarray:
        """Return the outputs of a run from the inputs alone, which restarts from the log every `steps`."""
        return self.predict_ahead(1 + (self.record.age - 1) % steps)

    def held_out_fit(self, predicted: np.ndarray, record: ScaledLog) -> np.ndarray:
        """Return for each output 1 - the RMS error on the unseen rows / its spread in the record."""
        return 1 - np.sqrt(np.square(predicted - record.y)[self.unseen].mean(0)) / record.y.std(0)

    def as_logged(self, y: np.ndarray) -> np.ndarray:
        """Return outputs of each row as the log came: in its units, with any offsets between experiments."""
        log = self.log
        return log.centre[: log.p] + log.spread[: log.p] * (y + (log.y - self.record.y))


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
    _check_excitation(regression)
    # A smooth input leaves the gain at high frequencies to chance, and the fit makes it huge. Noise on that
    # input acts as a ridge penalty, which says that the plant does little at frequencies that were not tried.
    sizes[: record.p] = 0
    sizes[record.inputs] = _INPUT_NOISE * _smooth_inputs(regression.record)
    if sizes.any():
        record = record.with_noise(sizes)
        regression = _regress(record)
    return record, regression


def _regress(record: ScaledLog) -> Autoregression:
    """Return the autoregression on the pieces in which the inputs moved most."""
    movement = np.array([np.square(np.diff(part[:, record.inputs], axis=0)).sum(0) for part in record.pieces])
    lengths = np.diff(record.bounds)
    ranked = np.argsort(-(movement / (movement.sum(0) + 1e-300)).sum(1) / lengths, kind="stable")
    kept = ranked[lengths[ranked].cumsum() - lengths[ranked] < _SEARCHED_ROWS]
    return Autoregression.best(record.only(sorted(kept)))


def _check_excitation(regression: Autoregression) -> None:
    """Warn of each input that moved too rarely, too regularly or too little."""
    record = regression.record
    remedy = "Log again while adding random steps to it, large enough to stand out from the noise."
    past, now = record.past(regression.lags)
    for column, name in enumerate(record.names.inputs, record.p):
        moves = np.diff(record.rows[:, column])[record.age[1:] > 0] ** 2
        # The effective number of moves, by Kish's formula.
        count = moves.sum() ** 2 / (np.square(moves).sum() + 1e-300)
        others = np.hstack([past, np.delete(now, column, 1)])
        unforeseen = abs(triangular_factor(others, now[:, [column]])[-1, -1]) / np.sqrt(len(now))
        if count < _FEWEST_MOVES:
            times = max(round(count), 1) if moves.any() else 0
            cause = f"it made only about {counted(times, 'sizeable move')}, which shows little"
        elif unforeseen < 1e-3:
            cause = "the rest of the log foretells it, as with a few sine waves or feedback alone"
        elif chi_squared_tail(regression.evidence(column).sum(), regression.lags * record.p) > FALSE_ALARMS:
            cause = (
                "its effect on the outputs cannot be told from the noise. If the outputs answer it in the "
                "same row, move it up a row: an action must come after its row's measurement"
            )
        else:
            continue
        warn(f"Too little excitation from {name}: {cause}. {remedy}", AccuracyWarning)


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


def without_drifts(plant: LinearPlant, integral: bool) -> tuple[InnovationsModel, list[InnovationsModel]]:
    """Return the model and its bootstrap models, with any drift made stable and decoupled from the inputs.

    A drifting disturbance, such as the weather, shows as a pole near 1 that the noise drives. By chance the
    fit gives the inputs a small effect on it, which would add up to a steady gain of any size and sign, and
    it may put the pole beyond 1.
    """
    fitted, record, model = plant.fitted, plant.record, plant.fitted.model
    mean = fitted.states.mean(0)
    slowest = 1 - 1 / len(record.rows)

    def cut(mode: _Mode, slowest: float) -> InnovationsModel:
        """Cut the mode from the model, and let it come to rest at its mean in the log."""
        result = _cut(model, mode, slowest, len(plant.delays))
        _, projector = mode
        imbalance = mean - result.A @ mean - result.drift
        return result._replace(drift=result.drift + (projector @ imbalance).real)

    for mode in _drifts(fitted.model, plant):
        trial, final = cut(mode, slowest), cut(mode, _POLE_WITH_INTEGRAL if integral else slowest)
        stable = max(radius(trial.predictor), radius(final.predictor)) < 1
        if stable and predict(trial, record, whitener(fitted.covariance)).loss < fitted.loss + _CHANCE:
            model = final
    bootstrap_models = plant.regression.resample(_RESAMPLES)
    if model is not fitted.model:
        for at, resampled in enumerate(bootstrap_models):
            for mode in _drifts(resampled, plant):
                bootstrap_models[at] = _cut(bootstrap_models[at], mode, slowest, len(plant.delays))
    return model, bootstrap_models


def _drifts(model: InnovationsModel, plant: LinearPlant) -> Iterator[_Mode]:
    """Yield each mode near 1 that the noise drives more than the inputs do."""
    rows, n = len(plant.record.rows), len(plant.delays)
    poles, rights = np.linalg.eig(model.A)
    left_poles, lefts = np.linalg.eig(model.A.T)
    for at in np.flatnonzero(abs(poles - 1) < min(_NEAR_ONE / rows, 0.02)):
        right, left = rights[:, at], lefts[:, abs(left_poles - poles[at]).argmin()]
        noise = abs(left @ model.K @ plant.fitted.covariance @ model.K.T @ left.conj())
        if np.square(abs(left @ model.B[:, :n])).mean() < noise / 2:
            yield poles[at], np.outer(right, left / (left @ right))


def _cut(model: InnovationsModel, mode: _Mode, slowest: float, n: int) -> InnovationsModel:
    """Return the model whose n inputs do not reach this mode, and whose pole there is at most `slowest`."""
    pole, projector = mode
    B = model.B.copy()
    B[:, :n] -= (projector @ B[:, :n]).real
    shrink = min(1, slowest / abs(pole))
    return model._replace(A=model.A + ((shrink - 1) * pole * projector).real, B=B)
