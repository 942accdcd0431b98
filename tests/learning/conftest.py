import pytest
import torch

from tsallis_torch import LinearSystem, evaluate_gain, fit_policy, solve_riccati


class Plant:
    """A planted random system with unit costs, its exact solution, and data from it."""

    gamma = 0.95

    def __init__(self, seed=0, m=3, n=2, *, noise=0.3, additive=0.0, radius=1.0):
        self.generator = torch.Generator().manual_seed(seed)
        self.m, self.n = m, n
        self.A, self.B = self.normal(m, m), self.normal(m, n)
        self.A *= radius / torch.linalg.eigvals(self.A).abs().max()
        self.noise = noise * self.normal(3, m, m + n) / (3 * (m + n)) ** 0.5
        self.Q, self.R = torch.eye(m).double(), torch.eye(n).double()
        self.system = LinearSystem(self.A, self.B, self.noise, additive**2 * self.Q)
        self.optimum = solve_riccati(self.A, self.B, self.Q, self.R, noise=self.noise, gamma=self.gamma)

    def normal(self, *shape):
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)

    def step(self, x, u):
        return x, u, self.system.step(x, u, self.generator)

    def data(self, count):
        return self.step(self.normal(count, self.m), self.normal(count, self.n))

    def fit(self, data, **options):
        return fit_policy(*data, self.Q, self.R, gamma=self.gamma, **options)

    def suboptimality(self, fit):
        K = fit.policy.gain.detach().double()
        P = evaluate_gain(K, self.A, self.B, self.Q, self.R, noise=self.noise, gamma=self.gamma)
        return float(P.trace() / self.optimum.P.trace() - 1)


@pytest.fixture(scope="session")
def plant():
    return Plant
