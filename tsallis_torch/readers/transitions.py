"""Read logged transitions (x, u, x_next) from an .npz file or a table."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tsallis_torch._common.arguments import as_transitions
from tsallis_torch._common.messages import listing, naming
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.arrays import holds_arrays, load_tensors
from tsallis_torch.readers.tables import Table, read_document

_STATE = r"(?:x|states?|obs|observations?)"
_ACTION = r"(?:u|actions?|act|controls?)"
# What follows the stem: nothing, an index, or a separator and a name. So "units" and "xray" are unrelated.
_PART = r"(?:_?(?P<index>\d+)|_(?P<name>.+?))?"
_NEXT = r"(?:next|prime|plus)"
_PATTERNS = [
    ("x_next", rf"{_STATE}_?{_NEXT}{_PART}"),
    ("x_next", rf"{_NEXT}_?{_STATE}{_PART}"),
    ("x_next", rf"{_STATE}{_PART}_?{_NEXT}"),
    ("x", rf"{_STATE}{_PART}"),
    ("u", rf"(?!.*(?:next|prev|prob)){_ACTION}{_PART}"),
]
_NO_STATE = rf"t|time|timestamp|step|date|reward|cost|done|{_ACTION}{_PART}"
_EXAMPLE = "name the columns like x0, x1, u0, x_next0, x_next1"


@dataclass(frozen=True, eq=False)
class Transitions:
    """A file's transitions in float64, and its Q and R, as stored, if it has them."""

    x: Tensor
    u: Tensor
    x_next: Tensor
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    Q: Tensor | None = None
    R: Tensor | None = None


def read_transitions(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Transitions:
    """Read an .npz file with the arrays x, u, x_next and optionally Q and R, or a table with named columns.

    The keywords override what is worked out about a table, as in `read_market`.
    """
    file = Path(os.path.expanduser(path))
    with naming(os.fspath(path)):
        if holds_arrays(file):
            arrays = load_tensors(file, ("x", "u", "x_next"), ("Q", "R"))
            x, u, x_next = as_transitions(arrays["x"], arrays["u"], arrays["x_next"])
            states = tuple(f"x{at}" for at in range(x.shape[1]))
            actions = tuple(f"u{at}" for at in range(u.shape[1]))
            return Transitions(x, u, x_next, states, actions, arrays.get("Q"), arrays.get("R"))
        decoding = Messages()
        document = read_document(file, decoding, separator=separator, encoding=encoding, sheet=sheet)
        tables = document.tables(decoding, decimal)
        transitions = _from_tables(tables)
    messages = Messages()
    # The one thing that a guessed encoding can spoil is a name.
    if not "".join(transitions.state_names + transitions.action_names).isascii():
        messages.include(decoding, f"{os.fspath(path)}: ")
    for table in tables:
        messages.include(table.messages, f"{os.fspath(path)}: ")
    messages.issue()
    return transitions


def _plain(name: str) -> str:
    """Return a name in lower case with underscores, so that x[0](t+1) is x_0_next."""
    text = re.sub(r"[_(\[{]+[tk]\s*\+\s*1[)\]}]*", "_next_", name.lower())
    text = re.sub(r"[\[(]\s*(\d+)\s*[\])]", r"_\1", text)
    text = re.sub(r"[\[(].*[\])]", "", text)  # a unit
    text = re.sub(r"[-\s._]+", "_", re.sub(r"['+]", "_next_", text))
    return re.sub(r"_[tk]$", "", text.strip("_"))


def _roles(names: list[str]) -> dict[int, tuple[str, int | str]]:
    """Return "x", "u" or "x_next" for each column that has a role, and its component: an index or a name."""
    plain = [_plain(name) for name in names]
    roles: dict[int, tuple[str, int | str]] = {}
    for column, text in enumerate(plain):
        for role, pattern in _PATTERNS:
            if match := re.fullmatch(pattern, text):
                roles[column] = role, int(match["index"]) if match["index"] else match["name"] or ""
                break
        # Any other name with a twin for the next step, such as theta and theta_next, is a state too.
        stem = re.sub(r"^next_|_next$", "", text)
        if column not in roles and stem != text and stem in plain and not re.fullmatch(_NO_STATE, stem):
            roles |= {plain.index(stem): ("x", stem), column: ("x_next", stem)}
    return roles


def _from_tables(tables: list[Table]) -> Transitions:
    """Read every table that has the columns: a log may repeat its header for each episode."""
    named = [(table, max(table.header, key=lambda row: len(_roles(row)), default=[])) for table in tables]
    best, names = max(named, key=lambda pair: len(_roles(pair[1])))
    groups = _columns(names)
    columns = {column: names[column] for group in groups for column in group}
    alike = [table for table, row in named if row == names and table.sheet == best.sheet]
    rows = torch.from_numpy(np.concatenate([_finite_rows(table, columns) for table in alike]))
    x, u, x_next = (part.contiguous() for part in rows.split(list(map(len, groups)), dim=1))
    states, actions, _ = (tuple(names[column] for column in group) for group in groups)
    return Transitions(*as_transitions(x, u, x_next), states, actions)


def _columns(names: list[str]) -> list[list[int]]:
    """Return the positions of the state, action and next-state columns, in the order of their components."""
    found: dict[str, dict[int | str, int]] = {"x": {}, "u": {}, "x_next": {}}
    for column, (role, part) in sorted(_roles(names).items()):
        if (first := found[role].setdefault(part, column)) != column:
            raise ValueError(f"the columns {names[first]} and {names[column]} mean the same; rename one.")
    if any(isinstance(part, int) for part in found["u"]):
        # Beside u0, a name such as u_max is something else.
        found["u"] = {part: column for part, column in found["u"].items() if isinstance(part, int)}
    if absent := [role for role, columns in found.items() if not columns]:
        shown = f"the columns are {listing(filter(None, names), 12)}" if names else "the table has no header"
        raise ValueError(f"there is no column for {listing(absent)} ({shown}); {_EXAMPLE}.")
    for role, other in (("x", "x_next"), ("x_next", "x")):
        if lone := [names[column] for part, column in found[role].items() if part not in found[other]]:
            raise ValueError(f"there is no {other} column to go with {listing(lone)}; {_EXAMPLE}.")
    states = _ordered("x", found["x"])
    parts = {"x": states, "u": _ordered("u", found["u"]), "x_next": states}
    return [[found[role][part] for part in parts[role]] for role in found]


def _ordered(role: str, columns: dict[int | str, int]) -> list[int | str]:
    """Return the numbered components in order, and then the named ones in the order of the file."""
    numbers = sorted(part for part in columns if isinstance(part, int))
    for expected, number in enumerate(numbers, min([*numbers[:1], 1])):
        if number != expected:
            raise ValueError(
                f"there is a column for {role}{number} but none for {role}{expected}; add or renumber."
            )
    return [*numbers, *(part for part in columns if isinstance(part, str))]


def _finite_rows(table: Table, columns: dict[int, str]) -> np.ndarray:
    numbers = table.load([], columns).numbers
    rows = np.column_stack([numbers[column] for column in columns])
    bad = np.isnan(rows)
    if bad.any():
        row, at = np.argwhere(bad)[0]
        more = f", as are cells in {count - 1:,} more rows" if (count := bad.any(axis=1).sum()) > 1 else ""
        raise ValueError(
            f"{table.where(row)}: {list(columns.values())[at]} is missing or NaN{more}; "
            "fill in or remove each such row."
        )
    return rows
