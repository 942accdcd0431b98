"""From a log to a linear model, with its predictions of the rows that were held out."""

from typing import NamedTuple

from tsallis_torch._common.progress import report
from tsallis_torch.identification import evidence
from tsallis_torch.identification.autoregression import Autoregression
from tsallis_torch.identification.model import whitener
from tsallis_torch.identification.prediction import Prediction, predict, refine
from tsallis_torch.identification.preparation import prepare
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.identification.reduction import identify, refit

_SEEN_SHARE = 0.75


class LinearPlant(NamedTuple):
    """`fitted` is the model of the whole `record`, as prepared. `trained` never saw the held-out rows."""

    record: ScaledLog
    regression: Autoregression
    delays: tuple[int, ...]
    fitted: Prediction
    trained: Prediction
    held_out: evidence.HeldOut


def identify_plant(record: ScaledLog, order: int | None) -> LinearPlant:
    """Return the best model, or that of this order. Warn of too little excitation, and of glitches."""
    report("choosing the model")
    record, regression = prepare(record)
    searched, whiten = regression.record, whitener(regression.covariance)
    structure, model = identify(regression, order)
    delays = structure.delays if structure else tuple(regression.longest_delays())

    report("refining it")
    if structure and len(searched.rows) < len(record.rows):
        shifted = record.delayed(delays, max(delays))
        model = refine(predict(model, shifted, whiten), shifted).model
    queues = delays if structure else (0,) * len(delays)
    fitted = predict(model.with_delays(queues), record, whiten)
    evidence.check_glitches(fitted, record)

    report("testing it")
    model = refit(regression, searched.head(_SEEN_SHARE), structure)
    trained = predict(model.with_delays(queues), record, whiten)
    held_out = evidence.held_out(trained, record, record.head(_SEEN_SHARE))
    return LinearPlant(record, regression, delays, fitted, trained, held_out)
