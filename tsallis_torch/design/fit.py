"""Learn a controller from a log of a plant's measurements and actions, and say how far to trust it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

from tsallis_torch._common.arguments import TensorLike
from tsallis_torch._common.devices import cpu_by_default
from tsallis_torch._common.messages import counted, option
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import ControllerWarning, collecting, warn
from tsallis_torch.design.assembly import StepCurves, build_controller, step_curves
from tsallis_torch.design.law import DesignProblem
from tsallis_torch.design.request import ControllerRequest
from tsallis_torch.design.search import PID, THIN_LATE_MARGIN, best_pid
from tsallis_torch.design.step_test import LONGEST_TEST, StepTest
from tsallis_torch.design.tuning import TRUSTED_SHARE, choose_design
from tsallis_torch.identification.evidence import HeldOut, check_model, whiteness
from tsallis_torch.identification.linear_plant import LinearPlant, without_drifts
from tsallis_torch.identification.model import NOISE_FLOOR, free_response, radius
from tsallis_torch.identification.record import ScaledLog, read_record
from tsallis_torch.modules import Controller

_THIN_MARGIN = 0.1
# An unstable plant never has much margin. So a step of delay must also leave less than this share of it.
_LATE_SHARE = 0.6
MOST_OVERSHOOT = 0.3
# A loop is too slow if it takes this many times as long as the open loop, or longer than the log.
_TOO_SLOW = 4
_ALWAYS_FAST_ENOUGH = 200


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
    request = ControllerRequest(
        record, Q, R, setpoint, limits, rate_limits, settling, integral, order, gamma, q, tau
    )
    fit = fit_request(request)
    if isinstance(y, torch.Tensor) and y.is_floating_point():
        fit.controller.to(y.device, torch.promote_types(y.dtype, torch.float32))
    return fit


def fit_request(request: ControllerRequest) -> ControllerFit:
    """Do the work of `fit_controller`."""
    with collecting() as messages:
        fit = fit_plant(LinearPlant(request.record, request.order), request)
    messages.issue()
    return replace(fit, warnings=tuple(messages.warnings))


def fit_plant(plant: LinearPlant, request: ControllerRequest) -> ControllerFit:
    """Test the model, design a controller for it, and test that. The caller collects the warnings."""
    record, p = request.record, request.record.p
    held_out, prediction_fit, skill = check_model(plant, request.Q.diagonal() > 0)

    report("designing the controller")
    model, bootstrap_models = without_drifts(plant, request.integral)
    covariance = plant.fitted.covariance + NOISE_FLOOR * np.eye(p)
    test = StepTest.of(DesignProblem(model, covariance, request.Q, request.R, request.gamma), request)
    design = choose_design(test, plant, bootstrap_models, request)
    test = replace(test, integral=design.integral)
    controller = build_controller(design, plant.fitted, request)

    responses = test.run([design.law])
    B = model.B / record.spread[p:]
    gain_unit = float(record.spread[p] / record.spread[0])
    fit = ControllerFit(
        controller=controller,
        plant=StateSpace(model.A, B, record.spread[:p, None] * model.C, np.zeros((p, B.shape[1]))),
        controller_matrices=StateSpace(*(matrix.detach().numpy() for matrix in controller.matrices())),
        order=len(B),
        delays=plant.delays,
        prediction_fit=prediction_fit,
        held_out=held_out,
        whiteness=whiteness(plant.fitted.errors)[0],
        margin=float(design.margins[0]),
        stable_share=design.share,
        warnings=(),
        skill=skill,
        late_margin=float(design.margins[1]),
        delay_margin=design.law.delay_margin(model),
        overshoot=float(responses.overshoot[0]),
        settling_steps=_whole(responses.settling[0]),
        recovery_steps=_whole(responses.recovery[0]) if design.integral else math.inf,
        integral=design.integral,
        _curves=step_curves(test, responses, controller, record),
        _find_pid=partial(best_pid, test.harder(max(plant.delays)), design.law, request.settling, gain_unit),
    )
    _check_stability(fit, request)
    _check_response(fit, request, _natural_steps(test.problem))
    _check_setpoint(controller, record)
    return fit


def _check_stability(fit: ControllerFit, request: ControllerRequest) -> None:
    """Warn if the loop may well be unstable on the real plant."""
    if fit.stable_share < TRUSTED_SHARE:
        warn(
            f"This log cannot support a controller: this one stabilises only {fit.stable_share:.0%} of the "
            "models that fit it, and may be unstable on the plant. Give the plant more excitation: log for "
            "longer, with larger random steps of the inputs, some of them long.",
            ControllerWarning,
        )
    remedy = _remedy(request, "a larger R", "a faster sample rate, or more sensors")
    if fit.margin < _THIN_MARGIN:
        warn(
            f"The loop's stability margin is only {fit.margin:.2g}, so a small change in the plant could "
            f"make it unstable. Try {remedy}.",
            ControllerWarning,
        )
    elif fit.late_margin < np.clip(_LATE_SHARE * fit.margin, _THIN_MARGIN, THIN_LATE_MARGIN):
        warn(
            f"One more step of delay would cut the stability margin from {fit.margin:.2f} to "
            f"{fit.late_margin:.2f}, and the delay margin is {fit.delay_margin:.1f} steps. A rig "
            f"that acts later than it did in the log may oscillate. Try {remedy}.",
            ControllerWarning,
        )


def _check_response(fit: ControllerFit, request: ControllerRequest, natural_steps: float) -> None:
    """Warn if the loop overshoots, crawls, or is slower than was asked."""
    if fit.overshoot > MOST_OVERSHOOT:
        remedy = _remedy(
            request, "another R", "wider limits, or a log with steps held until the plant settles"
        )
        warn(
            f"On its own model, the loop overshoots a step in the setpoint by {fit.overshoot:.0%}. "
            f"Try {remedy}.",
            ControllerWarning,
        )
    remedy = _remedy(request, "a smaller R", "wider limits, or a longer log with larger moves")
    patience = min(_TOO_SLOW * natural_steps, len(request.record.rows))
    patience = max(patience, _ALWAYS_FAST_ENOUGH, 2 * (request.settling or 0))
    if request.settling and fit.settling_steps > request.settling:
        warn(
            f"No safe controller meets {option('settling', request.settling)}: this one takes "
            f"{_duration(fit.settling_steps)} to settle. Ask for more steps, or try {remedy}.",
            ControllerWarning,
        )
    elif fit.settling_steps > patience or (fit.integral and fit.recovery_steps > patience):
        task = f"{_duration(fit.recovery_steps)} to recover from a load"
        if fit.settling_steps > patience:
            task = f"{_duration(fit.settling_steps)} to settle after a step in the setpoint"
        warn(f"The loop crawls: on its own model it takes {task}. Try {remedy}.", ControllerWarning)


def _check_setpoint(controller: Controller, record: ScaledLog) -> None:
    """Warn if the setpoint lies beyond the log, the limits, or the reach of the inputs."""
    lowest, highest = record.centre + record.spread * [record.rows.min(0), record.rows.max(0)]
    outputs = zip(record.names.outputs, controller.setpoint.tolist(), lowest, highest, strict=False)
    for name, wanted, low, high in outputs:
        if abs(wanted - (low + high) / 2) > high - low:
            warn(
                f"The setpoint of {name}, {wanted:.4g}, is far outside the log's range of {low:.4g} to "
                f"{high:.4g}, and the model may not hold there. Log again near it.",
                ControllerWarning,
            )
    actions = (v.tolist() for v in (controller.rest_action, controller.low, controller.high))
    for name, steady, low, high in zip(record.names.inputs, *actions, strict=True):
        if not low <= steady <= high:
            warn(
                f"Holding the setpoint takes {name} = {steady:.4g}, outside its limits of {low:.4g} to "
                f"{high:.4g}. Choose another setpoint, or wider limits.",
                ControllerWarning,
            )


def _natural_steps(problem: DesignProblem) -> float:
    """Return how long the plant takes to settle by itself after a step in an input."""
    A, C = problem.model.A, problem.model.C
    if radius(A) >= 1:
        return math.inf
    gaps = abs(free_response(A, C, 2000) @ np.linalg.solve(np.eye(len(A)) - A, problem.actuation)).max(1)
    return np.flatnonzero((gaps >= 0.05 * gaps.max(0)).any(1))[-1]


def _remedy(request: ControllerRequest, given: str, automatic: str) -> str:
    return automatic if request.automatic else f'{given}, or R="auto"'


def _whole(steps: float) -> float:
    return int(steps) if math.isfinite(steps) else math.inf


def _duration(steps: float) -> str:
    return counted(steps, "step") if math.isfinite(steps) else f"over {LONGEST_TEST:,} steps"
