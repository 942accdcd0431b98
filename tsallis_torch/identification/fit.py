"""Learn a controller from a log of a plant's measurements and actions, in one call."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from tsallis_torch._common.arguments import TensorLike
from tsallis_torch._common.devices import cpu_by_default
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import collecting
from tsallis_torch.identification import evidence, tuning
from tsallis_torch.identification.assembly import build_controller, check_setpoint
from tsallis_torch.identification.autoregression import Autoregression, choose_lags
from tsallis_torch.identification.design import DesignProblem
from tsallis_torch.identification.drift import without_drifts
from tsallis_torch.identification.evidence import HeldOut
from tsallis_torch.identification.identification import identify, refit
from tsallis_torch.identification.model import whitener
from tsallis_torch.identification.prediction import predict, refine
from tsallis_torch.identification.record import ScaledLog, read_record
from tsallis_torch.identification.request import ControllerRequest, read_request
from tsallis_torch.modules import Controller

_SEARCHED_ROWS = 30_000
_RESAMPLES = 100
_SEEN_SHARE = 0.75


class StateSpace(NamedTuple):
    """x+ = Ax + B input and output = Cx + D input, as NumPy arrays. `control.ss(*matrices, dt)` takes it."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


@dataclass(frozen=True)
class ControllerFit:
    """A controller, its plain matrices, and how far to trust it.

    The matrices act on differences from the operating point, which the controller holds as `rest_output`,
    `setpoint`, `rest_disturbance` and `rest_action`.

    Attributes:
        controller: the module, in eval mode.
        plant: the model, from [u; disturbances] to y.
        controller_matrices: the controller without its limits, from [y; setpoint; disturbances] to u.
        order: the model's number of states, those that hold a delay included.
        delays: the whole steps of dead time found for each input.
        prediction_fit: for each output, 1 - the RMS error on held-out rows / its spread in the log.
        held_out: those predictions, `held_out.horizon` steps ahead, for every row.
        whiteness: the p-value of "the residuals are white noise". Near 0, the model misses something.
        margin: the loop's least distance from the Nyquist point. 0.5 is comfortable, and 0 is unstable.
        stable_share: the share of resampled models that the controller stabilises.
        warnings: each one that the fit gave.
    """

    controller: Controller
    plant: StateSpace
    controller_matrices: StateSpace
    order: int
    delays: tuple[int, ...]
    prediction_fit: np.ndarray
    held_out: HeldOut
    whiteness: float
    margin: float
    stable_share: float
    warnings: tuple[str, ...]


@cpu_by_default()
def fit_controller(
    y: TensorLike,
    u: TensorLike,
    Q: TensorLike = 1.0,
    R: TensorLike = 1.0,
    *,
    setpoint: TensorLike = None,
    limits: tuple[TensorLike, TensorLike] | None = None,
    rate_limits: TensorLike = None,
    integral: bool = True,
    disturbances: TensorLike = None,
    order: int | str = "auto",
    gamma: float = 0.99,
    q: float = 0.8,
    tau: float | str = "auto",
) -> ControllerFit:
    """Fit the controller that minimises (y - setpoint)'Q(y - setpoint) + (u - u*)'R(u - u*), discounted.

    u* is the steady action that holds the setpoint. The log may be away from the origin, noisy, delayed or
    taken under feedback, and need not show the whole state. Lists of arrays are several experiments.

    Args:
        y: the measurements, (N, p), at even steps of time.
        u: the action applied after each measurement, (N, n).
        Q: the cost of the outputs: (p, p), its diagonal, or a number.
        R: the cost of the actions, likewise.
        setpoint: where to hold the outputs unless told otherwise at run time. The default is their mean.
        limits: (low, high) for the actions, each a number, one for every action, or None.
        rate_limits: the most that an action may change in a step: a number, or one for every action.
        integral: whether to remove the steady error that a load or a wrong model would leave.
        disturbances: measured signals that move the plant and cannot be set, (N, k).
        order: the model's number of states, or "auto".
        gamma: the discount factor, in (0, 1].
        q: the entropic index of the exploration in train mode.
        tau: the weight of the entropy, or "auto" to explore about as much as the log did.

    Raises:
        ValueError: for unusable arguments, and for a log that supports no stabilising controller.
    """
    record = read_record(y, u, disturbances, None)
    request = read_request(
        record,
        Q=Q,
        R=R,
        setpoint=setpoint,
        limits=limits,
        rate_limits=rate_limits,
        integral=integral,
        order=order,
        gamma=gamma,
        q=q,
        tau=tau,
    )
    fit = fit_record(record, request)
    if isinstance(y, torch.Tensor) and y.is_floating_point():
        fit.controller.to(y.device, torch.promote_types(y.dtype, torch.float32))
    return fit


