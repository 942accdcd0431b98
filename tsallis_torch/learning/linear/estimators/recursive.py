"""The paper's Algorithm 1, a block at a time, in information form."""

import torch
from torch import Tensor

from tsallis_torch.learning.linear.estimators.baseline import Baseline
from tsallis_torch.learning.linear.estimators.protocol import Task
from tsallis_torch.learning.linear.svec import svec, unsvec


class Recursive(Baseline):
    """Each row keeps the gain under which it came in. With no constant feature, additive noise biases it.

    The paper's rank-one updates keep inv(S) = I / beta + sum g a' and inv(S) theta = theta_0 / beta +
    sum g b, so adding a block's sums gives the same numbers.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        prior = torch.cat([torch.eye(len(self.cost)).to(task.H), svec(task.first.theta)[:, None]], 1)
        self.state = dict.fromkeys(("settled", "pending"), prior / task.beta)

    def add(self, products: Tensor) -> None:
        # The last block joins the sums under the gain that it was last evaluated for.
        self.state.update(settled=self.state["pending"], block=products[1 : 1 + len(self.cost), 1:])

    def evaluate(self, K: Tensor) -> Tensor:
        block = self.state["block"]
        target = block[:, : len(self.cost)] @ self.cost
        rows = torch.cat([block @ self.difference(K).T, target[:, None]], 1)
        self.state["pending"] = total = self.state["settled"] + rows
        return unsvec(torch.linalg.solve_ex(total[:, :-1], total[:, -1]).result)
