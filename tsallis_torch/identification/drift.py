"""Tell a drifting disturbance, such as the weather, from a slow motion of the plant itself.

A drift shows as a pole near 1 that the noise drives. By chance the fit gives the inputs a small effect on
it, which would add up to a steady gain of any size and sign, and it may put the pole beyond 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tsallis_torch.identification.linear_plant import LinearPlant
from tsallis_torch.identification.model import InnovationsModel, radius, whitener
from tsallis_torch.identification.prediction import predict

_RESAMPLES = 100
# A random walk's fitted pole is seldom further from 1 than this, over the number of rows (Dickey and Fuller).
_NEAR_ONE = 30
# The inputs' effect counts as chance if the loss rises by less than this without it.
_CHANCE = 25
# With integral action, a drift's pole moves here. Two near-integrators would make a very slow observer.
_POLE_WITH_INTEGRAL = 0.98


class _Mode(NamedTuple):
    """A pole and its eigenvectors, scaled so that left @ right is 1."""

    pole: complex
    right: np.ndarray
    left: np.ndarray


def without_drifts(plant: LinearPlant, integral: bool) -> tuple[InnovationsModel, list[InnovationsModel]]:
    """Return the model and its bootstrap models, with any drift made stable and decoupled from the inputs."""
    fitted, record, model = plant.fitted, plant.record, plant.fitted.model
    mean = fitted.states.mean(0)
    slowest = 1 - 1 / len(record.rows)

    def cut(mode: _Mode, slowest: float) -> InnovationsModel:
        """Cut the mode from the model, and let it come to rest at its mean in the log."""
        result = _cut(model, mode, slowest, len(plant.delays))
        imbalance = mode.left @ (mean - result.A @ mean - result.drift)
        return result._replace(drift=result.drift + (mode.right * imbalance).real)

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
            yield _Mode(poles[at], right, left / (left @ right))


def _cut(model: InnovationsModel, mode: _Mode, slowest: float, n: int) -> InnovationsModel:
    """Return the model whose n inputs do not reach this mode, and whose pole there is at most `slowest`."""
    part = np.outer(mode.right, mode.left)
    B = model.B.copy()
    B[:, :n] -= (part @ B[:, :n]).real
    shrink = min(1, slowest / abs(mode.pole))
    return model._replace(A=model.A + ((shrink - 1) * mode.pole * part).real, B=B)
