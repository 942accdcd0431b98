"""Model predictive control: plan ahead at every step, and take the plan's first action."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import TensorLike, check_count, check_positive, check_seed
from tsallis_torch.control.limits import MOST_STEPS, Terms, half_range, read_terms
from tsallis_torch.control.riccati.gradients import eager
from tsallis_torch.control.trajectory import checks
from tsallis_torch.control.trajectory.problem import Functions, PathProblem, Stage, as_array
from tsallis_torch.control.trajectory.sampling import propose
from tsallis_torch.control.trajectory.search import Search
from tsallis_torch.entropy import QGaussian, check_q, optimal_covariance
from tsallis_torch.modules.dynamics import DynamicsEnsemble

_MOST_ITERATIONS = 10_000
_FIRST_ITERATIONS = 8
_EXTRA_ITERATIONS = 10  # The most that a call adds for a rough plan, under state limits or constraints.
_SAMPLING_PERIOD = 16  # Calls between random plans under those, which few such plans meet.
_TRUSTED_STEP = 0.01  # Under those, a step within this share of the plan's range needs no line search.
_CYCLE = 2**16  # The count of calls wraps round, so that float32 holds it.
_SPREAD = 0.1  # Under tau="auto", the noise's standard deviation over half the actions' range.


class MPC(nn.Module):
    """Maps a plant's state and its own last plan to an action and the next plan, on any torch model.

    A new MPC is in train mode, and explores: its action is drawn from a q-Gaussian around the plan's, and
    clipped to `limits` and `rate_limits`, so it may pass a limit on the states. After `.eval()`, a call
    depends only on its arguments and `seed`. The optimiser is that of `solve_trajectory`, and random plans
    propose other starts to it, which can leave a local minimum. Actions carry no gradient.

    Args:
        dynamics: Takes states (..., m) and actions (..., n) to the next states.
        cost: Takes whole plans, (..., steps, m) and (..., steps, n), to the cost of each step, (..., steps).
        steps: How many steps to look ahead.
        limits: (low, high) for the actions, as in `solve_trajectory`. Their range sets the size of the
            random changes; an action without both limits is taken to be of size 1.
        final_cost: Takes a plan's last state, (..., m), to its cost, (...).
        q: The entropic index of the exploration.
        tau: The weight of the entropy. "auto" explores by a twentieth of the actions' range.
        iterations: Of the optimiser, in each call. A first call does at least 8, and a call adds a few
            where they leave the plan far from obeying the dynamics and the limits.
        weights_q: The random plans are blended by the q-exponential of their cost, with this index, at
            most 1. Below 1, all but the best have weight 0.
        seed: Of the random changes.
        state_limits, constraints, move_cost, rate_limits: As in `solve_trajectory`.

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
    state_low: Tensor | None
    state_high: Tensor | None
    move_cost: Tensor | None
    rate_limits: Tensor | None

    def __init__(
        self,
        dynamics: Stage,
        cost: Stage,
        *,
        steps: int,
        limits: tuple[TensorLike, TensorLike] | None,
        final_cost: Stage | None = None,
        q: float = 0.8,
        tau: float | str = "auto",
        iterations: int = 1,
        weights_q: float = 0.5,
        seed: int = 0,
        state_limits: tuple[TensorLike, TensorLike] | None = None,
        constraints: Stage | None = None,
        move_cost: TensorLike = None,
        rate_limits: TensorLike = None,
    ) -> None:
        super().__init__()
        check_count("steps", steps, MOST_STEPS)
        check_positive("tau", tau, auto=True)
        check_count("iterations", iterations, _MOST_ITERATIONS)
        check_seed(seed)
        if not 0 <= weights_q <= 1:
            raise ValueError(f"weights_q={weights_q} is not usable; choose a number from 0 to 1.")
        terms = read_terms(limits, state_limits, move_cost, rate_limits)
        check_q(q, terms.low.shape[-1] if terms.low.ndim else 1)
        for name, value in terms._asdict().items():
            self.register_buffer(name, None if value is None else value.detach().clone())
        self.dynamics = dynamics
        self.cost = cost
        self.final_cost = final_cost
        self.constraints = constraints
        self.steps = int(steps)
        self.q = float(q)
        self.tau = tau if tau == "auto" else float(tau)
        self.iterations = int(iterations)
        self.weights_q = float(weights_q)
        self.seed = int(seed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle, which may come from a release that had limits only on the actions."""
        super().__setstate__(state)
        for name in Terms._fields:
            self._buffers.setdefault(name, None)
        if not hasattr(self, "constraints"):
            self.constraints = None

    def forward(
        self,
        x: TensorLike,
        state: Tensor | None = None,
        *,
        applied: TensorLike = None,
        reference: TensorLike = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the action, (..., n), and the state to pass next time.

        Args:
            x: the plant's state, (..., m). It takes the dtype of the module's parameters, if there are any.
            state: from the last call, with the batch's dimensions first. None starts afresh, and so does
                a row of the batch that is set to 0.
            applied: the action that the plant last got, (..., n), from which the first move is weighed and
                limited. The default is the last call's action. A first call without it moves freely.
            reference: numbers, such as a setpoint, that `cost` and `final_cost` get as their last argument.
        """
        if self.training:
            return self.explore(x, state, self._draw, applied=applied, reference=reference)
        u, _, state = self.plan(x, state, applied=applied, reference=reference)
        return u, state

    def explore(
        self,
        x: TensorLike,
        state: Tensor | None,
        draw: Callable[[Tensor, Tensor], Tensor],
        **given: TensorLike,
    ) -> tuple[Tensor, Tensor]:
        """Return draw(best action, `noise_factor` in float64), clipped to the limits, and the next state."""
        best, theta_uu, following = self.plan(x, state, **given)
        problem = self._recall(x, state, **given)[0]
        drawn = as_array(draw(best, self.noise_factor(theta_uu.double()))).reshape(-1, problem.n)
        u = problem.tensor(problem.clip(drawn, problem.data.first[0, :, : problem.n], 0)).view_as(best)
        following[..., -1, problem.m : problem.m + problem.n] = u
        return u, following

    def violation(self, state: Tensor) -> Tensor:
        """Return the most by which the plan in a call's `state` passes a limit or a constraint, (...).

        Examples:
            >>> import torch
            >>> from tsallis_torch import MPC
            >>> mpc = MPC(torch.add, lambda x, u: x[..., 0], steps=5, limits=(-1, 1), state_limits=(0, 2))
            >>> mpc.violation(mpc.eval()([[1.0], [3.5]])[1]).round(decimals=6).tolist()
            [0.0, 0.5]
        """
        return state[..., -1, -1]

    @eager
    @torch.no_grad()
    @np.errstate(all="ignore")
    def plan(
        self,
        x: TensorLike,
        state: Tensor | None = None,
        *,
        applied: TensorLike = None,
        reference: TensorLike = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the best first action, Theta's action block there, (..., n, n), and the next state."""
        # Each row of the state holds a planned state and action, the draws' mean and the calls so far.
        # The last row needs only the state, and holds the action that was taken and the plan's violation.
        checks.refuse_transforms()
        problem, state = self._recall(x, state, applied, reference)
        memory = as_array(problem.from_caller(state))
        m, n = problem.m, problem.n
        states, actions, mean = memory[..., :m], memory[..., m : m + n], memory[..., m + n : -1]
        calls = memory[0, :, -1].copy()
        z = problem.pack(states[1:], actions[:-1])
        if not calls.all():
            problem.check_shapes()
            z = np.where(calls[:, None] == 0, problem.held_still(), z)
        theta_uu = self._improve(problem, z, mean[:-1], calls)
        if not calls.all() and not self._is_learned:
            checks.check_derivatives(problem, z)

        u = problem.clip(z[0, :, -n:], z[0, :, :n], 0)
        z[-1, :, -n:], mean[-1] = z[-2, :, -n:], mean[-2]
        states[:], actions[:] = problem.split(z)
        memory[:-1] = memory[1:]  # A step later, with the last one repeated.
        actions[-1] = u
        memory[:-1, :, -1] = calls % _CYCLE + 1
        memory[-1, :, -1] = np.fmin(problem.violation(z), np.finfo(problem.dtype).max)  # Never a NaN.
        best, theta = (problem.tensor(part.reshape(problem.batch + part.shape[1:])) for part in (u, theta_uu))
        return best, theta, problem.to_caller(problem.tensor(memory))

    def _improve(
        self, problem: PathProblem, z: np.ndarray, mean: np.ndarray, calls: np.ndarray
    ) -> np.ndarray:
        """Improve the plans z and the draws' mean in place, and return Theta's first action block."""
        # Without limits on the states, the rollouts of every round test its step.
        search = Search(problem, z, _TRUSTED_STEP if problem.has_state_limits else np.inf)
        due = calls % (_SAMPLING_PERIOD if problem.has_state_limits else 1) == 0
        rounds = np.where(calls == 0, max(self.iterations, _FIRST_ITERATIONS), self.iterations)
        done = 0
        while (rounds > done).any():
            search.iterate((rounds > done) & ~search.settled)
            rounds[search.stuck] = max(self.iterations, _FIRST_ITERATIONS)  # Its plan will be a new one.
            if not done:  # Later Hessians may hold a penalty on the active limits.
                theta_uu = search.theta_uu / 2
            if (sampled := (rounds > done) & (due | search.stuck)).any():
                generator = np.random.default_rng([self.seed, int(calls.max()), done])
                mean[:] = propose(search, sampled, mean, generator, self.weights_q)
            done += 1
        for _ in range(_EXTRA_ITERATIONS if problem.has_state_limits else 0):
            if not search.rough.any():
                break
            search.unjam(search.rough)
            search.iterate(search.rough)
        if search.stuck.any():
            checks.check_path(problem, search.roll_out())
        return theta_uu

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
        shape = (*diagonal.shape[:-1], self.steps, diagonal.shape[-1])
        reach = half_range(self.low, self.high).to(diagonal).expand(shape)[..., 0, :]
        size = (factor.norm(dim=-1) / reach).nan_to_num(0, 0).square().mean(-1).sqrt()
        return (factor * (_SPREAD / size)[..., None, None]).nan_to_num(0, 0, 0).to(theta_uu)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, q={self.q}, tau={self.tau}"

    def _draw(self, u: Tensor, factor: Tensor) -> Tensor:
        standard = QGaussian(torch.zeros_like(u), torch.eye(u.shape[-1]).to(u), q=self.q)
        return u + (factor.to(u) @ standard.sample()[..., None])[..., 0]

    @property
    def _is_learned(self) -> bool:
        """Whether every function is that of a model from `fit_dynamics`."""
        model = self.dynamics
        if not isinstance(model, DynamicsEnsemble) or self.constraints is not None:
            return False
        return self.cost == model.cost and self.final_cost in (None, model.final_cost)

    @eager
    def _recall(
        self, x: TensorLike, state: Tensor | None, applied: TensorLike = None, reference: TensorLike = None
    ) -> tuple[PathProblem, Tensor]:
        """Return this call's problem, and its state, checked."""
        x = checks.read_start(x, like=next(self.parameters(), None)).detach()
        applied = None if applied is None else checks.read_like("applied", applied, x)
        reference = None if reference is None else checks.read_like("reference", reference, x)
        functions = Functions(self.dynamics, self.cost, self.final_cost, self.constraints, reference)
        functions.for_mpc = True
        if type(self.dynamics) is DynamicsEnsemble and self.constraints is None:
            functions.jacobians = self.dynamics.jacobians
        terms = Terms(*(getattr(self, name) for name in Terms._fields))
        m = x.shape[-1]
        if state is None:
            n = checks.count_actions(functions, x, self.steps, terms, applied)
            state = x.new_zeros(*x.shape[:-1], self.steps + 1, m + 2 * n + 1)
        state = checks.read_like("state", state, x)
        n, odd = divmod(state.shape[-1] - m - 1, 2) if state.ndim else (0, 0)
        if state.shape[:-1] != (*x.shape[:-1], self.steps + 1) or n < 1 or odd:
            raise ValueError(
                f"state has shape {tuple(state.shape)}, which does not fit x of shape {tuple(x.shape)}; pass "
                "the state that the last call returned for this batch, or None."
            )
        follows = None
        if applied is None:  # The last call's action stands in, where there was a last call.
            applied, follows = state[..., -1, m : m + n], state[..., 0, -1] != 0
        return PathProblem(functions, terms, x, (*x.shape[:-1], self.steps, n), applied, follows), state
