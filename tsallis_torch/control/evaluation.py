"""The cost x'Px + c of a given policy."""

import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, check_gamma
from tsallis_torch.entropy import QGaussian, optimal_covariance
from tsallis_torch.entropy.matrices import widen

from .riccati.algebra import close_cost, close_loop, epsilon, norm, pull_back, symmetric
from .riccati.arrays import Array, as_result, as_tensor, solving
from .riccati.gradients import attach, eager
from .riccati.inputs import Problem, first, read_matrices, read_problem
from .riccati.stein import is_stable, proves_stable, solve_stein
from .stability import loop_radius


class InfiniteCostError(ValueError):
    """The gain does not stabilise the discounted system: gamma times its stability radius is not below 1.

    Examples:
        >>> from tsallis_torch import InfiniteCostError, evaluate_gain
        >>> try:
        ...     evaluate_gain(K=0.5, A=2, B=1, Q=1, R=1)  # The state still grows by half in each step.
        ... except InfiniteCostError:
        ...     print("unstable")
        unstable
    """


@eager
def evaluate_gain(
    K: TensorLike,
    A: TensorLike,
    B: TensorLike,
    Q: TensorLike,
    R: TensorLike,
    *,
    S: TensorLike = None,
    noise: TensorLike = None,
    gamma: float = 1.0,
) -> Tensor:
    """Return the P, (..., m, m), for which x'Px is the discounted cost of u = -Kx from x.

    K is (..., n, m); `solve_riccati` describes the other arguments. Leading dimensions broadcast, and P
    is differentiable in every matrix.

    Raises:
        InfiniteCostError: If gamma times the gain's stability radius is not below 1.

    Examples:
        With no control, a state that halves in each step costs 1 + 1/4 + 1/16 + ... in all:

        >>> from tsallis_torch import evaluate_gain
        >>> round(evaluate_gain(K=0, A=0.5, B=1, Q=1, R=1).item(), 3)
        1.333
    """
    problem = read_problem(gamma, A=A, B=B, Q=Q, R=R, S=S, noise=noise, K=K)
    with solving(problem.maps):
        P = gain_cost(problem)
    if problem.tracked:
        P = attach(*_closed(problem.tracked), as_result(P))
    return problem.layout.restore("P", P)


def _closed(problem: Problem[Array]) -> tuple[Array, Array]:
    """Return the closed loop and its cost for one step."""
    return close_loop(problem.maps, problem.K), symmetric(close_cost(problem.cost, problem.K))


def gain_cost(problem: Problem[Array]) -> Array:
    """Return the cost matrix of each gain, or raise for the first whose loop is not stable."""
    loop, W = _closed(problem)
    P = solve_stein(loop, W)
    moved = pull_back(loop, P)
    stable = proves_stable(P, P - moved)
    defect = norm(W + moved - P)
    size = norm(W) + norm(P)
    if (stable & (defect <= 1e-10 * size)).all():  # The usual case: P itself proves stability.
        return P
    stable[~stable] = is_stable(loop[~stable])
    # Even the exact P leaves a defect of round-off times the square of the loop's size.
    allowed = (1e-10 + 1e3 * epsilon(P) * (loop**2).sum((1, 2, 3))).clip(max=1e-3)
    good = stable & (defect <= allowed * size)
    if good.all():
        return P
    entry = first(~good)
    where = problem.layout.locate(entry)
    radius = float(loop_radius(as_tensor(loop)[entry : entry + 1]))
    if radius < 1 - 1e-9:  # Stable by more than the radius's own error.
        raise ValueError(
            f"The cost of K{where} is finite but lost in round-off: the closed loop grows too much before "
            "it decays. Use better conditioned coordinates."
        )
    raise InfiniteCostError(
        f"K has infinite cost{where}: gamma times its stability radius is {radius:.6g}, and must be below 1. "
        "Use a stabilising gain or a smaller gamma."
    )


def cost_constant(
    P: TensorLike,
    theta: TensorLike,
    *,
    gamma: float,
    q: float,
    tau: float,
    covariance: TensorLike = None,
    additive_cov: TensorLike = None,
) -> Tensor:
    """Return the c of the cost x'Px + c: what exploring and additive noise add, less the entropy bonus.

        c = (tr(covariance theta_uu) - tau H_q + gamma tr(P additive_cov)) / (1 - gamma)

    Args:
        P: The cost matrix of the policy's gain, (..., m, m).
        theta: Its Q-function matrix, (..., m + n, m + n).
        gamma: The discount factor, below 1.
        q: The entropic index of the q-Gaussian policy.
        tau: The weight of the entropy; 0 for none.
        covariance: The policy's covariance, (..., n, n). The default is the optimal one: zero if tau is 0.
        additive_cov: The covariance of the additive noise, (..., m, m).

    Examples:
        With no entropy, only the additive noise counts:

        >>> from tsallis_torch import cost_constant, solve_riccati
        >>> best = solve_riccati(A=0, B=1, Q=1, R=1, gamma=0.9)
        >>> round(cost_constant(best.P, best.theta, gamma=0.9, q=0.8, tau=0, additive_cov=1).item(), 3)
        9.0
    """
    check_gamma(gamma)
    if gamma == 1:
        raise ValueError("gamma=1 adds the same cost at every step for ever; choose gamma below 1.")
    if not 0 <= tau < torch.inf:
        raise ValueError(f"tau={tau} is no weight for the entropy; choose a finite tau of 0 or more.")
    given, layout = read_matrices(P=P, theta=theta, covariance=covariance, additive_cov=additive_cov)
    given = {name: widen(value) for name, value in given.items()}
    m = given["P"].shape[-1]
    theta_uu = given["theta"][..., m:, m:]
    per_step = theta_uu.new_zeros(layout.shape)

    spread = given.get("covariance")
    if tau > 0:
        spread = optimal_covariance(theta_uu, q=q, tau=tau) if spread is None else spread
        policy = QGaussian(spread.new_zeros(spread.shape[-1]), covariance_matrix=spread, q=q)
        per_step = per_step - tau * policy.q_entropy()
    if spread is not None:
        per_step = per_step + (spread * theta_uu).sum((-2, -1))
    if "additive_cov" in given:
        per_step = per_step + gamma * (given["P"] * given["additive_cov"]).sum((-2, -1))
    return layout.cast("The constant", per_step / (1 - gamma))
