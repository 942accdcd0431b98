"""Test a model's assumptions against its log. A warning says what failed, and what to log next."""

from typing import NamedTuple

import numpy as np

from tsallis_torch._common.messages import counted
from tsallis_torch._common.warnings import AccuracyWarning, AssumptionWarning, DataWarning, warn
from tsallis_torch.identification.autoregression import FALSE_ALARMS, Autoregression
from tsallis_torch.identification.linear_plant import LinearPlant
from tsallis_torch.identification.model import chi_squared_tail, free_response, log_volume, whitener

_WHITENESS_LAGS = 20
_LONGEST_HORIZON = 20
# Warn if nonlinear terms explain this share of the variance that the inputs do: a fifth, in RMS.
_NONLINEAR_SHARE = 0.04
_TESTED_ROWS = 10_000
LEAST_SKILL = 0.1


class HeldOut(NamedTuple):
    """The outputs, and their predictions by a model that never saw the rows marked `unseen`."""

    measured: np.ndarray
    one_step: np.ndarray
    ahead: np.ndarray
    horizon: int
    unseen: np.ndarray


def check_model(plant: LinearPlant, steered: np.ndarray) -> tuple[HeldOut, np.ndarray, np.ndarray]:
    """Warn of each test that fails. Return the held-out predictions, and each output's fit and skill."""
    check_glitches(plant)
    _check_linearity(plant)
    _check_errors(plant)
    record, horizon = plant.record, min(plant.horizon, _LONGEST_HORIZON)
    ahead = plant.predict_ahead(horizon)
    skills = _skill(plant, ahead, horizon)
    for name, value, matters in zip(record.names.outputs, skills, steered, strict=True):
        if matters and value < LEAST_SKILL:
            warn(
                f"The inputs explain little of {name}: its skill is {value:.0%}. In the last quarter of the "
                "log, it is predicted about as well without their moves, or by no change at all, so a good "
                "fit says little. Log for longer, with larger moves of the inputs right to the end.",
                AccuracyWarning,
            )
    measured, one_step = plant.as_logged(record.y), plant.as_logged(record.y - plant.trained.errors)
    held_out = HeldOut(measured, one_step, plant.as_logged(ahead), horizon, plant.unseen)
    return held_out, plant.held_out_fit(ahead, record), skills


def _skill(plant: LinearPlant, ahead: np.ndarray, horizon: int) -> np.ndarray:
    """Return the skill score: 1 - the held-out error / that of the better of two baselines.

    One baseline is the model with its inputs frozen over the horizon. The other predicts no change.
    """
    model, record, delays = plant.trained.model, plant.record, plant.delays
    rows = np.flatnonzero(plant.unseen)

    def earlier(column: np.ndarray, steps: int) -> np.ndarray:
        return column[rows - np.minimum(steps, record.age[rows])]

    frozen = ahead[rows]
    impulses = free_response(model.A, model.C, max(delays) + horizon) @ model.B
    for i, (u, delay) in enumerate(zip(record.rows[:, record.inputs].T, delays, strict=True)):
        held = earlier(u, delay + horizon + 1)
        for lag, impulse in enumerate(impulses[: delay + horizon, :, i], 1):
            frozen -= np.outer(earlier(u, lag) - held, impulse)
    predictions = np.array([ahead[rows], frozen, earlier(record.y, horizon)])
    errors = np.sqrt(np.square(predictions - record.y[rows]).mean(1)) + 1e-12
    return 1 - errors[0] / errors[1:].min(0)


