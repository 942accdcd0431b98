import numpy as np
import pytest
import torch


@pytest.fixture
def random_problem():
    """Return a maker of seeded problems, as the keyword arguments of solve_riccati."""

    def make(m=3, n=2, channels=2, *, seed=0, batch=(), strength=0.2):
        rng = np.random.default_rng(seed)
        factor = rng.standard_normal((*batch, m + n, 2 * (m + n)))
        H = factor @ factor.swapaxes(-1, -2) / (m + n)
        problem = {
            "A": rng.standard_normal((*batch, m, m)) / m**0.5,
            "B": rng.standard_normal((*batch, m, n)),
            "Q": H[..., :m, :m],
            "R": H[..., m:, m:],
            "S": H[..., :m, m:],
        }
        if channels:
            problem["noise"] = (
                rng.standard_normal((*batch, channels, m, m + n)) * strength / (channels * m) ** 0.5
            )
        return {name: torch.tensor(value) for name, value in problem.items()}

    return make


@pytest.fixture
def kronecker():
    """Return a function for the m^2-by-m^2 second-moment matrix of a gain, and its one-step cost."""

    def build(K, A, B, Q=None, R=None, S=None, noise=()):
        K, A, B = map(np.asarray, (K, A, B))
        lift = np.vstack([np.eye(len(A)), -K])
        loops = [np.asarray(channel) @ lift for channel in (np.hstack([A, B]), *noise)]
        operator = sum(np.kron(M.T, M.T) for M in loops)
        if Q is None:
            return operator, None
        Q, R, S = np.asarray(Q), np.asarray(R), np.zeros_like(B) if S is None else np.asarray(S)
        return operator, Q - S @ K - K.T @ S.T + K.T @ R @ K

    return build
