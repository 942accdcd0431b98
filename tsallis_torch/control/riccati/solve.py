"""The stabilising solution of the Riccati equation with multiplicative noise."""

from typing import NamedTuple

from torch import Tensor

from tsallis_torch._common.arguments import TensorLike
from tsallis_torch.control.bellman import stationary_gain
from tsallis_torch.control.riccati.algebra import symmetric
from tsallis_torch.control.riccati.arrays import as_result, solving
from tsallis_torch.control.riccati.gradients import attach, eager
from tsallis_torch.control.riccati.inputs import Inputs, read_inputs
from tsallis_torch.control.riccati.newton import Equation, Iterate
from tsallis_torch.control.riccati.routes import find_solution


class RiccatiSolution(NamedTuple):
    """The solution of a Riccati equation.

    Attributes:
        P: The optimal cost is x'Px, (..., m, m).
        K: The optimal action is -Kx, (..., n, m).
        theta: The Q-function is z' theta z with z = [x; u], (..., m + n, m + n).
        residual: The norm of the difference of the two sides, over the norms of P and Q added, (...).
        iterations: The steps taken, for the whole batch.

    Examples:
        >>> from tsallis_torch import solve_riccati
        >>> best = solve_riccati(A=1, B=1, Q=1, R=1)
        >>> round(best.P.item(), 3), round(best.K.item(), 3)  # the golden ratio, and its inverse
        (1.618, 0.618)
    """

    P: Tensor
    K: Tensor
    theta: Tensor
    residual: Tensor
    iterations: int


@eager
def solve_riccati(
    A: TensorLike,
    B: TensorLike,
    Q: TensorLike,
    R: TensorLike,
    *,
    S: TensorLike = None,
    noise: TensorLike = None,
    gamma: float = 1.0,
) -> RiccatiSolution:
    """Return the gain u = -Kx that minimises E sum_t gamma^t (x'Qx + 2x'Su + u'Ru), and its cost.

    The system is x+ = Ax + Bu + sum_i w_i noise[i] [x; u], where the w_i are uncorrelated with mean 0 and
    variance 1. The solution is the stabilising one: gamma times its stability radius is below 1. Leading
    dimensions broadcast, and P, K and theta are differentiable in every matrix.

    Args:
        A: (..., m, m).
        B: (..., m, n). It may be flat if there is one state or one action.
        Q: The state cost, (..., m, m), symmetric; or its diagonal, or one number for the whole
            diagonal. It may be singular or indefinite.
        R: The action cost, (..., n, n), likewise. K is a minimum if theta's action block is positive
            definite, and otherwise a saddle point.
        S: The cross cost, (..., m, n).
        noise: The multiplicative noise channels, (..., k, m, m + n).
        gamma: The discount factor, in (0, 1].

    Raises:
        RiccatiError: If there is no stabilising solution.

    Examples:
        A cart whose pushes vary by 80% is pushed more gently than one with a sure actuator:

        >>> from tsallis_torch import solve_riccati
        >>> A, B = [[1.0, 0.5], [0.0, 1.0]], [0.0, 1.0]
        >>> solve_riccati(A, B, Q=1, R=0.1).K.round(decimals=2).tolist()
        [[0.72, 1.31]]
        >>> noise = [[[0.0, 0.0, 0.0], [0.0, 0.0, 0.8]]]
        >>> solve_riccati(A, B, Q=1, R=0.1, noise=noise).K.round(decimals=2).tolist()
        [[0.35, 0.78]]
    """
    inputs = read_inputs(gamma, A=A, B=B, Q=Q, R=R, S=S, noise=noise)
    equation = Equation(inputs.problem.maps, inputs.problem.cost)
    with solving(equation.maps):
        point, iterations = find_solution(equation, inputs.layout.locate)
    return as_solution(inputs, equation, point, iterations)


def as_solution(inputs: Inputs, equation: Equation, point: Iterate, iterations: int) -> RiccatiSolution:
    """Return the solution in the caller's shape and dtype, with gradients if they are wanted."""
    with solving(equation.maps):
        P, K = point.P, point.K
        theta = symmetric(equation.theta(point.P))
        residual = equation.residual(point)
    if inputs.tracked:
        equation = Equation(inputs.tracked.maps, symmetric(inputs.tracked.cost))
        P = attach(equation.maps, equation.cost, as_result(P))
        theta = symmetric(equation.theta(P))
        greedy = stationary_gain(theta[:, P.shape[-1] :])
        # Of several optimal gains, keep the one known to stabilise, and borrow only the derivative.
        K = as_result(K) + (greedy - greedy.detach())
    P, K, theta = map(inputs.layout.restore, ("P", "K", "theta"), (P, K, theta))
    return RiccatiSolution(P, K, theta, inputs.layout.restore("The residual", residual), iterations)
