"""Turn a design in standard units into a `Controller` in the user's, around its operating point."""

from typing import NamedTuple

import numpy as np
import torch

from tsallis_torch.design.law import DesignProblem, steady_state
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


def operating_point(problem: DesignProblem, request: ControllerRequest) -> list[np.ndarray]:
    """Return the outputs and the actions at the steady state nearest to the setpoint, in the user's units."""
    model, record = problem.model, request.record
    (y_centre, u_centre, _), (y_size, u_size, _) = record.split(record.centre), record.split(record.spread)
    wanted = (request.setpoint - y_centre) / y_size - model.offset
    x, u = steady_state(problem, model.drift[:, None], wanted[:, None])
    return [y_centre + y_size * (model.C @ x[:, 0] + model.offset), u_centre + u_size * u[:, 0]]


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
    rest_output, rest_action = operating_point(design.problem, request)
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
