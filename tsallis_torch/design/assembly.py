"""Turn a design in standard units into a module in the user's.

A `NonlinearController` starts as a linear `Controller` in velocity form, and gets its units after tuning.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from tsallis_torch.design.law import steady_state
from tsallis_torch.design.request import ControllerRequest
from tsallis_torch.design.step_test import StepResponses, StepTest
from tsallis_torch.design.tuning import Design
from tsallis_torch.identification.model import free_response, run, whitener
from tsallis_torch.identification.prediction import Prediction
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.modules import Controller, NonlinearController, QGaussianPolicy
from tsallis_torch.modules.controller import HANDOVER_DECAY

_LAW_HIDDEN = (24, 16)
_PREDICTOR_HIDDEN = (16,)
_LAGS = (0, 0.05, 0.2)  # The time constants of the plain trends, as shares of a stretch.
_NEGLIGIBLE = 1e-7
_SMALLEST_TREND = 0.05
_SMALLEST_GAIN = 0.03  # On an error, as a share of the largest. Tuning cannot raise a gain of 0.
_MARGIN = 0.15  # How far beyond the log still counts as within it, in spreads.


class StepCurves(NamedTuple):
    """The step test in the user's units. The cases are a step in each of `stepped`, then the loads.

    Attributes:
        outputs: (time, case, p), from one step before the change.
        actions: (time, case, n), likewise.
        setpoints: where each step takes its output's setpoint.
        loads: what each load adds to its input.
    """

    stepped: list[int]
    outputs: np.ndarray
    actions: np.ndarray
    setpoints: np.ndarray
    loads: np.ndarray


def step_curves(
    test: StepTest, responses: StepResponses, controller: Controller, record: ScaledLog
) -> StepCurves:
    """Return one law's responses, in the user's units."""
    y_size, u_size, _ = record.split(record.spread)
    outputs, actions = (np.pad(rows[:, 0], ((1, 0), (0, 0), (0, 0))) for rows in responses[:2])
    setpoints = controller.setpoint.numpy() + y_size * test.setpoints.sum(0)
    return StepCurves(
        stepped=test.stepped.tolist(),
        outputs=controller.rest_output.numpy() + y_size * outputs,
        actions=controller.rest_action.numpy() + u_size * (test.centre + actions),
        setpoints=setpoints[test.stepped],
        loads=u_size * test.loads.sum(0),
    )


def build_controller(design: Design, fitted: Prediction, request: ControllerRequest) -> Controller:
    """Return the module, in eval mode."""
    law = design.law
    y_size, u_size, d_size = request.record.split(request.record.spread)
    rest_output, rest_action = request.operating_point(design.problem)
    size = len(law.advance)
    units = np.r_[np.ones(size), y_size, y_size, d_size]
    buffers = request.buffers() | {
        "rest_output": rest_output,
        "rest_action": rest_action,
        "start": _first_state(design) / units[size:],
        "error": law.error / units,
        "steady": u_size[:, None] * law.steady / units,
        "advance": law.advance / units,
        "actuation": law.actuation / u_size,
    }
    policy = _policy(design, fitted, u_size, request.exploration)
    return Controller(policy, {name: torch.tensor(value) for name, value in buffers.items()}).eval()


def _first_state(design: Design) -> np.ndarray:
    """Return the map from [y; setpoint; d] to the filter's steady state that explains y best."""
    problem, law = design.problem, design.law
    model, p, n = problem.model, len(problem.Q), len(problem.R)
    y, _, d = np.vsplit(np.eye(2 * p + model.B.shape[1] - n), [p, 2 * p])
    whiten = whitener(problem.covariance)
    x, u = steady_state(problem._replace(Q=whiten.T @ whiten), model.B[:, n:] @ d, y)
    A, B = np.hsplit(law.advance, [len(law.advance)])
    forcing = B @ np.vstack([model.C @ x, model.C @ x, d]) + law.actuation @ u
    return np.linalg.solve(np.eye(len(A)) - A, forcing)


