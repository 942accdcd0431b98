"""Policy iteration with networks: evaluate the policy with its entropy, then improve it.

A differentiable model supplies both steps. Short rollouts end in the critic's value. The policy climbs the
gradient of their return, and the critic is fitted to it. See Amos and others, "On the model-based stochastic
value gradient for continuous reinforcement learning", 2021.
"""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from tsallis_torch.control.limits import half_range
from tsallis_torch.entropy.q_functions import log_q_exp
from tsallis_torch.entropy.sampling import standard_sample
from tsallis_torch.learning.neural.known_model import KnownModel
from tsallis_torch.learning.neural.world_model import WorldModel
from tsallis_torch.modules import Actor

Model = WorldModel | KnownModel

_POLICY_RATE = 8e-4
_CRITIC_RATE = 2e-3
_TARGET_RATE = 0.1  # The share of the way that the target critic moves to the critic, in each update.
_VALUE_UNIT = 0.2  # The critic's unit, as a share of the rewards' spread over 1 - gamma.
_PESSIMISM = 0.5  # From 0 for the mean of the two critics to 1 for the lower, as a policy seeks out errors.
_ACTION_NOISE = 0.1  # As a share of half the actions' range.
_LARGEST_GRADIENT = 2.5  # The most that one rollout's gradient may be, over the mean of all.
# The entropy is 0 where each action's standard deviation is this share of half its range.
TARGET_SPREAD = 0.09
_WIDEST_SPREAD = 0.25  # More than this earns no entropy.
_LARGEST_EXPONENT = 5.0  # Of the Tsallis entropy's power of the density.
_PARTS = ("actor", "target", "optimiser")  # Each has a `state_dict` of its own.


class Rollout(NamedTuple):
    """Imagined steps, with time first. `x` has one more, and `mean` and `std` are the policy's."""

    x: Tensor
    u: Tensor
    mean: Tensor
    std: Tensor
    survival: Tensor


