"""The agent of model=neural: it acts by MPC on a model of the steps so far, and refits the model."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tsallis_torch._common.arguments import check_finite
from tsallis_torch.control.limits import half_range
from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.loop import Agent, Batch, Streams, Workers
from tsallis_torch.learning.neural.fit import FEWEST_ROWS, fit_experience, unexplained
from tsallis_torch.modules import MPC, DynamicsEnsemble

# A fit's gradient steps: the fewest at first and later on, and how many for each new row.
_FIRST_UPDATES = 1000
_LATER_UPDATES = 300
_UPDATES_PER_ROW = 3
_MOST_UPDATES = 5000
# Before there is a model, the noise takes a new size every few steps, as a share of half the actions' range.
_RANDOM_SPREADS = (0.06, 0.6)
_STEPS_PER_SPREAD = 10
# Plans are made in float32, which is faster, while its rounding is below this share of a step's change.
_ROUNDING_SHARE = 1e-3


class PlanningAgent(Agent):
    """Plans `lookahead` steps ahead. Every worker keeps all the data, and fits the same model."""

    model: DynamicsEnsemble
    data: Batch
    latest: Batch  # The last iteration's steps, over all the workers.

    def __init__(
        self, source: Environment, exploration: Exploration, samples: int, lookahead: int, streams: Streams
    ) -> None:
        exploration.check(source.action_dim)
        if samples < FEWEST_ROWS:
            raise ValueError(f"samples={samples} are too few for a model; choose {FEWEST_ROWS} or more.")
        self.source = source
        self.exploration = exploration
        self.lookahead = lookahead
        self.streams = streams
        self.fits = 0
        self._plan: Tensor | None = None

    def act(self, x: Tensor, generator: torch.Generator, age: int = 0) -> Tensor:
        if not self.fits:
            return self._random_action(generator, age)
        u, self._plan = self._mpc.explore(x[0], self._plan if age else None, partial(self._draw, generator))
        return u[None]

    def learn(self, batch: Batch, workers: Workers) -> None:
        self.latest = batch.gathered(workers)
        check_finite("The environment's reward", self.latest.reward)
        new = Batch(*self.latest[:-1])  # Checkpoints do not hold where episodes began.
        self.data = Batch.joined([self.data, new]) if self.fits else new
        fewest = _LATER_UPDATES if self.fits else _FIRST_UPDATES
        updates = min(max(_UPDATES_PER_ROW * len(new.x), fewest), _MOST_UPDATES)
        shared = self.streams(self.fits, workers.size)
        start = self.model if self.fits else None
        model = fit_experience(self.data, updates, shared, start=start)
        self._plan_on(model.float() if _float32_suffices(self.data) else model)
        self.fits += 1

    def metrics(self) -> dict[str, float]:
        return {
            "learning/terminations": int(self.latest.terminated.sum()),
            "learning/model_error": unexplained(self.model, self.data),
            "learning/reward_error": float(self.model.held_out_reward_error),
        }

    def policy(self) -> MPC:
        return self._mpc

    def state_dict(self, workers: Workers) -> dict[str, Any]:
        if not self.fits:
            return {"data": None, "model": None}
        data = {name: part for name, part in self.data._asdict().items() if len(part)}
        return {"data": data, "model": self.model.stored()}

    def load_state_dict(self, state: dict[str, Any], workers: Workers) -> None:
        self.fits = state["iteration"]
        if self.fits:
            self.data = Batch(**state["data"])
            self._plan_on(DynamicsEnsemble.from_state_dict(state["model"]))

    def _plan_on(self, model: DynamicsEnsemble) -> None:
        exploration = self.exploration
        self.model = model
        self._mpc = MPC(
            model,
            model.cost,
            steps=self.lookahead,
            limits=self.source.limits,
            final_cost=model.final_cost if model.penalty.P.any() else None,
            # With no entropy, the policy explores on the tightest support there is.
            q=exploration.q or 0.0,
            tau="auto" if exploration.q is None else exploration.tau,
        ).eval()

    def _random_action(self, generator: torch.Generator, age: int) -> Tensor:
        """Small actions show how a delicate plant moves, and large ones a sluggish plant."""
        if age % _STEPS_PER_SPREAD == 0:
            least, most = _RANDOM_SPREADS
            self._spread = most * (least / most) ** float(torch.rand((), generator=generator))
        factor = self._spread * half_range(*self.source.limits).diag()
        return self.exploration.sample(self.source.middle[None], factor, generator)

    def _draw(self, generator: torch.Generator, u: Tensor, factor: Tensor) -> Tensor:
        """Return the plan's action with the noise that `exploration` asks for, given the MPC's own factor."""
        exploration = self.exploration
        if exploration.q is None and exploration.radius != "auto":
            factor = torch.eye(len(u)).double() * float(exploration.radius) / math.sqrt(len(u) + 2)
        elif self._mpc.tau == "auto":
            factor = factor * math.sqrt(exploration.ratio)
        return exploration.sample(u.double()[None], factor, generator)[0]


def _float32_suffices(data: Batch) -> bool:
    """Return whether float32 resolves every state and action. One that never changes goes by its spread."""
    z = data.z
    detail = z.std(0)
    change = (data.x_next - data.x).abs().mean(0)
    detail[: len(change)] = change.where(change > 0, detail[: len(change)])
    rounding = torch.finfo(torch.float32).eps * z.abs().amax(0)
    return bool((rounding <= _ROUNDING_SHARE * detail)[detail > 0].all())
