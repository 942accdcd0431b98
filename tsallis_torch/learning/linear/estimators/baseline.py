"""What the estimators of one gain's Theta share. They are here for comparison."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from tsallis_torch.control.bellman import lift
from tsallis_torch.learning.linear.estimators.instrumental import WeightedInstrumental
from tsallis_torch.learning.linear.estimators.products import quadratic_sums
from tsallis_torch.learning.linear.estimators.protocol import QEstimate, Task
from tsallis_torch.learning.linear.svec import svec, svec_congruence
from tsallis_torch.learning.sources import Batch
from tsallis_torch.learning.workers import Workers


class Baseline(WeightedInstrumental, ABC):
    """Evaluates one gain at a time. The weighted sums serve only to refuse a gain of infinite cost."""

    settling_steps = 100
    pools_batches = False

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.cost = svec(task.H)
        self.state = dict[str, Tensor]()

    @abstractmethod
    def add(self, products: Tensor) -> None:
        """Take into `state` a batch's sum of ff', where f = [1; svec(zz'); svec(x+ x+')]."""

    @abstractmethod
    def evaluate(self, K: Tensor) -> Tensor:
        """Return the Theta of K."""

    def difference(self, K: Tensor) -> Tensor:
        """Return the matrix that takes [svec(zz'); svec(x+ x+')] to svec(zz' - gamma z+ z+')."""
        ahead = svec_congruence(lift(K).T).T
        return torch.cat([torch.eye(len(ahead)).to(K), -self.task.gamma * ahead], 1)

    def absorb(self, batch: Batch, workers: Workers) -> None:
        super().absorb(batch, workers)
        columns = batch.x.new_ones(1, len(batch.x)), batch.z.T.contiguous(), batch.x_next.T.contiguous()
        self.add(workers.sum(quadratic_sums(*columns, square=True))[0])

    def improve(self, estimate: QEstimate, warm: bool, workers: Workers) -> tuple[QEstimate, bool]:
        start: QEstimate | None = estimate
        # Only a gain of finite cost has a Theta.
        if not self.has_finite_cost(estimate.gain, estimate):
            if self.has_finite_cost(self.task.first.gain, estimate):
                start = estimate = self.task.first
            else:
                start = self.solve(estimate, warm)
        better = start and QEstimate.of(self.evaluate(start.gain), self.state_dim)
        return (better, True) if better and self.has_finite_cost(better.gain, estimate) else (estimate, False)

    def uncertainty(self, estimate: QEstimate) -> None:
        return None

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"baseline": dict(self.state)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.state = dict(state["baseline"])
