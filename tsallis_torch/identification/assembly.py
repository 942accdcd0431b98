"""Turn a design in standard units into a `Controller` in the user's, around its operating point."""

import numpy as np
import torch

from tsallis_torch._common.warnings import ControllerWarning, warn
from tsallis_torch.identification.design import DesignProblem, steady_state
from tsallis_torch.identification.model import whitener
from tsallis_torch.identification.prediction import Prediction
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.identification.request import ControllerRequest
from tsallis_torch.identification.tuning import Design
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.modules import Controller, QGaussianPolicy


def build_controller(
    design: Design, fitted: Prediction, record: ScaledLog, request: ControllerRequest
) -> Controller:
    """Return the module, in eval mode."""
    problem, law, model = design.problem, design.law, design.problem.model
    setpoint, limits, exploration = request.setpoint, request.limits, request.exploration
    columns = [record.p, record.inputs.stop]
    (y_mean, u_mean, d_mean), (y_size, u_size, d_size) = (
        np.split(v, columns) for v in (record.centre, record.spread)
    )
    x, u = steady_state(problem, model.drift[:, None], ((setpoint - y_mean) / y_size - model.offset)[:, None])
    size = len(law.advance)
    units = np.r_[np.ones(size), y_size, y_size, d_size]
    start = np.pad(_first_state(problem), ((0, size - len(x)), (size, 0)))
    tensors = {
        "rest_output": y_mean + y_size * (model.C @ x[:, 0] + model.offset),
        "setpoint": setpoint,
        "rest_disturbance": d_mean,
        "rest_action": u_mean + u_size * u[:, 0],
        "low": limits.low,
        "high": limits.high,
        "start": (start / units)[:, size:],
        "error": law.error / units,
        "steady": u_size[:, None] * law.steady / units,
        "advance": law.advance / units,
        "actuation": law.actuation / u_size,
    }
    if np.isfinite(limits.rate).any():
        tensors["rate_limits"] = limits.rate
    gain = torch.from_numpy(u_size[:, None] * law.gain)
    policy = QGaussianPolicy.from_gain(
        gain, _spread(design, fitted, u_size, exploration), q=exploration.q or 0.0
    )
    return Controller(policy, {name: torch.tensor(value) for name, value in tensors.items()}).eval()


def check_setpoint(controller: Controller, record: ScaledLog) -> None:
    """Warn if the setpoint lies beyond the log, the limits, or the reach of the inputs."""
    lowest, highest = (
        record.centre + record.spread * end for end in (record.rows.min(0), record.rows.max(0))
    )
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


def _first_state(problem: DesignProblem) -> np.ndarray:
    """Return the map from [y; setpoint; d] to the steady state that explains a first measurement best."""
    model, p, n = problem.model, len(problem.Q), len(problem.R)
    y, _, d = np.vsplit(np.eye(2 * p + model.B.shape[1] - n), [p, 2 * p])
    whiten = whitener(problem.covariance)
    return steady_state(problem._replace(Q=whiten.T @ whiten), model.B[:, n:] @ d, y)[0]


def _spread(design: Design, fitted: Prediction, u_size: np.ndarray, exploration: Exploration) -> torch.Tensor:
    """Return the covariance of the exploration. Under "auto", no action varies more than in the log."""
    states = np.hstack([fitted.states, fitted.errors])
    units = np.r_[np.ones(states.shape[1]), u_size]
    arguments = design.theta / np.outer(units, units), u_size[:, None] * design.law.gain, np.cov(states.T)
    covariance, _ = exploration.covariance(*map(torch.from_numpy, arguments))
    excess = float((covariance.diagonal().numpy() / u_size**2).max()) if exploration.tau == "auto" else 1
    return covariance / max(excess, 1)
