"""The policy iteration of Zhang, Zhang and Wu, on their market. The numbers are those of their equations."""

import torch

from tsallis_torch import LinearSystem, QGaussianPolicy, QuadraticQ, optimal_covariance

m, n, gamma, tau, r_nu = 1, 3, 0.9, 0.7, 0.8
Q = torch.eye(m)
R = torch.tensor([[0.05, 0.01, 0.02], [0.01, 0.06, 0.015], [0.02, 0.015, 0.07]])
market = LinearSystem([[1.057]], [[0.21, 0.28, 0.22]], noise=0.99**0.5 * torch.eye(m + n)[m:, None])  # (9)


def ball(N, size):
    """Return N points, uniform in the unit ball."""
    return torch.nn.functional.normalize(torch.randn(N, size)) * torch.rand(N, 1) ** (1 / size)


@torch.no_grad()
def policy_iteration(q, iterations=3, N=1_000_000):
    """Return the gain. q < 1 is Tsallis entropy, q = 1 is Shannon's, and None is no entropy."""
    K = torch.full((n, m), 0.1)  # Any gain of finite cost will do.
    q_function = QuadraticQ(m, n)
    for _ in range(iterations):
        x = ball(N, m)
        if q is None:
            u = -x @ K.T + r_nu * ball(N, n)  # (35)
        else:
            Sigma = optimal_covariance(q_function.theta[m:, m:], q=q, tau=tau)  # (13)
            u = QGaussianPolicy.from_gain(K, Sigma, q=q).distribution(x).sample()  # (14)
        cost = (x @ Q * x).sum(1) + (u @ R * u).sum(1)
        q_function.fit(x, u, cost, market.step(x, u), gain=K, gamma=gamma)  # Evaluate the policy: (33)
        K = q_function.greedy_gain()  # Improve it: (27)
    return K


if __name__ == "__main__":
    torch.manual_seed(0)
    for entropy, q in {"Tsallis": 0.8, "Shannon": 1.0, "none": None}.items():
        print(entropy, policy_iteration(q).flatten())
