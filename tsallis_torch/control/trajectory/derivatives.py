"""The slopes and curvatures of a caller's functions along a path.

Every step is differentiated at once. A copy of the path for each output then gives a whole Jacobian from
one backward pass, which asks less of a function than vmap does. A large batch takes a pass for each output
instead, since copies of it would cost more than the calls that they save.
"""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tsallis_torch.control.trajectory.differences import MOST_VARIABLES, differentiate
from tsallis_torch.control.trajectory.problem import PathProblem

_MOST_COPIED = 2048  # Numbers in a path, above which autograd takes a pass for each output.
_NOTED: ContextVar[list[Tensor] | None] = ContextVar("noted", default=None)

_Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray | None]
"""`PathProblem.advance`, its Jacobian followed by any channels of noise, and its weighted Hessian."""


class Expansion(NamedTuple):
    """A batch of b problems near their paths, in the variables z and the outputs y that `problem` describes.

    Attributes:
        outputs: y, (b, steps, p).
        maps: (b, steps, 1 + k, p, d): dy/dz, then any channels of multiplicative noise.
        costs: (b, steps + 1), of which the last is the final cost.
        slope: The costs' gradients, (b, steps + 1, d).
        curvature: Their Hessians, (b, steps + 1, d, d).
        exact_curvature: The Lagrangian's Hessians, or None if they were not found.
    """

    outputs: np.ndarray
    maps: np.ndarray
    costs: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    exact_curvature: np.ndarray | None


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd refuses a tensor that was made in inference mode, but takes a copy of it."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def copied(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(copied, value))
            return value.clone() if isinstance(value, Tensor) and value.is_inference() else value

        return function(*copied(args), **{key: copied(value) for key, value in (kwargs or {}).items()})


def _uncompiled() -> AbstractContextManager[Any]:
    """Run compiled functions as they were written, since only then do they have second derivatives."""
    return torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()


@contextmanager
def recording() -> Iterator[None]:
    """Let autograd work, in whatever mode the caller is."""
    copying = _CopyInferenceTensors() if torch.is_inference_mode_enabled() else nullcontext()
    with _uncompiled(), torch.inference_mode(False), torch.enable_grad(), copying:
        yield


def gradient(value: Tensor, point: Tensor, *, create_graph: bool = False) -> Tensor:
    """Return the gradient of the sum of `value`, which need not depend on `point`."""
    if not value.requires_grad:
        return torch.zeros_like(point)
    (found,) = torch.autograd.grad(
        value.sum(), point, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )
    return found


def _copies(point: Tensor, count: int) -> Tensor:
    """Return a new leaf, with so many copies of a small tensor along its first axis, or one of a large."""
    count = count if point.numel() <= _MOST_COPIED else 1
    return point.detach().expand(count, *point.shape).clone().requires_grad_()


def _jacobian(values: Tensor, points: Tensor) -> Tensor:
    """Return the Jacobian of each row of `values` in the same row of `points`, which come from `_copies`."""
    outputs = values.shape[-1]
    if len(points) >= outputs:
        return gradient(values.diagonal(0, 0, -1), points)[:outputs].movedim(0, -2)
    return torch.stack([gradient(values[0, ..., row], points)[0] for row in range(outputs)], -2)


