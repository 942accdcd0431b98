"""Turn a design in standard units into a `Controller` in the user's, around its operating point."""

from typing import NamedTuple

import numpy as np
import torch

from tsallis_torch._common.warnings import ControllerWarning, warn
from tsallis_torch.design.matrices import DesignProblem, steady_state
from tsallis_torch.design.request import ControllerRequest
from tsallis_torch.design.step_test import StepResponses, StepTest
from tsallis_torch.design.tuning import Design
from tsallis_torch.identification.model import whitener
from tsallis_torch.identification.prediction import Prediction
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.modules import Controller, QGaussianPolicy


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


def operating_point(problem: DesignProblem, record: ScaledLog, setpoint: np.ndarray) -> list[np.ndarray]:
    """Return the outputs and the actions at the steady state nearest to the setpoint, in the user's units."""
    model, p = problem.model, record.p
    wanted = (setpoint - record.centre[:p]) / record.spread[:p] - model.offset
    x, u = steady_state(problem, model.drift[:, None], wanted[:, None])
    point = np.r_[model.C @ x[:, 0] + model.offset, u[:, 0]]
    return np.split(record.centre[: len(point)] + record.spread[: len(point)] * point, [p])


def step_curves(
    test: StepTest, responses: StepResponses, controller: Controller, record: ScaledLog
) -> StepCurves:
    """Return one law's responses, in the user's units."""
    y_size, u_size = record.spread[: record.p], record.spread[record.inputs]
    outputs, actions = (np.pad(rows[:, 0], ((1, 0), (0, 0), (0, 0))) for rows in responses[:2])
    setpoints = controller.setpoint.numpy() + y_size * test.setpoints.sum(0)
    return StepCurves(
        stepped=test.stepped.tolist(),
        outputs=controller.rest_output.numpy() + y_size * outputs,
        actions=controller.rest_action.numpy() + u_size * (test.centre + actions),
        setpoints=setpoints[test.stepped],
        loads=u_size * test.loads.sum(0),
    )


def build_controller(
    design: Design, fitted: Prediction, record: ScaledLog, request: ControllerRequest
) -> Controller:
    """Return the module, in eval mode."""
    law = design.law
    setpoint, limits, exploration = request.setpoint, request.limits, request.exploration
    y_size, u_size, d_size = np.split(record.spread, [record.p, record.inputs.stop])
    rest_output, rest_action = operating_point(design.problem, record, setpoint)
    size = len(law.advance)
    units = np.r_[np.ones(size), y_size, y_size, d_size]
    tensors = {
        "rest_output": rest_output,
        "setpoint": setpoint,
        "rest_disturbance": record.centre[record.inputs.stop :],
        "rest_action": rest_action,
        "low": limits.low,
        "high": limits.high,
        "start": _first_state(design) / units[size:],
        "error": law.error / units,
        "steady": u_size[:, None] * law.steady / units,
        "advance": law.advance / units,
        "actuation": law.actuation / u_size,
    }
    if np.isfinite(limits.rate).any():
        tensors["rate_limits"] = limits.rate
    gain = torch.from_numpy(u_size[:, None] * law.gain)
    covariance = _noise(design, fitted, u_size, exploration)
    policy = QGaussianPolicy.from_gain(gain, covariance, q=exploration.q or 0.0)
    return Controller(policy, {name: torch.tensor(value) for name, value in tensors.items()}).eval()


def check_setpoint(controller: Controller, record: ScaledLog) -> None:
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


def _noise(design: Design, fitted: Prediction, u_size: np.ndarray, exploration: Exploration) -> torch.Tensor:
    """Return the covariance of the exploration. Under "auto", no action varies more than in the log."""
    states = np.hstack([fitted.states, fitted.errors])
    units = np.r_[np.ones(states.shape[1]), u_size]
    arguments = design.theta / np.outer(units, units), u_size[:, None] * design.law.gain, np.cov(states.T)
    covariance, _ = exploration.covariance(*map(torch.from_numpy, arguments))
    excess = float((covariance.diagonal().numpy() / u_size**2).max()) if exploration.tau == "auto" else 1
    return covariance / max(excess, 1)
