"""Model predictive control: plan ahead at every step, and take the plan's first action."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import (
    TensorLike,
    as_tensors,
    check_count,
    check_finite,
    check_positive,
    check_seed,
)
from tsallis_torch.control.limits import half_range, read_limits
from tsallis_torch.control.riccati.gradients import eager
from tsallis_torch.control.trajectory.problem import (
    Final,
    PathProblem,
    Stage,
    Trajectory,
    count_actions,
    first_plan,
    read_start,
)
from tsallis_torch.entropy import QGaussian, check_q, optimal_covariance
from tsallis_torch.modules._planning import Proposal, improve

_FIRST_ITERATIONS = 8
_SPREAD = 0.1  # Under tau="auto", the noise's standard deviation over half the actions' range.
_CYCLE = 2**16  # The count of calls wraps round, so that float32 holds it.


class MPC(nn.Module):
    """Maps a plant's state and its own last plan to an action and the next plan, on any torch model.

    Each iteration improves the plan by a Riccati sweep, and tries random changes to it, which can leave a
    local minimum. In eval mode a call depends only on its arguments and `seed`. In train mode the action is
    drawn from a q-Gaussian around the plan's, and clipped to the limits. Actions carry no gradient: for
    that, use `solve_trajectory`.

    Args:
        dynamics: Takes states (..., m) and actions (..., n) to the next states.
        cost: Takes whole plans, (..., steps, m) and (..., steps, n), to the cost of each step, (..., steps).
        steps: How many steps to look ahead.
        limits: (low, high) for the actions, as in `solve_trajectory`. Their range sets the size of the
            random changes; an action without both limits is taken to be of size 1.
        final_cost: Takes a plan's last state, (..., m), to its cost, (...).
        q: The entropic index of the exploration.
        tau: The weight of the entropy. "auto" explores by a twentieth of the actions' range.
        iterations: Of the search, in each call. A first call does at least 8.
        weights_q: The random plans are blended by the q-exponential of their cost, with this index, at
            most 1. Below 1, all but the best have weight 0.
        seed: Of the random changes.

    Examples:
        >>> import torch
        >>> from tsallis_torch import MPC
        >>> def dynamics(x, u):
        ...     return x + 0.5 * (x.sin() + u)
        >>> mpc = MPC(dynamics, lambda x, u: (x * x + u * u).sum(-1), steps=10, limits=(-1.5, 1.5)).eval()
        >>> x, state = torch.tensor([1.0]), None
        >>> for _ in range(20):
        ...     u, state = mpc(x, state)
        ...     x = dynamics(x, u)
        >>> abs(x.item()) < 1e-3
        True
    """

    low: Tensor
    high: Tensor

    def __init__(
        self,
        dynamics: Stage,
        cost: Stage,
        *,
        steps: int,
        limits: tuple[TensorLike, TensorLike] | None,
        final_cost: Final | None = None,
        q: float = 0.8,
        tau: float | str = "auto",
        iterations: int = 1,
        weights_q: float = 0.5,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_count("steps", steps)
        check_positive("tau", tau, auto=True)
        check_count("iterations", iterations)
        check_seed(seed)
        if not 0 <= weights_q <= 1:
            raise ValueError(f"weights_q={weights_q} is not usable; choose a number from 0 to 1.")
        low, high = read_limits(limits)
        check_q(q, low.shape[-1] if low.ndim else 1)
        self.register_buffer("low", low.detach().clone())
        self.register_buffer("high", high.detach().clone())
        self.dynamics = dynamics
        self.cost = cost
        self.final_cost = final_cost
        self.steps = int(steps)
        self.q = float(q)
        self.tau = tau if tau == "auto" else float(tau)
        self.iterations = int(iterations)
        self.weights_q = float(weights_q)
        self.seed = int(seed)

    def forward(self, x: TensorLike, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the action, (..., n), and the state to pass next time.

        Args:
            x: the plant's state, (..., m). It takes the dtype of the module's parameters, if there are any.
            state: from the last call, with the batch's dimensions first. None starts afresh, and so does
                a row of the batch that is set to 0.
        """
        if self.training:
            return self.explore(x, state, self._draw)
        u, _, state = self.plan(x, state)
        return u, state

    def explore(
        self, x: TensorLike, state: Tensor | None, draw: Callable[[Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return draw(best action, `noise_factor` in float64), clipped to the limits, and the next state."""
        u, theta_uu, state = self.plan(x, state)
        u = draw(u, self.noise_factor(theta_uu.double()))
        return u.clamp(self._first_step(self.low, u), self._first_step(self.high, u)), state

    @eager
    @torch.no_grad()
    def plan(self, x: TensorLike, state: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Return the best first action, Theta's action block there, (..., n, n), and the next state."""
        x = read_start(x, like=next(self.parameters(), None))
        problem = PathProblem(self.dynamics, self.cost, self.final_cost, self.low.to(x), self.high.to(x))
        plan, calls = self._recall(problem, x, state)
        iterations = self.iterations if calls.all() else max(self.iterations, _FIRST_ITERATIONS)
        generator = torch.Generator().manual_seed(hash((self.seed, int(calls.max()))))
        for _ in range(iterations):
            plan, hessian = improve(problem, x, plan, generator, self.weights_q)
        return plan.path.u[..., 0, :].clone(), hessian / 2, _advanced(plan, calls)

    def noise_factor(self, theta_uu: Tensor) -> Tensor:
        """Return the Cholesky factor of the exploration's covariance, a multiple of theta_uu's inverse."""
        theta = theta_uu.double().nan_to_num(0, 0, 0)
        diagonal = theta.diagonal(0, -2, -1)
        # An action that changes no cost, and rounding, must leave the matrix definite.
        theta = theta + (1e-5 * diagonal.abs() + 1e-30).diag_embed()
        if self.tau != "auto":
            covariance = optimal_covariance(theta, q=self.q, tau=float(self.tau))
            return torch.linalg.cholesky(covariance).to(theta_uu)
        factor = torch.linalg.cholesky_ex(torch.linalg.inv_ex(theta)[0])[0]
        reach = self._first_step(half_range(self.low, self.high), diagonal)
        size = (factor.norm(dim=-1) / reach).nan_to_num(0, 0).square().mean(-1).sqrt()
        return (factor * (_SPREAD / size)[..., None, None]).nan_to_num(0, 0, 0).to(theta_uu)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, q={self.q}, tau={self.tau}"

    def _draw(self, u: Tensor, factor: Tensor) -> Tensor:
        standard = QGaussian(torch.zeros_like(u), torch.eye(u.shape[-1]).to(u), q=self.q)
        return u + (factor.to(u) @ standard.sample()[..., None])[..., 0]

    def _first_step(self, limit: Tensor, u: Tensor) -> Tensor:
        return limit.to(u).expand(*u.shape[:-1], self.steps, u.shape[-1])[..., 0, :]

    def _recall(self, problem: PathProblem, x: Tensor, state: Tensor | None) -> tuple[Proposal, Tensor]:
        """Return the plan in `state` and the calls so far. A new plan is to stay at x with no action."""
        m = x.shape[-1]
        if state is None:
            n = count_actions(self.dynamics, self.cost, x, self.steps, problem.low)
            state = x.new_zeros(*x.shape[:-1], self.steps + 1, m + 2 * n + 1)
        state = as_tensors(state=state)[0].to(x)
        n, odd = divmod(state.shape[-1] - m - 1, 2) if state.ndim else (0, 0)
        if state.shape[:-1] != (*x.shape[:-1], self.steps + 1) or n < 1 or odd:
            raise ValueError(
                f"state has shape {tuple(state.shape)}, which does not fit x of shape {tuple(x.shape)}; pass "
                "the state that the last call returned for this batch, or None."
            )
        check_finite("state", state)
        states, actions, rival, calls = state.split([m, n, n, 1], -1)
        calls = calls[..., :1, :]
        actions = actions[..., :-1, :]
        if not calls.all():
            problem.check_shapes(first_plan(x, actions, problem.low, self.steps))
            states = states.where(calls != 0, x.unsqueeze(-2))
        return Proposal(
            Trajectory(states, actions.clamp(problem.low, problem.high)), rival[..., :-1, :]
        ), calls


def _advanced(plan: Proposal, calls: Tensor) -> Tensor:
    """Return the plan a step later. Each row holds a state, an action, the rival's, and the calls so far."""
    rows = plan.path.x.shape[-2]
    later = torch.arange(1, rows + 1, device=calls.device)
    parts = [part[..., later.clamp(max=part.shape[-2] - 1), :] for part in (*plan.path, plan.rival)]
    return torch.cat([*parts, (calls % _CYCLE + 1).expand(*calls.shape[:-2], rows, 1)], -1)
