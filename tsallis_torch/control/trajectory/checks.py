"""Checks of a caller's start and functions, for faults that would otherwise give a wrong path in silence."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite
from tsallis_torch._common.warnings import warn
from tsallis_torch.control.limits import Terms, read_terms
from tsallis_torch.control.trajectory.derivatives import gradient, recording
from tsallis_torch.control.trajectory.problem import Functions, PathProblem, Stage, as_array

_MOST_ACTIONS_TRIED = 64
_SAY_ACTIONS = "give each action its own limits, or pass a first guess as actions="
_PROBE_STEP = {"float64": 1e-5, "float32": 1e-3}  # As a share of 1 + |z|.
_PROBES = np.array([5, 6, 8, 9, 12])  # In such steps from the path, and so off any kink that it rests on.
_SMALL_UNITS = 0.01  # A variable that stays below this is probed by less.
_SLOPE_TOLERANCE = 1e-3  # As a share of the largest slope along the path.


def read_start(x: TensorLike, like: object = None) -> Tensor:
    """Return the states to start from, checked. If `like` is a floating tensor, they take its dtype."""
    (start,) = as_tensors(x=x)
    if isinstance(like, Tensor) and like.is_floating_point():
        start = start.to(like)
    if not start.ndim or not start.numel():
        raise ValueError(f"x has shape {tuple(start.shape)}; pass (..., m), with at least one state.")
    if start.itemsize < 4:
        raise ValueError(f"x is in {start.dtype}, which is too coarse; use float32 or float64.")
    check_finite("x", start)
    return start


def read_like(name: str, value: TensorLike, like: Tensor) -> Tensor:
    """Return an argument as a finite tensor, in the dtype and on the device of `like`."""
    tensor = as_tensors(**{name: value})[0].to(like)
    check_finite(name, tensor)
    return tensor


def refuse_transforms() -> None:
    """Raise RuntimeError inside torch.func, whose tensors the optimiser cannot read."""
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            "A plan cannot be made inside torch.func. Pass a batch in place of vmap, and differentiate "
            "solve_trajectory with torch.autograd.grad, torch.autograd.functional or forward_ad."
        )


def uneven(like: np.ndarray | Tensor) -> np.ndarray:
    """Return fixed numbers near 1 that have no symmetry, for each step and column of `like`."""
    steps, _, size = like.shape[-3:]
    return 1 + np.sin(np.arange(steps * size) ** 2).reshape(steps, 1, size) / 2


def check_path(problem: PathProblem, z: np.ndarray) -> None:
    """Raise ValueError, naming the first step at fault, unless the path and its cost are finite."""
    x = problem.split(z)[0]
    results = {"dynamics": x[1:], "cost": problem.own_costs(z), "constraints": problem.advance(z[:-1], x[1:])}
    for name, values in results.items():
        if not (finite := np.isfinite(values)).all():
            row, step = np.argwhere(~finite.all(-1).T)[0]
            entry = [int(i) for i in np.unravel_index(row, problem.batch)]
            where = f" of problem {entry}" if entry else ""
            raise ValueError(
                f"{'final_cost' if step == problem.steps else name} is not finite (a NaN or an infinity) "
                f"at step {step}{where}, where x={x[step, row].tolist()}. Mend it or, if the "
                "states blow up, take fewer steps or start from actions that keep them finite."
            )


def check_derivatives(problem: PathProblem, z: np.ndarray) -> None:
    """Raise ValueError if, near the path, a function couples steps or has a term that autograd misses."""
    m, (low, high) = problem.m, problem.action_limits
    before, u = z[:-1, :, problem.moves :], z[:-1, :, -problem.n :]
    after = np.concatenate([problem.split(z)[0][1:], u], -1)
    largest = abs(before).max(0).max(0)
    small = (largest > np.finfo(problem.dtype).eps) & (largest < _SMALL_UNITS)
    direction = uneven(before) * np.where(small, largest / _SMALL_UNITS, 1 + abs(before))
    inward = np.where(high - u >= u - low, 1, -1)  # So that the actions stay within their limits.
    direction[..., m:] = inward * np.minimum(direction[..., m:], high - low)
    inputs = {"dynamics": before, "cost": before, "constraints": after, "final_cost": after[-1:, :, :m]}
    for name, stages in inputs.items():
        if getattr(problem.functions, name) is None:
            continue
        with recording():
            if name in ("cost", "constraints"):
                _check_steps_apart(problem, name, stages, direction)
            _check_slopes(problem, name, stages, direction[: len(stages), :, : stages.shape[-1]])


@torch.no_grad()
@np.errstate(all="ignore")
def check_functions(dynamics: Stage, cost: Stage, x: Tensor, limits: Any) -> int:
    """Check one step from the states x, and return the number of actions. The dynamics may draw noise."""
    functions = Functions(dynamics, cost)
    terms = read_terms(limits, None, None, None)
    n = count_actions(functions, x, 1, terms, None)
    problem = PathProblem(functions, terms, x, (*x.shape[:-1], 1, n))
    problem.check_shapes()
    path = problem.roll_out(problem.held_still())
    if np.array_equal(path, problem.roll_out(path)):
        check_derivatives(problem, path)
    return n


def _record(problem: PathProblem, name: str, points: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return rows of [x; u], or of x alone, as a leaf, and the function's values there."""
    leaf = problem.tensor(points).requires_grad_()
    return leaf, problem.call(name, *((leaf,) if name == "final_cost" else problem.split(leaf)))


