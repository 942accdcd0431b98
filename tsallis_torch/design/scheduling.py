"""Train a `NonlinearController`'s networks on closed loops around a neural model, in standard units.

The loops run on every member of the model, with random setpoints, loads, noise and model errors.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from tsallis_torch._common.progress import report
from tsallis_torch.design.request import ControllerRequest
from tsallis_torch.design.search import LEAST_NOISE
from tsallis_torch.identification.neural_model import NeuralModel
from tsallis_torch.identification.soap import Soap
from tsallis_torch.modules.controller import Controller
from tsallis_torch.modules.nonlinear_controller import Memory, NonlinearController

# A stretch of closed loop is 1.5 times as long as the linear controller takes to settle, within these.
_STRETCH = (40, 120)
_LARGEST_ACTION = 8.0  # In tuning, an action goes at most this many spreads beyond the log's mean.
_SETPOINTS = 256
# So that tuning sees each limit on an output bind, this many setpoints lie at it, or up to 30% further out.
_SETPOINTS_AT_A_LIMIT = 64
_FURTHEST = 1.3
# The chances of a new setpoint anywhere in the log, of one nearby, and of none; and how far each one goes.
_STEP_CHANCES = (0.45, 0.25, 0.3)
_STEP_SIZES = (1.0, 0.25, 0.0)
_LOAD_CHANCE = 0.4
_LOAD = 0.25  # The standard deviation of a load on an input.
_STRENGTH = 0.15  # That of the log of the actions' strength.
_LATE_CHANCE = 0.3  # That a loop's actions are late, by up to the next number of steps.
_LATEST = 1.5
_LARGEST_GRADIENT = 10.0  # Of one loop, over the mean of all.
_RUNS = 32  # On each member.
_STRETCHES = 5  # Of an episode. Each stretch is one update.
_RATE = 0.02
_MOVE_COST = 0.5  # A mean move of a tenth of the action's spread counts as 5% more error.
_LEAST_MOVE_COST = 0.02  # In error for each unit of move, however small the error.
_EXCESS_COST = 10.0
_SMALLEST_COST = 1e-3
_PREDICTOR_RATE = 0.001
_OUTAGE_STEPS = 25


class Scenario:
    """What a controller must face, where the linear one takes `settling` steps to settle.

    Attributes:
        noise: the standard deviation of each sensor's noise.
        setpoints: rows to draw from.
        weights: of each output's absolute error.
        steps: the length of a stretch, which is the time between changes.
    """

    def __init__(
        self, model: NeuralModel, request: ControllerRequest, settling: float, rng: np.random.Generator
    ) -> None:
        self.model = model
        low, high, rate = request.limits
        low = np.maximum(low, np.minimum(high, 0) - _LARGEST_ACTION)
        high = np.minimum(high, np.maximum(low, 0) + _LARGEST_ACTION)
        self.low, self.high, self.rate = (torch.tensor(end).float() for end in (low, high, rate))
        self.setpoints = _setpoints(request, rng)
        self.noise = model.noise(rng).clamp(min=LEAST_NOISE)
        weights = np.sqrt(request.Q.diagonal())
        self.weights = torch.tensor(weights / weights.sum()).float()
        self.steps = int(np.clip(1.5 * settling, *_STRETCH))


def _setpoints(request: ControllerRequest, rng: np.random.Generator) -> Tensor:
    """Return rows of the log that are spread evenly over each steered output's range, and some at limits."""
    y, output_limits = request.record.y, request.output_limits
    y = y[rng.permutation(len(y))[: 16 * _SETPOINTS]]
    setpoints = []
    for column, ends in zip(y.T, output_limits.T, strict=True):
        for end in ends[np.isfinite(ends)]:
            nearest = y[abs(column - end).argsort()[:_SETPOINTS_AT_A_LIMIT]]
            setpoints.append(nearest * rng.uniform(1, _FURTHEST, (len(nearest), 1)))
    within = ((output_limits[0] <= y) & (y <= output_limits[1])).all(1)
    y = y[within] if within.any() else y
    for column in y.T[request.Q.diagonal() > 0]:
        wanted = np.linspace(column.min(), column.max(), _SETPOINTS)
        setpoints.append(y[abs(column - wanted[:, None]).argmin(1)])
    return torch.tensor(np.concatenate(setpoints).clip(*output_limits)).float()


class Trace(NamedTuple):
    """Closed loops over time, (steps, loops, ...): the true outputs, their weighted error, and the actions.

    The actions start one step earlier. `predictions` are those that stood in for lost readings.
    """

    outputs: Tensor
    errors: Tensor
    actions: Tensor
    predictions: list[Tensor]


