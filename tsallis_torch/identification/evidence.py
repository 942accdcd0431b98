"""Test a model's assumptions against its log. A warning says what failed, and what to log next."""

from typing import NamedTuple

import numpy as np
import torch

from tsallis_torch._common.messages import counted
from tsallis_torch._common.warnings import AccuracyWarning, AssumptionWarning, DataWarning, warn
from tsallis_torch.identification.autoregression import Autoregression, triangular_factor
from tsallis_torch.identification.model import InnovationsModel, free_response, log_volume, radius, whitener
from tsallis_torch.identification.prediction import Prediction
from tsallis_torch.identification.record import ScaledLog

# The chance that one test raises a false alarm.
FALSE_ALARMS = 1e-4
_WHITENESS_LAGS = 20
_LONGEST_HORIZON = 20
LONGEST_FREE_RUN = 100
_FEWEST_MOVES = 6
# Warn if nonlinear terms explain this share of the variance that the inputs do: a fifth, in RMS.
_NONLINEAR_SHARE = 0.04
_TESTED_ROWS = 10_000
LEAST_SKILL = 0.1
TRUSTED_SHARE = 0.9


class HeldOut(NamedTuple):
    """The outputs, and their predictions by a model that never saw the rows marked `unseen`."""

    measured: np.ndarray
    one_step: np.ndarray
    ahead: np.ndarray
    horizon: int
    unseen: np.ndarray


def held_out(trained: Prediction, record: ScaledLog, seen: ScaledLog) -> HeldOut:
    """Predict the record one step ahead, and several steps ahead from the inputs alone."""
    model, p = trained.model, record.p
    horizon = _horizon(model, record, _LONGEST_HORIZON)
    driven = record.rows[:, p:] @ model.B.T + model.drift
    states = trained.states.copy()
    continues = record.age[1:, None] > 0
    for _ in range(horizon - 1):
        states[1:] = np.where(continues, (states @ model.A.T + driven)[:-1], states[1:])
    unseen = record.age >= np.repeat(np.diff(seen.bounds), np.diff(record.bounds))
    y = record.rows[:, :p]
    return HeldOut(y, y - trained.errors, states @ model.C.T + model.offset, horizon, unseen)


def longest_horizon(record: ScaledLog, most: int) -> int:
    """Return `most`, or fewer steps if a typical piece's held-out rows are fewer."""
    return int(min(most, np.median(np.diff(record.bounds)) / 4))


def _horizon(model: InnovationsModel, record: ScaledLog, most: int) -> int:
    """An unstable plant's errors grow, so look no further ahead than it takes them to treble."""
    growth = np.log(max(radius(model.A), 1.001))
    return int(np.clip(np.log(3) / growth, 1, longest_horizon(record, most)))


def free_run(trained: Prediction, record: ScaledLog, steps: int) -> np.ndarray:
    """Return the outputs of every row, from the inputs alone. The run restarts from the log every `steps`."""
    model = trained.model
    driven = record.rows[:, record.p :] @ model.B.T + model.drift
    states = trained.states.copy()
    for step in range(1, steps):
        rows = np.flatnonzero(((record.age - 1) % steps == step) & (record.age > 0))
        states[rows] = states[rows - 1] @ model.A.T + driven[rows - 1]
    return states @ model.C.T + model.offset


def held_out_fit(predicted: np.ndarray, record: ScaledLog, unseen: np.ndarray) -> np.ndarray:
    """Return for each output 1 - the RMS error on the unseen rows / its spread in the log."""
    y = record.rows[:, : record.p]
    return 1 - np.sqrt(np.square(predicted - y)[unseen].mean(0)) / y.std(0)


def skill(test: HeldOut, model: InnovationsModel, record: ScaledLog, delays: tuple[int, ...]) -> np.ndarray:
    """Return the skill score: 1 - the held-out error / that of the better of two baselines.

    One baseline is the model with its inputs frozen over the horizon. The other predicts no change.
    """
    rows = np.flatnonzero(test.unseen)

    def earlier(column: np.ndarray, steps: int) -> np.ndarray:
        return column[rows - np.minimum(steps, record.age[rows])]

    frozen = test.ahead[rows]
    impulses = free_response(model.A, model.C, max(delays) + test.horizon) @ model.B
    for i, (u, delay) in enumerate(zip(record.rows[:, record.inputs].T, delays, strict=True)):
        held = earlier(u, delay + test.horizon + 1)
        for lag, impulse in enumerate(impulses[: delay + test.horizon, :, i], 1):
            frozen -= np.outer(earlier(u, lag) - held, impulse)
    predictions = np.array([test.ahead[rows], frozen, earlier(test.measured, test.horizon)])
    errors = np.sqrt(np.square(predictions - test.measured[rows]).mean(1)) + 1e-12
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


