"""Test whether residuals grow with the state or the action, from sums that merge by adding.

Under additive noise a residual's size is independent of z, so it is uncorrelated with any function of z.
Sizes enter through log(1 + square), which keeps the test's level under heavy tails.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor

_FALSE_ALARMS = 1e-4
# A weaker correlation than this is harmless, however many rows make it significant.
_SLIGHT = 0.01
# A residual below this share of its row may be the round-off of float32, which does grow with the row.
_ROUNDOFF = 1e-6


def growth_sums(z: Tensor, whiten: Tensor, residual: Tensor, noise_scale: Tensor) -> Tensor:
    """Return the sums that `growing_with` needs, for rows of z whose entries have size about 1.

    With f the sizes of z's entries, of its whitened entries and of the whole, and t those of the residual's
    entries and of the whole, they are the sum of [1; f] [1; t]', bordered by the sums of f^2 and t^2.
    """
    real = (residual.abs() - _ROUNDOFF * z.norm(dim=1, keepdim=True)).clamp_(min=0)
    f = _sizes(torch.cat([z, z @ whiten.T], 1))
    t = _sizes(real / noise_scale)
    sums = z.new_zeros(f.shape[1] + 1, t.shape[1] + 1)
    sums[:-1, :-1] = f.T @ t
    sums[:-1, -1] = f.square_().sum(0)
    sums[-1, :-1] = t.square_().sum(0)
    return sums


def growing_with(sums: Tensor, names: Sequence[str]) -> str | None:
    """Return the variable that the residuals grow with most clearly, or None if they do not grow."""
    count = max(float(sums[0, 0]), 1)
    means = sums / count
    f, t = means[1:-1, 0], means[0, 1:-1]
    # The floors keep out sizes that never varied, as when an action is always -1 or 1.
    variances = (means[1:-1, -1] - f**2).clamp(min=1e-6).outer((means[-1, 1:-1] - t**2).clamp(min=1e-6))
    correlations = (means[1:-1, 1:-1] - f.outer(t)) / variances.sqrt()
    level = -NormalDist().inv_cdf(_FALSE_ALARMS / correlations.numel())
    # Both sizes are skewed, which stretches the upper tail of a correlation over few rows (Cornish-Fisher).
    level += (level**2 - 1) / (2 * math.sqrt(count))
    strongest = correlations.amax(1)
    if strongest.max() < max(level / math.sqrt(count), _SLIGHT):
        return None
    index = int(strongest.argmax())
    return names[index % len(names)] if index < 2 * len(names) else "the size of the state and the action"


def _sizes(values: Tensor) -> Tensor:
    """Return a column of ones, the size of each entry, and the size of each whole row."""
    squares = values.square_()
    return torch.cat(
        [torch.full_like(squares[:, :1], math.e - 1), squares, squares.mean(1, True)], 1
    ).log1p_()