class Loops:
    """Plants under a controller. They start from rows of the log, and carry on from stretch to stretch."""

    def __init__(
        self, scenario: Scenario, controller: Any, runs: int, rng: np.random.Generator, *, ideal: bool = False
    ) -> None:
        """Start `runs` loops on each member. `ideal` ones have no noise, disturbances or model errors."""
        self.scenario = scenario
        self.controller = controller
        self.state: Any = None
        self.rng = rng
        self.upset = int(not ideal)
        model = scenario.model
        self.time = model.draw_origins(runs, rng)
        self.x = model.encode(self.time)
        self.setpoint = model.readout(self.x).flatten(0, 1)
        earlier = self.time.ravel() - np.arange(max(model.delays) + 3, 0, -1)[:, None]
        past = torch.tensor(model.record.rows[earlier.clip(0), model.record.inputs]).float()
        self.actions = list(past.clamp(scenario.low, scenario.high))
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

    def run(self, steps: int, *, outage: bool = False) -> Trace:
        """Carry on for this many steps. Gradients reach back to the first of them."""
        scenario, model = self.scenario, self.scenario.model
        noises = scenario.noise * self._normal(steps, *self.setpoint.shape)
        logged = model.window(self.time, self.upset * np.arange(steps))
        disturbances = logged[..., model.record.inputs.stop :].flatten(0, 1).unbind(1)
        self.time = (self.time + self.upset * steps) % len(model.record.rows)
        slews = bool(scenario.rate.isfinite().any())
        x, actions, shift = self.x, self.actions, self.load + self.bias
        outputs, predictions = [], []
        for noise, d in zip(noises, disturbances, strict=True):
            outputs.append(model.readout(x).flatten(0, 1))
            if outage:  # Only the prediction keeps its gradient.
                predictions.append(self.controller._predict(self.state, torch.cat([d, actions[-1]], 1)))
                move = self._move(predictions[-1], d, actions[-1]).detach()
            else:
                move = self._move(outputs[-1] + noise, d, actions[-1])
            if move.requires_grad:
                move.register_hook(_without_outliers)
            if slews:
                move = move.clamp(-scenario.rate, scenario.rate)
            actions.append((actions[-1] + move).clamp(scenario.low, scenario.high))
            inputs = shift
            for lag, share in self.arrivals.items():
                inputs = torch.addcmul(inputs, share, actions[-1 - lag])
            x = model.step(x, torch.cat([inputs, d], 1).view(*x.shape[:2], -1))
        self.x = x.detach()
        self.actions = [u.detach() for u in actions[steps:]]
        y = torch.stack(outputs)
        errors = (y - self.setpoint).abs() @ scenario.weights
        return Trace(y, errors, torch.stack(actions[-steps - 1 :]), predictions)

    def _move(self, y: Tensor, d: Tensor, last: Tensor) -> Tensor:
        """Return the change of the action that the controller asks for. It may be of either kind."""
        if isinstance(self.controller, Controller):
            u, self.state = self.controller(y, self.state, self.setpoint, d, last)
            return u.float() - last
        self.state = self.controller._remember(self.state, torch.cat([y, d, last], 1))
        return self.controller._move(self.state, self.setpoint)

    def _normal(self, *shape: int) -> Tensor:
        return self.upset * torch.from_numpy(self.rng.standard_normal(shape, np.float32))


def _without_outliers(gradient: Tensor) -> Tensor:
    """Clip the loops' gradients. That of an unstable loop grows with every step, and would drown the rest."""
    most = _LARGEST_GRADIENT * gradient.abs().mean().item()
    return gradient.clamp(-most, most)


def _stretches(
    controller: NonlinearController, scenario: Scenario, count: int, rng: np.random.Generator
) -> Iterator[Loops]:
    """Yield running loops just after a change, with no gradient from their past."""
    for stretch in range(count):
        if stretch % _STRETCHES == 0:
            loops = Loops(scenario, controller, _RUNS, rng)
            with torch.no_grad():
                loops.run(scenario.steps // 2)
        loops.state = Memory(*(part.detach() for part in loops.state))
        loops.change()
        yield loops


@torch.enable_grad()
def tune(controller: NonlinearController, scenario: Scenario, updates: int, rng: np.random.Generator) -> None:
    """Lower the error, the moves and any excess over a limit, by gradients through the closed loop."""
    # A longer stretch gets fewer updates, but not in proportion.
    updates = round(updates * (_STRETCH[0] / scenario.steps) ** 0.5)
    optimiser = Soap(controller.law.parameters(), _RATE, updates)
    for update, loops in enumerate(_stretches(controller, scenario, updates, rng), 1):
        report(f"tuning the controller, update {update} of {updates}")
        trace = loops.run(scenario.steps)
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
    for loops in _stretches(controller, scenario, updates, rng):
        with torch.no_grad():
            loops.run(int(rng.integers(1, scenario.steps // 2)))
        trace = loops.run(_OUTAGE_STEPS, outage=True)
        misses = (torch.stack(trace.predictions) - trace.outputs).abs().mean(0)
        optimiser.step((misses + _SMALLEST_COST).sqrt().mean().log())