def fit_record(record: ScaledLog, request: ControllerRequest) -> ControllerFit:
    """Do the work of `fit_controller`."""
    p, integral = record.p, request.integral
    y_size = record.spread[:p]
    with collecting() as messages:
        report("choosing the model")
        record, regression = _regress(record)
        searched, whiten = regression.record, whitener(regression.covariance)
        structure, model = identify(regression, request.order)
        delays = structure.delays if structure else tuple(regression.longest_delays())

        report("refining it")
        if structure and len(searched.rows) < len(record.rows):
            shifted = record.delayed(delays, max(delays))
            model = refine(predict(model, shifted, whiten), shifted).model
        queues = delays if structure else (0,) * len(delays)
        fitted = predict(model.with_delays(queues), record, whiten)

        report("testing it")
        trained = refit(regression, searched.head(_SEEN_SHARE), structure).with_delays(queues)
        test = evidence.held_out(predict(trained, record, whiten), record, record.head(_SEEN_SHARE))
        evidence.check_excitation(regression)
        evidence.check_linearity(regression, max(delays))
        evidence.check_prediction(fitted, test, record)

        report("designing the controller")
        model, bootstrap_models = without_drifts(fitted, record, regression.resample(_RESAMPLES), integral)
        problem = DesignProblem(
            model, fitted.covariance + 1e-16 * np.eye(p), request.Q, request.R, request.gamma
        )
        design = tuning.robust(problem, bootstrap_models)
        if evidence.noise_grows(regression, max(delays)):
            design = tuning.with_learned_noise(design, fitted, record, bootstrap_models)
        if integral:
            design = tuning.with_integral(design, bootstrap_models)
        controller = build_controller(design, fitted, record, request)
        margin = design.feedback.margin(model)
        evidence.check_stability(design.share, margin)
        check_setpoint(controller, record)
    messages.issue()
    B = model.B / record.spread[p:]
    measured, one_step, ahead = (record.centre[:p] + y_size * rows for rows in test[:3])
    return ControllerFit(
        controller,
        StateSpace(model.A, B, y_size[:, None] * model.C, np.zeros((p, B.shape[1]))),
        StateSpace(*(matrix.detach().numpy() for matrix in controller.matrices())),
        len(B),
        delays,
        1 - np.sqrt(np.square(test.ahead - test.measured)[test.unseen].mean(0)),
        test._replace(measured=measured, one_step=one_step, ahead=ahead),
        evidence.whiteness(fitted.errors)[0],
        margin,
        design.share,
        tuple(messages.warnings),
    )


def _regress(record: ScaledLog) -> tuple[ScaledLog, Autoregression]:
    """Return the record to go on with, and the autoregression on as much of it as a search can afford."""
    searched = record.liveliest(_SEARCHED_ROWS)
    regression = Autoregression.fit(searched, choose_lags(searched))
    quietest, loudest = np.linalg.eigvalsh(regression.covariance)[[0, -1]]
    if quietest < 1e-6 * loudest:
        # An output is computed from the others, as a speed is from a position. A controller that trusted
        # such a relation to the last digit would amplify round-off, so a little noise hides it.
        record = record.blurred(0.01 * loudest**0.5)
        searched = record.liveliest(_SEARCHED_ROWS)
        regression = Autoregression.fit(searched, choose_lags(searched))
    return record, regression
