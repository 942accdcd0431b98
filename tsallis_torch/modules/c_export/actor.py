"""An `Actor` as C: its mean action, with no state."""

from itertools import product

import numpy as np
from torch import nn

from tsallis_torch.modules.actor import FARTHEST, Actor
from tsallis_torch.modules.c_export.writing import CProgram, as_array, literal, rounded_down
from tsallis_torch.modules.head import inner_box

# A layer's units are summed this many at a time, which a compiler turns into vector instructions.
_BLOCK = 16


def actor_program(actor: Actor) -> CProgram:
    """Return the tables and the templates of `NAME_act`."""
    n = actor.action_dim
    centre = as_array(actor.centre) + as_array(actor.centre_residue)
    rounded = centre.astype(np.float32)
    tables = {"centre": np.column_stack([rounded, centre - rounded]), "precision": as_array(actor.precision)}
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
    tables["low"] = -rounded_down(-np.array(actor.low))
    tables["high"] = rounded_down(np.array(actor.high))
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
        "farthest": literal(FARTHEST),
        "layers": "\n".join(calls),
    }
    sources = ["angles", "actor"] if actor.angles else ["actor"]
    return CProgram("actor", sources, tables, fields, {"x": actor.state_dim, "u": n, "disturbance": 0})


def _with_bias(linear: nn.Linear) -> np.ndarray:
    """Return a row for each unit: its weights, and then its bias."""
    return np.column_stack([as_array(linear.weight), as_array(linear.bias)])


def _in_blocks(rows: np.ndarray) -> np.ndarray:
    """Return the rows a block at a time, with the block's weights of each input side by side."""
    padded = np.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0)))
    return padded.reshape(-1, _BLOCK, rows.shape[1]).transpose(0, 2, 1).ravel()
