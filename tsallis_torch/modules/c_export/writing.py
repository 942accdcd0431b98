"""What every exported module shares: its names, its tables in flash, and its templates."""

import os
import re
import textwrap
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.messages import counted

_LARGEST = float(np.finfo(np.float32).max)


class CProgram(NamedTuple):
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


def write_program(program: CProgram, path: str | os.PathLike[str], names: dict[str, Any]) -> None:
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
        "largest": literal(_LARGEST),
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


def as_array(tensor: Tensor) -> np.ndarray:
    """Return a module's tensor in float64."""
    return tensor.detach().cpu().double().numpy()


def rounded_down(bounds: np.ndarray) -> np.ndarray:
    """Return the largest finite floats that do not exceed the bounds."""
    nearest = bounds.clip(-_LARGEST, _LARGEST).astype(np.float32)
    return np.where(nearest > bounds, np.nextafter(nearest, np.float32(-_LARGEST)), nearest)


def _declaration(name: str, table: np.ndarray) -> str:
    def braced(row: np.ndarray) -> str:
        return "{" + ", ".join(map(literal, row)) + "}"

    head = f"static const float {name}{''.join(f'[{size}]' for size in table.shape)} IN_FLASH = "
    if table.ndim == 1:
        return textwrap.fill(f"{head}{braced(table)};", 110, subsequent_indent="    ")
    rows = (textwrap.fill(f"    {braced(row)},", 110, subsequent_indent="     ") for row in table)
    return "\n".join([head + "{", *rows, "};"])


def literal(value: float) -> str:
    """Return a float as C spells it."""
    return f"{np.float32(value):.8e}f"
