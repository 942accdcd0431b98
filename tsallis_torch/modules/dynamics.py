"""Networks that predict a plant's next state, its reward and the end of its episode."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from tsallis_torch._common.arguments import TensorLike, as_tensors
from tsallis_torch.modules._shapes import check_dims, check_width

MEMBERS = 3
_WIDTH = 32


class Networks(nn.Module):
    """Perceptrons of one shape, side by side, with SiLU units and a linear skip.

    Each matrix is (members, inputs, outputs), and each bias (members, 1, outputs).
    """

    def __init__(self, members: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.members = members
        self.first = nn.Parameter(torch.zeros(members, inputs, _WIDTH))
        self.first_bias = nn.Parameter(torch.zeros(members, 1, _WIDTH))
        self.second = nn.Parameter(torch.zeros(members, _WIDTH, _WIDTH))
        self.second_bias = nn.Parameter(torch.zeros(members, 1, _WIDTH))
        self.last = nn.Parameter(torch.zeros(members, _WIDTH, outputs))
        self.last_bias = nn.Parameter(torch.zeros(members, 1, outputs))
        self.skip = nn.Parameter(torch.zeros(members, inputs, outputs))

    @torch.no_grad()
    def randomise(self, generator: torch.Generator) -> None:
        """Draw the hidden layers. The outputs start at 0."""
        for weight, bias in ((self.first, self.first_bias), (self.second, self.second_bias)):
            weight.normal_(0, 1 / math.sqrt(weight.shape[1]), generator=generator)
            bias.normal_(0, 0.5, generator=generator)

    def forward(self, z: Tensor) -> Tensor:
        """Take (members or 1, rows, inputs) to (members, rows, outputs), in the dtype of z."""
        first, first_bias, second, second_bias, last, last_bias, skip = _like(z, *self._parameters.values())
        z = z.expand(self.members, -1, -1)
        hidden = silu(torch.baddbmm(first_bias, z, first))
        hidden = silu(torch.baddbmm(second_bias, hidden, second))
        return torch.baddbmm(last_bias, hidden, last).baddbmm(z, skip)

    def jacobians(self, z: Tensor) -> Tensor:
        """Return (members, rows, outputs, inputs). By hand, it takes a third of autograd's time."""
        first, first_bias, second, second_bias, last, _, skip = _like(z, *self._parameters.values())
        inner = torch.baddbmm(first_bias, z.expand(self.members, -1, -1), first)
        outer = torch.baddbmm(second_bias, silu(inner), second)
        chain = last.mT[:, None]
        for weight, entering in ((second, outer), (first, inner)):
            gate = entering.sigmoid()
            chain = chain * (gate * (1 + entering * (1 - gate)))[:, :, None]
            chain = (chain.flatten(1, 2) @ weight.mT).unflatten(1, chain.shape[1:3])
        return chain + skip.mT[:, None]

    def input_use(self) -> Tensor:
        """Return the group lasso of the inputs' weights. As a penalty, it drops an input that says little."""
        return torch.cat([self.first, self.skip], -1).norm(dim=-1).sum(-1).mean()


def _like(z: Tensor, *tensors: Any) -> Sequence[Tensor]:
    """Return the tensors in the dtype of z. A planner calls the model so often that an idle `.to` counts."""
    return tensors if tensors[0].dtype == z.dtype else [tensor.to(z.dtype) for tensor in tensors]