def _check_steps_apart(problem: PathProblem, name: str, z: np.ndarray, direction: np.ndarray) -> None:
    """Move some steps, and see that the others have no slope in them. Two steps differ in a binary digit."""
    digits = np.arange(len(z)) >> np.arange(len(z).bit_length())[:, None] & 1
    moved = np.concatenate([digits, 1 - digits])[..., None, None]
    points, values = _record(problem, name, z + moved * (direction / 2))
    weights = problem.tensor(uneven(values) * (1 - moved))
    slopes = as_array(gradient(values, points, weights).abs().nan_to_num(0, 0))
    if ((slopes * moved).max(1) > _SLOPE_TOLERANCE**2 * slopes.max(1)).any():
        raise ValueError(
            f"{name} at one step depends on other steps, and each must depend on its own x and u alone. For "
            "changes of the action, use move_cost= or rate_limits=. Keep any other memory in the state."
        )


def _check_slopes(problem: PathProblem, name: str, z: np.ndarray, direction: np.ndarray) -> None:
    """Raise if autograd misses several secants by one amount. Kinks, curvature and rounding vary the miss."""
    step = _PROBE_STEP[problem.dtype.name]
    distances = step * _PROBES[:, None, None]
    points, values = _record(problem, name, z + distances[..., None] * direction)
    outputs = as_array(values)
    # One sum of the outputs, in which each counts alike whatever its units.
    change = abs(outputs[-1] - outputs[0]).max(0, keepdims=True)
    weights = uneven(change) / np.where(change > 0, change, 1)
    terms = as_array(gradient(values, points, problem.tensor(weights))) * direction
    slopes = np.einsum("...i->...", terms)
    secants = np.diff(np.vecdot(outputs, weights), axis=0) / np.diff(distances, axis=0)
    misses = np.concatenate([secants - slopes[:-1], secants - slopes[1:]])
    rounding = 4 * np.finfo(problem.dtype).eps * np.vecdot(1 + abs(outputs[0]), weights) / step
    tolerance = _SLOPE_TOLERANCE * abs(terms[0]).sum(-1).max(0) + rounding
    if (abs(misses).min(0) > 2 * np.ptp(misses, 0) + tolerance).any():
        raise ValueError(
            f"{name} gives no gradient for some term: its values change in a way that autograd does not see. "
            "Write all of it in torch, without NumPy, item() or detach()."
        )


def count_actions(functions: Functions, x: Tensor, steps: int, terms: Terms, applied: Tensor | None) -> int:
    """Return how many actions there are: as the dynamics or an argument says, or else as few as work."""
    if isinstance(known := getattr(functions.dynamics, "action_dim", None), int):
        return known
    for given in (terms.low, terms.move_cost, terms.rate_limits, applied):
        if given is not None and given.ndim:
            return given.shape[-1]
    x = x.expand(_MOST_ACTIONS_TRIED + 1, *x.shape)
    plans = (*x.shape[:-1], steps, -1)

    def next_state(u: Tensor) -> Tensor | None:
        try:
            functions.call("cost", x.unsqueeze(-2).expand(plans), u.expand(plans))
            return functions.call("dynamics", x, u.expand(*x.shape[:-1], -1))
        except ValueError:
            return None

    sizes = range(1, _MOST_ACTIONS_TRIED + 1)
    # If none works, the check of the shapes says why one does not.
    fewest = next((n for n in sizes if next_state(x.new_zeros(n)) is not None), 1)
    # One action also broadcasts over all the states, as in x + u.
    m = x.shape[-1]
    if fewest == 1 < m and (idle := next_state(x.new_zeros(m))) is not None:
        pushed = next_state(x.new_tensor(range(m)))
        if pushed is not None and not pushed.allclose(idle, rtol=0, atol=0, equal_nan=True):
            warn(f"dynamics takes 1 action or {m}, and {m} are assumed; to choose, {_SAY_ACTIONS}.")
            return m
    return fewest
