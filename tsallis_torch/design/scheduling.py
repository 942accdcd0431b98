"""Train a `NonlinearController`'s networks in closed loop on the model, in standard units."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from tsallis_torch._common.progress import report
from tsallis_torch.design.simulation import Loops, Scenario
from tsallis_torch.identification.soap import Soap
from tsallis_torch.modules.nonlinear_controller import Memory, NonlinearController

_RUNS = 32  # On each member.
_STRETCHES = 5  # Of an episode. Each stretch is one update.
_RATE = 0.02
_MOVE_COST = 0.5  # A mean move of a tenth of the action's spread counts as 5% more error.
_LEAST_MOVE_COST = 0.02  # In error for each unit of move, however small the error.
_EXCESS_COST = 10.0
_SMALLEST_COST = 1e-3
_PREDICTOR_RATE = 0.001
_OUTAGE_STEPS = 25


class Scheduled:
    """A `NonlinearController` as `Loops` calls it."""

    def __init__(self, controller: NonlinearController) -> None:
        self.controller = controller
        self.memory: Memory | None = None
        self.predictions: list[Tensor] = []

    def __call__(self, levels: Tensor, setpoint: Tensor) -> Tensor:
        self.memory = self.controller._remember(self.memory, levels)
        return self.controller._move(self.memory, setpoint)

    def in_outage(self, levels: Tensor, setpoint: Tensor) -> Tensor:
        """Act on a prediction in place of the readings. Only the prediction keeps its gradient."""
        assert self.memory is not None
        inputs = levels[:, self.controller.output_dim :]
        self.predictions.append(self.controller._predict(self.memory, inputs))
        self.memory = self.controller._remember(self.memory, torch.cat([self.predictions[-1], inputs], 1))
        with torch.no_grad():
            return self.controller._move(self.memory, setpoint)


def _stretches(
    controller: NonlinearController, scenario: Scenario, count: int, rng: np.random.Generator
) -> Iterator[tuple[Loops, Scheduled]]:
    """Yield running loops just after a change, with no gradient from their past."""
    for stretch in range(count):
        if stretch % _STRETCHES == 0:
            loops, act = Loops(scenario, _RUNS, rng), Scheduled(controller)
            with torch.no_grad():
                loops.run(act, scenario.steps // 2)
        assert act.memory is not None
        act.memory = Memory(*(part.detach() for part in act.memory))
        loops.change()
        yield loops, act


@torch.enable_grad()
def tune(controller: NonlinearController, scenario: Scenario, updates: int, rng: np.random.Generator) -> None:
    """Lower the error, the moves and any excess over a limit, by gradients through the closed loop."""
    optimiser = Soap(controller.law.parameters(), _RATE, updates)
    for update, (loops, act) in enumerate(_stretches(controller, scenario, updates, rng), 1):
        report(f"tuning the controller, update {update} of {updates}")
        trace = loops.run(act, scenario.steps)
        moves = trace.actions.diff(dim=0).abs().mean((0, 2))
        excess = (linear(trace.outputs, controller.limit_outputs) - controller.limit_values).relu().mean(0)
        costs = trace.errors.mean(0) + _LEAST_MOVE_COST * moves + _EXCESS_COST * excess.sum(1)
        # A mean of square roots lets small steps and loads count beside large steps.
        typical_cost = (costs + _SMALLEST_COST).sqrt().mean().square()
        optimiser.step(typical_cost.log() + _MOVE_COST * moves.mean())


@torch.enable_grad()
def train_predictor(
    controller: NonlinearController, scenario: Scenario, updates: int, rng: np.random.Generator
) -> None:
    """Lower the error of the predictions that stand in for lost readings, in simulated outages."""
    report("learning to predict lost readings")
    optimiser = Soap(controller.predictor.parameters(), _PREDICTOR_RATE, updates)
    for loops, act in _stretches(controller, scenario, updates, rng):
        with torch.no_grad():
            loops.run(act, int(rng.integers(1, scenario.steps // 2)))
        act.predictions.clear()
        outputs = loops.run(act.in_outage, _OUTAGE_STEPS).outputs
        misses = (torch.stack(act.predictions) - outputs).abs().mean(0)
        optimiser.step((misses + _SMALLEST_COST).sqrt().mean().log())
