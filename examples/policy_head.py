"""Train a network with a QGaussianPolicy head by gradient until it reaches the closed-form optimum.

The loss is E[Q(x, u)] - tau H_q for a fixed quadratic Q. Its minimum is known: the mean is the greedy
action, and the covariance is `optimal_covariance`. The training loop uses neither.
"""

import torch
from torch import nn

from tsallis_torch import QGaussianPolicy, QuadraticQ, optimal_covariance

THETA = torch.tensor(
    [
        [3.0, 0.2, 0.8, -0.5],
        [0.2, 2.0, 0.3, 0.6],
        [0.8, 0.3, 2.0, 0.7],
        [-0.5, 0.6, 0.7, 1.0],
    ]
)
STATE_DIM, ACTION_DIM = 2, 2
TAU = 0.7


def draw_states(count: int) -> torch.Tensor:
    return 2 * torch.rand(count, STATE_DIM) - 1


def train(q_function: QuadraticQ, q: float, steps: int) -> nn.Sequential:
    body = nn.Sequential(nn.Linear(STATE_DIM, 32), nn.Tanh())
    head = QGaussianPolicy(32, ACTION_DIM, q, bias=True)
    network = nn.Sequential(body, head)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        x = draw_states(512)
        actions = head.distribution(body(x))
        loss = (q_function(x, actions.rsample()) - TAU * actions.q_entropy()).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return network.eval()


def main(q: float = 0.8, steps: int = 800, seed: int = 0) -> tuple[float, float]:
    """Train, then print and return the relative errors of the mean action and of the covariance."""
    torch.manual_seed(seed)
    q_function = QuadraticQ.from_theta(THETA, STATE_DIM).requires_grad_(False)
    network = train(q_function, q, steps).requires_grad_(False)

    x = draw_states(1000)
    best_actions = -x @ q_function.greedy_gain().T
    best_covariance = optimal_covariance(THETA[STATE_DIM:, STATE_DIM:], q=q, tau=TAU)
    mean_error = float((network(x) - best_actions).norm() / best_actions.norm())
    covariance_error = float((network[-1].covariance - best_covariance).norm() / best_covariance.norm())
    print(f"Distance from the closed form: mean action {mean_error:.1%}, covariance {covariance_error:.1%}")
    return mean_error, covariance_error


if __name__ == "__main__":
    main()
