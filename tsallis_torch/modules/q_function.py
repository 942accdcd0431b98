"""The quadratic Q-function."""

from typing import Self

import torch
from torch import Tensor, nn
from torch.types import Device

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite
from tsallis_torch.control.bellman import factored_gain
from tsallis_torch.entropy.factors import cholesky
from tsallis_torch.entropy.products import widen
from tsallis_torch.modules._shapes import check_dims, check_width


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

    def greedy_gain(self) -> Tensor:
        """Return the K whose action u = -Kx costs least. Raise ValueError if the cost has no minimum in u."""
        m = self.state_dim
        theta = widen(self.theta)
        return factored_gain(theta, cholesky("theta_uu", theta[m:, m:])).to(self.weight.dtype)

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}, action_dim={self.action_dim}"
