"""Learn a controller for a plant's whole range from one log, and say how far to trust it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from tsallis_torch._common.arguments import TensorLike, check_count, check_seed
from tsallis_torch._common.devices import ordinary_torch
from tsallis_torch._common.messages import counted
from tsallis_torch._common.progress import report, showing_status
from tsallis_torch._common.warnings import AccuracyWarning, ControllerWarning, collecting, warn
from tsallis_torch.design.assembly import first_controller, in_user_units
from tsallis_torch.design.fit import fit_plant
from tsallis_torch.design.request import ControllerRequest
from tsallis_torch.design.scheduling import Loops, Scenario, train_predictor, tune
from tsallis_torch.identification.evidence import check_glitches
from tsallis_torch.identification.linear_plant import LinearPlant
from tsallis_torch.identification.neural_model import MEMBERS, NeuralModel, train_model
from tsallis_torch.identification.record import ScaledLog, read_record
from tsallis_torch.modules import NonlinearController

UPDATES = 300
_MOST_UPDATES = 100_000
_MOST_COLUMNS = 24
# For each update of the law, the model and the predictor get these.
_MODEL_UPDATES = 2
_PREDICTOR_UPDATES = 0.5
# Training would magnify the round-off of a change of units, so standard units are rounded to this.
_GRID = 2.0**-12
_LEAST_SIMULATION_FIT = 0.7
_LEAST_SETTLED_SHARE = 0.9
# The linear controller is as good if this one has over this share of its error, or of its model's.
_AS_GOOD = 0.9
_SETTLED = 0.05  # In spreads of the log.
_RUNS = 64
_STRETCHES = 4
_SETTLING_STRETCHES = 8
_TOUR = (0.5, 0.1, 0.3, 0.7, 0.9, 0.5)  # Quantiles of the setpoints.


class Tour(NamedTuple):
    """Setpoints across the range, (time, p), and how the two controllers follow them, (2, time, columns)."""

    setpoints: np.ndarray
    outputs: np.ndarray
    actions: np.ndarray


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
    _tour: Tour = field(repr=False)


@ordinary_torch()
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
    request = ControllerRequest(record, Q, "auto", setpoint, limits, rate_limits, output_limits=output_limits)
    with showing_status("Fitting the controller", enabled=progress):
        fit = fit_nonlinear_request(request, updates, seed)
    if isinstance(y, torch.Tensor) and y.is_floating_point():
        fit.controller.to(y.device, torch.promote_types(y.dtype, torch.float32))
    return fit


def fit_nonlinear_request(request: ControllerRequest, updates: int, seed: int) -> NonlinearFit:
    """Do the work of `fit_nonlinear_controller`."""
    check_count("updates", updates, most=_MOST_UPDATES)
    check_seed(seed)
    if (columns := len(request.record.centre)) > _MOST_COLUMNS:
        raise ValueError(
            f"The log has {columns} columns, and a nonlinear controller takes at most {_MOST_COLUMNS}. "
            "Leave some out, split the plant into smaller loops, or use fit_controller."
        )
    with collecting() as messages, torch.no_grad():
        fit = _fit(request, updates, seed)
    messages.issue()
    return replace(fit, warnings=tuple(messages.warnings))


def _fit(asked: ControllerRequest, updates: int, seed: int) -> NonlinearFit:
    """Fit in standard units. A linear fit gives the order, the dead times and the first gains."""
    rng = np.random.default_rng(seed)
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    request = _in_standard_units(asked, asked.Q.diagonal())
    record, limited = request.record, np.isfinite(request.output_limits).any(0)
    plant = LinearPlant(record, None)
    check_glitches(plant)
    with collecting():  # Their warnings would be of the linear model.
        baseline = fit_plant(plant, request)
        holding = {
            at: fit_plant(plant, _in_standard_units(asked, np.eye(record.p)[at])).controller
            for at in np.flatnonzero(limited).tolist()
        }

    model = NeuralModel(record, baseline.order - sum(plant.delays), plant.delays, generator)
    train_model(model, plant.unseen, _MODEL_UPDATES * updates, rng)
    steps = model.predictable_steps(plant.longest_run, rng)
    runs = model.free_run(steps), plant.as_logged(plant.free_run(steps))

    scenario = Scenario(model, request, baseline.settling_steps, rng)
    controller = first_controller(baseline.controller, holding, request, scenario.steps, generator)
    tune(controller, scenario, updates, rng)
    train_predictor(controller, scenario, round(_PREDICTOR_UPDATES * updates), rng)

    report("testing the controller")
    share, rests = _settle(controller, scenario, rng)
    # With no action applied yet, the controller guesses one from these rests, by linear regression.
    measured, actions = rests.tensor_split([-controller.action_dim], 1)
    controller.start.copy_((torch.linalg.pinv(pad(measured, (0, 1), value=1), rtol=0.01) @ actions).T)
    both = controller, baseline.controller
    tour = _tour(both, scenario, asked.record, seed)
    if limited.any():  # The linear controller ignores those limits, so compare where none is in the way.
        scenario.setpoints = rests[:, : record.p]
    ours, theirs = (_mean_error(each, scenario, seed) for each in both)
    y_centre, y_size = asked.record.centre[: record.p], asked.record.spread[: record.p]
    y, neural_run, linear_run = (y_centre + y_size * rows for rows in (asked.record.y, *runs))
    fit = NonlinearFit(
        controller=in_user_units(controller, asked),
        simulation_fit=plant.held_out_fit(runs[0], record),
        linear_simulation_fit=plant.held_out_fit(runs[1], record),
        free_run=FreeRun(y, neural_run, linear_run, steps, plant.unseen),
        error_ratio=ours / theirs,
        settled_share=share,
        delays=plant.delays,
        warnings=(),
        _tour=tour,
    )
    _check(fit, request)
    return fit


def _in_standard_units(request: ControllerRequest, weights: np.ndarray) -> ControllerRequest:
    """Return the request with these weights on the outputs, as if the user's units were standard ones."""
    record, (low, high, rate) = request.record, request.limits
    y_centre, u_centre, _ = record.split(record.centre)
    y_size, u_size, _ = record.split(record.spread)
    pieces = [_rounded(piece) for piece in record.pieces]
    width = len(record.centre)
    return ControllerRequest(
        replace(record, pieces=pieces, centre=np.zeros(width), spread=np.ones(width)),
        Q=np.float32(weights),
        R="auto",
        setpoint=None,
        limits=_rounded_ends((np.array([low, high]) - u_centre) / u_size),
        rate_limits=np.float32(rate / u_size),
        output_limits=_rounded_ends((request.output_limits - y_centre) / y_size),
    )


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.round(values / _GRID) * _GRID + 0.0  # Adding 0 turns -0 into 0.