def _quadratic(values: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gradient and the Hessian of each value."""
    slopes = gradient(values, points, create_graph=True)
    # At a kink, such as that of a norm at 0, the slope may be defined where the curvature is not.
    return slopes[0], _jacobian(slopes, points).nan_to_num(0, 0, 0)


def note_members(predictions: Tensor) -> None:
    """Show the optimiser an ensemble's predictions, (members, ...), whose mean the dynamics go on to use.

    However the ensemble is wrapped, the optimiser can then find where the members' slopes disagree.
    """
    if not torch.compiler.is_compiling() and (noted := _NOTED.get()) is not None:
        noted.append(predictions)


@contextmanager
def _noting(problem: PathProblem) -> Iterator[list[Tensor]]:
    """Collect what `note_members` is shown, if the problem is an MPC's."""
    noted: list[Tensor] = []
    token = _NOTED.set(noted if problem.functions.for_mpc else None)
    try:
        with _uncompiled():
            yield noted
    finally:
        _NOTED.reset(token)


def _by_autograd(problem: PathProblem, stages: Tensor, weights: np.ndarray | None) -> _Derivatives:
    m = problem.m
    with recording(), _noting(problem) as noted:
        points = _copies(stages, m if weights is None else stages.shape[-1])
        values = problem.advance(points[..., :m], points[..., m:])
        maps = [_jacobian(values, points)]
        for predictions in (part for part in noted if part.requires_grad):
            count = len(predictions)
            for member in torch.eye(count).to(predictions).view(count, count, *[1] * (predictions.ndim - 1)):
                # This adds the member's departure from the mean, over the root of the count, to the Jacobian.
                with predictions.register_hook(partial(torch.mul, 1 + (member - 1 / count) * count**0.5)):
                    maps.append(_jacobian(values, points) - maps[0])
        hessian = None
        if weights is not None and not noted:
            # An MPC gives no gradients, so it can do without a second derivative that is missing.
            with suppress(RuntimeError) if problem.functions.for_mpc else nullcontext():
                hessian = problem.array(_quadratic(values * problem.tensor(weights), points)[1])
    return problem.array(values[0]), problem.array(torch.stack(maps, -3)), hessian


def _by_differences(
    problem: PathProblem, stages: np.ndarray, weights: np.ndarray | None
) -> _Derivatives | None:
    m = problem.m

    def advance(points: np.ndarray) -> np.ndarray:
        x, u = (problem.tensor(part, 1) for part in (points[..., :m], points[..., m:]))
        return problem.array(problem.advance(x, u), 1)

    scale = 1 + abs(stages).max(1, keepdims=True)
    scale[..., m:] += problem.typical_change(stages[..., m:])
    with _noting(problem) as noted:
        found = differentiate(advance, stages, scale, weights)
    return None if found is None or noted else (found[0], found[1][:, :, None], found[2])


def _linearise(
    problem: PathProblem, stages: np.ndarray, weights: np.ndarray | None, exact: bool
) -> _Derivatives:
    m, functions = problem.m, problem.functions
    if functions.jacobians is not None and functions.constraints is None:
        z = problem.tensor(stages)
        following = functions.dynamics(z[..., :m], z[..., m:])
        return problem.array(following), problem.array(functions.jacobians(z)), None
    small = stages.shape[-1] <= MOST_VARIABLES and problem.start.dtype == torch.float64
    found = _by_differences(problem, stages, weights) if small and not exact else None
    return found or _by_autograd(problem, problem.tensor(stages), weights)


def expand(problem: PathProblem, z: np.ndarray, duals: np.ndarray | None, exact: bool = False) -> Expansion:
    """Return the problem near a path, which need not obey the dynamics.

    Args:
        duals: The weight of each output in the Lagrangian. Without them, its Hessian is left out.
        exact: Whether to rule out finite differences.
    """
    m, n, d = problem.m, problem.n, z.shape[-1]
    # The caller's functions give y[:m] and y[d:], and do not see the previous action. The rest is linear.
    seen = np.array([*range(m), *range(d - n, d)])
    stages = z[:, :-1].take(seen, -1)
    weights = None if duals is None else np.concatenate([duals[..., :m], duals[..., d:]], -1)
    advanced, channels, output_curvature = _linearise(problem, stages, weights, exact)
    outputs = problem.outputs(z, advanced)
    maps = np.zeros((*channels.shape[:3], outputs.shape[-1], d))
    maps[..., :m, seen], maps[..., d:, seen] = channels[..., :m, :], channels[..., m:, :]
    maps[:, :, 0, m : m + n, -n:] = np.eye(n)
    if problem.has_moves:
        maps[:, :, 0, m + n : d, m:] = np.eye(n, 2 * n, n) - np.eye(n, 2 * n)
    with recording():
        points = _copies(problem.tensor(z), d)
        costs = problem.costs(points)
        slope, curvature = map(problem.array, _quadratic(costs, points))
    lagrangian = None
    if output_curvature is not None:
        lagrangian = curvature.copy()
        lagrangian[:, :-1, seen[:, None], seen] += output_curvature
    return Expansion(outputs, maps, problem.array(costs[0]), slope, curvature, lagrangian)
