"""Keep a caller's global torch settings away from the library's own working tensors."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Make the CPU the default device in a block, or in a function that this decorates.

    The learners keep their random streams there, and share arrays with NumPy. Data keep their device.
    """
    # A device context slows every torch call, so it is entered only where it changes something.
    with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield


@contextmanager
def ordinary_torch() -> Iterator[None]:
    """Train networks as if the caller had set no default device, inference mode or autocast."""
    with cpu_by_default(), torch.inference_mode(False), torch.autocast("cpu", enabled=False):
        yield
