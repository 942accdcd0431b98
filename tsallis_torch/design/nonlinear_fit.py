"""Learn a controller for a plant's whole range from one log, in one call."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.functional import pad

from tsallis_torch._common.arguments import TensorLike, check_count, check_seed
from tsallis_torch._common.devices import ordinary_torch
from tsallis_torch._common.progress import report, showing_status
from tsallis_torch._common.warnings import collecting
from tsallis_torch.design import nonlinear_trust as trust
from tsallis_torch.design.fit import fit_plant
from tsallis_torch.design.nonlinear_assembly import first_controller, in_user_units
from tsallis_torch.design.request import ActionLimits, ControllerRequest, read_ends, read_request
from tsallis_torch.design.scheduling import train_predictor, tune
from tsallis_torch.design.search import LEAST_NOISE
from tsallis_torch.design.simulation import Scenario
from tsallis_torch.identification import evidence
from tsallis_torch.identification.linear_plant import identify_plant
from tsallis_torch.identification.neural_model import NeuralModel, train_model
from tsallis_torch.identification.record import ScaledLog, read_record
from tsallis_torch.modules.nonlinear_controller import NonlinearController

UPDATES = 300
_MOST_UPDATES = 100_000
_MOST_COLUMNS = 24
# For each update of the law, the model and the predictor get these.
_MODEL_UPDATES = 2
_PREDICTOR_UPDATES = 0.5
# Training would magnify the round-off of a change of units, so standard units are rounded to this.
_GRID = 2.0**-12
# A stretch of closed loop is 1.5 times as long as the linear controller takes to settle, within these.
_STRETCH = (40, 120)
_LARGEST_ACTION = 8.0  # In tuning, an action goes at most this many spreads beyond the log's mean.
_SETPOINTS = 256
# So that tuning sees each limit on an output bind, this many setpoints lie at it, or up to 30% further out.
_SETPOINTS_AT_A_LIMIT = 64
_FURTHEST = 1.3


class FreeRun(NamedTuple):
    """The outputs, and both models' runs from the inputs alone, which restart from the log every `steps`.

    Neither model saw the rows marked `unseen`.
    """

    measured: np.ndarray
    neural: np.ndarray
    linear: np.ndarray
    steps: int
    unseen: np.ndarray


@dataclass(frozen=True)
class NonlinearFit:
    """A controller for the plant's whole range, and how far to trust it.

    Attributes:
        controller: the module.
        simulation_fit: for each output, 1 - the RMS error of free runs on held-out rows / its spread.
        linear_simulation_fit: the same for the model of `fit_controller`.
        free_run: those runs, for every row.
        error_ratio: this controller's error over that of `fit_controller`'s, on the neural model.
        settled_share: the share of setpoints at which the loop settles, on the ensemble's worst member.
        delays: the whole steps of dead time found for each input.
        warnings: each one that the fit gave.

    Examples:
        Two updates are far too few, and the fit says so.

        >>> import numpy as np
        >>> from tsallis_torch import fit_nonlinear_controller
        >>> u = np.repeat(np.random.default_rng(0).uniform(0, 1, 100), 10)
        >>> y = np.convolve(u**2, 0.2 * 0.8 ** np.arange(50))[:999]
        >>> fit = fit_nonlinear_controller(y, u[1:], limits=(0, 1), updates=2, progress=False)
        >>> fit.warnings[0]
        'The model does not run freely: ...'
    """

    controller: NonlinearController
    simulation_fit: np.ndarray
    linear_simulation_fit: np.ndarray
    free_run: FreeRun = field(repr=False)
    error_ratio: float
    settled_share: float
    delays: tuple[int, ...]
    warnings: tuple[str, ...]
    _tour: trust.Tour = field(repr=False)


def fit_nonlinear_controller(
    y: TensorLike,
    u: TensorLike,
    limits: tuple[TensorLike, TensorLike] | None = None,
    rate_limits: TensorLike = None,
    output_limits: tuple[TensorLike, TensorLike] | None = None,
    Q: TensorLike = None,
    disturbances: TensorLike = None,
    *,
    setpoint: TensorLike = None,
    updates: int = UPDATES,
    seed: int = 0,
    progress: bool = True,
) -> NonlinearFit:
    """Fit a neural model to the log, and tune a gain-scheduled controller on it for the least absolute error.

    The log must cover the range where the controller is to work. Lists of arrays are several experiments.

    Args:
        y: the measurements, (N, p), at even steps of time.
        u: the action applied after each measurement, (N, n).
        limits: (low, high) for the actions, each a number, one for every action, or None.
        rate_limits: the most that an action may change in a step: a number, or one for every action.
        output_limits: (low, high) for the outputs, like `limits`. A limit wins over a setpoint.
        Q: a weight for each output's squared error, in your units. An output with weight 0 is measured, and
            may be limited, but is not steered. By default each output counts by its spread in the log.
        disturbances: measured signals that move the plant and cannot be set, (N, k).
        setpoint: where to hold the outputs unless told otherwise at run time. The default is their mean.
        updates: how long to train, up to 100,000. The time is in proportion.
        seed: of the networks and of the simulated setpoints and noise.
        progress: whether to show what a long fit is doing, on standard error.

    Raises:
        ValueError: for unusable arguments, and for a log that supports no stabilising controller.

    Examples:
        The valve's effect grows with its square. So few updates give only a rough controller.

        >>> import numpy as np
        >>> from tsallis_torch import fit_nonlinear_controller
        >>> u = np.repeat(np.random.default_rng(0).uniform(0, 1, 100), 10)
        >>> y = np.convolve(u**2, 0.2 * 0.8 ** np.arange(50))[:999]
        >>> controller = fit_nonlinear_controller(y, u[1:], limits=(0, 1), updates=20).controller
        >>> reading, state = 0.1, None
        >>> for _ in range(100):
        ...     action, state = controller([reading], state, setpoint=0.6)
        ...     reading = 0.8 * reading + 0.2 * action.item() ** 2
        >>> round(reading, 2)
        0.6
    """
    record = read_record(y, u, disturbances, None)
    with showing_status("Fitting the controller", enabled=progress):
        fit = fit_nonlinear_record(
            record,
            output_limits,
            updates,
            seed,
            Q=Q,
            setpoint=setpoint,
            limits=limits,
            rate_limits=rate_limits,
        )
    if isinstance(y, torch.Tensor) and y.is_floating_point():
        fit.controller.to(y.device, torch.promote_types(y.dtype, torch.float32))
    return fit


@ordinary_torch()
def fit_nonlinear_record(
    record: ScaledLog, output_limits: Any, updates: int, seed: int, *, Q: TensorLike, **options: Any
) -> NonlinearFit:
    """Do the work of `fit_nonlinear_controller`. The options are its setpoint, limits and rate limits."""
    check_count("updates", updates, most=_MOST_UPDATES)
    check_seed(seed)
    if len(record.centre) > _MOST_COLUMNS:
        raise ValueError(
            f"The log has {len(record.centre)} columns, and a nonlinear controller takes at most "
            f"{_MOST_COLUMNS}. Leave some out, split the plant into smaller loops, or use fit_controller."
        )
    request = read_request(record, Q=1.0 if Q is None else Q, R="auto", **options)
    ends = np.array(read_ends("output_limits", output_limits, record.p))
    y_centre, y_size = record.centre[: record.p], record.spread[: record.p]
    standard, standard_request = _in_standard_units(record, request)
    with collecting() as messages, torch.no_grad():
        fit = _fit_standard(standard, standard_request, _rounded((ends - y_centre) / y_size), updates, seed)
    messages.issue()
    runs = [y_centre + y_size * rows for rows in (record.rows[:, : record.p], *fit.free_run[1:3])]
    setpoints, outputs = (y_centre + y_size * rows for rows in fit._tour[:2])
    actions = record.centre[record.inputs] + record.spread[record.inputs] * fit._tour.actions
    return replace(
        fit,
        controller=in_user_units(fit.controller, record, request, ends),
        free_run=fit.free_run._replace(measured=runs[0], neural=runs[1], linear=runs[2]),
        warnings=tuple(messages.warnings),
        _tour=trust.Tour(setpoints, outputs, actions),
    )


def _fit_standard(
    record: ScaledLog, request: ControllerRequest, output_limits: np.ndarray, updates: int, seed: int
) -> NonlinearFit:
    """Return the fit in standard units. A linear fit gives the order, the dead times and the first gains."""
    rng = np.random.default_rng(seed)
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    plant = identify_plant(record, None)
    limited = np.isfinite(output_limits).any(0)
    with collecting():  # Their warnings would be of the linear model.
        baseline = fit_plant(plant, request)
        holding = {
            at: fit_plant(plant, request._replace(Q=np.diag(np.eye(record.p)[at]))).controller
            for at in np.flatnonzero(limited).tolist()
        }

    unseen = plant.held_out.unseen
    model = NeuralModel(record, baseline.order - sum(plant.delays), plant.delays, generator)
    train_model(model, unseen, _MODEL_UPDATES * updates, rng)
    steps = model.predictable_steps(evidence.longest_horizon(record, evidence.LONGEST_FREE_RUN), rng)
    runs = model.free_run(steps), evidence.free_run(plant.trained, plant.record, steps)
    runs = runs[0], runs[1] + (record.rows - plant.record.rows)[:, : record.p]
    fits, linear_fits = (evidence.held_out_fit(run, record, unseen) for run in runs)

    scenario = _scenario(model, request, output_limits, baseline.settling_steps, rng)
    controller = first_controller(baseline.controller, holding, scenario, output_limits, generator)
    # A longer stretch gets fewer updates, but not in proportion.
    tune(controller, scenario, round(updates * (_STRETCH[0] / scenario.steps) ** 0.5), rng)
    train_predictor(controller, scenario, round(_PREDICTOR_UPDATES * updates), rng)

    report("testing the controller")
    share, rests = trust.settle(controller, scenario, rng)
    # With no action applied yet, the controller guesses one from these rests, by linear regression.
    measured, actions = rests.tensor_split([-controller.action_dim], 1)
    controller.start.copy_((torch.linalg.pinv(pad(measured, (0, 1), value=1), rtol=0.01) @ actions).T)
    # The linear controller keeps to no limit on an output, so it is compared where none is in the way.
    allowed = scenario._replace(setpoints=rests[:, : record.p]) if limited.any() else scenario
    ratio = trust.error_ratio(controller, baseline.controller, allowed, seed)
    matters = np.flatnonzero(limited | (request.Q.diagonal() > 0)).tolist()
    trust.check_model(fits[matters], [record.names.outputs[at] for at in matters], steps)
    trust.check_settling(share)
    if not limited.any():
        trust.check_benefit(ratio, fits[matters], linear_fits[matters])
    return NonlinearFit(
        controller=controller,
        simulation_fit=fits,
        linear_simulation_fit=linear_fits,
        free_run=FreeRun(record.rows[:, : record.p], *runs, steps, unseen),
        error_ratio=ratio,
        settled_share=share,
        delays=plant.delays,
        warnings=(),
        _tour=trust.tour(controller, baseline.controller, scenario, seed),
    )


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.round(values / _GRID) * _GRID + 0.0  # Adding 0 turns -0 into 0.


def _in_standard_units(record: ScaledLog, request: ControllerRequest) -> tuple[ScaledLog, ControllerRequest]:
    """Return the log and the request as if the user's units were standard ones."""
    centre, size = record.centre[record.inputs], record.spread[record.inputs]
    low, high = (_rounded((end - centre) / size) for end in request.limits[:2])
    rate = np.float32(request.limits.rate / size).astype(float)
    limits = ActionLimits(low, np.maximum(high, low + _GRID), rate)
    Q = np.diag(np.float32(request.Q.diagonal())).astype(float)
    pieces = [_rounded(piece) for piece in record.pieces]
    record = replace(
        record, pieces=pieces, centre=np.zeros_like(record.centre), spread=np.ones_like(record.spread)
    )
    return record, request._replace(Q=Q, limits=limits, setpoint=np.zeros(record.p))


