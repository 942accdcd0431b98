"""The slopes and curvatures of a caller's functions along a path, by plain autograd.

Every step is differentiated at once. A copy of the path for each output then gives a whole Jacobian from
one backward pass, which asks less of a function than vmap does. A large batch takes a pass for each output
instead, since copies of it would cost more than the calls that they save.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tsallis_torch.control.trajectory.problem import PathProblem, Stage, Trajectory

_MOST_COPIED = 8192  # Numbers in a path.


class Quadratic(NamedTuple):
    """A function's gradient and Hessian."""

    slope: Tensor
    curvature: Tensor


class Expansion(NamedTuple):
    """A problem near a path, in z = [x; u].

    Attributes:
        jacobians: (..., steps, 1 + k, m, m + n): [A B], then any channels of multiplicative noise.
        stage: the cost of each step, with the batch (..., steps).
        final: the cost of the last state.
        gaps: (..., steps, m): where the dynamics lead, less the path's next state. None is 0.
    """

    jacobians: Tensor
    stage: Quadratic
    final: Quadratic
    gaps: Tensor | None = None


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd refuses a tensor that was made in inference mode, but takes a copy of it."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def copied(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(copied, value))
            return value.clone() if isinstance(value, Tensor) and value.is_inference() else value

        return function(*copied(args), **{key: copied(value) for key, value in (kwargs or {}).items()})


@contextmanager
def _recording() -> Iterator[None]:
    """Let autograd work, in whatever mode the caller is."""
    copying = _CopyInferenceTensors() if torch.is_inference_mode_enabled() else nullcontext()
    with torch.inference_mode(False), torch.enable_grad(), copying:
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
    return point.detach().expand(count, *point.shape).clone().requires_grad_()


def _with_jacobian(
    function: Callable[[Tensor], Tensor], point: Tensor, outputs: int
) -> tuple[Tensor, Tensor]:
    """Return the values of a function that gives so many outputs for each row, and their Jacobian."""
    with _recording():
        copies = _copies(point, outputs if point.numel() <= _MOST_COPIED else 1)
        values = function(copies)
        if len(copies) == outputs:
            jacobian = gradient(values.diagonal(0, 0, -1), copies).movedim(0, -2)
        else:
            jacobian = torch.stack([gradient(values[..., row], copies)[0] for row in range(outputs)], -2)
    return values[0].detach(), jacobian


def slope(function: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """Return the gradient of a function that gives one number for each row of `point`."""
    with _recording():
        copy = _copies(point, 1)
        return gradient(function(copy), copy)[0]


def quadratic(function: Callable[[Tensor], Tensor], point: Tensor) -> Quadratic:
    """Return the derivatives of a function that gives one number for each row of `point`."""
    slopes, curvature = _with_jacobian(
        lambda z: gradient(function(z), z, create_graph=True), point, point.shape[-1]
    )
    # At a kink, such as that of a norm at 0, the slope may be defined where the curvature is not.
    curvature.nan_to_num_(0, 0, 0)
    return Quadratic(slopes, (curvature + curvature.mT).div_(2))


def stages(path: Trajectory) -> Tensor:
    """Return z = [x; u] at each step."""
    return torch.cat([path.x[..., :-1, :], path.u], -1)


def each_step(dynamics: Stage, z: Tensor, m: int) -> Tensor:
    """Return the next state of every step. The dynamics see time first, and then the batch."""
    z = z.movedim(-2, 0)
    return dynamics(z[..., :m], z[..., m:]).movedim(0, -2)


def linearise(dynamics: Stage, z: Tensor, m: int) -> tuple[Tensor, Tensor]:
    """Return the next state of every step, and its Jacobian [A B]."""
    return _with_jacobian(lambda z: each_step(dynamics, z, m), z, m)


def check_differentiable(dynamics: Stage, path: Trajectory) -> None:
    """Raise ValueError if autograd cannot follow the dynamics, which would then seem to ignore the action."""
    with _recording():
        x, u = (_copies(part[..., 0, :], 1) for part in path)
        if not dynamics(x, u).requires_grad:
            raise ValueError("dynamics gives no gradient; write it in torch, without NumPy or detach().")


def expand_final(problem: PathProblem, path: Trajectory) -> Quadratic:
    """Return the derivatives of the final cost."""
    last = path.x[..., -1, :]
    if problem.final_cost is None:
        return Quadratic(torch.zeros_like(last), last.new_zeros(*last.shape, last.shape[-1]))
    return quadratic(problem.final_cost, last)


def convex(cost: Quadratic) -> Quadratic:
    """Return the cost with each negative curvature turned positive, or the very same if it has none."""
    H = cost.curvature
    slack = 100 * torch.finfo(H.dtype).eps * H.abs().sum(-1) + torch.finfo(H.dtype).tiny ** 0.5
    bent = torch.linalg.cholesky_ex(H + slack.diag_embed()).info != 0
    if not bent.any():
        return cost
    # In float32, LAPACK may fail on entries that are nearly too small to hold.
    values, vectors = torch.linalg.eigh(H[bent].cpu().double())
    mended = vectors * values.abs()[:, None] @ vectors.mT
    return Quadratic(cost.slope, H.index_put((bent,), mended.to(H)) if bent.ndim else mended[0].to(H))
