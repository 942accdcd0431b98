"""The Cramer-Rao bound on samples x suboptimality in the paper's market, where x+ ~ N(Fz, z' Pi z)."""

import torch
from torch import Tensor

from tsallis_torch import QGaussian, optimal_covariance, solve_riccati, stability_radius
from tsallis_torch.learning.exploration import sample_ball
from tsallis_torch.learning.linear.svec import svec, unsvec
from tsallis_torch.training.problems import portfolio

GAMMA = 0.9
MARKET = portfolio()
A, B, NOISE = MARKET.system.A, MARKET.system.B, MARKET.system.noise
OPTIMUM = solve_riccati(A, B, MARKET.Q, MARKET.R, noise=NOISE, gamma=GAMMA)


def draw(design: str, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return states from the unit ball, with actions from the optimal Tsallis policy or their own ball."""
    x = sample_ball(count, 1, generator)
    if design == "balls":
        return x, sample_ball(count, 3, generator)
    covariance = optimal_covariance(OPTIMUM.theta[1:, 1:], q=0.8, tau=0.7)
    return x, QGaussian(-x @ OPTIMUM.K.T, covariance_matrix=covariance, q=0.8).sample(generator=generator)


def _gain(parameters: Tensor) -> Tensor:
    F, Pi, P = parameters[:4], unsvec(parameters[4:]), OPTIMUM.P
    for _ in range(300):
        theta = torch.block_diag(MARKET.Q, MARKET.R) + GAMMA * P * (torch.outer(F, F) + Pi)
        K = torch.linalg.solve(theta[1:, 1:], theta[1:, 0])
        P = theta[0, 0] - theta[0, 1:] @ K
    return K


def cramer_rao(design: str, *, state_free: bool) -> float:
    """Return the bound. `state_free` grants the knowledge that the noise does not depend on the state."""
    Pi = (NOISE.mT @ NOISE).sum(0)
    z = torch.cat(draw(design, 1_000_000, torch.Generator().manual_seed(0)), 1)
    variance = (z @ Pi * z).sum(1, keepdim=True)
    features = svec(z[:, :, None] * z[:, None]) / variance
    information = torch.block_diag((z / variance).T @ z, features.T @ features / 2) / len(z)
    # Central differences: the parameters are F, then svec(Pi), whose first four entries involve x.
    truth, steps = torch.cat([A[0], B[0], svec(Pi)]), 1e-6 * torch.eye(14, dtype=z.dtype)
    unknown = [*range(4), *range(8 if state_free else 4, 14)]
    jacobian = torch.stack([(_gain(truth + step) - _gain(truth - step)) / 2e-6 for step in steps[unknown]], 1)
    covariance = jacobian @ torch.linalg.solve(information[unknown][:, unknown], jacobian.T)
    radius = stability_radius(OPTIMUM.K, A, B, noise=NOISE)
    return float((OPTIMUM.theta[1:, 1:] @ covariance).trace() / (1 - GAMMA * radius) / OPTIMUM.P.trace())
