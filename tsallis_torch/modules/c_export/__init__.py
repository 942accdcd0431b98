"""Write a module as C, for a microcontroller or a PLC: its tables, and the templates in this folder."""

import os
import re
import textwrap
from collections.abc import Sequence
from importlib.resources import files
from itertools import product
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.messages import counted
from tsallis_torch._common.warnings import ControllerWarning, warn
from tsallis_torch.modules.actor import FARTHEST, Actor
from tsallis_torch.modules.controller import HANDOVER_DECAY, Controller
from tsallis_torch.modules.head import inner_box
from tsallis_torch.modules.networks import Networks
from tsallis_torch.modules.nonlinear_controller import FURTHEST_PREDICTION, NonlinearController

_LARGEST = float(np.finfo(np.float32).max)
# An actor's units are summed this many at a time, which a compiler turns into vector instructions.
_BLOCK = 16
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


class _CProgram(NamedTuple):
    """What to write. Besides `fields`, the templates may use $name, $columns and $table_bytes.

    Attributes:
        header: the name of a template NAME.h.in.
        sources: those of templates NAME.c.in, which follow common.c.in in this order.
        tables: the constants. They lie in flash, so C must read them through `dot` or `READ`.
        arrays: the length of the C arrays for the outputs, the inputs and the disturbances, by name.
    """

    header: str
    sources: list[str]
    tables: dict[str, np.ndarray]
    fields: dict[str, Any]
    arrays: dict[str, int]


def export_c(
    controller: nn.Module,
    path: str | os.PathLike[str],
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    disturbances: Sequence[str] | None = None,
) -> None:
    """Write NAME.c and NAME.h, whose `NAME_step` acts as the controller does in eval mode, in floats.

    An `Actor` has no state, and its function is `void NAME_act(const float *x, float *u)`.

    Args:
        controller: a fitted controller, or an `Actor`.
        path: that of NAME.c. In C's own names, each character that C does not allow becomes `_`.
        outputs: the names of y's columns, or of an actor's x, for the comment at the top of NAME.h.
        inputs: those of u's.
        disturbances: those of the disturbances.

    Examples:
        >>> import tempfile, pathlib, numpy as np
        >>> from tsallis_torch import export_c, fit_controller
        >>> u, noise = np.random.default_rng(0).standard_normal((2, 300))
        >>> y = np.convolve(u, 0.2 * 0.8 ** np.arange(50))[:299] + 0.01 * noise[1:]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     export_c(fit_controller(y, u[1:], R="auto").controller, f"{folder}/heater.c")
        ...     "void heater_step(" in pathlib.Path(folder, "heater.h").read_text()
        True
    """
    is_linear = isinstance(controller, Controller) and controller.policy.bias is None
    if isinstance(controller, Actor):
        program = _actor_program(controller)
    elif is_linear or isinstance(controller, NonlinearController):
        program = _controller_program(controller)
    else:
        raise ValueError(
            f"controller is a {type(controller).__name__} that cannot be exported; pass fit.controller, "
            "from either kind of fit, or an Actor."
        )
    _write_program(program, path, {"outputs": outputs, "inputs": inputs, "disturbances": disturbances})


