"""The two textbook iterations, for study and comparison. `solve_riccati` is faster and needs less."""

from tsallis_torch._common.arguments import TensorLike
from tsallis_torch.control.evaluation import gain_cost
from tsallis_torch.control.riccati.algebra import norm, symmetric
from tsallis_torch.control.riccati.arrays import Array, namespace, solving
from tsallis_torch.control.riccati.gradients import eager
from tsallis_torch.control.riccati.inputs import BatchLayout, first, read_problem
from tsallis_torch.control.riccati.newton import PATIENT, Equation, confirm, refine
from tsallis_torch.control.riccati.solve import RiccatiError, RiccatiSolution, as_solution


@eager
def policy_iteration(
    K: TensorLike,
    A: TensorLike,
    B: TensorLike,
    Q: TensorLike,
    R: TensorLike,
    *,
    S: TensorLike = None,
    noise: TensorLike = None,
    gamma: float = 1.0,
) -> RiccatiSolution:
    """Evaluate the gain and take the greedy one, from K, (..., n, m), until it settles (Hewer, 1971).

    The other arguments and the result are those of `solve_riccati`.

    Raises:
        InfiniteCostError: If the first gain has infinite cost.
        RiccatiError: If the gains do not reach the stabilising solution.

    Examples:
        >>> from tsallis_torch import policy_iteration
        >>> round(policy_iteration(K=1, A=1, B=1, Q=1, R=1).K.item(), 3)
        0.618
    """
    problem = read_problem(gamma, A=A, B=B, Q=Q, R=R, S=S, noise=noise, K=K)
    equation = Equation(problem.maps, problem.cost)
    with solving(equation.maps):
        point, solved, steps = refine(equation, equation.at(gain_cost(problem)), PATIENT)
    _require(solved, problem.layout, "Policy iteration did not reach a stabilising solution")
    return as_solution(problem, equation, point, steps + 1)


@eager
def value_iteration(
    A: TensorLike,
    B: TensorLike,
    Q: TensorLike,
    R: TensorLike,
    *,
    S: TensorLike = None,
    noise: TensorLike = None,
    gamma: float = 1.0,
    tolerance: float = 1e-12,
    max_iterations: int = 100_000,
) -> RiccatiSolution:
    """Lengthen the horizon one step at a time, from P = 0, until the residual is within `tolerance`.

    The other arguments and the result are those of `solve_riccati`.

    Raises:
        RiccatiError: If the cost diverges, needs over `max_iterations` steps, or settles on a gain that
            does not stabilise, as it does when the cost is blind to an unstable mode.

    Examples:
        >>> from tsallis_torch import value_iteration
        >>> round(value_iteration(A=1, B=1, Q=1, R=1).K.item(), 3)
        0.618
    """
    if not tolerance > 0:
        raise ValueError(f"tolerance={tolerance} cannot be reached; choose one above 0.")
    problem = read_problem(gamma, A=A, B=B, Q=Q, R=R, S=S, noise=noise)
    equation = Equation(problem.maps, problem.cost)
    xp = namespace(equation.maps)
    m = equation.maps.shape[2]
    with solving(equation.maps):
        point = equation.at(xp.zeros_like(equation.cost[:, :m, :m]))
        steps = 0
        while ((residual := equation.residual(point)) > tolerance).any() and steps < max_iterations:
            point = equation.at(symmetric(point.P + point.defect))
            steps += 1
        solved = (residual <= tolerance) & xp.isfinite(norm(point.P))
        _require(solved, problem.layout, f"Value iteration did not converge in {steps} steps")
        _, stable = confirm(equation, point, solved)
    _require(stable, problem.layout, "Value iteration settled on a gain that does not stabilise")
    return as_solution(problem, equation, point, steps)


def _require(good: Array, layout: BatchLayout, failure: str) -> None:
    if not good.all():
        where = layout.locate(first(~good))
        raise RiccatiError(f"{failure}{where}. solve_riccati finds the solution or says why there is none.")
