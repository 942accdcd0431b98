"""A caller's dynamics, costs and limits: checked once, then rolled out and added up.

States are (..., *batch, steps + 1, m) and actions (..., *batch, steps, n). Axes of our own, for candidates
or for derivatives, always go in front, so a function may hold a parameter for each problem of the batch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite
from tsallis_torch._common.warnings import warn

Stage = Callable[[Tensor, Tensor], Tensor]
Final = Callable[[Tensor], Tensor]

_MOST_ACTIONS_TRIED = 64
_SAY_ACTIONS = "give each action its own limits, or pass a first guess as actions="


class Trajectory(NamedTuple):
    """States, and the actions between them."""

    x: Tensor
    u: Tensor

    def pick(self, index: Tensor) -> "Trajectory":
        """Return, for each problem, the candidate along the first axis that `index` names."""
        at = index[None, ..., None, None]
        return Trajectory(*(part.gather(0, at.expand(1, *part.shape[1:]))[0] for part in self))


@dataclass(frozen=True)
class PathProblem:
    """What to minimise. `low` and `high` broadcast with the actions."""

    dynamics: Stage
    cost: Stage
    final_cost: Final | None
    low: Tensor
    high: Tensor

    def roll_out(self, start: Tensor, plan: Trajectory, K: Tensor | None = None) -> Trajectory:
        """Return the path from `start` under the actions plan.u - K (x - plan.x), clipped to the limits."""
        shape = plan.u.shape
        low, high = (end.expand(shape).unbind(-2) for end in (self.low, self.high))
        states = [start.expand(*shape[:-2], -1)]
        actions = []
        if K is not None:
            gains = K.unbind(-3)
            planned = plan.x.unbind(-2)
        for t, u in enumerate(plan.u.unbind(-2)):
            if K is not None:
                u = u + torch.linalg.vecdot(gains[t], (planned[t] - states[t]).unsqueeze(-2))
            actions.append(u.clamp(low[t], high[t]))
            states.append(self.dynamics(states[t], actions[t]))
        return Trajectory(torch.stack(states, -2), torch.stack(actions, -2))

    def terms(self, path: Trajectory) -> Tensor:
        """Return the cost of each step, followed by the final cost if there is one."""
        costs = self.cost(path.x[..., :-1, :], path.u)
        if self.final_cost is None:
            return costs
        return torch.cat([costs, self.final_cost(path.x[..., -1, :])[..., None]], -1)

    def total(self, path: Trajectory) -> Tensor:
        """Return the cost of each candidate, which is infinite if the candidate is not finite."""
        total = self.terms(path).sum(-1)
        return total.where((total + path.x.sum((-2, -1))).isfinite(), math.inf)

    def check_shapes(self, path: Trajectory) -> None:
        """Raise ValueError unless the functions keep leading dimensions, and give what they should."""
        # One more axis, as the solver will add. Its length matches no other, so no mix-up broadcasts.
        extra = min(set(range(2, path.x.ndim + 6)) - {*path.x.shape, *path.u.shape})
        x, u = (part.expand(extra, *part.shape) for part in path)
        _check_call("dynamics", self.dynamics, (x[..., 0, :], u[..., 0, :]), x[..., 0, :].shape)
        _check_call("cost", self.cost, (x[..., :-1, :], u), u.shape[:-1])
        if self.final_cost is not None:
            _check_call("final_cost", self.final_cost, (x[..., -1, :],), x.shape[:-2])

    def check_finite(self, path: Trajectory) -> None:
        """Raise ValueError, naming the first step at fault, unless the path and its cost are finite."""
        for name, finite in (
            ("dynamics", path.x[..., 1:, :].isfinite().all(-1)),
            ("cost", self.terms(path).isfinite()),
        ):
            if finite.all():
                continue
            *problem, step = (~finite).nonzero()[0].tolist()
            where = f" of problem {problem}" if problem else ""
            raise ValueError(
                f"{'final_cost' if step == path.u.shape[-2] else name} is not finite (a NaN or an infinity) "
                f"at step {step}{where}, where x={path.x[*problem, step].tolist()}. Mend it or, if the "
                "states blow up, take fewer steps or start from actions that keep them finite."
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
    if result.shape != shape:
        raise ValueError(
            f"{name} returned shape {tuple(result.shape)} for {given}, not {tuple(shape)}. {remedy}"
        )
    if name == "dynamics" and result.dtype != inputs[0].dtype:
        raise ValueError(f"dynamics returned {result.dtype} for x in {inputs[0].dtype}; use one dtype.")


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


def first_plan(start: Tensor, guess: Tensor, low: Tensor, steps: int) -> Trajectory:
    """Return the start at every step, and the first guess, with the whole batch's shape."""
    if guess.ndim < 2 or guess.shape[-2] != steps or not guess.shape[-1]:
        raise ValueError(f"actions has shape {tuple(guess.shape)}; pass (..., {steps}, n) for steps={steps}.")
    try:
        guess = guess + torch.zeros_like(start[..., :1, None])
        low.expand_as(guess)
    except RuntimeError:
        raise ValueError(
            f"x has shape {tuple(start.shape)}, the actions {tuple(guess.shape)} and the limits "
            f"{tuple(low.shape)}; pass (..., m), (..., steps, n), and limits that broadcast to the actions."
        ) from None
    return Trajectory(start.unsqueeze(-2).expand(*guess.shape[:-2], steps + 1, -1), guess)


def count_actions(dynamics: Stage, cost: Stage, x: Tensor, steps: int, low: Tensor) -> int:
    """Return how many actions there are: as the dynamics or the limits say, or else as few as work."""
    if isinstance(known := getattr(dynamics, "action_dim", None), int):
        return known
    if low.ndim:
        return low.shape[-1]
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
