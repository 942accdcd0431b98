"""Regression on columns that may depend on each other exactly, as they do in a log with no noise."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

# The chance that one test fires on a sound log.
_FALSE_ALARMS = 2e-4
# Below this share of a column's sum of squares, what is left of it may be the round-off of float32.
_ROUNDOFF = 1e-13


def beyond(columns: Tensor, basis: Tensor) -> Tensor:
    """Return an orthonormal basis of what the columns add to `basis`, as near to the columns as can be."""
    rest = columns.addmm(basis, basis.T @ columns, alpha=-1)
    return rest @ _whitener(rest, columns)


def extended(basis: Tensor, *blocks: Tensor) -> Tensor:
    """Return an orthonormal basis that spans `basis` and the blocks of columns."""
    return torch.cat([basis, beyond(torch.cat(blocks, 1), basis)], 1)


def coefficients(target: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least-squares coefficients of both blocks. What either could explain goes to the first."""
    whitener = _whitener(first, first)
    basis = first @ whitener
    rest = second - basis @ (basis.T @ second)
    rest_whitener = _whitener(rest, second)
    extra = rest_whitener @ ((rest @ rest_whitener).T @ target)
    return whitener @ (basis.T @ (target - second @ extra)), extra


def significant(candidates: Tensor, residual: Tensor, basis: Tensor) -> Tensor:
    """Return for each candidate column whether it predicts the residual. Both lie `beyond` the basis.

    Each score is divided by its own root sum of squares (White, 1980), so the test keeps its level under
    noise that is heavy-tailed or grows with the state. Bonferroni's bound covers the number of scores.
    """
    scores = candidates.T @ residual / (candidates.square().T @ residual.square()).sqrt()
    shrinkage = math.sqrt(max(1 - basis.shape[1] / len(basis), 0))
    level = -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / scores.numel())
    return (shrinkage * scores.abs() > level).any(1)


def _whitener(columns: Tensor, originals: Tensor) -> Tensor:
    """Return T for which columns @ T is orthonormal, but for directions lost in the originals' round-off."""
    size = torch.linalg.vector_norm(originals, dim=0).clamp(min=1e-150)
    values, vectors = torch.linalg.eigh(columns.T @ columns / size / size[:, None])
    gains = torch.where(values > _ROUNDOFF * values[-1].clamp(min=1), values.rsqrt(), 0)
    return (vectors * gains) @ vectors.T / size[:, None]
