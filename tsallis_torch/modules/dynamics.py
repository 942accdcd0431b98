"""A learned plant, in parts: its dynamics, its reward, the end of its episodes, and what that end costs."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import TensorLike, as_tensors
from tsallis_torch.control.trajectory.derivatives import note_members
from tsallis_torch.modules._shapes import check_dims, check_width
from tsallis_torch.modules.networks import Networks, Predictor, like

_MEMBERS = 3

# The keys under which files hold the parts' tensors.
_STORED_LAYERS = {
    "first": "weight0",
    "first_bias": "bias0",
    "second": "weight1",
    "second_bias": "bias1",
    "last": "weight2",
    "last_bias": "bias2",
    "skip": "skip",
}
_STORED_KEYS = {
    "centre": "dynamics.centre",
    "precision": "dynamics.precision",
    "safe": "penalty.centre",
    "caution": "penalty.weights",
    "change_scale": "dynamics.scale",
    "held_out_error": "dynamics.error",
    "reward_centre": "reward.offset",
    "reward_scale": "reward.scale",
    "ending_cost": "penalty.forfeit",
    "held_out_reward_error": "reward.error",
    "caution_to_go": "penalty.P",
    "has_cost": "has_cost",
} | {
    f"{stored_part}.{stored_layer}": f"{part}.{layer}"
    for stored_part, part in {"motion": "dynamics", "reward": "reward", "ending": "termination"}.items()
    for stored_layer, layer in _STORED_LAYERS.items()
}


class TerminationPenalty(nn.Module):
    """What ending an episode costs, and a quadratic cost that keeps a plan far from doing so.

    Attributes:
        forfeit: the cost of an ending.
        centre, weights: a step at z = [x; u] costs the weighted squares of z - centre.
        P: the matrix of that quadratic's cost to go.
    """

    forfeit: Tensor
    centre: Tensor
    weights: Tensor
    P: Tensor

    def __init__(self, state_dim: int, action_dim: int) -> None:
        super().__init__()
        self.register_buffer("forfeit", torch.zeros(()))
        self.register_buffer("centre", torch.zeros(state_dim + action_dim))
        self.register_buffer("weights", torch.zeros(state_dim + action_dim))
        self.register_buffer("P", torch.zeros(state_dim, state_dim))

    def forward(self, z: Tensor) -> Tensor:
        """Return the quadratic cost of a step."""
        centre, weights = like(z, self.centre, self.weights)
        return (z - centre).square() @ weights

    def to_go(self, x: Tensor) -> Tensor:
        """Return the quadratic cost of all the steps from x on."""
        centre, P = like(x, self.centre, self.P)
        offset = x - centre[: len(P)]
        return (offset @ P * offset).sum(-1)


class DynamicsEnsemble(nn.Module):
    """A learned plant, which `fit_dynamics` makes: `model(x, u)` is the next state.

    Three networks predict the change of the state, and the model gives their mean. Where their slopes
    disagree, `MPC` takes that as multiplicative noise, which makes its feedback cautious.

    Examples:
        >>> import torch
        >>> from tsallis_torch import MPC, fit_dynamics
        >>> x, u = torch.randn(2, 300, 1, generator=torch.Generator().manual_seed(0))
        >>> model = fit_dynamics(x, u, x + u, reward=-(x + u).square(), updates=300)
        >>> mpc = MPC(model, model.cost, steps=3, limits=(-1, 1), final_cost=model.final_cost).eval()
        >>> round(mpc([0.5])[0].item(), 1)
        -0.5
    """

    has_cost: Tensor

    def __init__(self, state_dim: int, action_dim: int) -> None:
        super().__init__()
        check_dims(state_dim=state_dim, action_dim=action_dim)
        self.state_dim, self.action_dim = state_dim, action_dim
        self.dynamics = Predictor(_MEMBERS, state_dim + action_dim, state_dim)
        self.reward = Predictor(1, state_dim + action_dim, 1)
        self.termination = Networks(1, state_dim, 1)  # From the standardised state to the log-odds.
        self.penalty = TerminationPenalty(state_dim, action_dim)
        self.register_buffer("has_cost", torch.tensor(True))

    @property
    def held_out_error(self) -> Tensor:
        """The root mean square error of each next state, (m,), on rows that a network never saw."""
        return self.dynamics.error

    @property
    def held_out_reward_error(self) -> Tensor:
        """The same for the reward."""
        return self.reward.error[0]

    @property
    def ending_cost(self) -> Tensor:
        """What it costs to end an episode: ten good rewards, less the reward of an ending."""
        return self.penalty.forfeit

    def forward(self, x: TensorLike, u: TensorLike) -> Tensor:
        """Return the members' mean next state, (..., m), for states (..., m) and actions (..., n)."""
        x, z = self._join(x, u)
        dynamics = self.dynamics
        changes = dynamics(dynamics.standardise(z))
        note_members(changes)
        change = changes.sum(0).view(x.shape)
        return torch.addcmul(x, change, *like(z, dynamics.scale), value=1 / dynamics.members)

    def cost(self, x: TensorLike, u: TensorLike) -> Tensor:
        """Return minus the reward of a step, (...), plus what the risk of ending the episode costs."""
        if not self.has_cost:
            raise ValueError("This model has no cost; give fit_dynamics reward=, or plan with your own cost.")
        _, z = self._join(x, u)
        reward = self.reward
        rows = reward.standardise(z)
        cost = -reward.offset[0] - reward.scale[0] * reward(rows).view(z.shape[:-1])
        if not self.ending_cost:
            return cost
        ended = self.termination(rows[..., : self.state_dim]).sigmoid().view(z.shape[:-1])
        return cost + self.ending_cost * ended + self.penalty(z)

    def final_cost(self, x: TensorLike) -> Tensor:
        """Return what the risk of ending the episode costs from here on, (...). With no endings it is 0."""
        (x,) = as_tensors(x=x)
        check_width("x", x, self.state_dim)
        return self.penalty.to_go(x)

    def jacobians(self, z: Tensor) -> Tensor:
        """Return (..., 1 + members, m, m + n): [A B], then each member's departure from it."""
        dynamics = self.dynamics
        slopes = dynamics.jacobians(dynamics.standardise(z)).transpose(0, 1)
        slopes = slopes * torch.outer(*like(z, dynamics.scale, dynamics.precision))
        mean = slopes.mean(1, keepdim=True)
        identity = torch.eye(self.state_dim, z.shape[-1], dtype=z.dtype, device=z.device)
        maps = torch.cat([mean + identity, (slopes - mean) / math.sqrt(dynamics.members)], 1)
        return maps.view(*z.shape[:-1], *maps.shape[1:])

    def stored(self) -> dict[str, Tensor]:
        """Return a copy of the model's tensors on the CPU, under the keys that files hold."""
        state = self.state_dict()
        stored = {key: state[name].to("cpu", copy=True) for key, name in _STORED_KEYS.items()}
        return stored | {key: stored[key][0] for key in stored if "reward_" in key}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> "DynamicsEnsemble":
        """Return the model with this `state_dict`, or with what `stored` gave, in its sizes and its dtype."""
        state = dict(state)
        _rename_stored(state, "")
        m = len(state["dynamics.scale"])
        with torch.device("meta"):  # So that a false size takes no memory.
            model = cls(m, len(state["dynamics.centre"]) - m)
        model.load_state_dict(state, assign=True)
        if len({tensor.dtype for name, tensor in state.items() if name != "has_cost"}) > 1:
            raise ValueError("the model's tensors differ in dtype")
        return model

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}, action_dim={self.action_dim}"

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        _rename_stored(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "motion" in self._modules:  # A pickle of release 0.3.
            vars(self).update(vars(self.from_state_dict(self.state_dict()).train(self.training)))

    def _join(self, x: TensorLike, u: TensorLike) -> tuple[Tensor, Tensor]:
        """Return x and z = [x; u], with one batch shape."""
        if not (isinstance(x, Tensor) and isinstance(u, Tensor) and x.is_floating_point()):
            x, u, _ = as_tensors(x=x, u=u, like=self.dynamics.centre)
        check_width("x", x, self.state_dim)
        check_width("u", u, self.action_dim)
        if x.shape[:-1] != u.shape[:-1]:
            x, u = x + torch.zeros_like(u[..., :1]), u + torch.zeros_like(x[..., :1])
        return x, torch.cat([x, *like(x, u)], -1)


def _rename_stored(state: dict[str, Tensor], prefix: str) -> None:
    """If `state` has the keys that files hold, turn it into a `state_dict`, in place."""
    if f"{prefix}change_scale" not in state:
        return
    parts = {name: state.pop(prefix + key) for key, name in _STORED_KEYS.items()}
    for name in ("offset", "scale", "error"):
        parts[f"reward.{name}"] = parts[f"reward.{name}"][None]
    # Files hold only the scaling that the parts do not share.
    for name in ("centre", "precision"):
        parts[f"reward.{name}"] = parts[f"dynamics.{name}"].clone()
    parts["dynamics.offset"] = torch.zeros_like(parts["dynamics.scale"])
    state.update({prefix + name: tensor for name, tensor in parts.items()})