def _scenario(
    model: NeuralModel,
    request: ControllerRequest,
    output_limits: np.ndarray,
    settling: float,
    rng: np.random.Generator,
) -> Scenario:
    """Return the scenario. Its setpoints are rows of the log, spread evenly over each output's range."""
    weights = np.sqrt(request.Q.diagonal())
    y = model.record.rows[:, : model.record.p]
    y = y[rng.permutation(len(y))[: 16 * _SETPOINTS]]
    setpoints = []
    for column, ends in zip(y.T, output_limits.T, strict=True):
        for end in ends[np.isfinite(ends)]:
            nearest = y[abs(column - end).argsort()[:_SETPOINTS_AT_A_LIMIT]]
            setpoints.append(nearest * rng.uniform(1, _FURTHEST, (len(nearest), 1)))
    within = ((output_limits[0] <= y) & (y <= output_limits[1])).all(1)
    y = y[within] if within.any() else y
    for column in y.T[weights > 0]:
        wanted = np.linspace(column.min(), column.max(), _SETPOINTS)
        setpoints.append(y[abs(column - wanted[:, None]).argmin(1)])
    low, high, rate = request.limits
    low = np.maximum(low, np.minimum(high, 0) - _LARGEST_ACTION)
    high = np.minimum(high, np.maximum(low, 0) + _LARGEST_ACTION)
    return Scenario(
        model,
        ActionLimits(low, high, rate),
        noise=model.noise(rng).clamp(min=LEAST_NOISE),
        setpoints=torch.tensor(np.concatenate(setpoints).clip(*output_limits)).float(),
        weights=torch.tensor(weights / weights.sum()).float(),
        steps=int(np.clip(1.5 * settling, *_STRETCH)),
    )
