"""Learn a controller from a log of a plant's measurements and actions, in one call."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

from tsallis_torch._common.arguments import TensorLike
from tsallis_torch._common.devices import cpu_by_default
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import collecting
from tsallis_torch.design import trust, tuning
from tsallis_torch.design.assembly import (
    StepCurves,
    build_controller,
    check_setpoint,
    operating_point,
    step_curves,
)
from tsallis_torch.design.automatic import UNDISCOUNTED, best_design
from tsallis_torch.design.matrices import DesignProblem
from tsallis_torch.design.pid import PID, best_pid
from tsallis_torch.design.request import ActionLimits, ControllerRequest, read_request
from tsallis_torch.design.step_test import StepTest
from tsallis_torch.design.truncation import reduced
from tsallis_torch.identification import evidence
from tsallis_torch.identification.drift import without_drifts
from tsallis_torch.identification.evidence import HeldOut
from tsallis_torch.identification.linear_plant import LinearPlant, identify_plant
from tsallis_torch.identification.model import NOISE_FLOOR, InnovationsModel
from tsallis_torch.identification.prediction import Prediction
from tsallis_torch.identification.record import ScaledLog, read_record
from tsallis_torch.modules import Controller

_RESAMPLES = 100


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
        skill: for each output, the share of the held-out error that knowing the inputs' moves removes.
        late_margin: the margin if every action arrives one step later than in the log.
        delay_margin: how many steps later the actions could arrive before the loop turns unstable.
        overshoot: of a step in the setpoint, on the model and within the limits. 0.1 is 10%.
        settling_steps: until that step stays within 5%, or infinity if it never does.
        recovery_steps: until a load's effect stays under a tenth of its peak, or infinity.
        integral: whether the controller has integral action.

    Examples:
        Each action here waits for two steps before it has any effect.

        >>> import numpy as np
        >>> from scipy.signal import lfilter
        >>> from tsallis_torch import fit_controller
        >>> rng = np.random.default_rng(0)
        >>> u = np.repeat(rng.standard_normal(100), 10)
        >>> y = lfilter([0, 0, 0, 0.2], [1, -0.9], u) + 0.05 * rng.standard_normal(1000)
        >>> fit = fit_controller(y, u, R="auto")
        >>> fit.delays, fit.margin >= 0.5, fit.warnings
        ((2,), True, ())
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
    skill: np.ndarray
    late_margin: float
    delay_margin: float
    overshoot: float
    settling_steps: float
    recovery_steps: float
    integral: bool
    _curves: StepCurves = field(repr=False)
    _find_pid: Callable[[], PID | None] = field(repr=False)

    @cached_property
    def pid(self) -> PID | None:
        """For one input and one output, the PID that does best in the step test. Otherwise None."""
        return self._find_pid()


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
    settling: int | None = None,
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
        R: the cost of the actions, likewise. "auto" finds the fastest controller that is safe and calm, in
            any units. If Q is then one number, each output counts by its own spread in the log.
        setpoint: where to hold the outputs unless told otherwise at run time. The default is their mean.
        limits: (low, high) for the actions, each a number, one for every action, or None.
        rate_limits: the most that an action may change in a step: a number, or one for every action.
        settling: with R="auto", the steps that a change of setpoint should take, in place of the fewest.
        integral: whether to remove the steady error that a load or a wrong model would leave.
        disturbances: measured signals that move the plant and cannot be set, (N, k).
        order: the model's number of states, or "auto".
        gamma: the discount factor, in (0, 1]. R="auto" discounts nothing.
        q: the entropic index of the exploration in train mode.
        tau: the weight of the entropy, or "auto" to explore about as much as the log did.

    Raises:
        ValueError: for unusable arguments, and for a log that supports no stabilising controller.

    Examples:
        >>> import numpy as np
        >>> from scipy.signal import lfilter
        >>> from tsallis_torch import fit_controller
        >>> rng = np.random.default_rng(0)
        >>> u = np.repeat(rng.standard_normal(100), 10)
        >>> y = lfilter([0, 0.2], [1, -0.9], u) + 0.05 * rng.standard_normal(1000)
        >>> controller = fit_controller(y, u, R="auto", limits=(-3, 3)).controller
        >>> reading, state = 0.0, None
        >>> for _ in range(50):
        ...     action, state = controller([reading], state, setpoint=1.0)
        ...     reading = 0.9 * reading + 0.2 * action.item()
        >>> round(reading, 2)
        1.0
    """
    record = read_record(y, u, disturbances, None)
    request = read_request(
        record,
        Q=Q,
        R=R,
        setpoint=setpoint,
        limits=limits,
        rate_limits=rate_limits,
        settling=settling,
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
    with collecting() as messages:
        plant = identify_plant(record, request.order)
        fit = fit_plant(plant, request)
        check_setpoint(fit.controller, record)
    messages.issue()
    # Show the log as it came, with any offsets between its experiments.
    offsets = (record.spread * (record.rows - plant.record.rows))[:, : record.p]
    measured, one_step, ahead = (rows + offsets for rows in fit.held_out[:3])
    held_out = fit.held_out._replace(measured=measured, one_step=one_step, ahead=ahead)
    return replace(fit, held_out=held_out, warnings=tuple(messages.warnings))


def fit_plant(plant: LinearPlant, request: ControllerRequest) -> ControllerFit:
    """Test the model, design a controller for it, and test that. The caller collects the warnings."""
    record, regression, delays, fitted, trained, held_out = plant
    p = record.p
    y_size = record.spread[:p]
    share = evidence.nonlinear_share(regression, max(delays))
    evidence.check_linearity(share, trained, record, held_out.unseen)
    evidence.check_prediction(fitted, held_out, record)
    skill = evidence.skill(held_out, trained.model, record, delays)
    evidence.check_skill(skill, request.Q.diagonal() > 0, record)

    report("designing the controller")
    bootstrap_models = regression.resample(_RESAMPLES)
    model, bootstrap_models = without_drifts(fitted, record, bootstrap_models, request.integral)
    test = _step_test(model, fitted, record, request)
    if request.R is None:
        design = best_design(test.harder(max(delays)), bootstrap_models, request.settling)
    else:
        design = tuning.robust(test.problem, bootstrap_models)
        if evidence.noise_grows(regression, max(delays)):
            design = tuning.with_learned_noise(design, fitted, record, bootstrap_models)
        if request.integral:
            design = tuning.with_integral(design, bootstrap_models)
            design = tuning.with_faster_integral(design, test, bootstrap_models)
        design = reduced(design, bootstrap_models)
    test = replace(test, integral=design.integral)
    controller = build_controller(design, fitted, record, request)

    responses = test.run(design.law.at(None))
    figures = trust.measure_loop(test, design.law, responses)
    trust.check_stability(figures, design.share, request)
    trust.check_response(figures, test, len(record.rows), request)
    B = model.B / record.spread[p:]
    gain_unit = float(record.spread[p] / y_size[0])
    measured, one_step, ahead = (record.centre[:p] + y_size * rows for rows in held_out[:3])
    return ControllerFit(
        controller=controller,
        plant=StateSpace(model.A, B, y_size[:, None] * model.C, np.zeros((p, B.shape[1]))),
        controller_matrices=StateSpace(*(matrix.detach().numpy() for matrix in controller.matrices())),
        order=len(B),
        delays=delays,
        prediction_fit=evidence.held_out_fit(held_out.ahead, record, held_out.unseen),
        held_out=held_out._replace(measured=measured, one_step=one_step, ahead=ahead),
        whiteness=evidence.whiteness(fitted.errors)[0],
        stable_share=design.share,
        warnings=(),
        skill=skill,
        integral=design.integral,
        **figures._asdict(),
        _curves=step_curves(test, responses, controller, record),
        _find_pid=partial(best_pid, test.harder(max(delays)), design.law, request.settling, gain_unit),
    )


def _step_test(
    model: InnovationsModel, fitted: Prediction, record: ScaledLog, request: ControllerRequest
) -> StepTest:
    """Return the design problem, with the test that any answer to it will face."""
    covariance = fitted.covariance + NOISE_FLOOR * np.eye(record.p)
    if request.R is None:
        problem = DesignProblem(model, covariance, request.Q, np.eye(len(request.limits.low)), UNDISCOUNTED)
    else:
        problem = DesignProblem(model, covariance, request.Q, request.R, request.gamma)
    rest, size = operating_point(problem, record, request.setpoint)[1], record.spread[record.inputs]
    low, high, rate = request.limits
    limits = ActionLimits((low - rest) / size, (high - rest) / size, rate / size)
    return StepTest.of(problem, limits, request.integral)
