"""Checks of a caller's functions, for the faults that would otherwise give a wrong path in silence."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsallis_torch._common.warnings import warn
from tsallis_torch.control.trajectory.derivatives import gradient, recording
from tsallis_torch.control.trajectory.problem import (
    Functions,
    PathProblem,
    Stage,
    Terms,
    Trajectory,
    read_terms,
)

_MOST_ACTIONS_TRIED = 64
_SAY_ACTIONS = "give each action its own limits, or pass a first guess as actions="
_PROBE_STEP = {torch.float64: 1e-5, torch.float32: 1e-3}  # As a share of 1 + |z|.
_PROBES = (5, 6, 8, 9, 12)  # In such steps from the path, and so off any kink that it rests on.
_SMALL_UNITS = 0.01  # A variable that stays below this is probed by less.
_SLOPE_TOLERANCE = 1e-3  # As a share of the largest slope along the path.


def refuse_transforms() -> None:
    """Raise RuntimeError inside torch.func, whose tensors the optimiser cannot read."""
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            "A plan cannot be made inside torch.func. Pass a batch in place of vmap, and differentiate "
            "solve_trajectory with torch.autograd.grad, torch.autograd.functional or forward_ad."
        )


def uneven(like: Tensor) -> Tensor:
    """Return fixed numbers near 1, for the last two axes of `like`, that have no symmetry."""
    shape = like.shape[-2:]
    return like.new_tensor(1 + np.sin(np.arange(shape.numel()) ** 2).reshape(shape) / 2)


def check_shapes(problem: PathProblem) -> None:
    """Raise ValueError unless the functions keep leading dimensions, and give what they should."""
    functions, steps = problem.functions, problem.steps
    # One more axis, as the solver will add. Its length matches no other, so no mix-up broadcasts.
    taken = {*problem.batch, steps, steps + 1, problem.m, problem.n}
    batch = (min(set(range(2, len(taken) + 3)) - taken), *problem.batch)
    x = problem.start.unsqueeze(-2).expand(*batch, steps, -1)
    u = problem.applied.unsqueeze(-2).clamp(problem.low, problem.high).expand(*batch, steps, -1)
    _check_call("dynamics", functions.dynamics, (x[..., 0, :], u[..., 0, :]), (*batch, problem.m))
    _check_call("cost", functions.cost, (x, u), (*batch, steps))
    if functions.final_cost is not None:
        _check_call("final_cost", functions.final_cost, (x[..., 0, :],), batch)
    if functions.constraints is not None:
        _check_call("constraints", functions.constraints, (x, u), (*batch, steps, "k"))


def check_path(problem: PathProblem, path: Trajectory) -> None:
    """Raise ValueError, naming the first step at fault, unless the path and its cost are finite."""
    results = {"dynamics": path.x[..., 1:, :], "cost": problem.costs(problem.pack(path))[..., None]}
    if problem.functions.constraints is not None:
        results["constraints"] = problem.functions.constraints(path.x[..., 1:, :], path.u)
    for name, values in results.items():
        if not (finite := values.isfinite().all(-1)).all():
            *entry, step = (~finite).nonzero()[0].tolist()
            where = f" of problem {entry}" if entry else ""
            raise ValueError(
                f"{'final_cost' if step == problem.steps else name} is not finite (a NaN or an infinity) "
                f"at step {step}{where}, where x={path.x[*entry, step].tolist()}. Mend it or, if the "
                "states blow up, take fewer steps or start from actions that keep them finite."
            )


def check_derivatives(problem: PathProblem, path: Trajectory) -> None:
    """Raise ValueError if, near the path, a function couples steps or has a term that autograd misses."""
    functions, m = problem.functions, problem.m
    x, u = (part.detach() for part in path)
    before, after = torch.cat([x[..., :-1, :], u], -1), torch.cat([x[..., 1:, :], u], -1)
    inward = (problem.high - u >= u - problem.low) * 2 - 1  # So that the actions stay within their limits.
    largest = before.abs().flatten(0, -2).amax(0)
    small = (largest > torch.finfo(x.dtype).eps) & (largest < _SMALL_UNITS)
    direction = uneven(before) * (largest / _SMALL_UNITS).where(small, 1 + before.abs())
    direction[..., m:] = inward * direction[..., m:].minimum(problem.high - problem.low)

    probes: dict[str, tuple[Callable[[Tensor], Tensor], Tensor]] = {
        "dynamics": (lambda z: problem.next_states(z[..., :m], z[..., m:]), before),
        "cost": (lambda z: functions.cost(z[..., :m], z[..., m:])[..., None], before),
    }
    if (constraints := functions.constraints) is not None:
        probes["constraints"] = lambda z: constraints(z[..., :m], z[..., m:]), after
    if (final_cost := functions.final_cost) is not None:
        probes["final_cost"] = lambda z: final_cost(z[..., 0, :m])[..., None, None], after[..., -1:, :]
    for name, (function, z) in probes.items():
        if name in ("cost", "constraints"):
            _check_steps_apart(name, function, z, direction)
        _check_slopes(name, function, z, direction[..., : z.shape[-2], :])


@torch.no_grad()
def check_functions(dynamics: Stage, cost: Stage, x: Tensor, limits: Any) -> int:
    """Check one step from the states x, and return the number of actions. The dynamics may draw noise."""
    functions = Functions(dynamics, cost, None, None)
    terms = read_terms(limits, None, None, None)
    n = count_actions(functions, x, 1, terms, None)
    problem = PathProblem(functions, terms, x, (*x.shape[:-1], 1, n))
    check_shapes(problem)
    idle = problem.held_still(problem.applied.unsqueeze(-2))
    if (path := problem.roll_out(idle)).x.equal(problem.roll_out(idle).x):
        check_derivatives(problem, path)
    return n


def _check_steps_apart(name: str, function: Callable[[Tensor], Tensor], z: Tensor, direction: Tensor) -> None:
    """Move some steps, and see that the others have no slope in them. Two steps differ in a binary digit."""
    steps = torch.arange(z.shape[-2], device=z.device)
    digits = torch.stack([steps >> digit & 1 for digit in range(len(steps).bit_length())]).bool()
    with recording():
        moved = torch.cat([digits, ~digits]).view(-1, *[1] * (z.ndim - 2), len(steps), 1)
        points = (z + moved * direction / 2).clone().requires_grad_()
        values = function(points)
        slopes = gradient(values * uneven(values) * ~moved, points).abs().nan_to_num(0, 0)
    if (slopes * moved > _SLOPE_TOLERANCE**2 * slopes.amax(-2, keepdim=True)).any():
        raise ValueError(
            f"{name} at one step depends on other steps, and each must depend on its own x and u alone. For "
            "changes of the action, use move_cost= or rate_limits=. Keep any other memory in the state."
        )


def _check_slopes(name: str, function: Callable[[Tensor], Tensor], z: Tensor, direction: Tensor) -> None:
    """Raise if autograd misses several secants by one amount. Kinks, curvature and rounding vary the miss."""
    distances = _PROBE_STEP[z.dtype] * z.new_tensor(_PROBES).view(-1, *[1] * (z.ndim - 1))
    with recording():
        points = (z + distances[..., None] * direction).clone().requires_grad_()
        outputs = function(points)
        # One sum of the outputs, in which each counts alike whatever its units.
        change = (outputs[-1] - outputs[0]).detach().abs().amax(-2, keepdim=True)
        weights = uneven(change) / change.where(change > 0, 1)
        values = (outputs * weights).sum(-1)
        terms = gradient(values, points) * direction
    slopes, secants = terms.sum(-1), values.diff(dim=0) / distances.diff(dim=0)
    misses = torch.cat([secants - slopes[:-1], secants - slopes[1:]])
    rounding = (
        4 * torch.finfo(z.dtype).eps * ((1 + outputs[0].abs()) * weights).sum(-1) / _PROBE_STEP[z.dtype]
    )
    tolerance = _SLOPE_TOLERANCE * terms[0].abs().sum(-1).amax(-1, keepdim=True) + rounding
    if (misses.abs().amin(0) > 2 * (misses.amax(0) - misses.amin(0)) + tolerance).any():
        raise ValueError(
            f"{name} gives no gradient for some term: its values change in a way that autograd does not see. "
            "Write all of it in torch, without NumPy, item() or detach()."
        )


def _check_call(name: str, function: Callable[..., Any], inputs: tuple[Tensor, ...], shape: Any) -> None:
    given = " and ".join(
        f"{key} of shape {tuple(part.shape)}" for key, part in zip("xu", inputs, strict=False)
    )
    remedy = "It must take any leading dimensions, as in x[..., 0], and x must have the whole batch's shape."
    try:
        result = function(*inputs)
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        cause = str(error).rstrip(".")
        raise ValueError(f"{name} failed on {given}, in {inputs[0].dtype}: {cause}. {remedy}") from error
    if not isinstance(result, Tensor):
        raise ValueError(f"{name} returned a {type(result).__name__}; it must return a torch tensor.")
    if result.ndim != len(shape) or any(
        size not in (found, "k") for size, found in zip(shape, result.shape, strict=True)
    ):
        wanted = str(shape).replace("'", "")
        raise ValueError(f"{name} returned shape {tuple(result.shape)} for {given}, not {wanted}. {remedy}")
    if name == "dynamics" and result.dtype != inputs[0].dtype:
        raise ValueError(f"dynamics returned {result.dtype} for x in {inputs[0].dtype}; use one dtype.")


def count_actions(functions: Functions, x: Tensor, steps: int, terms: Terms, applied: Tensor | None) -> int:
    """Return how many actions there are: as the dynamics or an argument says, or else as few as work."""
    dynamics, cost = functions.dynamics, functions.cost
    if isinstance(known := getattr(dynamics, "action_dim", None), int):
        return known
    for given in (terms.low, terms.move_cost, terms.rate_limits, applied):
        if given is not None and given.ndim:
            return given.shape[-1]
    x = x.expand(_MOST_ACTIONS_TRIED + 1, *x.shape)

    def next_state(u: Tensor) -> Tensor | None:
        try:
            cost(x.unsqueeze(-2).expand(*x.shape[:-1], steps, -1), u.expand(*x.shape[:-1], steps, -1))
            result = dynamics(x, u.expand(*x.shape[:-1], -1))
        except (RuntimeError, IndexError, TypeError, ValueError):
            return None
        return result if isinstance(result, Tensor) and result.shape == x.shape else None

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
