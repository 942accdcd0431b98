"""Two estimates of one gain's Theta, for comparison: the paper's recursion, and plain least squares."""

from typing import Any

import torch
from torch import Tensor

from tsallis_torch.learning.excitation import correlation
from tsallis_torch.learning.model import lift
from tsallis_torch.learning.svec import quadratic_sums, svec, svec_basis, unsvec
from tsallis_torch.learning.workers import Workers


def _sums(z: Tensor, x_next: Tensor, workers: Workers) -> Tensor:
    """Return the sum of ff', where f = [1; svec(zz'); svec(x+ x+')]."""
    columns = z.new_ones(1, len(z)), z.T.contiguous(), x_next.T.contiguous()
    return workers.sum(quadratic_sums(*columns, square=True))[0]


def _difference(K: Tensor, gamma: float) -> Tensor:
    """Return the matrix that takes [svec(zz'); svec(x+ x+')] to svec(zz' - gamma z+ z+')."""
    Z = lift(K)
    ahead = svec(Z @ svec_basis(K.shape[1], K.device) @ Z.T).T
    return torch.cat([torch.eye(len(ahead), dtype=K.dtype, device=K.device), -gamma * ahead], 1)


class Recursive:
    """The paper's Algorithm 1, a block at a time, in information form.

    Its rank-one updates keep inv(S) = I / beta + sum g a' and inv(S) theta = theta_0 / beta + sum g b,
    so adding a block's sums gives the same numbers. Each row keeps the gain under which it came in. Like
    the paper, it has no constant feature, so additive noise biases it.
    """

    def __init__(self, H: Tensor, gamma: float, theta: Tensor, beta: float) -> None:
        self.cost, self.gamma = svec(H), gamma
        identity = torch.eye(len(self.cost), dtype=H.dtype, device=H.device)
        self.settled = self.pending = torch.cat([identity, svec(theta)[:, None]], 1) / beta

    def absorb(self, z: Tensor, x_next: Tensor, workers: Workers) -> None:
        """Settle the last block under the gain it was last evaluated for, and take in a new one."""
        self.settled = self.pending
        self.block = _sums(z, x_next, workers)[1 : 1 + len(self.cost), 1:]

    def evaluate(self, K: Tensor) -> Tensor:
        """Return Theta after the newest block has been read under K."""
        target = self.block[:, : len(self.cost)] @ self.cost
        rows = torch.cat([self.block @ _difference(K, self.gamma).T, target[:, None]], 1)
        self.pending = self.settled + rows
        return unsvec(torch.linalg.solve_ex(self.pending[:, :-1], self.pending[:, -1]).result)

    def state_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in ("settled", "pending", "block")}


class LeastSquares:
    """Least squares on the pooled Bellman rows. The noise in x+ is in its regressors, which biases it."""

    def __init__(self, H: Tensor, gamma: float) -> None:
        self.cost, self.gamma = svec(H), gamma
        self.sums = H.new_zeros(())

    def absorb(self, z: Tensor, x_next: Tensor, workers: Workers) -> None:
        """Add transitions to the pool."""
        self.sums = self.sums + _sums(z, x_next, workers)

    def evaluate(self, K: Tensor) -> Tensor:
        """Return the Theta of K."""
        regressors = torch.block_diag(K.new_ones(1, 1), _difference(K, self.gamma))
        products = regressors @ self.sums
        matrix, size = correlation(products @ regressors.T)
        target = products[:, 1 : 1 + len(self.cost)] @ self.cost
        return unsvec((torch.linalg.solve_ex(matrix, target / size).result / size)[1:])

    def state_dict(self) -> dict[str, Any]:
        return {"sums": self.sums}
