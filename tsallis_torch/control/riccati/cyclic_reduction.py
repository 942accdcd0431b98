"""Cyclic reduction (Buzbee, Golub and Nielson, 1970): doubling at half the cost, if H is positive definite.

Eliminating the states from the optimality conditions of P = H + A'P(I + GP)^-1 A leaves a positive definite
block-tridiagonal system in the costates. Each step removes every other block, and the first tends to P^-1.
"""

import torch
from torch import Tensor

from .algebra import diagonal, nan_unless

_MAX_STEPS = 24  # A slower loop is left to plain doubling, which loses fewer digits.
_MAX_GROWTH = 1e6  # P^-1 comes from H^-1 by subtraction, which loses the digits of their ratio.


def cyclic_reduction(A: Tensor, G: Tensor, H: Tensor, tolerance: float) -> tuple[Tensor, int]:
    """Return P, NaN where the method does not apply or is not accurate, and the steps taken."""
    first = _inverse(H)
    coupling = torch.bmm(A, first)
    # The system has `first`, then `block` repeated, on its diagonal, and `coupling` below it.
    block = torch.bmm(coupling, A.mT) + first + G
    sizes = diagonal(first)  # A view, so it follows the updates.
    first_sizes = sizes.clone()
    change = 0.0
    steps = 1
    while steps < _MAX_STEPS:
        before, coupling, after = _eliminate(block, coupling, coupling.mT)
        first.sub_(before)
        block.sub_(before).sub_(after)
        changes = (diagonal(before) / sizes).nan_to_num_(0, 0, 0)
        previous = change
        change = changes.max().item()
        steps += 1
        # The changes fall as c r^(2^j), so the last two predict the one after the closing half step.
        if change <= tolerance or (change < min(0.1, previous / 3) and change**7 <= tolerance * previous**6):
            break
    before = _eliminate(block, coupling, coupling[..., :0])[0]
    P = _inverse(first - before)
    growth = diagonal(P) * first_sizes
    if steps == _MAX_STEPS:
        growth = growth.where(diagonal(before) <= tolerance * sizes, torch.nan)
    return nan_unless(growth.amax(1) < _MAX_GROWTH, P), steps


def _cholesky(M: Tensor) -> Tensor:
    factor, info = torch.linalg.cholesky_ex(M)
    return nan_unless(info == 0, factor)


def _inverse(M: Tensor) -> Tensor:
    return torch.cholesky_inverse(_cholesky(M))


def _eliminate(M: Tensor, U: Tensor, V: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return U'M^-1 U, V'M^-1 U and V'M^-1 V, or NaN where M is not positive definite."""
    factor = _cholesky(M)
    U = torch.linalg.solve_triangular(factor, U, upper=False)
    V = torch.linalg.solve_triangular(factor, V, upper=False)
    left = V.mT
    return torch.bmm(U.mT, U), torch.bmm(left, U), torch.bmm(left, V)