def _controller_program(controller: Any) -> _CProgram:
    """Return the program of either kind of controller. Its state holds `memory` floats."""
    held = {name: _as_array(value) for name, value in controller.named_buffers()}
    p, k, n = controller.output_dim, controller.disturbance_dim, controller.action_dim
    fields: dict[str, Any] = {"outputs": p, "actions": n, "disturbances": k}
    if isinstance(controller, Controller):
        sources = ["controller", "linear"]
        tables = {name: held[name] for name in _LINEAR_TABLES}
        tables["action"] = held["steady"] - _as_array(controller.policy.gain) @ held["error"]
        states, width = controller.advance.shape
        memory = width + n
        fields |= {"decay": _literal(HANDOVER_DECAY), "more_functions": ""}
    else:
        sources = ["controller", "network", "nonlinear"]
        tables = {name: held[name] for name in _NONLINEAR_TABLES if held[name].size}
        tables["output_low"] = -_rounded_down(held["rest_output"] - held["output_low"])
        tables["output_high"] = _rounded_down(held["output_high"] - held["rest_output"])
        functions = [_network(name, getattr(controller, name), tables) for name in ("law", "predictor")]
        states, levels = controller.drive.shape
        memory = 2 * p + k + levels + states
        fields |= {
            "limits": len(controller.limit_values),
            "directions": len(controller.directions),
            "furthest": _literal(FURTHEST_PREDICTION),
            "networks": "\n".join(functions),
            "more_functions": _IN_RANGE,
        }
    fields |= {"states": states, "memory": memory, "state_bytes": 4 * (memory + 2 * n + 1)}
    arrays = {"y": p, "u": n, "disturbance": k}
    return _CProgram("controller", sources, tables | _shared_tables(held), fields, arrays)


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
        "low": -_rounded_down(-held["low"]),
        "high": _rounded_down(held["high"]),
        "rate": _rounded_down(rate),
    }


def _network(name: str, network: Networks, tables: dict[str, np.ndarray]) -> str:
    """Return the C of `name(inputs, outputs)` for the network's first member, and add its tables."""
    weights = {key: _as_array(value)[0] for key, value in network.named_parameters()}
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


def _actor_program(actor: Actor) -> _CProgram:
    """Return the tables and the templates of `NAME_act`."""
    n = actor.action_dim
    centre = _as_array(actor.centre) + _as_array(actor.centre_residue)
    rounded = centre.astype(np.float32)
    tables = {"centre": np.column_stack([rounded, centre - rounded]), "precision": _as_array(actor.precision)}
    calls = [
        f"    units[0][{slot}] = {function}(x[{index}]);"
        for slot, (function, index) in enumerate(product(["cosine", "sine"], actor.angles), actor.state_dim)
    ]
    linears = [module for module in actor.network if isinstance(module, nn.Linear)]
    for layer, linear in enumerate(linears):
        tables[f"layer{layer}"] = _in_blocks(_with_bias(linear))
        sizes = f"units[{layer % 2}], {linear.in_features}, units[{(layer + 1) % 2}], {linear.out_features}"
        calls.append(f"    hidden_layer(layer{layer}, {sizes});")
    tables["head"] = _with_bias(actor.head.linear)[:n]
    boxed = actor.head.low is not None
    box = inner_box(actor.low, actor.high, actor.centre.dtype) if boxed else [[0.0, 1.0]] * n
    tables["box"] = np.array(box)[:, :2]
    tables["low"] = -_rounded_down(-np.array(actor.low))
    tables["high"] = _rounded_down(np.array(actor.high))
    widest = max(linears[0].in_features, *actor.hidden) + _BLOCK
    fields = {
        "observations": actor.state_dim,
        "actions": n,
        "block": _BLOCK,
        "widest": widest,
        "stack_bytes": 4 * (2 * widest + _BLOCK),
        "features": actor.hidden[-1],
        "last": len(linears) % 2,
        "boxed": int(boxed),
        "farthest": _literal(FARTHEST),
        "layers": "\n".join(calls),
    }
    sources = ["angles", "actor"] if actor.angles else ["actor"]
    return _CProgram("actor", sources, tables, fields, {"x": actor.state_dim, "u": n, "disturbance": 0})


def _with_bias(linear: nn.Linear) -> np.ndarray:
    """Return a row for each unit: its weights, and then its bias."""
    return np.column_stack([_as_array(linear.weight), _as_array(linear.bias)])


def _in_blocks(rows: np.ndarray) -> np.ndarray:
    """Return the rows a block at a time, with the block's weights of each input side by side."""
    padded = np.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0)))
    return padded.reshape(-1, _BLOCK, rows.shape[1]).transpose(0, 2, 1).ravel()


