"""Derivatives of a solution by the implicit function theorem.

The optimal gain is stationary, so to first order P moves as the cost of a fixed gain does. Every
derivative is then one Stein equation in the closed loop, whatever it took to find P.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from tsallis_torch.control.bellman import backup, lift, stationary_gain

from .algebra import close_cost, close_loop, symmetric
from .arrays import as_result, for_solving, solving
from .stein import solve_stein

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager(solver: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep torch.compile out of a solver, whose branches on the data would recompile without end."""

    @wraps(solver)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # Disabling up front would load the compiler with the package.
        return (torch.compiler.disable(solver) if torch.compiler.is_compiling() else solver)(*args, **kwargs)

    return run


def is_tracked(*tensors: Tensor) -> bool:
    """Return whether autograd, in either mode, follows any of the tensors."""
    return any(value.requires_grad or forward_ad.unpack_dual(value).tangent is not None for value in tensors)


def attach(maps: Tensor, cost: Tensor, P: Tensor) -> Tensor:
    """Return P as a differentiable function of the Riccati equation that it solves.

    A Stein equation is a Riccati equation with no actions: pass its loop and its W.
    """
    return _Solution.apply(maps, cost, P)


class _Solution(torch.autograd.Function):
    """The derivatives call the function itself, with no P given, so they can be differentiated again."""

    @staticmethod
    def forward(maps: Tensor, cost: Tensor, P: Tensor | None) -> Tensor:
        if P is not None:
            return P.clone()
        try:
            loop, step_cost = for_solving((maps, cost), maps.shape[2], 0, maps.shape[1] > 1)
        except RuntimeError:  # The gradients of autograd's is_grads_batched cannot be detached.
            return solve_stein(maps, cost)
        with solving(loop):
            X = solve_stein(loop, step_cost)
        return as_result(X)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2], output)
        ctx.save_for_forward(*inputs[:2], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        maps, cost, P = ctx.saved_tensors
        K = _gain(maps, cost, P)
        states = _Solution.apply(close_loop(maps, K).mT, symmetric(grad), None)  # The adjoint equation.
        Z = lift(K)
        moments = Z @ states @ Z.mT
        return 2 * P.unsqueeze(1) @ maps @ moments.unsqueeze(1), moments, None

    @staticmethod
    def jvp(ctx: Any, d_maps: Tensor, d_cost: Tensor, _: Tensor | None) -> Tensor:
        maps, cost, P = ctx.saved_tensors
        K = _gain(maps, cost, P)
        d_theta = d_cost + 2 * (maps.mT @ P.unsqueeze(1) @ d_maps).sum(1)
        return _Solution.apply(close_loop(maps, K), close_cost(symmetric(d_theta), K), None)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Tensor | None) -> tuple[Tensor, int]:
        def merge(value: Tensor, dim: int | None) -> Tensor:
            value = value.expand(info.batch_size, *value.shape) if dim is None else value.movedim(dim, 0)
            return value.flatten(0, 1)

        merged = [
            None if value is None else merge(value, dim) for value, dim in zip(inputs, dims, strict=True)
        ]
        return _Solution.apply(*merged).unflatten(0, (info.batch_size, -1)), 0


def _gain(maps: Tensor, cost: Tensor, P: Tensor) -> Tensor:
    m = P.shape[-1]
    return P[:, :0] if cost.shape[-1] == m else stationary_gain(backup(P, maps, cost)[:, m:])
