"""Tracking over a finite horizon, by the backward Riccati recursion.

A constant 1 is appended to the state. The drift then becomes a column of the dynamics, the reference a
column of the cost and the offset k a column of the gain, so the ordinary Bellman backup does all the work.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad  # pad(X, (left, right, top, bottom)) surrounds X with zeros.

from tsallis_torch._common.arguments import TensorLike, check_count, check_gamma, check_symmetric
from tsallis_torch.control.bellman import backup, factored_gain
from tsallis_torch.control.riccati import algebra
from tsallis_torch.control.riccati.algebra import close_cost, close_loop, diagonal, is_finite, symmetric
from tsallis_torch.control.riccati.gradients import eager
from tsallis_torch.control.riccati.inputs import SHAPES, BatchLayout, first, read_matrices
from tsallis_torch.control.riccati.solve import RiccatiError

_TIMED = ("A", "B", "Q", "R", "noise", "drift", "reference")
_MOST_STEPS = 10_000_000


class HorizonSolution(NamedTuple):
    """The optimal policy u_t = -K_t x + k_t over a finite horizon.

    Attributes:
        K: The gains, (..., steps, n, m).
        k: The offsets, (..., steps, n).
        P: The least cost from step t on is x'P_t x, plus terms of lower degree if there is a drift or a
            reference. It is (..., steps + 1, m, m), and ends with the final cost.

    Examples:
        The gain falls as the end comes near:

        >>> from tsallis_torch import solve_horizon
        >>> solve_horizon(A=1, B=1, Q=1, R=1, steps=3).K.flatten().round(decimals=2).tolist()
        [0.6, 0.5, 0.0]
    """

    K: Tensor
    k: Tensor
    P: Tensor


@eager
def solve_horizon(
    A: TensorLike,
    B: TensorLike,
    Q: TensorLike,
    R: TensorLike,
    *,
    steps: int,
    final_cost: TensorLike = None,
    noise: TensorLike = None,
    drift: TensorLike = None,
    reference: TensorLike = None,
    gamma: float = 1.0,
) -> HorizonSolution:
    """Return the policy u_t = -K_t x + k_t that follows a reference r at the least cost, for T steps.

        x+ = Ax + Bu + drift + sum_i w_i noise[i] [x; u]
        cost = E sum_(t < T) gamma^t (e_t'Q e_t + u_t'R u_t) + gamma^T e_T' final_cost e_T,    e_t = x_t - r_t

    The noise scales with x itself, not with its distance from the reference. An argument of the shape
    below holds for every step. One more axis in front is time, of length `steps` or 1, and any before that
    are batch dimensions, which broadcast. The results are differentiable in every array.

    Args:
        A: (m, m).
        B: (m, n). It may be flat if there is one state or one action.
        Q: The state cost, (m, m), symmetric; or its diagonal, or one number for the whole diagonal.
        R: The action cost, (n, n), likewise. It may be 0 if the later costs settle the best action.
        steps: T, the number of actions.
        final_cost: The cost of the last state, like Q; none by default. It has no time axis, so all its
            leading dimensions are batch dimensions.
        noise: The multiplicative noise channels, (k, m, m + n).
        drift: A known input, (m,).
        reference: (m,). Over time, give r_0 to r_T in `steps + 1` rows; with `steps` rows, r_T repeats
            the last.
        gamma: The discount factor, in (0, 1].

    Raises:
        RiccatiError: If at some step no single action is best, or the cost overflows.

    Examples:
        To get from 0 to 8 in four steps at the least effort, move by 2 in each:

        >>> from tsallis_torch import solve_horizon
        >>> plan = solve_horizon(A=1, B=1, Q=0, R=1, steps=4, final_cost=1e6, reference=8)
        >>> round(plan.k[0].item(), 3)
        2.0
    """
    check_gamma(gamma)
    check_count("steps", steps, _MOST_STEPS)
    given, layout = read_matrices(
        _TIMED, A=A, B=B, Q=Q, R=R, final_cost=final_cost, noise=noise, drift=drift, reference=reference
    )
    for name, value in given.items():
        if name in ("Q", "R", "final_cost"):
            check_symmetric(name, value, algebra.largest(value)[..., None, None])
    timed = {name: _over_time(name, value.to(layout.working_dtype), steps) for name, value in given.items()}

    m, n = given["B"].shape[-2:]
    zeros = timed["A"].new_zeros
    path = timed.get("reference", zeros(1, m))
    maps = _affine_maps(timed["A"], timed["B"], timed.get("drift", zeros(1, m)), timed.get("noise"))
    state_costs = _tracking_cost(timed["Q"], path[..., :steps, :])
    action_costs = pad(symmetric(timed["R"]), (m + 1, 0, m + 1, 0))
    last = _tracking_cost(timed.get("final_cost", zeros(1, m, m)), path[..., -1:, :])[..., 0, :, :]
    costs = pad(state_costs, (0, n, 0, n)) + action_costs
    stages = list(zip(_each_step(maps, -4, steps), _each_step(costs, -3, steps), strict=True))

    gains, values = _recurse(stages, last.expand(*layout.shape, -1, -1), gamma, layout)
    return HorizonSolution(
        layout.cast("K", gains[..., :m].contiguous()),
        layout.cast("k", -gains[..., m]),
        layout.cast("P", values[..., :m, :m].contiguous()),
    )


def _recurse(
    stages: list[tuple[Tensor, Tensor]], P: Tensor, gamma: float, layout: BatchLayout
) -> tuple[Tensor, Tensor]:
    """Return the gains and the costs to go of each step, from its maps and cost and from the final P."""
    m = P.shape[-1]
    gains = []
    values = [P]
    unsettled = []
    for maps, cost in reversed(stages):
        theta = backup(P, maps, cost, gamma)
        # An action that changes no cost, like the last one when R and the final cost are 0, is left at 0.
        idle = (theta[..., m:, :] == 0).all(-1)
        curvature = theta[..., m:, m:] + torch.diag_embed(idle)
        factor, failed = torch.linalg.cholesky_ex(curvature)
        # A pivot within 100 roundings of 0 belongs to a singular matrix.
        clear = diagonal(factor).square() > 100 * algebra.epsilon(P) * diagonal(curvature)
        unsettled.append((failed.bool() | ~clear.all(-1)) & is_finite(theta))
        K = factored_gain(theta, factor)
        # Backing up through the closed loop adds squares, where theta's Schur complement would cancel.
        P = symmetric(backup(P, close_loop(maps, K), close_cost(cost, K), gamma))
        gains.append(K)
        values.append(P)
    costs_to_go = torch.stack(values[::-1], -3)
    _check_steps(torch.stack(unsettled[::-1], -1), is_finite(costs_to_go), layout)
    return torch.stack(gains[::-1], -3), costs_to_go


def _affine_maps(A: Tensor, B: Tensor, drift: Tensor, noise: Tensor | None) -> Tensor:
    """Return the maps from [x; 1; u] to [x+; 1]: the mean [[A, drift, B], [0, 1, 0]], then the noise."""
    m, n = B.shape[-2:]
    mean = pad(A, (0, 1 + n)) + pad(drift[..., None], (m, n)) + pad(B, (m + 1, 0))
    maps = pad(mean, (0, 0, 0, 1)).unsqueeze(-3) + pad(A.new_ones(1, 1), (m, n, m, 0))
    if noise is None:
        return maps
    channels = pad(noise[..., :m], (0, 1 + n, 0, 1)) + pad(noise[..., m:], (m + 1, 0, 0, 1))
    return pad(maps, (0, 0, 0, 0, 0, noise.shape[-3])) + pad(channels, (0, 0, 0, 0, 1, 0))


def _tracking_cost(Q: Tensor, reference: Tensor) -> Tensor:
    """Return the matrix of (x - r)'Q(x - r) as a quadratic form in [x; 1]."""
    m = Q.shape[-1]
    error = torch.eye(m, m + 1, dtype=Q.dtype, device=Q.device) - pad(reference[..., None], (m, 0))  # [I -r]
    return error.mT @ symmetric(Q) @ error