class DynamicsEnsemble(nn.Module):
    """A learned plant, which `fit_dynamics` makes: `model(x, u)` is the next state.

    Three networks predict the change of the state, and the model gives their mean. Where their slopes
    disagree, `MPC` takes that as multiplicative noise, which makes its feedback cautious.

    Attributes:
        held_out_error: (m,): the root mean square error of each next state, in its own units. Each network
            is scored on a tenth of the rows, which it never saw.
        held_out_reward_error: the same for the reward.
        ending_cost: what it costs to end an episode: ten good rewards, less the reward of an ending.

    Examples:
        >>> import torch
        >>> from tsallis_torch import MPC, fit_dynamics
        >>> x, u = torch.randn(2, 300, 1, generator=torch.Generator().manual_seed(0))
        >>> model = fit_dynamics(x, u, x + u, reward=-(x + u).square(), updates=300)
        >>> mpc = MPC(model, model.cost, steps=3, limits=(-1, 1), final_cost=model.final_cost).eval()
        >>> round(mpc([0.5])[0].item(), 1)
        -0.5
    """

    centre: Tensor
    precision: Tensor
    change_scale: Tensor
    reward_centre: Tensor
    reward_scale: Tensor
    ending_cost: Tensor
    safe: Tensor
    caution: Tensor
    caution_to_go: Tensor
    held_out_error: Tensor
    held_out_reward_error: Tensor
    has_cost: Tensor

    def __init__(self, state_dim: int, action_dim: int) -> None:
        super().__init__()
        check_dims(state_dim=state_dim, action_dim=action_dim)
        self.state_dim, self.action_dim = state_dim, action_dim
        size = state_dim + action_dim
        self.motion = Networks(MEMBERS, size, state_dim)
        self.reward = Networks(1, size, 1)
        self.ending = Networks(1, state_dim, 1)
        shapes: dict[str, tuple[int, ...]] = {
            **dict.fromkeys(("centre", "precision", "safe", "caution"), (size,)),
            **dict.fromkeys(("change_scale", "held_out_error"), (state_dim,)),
            **dict.fromkeys(("reward_centre", "reward_scale", "ending_cost", "held_out_reward_error"), ()),
            "caution_to_go": (state_dim, state_dim),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape))
        self.register_buffer("has_cost", torch.tensor(True))

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> "DynamicsEnsemble":
        """Return the model with this `state_dict`, in its sizes and its dtype."""
        m = len(state["change_scale"])
        with torch.device("meta"):  # So that a false size takes no memory.
            model = cls(m, len(state["centre"]) - m)
        model.load_state_dict(state, assign=True)
        if any(state[name].dtype != model.centre.dtype for name in state if name != "has_cost"):
            raise ValueError("the model's tensors differ in dtype")
        return model

    def forward(self, x: TensorLike, u: TensorLike) -> Tensor:
        """Return the members' mean next state, (..., m), for states (..., m) and actions (..., n)."""
        x, z = self._join(x, u)
        change = self.motion(self.standardise(z)).sum(0).view(x.shape)
        return torch.addcmul(x, change, *_like(z, self.change_scale), value=1 / MEMBERS)

    def cost(self, x: TensorLike, u: TensorLike) -> Tensor:
        """Return minus the reward of a step, (...), plus what the risk of ending the episode costs."""
        if not self.has_cost:
            raise ValueError("This model has no cost; give fit_dynamics reward=, or plan with your own cost.")
        _, z = self._join(x, u)
        rows = self.standardise(z)
        cost = -self.reward_centre - self.reward_scale * self.reward(rows).view(z.shape[:-1])
        if not self.ending_cost:
            return cost
        ended = self.ending(rows[..., : self.state_dim]).sigmoid().view(z.shape[:-1])
        safe, caution = _like(z, self.safe, self.caution)
        return cost + self.ending_cost * ended + (z - safe).square() @ caution

    def final_cost(self, x: TensorLike) -> Tensor:
        """Return what the risk of ending the episode costs from here on, (...). With no endings it is 0."""
        (x,) = as_tensors(x=x)
        check_width("x", x, self.state_dim)
        safe, P = _like(x, self.safe, self.caution_to_go)
        offset = x - safe[: self.state_dim]
        return (offset @ P * offset).sum(-1)

    def jacobians(self, z: Tensor) -> Tensor:
        """Return (..., 1 + members, m, m + n): [A B], then each member's departure from it."""
        m, size = self.state_dim, z.shape[-1]
        slopes = self.motion.jacobians(self.standardise(z)).transpose(0, 1)
        slopes = slopes * torch.outer(*_like(z, self.change_scale, self.precision))
        mean = slopes.mean(1, keepdim=True)
        identity = torch.eye(m, size, dtype=z.dtype, device=z.device)
        maps = torch.cat([mean + identity, (slopes - mean) / math.sqrt(MEMBERS)], 1)
        return maps.view(*z.shape[:-1], *maps.shape[1:])

    def standardise(self, z: Tensor) -> Tensor:
        """Return z = [x; u] as the networks take it, (1, rows, m + n)."""
        centre, precision = _like(z, self.centre, self.precision)
        return ((z - centre) * precision).reshape(1, -1, z.shape[-1])

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}, action_dim={self.action_dim}"

    def _join(self, x: TensorLike, u: TensorLike) -> tuple[Tensor, Tensor]:
        """Return x and z = [x; u], with one batch shape."""
        if not (isinstance(x, Tensor) and isinstance(u, Tensor) and x.is_floating_point()):
            x, u, _ = as_tensors(x=x, u=u, like=self.centre)
        check_width("x", x, self.state_dim)
        check_width("u", u, self.action_dim)
        if x.shape[:-1] != u.shape[:-1]:
            x, u = x + torch.zeros_like(u[..., :1]), u + torch.zeros_like(x[..., :1])
        return x, torch.cat([x, *_like(x, u)], -1)
