"""Let one set of equations run on tensors and on NumPy arrays.

On a small matrix, a call to torch takes several times as long as the arithmetic, and a call to NumPy much
less. So the solvers use only what both libraries spell alike, and small problems on the CPU are handed to
them as arrays. `linalg` holds the few operations that differ.
"""

from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .interleaved import MIN_BATCH, interleave

Array = TypeVar("Array", Tensor, np.ndarray)
"""A tensor or a NumPy array. mypy checks each function once with each, so it must suit both libraries."""

# The sizes at which one form overtakes another, as timed on a CPU.
_MAX_WIDTH = 32  # States and actions together.
_MAX_NOISY_STATES = 8
_MAX_INTERLEAVED_SIZE = 6


def namespace(X: Array) -> Any:
    """Return the library that X belongs to."""
    return np if isinstance(X, np.ndarray) else torch


def as_tensor(X: Array) -> Tensor:
    """Return X as a tensor, in the same memory."""
    return torch.from_numpy(X) if isinstance(X, np.ndarray) else X


def as_result(X: Array) -> Tensor:
    """Return X as a contiguous tensor that autograd may save, which one made in inference mode is not."""
    return (
        torch.from_numpy(np.asarray(X, order="C"))
        if isinstance(X, np.ndarray)
        else X.clone(memory_format=torch.contiguous_format)
    )


def for_solving(values: Collection[Tensor], m: int, n: int, noisy: bool) -> list[Any]:
    """Return a batch of problems without its gradients, in the form that is fastest for its size."""
    small = m + n <= _MAX_WIDTH and (m <= _MAX_NOISY_STATES or not noisy)
    if not small or any(_is_transformed(value) or not value.is_cpu for value in values):
        return [value.detach() for value in values]
    arrays = [value.numpy(force=True) for value in values]
    many = len(arrays[0]) >= MIN_BATCH and max(m, n) <= _MAX_INTERLEAVED_SIZE and not noisy
    return [interleave(array) for array in arrays] if many else arrays


def solving(like: Array) -> AbstractContextManager[Any]:
    """Return the context for a solver: NumPy silent about NaN, or torch in its faster inference mode."""
    if isinstance(like, np.ndarray):
        return np.errstate(all="ignore")
    return nullcontext() if _is_transformed(like) else torch.inference_mode()


def _is_transformed(value: Tensor) -> bool:
    """Return whether torch.func has wrapped the tensor, which rules out both NumPy and inference mode."""
    return torch.func.debug_unwrap(value) is not value
