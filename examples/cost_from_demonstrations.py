"""Recover an expert's cost from noisy demonstrations, by gradient descent through `solve_riccati`.

The expert controls a known system with multiplicative noise, and explores with a q-Gaussian. We know R,
which fixes the scale of the cost, and fit the diagonal of Q so that the optimal gain explains the actions.
"""

import torch
from torch import Tensor

from tsallis_torch import QGaussianPolicy, RiccatiSolution, optimal_covariance, solve_riccati

A = torch.tensor([[1.0, 0.3, 0.0], [0.0, 0.9, 0.3], [0.2, 0.0, 1.05]], dtype=torch.float64)
B = torch.tensor([[0.5, 0.0], [0.0, 0.2], [0.1, 0.6]], dtype=torch.float64)
R = torch.eye(2, dtype=torch.float64)
NOISE = torch.cat([0.1 * A, 0.3 * B], dim=1)[None]  # One channel, which shakes A and B together.
EXPERT_WEIGHTS = torch.tensor([4.0, 0.5, 2.0], dtype=torch.float64)


def solve(weights: Tensor) -> RiccatiSolution:
    return solve_riccati(A, B, weights.diag(), R, noise=NOISE, gamma=0.95)


def demonstrate(count: int) -> tuple[Tensor, Tensor]:
    """Return states and the expert's actions in them."""
    solution = solve(EXPERT_WEIGHTS)
    covariance = optimal_covariance(solution.theta[len(A) :, len(A) :], q=0.8, tau=0.1)
    expert = QGaussianPolicy.from_gain(solution.K, covariance, q=0.8)
    x = torch.randn(count, len(A), dtype=torch.float64)
    return x, expert.distribution(x).sample()


def fit_weights(x: Tensor, u: Tensor) -> Tensor:
    # Squared error, not likelihood: a poor first guess gives the actions zero density and no gradient.
    log_weights = torch.zeros(len(A), dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([log_weights], max_iter=50, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        error = (u + x @ solve(log_weights.exp()).K.T).square().mean()
        error.backward()
        return error

    optimizer.step(loss)
    return log_weights.detach().exp()


def main(demonstrations: int = 5000, seed: int = 0) -> Tensor:
    """Fit, then print and return the diagonal of Q."""
    torch.manual_seed(seed)
    weights = fit_weights(*demonstrate(demonstrations))
    print(f"Diagonal of Q: expert {EXPERT_WEIGHTS.tolist()}, fitted {weights.round(decimals=2).tolist()}")
    return weights


if __name__ == "__main__":
    main()
