"""Least squares on the pooled Bellman rows."""

import torch
from torch import Tensor

from tsallis_torch.learning.linear.estimators.baseline import Baseline
from tsallis_torch.learning.linear.excitation import correlation
from tsallis_torch.learning.linear.svec import unsvec


class LeastSquares(Baseline):
    """The noise in x+ is in its regressors, which biases it."""

    def add(self, products: Tensor) -> None:
        self.state["sums"] = self.state.get("sums", 0) + products

    def evaluate(self, K: Tensor) -> Tensor:
        regressors = torch.block_diag(K.new_ones(1, 1), self.difference(K))
        products = regressors @ self.state["sums"]
        matrix, size = correlation(products @ regressors.T)
        target = products[:, 1 : 1 + len(self.cost)] @ self.cost
        return unsvec((torch.linalg.solve_ex(matrix, target / size).result / size)[1:])
