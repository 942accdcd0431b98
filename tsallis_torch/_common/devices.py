"""Keep `torch.set_default_device` from moving the library's own working tensors."""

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
