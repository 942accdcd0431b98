"""Read logged transitions (x, u, x_next), and the arrays of any .npz file."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Transitions:
    """N logged steps as float64 tensors: x (N, m), u (N, n), x_next (N, m), and the file's Q and R if any."""

    x: Tensor
    u: Tensor
    x_next: Tensor
    Q: Tensor | None
    R: Tensor | None
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]


def read_arrays(
    path: str | os.PathLike[str], required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Tensor]:
    """Return the named arrays of an .npz file as float64 tensors; an absent optional one has no key."""
    with np.load(path) as file:
        if missing := [key for key in required if key not in file]:
            raise ValueError(f"{path} lacks {missing}.")
        return {
            key: torch.from_numpy(file[key].astype(float)) for key in (*required, *optional) if key in file
        }


def read_transitions(path: str | os.PathLike[str]) -> Transitions:
    """Read an .npz file or a table with named columns."""
    if str(path).endswith(".npz"):
        arrays = read_arrays(path, ("x", "u", "x_next"), ("Q", "R"))
    else:
        table = pd.read_csv(path, float_precision="round_trip")
        arrays = {
            key: torch.tensor(table.filter(regex=rf"^{key}_?\d*$").to_numpy(float))
            for key in ("x", "u", "x_next")
        }
    x, u = arrays["x"], arrays["u"]
    states, actions = (tuple(f"{c}{i}" for i in range(v.shape[1])) for c, v in (("x", x), ("u", u)))
    return Transitions(x, u, arrays["x_next"], arrays.get("Q"), arrays.get("R"), states, actions)
