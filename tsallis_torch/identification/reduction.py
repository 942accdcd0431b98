"""Find a model of few states: reduce the autoregression, refine it, and keep what predicts best."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from tsallis_torch.identification.autoregression import Autoregression, most_lags
from tsallis_torch.identification.model import InnovationsModel, radius, whitener
from tsallis_torch.identification.prediction import SLOWEST_PREDICTOR, Prediction, predict, refine
from tsallis_torch.identification.record import ScaledLog

MOST_STATES = 30


class Structure(NamedTuple):
    """The number of states, and the whole steps of delay before each input reaches them."""

    order: int
    delays: tuple[int, ...]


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
        self.most = min(int((values > 1e-12 * values[0]).sum()), MOST_STATES)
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
        if (slowest := radius(model.predictor)) >= SLOWEST_PREDICTOR:
            model = model._replace(A=A - (1 - 0.99 / slowest) * model.predictor)
        return predict(model, self.record, self.whiten)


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

    def best_order(self, delays: tuple[int, ...], most: int = MOST_STATES) -> Structure:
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
