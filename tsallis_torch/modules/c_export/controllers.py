"""The tables and the sizes of a controller's C."""

from typing import Any

import numpy as np

from tsallis_torch._common.warnings import ControllerWarning, warn
from tsallis_torch.modules.c_export.writing import CProgram, as_array, literal, network_function, rounded_down
from tsallis_torch.modules.controller import HANDOVER_DECAY, Controller
from tsallis_torch.modules.nonlinear_controller import FURTHEST_PREDICTION, NonlinearController

# Warn if the gap between an action's floats is over this share of its rate limit.
_COARSE = 0.02
_NONLINEAR_TABLES = (
    *("spread", "level_range", "directions", "covered", "start", "decay", "drive", "error_signs"),
    *("limit_outputs", "limit_values", "limit_actions"),
)
_IN_RANGE = """
/* Return whether the log covered both these readings and this setpoint, which may be null. */
int ${name}_in_range(const float *y, const float *setpoint);
"""


def linear_program(controller: Controller) -> CProgram:
    """Return the program of a `Controller`."""
    held = {name: as_array(value) for name, value in controller.named_buffers()}
    tables = {name: held[name] for name in ("start", "equilibrium", "expected", "advance", "actuation")}
    tables["action"] = held["steady"] - as_array(controller.policy.gain) @ held["error"]
    states, width = controller.advance.shape
    fields = {"states": states, "decay": literal(HANDOVER_DECAY), "more_functions": ""}
    return _program(controller, ["linear"], tables, fields, memory=width + controller.action_dim)


def nonlinear_program(controller: NonlinearController) -> CProgram:
    """Return the program of a `NonlinearController`."""
    held = {name: as_array(value) for name, value in controller.named_buffers()}
    tables = {name: held[name] for name in _NONLINEAR_TABLES if held[name].size}
    tables["output_low"] = -rounded_down(held["rest_output"] - held["output_low"])
    tables["output_high"] = rounded_down(held["output_high"] - held["rest_output"])
    functions = []
    for name, network in {"law": controller.law, "predictor": controller.predictor}.items():
        weights, function = network_function(name, network)
        tables |= weights
        functions.append(function)
    trends, levels = controller.drive.shape
    fields = {
        "states": trends,
        "limits": len(controller.limit_values),
        "directions": len(controller.directions),
        "furthest": literal(FURTHEST_PREDICTION),
        "networks": "\n".join(functions),
        "more_functions": _IN_RANGE,
    }
    memory = 2 * controller.output_dim + controller.disturbance_dim + levels + trends
    return _program(controller, ["network", "nonlinear"], tables, fields, memory)


def _program(
    controller: Controller | NonlinearController,
    sources: list[str],
    tables: dict[str, np.ndarray],
    fields: dict[str, Any],
    memory: int,
) -> CProgram:
    """Add what every controller has: its operating point and its limits. Its state holds `memory` floats."""
    held = {name: as_array(value) for name, value in controller.named_buffers()}
    rest = np.concatenate(
        [held[name] for name in ("rest_output", "setpoint", "rest_disturbance", "rest_action")]
    )
    rate = held.get("rate_limits", np.full(controller.action_dim, np.inf))
    with np.errstate(all="ignore"):  # A number too large for a float is refused when it is written.
        rounded = rest.astype(np.float32)
        gaps = np.spacing(abs(rounded[-controller.action_dim :]))
    for at in np.flatnonzero(gaps > _COARSE * rate):
        warn(
            f"In C, u[{at}] is a float near {held['rest_action'][at]:.6g}, so it moves in steps of "
            f"{gaps[at]:.2g}. It keeps to its rate limit of {rate[at]:.3g} on average, but one move may pass "
            "it by such a step. To avoid that, subtract a constant from this input before you fit.",
            ControllerWarning,
        )
    tables = tables | {
        "shift": held["setpoint"] - held["rest_output"],
        "rest": np.column_stack([rounded, rest - rounded]),
        "low": -rounded_down(-held["low"]),
        "high": rounded_down(held["high"]),
        "rate": rounded_down(rate),
    }
    fields = fields | {
        "outputs": controller.output_dim,
        "actions": controller.action_dim,
        "disturbances": controller.disturbance_dim,
        "memory": memory,
        "state_bytes": 4 * (memory + 2 * controller.action_dim + 1),
    }
    return CProgram("controller", ["controller", *sources], tables, fields)
