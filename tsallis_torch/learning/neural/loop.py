"""Learn to control an environment: act by MPC on a model of the steps so far, refit it, and repeat."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from tsallis_torch._common.arguments import check_finite
from tsallis_torch.learning.batch import Batch as Experience
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.neural.fit import FEWEST_ROWS, fit_experience
from tsallis_torch.learning.workers import ALONE, Workers
from tsallis_torch.modules import MPC, DynamicsEnsemble
from tsallis_torch.modules._planning import half_range

# A fit's gradient steps: the fewest at first and later on, and those that each new row buys.
_FIRST_UPDATES = 1000
_LATER_UPDATES = 300
_UPDATES_PER_ROW = 3
_MOST_UPDATES = 5000
# Before there is a model, the noise takes a new size every few steps, as a share of half the actions' range.
_BLIND_SPREADS = (0.06, 0.6)
_BLIND_STEPS = 10

Actor = Callable[[Tensor, int], Tensor]
"""Gives the action for a state, (m,), and the number of steps since its episode began."""


class Walk(NamedTuple):
    """Consecutive steps, and how many episodes they began."""

    experience: Experience
    episodes: int


class Plant(Protocol):
    """Something to act on, in episodes."""

    @property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The low and the high end of each action."""

    def walk(self, act: Actor, count: int, generator: torch.Generator) -> Walk:
        """Take `count` steps, from the start of a new episode."""


@dataclass(eq=False)
class NeuralLoop:
    """Takes `iterations` walks of `samples` steps. Every worker keeps all the data, and fits the same model.

    Attributes:
        lookahead: the steps of the MPC's plans.
        streams: gives the random stream of an iteration and a worker's rank.
        policy: the MPC on the latest model, in eval mode.
        latest: the steps of the last iteration, over all the workers.
    """

    source: Plant
    exploration: Exploration
    iterations: int
    samples: int
    lookahead: int
    streams: Callable[[int, int], torch.Generator]
    iteration: int = 0
    data: Experience | None = None
    model: DynamicsEnsemble | None = None
    policy: MPC | None = None
    latest: Walk | None = None

    def __post_init__(self) -> None:
        self.exploration.check(len(self.source.limits[0]))
        if self.samples < FEWEST_ROWS:
            raise ValueError(f"samples={self.samples} are too few for a model; choose {FEWEST_ROWS} or more.")

    def advance(self, workers: Workers = ALONE) -> None:
        """Gather this worker's share of one iteration, and refit the model to all the steps so far."""
        generator = self.streams(self.iteration, workers.rank)
        act = self._blind(generator) if self.policy is None else self._planning(self.policy, generator)
        walks = workers.gather(self.source.walk(act, workers.share(self.samples), generator))
        new = _joined([walk.experience for walk in walks])
        check_finite("The environment's reward", new.reward)
        self.latest = Walk(new, sum(walk.episodes for walk in walks))
        self.data = new if self.data is None else _joined([self.data, new])
        fewest = _FIRST_UPDATES if self.model is None else _LATER_UPDATES
        updates = min(max(_UPDATES_PER_ROW * self.samples, fewest), _MOST_UPDATES)
        shared = self.streams(self.iteration, workers.size)
        self._adopt(fit_experience(self.data, updates, shared, start=self.model).float())
        self.iteration += 1

    def catch_up(self, workers: Workers = ALONE) -> None:
        """Do nothing: no step ever waits for a refit."""

    def state_dict(self, workers: Workers = ALONE) -> dict[str, Any]:
        """Return what it takes to carry on, as tensors and plain values."""
        return {
            "iteration": self.iteration,
            "states": [None] * workers.size,  # No episode carries on.
            "data": None if self.data is None else self.data._asdict(),
            "model": None if self.model is None else self.model.stored(),
        }

    def load_state_dict(self, state: dict[str, Any], workers: Workers = ALONE) -> None:
        """Carry on from `state_dict`."""
        self.iteration = state["iteration"]
        if self.iteration:
            self.data = Experience(**state["data"])
            self._adopt(DynamicsEnsemble.from_state_dict(state["model"]))

    def _adopt(self, model: DynamicsEnsemble) -> None:
        exploration = self.exploration
        self.model = model
        mpc = MPC(
            model,
            model.cost,
            steps=self.lookahead,
            limits=self.source.limits,
            final_cost=model.final_cost if model.penalty.P.any() else None,
            # With no entropy, the policy explores on the tightest support there is.
            q=exploration.q or 0.0,
            tau="auto" if exploration.q is None else exploration.tau,
        )
        self.policy = mpc.eval()

    def _blind(self, generator: torch.Generator) -> Actor:
        """Return random actions. Small ones show a delicate plant, and large ones a sluggish one."""
        low, high = self.source.limits
        middle = ((low + high) / 2).nan_to_num(0, 0, 0).clamp(low, high)
        reach = half_range(low, high).diag()
        least, most = _BLIND_SPREADS
        spread = most

        def act(x: Tensor, age: int) -> Tensor:
            nonlocal spread
            if age % _BLIND_STEPS == 0:
                spread = most * (least / most) ** float(torch.rand((), generator=generator))
            return self.exploration.sample(middle[None], spread * reach, generator)[0]

        return act

    def _planning(self, mpc: MPC, generator: torch.Generator) -> Actor:
        """Return the MPC's actions, with the noise that `exploration` asks for."""
        exploration = self.exploration
        state = None

        def act(x: Tensor, age: int) -> Tensor:
            nonlocal state
            u, theta_uu, state = mpc.plan(x, state if age else None)
            factor = mpc.noise_factor(theta_uu.double())
            if exploration.q is None and exploration.radius != "auto":
                factor = torch.eye(len(u)).double() * float(exploration.radius) / math.sqrt(len(u) + 2)
            elif mpc.tau == "auto":
                factor = factor * math.sqrt(exploration.ratio)
            return exploration.sample(u.double()[None], factor, generator)[0]

        return act


def _joined(parts: list[Experience]) -> Experience:
    return Experience(*map(torch.cat, zip(*parts, strict=True)))
