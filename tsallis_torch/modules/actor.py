"""A neural policy: the observation's scaling, a small network and a q-Gaussian head."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_count
from tsallis_torch.control.limits import read_limits
from tsallis_torch.entropy import QGaussian, check_q
from tsallis_torch.entropy.sampling import standard_sample
from tsallis_torch.modules._shapes import check_dims, check_width
from tsallis_torch.modules.head import QGaussianHead
from tsallis_torch.modules.networks import Critic, layer_sizes

# An observation counts as at most this many standard deviations from its mean, so that no dtype overflows.
FARTHEST = 100.0
# From q = 1 on, no support fits in a box. The mean and the spread are then those of a head with this q.
_STAND_IN_Q = 0.8
_MOST_VARIABLES = 100_000


class Actor(nn.Module):
    """A policy from `learn_actor` or `solve_actor`: a sample in train mode, the mean in eval mode.

    No action leaves the limits. With q < 1 and every limit finite, the whole support lies within them.
    Otherwise actions are clipped, and `distribution` is the law before clipping.

    Args:
        state_dim: m, the size of an observation.
        action_dim: n, the size of an action.
        limits: (low, high), each a number, one for each action, or None.
        q: The entropic index. It travels with the `state_dict`, as the limits do.
        hidden: The widths of the policy's hidden layers.
        value_hidden: Those of the two networks behind `value`.
        angles: The indices of the observations that are angles, in radians. The networks see only their
            cosines and sines, so a whole turn changes nothing.

    Examples:
        >>> import torch
        >>> from tsallis_torch import Actor
        >>> actor = Actor(3, 2, limits=(-1, 1))
        >>> actions = actor(100 * torch.randn(500, 3))
        >>> actions.shape, actions.abs().max().item() < 1
        (torch.Size([500, 2]), True)
    """

    centre: Tensor
    centre_residue: Tensor  # What rounding took from the centre, which matters far from 0.
    precision: Tensor
    value_offset: Tensor
    value_scale: Tensor

    def __init__(
        self,
        state_dim: int,
        action_dim: int,
        *,
        limits: tuple[TensorLike, TensorLike] | None = None,
        q: float = 0.8,
        hidden: Sequence[int] = (128, 128),
        value_hidden: Sequence[int] = (128, 128, 128),
        angles: Sequence[int] = (),
    ) -> None:
        super().__init__()
        check_dims(state_dim=state_dim, action_dim=action_dim)
        check_count("state_dim + action_dim", state_dim + action_dim, _MOST_VARIABLES)
        self.state_dim, self.action_dim = int(state_dim), int(action_dim)
        self.hidden = layer_sizes("hidden", hidden)
        if not isinstance(angles, Sequence) or any(index not in range(state_dim) for index in angles):
            raise ValueError(f"angles={angles} is not usable; list indices from 0 to {state_dim - 1}.")
        self.angles = [int(index) for index in angles]
        self._configure(q, limits)
        inputs = state_dim + 2 * len(angles)
        self.network = nn.Sequential()
        for entering, leaving in pairwise([inputs, *self.hidden]):
            self.network.extend([nn.Linear(entering, leaving), nn.ReLU()])
        boxed = all(map(math.isfinite, self.low + self.high))
        self.head = QGaussianHead(
            self.hidden[-1],
            action_dim,
            _STAND_IN_Q if boxed and q >= 1 else q,
            low=self.low if boxed else None,
            high=self.high if boxed else None,
        )
        self.critic = Critic(inputs, layer_sizes("value_hidden", value_hidden))
        self.register_buffer("centre", torch.zeros(state_dim))
        self.register_buffer("centre_residue", torch.zeros(state_dim))
        self.register_buffer("precision", torch.ones(state_dim))
        self.precision[self.angles] = 0
        self.register_buffer("value_offset", torch.zeros(()))
        self.register_buffer("value_scale", torch.ones(()))

    def forward(self, x: TensorLike) -> Tensor:
        """Map observations (..., m) to actions (..., n): a sample with gradients, or the mean."""
        head = self.head
        if head.low is not None and self.q < 1:  # The head keeps to the limits by itself.
            return head(self.network(self.standardise(x)))
        action, std = self.moments(x)
        if self.training:
            action = action.addcmul(std, standard_sample(self.q, action.shape, action))
        return self.clip(action.to(self.centre.dtype))

    def moments(self, x: TensorLike) -> tuple[Tensor, Tensor]:
        """Return the mean and the standard deviation of each action, before any clipping."""
        return self.head.moments(self.network(self.standardise(x)))

    def distribution(self, x: TensorLike) -> QGaussian:
        """Return the distribution of the action at observations x, (..., m), in either mode."""
        mean, std = self.moments(x)
        return QGaussian(mean, torch.diag_embed(std), q=self.q, validate_args=False)

    def value(self, x: TensorLike) -> Tensor:
        """Return the estimated discounted sum from x on, (...), with the entropy's term.

        It is a sum of rewards after `learn_actor`, and of costs after `solve_actor`.
        """
        z = self.standardise(x)
        values = self.critic(z.reshape(-1, z.shape[-1])).mean(0).reshape(z.shape[:-1])
        return self.value_offset + self.value_scale * values

    def standardise(self, x: TensorLike) -> Tensor:
        """Return observations as the networks take them. Float64 ones are centred before they are rounded."""
        centre = self.centre
        if not isinstance(x, Tensor):
            x = as_tensors(x=x)[0].to(centre.device)
        check_width("x", x, self.state_dim)
        z = (x - centre - self.centre_residue) * self.precision
        if self.angles:
            angles = [x.narrow(-1, index, 1) for index in self.angles]
            z = torch.cat([z, *map(torch.cos, angles), *map(torch.sin, angles)], -1)
        return z.clamp(-FARTHEST, FARTHEST).to(dtype=centre.dtype)

    def clip(self, action: Tensor) -> Tensor:
        """Return the action within the limits, which move inward by as much as its dtype could round them."""
        eps = torch.finfo(action.dtype).eps
        low = action.new_tensor([max(end * (1 + eps), end * (1 - eps)) for end in self.low])
        high = action.new_tensor([min(end * (1 + eps), end * (1 - eps)) for end in self.high])
        return action.maximum(low).minimum(high)

    def get_extra_state(self) -> Tensor:
        """Put q and the limits in the `state_dict`. Buffers would be rounded by `.float()`."""
        return torch.tensor([self.q, *self.low, *self.high], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Take q and the limits from a `state_dict`."""
        low, high = state[1:].chunk(2)
        self._configure(state[0].item(), (low, high))

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}, action_dim={self.action_dim}, q={self.q}"

    def _configure(self, q: float, limits: tuple[TensorLike, TensorLike] | None) -> None:
        n = self.action_dim
        check_q(q, n)
        low, high = read_limits(limits)
        if low.shape not in ((), (1,), (n,)):
            raise ValueError(
                f"limits have shape {tuple(low.shape)}; pass numbers, or one for each of {n} actions."
            )
        self.q = float(q)
        self.low = tuple(low.expand(n).tolist())
        self.high = tuple(high.expand(n).tolist())
