"""Score a model by its prediction errors, and lower them by Levenberg-Marquardt steps.

Each piece of a record starts from a state of its own. The errors are linear in it, so it is projected out.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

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
SLOWEST_PREDICTOR = 0.9995
_MOST_STEPS = 25


class Prediction(NamedTuple):
    """A model's predicted states and its errors, row by row, and the errors' covariance.

    `loss` is twice the negative log likelihood, but for a constant, given each piece's first rows.
    """

    model: InnovationsModel
    states: np.ndarray
    errors: np.ndarray
    covariance: np.ndarray
    loss: float


def predict(model: InnovationsModel, record: ScaledLog, whiten: np.ndarray) -> Prediction:
    """Run the predictor along the record. `whiten` weighs the outputs in fitting the first states."""
    A = model.predictor
    p, m = model.C.shape
    given = record.given or m
    parts, heads = [], []
    initial_state_penalty = 0.0
    for chunk in record.chunks:
        states = run(A, model.forcing(chunk.rows))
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
            stable = radius(model.predictor) < SLOWEST_PREDICTOR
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
