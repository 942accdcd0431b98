"""The estimators of one gain's Theta, which are here for comparison."""

from abc import abstractmethod

import torch
from torch import Tensor

from tsallis_torch.control.bellman import lift
from tsallis_torch.learning.linear.estimators.estimator import QEstimate
from tsallis_torch.learning.linear.estimators.instrumental import WeightedInstrumental
from tsallis_torch.learning.linear.excitation import correlation
from tsallis_torch.learning.linear.svec import quadratic_sums, svec, svec_congruence, unsvec
from tsallis_torch.learning.loop import ALONE, Batch, Workers

_SETTLING_STEPS = 100


class Baseline(WeightedInstrumental):
    """Evaluates one gain at a time. The weighted sums serve only to refuse a gain of infinite cost."""

    pools_batches = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.cost = svec(self.H)

    @abstractmethod
    def add(self, products: Tensor) -> None:
        """Take into `state` a batch's sum of ff', where f = [1; svec(zz'); svec(x+ x+')]."""

    @abstractmethod
    def evaluate(self, K: Tensor) -> Tensor:
        """Return the Theta of K."""

    def difference(self, K: Tensor) -> Tensor:
        """Return the matrix that takes [svec(zz'); svec(x+ x+')] to svec(zz' - gamma z+ z+')."""
        ahead = svec_congruence(lift(K).T).T
        return torch.cat([torch.eye(len(ahead)).to(K), -self.gamma * ahead], 1)

    def absorb(self, batch: Batch, workers: Workers) -> None:
        super().absorb(batch, workers)
        columns = batch.x.new_ones(1, len(batch.x)), batch.z.T.contiguous(), batch.x_next.T.contiguous()
        self.add(workers.sum(quadratic_sums(*columns, square=True))[0])

    def improve(self, workers: Workers) -> QEstimate | None:
        start: QEstimate | None = self.estimate
        # Only a gain of finite cost has a Theta.
        if not self.has_finite_cost(self.estimate.gain):
            if self.has_finite_cost(self.first.gain):
                start = self.estimate = self.first
            else:
                start = self.solve(self.estimate, warm=self.accepted > 0)
        better = start and QEstimate.of(self.evaluate(start.gain), self.state_dim)
        return better if better and self.has_finite_cost(better.gain) else None

    def settle(self) -> None:
        """Step until the gain stops moving."""
        for _ in range(_SETTLING_STEPS):
            previous = self.estimate.gain
            self._step(ALONE)
            if torch.allclose(self.estimate.gain, previous, rtol=1e-10, atol=0):
                break

    def uncertainty(self) -> tuple[None, None]:
        return None, None


class Recursive(Baseline):
    """The paper's Algorithm 1, a block at a time, in information form.

    Each row keeps the gain under which it came in. With no constant feature, additive noise biases it.
    The paper's rank-one updates keep inv(S) = I / beta + sum g a' and inv(S) theta = theta_0 / beta +
    sum g b, so adding a block's sums gives the same numbers.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        prior = torch.cat([torch.eye(len(self.cost)).to(self.H), svec(self.first.theta)[:, None]], 1)
        self.state = dict.fromkeys(("settled", "pending"), prior / self.beta)

    def add(self, products: Tensor) -> None:
        # The last block joins the sums under the gain that it was last evaluated for.
        self.state.update(settled=self.state["pending"], block=products[1 : 1 + len(self.cost), 1:])

    def evaluate(self, K: Tensor) -> Tensor:
        block = self.state["block"]
        target = block[:, : len(self.cost)] @ self.cost
        rows = torch.cat([block @ self.difference(K).T, target[:, None]], 1)
        self.state["pending"] = total = self.state["settled"] + rows
        return unsvec(torch.linalg.solve_ex(total[:, :-1], total[:, -1]).result)


class LeastSquares(Baseline):
    """Least squares on the pooled Bellman rows. The noise in x+ is in its regressors, which biases it."""

    def add(self, products: Tensor) -> None:
        self.state["sums"] = self.state.get("sums", 0) + products

    def evaluate(self, K: Tensor) -> Tensor:
        regressors = torch.block_diag(K.new_ones(1, 1), self.difference(K))
        products = regressors @ self.state["sums"]
        matrix, size = correlation(products @ regressors.T)
        target = products[:, 1 : 1 + len(self.cost)] @ self.cost
        return unsvec((torch.linalg.solve_ex(matrix, target / size).result / size)[1:])
