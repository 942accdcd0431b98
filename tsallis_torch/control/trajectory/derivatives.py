"""The slopes and curvatures of a caller's functions along a path, for every step at once.

Autograd is exact, but on a few numbers a step its bookkeeping takes many times as long as the function.
Finite differences in float64 give slopes to about nine digits from one call, which is enough to steer a
search, so they come first where they apply.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tsallis_torch.control.trajectory.problem import PathProblem, as_array

_MOST_COPIED = 2048  # Numbers in a path, above which autograd takes a pass for each output.
_MOST_DIFFERENCED = 6  # With more states and actions, the points for a Hessian cost more than autograd.
_STEP = 2e-5  # Of a difference, as a share of each variable's scale.
_COST_STEP = 3e-4  # Longer, since even a faint curvature of the cost can decide an action.
_MOST_OFFSET = 100  # A cost this many times larger than its changes has lost that curvature to rounding.
_TOLERANCE = 1e-6  # For the test of the differences, as a share of the change that their slopes predict.
_ROUNDING = 16 * np.finfo(float).eps
_NOTED: ContextVar[list[Tensor] | None] = ContextVar("noted", default=None)

_Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray | None]


def expand_cost(problem: PathProblem, z: np.ndarray, exact: bool) -> tuple[Any, ...]:
    """Return the problem's `own_costs`, with their gradients and Hessians in [x; u]."""
    stages = z[..., problem.moves :]
    ones = np.ones_like(stages[..., :1])
    if not exact and (found := _by_differences(problem, problem.own_costs, stages, _COST_STEP, ones)):
        values, slopes, hessians = found
        spread = (abs(slopes[:, :, 0, 0]) * (1 + abs(stages))).sum(-1).max(0)
        if (abs(values[..., 0]) <= _MOST_OFFSET * spread).all():
            return values[..., 0], slopes[:, :, 0, 0], hessians
    with recording():
        points = _copies(problem.tensor(stages), problem.m + problem.n)
        costs = problem.own_costs(points)
        return as_array(costs[0, ..., 0]), *_quadratic(costs, points)


def expand_dynamics(
    problem: PathProblem, stages: np.ndarray, weights: np.ndarray | None, exact: bool
) -> _Derivatives:
    """Return what `advance` gives at each [x; u], its derivatives, and the weighted sum of its Hessians.

    The derivatives are (steps, b, 1 + k, outputs, m + n): the Jacobian, then any channels of multiplicative
    noise. There is no Hessian without weights, nor for an MPC on an ensemble. `exact` rules out differences.
    """
    if problem.functions.jacobians is not None:
        return problem.advance(stages), as_array(problem.functions.jacobians(problem.tensor(stages))), None
    if not exact:
        with _noting(problem) as noted:
            found = _by_differences(problem, problem.advance, stages, _STEP, weights)
        if found and not noted:
            return found
    return _by_autograd(problem, stages, weights)


def _by_differences(
    problem: PathProblem, function: Callable[..., Any], z: np.ndarray, step: float, weights: np.ndarray | None
) -> _Derivatives | None:
    """Return None where they do not apply, or a test finds a kink, a NaN, coarse rounding or a poor step."""
    if z.shape[-1] > _MOST_DIFFERENCED or problem.dtype != np.float64:
        return None
    h = step * (1 + abs(z).max(0, keepdims=True))
    h[..., problem.m :] += step * problem.typical_change(z[..., problem.m :])
    offsets, first, second = _stencil(z.shape[-1], weights is not None)
    try:
        values = function(z + offsets[:, None, None] * h)
    except ValueError:  # The function may refuse a point just outside the limits.
        return None
    centre = values[0].copy()
    values -= centre
    changes = values.reshape(len(offsets), -1)
    slopes = first @ changes
    rounding = _ROUNDING * abs(centre)
    miss = (changes[1] - changes[2]) / 2 - offsets[1] @ slopes
    if not (abs(miss) <= _TOLERANCE * abs(slopes).sum(0) + rounding.ravel()).all():
        return None
    jacobians = slopes.T.reshape(*z.shape[:2], 1, -1, z.shape[-1]) / h[:, :, None, None]
    if weights is None:
        return centre, jacobians, None
    weighted = np.einsum("ctbp,tbp->ctb", values, weights).reshape(len(offsets), -1)
    bends = (weighted.T @ second).reshape(*z.shape, -1)
    bends *= abs(bends) > np.einsum("tbp,tbp->tb", rounding, abs(weights))[..., None, None]
    return centre, jacobians, bends / (h[..., None] * h[:, :, None])


@cache
def _stencil(d: int, curved: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the offsets, and the matrices that take the changes there to first and second differences.

    The offsets are 0, a step each way along the test's direction and each axis and, if `curved`, a step
    along each pair of axes.
    """
    eye = np.eye(d)
    i, j = np.triu_indices(d * curved, 1)
    test = np.linspace(0.3, 0.6, d)
    offsets = np.vstack([np.zeros(d), test, -test, eye, -eye, eye[i] + eye[j]])
    _, ahead, behind, pairs = np.split(np.eye(len(offsets)), [3, 3 + d, 3 + 2 * d])
    second = np.zeros((d, d, len(offsets)))
    second[range(d), range(d)] = ahead + behind
    second[i, j] = second[j, i] = pairs - ahead[i] - ahead[j]
    return offsets, (ahead - behind) / 2, second.reshape(d * d, -1).T


def _by_autograd(problem: PathProblem, stages: np.ndarray, weights: np.ndarray | None) -> _Derivatives:
    with recording(), _noting(problem) as noted:
        points = _copies(problem.tensor(stages), problem.m if weights is None else stages.shape[-1])
        values = problem.advance(points)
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
                hessian = _quadratic(values * problem.tensor(weights), points)[1]
    return as_array(values[0]), np.stack(maps, 2), hessian


def _copies(point: Tensor, count: int) -> Tensor:
    """Return a new leaf, with so many copies of a small tensor along its first axis, or one of a large.

    A copy for each output gives a whole Jacobian from one backward pass, and asks less of a function than
    vmap does. Copies of a large batch would cost more than the passes that they save.
    """
    count = count if point.numel() <= _MOST_COPIED else 1
    return point.expand(count, *point.shape).clone().requires_grad_()


def _jacobian(values: Tensor, points: Tensor) -> np.ndarray:
    """Return the Jacobian of each row of `values` in the same row of `points`, which come from `_copies`."""
    copies, outputs = len(points), values.shape[-1]
    passes = -(-outputs // copies)
    seeds = torch.eye(passes * copies, outputs, dtype=values.dtype, device=values.device)
    rows = [gradient(values, points, seed) for seed in seeds.view(passes, copies, 1, 1, outputs)]
    return as_array(torch.cat(rows)[:outputs].permute(1, 2, 0, 3))


def _quadratic(values: Tensor, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and the Hessian of the sum of each row."""
    slopes = gradient(values, points, create_graph=True)
    hessians = _jacobian(slopes, points)
    # At a kink, such as that of a norm at 0, the slope may be defined where the curvature is not.
    hessians[~np.isfinite(hessians)] = 0
    return as_array(slopes[0]), hessians


def gradient(
    values: Tensor, point: Tensor, weights: Tensor | None = None, create_graph: bool = False
) -> Tensor:
    """Return the gradient of the sum of `values`, or of a weighted sum. They need not depend on `point`."""
    if not values.requires_grad:
        return torch.zeros_like(point)
    total = (values if weights is None else values * weights).sum()
    return torch.autograd.grad(total, point, None, True, create_graph, materialize_grads=True)[0]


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