class ValueGradient:
    """Trains an actor and its critic in place, on a model.

    Args:
        robust: whether to guard against the errors of a learned model, by noise on the imagined actions and a
            cap on each rollout's gradient. On an exact model, both would only bias the policy.

    Attributes:
        spread: in the last update, the geometric mean of an action's standard deviation over half its range.
    """

    def __init__(
        self, actor: Actor, model: Model, gamma: float, generator: torch.Generator, *, robust: bool
    ) -> None:
        if not 0 < gamma < 1:
            raise ValueError(f"gamma={gamma} is not usable with a learned value; choose 0 < gamma < 1.")
        self.actor = actor
        self.model = model
        self.gamma = gamma
        self.generator = generator
        self.robust = robust
        self.action_size = half_range(torch.tensor(actor.low), torch.tensor(actor.high)).to(actor.centre)
        self.target = copy.deepcopy(actor.critic)
        self.spread = TARGET_SPREAD
        self.termination_penalty: float | None = None  # None while no episode has ended.
        self._policy = [*actor.network.parameters(), *actor.head.parameters()]
        self._critic = [weight for weight in actor.critic.parameters() if weight.requires_grad]
        groups = [{"params": self._policy}, {"params": self._critic}]
        self.optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)

    @property
    def reward_spread(self) -> float:
        """The unit of the rewards, which `scale` sets."""
        return float(self.actor.value_scale) * (1 - self.gamma) / _VALUE_UNIT

    def scale(self, rewards: Tensor, ended: Tensor | None = None) -> None:
        """Take the critic's units from typical rewards, and from which of their steps ended an episode."""
        ending_share = 0.0 if ended is None else float(ended.float().mean())
        spread = float(rewards.std()) or float(rewards.abs().mean()) or 1.0
        self.actor.value_scale.fill_(_VALUE_UNIT * spread / (1 - self.gamma))
        self.actor.value_offset.fill_(rewards.mean() / (1 - self.gamma * (1 - ending_share)))
        if ended is not None and 0 < ending_share < 1:
            # Discounting hides what an early end forfeits, and a prize for ending is a jump with no gradient.
            # So both count once more, by the chance of an ending, which is smooth.
            usual = float(rewards[~ended].mean())
            prize = float(rewards[ended].mean()) - usual
            self.termination_penalty = max(usual, 0.0) / (1 - self.gamma) - prize

    def roll_out(self, x: Tensor, steps: int) -> Rollout:
        """Follow the policy on the model from each row of x."""
        shape = (steps, len(x), self.actor.action_dim)
        draws = standard_sample(self.actor.q, shape, x, self.generator)
        noise_size = _ACTION_NOISE * self.action_size if self.robust else 0
        noise = torch.randn(shape, generator=self.generator, dtype=x.dtype) * noise_size
        low, high = self.model.action_limits
        states, actions, means, stds = [x], [], [], []
        for step in range(steps):
            mean, std = self.actor.moments(x)
            u = (mean.addcmul(std, draws[step]) + noise[step]).clamp(low, high)
            if self.robust and u.requires_grad:
                u.register_hook(self._clip_rows)
            x = self.model.step(x, u)
            states.append(x)
            actions.append(u)
            means.append(mean)
            stds.append(std)
        path = torch.stack(states)
        survival = self.model.survival(path[1:].flatten(0, 1)).view(steps, -1)
        return Rollout(path, torch.stack(actions), torch.stack(means), torch.stack(stds), survival)

    @torch.no_grad()
    def visited(self, x: Tensor, steps: int) -> Tensor:
        """Return x, and the states that the policy reaches from it before its episodes end."""
        rollout = self.roll_out(x, steps)
        goes_on = torch.rand(rollout.survival.shape, generator=self.generator) < rollout.survival
        return torch.cat([x, rollout.x[1:][goes_on.cummin(0).values]])

    @torch.enable_grad()
    def update(self, starts: Tensor, steps: int, tau: float, pace: float) -> None:
        """Take one gradient step for the policy and the critic, at `pace` times their full learning rates."""
        actor = self.actor
        rollout = self.roll_out(starts, steps)
        returns = self._returns(rollout, tau)
        policy_loss = -returns.mean() / self.reward_spread
        if actor.head.low is None:
            # Past a limit the return has no gradient, so a penalty brings the mean back.
            excess = rollout.mean - rollout.mean.detach().clamp(*self.model.action_limits)
            policy_loss = policy_loss + (excess / self.action_size).square().mean()
        values = actor.critic(actor.standardise(starts))
        targets = (returns.detach() - actor.value_offset) / actor.value_scale
        critic_loss = smooth_l1_loss(values, targets.expand_as(values))

        self.optimiser.zero_grad()
        (policy_loss + critic_loss).backward(inputs=self._policy + self._critic)
        if not torch.nn.utils.clip_grad_norm_(self._policy, 1.0, foreach=True).isfinite():
            raise ValueError(
                "The gradient of the imagined return is not finite. The dynamics and the reward or cost must "
                "have finite values and slopes wherever the policy may go; look for a root or a log at 0."
            )
        for group, rate in zip(self.optimiser.param_groups, (_POLICY_RATE, _CRITIC_RATE), strict=True):
            group["lr"] = pace * rate
        self.optimiser.step()
        move_toward(self.target, actor.critic, _TARGET_RATE)

    def state_dict(self) -> dict[str, Any]:
        """Return the networks and the optimiser's moments."""
        state = {name: getattr(self, name).state_dict() for name in _PARTS}
        return state | {"spread": self.spread, "termination_penalty": self.termination_penalty}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from `state_dict`."""
        for name in _PARTS:
            getattr(self, name).load_state_dict(state[name])
        self.spread = state["spread"]
        self.termination_penalty = state["termination_penalty"]

    def _returns(self, rollout: Rollout, tau: float) -> Tensor:
        """Return each rollout's discounted sum of reward, tau times entropy, and last value."""
        actor, x = self.actor, rollout.x
        rewards = self.model.rewards(x[:-1].flatten(0, 1), rollout.u.flatten(0, 1), x[1:].flatten(0, 1))
        rewards = rewards.view_as(rollout.survival)
        entropy = self._entropy(rollout.std)
        if self.termination_penalty is not None:
            # The entropy's usual level would be a reward, or a charge, for merely going on.
            entropy = entropy - entropy.detach().mean()
            rewards = rewards - self.gamma * self.termination_penalty * (1 - rollout.survival)
        rewards = rewards + tau * entropy
        values = self.target(actor.standardise(x[-1]))
        returns = actor.value_offset + actor.value_scale * values.mean(0).lerp(values.amin(0), _PESSIMISM)
        for reward, survival in zip(rewards.unbind()[::-1], rollout.survival.unbind()[::-1], strict=True):
            returns = reward.addcmul(survival, returns, value=self.gamma)
        return returns

    def _entropy(self, std: Tensor) -> Tensor:
        """Return the Tsallis entropy H_q, but for a constant and a positive factor: -log_q of the density."""
        q = self.actor.q
        log_spreads = ((std / self.action_size).clamp(max=_WIDEST_SPREAD) / TARGET_SPREAD).log()
        self.spread = TARGET_SPREAD * math.exp(log_spreads.detach().mean())
        largest = _LARGEST_EXPONENT / (1 - q) if q < 1 else math.inf
        return -log_q_exp((-log_spreads.sum(-1)).clamp(max=largest), q)

    def _clip_rows(self, gradient: Tensor) -> Tensor:
        """Cap each rollout's gradient. Near a fall or a contact, a few are large enough to drown the rest."""
        sizes = (gradient * self.action_size).norm(dim=1, keepdim=True)
        return gradient * (_LARGEST_GRADIENT * sizes.mean() / sizes).nan_to_num(1).clamp(max=1)


@torch.no_grad()
def move_toward(follower: torch.nn.Module, leader: torch.nn.Module, share: float) -> None:
    """Move each parameter of `follower` this share of the way to that of `leader`."""
    for behind, ahead in zip(follower.parameters(), leader.parameters(), strict=True):
        behind.lerp_(ahead, share)


def pick(rows: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Return so many of the rows, drawn with replacement."""
    return rows[torch.randint(len(rows), (count,), generator=generator)]


def new_actor(generator: torch.Generator, state_dim: int, action_dim: int, **arguments: Any) -> Actor:
    """Return an actor whose actions start wide, near the middle. The global random state is left alone."""
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(int(torch.randint(2**31, (), generator=generator)))
        actor = Actor(state_dim, action_dim, **arguments).float()
        actor.critic.randomise(generator)
        last = actor.head.linear
        last.weight *= 0.1
        last.bias[:action_dim] = 0
        last.bias[action_dim:] = -1.5 if actor.head.low is None else 2
    return actor
