"""What the processes that learn one policy together exchange."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Workers:
    """This process's place in torch.distributed's default group. The default is to work alone."""

    rank: int = 0
    size: int = 1

    def share(self, total: int) -> int:
        """Return this worker's part of `total` samples."""
        return len(range(self.rank, total, self.size))

    def sum(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Return each tensor summed over the workers, in one exchange."""
        if self.size == 1:
            return tensors
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        dist.all_reduce(flat)
        parts = flat.split([tensor.numel() for tensor in tensors])
        return tuple(part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True))

    def gather(self, item: Any) -> list[Any]:
        """Return every worker's item, in the order of their ranks."""
        items = [item] * self.size
        if self.size > 1:
            dist.all_gather_object(items, item)
        return items


ALONE = Workers()