def _over_time(name: str, value: Tensor, steps: int) -> Tensor:
    """Return an argument with a time axis, which has length 1 if the value holds for every step."""
    axis = -len(SHAPES[name]) - 1
    if name not in _TIMED or value.ndim < -axis:
        return value.unsqueeze(axis)
    allowed = (1, steps, steps + 1) if name == "reference" else (1, steps)
    if value.shape[axis] not in allowed:
        lengths = f"{steps + 1} or {steps}" if name == "reference" else steps
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, whose axis of length {value.shape[axis]} is read as "
            f"time; steps={steps} needs {lengths} there. If it is a batch, put an axis of length 1 after it."
        )
    return value


def _each_step(value: Tensor, axis: int, steps: int) -> tuple[Tensor, ...]:
    return value.unbind(axis) * (steps // value.shape[axis])


def _check_steps(unsettled: Tensor, finite: Tensor, layout: BatchLayout) -> None:
    """Raise for the last step that failed, since every earlier one builds on it."""
    good = (~unsettled & finite[..., :-1]).reshape(-1, unsettled.shape[-1])
    if good.all():
        return
    entry = first(~good.all(1))
    step = int((~good[entry]).nonzero()[-1])
    where = f"at step {step}{layout.locate(entry)}"
    if not unsettled.reshape(good.shape)[entry, step]:
        raise RiccatiError(f"The cost overflows {where}. Lower gamma or steps, or use larger units.")
    raise RiccatiError(
        f"No single action is best {where}: the action block of theta, R + gamma B'PB and the noise's share, "
        "is not positive definite. Increase R, and check that Q and final_cost have no negative eigenvalue."
    )
