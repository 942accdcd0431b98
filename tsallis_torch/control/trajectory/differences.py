"""Derivatives of small dynamics by finite differences, from one call of them.

On a few numbers a step, autograd's bookkeeping takes many times as long as the function. Differences in
float64 give slopes to about nine digits, which is enough to steer a search. Two more points test them, so a
kink, a NaN, coarse rounding or a poor choice of step sends the caller back to autograd.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

MOST_VARIABLES = 6
"""With more states and actions than this, the points for a Hessian cost a batch more than autograd."""

_STEP = 2e-5  # As a share of each variable's scale.
_TOLERANCE = 1e-6  # For the test, as a share of the change that the slopes predict.
_ROUNDING = 16 * np.finfo(float).eps


@cache
def _stencil(d: int, curved: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the offsets, and the matrices that take the changes there to first and second differences.

    The offsets are 0, a step each way along the test's direction and each axis and, if `curved`, a step
    along each pair of axes.
    """
    eye = np.eye(d)
    i, j = np.triu_indices(d * curved, 1)
    test = np.linspace(0.3, 0.6, d)
    offsets = np.vstack([np.zeros(d), test, -test, eye, -eye, eye[i] + eye[j]])
    _, ahead, behind, pairs = np.split(np.eye(len(offsets)), [3, 3 + d, 3 + 2 * d])
    second = np.zeros((d, d, len(offsets)))
    second[range(d), range(d)] = ahead + behind
    second[i, j] = second[j, i] = pairs - ahead[i] - ahead[j]
    return offsets, (ahead - behind) / 2, second


def differentiate(
    function: Callable[[np.ndarray], np.ndarray], z: np.ndarray, scale: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None] | None:
    """Return the values, the Jacobians and the weighted sum of the Hessians, or None if they fail the test.

    Args:
        function: Takes points (count, b, steps, d) to their values, (count, b, steps, p).
        z: (b, steps, d).
        scale: (b, 1, d): the size of each variable.
        weights: (b, steps, p), or None for no Hessians.
    """
    offsets, first, second = _stencil(z.shape[-1], weights is not None)
    h = _STEP * scale
    values = function(z + offsets[:, None, None] * h)
    centre = values[0]
    changes = (values - centre).reshape(len(offsets), -1)
    slopes = first @ changes
    test = offsets[1]
    rounding = _ROUNDING * abs(centre)
    allowed = _TOLERANCE * abs(slopes).sum(0) + rounding.ravel()
    if not (abs((changes[1] - changes[2]) / 2 - test @ slopes) <= allowed).all():
        return None
    jacobians = slopes.T.reshape(*centre.shape, -1) / h[:, :, None]
    if weights is None:
        return centre, jacobians, None
    weighted = np.einsum("cbtp,btp->btc", changes.reshape(values.shape), weights)
    bends = (weighted @ second.reshape(-1, len(offsets)).T).reshape(*z.shape, -1)
    bends[abs(bends) <= np.einsum("btp,btp->bt", rounding, abs(weights))[..., None, None]] = 0
    return centre, jacobians, bends / (h[..., None] * h[:, :, None])
