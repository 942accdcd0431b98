"""Write a controller as C, for a microcontroller or a PLC."""

import os
import re
import textwrap
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.messages import counted
from tsallis_torch.modules.controller import HANDOVER_DECAY, Controller

_LARGEST = float(np.finfo(np.float32).max)


def export_c(
    controller: Controller,
    path: str | os.PathLike[str],
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    disturbances: Sequence[str] | None = None,
) -> None:
    """Write NAME.c and NAME.h, whose `NAME_step` acts as the controller does in eval mode, in floats.

    Args:
        controller: from `fit_controller` or `load_policy`.
        path: that of NAME.c. In C's own names, each character that C does not allow becomes `_`.
        outputs: the names of y's columns, for the comment at the top of NAME.h.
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
    if not isinstance(controller, Controller) or controller.policy.bias is not None:
        raise ValueError(
            f"controller is a {type(controller).__name__} that cannot be exported; pass fit.controller, "
            "from fit_controller."
        )
    stem = re.sub(r"\.[ch]\Z", "", Path(path).name, flags=re.IGNORECASE)
    if not stem or Path(path).is_dir():
        raise ValueError(f"path={path} names no file; pass one such as heater.c.")
    name = re.sub(r"\W", "_", stem, flags=re.ASCII)
    columns = [
        *_column_lines("y", "outputs", outputs, controller.output_dim),
        *_column_lines("u", "inputs", inputs, controller.action_dim),
        *_column_lines("disturbance", "disturbances", disturbances, controller.disturbance_dim),
    ]
    fields = {
        "name": name if name[0].isalpha() else f"controller_{name.lstrip('_')}",
        "columns": "\n".join(columns),
        "outputs": controller.output_dim,
        "actions": controller.action_dim,
        "disturbances": controller.disturbance_dim,
        "states": len(controller.advance),
        "width": controller.advance.shape[1],
        "tables": "\n".join(_declaration(*table) for table in _tables(controller).items()),
        "largest": _literal(_LARGEST),
        "decay": _literal(HANDOVER_DECAY),
    }
    header = _template("h").substitute(fields)
    # Not every file name can stand in an #include.
    included = f'#include "{stem}.h"' if re.fullmatch(r"[\w .-]+", stem, re.ASCII) else header
    for suffix, text in {"h": header, "c": _template("c").substitute(fields, header=included)}.items():
        with atomic_write(Path(path).with_name(f"{stem}.{suffix}")) as file:
            file.write(text.encode("ascii"))


def _template(suffix: str) -> Template:
    return Template((files(__package__) / "templates" / f"controller.{suffix}.in").read_text("ascii"))


def _column_lines(array: str, argument: str, names: Sequence[str] | None, count: int) -> list[str]:
    """Return a comment's line for each name. Whatever could upset a compiler is spelt out."""
    if names is None:
        return [f" * {array} has {counted(count, 'value')}."] if count else []
    names = [names] if isinstance(names, str) else names
    if len(names) != count:
        raise ValueError(f"{argument} has {counted(len(names), 'name')}; pass {count}, one for each column.")
    safe = (re.sub(r"[^ -~]|[*?\\]", lambda match: f"<U+{ord(match[0]):04X}>", str(name)) for name in names)
    return [f" * {array}[{i}]: {name[:200]}" for i, name in enumerate(safe)]


def _tables(controller: Controller) -> dict[str, np.ndarray]:
    """Return the constants of the C code, by its names for them."""
    tensors = {**dict(controller.named_buffers()), "gain": controller.policy.gain.detach()}
    held = {name: value.cpu().double().numpy() for name, value in tensors.items()}
    rest = np.concatenate(
        [held[name] for name in ("rest_output", "setpoint", "rest_disturbance", "rest_action")]
    )
    tables = {name: held[name] for name in ("start", "equilibrium", "expected", "advance", "actuation")}
    tables["action"] = held["steady"] - held["gain"] @ held["error"]
    tables["shift"] = held["setpoint"] - held["rest_output"]
    if not all((abs(table) <= _LARGEST).all() for table in (rest, *tables.values())):
        raise ValueError("The controller has numbers that a C float cannot hold; fit it in other units.")
    rounded = rest.astype(np.float32)
    return tables | {
        "rest": np.column_stack([rounded, rest - rounded]),
        "low": -_rounded_down(-held["low"]),
        "high": _rounded_down(held["high"]),
        "rate": _rounded_down(held.get("rate_limits", np.full(controller.action_dim, np.inf))),
    }


def _rounded_down(bounds: np.ndarray) -> np.ndarray:
    """Return the largest finite floats that do not exceed the bounds."""
    nearest = bounds.clip(-_LARGEST, _LARGEST).astype(np.float32)
    return np.where(nearest > bounds, np.nextafter(nearest, np.float32(-_LARGEST)), nearest)


def _declaration(name: str, table: np.ndarray) -> str:
    def braced(row: np.ndarray) -> str:
        return "{" + ", ".join(map(_literal, row)) + "}"

    head = f"static const float {name}{''.join(f'[{size}]' for size in table.shape)} = "
    if table.ndim == 1:
        return textwrap.fill(f"{head}{braced(table)};", 110, subsequent_indent="    ")
    rows = (textwrap.fill(f"    {braced(row)},", 110, subsequent_indent="     ") for row in table)
    return "\n".join([head + "{", *rows, "};"])


def _literal(value: float) -> str:
    return f"{np.float32(value):.8e}f"
