"""The structure-preserving doubling algorithm for the Riccati equation without noise."""

import torch
from torch import Tensor

from tsallis_torch.control.algebra import identity, nan_unless, norm, pull_back, solve, symmetric
from tsallis_torch.control.stein import MAX_DOUBLINGS


def double(mean: Tensor, cost: Tensor, terminal: Tensor | None, tolerance: float) -> tuple[Tensor, int]:
    """Return the limit of value iteration, NaN where it stabilises nothing, and the steps taken.

    Step j gives the cost of a horizon of 2^j. A positive definite terminal cost makes up for a singular
    R, and for unstable modes that the running cost does not see.

    Args:
        mean: sqrt(gamma) [A B], (b, m, d).
        cost: (b, d, d).
        terminal: The cost matrix at the horizon, (b, m, m); None for zero.
        tolerance: The relative error at which to stop.
    """
    m = mean.shape[1]
    if terminal is not None:  # P - terminal solves an equation of the same kind, from zero.
        cost = cost + pull_back(mean.unsqueeze(1), terminal)
        cost[:, :m, :m] -= terminal
    A, G, H = _eliminate_action(mean, cost)
    eye = identity(A)
    for steps in range(1, MAX_DOUBLINGS + 1):  # noqa: B007
        inverse = torch.linalg.inv_ex(torch.baddbmm(eye, G, H))[0]
        forward = torch.bmm(A, inverse)
        H = torch.baddbmm(H, A.mT, torch.bmm(torch.bmm(H, inverse), A))
        G = torch.baddbmm(G, torch.bmm(forward, G), A.mT)
        A = torch.bmm(forward, A)
        size = norm(A)
        if not (size.nan_to_num(0, 0) > tolerance**0.5).any():
            break
    P = nan_unless(size <= tolerance**0.5, symmetric(H))
    return (P if terminal is None else P + terminal), steps


def _eliminate_action(mean: Tensor, cost: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the A, G and H that put the equation in the form P = H + A'P(I + GP)^-1 A."""
    m = mean.shape[1]
    columns = torch.cat([cost[:, :m, m:], mean[..., m:]], 1)  # [S; B]
    solved = solve(cost[:, m:, m:], columns.mT)
    S, B, cross = columns[:, :m], columns[:, m:], solved[..., :m]
    A = torch.baddbmm(mean[..., :m], B, cross, alpha=-1)
    return A, torch.bmm(B, solved[..., m:]), torch.baddbmm(cost[:, :m, :m], S, cross, alpha=-1)
