"""The model that an actor learns on: dynamics, reward and termination, refitted as the steps come in."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from tsallis_torch.learning.loop import Batch
from tsallis_torch.modules.networks import Predictor, layer_sizes

Reward = Callable[[Tensor, Tensor, Tensor], Tensor]

MEMBERS = 4
_REWARD_HIDDEN = (64, 64)
_RATE = 2e-3
_WEIGHT_DECAY = 0.05
_BATCH = 128  # The rows of each member, in one update.
_RECENT_ROWS = 25  # Of them, this many come from the latest steps,
_RECENT_STEPS = 1000  # which are these.
# Contacts give outliers, so errors above a tenth of a standard deviation count by their size.
_ROBUST_LOSS = partial(smooth_l1_loss, beta=0.1)
_ERROR_RATE = 0.1  # The weight of the newest steps in the running mean of the error.
_NOISE = 1.25  # A normal variable's standard deviation over its mean absolute value.
_MARGIN = 0.25  # Predictions stay within the data's range, widened at each end by this share of it.
# Endings are rare, so a batch holds this many, and as many steps from just before one.
_ENDING_ROWS = 16
_STEPS_BEFORE_ENDING = 5
_ENDING_SPARSITY = 2e-3  # An ending mostly depends on a few of the observations.
_ENDING_LOG_ODDS = 4.0  # The classifier's unit, and minus its first guess.
# The policy sees the log-odds times this. The risk then gives a gradient well before a fall.
_ENDING_SOFTNESS = 0.3


class WorldModel(nn.Module):
    """An ensemble of the state's change, with noise of its error, and networks of the reward and the ending.

    Args:
        limits: the low and the high end of each action.
        hidden: the widths of the ensemble's hidden layers.
        known_reward: takes the place of the learned reward.
    """

    low: Tensor
    high: Tensor
    episodes_end: Tensor

    def __init__(
        self,
        state_dim: int,
        limits: tuple[Tensor, Tensor],
        hidden: Sequence[int],
        generator: torch.Generator,
        known_reward: Reward | None = None,
    ) -> None:
        super().__init__()
        self.state_dim = state_dim
        self.limits = limits
        self.generator = generator
        self.known_reward = known_reward
        size = state_dim + len(limits[0])
        self.dynamics = Predictor(MEMBERS, size, state_dim, layer_sizes("model_hidden", hidden))
        self.reward = Predictor(1, size + state_dim, 1, _REWARD_HIDDEN)
        self.termination = Predictor(1, state_dim, 1)
        self.termination.offset.fill_(-_ENDING_LOG_ODDS)
        self.termination.scale.fill_(_ENDING_LOG_ODDS)
        self.register_buffer("low", torch.zeros(size))
        self.register_buffer("high", torch.zeros(size))
        self.register_buffer("episodes_end", torch.tensor(False))
        self.float()
        for part in (self.dynamics, self.reward, self.termination):
            part.randomise(generator)
        self.optimiser = torch.optim.AdamW(
            self.parameters(), betas=(0.9, 0.99), weight_decay=_WEIGHT_DECAY, fused=True
        )

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        """Return a draw of the next states. The members take equal shares of the rows."""
        noise = torch.randn(x.shape, generator=self.generator, dtype=x.dtype)
        change = self.dynamics.predict(torch.cat([x, u], 1))
        x_next = x.addcmul(noise, self.dynamics.error, value=_NOISE) + change
        return x_next.clamp(self.low[: self.state_dim], self.high[: self.state_dim])

    def rewards(self, x: Tensor, u: Tensor, x_next: Tensor) -> Tensor:
        if self.known_reward is not None:
            return self.known_reward(x, u, x_next)
        return self.reward.predict(torch.cat([x, u, x_next], 1))[:, 0]

    def survival(self, x_next: Tensor) -> Tensor:
        """Return the chance that the episode goes on from each state."""
        if not self.episodes_end:
            return x_next.new_ones(len(x_next))
        return (-_ENDING_SOFTNESS * self.termination.predict(x_next)[:, 0]).sigmoid()

    @property
    def action_limits(self) -> tuple[Tensor, Tensor]:
        return self.low[self.state_dim :], self.high[self.state_dim :]

    @property
    def unexplained(self) -> float:
        """The error on new steps over the spread of the state's change, for the median state that moves."""
        moves = self.dynamics.scale > 0
        shares = _NOISE * self.dynamics.error[moves] / self.dynamics.scale[moves]
        return float(shares.median()) if len(shares) else 0.0

    @torch.no_grad()
    def measure_error(self, new: Batch) -> None:
        """Update the members' mean absolute error with steps that they have not been fitted to."""
        predicted = self.dynamics.predict(new.z.expand(MEMBERS, -1, -1))
        error = (predicted - (new.x_next - new.x)).abs().mean((0, 1))
        self.dynamics.error.lerp_(error, _ERROR_RATE if self.dynamics.error.any() else 1.0)

    @torch.no_grad()
    def fit(self, data: Batch, updates: int, pace: float) -> None:
        """Take so many gradient steps on all the data, at `pace` times the full learning rate."""
        self._set_range(data)
        inputs, changes = _standardised(self.dynamics, data.z, data.x_next - data.x)
        steps, rewards = _standardised(self.reward, torch.cat([data.z, data.x_next], 1), data.reward[:, None])
        self.termination.scale_inputs(data.x_next)
        self.episodes_end.fill_(data.terminated.any())
        endings = data.terminated.nonzero()[:, 0]
        count = len(inputs)
        for update in range(updates):
            self.optimiser.param_groups[0]["lr"] = pace * _RATE * min(1, 2 * (1 - update / updates))
            rows = self._draw(count, MEMBERS, _BATCH)
            rows[:, :_RECENT_ROWS] = count - 1 - self._draw(min(count, _RECENT_STEPS), MEMBERS, _RECENT_ROWS)
            with torch.enable_grad():
                loss = _ROBUST_LOSS(self.dynamics(inputs[rows]), changes[rows])
                # The reward and the ending are easier to learn, so they take turns.
                if update % 2 == 0 and self.known_reward is None:
                    loss += _ROBUST_LOSS(self.reward(steps[rows[:1]]), rewards[rows[:1]])
                if update % 2 == 1 and len(endings):
                    loss += self._termination_loss(data, endings)
                loss.backward()
            self.optimiser.step()
            self.optimiser.zero_grad()

    def get_extra_state(self) -> dict[str, Any]:
        return self.optimiser.state_dict()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.optimiser.load_state_dict(state)

    def _set_range(self, data: Batch) -> None:
        """Keep imagined states, and actions that have no limit of their own, near those of the data."""
        low, high = torch.cat([data.z, torch.cat([data.x_next, data.u], 1)]).aminmax(dim=0)
        margin = _MARGIN * (high - low)
        for end, seen, limit in zip(
            (self.low, self.high), (low - margin, high + margin), self.limits, strict=True
        ):
            end.copy_(seen)
            end[self.state_dim :] = limit.where(limit.isfinite(), seen[self.state_dim :])

    def _termination_loss(self, data: Batch, endings: Tensor) -> Tensor:
        last, later = endings[self._draw(len(endings), 2, _ENDING_ROWS)]
        before = (later - 1 - self._draw(_STEPS_BEFORE_ENDING, _ENDING_ROWS)).clamp(min=0)
        rows = torch.cat([last, before, self._draw(len(data.x), _BATCH - 2 * _ENDING_ROWS)])
        log_odds = self.termination.predict(data.x_next[rows])[:, 0]
        loss = binary_cross_entropy_with_logits(log_odds, data.terminated[rows].float())
        return loss + _ENDING_SPARSITY * self.termination.group_lasso()

    def _draw(self, count: int, *shape: int) -> Tensor:
        return torch.randint(count, shape, generator=self.generator)


def _standardised(part: Predictor, inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Take a part's scaling from its inputs and targets, and return both in its standard units."""
    part.scale_inputs(inputs)
    part.offset.copy_(targets.mean(0))
    part.scale.copy_(targets.std(0))
    return part.standardise(inputs)[0], ((targets - part.offset) / part.scale).nan_to_num(0, 0, 0)