def noise_grows(regression: Autoregression, delay: int) -> bool:
    """Return whether the size of the errors depends on that of the latest outputs and inputs."""
    width = len(regression.record.centre)
    latest = regression.past[:, 1 : 1 + width * (delay + 1)]
    size = np.square(regression.errors @ whitener(regression.covariance).T).sum(1, keepdims=True)
    features = _basis(np.square(latest) - np.square(latest).mean(0))
    # On the log scale, so that a few large errors do not drown the evidence.
    size = np.log(size + 0.1)
    return _score_test(features, size - size.mean()) < FALSE_ALARMS


def check_excitation(regression: Autoregression) -> None:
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


def nonlinear_share(regression: Autoregression, delay: int) -> float:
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


def check_linearity(share: float, trained: Prediction, record: ScaledLog, unseen: np.ndarray) -> None:
    """Warn if the nonlinear share is large, and say what that does to a free run."""
    if share <= _NONLINEAR_SHARE:
        return
    steps = _horizon(trained.model, record, LONGEST_FREE_RUN)
    misses = 1 - held_out_fit(free_run(trained, record, steps), record, unseen)
    warn(
        f"The plant is far from linear over this log: nonlinear terms in its columns have "
        f"{np.sqrt(share):.0%} of the effect of the inputs. In free runs of {counted(steps, 'step')} on "
        f"held-out rows, the linear model misses {record.names.outputs[misses.argmax()]} by "
        f"{misses.max():.0%} of its spread. For the whole range, use fit_nonlinear_controller, which is "
        "model=neural on the command line. Log again near the setpoint, with smaller moves, if one "
        "operating point is enough.",
        AssumptionWarning,
    )


def check_glitches(fitted: Prediction, record: ScaledLog) -> None:
    """Warn of a single row with a huge error."""
    squares = np.square(fitted.errors)
    worst, totals = squares.argmax(0), squares.sum(0)
    for name, row, largest, total in zip(record.names.outputs, worst, squares.max(0), totals, strict=True):
        # Ten times the usual error, a fifth of all of it, and large beside the output's own spread.
        if largest > max(100 * total / len(squares), 0.2 * total, 1):
            warn(
                f"{name} jumps near row {row} (counting from 0), by far more than the model can explain, and "
                "that one row distorts the fit. If it is a glitch, cut the log there.",
                DataWarning,
            )


def check_prediction(fitted: Prediction, test: HeldOut, record: ScaledLog) -> None:
    """Warn of errors that follow a pattern, and of held-out rows that differ."""
    if log_volume(fitted.covariance) < record.p * np.log(1e-10):
        return  # What is left is round-off.
    p_value, correlation = whiteness(fitted.errors)
    if p_value < FALSE_ALARMS and correlation > 0.15:
        warn(
            f"The model's errors are not white: they correlate by up to {correlation:.2f} with earlier ones. "
            'Something that moves the outputs is missing. Log it as a disturbance, and leave order="auto".',
            AssumptionWarning,
        )
    errors = test.measured - test.one_step
    unseen, seen = (np.sqrt(np.square(errors[rows]).mean(0)) for rows in (test.unseen, ~test.unseen))
    for name, later, earlier in zip(record.names.outputs, unseen, seen, strict=True):
        if later > 2.5 * earlier + 1e-4:
            warn(
                f"On held-out rows, the last quarter of the log, {name} is predicted "
                f"{later / earlier:.1f} times worse than on the rest. The plant changed, or is not linear, "
                "or the first part had too little excitation. "
                "Log for longer, with the same kind of moves throughout.",
                AssumptionWarning,
            )


def check_skill(skills: np.ndarray, weighed: np.ndarray, record: ScaledLog) -> None:
    """Warn of each controlled output that is predicted hardly better for knowing the inputs."""
    for name, value, matters in zip(record.names.outputs, skills, weighed, strict=True):
        if matters and value < LEAST_SKILL:
            warn(
                f"The inputs explain little of {name}: its skill is {value:.0%}. In the last quarter of the "
                "log, it is predicted about as well without their moves, or by no change at all, so a good "
                "fit says little. Log for longer, with larger moves of the inputs right to the end.",
                AccuracyWarning,
            )


def _basis(columns: np.ndarray, size: float | None = None) -> np.ndarray:
    """Return an orthonormal basis of the columns, less directions that are negligible beside `size`."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > 1e-8 * (size or values[0])]


def _score_test(features: np.ndarray, errors: np.ndarray) -> float:
    """Return the p-value of "the features predict no column of errors", robust to heteroscedasticity."""
    statistics = [np.square(_basis(features * column[:, None]).sum(0)).sum() for column in errors.T]
    return len(statistics) * chi_squared_tail(max(statistics), features.shape[1])


def chi_squared_tail(statistic: float, freedom: int) -> float:
    """Return the chance that a chi-squared variable exceeds the statistic."""
    return float(torch.special.gammaincc(*torch.tensor([freedom / 2, statistic / 2], dtype=torch.float64)))
