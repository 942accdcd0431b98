"""Measure whether a misfit matters, by how far it moves the optimal action."""

import math

import torch
from torch import Tensor

from tsallis_torch.control import solve_riccati
from tsallis_torch.learning.linear.assumptions.history import LaggedRows
from tsallis_torch.learning.linear.assumptions.regression import coefficients

# A constant never dies out, so its cost is finite only under a discount.
_LARGEST_GAMMA = 0.995


def action_change(data: LaggedRows, H: Tensor, gamma: float, *, offset: bool, steps: int) -> float:
    """Return how far the optimal action moves on the logged rows, as a share of its standard deviation.

    It compares the linear model of x+ from x and u with one that also has a constant, if `offset`, and the
    last state and the last `steps` actions, if `steps` is not 0. It is infinite if either has no optimum.
    """
    m, n = data.x.shape[1], data.u.shape[1]
    z = torch.cat([data.x, data.u], 1)
    past = [data.states[0], *data.actions[:steps]] if steps else []
    extra = torch.cat([*past, *[data.one] * offset], 1)
    now, before = coefficients(data.x_next, z, extra)
    plain = torch.cat(coefficients(data.x_next, data.x, data.u)).T

    # The richer model's state is [x; extra]. Its rows below x+ hand each past value one step further back.
    size = m + extra.shape[1]
    rich = z.new_zeros(size, size + n)
    rich[:m] = torch.cat([now[:m], before, now[m:]]).T
    sources = [*range(m), *range(size, size + n), *range(2 * m, 2 * m + n * (steps - 1))] if steps else []
    rich[range(m, size), sources + [size - 1] * offset] = 1
    try:
        (old, _), (new, weight) = (
            _optimal_actions(F, states, data.u, H, min(gamma, _LARGEST_GAMMA))
            for F, states in ((plain, data.x), (rich, torch.cat([data.x, extra], 1)))
        )
    except ValueError:
        return math.inf
    change = new - old
    spread = old - data.one * (data.one.T @ old) / data.one.square().sum()
    return math.sqrt(
        (change @ weight * change).sum().abs() / (spread @ weight * spread).sum().abs().add(1e-300)
    )


def _optimal_actions(F: Tensor, states: Tensor, u: Tensor, H: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """Return the optimal action in each state under s+ = F [s; u], and the cost of straying from it."""
    size = len(F)
    n = u.shape[1]
    m = len(H) - n
    units = torch.cat([states, u], 1).square().mean(0).sqrt().clamp(min=1e-150)
    cost = torch.block_diag(H[:m, :m], H.new_zeros(size - m, size - m), H[m:, m:]) * units.outer(units)
    # With a little cost on everything, a singular R or an unseen mode still has one optimum.
    cost.diagonal().add_(1e-9 * cost.diagonal().max())
    A, B = (F * units / units[:size, None]).tensor_split([size], 1)
    solution = solve_riccati(A, B, cost[:size, :size], cost[size:, size:], gamma=gamma)
    actions = -(states / units[:size]) @ solution.K.T * units[size:]
    return actions, solution.theta[size:, size:] / units[size:].outer(units[size:])
