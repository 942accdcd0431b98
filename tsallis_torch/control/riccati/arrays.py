"""Let one set of equations run on tensors, on NumPy arrays, and on arrays with the batch innermost.

On a small matrix, a call to torch takes several times as long as the arithmetic, and a call to NumPy much
less. So the solvers use only what both libraries spell alike, and small problems on the CPU are handed to
them as arrays. Even BLAS takes one matrix at a time, so a batch of tiny ones is stored `Interleaved`.
"""

from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", Tensor, np.ndarray)
"""A tensor or a NumPy array. mypy checks each function once with each, so it must suit both libraries."""

# The sizes at which one form overtakes another, as timed on a CPU.
_MAX_WIDTH = 32  # States and actions together.
_MAX_NOISY_STATES = 8
_MAX_INTERLEAVED_SIZE = 6
_MIN_INTERLEAVED_BATCH = 96


def namespace(X: Array) -> Any:
    """Return the library that X belongs to."""
    return np if isinstance(X, np.ndarray) else torch


def as_tensor(X: Array) -> Tensor:
    """Return X as a tensor, in the same memory."""
    return torch.from_numpy(X) if isinstance(X, np.ndarray) else X


def as_result(X: Array) -> Tensor:
    """Return X as a contiguous tensor that autograd may save, which one made in inference mode is not."""
    if isinstance(X, np.ndarray):
        return torch.from_numpy(np.asarray(X, order="C"))
    return X.clone(memory_format=torch.contiguous_format)


def for_solving(values: Collection[Tensor], m: int, n: int, noisy: bool) -> list[Any]:
    """Return a batch of problems without its gradients, in the form that is fastest for its size."""
    small = m + n <= _MAX_WIDTH and (m <= _MAX_NOISY_STATES or not noisy)
    if not small or any(_is_transformed(value) or not value.is_cpu for value in values):
        return [value.detach() for value in values]
    arrays = [value.numpy(force=True) for value in values]
    if noisy or len(arrays[0]) < _MIN_INTERLEAVED_BATCH or max(m, n) > _MAX_INTERLEAVED_SIZE:
        return arrays
    keep_freed_memory()
    return [_batch_first(_batch_last(array).copy()) for array in arrays]


def solving(like: Array) -> AbstractContextManager[Any]:
    """Return the context for a solver: NumPy silent about NaN, or torch in its faster inference mode."""
    if isinstance(like, np.ndarray):
        return np.errstate(all="ignore")
    return nullcontext() if _is_transformed(like) else torch.inference_mode()


def _is_transformed(value: Tensor) -> bool:
    """Return whether torch.func has wrapped the tensor, which rules out both NumPy and inference mode."""
    return torch.func.debug_unwrap(value) is not value


class Interleaved(np.ndarray):
    """An array of shape (b, ...) whose first axis is contiguous. Only its speed differs from NumPy's own."""

    __array_priority__ = 1.0  # So that np.concatenate keeps the class.

    def __matmul__(self, other: Any) -> Any:
        return np.einsum("...ik,...kj->...ij", self, other).view(Interleaved)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, np.ndarray) and key.dtype == bool and key.ndim == 1:
            part = _batch_first(_batch_last(self).compress(key, -1))  # NumPy would put the batch outermost.
            return part if len(part) >= _MIN_INTERLEAVED_BATCH else np.ascontiguousarray(part)
        return super().__getitem__(key)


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
