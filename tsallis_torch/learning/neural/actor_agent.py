"""The agent of model=actor: it refits a model to its steps, and trains an actor on that model."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsallis_torch._common.arguments import check_finite
from tsallis_torch._common.progress import report
from tsallis_torch.control.limits import half_range
from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.loop import Agent, Batch, Workers, stream
from tsallis_torch.learning.neural.fit import DOUBTFUL_ERROR
from tsallis_torch.learning.neural.value_gradient import (
    TARGET_SPREAD,
    ValueGradient,
    move_toward,
    new_actor,
    pick,
)
from tsallis_torch.learning.neural.world_model import Reward, WorldModel
from tsallis_torch.modules import Actor

GAMMA = 0.995
_FIT_EVERY = 100  # steps
_MODEL_UPDATES_PER_STEP = 1.5
_MOST_UPDATES_AT_ONCE = 5000  # For a log, whose rows all come together.
_PACE_STEPS = 5000  # The learning rates fall as 1 / sqrt(1 + steps / this).
_AVERAGED_UPDATES = 1000  # The saved actor is a running mean over about this many updates,
_AVERAGED_SHARE = 0.1  # or over this share of them, if that is fewer.

# The last updates, with tau or the termination penalty at these multiples of their values in learning.
_ANNEALED_TAU, _ANNEALING_UPDATES = 0.1, 300
_ANNEALED_PENALTY, _CAUTIOUS_UPDATES = 6, 600
_ROUGH = 0.1  # A model is accurate up to this error, over the spread of what it predicts.
_NEARLY_EXACT = 0.06  # Up to this one, the guards against its errors would only bias the last updates.

# Exploration, as shares of half the actions' range.
_RANDOM_STEPS = 500
_RANDOM_SPREAD = 0.5
_LEAST_SPREAD = 0.1
_NOISE_CORRELATION = 0.3  # From one step to the next.

# Every few updates, some logged states are rolled forward. The states that they visit start the rollouts.
_REFRESH_EVERY = 25
_LOGGED_STATES = 256
_RECENT_STATES = 64  # Of them, this many come from the latest steps,
_RECENT_STEPS = 2000  # which are these.
_VISIT_STEPS = 16
_ROLLOUTS = 128
_ROLLOUT_STEPS = 4

# Under tau="auto": the weight of the entropy over the rewards' spread, and how fast its logarithm moves.
_FIRST_WEIGHT = 0.1
_WEIGHT_RANGE = (1e-4, 0.33)
_WEIGHT_RATE = 0.002

# What a checkpoint holds: parts with a `state_dict` of their own, and plain attributes.
_PARTS = ("trainer", "average", "model")
_VALUES = ("origin", "steps", "fitted_steps", "updates", "entropy_weight", "starts")


class ActorAgent(Agent):
    """Takes one update of the actor for each step. Every worker keeps all the data, and learns the same.

    The networks work in float32, on observations less the first one. An offset then costs them no digits.

    Args:
        reward: takes the place of the environment's reward.
    """

    learns_every = 1

    def __init__(
        self,
        source: Environment,
        exploration: Exploration,
        *,
        gamma: float = GAMMA,
        seed: int = 0,
        hidden: Sequence[int] = (128, 128),
        value_hidden: Sequence[int] = (128, 128, 128),
        model_hidden: Sequence[int] = (128, 128, 128),
        reward: Reward | None = None,
    ) -> None:
        m, n = source.state_dim, source.action_dim
        exploration.check(n)
        self.source = source
        self.exploration = exploration
        self.reward = reward
        self.generator = stream(seed, 0, rank=2**31)  # A stream that no worker has.
        sizes = {"hidden": hidden, "value_hidden": value_hidden}
        # With no entropy, the actor has the tightest support there is.
        self.actor = new_actor(self.generator, m, n, limits=source.limits, q=exploration.q or 0.0, **sizes)
        self.average = copy.deepcopy(self.actor)
        self.model = WorldModel(m, source.limits, model_hidden, self.generator, reward and self._known_reward)
        self.trainer = ValueGradient(self.actor, self.model, gamma, self.generator, robust=True)
        self.origin = torch.zeros(m, dtype=torch.float64)
        self.data: list[Batch] = []  # Once there is a model, the first batch is all that it was fitted to.
        self.steps = self.fitted_steps = self.updates = 0
        self.entropy_weight = _FIRST_WEIGHT
        self.starts = torch.empty(0, m)
        self._noise = torch.zeros(1, n, dtype=torch.float64)
        self._annealed: Actor | None = None
        self._action_size = half_range(*source.limits)

    @property
    def tau(self) -> float:
        """The weight of the entropy, in the units of the reward."""
        if self.exploration.q is None:
            return 0.0
        if self.exploration.tau == "auto":
            return self.entropy_weight * self.trainer.reward_spread
        return float(self.exploration.tau)

    @torch.no_grad()
    def act(self, x: Tensor, generator: torch.Generator, age: int = 0) -> Tensor:
        identity = torch.eye(self.source.action_dim, dtype=torch.float64)
        draw = self.exploration.sample(torch.zeros_like(self._noise), identity, generator)
        if self.steps < _RANDOM_STEPS:
            return self.source.middle + _RANDOM_SPREAD * self._action_size * draw
        self._noise = _NOISE_CORRELATION * self._noise + math.sqrt(1 - _NOISE_CORRELATION**2) * draw
        # The head's spread vanishes as its mean nears a limit, and the model must learn there too.
        mean, std = self.actor.moments(x - self.origin)
        return mean + torch.hypot(std.double(), _LEAST_SPREAD * self._action_size) * self._noise

    def learn(self, batch: Batch, workers: Workers) -> None:
        count = self._store(batch.gathered(workers))
        self._annealed = None
        if self.steps - self.fitted_steps >= _FIT_EVERY:
            self._fit_model()
        if self.fitted_steps:
            for update in range(min(count, _MOST_UPDATES_AT_ONCE)):
                if count > _FIT_EVERY:
                    report(f"learning from the log, update {update:,}")
                self._improve(self.tau, self._pace)

    def finish(self, workers: Workers) -> None:
        """Anneal the learning rate, on a copy, so that a resumed run goes on undisturbed.

        An actor that is learning keeps testing the edge of a fall, so it anneals under a larger termination
        penalty. Where no episode ends, it anneals with less entropy, which holds the mean action back from
        its limits. That takes an accurate model.
        """
        is_accurate = 0 < self.model.unexplained <= _ROUGH  # It is 0 until new steps have tested the model.
        penalty = self.trainer.termination_penalty
        if self._annealed is not None or self.steps < _RANDOM_STEPS:
            return
        if penalty is None and not (is_accurate and self.exploration.tau == "auto"):
            return
        state = self.state_dict(workers)
        self.actor.load_state_dict(self._averaged().state_dict())
        if penalty is None:
            tau, updates = _ANNEALED_TAU * self.tau, _ANNEALING_UPDATES
            self.trainer.robust = self.model.unexplained > _NEARLY_EXACT
        else:
            tau, updates = self.tau, _CAUTIOUS_UPDATES
            self.trainer.termination_penalty = _ANNEALED_PENALTY * penalty
        for update in range(updates):
            self._improve(tau, self._pace * (1 - update / updates))
        annealed = copy.deepcopy(self.actor)
        self.load_state_dict(state, workers)
        self.trainer.robust = True
        self._annealed = annealed

    def metrics(self) -> dict[str, float]:
        if not self.updates:
            return {}
        return {
            "learning/model_error": self.model.unexplained,
            "policy/spread": self.trainer.spread,
            "policy/tau": self.tau,
        }

    def policy(self) -> Actor:
        actor = self._averaged() if self._annealed is None else copy.deepcopy(self._annealed)
        centre = self.origin + actor.centre
        actor.centre.copy_(centre)
        actor.centre_residue.copy_(centre - actor.centre)
        return actor.eval()

    def doubt(self) -> str | None:
        """Return a warning if the actor cannot have learned much."""
        if self.steps < _RANDOM_STEPS:
            return (
                f"{self.steps} steps are too few for an actor, since the first {_RANDOM_STEPS} are random. "
                "A small task needs a thousand, and walking tens of thousands."
            )
        if self.model.unexplained > DOUBTFUL_ERROR:
            return (
                f"The actor's model predicts little: its error is {self.model.unexplained:.0%} of the spread "
                "of the state's change. Take more steps, and see that the observation is the whole state."
            )
        data = self.data[0]
        if data.reward.min() == data.reward.max() and not data.terminated.any():
            return "Every step had the same reward, so the actor had nothing to learn. Reward progress too."
        return None

    def state_dict(self, workers: Workers) -> dict[str, Any]:
        parts = {name: getattr(self, name).state_dict() for name in _PARTS}
        return {
            **copy.deepcopy(parts),
            **{name: getattr(self, name) for name in _VALUES},
            "data": [list(batch) for batch in self.data],
            "generator": self.generator.get_state(),
            "noise": workers.gather(self._noise),
        }

    def load_state_dict(self, state: dict[str, Any], workers: Workers) -> None:
        for name in _PARTS:
            getattr(self, name).load_state_dict(state[name])
        for name in _VALUES:
            setattr(self, name, state[name])
        self.data = [Batch(*parts) for parts in state["data"]]
        self.generator.set_state(state["generator"])
        self._noise = state["noise"][workers.rank]

    @property
    def _pace(self) -> float:
        return (1 + self.steps / _PACE_STEPS) ** -0.5

    def _averaged(self) -> Actor:
        """Return the running mean of the actor's weights, which is steadier than the latest."""
        actor = copy.deepcopy(self.average)
        for averaged, latest in zip(actor.buffers(), self.actor.buffers(), strict=True):
            averaged.copy_(latest)
        return actor

    def _store(self, batch: Batch) -> int:
        """Keep new steps in the networks' terms, and return how many there are."""
        if not self.steps:
            self.origin = batch.x[0].clone()
        x, x_next = (batch.x - self.origin).float(), (batch.x_next - self.origin).float()
        u = batch.u.float()
        reward = batch.reward.float() if self.reward is None else self._known_reward(x, u, x_next).detach()
        check_finite("The environment's reward" if self.reward is None else "The given reward", reward)
        self.data.append(Batch(x, u, x_next, reward, batch.terminated))
        self.steps += len(x)
        return len(x)

    def _known_reward(self, x: Tensor, u: Tensor, x_next: Tensor) -> Tensor:
        assert self.reward is not None
        origin = self.origin.float()
        rewards = self.reward(x + origin, u, x_next + origin)
        if not isinstance(rewards, Tensor) or rewards.numel() != len(x):
            found = f"shape {tuple(rewards.shape)}" if isinstance(rewards, Tensor) else type(rewards).__name__
            raise ValueError(
                f"reward gave {found} for x of shape {tuple(x.shape)}; return a tensor of ({len(x)},)."
            )
        if u.requires_grad and not rewards.requires_grad:
            raise ValueError(
                "reward has no gradient; write it in torch, as a smooth function of x, u and x_next."
            )
        return rewards.reshape(len(x)).float()

    def _fit_model(self) -> None:
        if self.fitted_steps:
            self.model.measure_error(Batch.joined(self.data[1:]))
        data = Batch.joined(self.data)
        updates = _MODEL_UPDATES_PER_STEP * min(self.steps - self.fitted_steps, _MOST_UPDATES_AT_ONCE)
        self.model.fit(data, round(updates), self._pace)
        self.data = [data]
        self.fitted_steps = self.steps
        self.actor.centre.copy_(self.model.termination.centre)
        self.actor.precision.copy_(self.model.termination.precision)
        self.trainer.scale(data.reward, data.terminated)

    def _improve(self, tau: float, pace: float) -> None:
        if self.updates % _REFRESH_EVERY == 0:
            logged = self.data[0].x
            older = pick(logged, _LOGGED_STATES - _RECENT_STATES, self.generator)
            recent = pick(logged[-_RECENT_STEPS:], _RECENT_STATES, self.generator)
            mixed = torch.cat([older, recent])[torch.randperm(_LOGGED_STATES, generator=self.generator)]
            self.starts = self.trainer.visited(mixed, _VISIT_STEPS)
        self.trainer.update(pick(self.starts, _ROLLOUTS, self.generator), _ROLLOUT_STEPS, tau, pace)
        self.updates += 1
        averaged = min(_AVERAGED_UPDATES, 1 + _AVERAGED_SHARE * self.updates)
        move_toward(self.average, self.actor, 1 / averaged)
        # The cap matters where good actions lie at the limits, which leave no room for the target spread.
        least, most = _WEIGHT_RANGE
        weight = self.entropy_weight * (TARGET_SPREAD / self.trainer.spread) ** _WEIGHT_RATE
        self.entropy_weight = min(max(weight, least), most)