def whiteness(errors: np.ndarray) -> tuple[float, float]:
    """Return the p-value of "the errors are white", and their largest autocorrelation.

    It is the Box-Pierce test, in the form that allows the noise's size to vary (Lobato, Nankervis and Savin).
    """
    errors = errors @ whitener(errors.T @ errors / len(errors)).T
    lags = range(1, min(_WHITENESS_LAGS, len(errors) // 5) + 1)
    products = np.array([errors[k:].T @ errors[:-k] for k in lags])
    variances = np.array([np.square(errors[k:]).T @ np.square(errors[:-k]) for k in lags])
    statistic = (np.square(products) / (variances + 1e-300)).sum()
    return chi_squared_tail(statistic, products.size), float(abs(products).max() / len(errors))


def noise_grows(plant: LinearPlant) -> bool:
    """Return whether the size of the errors depends on that of the latest outputs and inputs."""
    regression, width = plant.regression, len(plant.record.centre)
    latest = regression.past[:, 1 : 1 + width * (max(plant.delays) + 1)]
    size = np.square(regression.errors @ whitener(regression.covariance).T).sum(1, keepdims=True)
    features = _basis(np.square(latest) - np.square(latest).mean(0))
    # On the log scale, so that a few large errors do not drown the evidence.
    size = np.log(size + 0.1)
    return _score_test(features, size - size.mean()) < FALSE_ALARMS


def _nonlinear_share(regression: Autoregression, delay: int) -> float:
    """Return the variance that nonlinear terms explain, over what the inputs do, or 0 if it is chance."""
    record = regression.record
    p = record.p
    width = len(record.centre)
    every = slice(None, None, -(-len(regression.past) // _TESTED_ROWS))
    past, errors = regression.past[every], regression.errors[every]
    lagged = past[:, 1:].reshape(len(past), -1, width)
    y, u = lagged[:, :2, :p], lagged[:, : delay + 3, record.inputs][:, -5:]
    terms = [y[:, 0, :, None] * lagged[:, delay, None, record.inputs]]
    # Powers find a smooth curve, and the clipped term a dead zone or a saturation.
    terms += [term for v in (y, u) for term in (v**2, v**3, v.clip(-0.8, 0.8))]
    features = np.hstack([term.reshape(len(past), -1) for term in terms])
    linear = _basis(past)
    features = _basis(features - linear @ (linear.T @ features), np.sqrt(len(past)))
    errors = errors - linear @ (linear.T @ errors)
    if not 0 < features.shape[1] < len(past) / 5 or _score_test(features, errors) > FALSE_ALARMS:
        return 0.0
    # What the inputs explain is what would be lost without them.
    is_input = np.isin((np.arange(past.shape[1]) - 1) % width, range(width)[record.inputs])
    is_input[0] = False
    rest = _basis(past[:, ~is_input])
    predicted = past @ regression.coefficients
    inputs = np.square(predicted - rest @ (rest.T @ predicted)).sum(0)
    curved = np.square(features.T @ errors).sum(0) - np.square(features).sum(1) @ np.square(errors)
    whiten = 1 / regression.covariance.diagonal()
    return curved @ whiten / (inputs @ whiten + 1e-300)


def _check_linearity(plant: LinearPlant) -> None:
    """Warn if the nonlinear share is large, and say what that does to a free run."""
    record, share = plant.record, _nonlinear_share(plant.regression, max(plant.delays))
    if share <= _NONLINEAR_SHARE:
        return
    steps = plant.horizon
    misses = 1 - plant.held_out_fit(plant.free_run(steps), record)
    warn(
        f"The plant is far from linear over this log: nonlinear terms in its columns have "
        f"{np.sqrt(share):.0%} of the effect of the inputs. In free runs of {counted(steps, 'step')} on "
        f"held-out rows, the linear model misses {record.names.outputs[misses.argmax()]} by "
        f"{misses.max():.0%} of its spread. For the whole range, use fit_nonlinear_controller, which is "
        "model=neural on the command line. Log again near the setpoint, with smaller moves, if one "
        "operating point is enough.",
        AssumptionWarning,
    )


def check_glitches(plant: LinearPlant) -> None:
    """Warn of a single row with a huge error."""
    for name, squares in zip(plant.record.names.outputs, np.square(plant.fitted.errors).T, strict=True):
        # Ten times the usual error, a fifth of all of it, and large beside the output's own spread.
        if squares.max() > max(100 * squares.mean(), 0.2 * squares.sum(), 1):
            warn(
                f"{name} jumps near row {squares.argmax()} (counting from 0), by far more than the model can "
                "explain, and that one row distorts the fit. If it is a glitch, cut the log there.",
                DataWarning,
            )


def _check_errors(plant: LinearPlant) -> None:
    """Warn of errors that follow a pattern, and of held-out rows that differ."""
    record, fitted, errors = plant.record, plant.fitted, plant.trained.errors
    if log_volume(fitted.covariance) < record.p * np.log(1e-10):
        return  # What is left is round-off.
    p_value, correlation = whiteness(fitted.errors)
    if p_value < FALSE_ALARMS and correlation > 0.15:
        warn(
            f"The model's errors are not white: they correlate by up to {correlation:.2f} with earlier ones. "
            'Something that moves the outputs is missing. Log it as a disturbance, and leave order="auto".',
            AssumptionWarning,
        )
    unseen, seen = (np.sqrt(np.square(errors[rows]).mean(0)) for rows in (plant.unseen, ~plant.unseen))
    for name, later, earlier in zip(record.names.outputs, unseen, seen, strict=True):
        if later > 2.5 * earlier + 1e-4:
            warn(
                f"On held-out rows, the last quarter of the log, {name} is predicted "
                f"{later / earlier:.1f} times worse than on the rest. The plant changed, or is not linear, "
                "or the first part had too little excitation. "
                "Log for longer, with the same kind of moves throughout.",
                AssumptionWarning,
            )


def _basis(columns: np.ndarray, size: float | None = None) -> np.ndarray:
    """Return an orthonormal basis of the columns, less directions that are negligible beside `size`."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > 1e-8 * (size or values[0])]


def _score_test(features: np.ndarray, errors: np.ndarray) -> float:
    """Return the p-value of "the features predict no column of errors", robust to heteroscedasticity."""
    statistics = [np.square(_basis(features * column[:, None]).sum(0)).sum() for column in errors.T]
    return len(statistics) * chi_squared_tail(max(statistics), features.shape[1])
