"""The best actions over a finite horizon, for any differentiable dynamics and cost."""

from typing import NamedTuple

import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_count, check_finite
from tsallis_torch.control.limits import read_limits
from tsallis_torch.control.riccati.gradients import eager
from tsallis_torch.control.trajectory.derivatives import check_differentiable
from tsallis_torch.control.trajectory.implicit import attach, needs_gradient
from tsallis_torch.control.trajectory.problem import (
    Final,
    PathProblem,
    Stage,
    count_actions,
    first_plan,
    read_start,
)
from tsallis_torch.control.trajectory.reuse import Derivatives
from tsallis_torch.control.trajectory.search import find_steps, search


class TrajectorySolution(NamedTuple):
    """The best path that `solve_trajectory` found.

    Attributes:
        x: The states, (..., steps + 1, m), from the start on.
        u: The actions, (..., steps, n).
        K: The gains, (..., steps, n, m). From a state near x_t, the best action is near
            u_t - K_t (state - x_t). An action that a limit holds has gain 0. They carry no gradient.
        cost: The total cost, (...).
        converged: Whether the path is a local minimum, to within rounding, (...). If not, it is the best
            that was found, and its gradients are not to be trusted.

    Examples:
        >>> from tsallis_torch import solve_trajectory
        >>> best = solve_trajectory(lambda x, u: x + u, lambda x, u: (x * x + u * u).sum(-1), [1.0], steps=2)
        >>> best.x.shape, best.K.shape, round(best.cost.item(), 6)
        (torch.Size([3, 1]), torch.Size([2, 1, 1]), 1.5)
    """

    x: Tensor
    u: Tensor
    K: Tensor
    cost: Tensor
    converged: Tensor


@eager
def solve_trajectory(
    dynamics: Stage,
    cost: Stage,
    x: TensorLike,
    *,
    steps: int,
    limits: tuple[TensorLike, TensorLike] | None = None,
    final_cost: Final | None = None,
    actions: TensorLike = None,
) -> TrajectorySolution:
    """Return the actions that minimise the sum of cost(x_t, u_t) for t < steps, plus final_cost(x_steps).

    The minimum is a local one, reached from the first guess. The states, actions and cost can be
    differentiated once: in `x`, in the limits, and in any tensor that the three functions use.

    Args:
        dynamics: Takes states (..., m) and actions (..., n) to the next states.
        cost: Takes whole trajectories, (..., steps, m) and (..., steps, n), to the cost of each step,
            (..., steps). It may vary with time, but a step's cost must depend on that step alone.
        x: The start, (..., m). Leading dimensions are a batch of problems. It sets the dtype and the device.
        steps: The number of actions.
        limits: (low, high) for the actions. Each is a number, one for each action, anything else that
            broadcasts to (..., steps, n), or None for no limit.
        final_cost: Takes the last states, (..., m), to their cost, (...).
        actions: A first guess, (..., steps, n). The default is 0, clipped to the limits. If neither this
            nor the limits show n, it is the fewest actions that the functions accept.

    Raises:
        ValueError: If a shape is wrong, autograd cannot follow the dynamics, or the first guess leads to a
            state or a cost that is not finite.

    Examples:
        >>> import torch
        >>> from tsallis_torch import solve_trajectory
        >>> def dynamics(x, u):
        ...     return x + 0.5 * (x.sin() + u)
        >>> def cost(x, u):
        ...     return (x.square() + 0.1 * u.square()).sum(-1)
        >>> best = solve_trajectory(dynamics, cost, torch.tensor([1.0]), steps=10, limits=(-1.5, 1.5))
        >>> bool(best.converged), best.u[0].item(), abs(best.x[-2].item()) < 1e-3
        (True, -1.5, True)
    """
    check_count("steps", steps)
    start = read_start(x, like=None if isinstance(x, Tensor) else actions)
    low, high = (end.to(start) for end in read_limits(limits))
    with torch.no_grad():
        if actions is None:
            guess = start.new_zeros(steps, count_actions(dynamics, cost, start, steps, low))
        else:
            guess = as_tensors(actions=actions)[0].to(start)
            check_finite("actions", guess)
        first = first_plan(start.detach(), guess.detach(), low, steps)
        problem = PathProblem(dynamics, cost, final_cost, low, high)
        problem.check_shapes(first)
        path = problem.roll_out(first.x[..., 0, :], first)
        problem.check_finite(path)
        check_differentiable(dynamics, path)
        path, K, converged = search(problem, path)

    start = start.expand_as(path.x[..., 0, :])
    if needs_gradient(problem, start, path):
        with torch.no_grad():
            last = find_steps(Derivatives(problem, path), path)
        path = attach(
            problem, start, path, last.model, last.cautious.value.slope[..., 1:, :], last.cautious.free
        )
    return TrajectorySolution(*path, K, problem.terms(path).sum(-1), converged)
