"""Many small matrices, stored with the batch innermost so that every operation runs along it.

BLAS and LAPACK take one matrix at a time, and on a 4-by-4 matrix the call costs more than the arithmetic.
"""

from functools import cache
from typing import Any

import numpy as np

MIN_BATCH = 96
"""With fewer matrices than this, one at a time is faster."""


class Interleaved(np.ndarray):
    """An array of shape (b, ...) whose first axis is contiguous. Only its speed differs from NumPy's own."""

    __array_priority__ = 1.0  # So that np.concatenate keeps the class.

    def __matmul__(self, other: Any) -> Any:
        return np.einsum("...ik,...kj->...ij", self, other).view(Interleaved)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, np.ndarray) and key.dtype == bool and key.ndim == 1:
            part = _batch_first(_batch_last(self).compress(key, -1))  # NumPy would put the batch outermost.
            return part if len(part) >= MIN_BATCH else np.ascontiguousarray(part)
        return super().__getitem__(key)


def interleave(X: np.ndarray) -> Interleaved:
    """Return a copy of X with the batch innermost."""
    keep_freed_memory()
    return _batch_first(_batch_last(X).copy())


@cache
def keep_freed_memory() -> None:
    """Free one block of 8 MB, after which glibc keeps twice that much for reuse (see mallopt(3)).

    Until a program has freed a large block, the solver's temporaries go back to the system after every
    step, and faulting them in again takes a third of the time. With other allocators this does nothing.
    """
    np.empty(2**20)


def gauss_jordan(M: Interleaved) -> tuple[Interleaved, Interleaved]:
    """Return the inverses and the pivots, (b, m), by Gauss-Jordan elimination in all the matrices at once.

    No rows are exchanged, so an indefinite matrix can lose digits. The solver's final test catches that.
    """
    X = _batch_last(M).copy()
    pivots = np.empty_like(X[0])
    update = np.empty_like(X)
    for j in range(len(X)):
        column = X[:, j].copy()
        pivots[j] = column[j]
        column[j] = 0
        X[:, j] = 0  # Column j is eliminated, so it can now hold that of the inverse.
        X[j, j] = 1
        X[j] *= 1 / pivots[j]
        X -= np.multiply(column[:, None], X[j], out=update)
    return _batch_first(X), _batch_first(pivots)


def _batch_last(X: np.ndarray) -> np.ndarray:
    return np.asarray(X).transpose(*range(1, X.ndim), 0)


def _batch_first(X: np.ndarray) -> Interleaved:
    return X.transpose(-1, *range(X.ndim - 1)).view(Interleaved)
