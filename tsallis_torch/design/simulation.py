"""Closed loops on every member of a neural model, with random setpoints, loads, noise and model errors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsallis_torch.design.request import ActionLimits
from tsallis_torch.identification.neural_model import NeuralModel

# The chances of a new setpoint anywhere in the log, of one nearby, and of none; and how far each one goes.
_STEP_CHANCES = (0.45, 0.25, 0.3)
_STEP_SIZES = (1.0, 0.25, 0.0)
_LOAD_CHANCE = 0.4
_LOAD = 0.25  # The standard deviation of a load on an input.
_STRENGTH = 0.15  # That of the log of the actions' strength.
_LATE_CHANCE = 0.3  # That a loop's actions are late, by up to the next number of steps.
_LATEST = 1.5
_LARGEST_GRADIENT = 10.0  # Of one loop, over the mean of all.

Act = Callable[[Tensor, Tensor], Tensor]
"""Takes [the readings; d; the last action] and the setpoints to the action's change, a row for each loop."""


class Scenario(NamedTuple):
    """What a controller must face, in standard units.

    Attributes:
        noise: the standard deviation of each sensor's noise.
        setpoints: rows to draw from.
        weights: of each output's absolute error.
        steps: the length of a stretch, which is the time between changes.
    """

    model: NeuralModel
    limits: ActionLimits
    noise: Tensor
    setpoints: Tensor
    weights: Tensor
    steps: int


class Trace(NamedTuple):
    """Closed loops over time, (steps, loops, ...): the true outputs, their weighted error, and the actions.

    The actions start one step earlier.
    """

    outputs: Tensor
    errors: Tensor
    actions: Tensor


class Loops:
    """A batch of plants that start from rows of the log, and carry on from one stretch to the next."""

    def __init__(
        self, scenario: Scenario, runs: int, rng: np.random.Generator, *, ideal: bool = False
    ) -> None:
        """Start `runs` loops on each member. `ideal` ones have no noise, disturbances or model errors."""
        self.scenario = scenario
        self.rng = rng
        self.upset = int(not ideal)
        model = scenario.model
        self.low, self.high, self.rate = (torch.tensor(end).float() for end in scenario.limits)
        self.time = model.draw_origins(runs, rng)
        self.x = model.encode(self.time)
        self.setpoint = model.readout(self.x).flatten(0, 1)
        earlier = self.time.ravel() - np.arange(max(model.delays) + 3, 0, -1)[:, None]
        past = torch.tensor(model.record.rows[earlier.clip(0), model.record.inputs]).float()
        self.actions = list(past.clamp(self.low, self.high))
        shape = self.actions[-1].shape
        self.load = torch.zeros_like(self.actions[-1])
        strength = (_STRENGTH * self._normal(*shape)).exp()
        self.bias = (1 - strength) * self.actions[-1]
        late = self.upset * (rng.random(shape) < _LATE_CHANCE) * rng.uniform(0, _LATEST, shape)
        # The share of each action that reaches the plant after each number of steps.
        delays = torch.tensor(model.delays + late).float()
        self.arrivals = {
            lag: strength * (1 - (lag - delays).abs()).relu()
            for lag in {delay + more for delay in model.delays for more in range(3)}
        }

    def draw_setpoints(self) -> Tensor:
        """Return a setpoint from anywhere in the log, for each loop."""
        return self.scenario.setpoints[self.rng.integers(len(self.scenario.setpoints), size=len(self.load))]

    def change(self) -> None:
        """Give some of the loops a new setpoint, and some a new load."""
        sizes = self.rng.choice(_STEP_SIZES, (len(self.load), 1), p=_STEP_CHANCES)
        self.setpoint = self.setpoint.lerp(self.draw_setpoints(), torch.tensor(sizes).float())
        changed = torch.tensor(self.rng.random(self.load.shape) < _LOAD_CHANCE)
        self.load = torch.where(changed, _LOAD * self._normal(*self.load.shape), self.load)

    def episode(self, act: Act, stretches: int) -> float:
        """Run one stretch, and then these, each after a change. Return their mean error."""
        self.run(act, self.scenario.steps)
        errors = []
        for _ in range(stretches):
            self.change()
            errors.append(self.run(act, self.scenario.steps).errors.mean().item())
        return float(np.mean(errors))

    def run(self, act: Act, steps: int) -> Trace:
        """Carry on for this many steps. Gradients reach back to the first of them."""
        model = self.scenario.model
        noises = self.scenario.noise * self._normal(steps, *self.setpoint.shape)
        logged = model.window(self.time, self.upset * np.arange(steps))
        disturbances = logged[..., model.record.inputs.stop :].flatten(0, 1).unbind(1)
        self.time = (self.time + self.upset * steps) % len(model.record.rows)
        slews = bool(self.rate.isfinite().any())
        x, actions, shift = self.x, self.actions, self.load + self.bias
        outputs = []
        for noise, d in zip(noises, disturbances, strict=True):
            outputs.append(model.readout(x).flatten(0, 1))
            move = act(torch.cat([outputs[-1] + noise, d, actions[-1]], 1), self.setpoint)
            if move.requires_grad:
                move.register_hook(_without_outliers)
            if slews:
                move = move.clamp(-self.rate, self.rate)
            actions.append((actions[-1] + move).clamp(self.low, self.high))
            inputs = shift
            for lag, share in self.arrivals.items():
                inputs = torch.addcmul(inputs, share, actions[-1 - lag])
            x = model.step(x, torch.cat([inputs, d], 1).view(*x.shape[:2], -1))
        self.x = x.detach()
        self.actions = [u.detach() for u in actions[steps:]]
        y = torch.stack(outputs)
        return Trace(y, (y - self.setpoint).abs() @ self.scenario.weights, torch.stack(actions[-steps - 1 :]))

    def _normal(self, *shape: int) -> Tensor:
        return self.upset * torch.from_numpy(self.rng.standard_normal(shape, np.float32))


def _without_outliers(gradient: Tensor) -> Tensor:
    """Clip the loops' gradients. That of an unstable loop grows with every step, and would drown the rest."""
    most = _LARGEST_GRADIENT * gradient.abs().mean().item()
    return gradient.clamp(-most, most)
