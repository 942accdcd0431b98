"""Train a `NonlinearController`'s networks in closed loop on the model, in standard units."""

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
_PREDICTOR_RATE = 0.003
_PREDICTOR_ROWS = 256


class Scheduled:
    """A `NonlinearController` as `Loops` calls it. It keeps every memory since the last `detach`."""

    def __init__(self, controller: NonlinearController) -> None:
        self.controller = controller
        self.memories: list[Memory] = []

    def __call__(self, levels: Tensor, setpoint: Tensor) -> Tensor:
        self.memories.append(self.controller._remember(self.memories[-1] if self.memories else None, levels))
        return self.controller._move(self.memories[-1], setpoint)

    def detach(self) -> None:
        """Keep the last memory alone, with no gradient."""
        self.memories = [Memory(*(part.detach() for part in self.memories[-1]))]


@torch.enable_grad()
def tune(controller: NonlinearController, scenario: Scenario, updates: int, rng: np.random.Generator) -> None:
    """Lower the error, the moves and any excess over a limit, by gradients through the closed loop."""
    optimiser = Soap(controller.law.parameters(), _RATE, updates)
    for update in range(updates):
        report(f"tuning the controller, update {update + 1} of {updates}")
        if update % _STRETCHES == 0:
            loops, act = Loops(scenario, _RUNS, rng), Scheduled(controller)
            with torch.no_grad():
                loops.run(act, scenario.steps // 2)
        act.detach()
        loops.change()
        trace = loops.run(act, scenario.steps)
        moves = trace.actions.diff(dim=0).abs().mean((0, 2))
        excess = (linear(trace.outputs, controller.limit_outputs) - controller.limit_values).relu().mean(0)
        costs = trace.errors.mean(0) + _LEAST_MOVE_COST * moves + _EXCESS_COST * excess.sum(1)
        # A mean of square roots lets small steps and loads count beside large steps.
        typical_cost = (costs + _SMALLEST_COST).sqrt().mean().square()
        optimiser.step(typical_cost.log() + _MOVE_COST * moves.mean())


@torch.no_grad()
def fit_stand_ins(
    controller: NonlinearController, scenario: Scenario, updates: int, rng: np.random.Generator
) -> None:
    """Fit what stands in for a lost reading, and for the first action if none was applied."""
    report("learning to predict lost readings")
    p, n = controller.output_dim, controller.action_dim
    loops, act = Loops(scenario, 2 * _RUNS, rng), Scheduled(controller)
    loops.episode(act, _STRETCHES)
    levels, trends = (torch.stack(part) for part in zip(*act.memories, strict=True))

    measured, actions = levels[scenario.steps - 1 :: scenario.steps].flatten(0, 1).tensor_split([-n], 1)
    signals = torch.cat([measured, torch.ones(len(measured), 1)], 1)
    controller.start.copy_((torch.linalg.pinv(signals, rtol=0.01) @ actions).T)

    before = Memory(levels[:-1].flatten(0, 1), trends[:-1].flatten(0, 1))
    after = levels[1:].flatten(0, 1)
    unchanged = controller._remember(before, torch.cat([before.levels[:, :p], after[:, p:]], 1))
    changes = (after - before.levels)[:, :p]
    optimiser = Soap(controller.predictor.parameters(), _PREDICTOR_RATE, updates)
    for rows in torch.from_numpy(rng.integers(len(changes), size=(updates, _PREDICTOR_ROWS))):
        with torch.enable_grad():
            misses = controller._expected_change(Memory(*(part[rows] for part in unchanged))) - changes[rows]
            optimiser.step(misses.square().mean(0).log().sum())