def _policy(design: Design, fitted: Prediction, u_size: np.ndarray, noise: Exploration) -> QGaussianPolicy:
    """Return the gain with its exploration. Under "auto", no action varies more than in the log."""
    states = np.hstack([fitted.states, fitted.errors])
    units = np.r_[np.ones(states.shape[1]), u_size]
    theta = torch.from_numpy(design.theta / np.outer(units, units))
    gain = torch.from_numpy(u_size[:, None] * design.law.gain)
    covariance, _ = noise.covariance(theta, gain, torch.from_numpy(np.cov(states.T)))
    excess = float((covariance.diagonal().numpy() / u_size**2).max()) if noise.tau == "auto" else 1
    return QGaussianPolicy.from_gain(gain, covariance / max(excess, 1), q=noise.q or 0.0)


class VelocityForm(NamedTuple):
    """The move is on_error (setpoint - y) + on_trends trends, and trends+ = decay trends + drive change.

    The change is that of the levels, [y; disturbance; the last action]. With y unchanged in it,
    `predicts` takes the trends to the change of y that is due.
    """

    decay: np.ndarray
    drive: np.ndarray
    on_trends: np.ndarray
    on_error: np.ndarray
    predicts: np.ndarray


def velocity_form(controller: Controller) -> VelocityForm:
    """Return the same controller, less any lag on its setpoint. The trends are its state less its rest."""
    from scipy.linalg import block_diag

    p, n, size = controller.output_dim, controller.action_dim, len(controller.advance)
    decay = controller.advance[:, :size].numpy()
    action = (controller.steady - controller.policy.gain @ controller.error).detach().numpy()
    rest = controller.equilibrium.numpy()
    setpoint = slice(p, 2 * p)
    on_signals = action[:, :size] @ rest + np.hstack([action[:, size:], -np.eye(n)])
    on_error = on_signals[:, setpoint]
    drive = -np.delete(rest, setpoint, 1)
    drive[:, -n:] = decay @ drive[:, -n:]
    # With spare inputs, or no integral action, the move also depends on the levels. That part will fade.
    on_levels = np.delete(on_signals, setpoint, 1)
    on_levels[:, :p] += on_error
    decay = block_diag(decay, HANDOVER_DECAY * np.eye(n))
    on_trends = np.hstack([action[:, :size], np.eye(n)])
    predicts = np.pad(controller.expected.numpy(), ((0, 0), (0, n)))
    return VelocityForm(decay, np.vstack([drive, on_levels]), on_trends, on_error, predicts)


def _on_common_trends(forms: Sequence[VelocityForm], changes: np.ndarray, steps: int) -> list[VelocityForm]:
    """Return the forms on one set of trends: all of theirs, and a leaky sum of each change for each lag.

    The trends are scaled to be near 1 under the log's `changes`, and those that never move are dropped.
    """
    from scipy.linalg import block_diag

    identity = np.eye(changes.shape[1])
    lags = steps * np.array(_LAGS)
    decay = block_diag(*(form.decay for form in forms), np.kron(np.diag(lags / (1 + lags)), identity))
    drive = np.vstack([form.drive for form in forms] + [identity] * len(lags))
    peaks = abs(free_response(decay.T, drive.T, steps)).max(0)
    kept = peaks.max(0) > _NEGLIGIBLE
    sizes = run(decay, changes @ drive.T).std(0) + _SMALLEST_TREND
    # A move changes no trend by more than its own size, or a slight change of gain could upset the law.
    sizes = np.maximum(sizes, peaks[-len(forms[0].on_error) :].max(0))[kept]
    to_old = np.eye(len(decay))[:, kept] * sizes
    decay = (decay @ to_old)[kept] / sizes[:, None]
    drive = drive[kept] / sizes[:, None]
    parts = np.vsplit(to_old, np.cumsum([len(form.decay) for form in forms]))
    return [
        VelocityForm(decay, drive, form.on_trends @ part, form.on_error, form.predicts @ part)
        for form, part in zip(forms, parts, strict=False)
    ]


