"""The tables and the sizes of a controller's C."""

import textwrap
from typing import Any

import numpy as np

from tsallis_torch._common.warnings import ControllerWarning, warn
from tsallis_torch.modules.c_export.writing import CProgram, as_array, literal, rounded_down
from tsallis_torch.modules.controller import HANDOVER_DECAY, Controller
from tsallis_torch.modules.networks import Networks
from tsallis_torch.modules.nonlinear_controller import FURTHEST_PREDICTION

# Warn if the gap between an action's floats is over this share of its rate limit.
_COARSE = 0.02
_LINEAR_TABLES = ("start", "equilibrium", "expected", "advance", "actuation")
_NONLINEAR_TABLES = (
    *("spread", "level_range", "directions", "covered", "start", "decay", "drive", "error_signs"),
    *("limit_outputs", "limit_values", "limit_actions"),
)
_IN_RANGE = """
/* Return whether the log covered both these readings and this setpoint, which may be null. */
int ${name}_in_range(const float *y, const float *setpoint);
"""


def controller_program(controller: Any) -> CProgram:
    """Return the program of either kind of controller. Its state holds `memory` floats."""
    held = {name: as_array(value) for name, value in controller.named_buffers()}
    p, k, n = controller.output_dim, controller.disturbance_dim, controller.action_dim
    fields: dict[str, Any] = {"outputs": p, "actions": n, "disturbances": k}
    if isinstance(controller, Controller):
        sources = ["controller", "linear"]
        tables = {name: held[name] for name in _LINEAR_TABLES}
        tables["action"] = held["steady"] - as_array(controller.policy.gain) @ held["error"]
        states, width = controller.advance.shape
        memory = width + n
        fields |= {"decay": literal(HANDOVER_DECAY), "more_functions": ""}
    else:
        sources = ["controller", "network", "nonlinear"]
        tables = {name: held[name] for name in _NONLINEAR_TABLES if held[name].size}
        tables["output_low"] = -rounded_down(held["rest_output"] - held["output_low"])
        tables["output_high"] = rounded_down(held["output_high"] - held["rest_output"])
        functions = [_network(name, getattr(controller, name), tables) for name in ("law", "predictor")]
        states, levels = controller.drive.shape
        memory = 2 * p + k + levels + states
        fields |= {
            "limits": len(controller.limit_values),
            "directions": len(controller.directions),
            "furthest": literal(FURTHEST_PREDICTION),
            "networks": "\n".join(functions),
            "more_functions": _IN_RANGE,
        }
    fields |= {"states": states, "memory": memory, "state_bytes": 4 * (memory + 2 * n + 1)}
    arrays = {"y": p, "u": n, "disturbance": k}
    return CProgram("controller", sources, tables | _shared_tables(held), fields, arrays)


def _shared_tables(held: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return what every controller has: its operating point and its limits."""
    n = len(held["low"])
    rest = np.r_[held["rest_output"], held["setpoint"], held["rest_disturbance"], held["rest_action"]]
    rate = held.get("rate_limits", np.full(n, np.inf))
    with np.errstate(all="ignore"):  # A number too large for a float is refused when it is written.
        rounded = rest.astype(np.float32)
        gaps = np.spacing(abs(rounded[-n:]))
    for at in np.flatnonzero(gaps > _COARSE * rate):
        warn(
            f"In C, u[{at}] is a float near {held['rest_action'][at]:.6g}, so it moves in steps of "
            f"{gaps[at]:.2g}. It keeps to its rate limit of {rate[at]:.3g} on average, but one move may pass "
            "it by such a step. To avoid that, subtract a constant from this input before you fit.",
            ControllerWarning,
        )
    return {
        "shift": held["setpoint"] - held["rest_output"],
        "rest": np.column_stack([rounded, rest - rounded]),
        "low": -rounded_down(-held["low"]),
        "high": rounded_down(held["high"]),
        "rate": rounded_down(rate),
    }


def _network(name: str, network: Networks, tables: dict[str, np.ndarray]) -> str:
    """Return the C of `name(inputs, outputs)` for the network's first member, and add its tables."""
    weights = {key: as_array(value)[0] for key, value in network.named_parameters()}
    lines = []
    entering = "inputs"
    for layer in range(len(network.hidden) + 1):
        weight = weights[f"weight{layer}"]
        tables[f"{name}{layer}"] = np.vstack([weight, weights[f"bias{layer}"]]).T.ravel()
        is_hidden = layer < len(network.hidden)
        leaving = f"hidden{layer}" if is_hidden else "outputs"
        if is_hidden:
            lines.append(f"float {leaving}[{weight.shape[1]}];")
        sizes = f"{entering}, {len(weight)}, {leaving}, {weight.shape[1]}"
        lines.append(f"dense({name}{layer}, {sizes}, {int(is_hidden)});")
        entering = leaving
    width, count = weights["skip"].shape
    tables[f"{name}_skip"] = weights["skip"].T.ravel()
    lines.append(
        f"for (int i = 0; i < {count}; i++) outputs[i] += dot({name}_skip + i * {width}, inputs, {width});"
    )
    body = textwrap.indent("\n".join(lines), "    ")
    return f"static void {name}(const float *inputs, float *outputs)\n{{\n{body}\n}}\n"