def _write_program(program: _CProgram, path: str | os.PathLike[str], names: dict[str, Any]) -> None:
    """Write NAME.c and NAME.h, with a comment that names the columns of each of the program's arrays."""
    columns = []
    for (array, count), (argument, given) in zip(program.arrays.items(), names.items(), strict=True):
        columns += _column_lines(array, argument, given, count)
    stem = re.sub(r"\.[ch]\Z", "", Path(path).name, flags=re.IGNORECASE)
    if not stem or Path(path).is_dir():
        raise ValueError(f"path={path} names no file; pass one such as heater.c.")
    name = re.sub(r"\W", "_", stem, flags=re.ASCII)
    if not all((abs(table) <= _LARGEST).all() for table in program.tables.values()):
        raise ValueError("The controller has numbers that a C float cannot hold; fit it in other units.")
    common = {
        "name": name if name[0].isalpha() else f"controller_{name.lstrip('_')}",
        "columns": "\n".join(columns),
        "tables": "\n".join(_declaration(*table) for table in program.tables.items()),
        "table_bytes": 4 * sum(table.size for table in program.tables.values()),
        "largest": _literal(_LARGEST),
    }
    header = _filled(f"{program.header}.h", program.fields, common)
    # Not every file name can stand in an #include.
    included = f'#include "{stem}.h"\n' if re.fullmatch(r"[\w .-]+", stem, re.ASCII) else header
    parts = [_filled(f"{part}.c", program.fields, common) for part in ["common", *program.sources]]
    source = "\n".join([included, *parts])
    for suffix, text in {"h": header, "c": source}.items():
        with atomic_write(Path(path).with_name(f"{stem}.{suffix}")) as file:
            file.write(text.encode("ascii"))


def _filled(template: str, own: dict[str, Any], common: dict[str, Any]) -> str:
    """Fill in the program's own fields first, so that they may use the common ones."""
    text = (files(__package__) / "templates" / f"{template}.in").read_text("ascii")
    return Template(Template(text).safe_substitute(own)).substitute(common)


def _column_lines(array: str, argument: str, names: Sequence[str] | None, count: int) -> list[str]:
    """Return a comment's line for each name. Whatever could upset a compiler is spelt out."""
    if names is None:
        return [f" * {array} has {counted(count, 'value')}."] if count else []
    names = [names] if isinstance(names, str) else names
    if len(names) != count:
        raise ValueError(f"{argument} has {counted(len(names), 'name')}; pass {count}, one for each column.")
    safe = (re.sub(r"[^ -~]|[*?\\]", lambda match: f"<U+{ord(match[0]):04X}>", str(name)) for name in names)
    return [f" * {array}[{i}]: {name[:200]}" for i, name in enumerate(safe)]


def _as_array(tensor: Tensor) -> np.ndarray:
    """Return a module's tensor in float64."""
    return tensor.detach().cpu().double().numpy()


def _rounded_down(bounds: np.ndarray) -> np.ndarray:
    """Return the largest finite floats that do not exceed the bounds."""
    nearest = bounds.clip(-_LARGEST, _LARGEST).astype(np.float32)
    return np.where(nearest > bounds, np.nextafter(nearest, np.float32(-_LARGEST)), nearest)


def _declaration(name: str, table: np.ndarray) -> str:
    def braced(row: np.ndarray) -> str:
        return "{" + ", ".join(map(_literal, row)) + "}"

    head = f"static const float {name}{''.join(f'[{size}]' for size in table.shape)} IN_FLASH = "
    if table.ndim == 1:
        return textwrap.fill(f"{head}{braced(table)};", 110, subsequent_indent="    ")
    rows = (textwrap.fill(f"    {braced(row)},", 110, subsequent_indent="     ") for row in table)
    return "\n".join([head + "{", *rows, "};"])


def _literal(value: float) -> str:
    """Return a float as C spells it."""
    return f"{np.float32(value):.8e}f"