def first_controller(
    steering: Controller,
    holding: Mapping[int, Controller],
    request: ControllerRequest,
    steps: int,
    generator: torch.Generator,
) -> NonlinearController:
    """Return the linear controller `steering`, in standard units, with an override for each output's limit.

    `holding` has, for each limited output, a linear controller that steers it alone. `steps` is the
    length of a stretch in tuning.
    """
    record, output_limits = request.record, request.output_limits
    p, n = steering.output_dim, steering.action_dim
    levels = _as_levels(record.rows, record)
    changes = np.diff(np.hstack([levels[1:, :-n], levels[:-1, -n:]]), axis=0)[record.age[2:] > 1]
    forms = [velocity_form(controller) for controller in (steering, *holding.values())]
    main, *others = _on_common_trends(forms, changes, steps)
    overrides = dict(zip(holding, others, strict=True))
    steered = request.Q.diagonal() > 0

    on_trends = [main.on_trends]
    on_errors = list(abs(main.on_error).clip(_SMALLEST_GAIN * abs(main.on_error).max()).ravel())
    sides, limited = np.nonzero(np.isfinite(output_limits))
    signs = 2 * sides - 1
    limit_actions = np.zeros((len(limited), n))
    for toward, sign, at in zip(limit_actions, signs, limited.tolist(), strict=True):
        on_errors.append(np.linalg.norm(overrides[at].on_error[:, at]) + _NEGLIGIBLE)
        toward[:] = sign * overrides[at].on_error[:, at] / on_errors[-1]
        on_trends.append(toward[None] @ overrides[at].on_trends)

    # Steered outputs that moved together in the log are also checked along their principal axes.
    y = levels[:, :p]
    directions = np.eye(p)
    if steered.sum() > 1:
        directions = np.vstack([directions, np.linalg.eigh(np.cov(y.T[steered]))[1].T @ np.eye(p)[steered]])
    buffers = _unit_buffers(request) | {
        "level_range": _span(levels),
        "directions": directions,
        "covered": _span(y @ directions.T),
        "start": np.zeros((n, levels.shape[1] - n + 1)),
        "decay": main.decay,
        "drive": main.drive,
        "error_signs": np.where(main.on_error < 0, -1, 1) * steered,
        "limit_outputs": signs[:, None] * np.eye(p)[limited],
        "limit_values": signs * output_limits[sides, limited],
        "limit_actions": limit_actions,
    }
    tensors = {name: torch.as_tensor(value).float() for name, value in buffers.items()}
    controller = NonlinearController(tensors, _LAW_HIDDEN, _PREDICTOR_HIDDEN)
    gains = np.r_[np.vstack(on_trends).ravel(), np.log(on_errors)]
    for network, first in ((controller.law, gains), (controller.predictor, main.predicts.ravel())):
        network.randomise(generator)
        network.get_parameter(f"bias{len(network.hidden)}").data.copy_(torch.from_numpy(first))
    return controller


def in_user_units(controller: NonlinearController, request: ControllerRequest) -> NonlinearController:
    """Return a controller that was tuned in standard units, in the request's own and in float64."""
    buffers = {name: torch.tensor(value) for name, value in _unit_buffers(request).items()}
    return NonlinearController.from_state_dict(controller.double().state_dict() | buffers).eval()


def _unit_buffers(request: ControllerRequest) -> dict[str, np.ndarray]:
    """Return the buffers that depend on the log's units."""
    record = request.record
    return request.buffers() | {
        "rest_output": record.centre[: record.p],
        "rest_action": record.centre[record.inputs],
        "spread": _as_levels(record.spread, record),
        "output_low": request.output_limits[0],
        "output_high": request.output_limits[1],
    }


def _as_levels(rows: np.ndarray, record: ScaledLog) -> np.ndarray:
    """Reorder the log's columns, [y; u; d], as [y; d; u]."""
    y, u, d = record.split(rows)
    return np.concatenate([y, d, u], -1)


def _span(rows: np.ndarray) -> np.ndarray:
    return np.array([rows.min(0) - _MARGIN, rows.max(0) + _MARGIN])
