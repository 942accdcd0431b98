"""The quadratic Q-function."""

from typing import Self

import torch
from torch import Tensor, nn
from torch.types import Device

from tsallis_torch._common.arguments import TensorLike, as_tensors, as_transitions, check_finite, check_gamma
from tsallis_torch.control.bellman import factored_gain
from tsallis_torch.entropy.matrices import cholesky, widen
from tsallis_torch.modules._shapes import check_dims, check_width

_SINGULAR = 1e-12  # A singular value below this share of the largest counts as 0.


class QuadraticQ(nn.Module):
    """The cost to go z' theta z of z = [x; u], less its constant. theta starts as the identity.

    Args:
        state_dim: m, the size of x.
        action_dim: n, the size of u.

    Attributes:
        weight: The parameter, (m + n, m + n), whose symmetric part is theta.

    Examples:
        3x^2 + 4xu + 4u^2 is least at u = -x / 2:

        >>> from tsallis_torch import QuadraticQ
        >>> QuadraticQ.from_theta([[3, 2], [2, 4]], state_dim=1).greedy_gain().tolist()
        [[0.5]]
    """

    def __init__(
        self, state_dim: int, action_dim: int, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        check_dims(state_dim=state_dim, action_dim=action_dim)
        self.state_dim, self.action_dim = int(state_dim), int(action_dim)
        self.weight = nn.Parameter(torch.eye(state_dim + action_dim, device=device, dtype=dtype))

    @classmethod
    def from_theta(cls, theta: TensorLike, state_dim: int) -> Self:
        """Return the Q-function that holds a copy of theta, (m + n, m + n), for m = `state_dim`."""
        (theta,) = as_tensors(theta=theta)
        if theta.ndim != 2 or not theta.shape[0] == theta.shape[1] > state_dim:
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}; "
                f"pass a square matrix larger than state_dim={state_dim}."
            )
        check_finite("theta", theta)
        q_function = cls(state_dim, len(theta) - state_dim, device=theta.device, dtype=theta.dtype)
        q_function.weight.detach().copy_(theta.detach())
        return q_function

    @property
    def theta(self) -> Tensor:
        """The symmetric matrix of the quadratic form, (m + n, m + n)."""
        return (self.weight + self.weight.t()) / 2

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """Map states (..., m) and actions (..., n), whose leading dimensions broadcast, to costs (...)."""
        check_width("x", x, self.state_dim)
        check_width("u", u, self.action_dim)
        z = nn.functional.pad(x, (0, self.action_dim)) + nn.functional.pad(u, (self.state_dim, 0))
        return (z @ self.theta * z).sum(-1)

    @torch.no_grad()
    def fit(
        self,
        x: TensorLike,
        u: TensorLike,
        cost: TensorLike,
        x_next: TensorLike,
        *,
        gain: TensorLike,
        gamma: float,
    ) -> Self:
        """Fit the Q-function of the policy with mean action -gain @ x, and return this module.

        This is the paper's estimate by instrumental variables, theta = (sum g a')^-1 sum g b. Any policy may
        have gathered the N rows of `x`, `u`, `cost` and `x_next`, if it explored.

        Examples:
            >>> import numpy as np
            >>> from tsallis_torch import QuadraticQ
            >>> x, u = np.random.default_rng(0).standard_normal((2, 20))
            >>> QuadraticQ(1, 1).fit(x, u, x**2 + u**2, x + u, gain=[[1]], gamma=1).theta.round().tolist()
            [[3.0, 2.0], [2.0, 3.0]]
        """
        check_gamma(gamma)
        x, u, b, x_next, K = (t.double() for t in as_tensors(x=x, u=u, cost=cost, x_next=x_next, gain=gain))
        x, u, x_next = as_transitions(x, u, x_next)
        check_width("x", x, self.state_dim)
        check_width("u", u, self.action_dim)
        for name, value, shape in (("cost", b, (len(x),)), ("gain", K, (self.action_dim, self.state_dim))):
            if value.shape != shape:
                raise ValueError(f"{name} has shape {tuple(value.shape)}; pass one of shape {shape}.")
            check_finite(name, value)
        z = torch.cat([x, u], 1)
        z_next = torch.cat([x_next, -x_next @ K.T], 1)
        i, j = torch.triu_indices(z.shape[1], z.shape[1], device=z.device)
        ones = z.new_ones(len(z), 1)  # This feature takes up the entropy and any additive noise.
        g = torch.cat([z[:, i] * z[:, j], ones], 1)
        a = torch.cat([g[:, :-1] - gamma * z_next[:, i] * z_next[:, j], ones], 1)
        size = g.norm(dim=0)  # Dividing by it makes the test of rank blind to units.
        system = (g.T @ a / size / size[:, None]).nan_to_num(0, 0, 0)
        if (rank := torch.linalg.matrix_rank(system, rtol=_SINGULAR)) < len(size):
            raise ValueError(
                f"The {len(z)} rows determine only {rank} of the {len(size)} unknowns that fix Theta. "
                "Pass more rows, with varied states and noise on every action, and a gain of finite cost."
            )
        # The coefficients of the products z_i z_j make a triangle, whose symmetric part is theta.
        coefficients = torch.linalg.solve(system, g.T @ b / size) / size
        self.weight.zero_()
        self.weight[i, j] = coefficients[:-1].to(self.weight)
        return self

    def greedy_gain(self) -> Tensor:
        """Return the K whose action u = -Kx costs least. Raise ValueError if the cost has no minimum in u."""
        m = self.state_dim
        theta = widen(self.theta)
        return factored_gain(theta, cholesky("theta_uu", theta[m:, m:])).to(self.weight.dtype)

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}, action_dim={self.action_dim}"