def _rounded_ends(limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = _rounded(limits)
    return low, np.maximum(high, low + _GRID)


def _settle(
    controller: NonlinearController, scenario: Scenario, rng: np.random.Generator
) -> tuple[float, Tensor]:
    """Return the share of setpoints at which the loop settles on the worst member, and the last levels."""
    loops = Loops(scenario, controller, _RUNS, rng, ideal=True)
    loops.run(scenario.steps)
    loops.setpoint = loops.draw_setpoints()
    for _ in range(_SETTLING_STRETCHES):
        y, errors, u, _ = loops.run(scenario.steps)
    reversals = y.diff(dim=0).abs().sum(0) - (y[-1] - y[0]).abs()
    excess = linear(y[-1], controller.limit_outputs) - controller.limit_values
    # An error may stay where a limit binds, or where the outputs outnumber the inputs.
    excused = ((u[-1] <= scenario.low) | (u[-1] >= scenario.high)).any(1) | (excess > -_SETTLED).any(1)
    excused |= scenario.weights.count_nonzero() > controller.action_dim
    held = scenario.model.in_log(y[-1]) & (excess < _SETTLED).all(1) & (reversals < 2 * _SETTLED).all(1)
    settled = held & (excused | (errors[-1] < _SETTLED))
    return settled.view(MEMBERS, -1).double().mean(1).min().item(), loops.state.levels


def _mean_error(controller: nn.Module, scenario: Scenario, seed: int) -> float:
    """Return the error after changes of the setpoints and the loads. One seed gives the same ones to all."""
    loops = Loops(scenario, controller, _RUNS, np.random.default_rng(seed))
    loops.run(scenario.steps)
    errors = []
    for _ in range(_STRETCHES):
        loops.change()
        errors.append(loops.run(scenario.steps).errors.mean().item())
    return float(np.mean(errors))


def _tour(controllers: Sequence[nn.Module], scenario: Scenario, record: ScaledLog, seed: int) -> Tour:
    """Return the controllers' runs through the range, on the last member and in the record's units."""
    ranked = scenario.setpoints[scenario.setpoints[:, scenario.weights.argmax()].argsort()]
    stops = ranked[[int(quantile * len(ranked)) for quantile in _TOUR]]
    steps = 2 * scenario.steps
    outputs, actions = [], []
    for controller in controllers:
        loops = Loops(scenario, controller, 1, np.random.default_rng(seed), ideal=True)
        traces = []
        for stop in stops:
            loops.setpoint = stop.expand(MEMBERS, -1)
            traces.append(loops.run(steps))
        outputs.append(torch.cat([trace.outputs[:, -1] for trace in traces[1:]]))
        actions.append(torch.cat([trace.actions[1:, -1] for trace in traces[1:]]))
    y_centre, u_centre, _ = record.split(record.centre)
    y_size, u_size, _ = record.split(record.spread)
    setpoints = y_centre + y_size * stops[1:].numpy().repeat(steps, 0)
    return Tour(setpoints, y_centre + y_size * np.array(outputs), u_centre + u_size * np.array(actions))


def _check(fit: NonlinearFit, request: ControllerRequest) -> None:
    """Warn if the model fails in a free run, if the loop fails to settle, or if a linear one would do."""
    limited = np.isfinite(request.output_limits).any(0)
    matters = limited | (request.Q.diagonal() > 0)
    for at in np.flatnonzero(matters & (fit.simulation_fit < _LEAST_SIMULATION_FIT)).tolist():
        warn(
            f"The model does not run freely: over {counted(fit.free_run.steps, 'step')} of held-out rows, it "
            f"misses {request.record.names.outputs[at]} by {1 - fit.simulation_fit[at]:.0%} of its spread. "
            "The controller was tuned on that model. Log for longer, cover the whole range more than once, "
            "and log any disturbance that moves the plant.",
            AccuracyWarning,
        )
    if fit.settled_share < _LEAST_SETTLED_SHARE:
        warn(
            f"On one of the {MEMBERS} models that fit the log, the loop settles at only "
            f"{fit.settled_share:.0%} of the setpoints. At the others it cycles, crawls, runs away or stays "
            "beyond a limit, and so may the plant. Log more moves across the range, or try more updates.",
            ControllerWarning,
        )
    if limited.any():  # The linear controller cannot keep to such limits.
        return
    fits, linear_fits = fit.simulation_fit[matters], fit.linear_simulation_fit[matters]
    if fit.error_ratio > _AS_GOOD:
        cause = f"on the neural model, this one has {fit.error_ratio:.2f} times its error"
    elif (1 - fits > _AS_GOOD * (1 - linear_fits)).all():
        cause = f"in a free run, its model fits {linear_fits.mean():.0%} and the neural one {fits.mean():.0%}"
    else:
        return
    warn(
        f'The linear controller is about as good: {cause}. Prefer fit_controller with R="auto", which is '
        "smaller and has stability margins.",
        ControllerWarning,
    )
