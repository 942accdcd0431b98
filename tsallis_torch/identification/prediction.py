"""Find a model of few states by the prediction error method, and choose its order and its dead times.

A reduced autoregression is the first guess, and Levenberg-Marquardt steps lower its errors. Each piece of a
record starts from a state of its own. The errors are linear in it, so it is projected out.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from tsallis_torch.identification.autoregression import Autoregression, most_lags
from tsallis_torch.identification.model import (
    InnovationsModel,
    free_response,
    log_volume,
    radius,
    run,
    whitener,
)
from tsallis_torch.identification.record import ScaledLog

# A predictor that forgets more slowly than this is fitting the noise, or would never recover from an upset.
_SLOWEST_PREDICTOR = 0.9995
_MOST_STEPS = 25
_MOST_STATES = 30


class Prediction(NamedTuple):
    """A model's predicted states and its errors, row by row, and the errors' covariance.

    `loss` is twice the negative log likelihood, but for a constant, given each piece's first rows.
    """

    model: InnovationsModel
    states: np.ndarray
    errors: np.ndarray
    covariance: np.ndarray
    loss: float


class Structure(NamedTuple):
    """The number of states, and the whole steps of delay before each input reaches them."""

    order: int
    delays: tuple[int, ...]


def identify(regression: Autoregression, order: int | None) -> tuple[Structure | None, InnovationsModel]:
    """Return the best structure and its model, before delays. None stands for the regression itself."""
    none = (0,) * len(regression.record.names.inputs)
    if order is not None:
        return Structure(order, none), refit(regression, regression.record, Structure(order, none))
    search = _Search(regression)
    best = search.best_order(search.longest)
    for i in range(len(none)):
        # A lag can be mistaken for dead time, so try shorter delays.
        order, delays = best
        shorter = (Structure(order, (*delays[:i], k, *delays[i + 1 :])) for k in range(delays[i], -1, -1))
        best = search.descend(shorter, patience=2)
    candidates = (search.best_order(delays, best.order + 2) for delays in (best.delays, none))
    best = min(best, *candidates, key=search.score)
    spare = max(regression.coefficients.size - search.parameters * best.order, 0)
    # The regression's lags were selected on these rows, so its extra coefficients are penalised twice.
    if search.whole.loss + spare + search.penalty(spare) < search.fits[best].loss:
        return None, search.whole.model
    return best, search.fits[best].model


def refit(regression: Autoregression, record: ScaledLog, structure: Structure | None) -> InnovationsModel:
    """Return the model of this structure, before delays, as fitted afresh to `record`."""
    if structure is None:
        return Autoregression(record, regression.lags).model()
    order, delays = structure
    lags = max(regression.lags, min(2 * order, most_lags(regression.record)))
    source = Reduction(record.delayed(delays, max(delays)), lags)
    if order > source.most:
        raise ValueError(
            f'order={order} is more than the log supports; choose at most {source.most}, or "auto".'
        )
    return refine(source.start(order), source.record).model


class Reduction:
    """Models of any order, from an SVD of the futures that an autoregression predicts.

    This is predictor-based subspace identification (Chiuso, 2007).
    """

    def __init__(self, record: ScaledLog, lags: int) -> None:
        regression = Autoregression(record, lags)
        self.record = record
        self.whiten = whitener(regression.covariance)
        width = len(record.centre)
        effects = self.whiten @ regression.coefficients[1:].T
        futures = np.vstack([np.pad(effects[:, k * width :], ((0, 0), (0, k * width))) for k in range(lags)])
        # Without the constant's row and column, the factor is that of the past about its mean.
        left, values, _ = np.linalg.svd(futures @ regression.factor[1:, 1:].T, full_matrices=False)
        self.most = min(int((values > 1e-12 * values[0]).sum()), _MOST_STATES)
        past = regression.past[:, 1:]
        states = (past - past.mean(0)) @ (futures.T @ left[:, : self.most])
        self.states = states / states.std(0)
        kept = record.age >= lags
        self.rows = record.rows[kept]
        self.linked = np.flatnonzero(record.age[kept] > lags)

    def start(self, order: int) -> Prediction:
        """Return the least-squares model on the first `order` states."""
        p, t = self.record.p, self.linked
        x = np.column_stack([self.states[:, :order], np.ones(len(self.rows))])
        outer = np.linalg.lstsq(x, self.rows[:, :p])[0].T
        signals = np.column_stack([x, self.rows[:, :p] - x @ outer.T, self.rows[:, p:]])
        inner = np.linalg.lstsq(signals[t - 1], x[t, :order], rcond=1e-7)[0].T
        A, drift, K, B = np.split(inner, np.cumsum([order, 1, p]), axis=1)
        model = InnovationsModel(A, B, outer[:, :order], K, drift[:, 0], outer[:, order])
        if (slowest := radius(model.predictor)) >= _SLOWEST_PREDICTOR:
            model = model._replace(A=A - (1 - 0.99 / slowest) * model.predictor)
        return predict(model, self.record, self.whiten)


class _Search:
    """Fits and scores structures, each once, and all on the same rows."""

    def __init__(self, regression: Autoregression) -> None:
        self.lags = regression.lags
        self.record = replace(regression.record, given=regression.lags)
        self.longest = tuple(regression.longest_delays())
        self.parameters = len(self.record.centre) + self.record.p  # For each state.
        self.reduction = cache(self._reduce)
        self.fits: dict[Structure, Prediction] = {}
        self.lowest = math.inf
        common = self.record.delayed([0] * len(self.longest), max(self.longest))
        self.whole = predict(regression.model(), common, whitener(regression.covariance))

    def penalty(self, parameters: int) -> float:
        """Return the penalty on this many parameters: a chi-squared tail bound (Laurent and Massart, 2000).

        AIC's penalty admits poles and zeros that cancel, and BIC's misses weak states in a wide log.
        """
        rarity = 2 / 3 * math.log(len(self.whole.errors))
        return parameters + 2 * math.sqrt(parameters * rarity) + 2 * rarity

    def _reduce(self, delays: tuple[int, ...]) -> Reduction:
        return Reduction(self.record.delayed(delays, max(self.longest)), self.lags)

    def score(self, structure: Structure) -> float:
        """Return the loss plus the penalty on the states, and a small one on any delay."""
        source = self.reduction(structure.delays)
        if structure.order > source.most:
            return math.inf
        cost = structure.order * self.penalty(self.parameters) + 6 * any(structure.delays)
        if structure not in self.fits:
            self.fits[structure] = refine(source.start(structure.order), source.record, self.lowest - cost)
        self.lowest = min(self.lowest, self.fits[structure].loss + cost)
        return self.fits[structure].loss + cost

    def best_order(self, delays: tuple[int, ...], most: int = _MOST_STATES) -> Structure:
        """Return the best order for these delays."""
        source = self.reduction(delays)
        most = min(most, source.most)
        losses = []
        # Refining is slow, so begin at the first order that is roughly as good as the regression.
        for order in range(1, most + 1):
            losses.append(source.start(order).loss + order * self.penalty(self.parameters))
            if losses[-1] < self.whole.loss + 0.2 * self.whole.errors.size:
                break
        first = 1 + int(np.argmin(losses))
        best = self.descend((Structure(k, delays) for k in range(first, most + 1)), patience=2)
        return self.descend((Structure(k, delays) for k in range(best.order, 0, -1)), patience=1)

    def descend(self, candidates: Iterable[Structure], patience: int) -> Structure:
        """Return the best candidate, giving up once `patience` in a row have brought nothing."""
        tried: list[Structure] = []
        for candidate in candidates:
            tried.append(candidate)
            if tried.index(min(tried, key=self.score)) < len(tried) - patience:
                break
        return min(tried, key=self.score)


def predict(model: InnovationsModel, record: ScaledLog, whiten: np.ndarray) -> Prediction:
    """Run the predictor along the record. `whiten` weighs the outputs in fitting the first states."""
    A, gains = model.predictor, np.hstack([model.K, model.B])
    p, m = model.C.shape
    given = record.given or m
    parts, heads = [], []
    initial_state_penalty = 0.0
    for chunk in record.chunks:
        states = run(A, chunk.rows @ gains.T + (model.drift - model.K @ model.offset))
        errors = (chunk.rows[:, :p] - model.offset - states @ model.C.T) @ whiten.T
        corrections = np.zeros((len(errors) + 1, m))
        for start, end, basis, inverse in _free_responses(A, whiten @ model.C, chunk):
            first = inverse @ (basis.T @ errors[start:end].ravel()[: len(basis)])
            corrections[start] += first
            corrections[end] -= np.linalg.matrix_power(A, end - start) @ first
            # Condition on the first rows, and integrate the initial state out (the diffuse likelihood).
            # Without its log determinant, a slow predictor could fit noise with its initial state.
            left, values, _ = np.linalg.svd(basis[: given * p], full_matrices=False)
            head = errors[start : min(start + given, end)].flatten()
            head[: len(left)] -= left @ (left.T @ head[: len(left)])
            heads.append(head.reshape(-1, p))
            initial_state_penalty -= 2 * np.log(values.clip(1e-8)).sum()
        parts.append(states + run(A, corrections)[1:])
    states = np.concatenate(parts)
    unscored = np.concatenate(heads) @ np.linalg.inv(whiten).T
    errors = record.rows[:, :p] - model.offset - states @ model.C.T
    covariance = errors.T @ errors / max(len(errors) - len(record.pieces) * m / p, 1)
    scale = whitener(covariance).T
    rows = len(errors) - len(unscored)
    misfit = np.square(errors @ scale).sum() - np.square(unscored @ scale).sum() - rows * p
    loss = rows * log_volume(covariance) + misfit + initial_state_penalty
    return Prediction(model, states, errors, covariance, loss)


def refine(best: Prediction, record: ScaledLog, to_beat: float = np.inf) -> Prediction:
    """Return the nearby model of least prediction error, which is the Gaussian maximum likelihood.

    It gives up early if the loss falls too slowly to get under `to_beat`.
    """
    if record.given:  # Those rows are left out of comparisons, but they are worth learning from.
        whole = replace(record, given=0)
        start = predict(best.model, whole, whitener(best.covariance))
        best = refine(start, whole, to_beat + start.loss - best.loss)
        return predict(best.model, record, whitener(best.covariance))
    damping = 1e-6
    for _ in range(_MOST_STEPS):
        whiten = whitener(best.covariance)
        curvature, slope = _normal_equations(best, record, whiten)
        size = np.sqrt(curvature.diagonal().clip(0)) + 1e-150
        curvature, slope = curvature / size / size[:, None], slope / size
        before = best.loss
        while damping < 1e3:
            step = np.linalg.solve(curvature + damping * np.eye(len(slope)), slope)
            model = _moved(best.model, step / size)
            stable = radius(model.predictor) < _SLOWEST_PREDICTOR
            if stable and (trial := predict(model, record, whiten)).loss < before:
                best = trial
                damping = max(damping / 30, 1e-12)
                break
            damping *= 10
        # A fall of 1 is one standard error in one direction.
        if before - best.loss < max(0.1, len(slope) / 200, (best.loss - to_beat) / 10):
            break
    return best


def _free_responses(
    A: np.ndarray, C: np.ndarray, record: ScaledLog
) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
    """Yield each piece's ends, a basis of its first state's effects, and the map from those to the state."""
    response = free_response(A, C, max(map(len, record.pieces)))
    known = {}
    for start, end in itertools.pairwise(record.bounds):
        if (steps := min(end - start, len(response))) not in known:
            left, values, right = np.linalg.svd(response[:steps].reshape(-1, len(A)), full_matrices=False)
            seen = values > 1e-10 * values[0]
            known[steps] = left[:, seen], right[seen].T / values[seen]
        yield start, end, *known[steps]


def _normal_equations(at: Prediction, record: ScaledLog, whiten: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return half the loss's curvature, by Gauss-Newton, and half its downward slope, in `_moved`'s order."""
    A, C = at.model.predictor, whiten @ at.model.C
    p, m = C.shape
    signals = np.column_stack([at.states, at.errors, record.rows[:, p:], np.ones(len(at.errors))])
    width = signals.shape[1]
    done = 0
    count = m * width + p * (m + 1)
    curvature, slope = np.zeros((count, count)), np.zeros(count)
    for chunk in record.chunks:
        rows = len(chunk.rows)
        part = signals[done : done + rows].T
        done += rows
        # A change in the state equation is a signal that passes through the predictor: a convolution.
        response = free_response(A, C, rows).T
        length = 256 * ((rows + response.shape[-1]) // 256 + 1)
        spectrum = np.fft.rfft(response, length)[:, None] * np.fft.rfft(part, length)[:, None]
        jacobian = np.zeros((count, rows, p))
        filtered = np.fft.irfft(spectrum, length).reshape(m * width, p, length)
        jacobian[: m * width, 1:] = filtered[..., : rows - 1].swapaxes(1, 2)
        direct = whiten.T[:, None, None] * part[[*range(m), -1], :, None]
        jacobian[m * width :] = direct.reshape(-1, rows, p)
        jacobian = jacobian.reshape(count, -1)
        pull = np.zeros((response.shape[-1] * p, m))
        for start, _, basis, inverse in _free_responses(A, C, chunk):
            block = jacobian[:, start * p : start * p + len(basis)]
            block -= block @ basis @ basis.T
            pull[: len(basis)] += basis @ inverse.T
            head = np.linalg.pinv(basis[: m * p], 1e-8).T @ inverse.T
            pull[: len(head)] -= head
        slope -= _initial_state_slope(at.model, whiten, response.T, pull.reshape(-1, p, m))
        curvature += jacobian @ jacobian.T
        slope += jacobian @ (part[m : m + p].T @ whiten.T).ravel()
    return curvature, slope


def _initial_state_slope(
    model: InnovationsModel, whiten: np.ndarray, response: np.ndarray, pull: np.ndarray
) -> np.ndarray:
    """Carry a gradient by the free responses back to the steps of `_moved`, by the adjoint recursion."""
    backward = [
        run(model.predictor, np.pad(row[::-1], ((0, 1), (0, 0))))[::-1] for row in pull.swapaxes(0, 1)
    ]
    adjoint = np.stack(backward, 1)
    dA = np.tensordot(response, adjoint[1:], ([0, 1], [0, 1]))
    inner = np.pad(np.hstack([dA, -dA @ model.C.T]), ((0, 0), (0, model.B.shape[1] + 1)))
    return np.r_[inner.ravel(), np.pad(whiten.T @ adjoint[0], ((0, 0), (0, 1))).ravel()]


def _moved(model: InnovationsModel, step: np.ndarray) -> InnovationsModel:
    """Add a step to the predictor: to its gains on [x; e; u; d; 1], and then to its outputs' on [x; 1]."""
    p, m = model.C.shape
    inner, outer = step[: -p * (m + 1)].reshape(m, -1), step[-p * (m + 1) :].reshape(p, -1)
    dA, dK, dB, dc = np.split(inner, [m, m + p, -1], axis=1)
    dC, d_offset = outer[:, :m], outer[:, m]
    K = model.K + dK
    # A new C changes e, and the terms in K keep that out of the predictor's state.
    A = model.A + dA + K @ dC
    drift = model.drift + dc[:, 0] + K @ d_offset
    return InnovationsModel(A, model.B + dB, model.C + dC, K, drift, model.offset + d_offset)
