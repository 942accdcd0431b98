"""A linear policy with q-Gaussian exploration."""

import functools
import math
from typing import Self

import torch
from torch import Tensor, nn
from torch.types import Device

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite, check_symmetric
from tsallis_torch.entropy import QGaussian, check_q
from tsallis_torch.entropy.matrices import cholesky, matmul, readable, widen
from tsallis_torch.entropy.sampling import stretch
from tsallis_torch.modules._shapes import as_input, check_dims

# Parameters of the covariance below this size are far from every clamp, even in float32.
_ORDINARY = 30.0


class QGaussianPolicy(nn.Module):
    """The policy u ~ QGaussian(-Kx + bias, Sigma): a sample in train mode, the mean in eval mode.

    Sigma starts as the identity, and is positive definite for every value of its parameters.

    Args:
        state_dim: m, the size of x.
        action_dim: n, the size of u.
        q: The entropic index, 0 <= q < (n + 4) / (n + 2). It travels with the `state_dict`.
        bias: Whether the mean has a constant term.

    Attributes:
        gain: K, (n, m).
        bias: The constant term, (n,), or None.
        log_std: The log of each action's standard deviation, (n,).
        coupling: The n (n - 1) / 2 entries below the unit diagonal of a triangular matrix. Its rows,
            scaled to length 1, are the Cholesky factor of the actions' correlation.

    Examples:
        >>> from tsallis_torch import QGaussianPolicy
        >>> policy = QGaussianPolicy.from_gain(K=[[0.5, 2.0]], covariance=[[0.01]])
        >>> policy.eval()([2.0, 1.0]).tolist()
        [-3.0]
        >>> round(policy.distribution([2.0, 1.0]).stddev.item(), 6)
        0.1
    """

    def __init__(
        self,
        state_dim: int,
        action_dim: int,
        q: float = 0.8,
        *,
        bias: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_dims(state_dim=state_dim, action_dim=action_dim)
        check_q(q, action_dim)
        self.state_dim, self.action_dim = int(state_dim), int(action_dim)
        self.q = float(q)

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(shape, device=device, dtype=dtype))

        self.gain = parameter(action_dim, state_dim)
        self.bias = parameter(action_dim) if bias else None
        self.log_std = parameter(action_dim)
        self.coupling = parameter(action_dim * (action_dim - 1) // 2)
        if not self.gain.is_meta:
            self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the gain as nn.Linear draws its weight, zero the bias and make Sigma the identity."""
        nn.init.uniform_(self.gain, -(self.state_dim**-0.5), self.state_dim**-0.5)
        for parameter in (self.bias, self.log_std, self.coupling):
            if parameter is not None:
                nn.init.zeros_(parameter)

    @classmethod
    def from_gain(cls, K: TensorLike, covariance: TensorLike, q: float = 0.8) -> Self:
        """Return the policy with mean -Kx and this covariance. It copies both and draws no random number.

        Args:
            K: The gain, (n, m).
            covariance: Sigma, (n, n), positive definite.
            q: The entropic index.
        """
        K, covariance = (tensor.detach() for tensor in as_tensors(K=K, covariance=covariance))
        if K.ndim != 2 or covariance.shape != (len(K), len(K)):
            raise ValueError(
                f"K has shape {tuple(K.shape)} and covariance {tuple(covariance.shape)}; "
                "pass (n, m) and (n, n) for n actions and m states."
            )
        check_finite("K", K)
        check_symmetric("covariance", covariance)
        covariance = widen(covariance)
        factor = cholesky("covariance", covariance)
        log_std = covariance.diagonal().log() / 2
        if log_std.abs().max() > _log_std_limit(K.dtype):
            raise ValueError(
                f"covariance has variances from {covariance.diagonal().min():.3g} to "
                f"{covariance.diagonal().max():.3g}, too extreme for {K.dtype}; rescale the actions."
            )
        policy = cls(K.shape[1], K.shape[0], q, device="meta")
        policy.gain = nn.Parameter(K.clone(memory_format=torch.contiguous_format))
        policy.log_std = nn.Parameter(log_std.to(K.dtype))
        coupling = (factor / factor.diagonal()[:, None])[_below_diagonal(factor)]
        policy.coupling = nn.Parameter(coupling.to(K.dtype))
        return policy

    @property
    def covariance(self) -> Tensor:
        """Sigma, (n, n)."""
        std = self._std()
        return (self._correlation() * torch.outer(std, std)).to(self.log_std.dtype)

    def distribution(self, x: TensorLike) -> QGaussian:
        """Return the distribution of the action at states x, (..., m), in either mode."""
        scale_tril = self._std()[:, None] * torch.linalg.cholesky_ex(self._correlation()).L
        # The factor is valid by construction, and checks on values would break export and compilation.
        return QGaussian(self._mean(x), scale_tril, q=self.q, validate_args=False)

    def forward(self, x: TensorLike) -> Tensor:
        """Map states (..., m) to actions (..., n): a reparameterised sample, or in eval mode the mean."""
        if not self.training:
            return self._mean(x)
        action = None if torch.compiler.is_compiling() else self._one_action(x)
        return self.distribution(x).rsample().to(self.gain.dtype) if action is None else action

    def get_extra_state(self) -> Tensor:
        """Put q in the `state_dict`. A buffer would be rounded by `.float()`."""
        return torch.tensor(self.q, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Take q from a `state_dict`."""
        check_q(float(state), self.action_dim)
        self.q = float(state)

    def extra_repr(self) -> str:
        bias = self.bias is not None
        return f"state_dim={self.state_dim}, action_dim={self.action_dim}, q={self.q}, bias={bias}"

    def _one_action(self, x: TensorLike) -> Tensor | None:
        """Sample as `distribution(x)` would in far fewer operations, or return None if that is not safe.

        A control loop acts on one state at a time, where the count of tensor operations sets the time.
        On the CPU, Python can see that the parameters need no clamp and the correlation no shrinking.
        """
        gain, log_std, coupling = self.gain, self.log_std, self.coupling
        x = as_input("x", x, gain)
        dtype = gain.dtype
        flat = x.ndim == 1
        if not (
            (flat or x.shape[:-1] == (1,))
            and type(log_std) is type(coupling) is nn.Parameter
            and log_std.is_cpu
            and dtype in (torch.float32, torch.float64)
            and not torch.is_autocast_enabled("cpu")
            and readable(x)
            and max(map(abs, log_std.tolist() + coupling.tolist())) < _ORDINARY
            and readable(white := torch.randn_like(log_std))
        ):
            return None
        eye, below = _triangle(self.action_dim, dtype)
        rows = eye.masked_scatter(below, coupling)
        noise = log_std.exp() * rows.mv(white) / torch.linalg.vector_norm(rows, dim=-1)
        action = noise.addmv(gain, x if flat else x[0], beta=stretch(self.q, white), alpha=-1)
        if (bias := self.bias) is not None:
            action = action + bias
        return action if flat else action[None]

    def _mean(self, x: TensorLike) -> Tensor:
        gain = self.gain
        return nn.functional.linear(as_input("x", x, gain), -gain, self.bias)

    def _std(self) -> Tensor:
        limit = _log_std_limit(self.log_std.dtype)
        return widen(self.log_std).clamp(-limit, limit).exp()

    def _correlation(self) -> Tensor:
        coupling = widen(self.coupling)
        eps = torch.finfo(coupling.dtype).eps
        eye = torch.eye(self.action_dim, dtype=coupling.dtype, device=coupling.device)
        rows = eye.index_put(_below_diagonal(eye), coupling.clamp(-1 / eps, 1 / eps))
        rows = rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
        # Large couplings make the product singular in floating point. A pull toward the identity,
        # just above the size of its round-off, keeps it positive definite.
        return torch.lerp(matmul(rows, rows.mT), eye, 2 * (self.action_dim + 1) * eps)


def _log_std_limit(dtype: torch.dtype) -> float:
    """Return the bound on |log_std| that keeps a variance and its inverse well inside the dtype's range."""
    return 0.4 * math.log(torch.finfo(dtype).max)


def _below_diagonal(matrix: Tensor) -> tuple[Tensor, ...]:
    return torch.tril_indices(len(matrix), len(matrix), -1, device=matrix.device).unbind()


@functools.lru_cache
@torch.inference_mode(False)  # Autograd would refuse them later.
def _triangle(n: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the identity and the mask of the entries below its diagonal, on the CPU."""
    eye = torch.eye(n, dtype=dtype, device="cpu")
    return eye, torch.ones_like(eye, dtype=torch.bool).tril(-1)
