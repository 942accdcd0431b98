"""Strongly nonlinear processes, each logged once and then run over its whole range.

`python -m benchmarks.processes` puts `fit_nonlinear_controller` beside `fit_controller` and the best PID that
a search finds on the true plant and on this very test. With `rigs`, it runs on the mild rigs instead.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import differential_evolution

from benchmarks import rigs
from benchmarks.compiled import stated_bytes, step_seconds, uno_bytes
from benchmarks.tuning import timed
from tsallis_torch import export_c, fit_controller, fit_nonlinear_controller


class Process(rigs.Rig):
    """A rig that is logged at random levels between `moves`, and then taken through `setpoints`.

    Its state has a last axis, so that many PIDs run at once. Steered outputs come first, and input i is
    paired with output i. `operator` has the gains of a PID, if it must be logged under one.
    """

    rate, ceiling, operator, sign = None, None, None, 1

    def __init__(self, batch=1):
        super().__init__()
        self.x = self.x[:, None].repeat(batch, 1)
        self.pipe = type(self.pipe)(u[:, None].repeat(batch, 1) for u in self.pipe)

    def output(self):
        return self.x[: len(self.noise)]


class Cone(Process):
    """A slow pump to the level in a conical tank, which is 30 times as quick near the bottom."""

    state, rest, limits, rate, moves, hold, noise = [25, 50], [50], (0, 100), 10, (20, 90), 40, [0.1]
    setpoints, span, load = [[25], [12], [20], [40], [55], [30], [14]], 100, -5

    def slope(self, level, flow, pump):
        return (flow - 10 * np.sqrt(abs(level))) / (3 + level**2 / 40), (pump - flow) / 3


class Furnace(Process):
    """An element radiates to a charge, and must itself stay under 1,150 K. It cannot hold 1,000 K."""

    state, rest, limits, moves, hold, noise = [803, 955], [42], (0, 100), (5, 100), 30, [1, 2]
    setpoints, span, load, ceiling = [[800], [650], [900], [750], [1000], [850]], 100, -8, 1150

    def slope(self, charge, element, power):
        radiated = 100 * ((element / 1000) ** 4 - (charge / 1000) ** 4)
        return (radiated - 100 * (charge / 1000) ** 4) / 4, power - radiated


class Polymer(Process):
    """Initiator to a polymer's chain length, which falls steeply and then flattens, read 3 steps late."""

    state, rest, limits, moves, hold, noise = [25, 16], [16], (1, 100), (2, 70), 20, [0.1]
    setpoints, span, load, delay, sign = [[25], [18], [14], [22], [35], [42], [28]], 70, 2, 3, -1

    def slope(self, length, initiator, feed):
        return (100 / np.sqrt(abs(initiator)) - length) / 8, (feed - initiator) / 4


class Blender(Process):
    """Cold and hot water to a tank's level and temperature. The gains change with both."""

    state, rest, limits, moves, hold, noise = [36, 45], [30, 30], (0, 100), (5, 50), 25, [0.15, 0.15]
    setpoints, span, load, delay = [[36, 45], [20, 35], [20, 55], [55, 50], [45, 30], [30, 45]], 80, 5, 1

    def slope(self, level, heat, cold, hot):
        mixing = cold * (15 - heat) + hot * (75 - heat)
        return (cold + hot - 10 * np.sqrt(abs(level))) / 15, mixing / (15 * (abs(level) + 5))


class Column(Process):
    """Reflux to the purity of a distillate, which saturates toward both ends. Kept aside during tuning."""

    state, rest, limits, moves, hold, noise = [0, 0], [50], (0, 100), (15, 90), 30, [0.1]
    setpoints, span, load, delay = [[50], [80], [93], [70], [30], [12], [60]], 80, -4, 2

    def output(self):
        return 100 / (1 + np.exp(-self.x[:1]))

    def slope(self, top, tray, reflux):
        return (tray - top) / 15, ((reflux - 50) / 9 - tray) / 3


class Levitator(Process):
    """A coil's current to the gap above a hanging ball. It is unstable. Kept aside during tuning."""

    state, rest, limits, moves, hold, noise = [10, 0], [1], (0, 3), (6, 16), 30, [0.01]
    setpoints, span, load, sign = [[10], [8], [11], [14], [15], [12], [9]], 80, 0.05, -1
    operator = (0.3, 0.01, 1.5)

    def slope(self, gap, speed, current):
        return speed, 0.05 * (1 - (10 * current / np.maximum(gap, 1)) ** 2)


PROCESSES = [Cone, Furnace, Polymer, Blender, Column, Levitator]


def run(kind, act, setpoints, loads, seed, batch=1):
    """Return the true outputs, the readings and the actions, each (time, column, batch)."""
    rng, rig, rows = np.random.default_rng(seed), kind(batch), []
    u, rate = np.outer(kind.rest, np.ones(batch)), kind.rate or np.inf
    for setpoint, load in zip(setpoints, loads, strict=True):
        y = rig.output()
        reading = y + rng.normal(0, kind.noise)[:, None]
        u = act(reading, setpoint[:, None], u).clip(u - rate, u + rate).clip(*kind.limits)
        rows.append((y, reading, u))
        rig.apply(u + load * np.eye(len(u), 1))
    return [np.array(part) for part in zip(*rows, strict=True)]


def pid(kind, gains):
    """Return PIDs in velocity form, from gains of shape (3, loops, batch). A limit gets an override loop."""
    past = []

    def act(y, setpoint, applied):
        error = np.vstack([setpoint, [[kind.ceiling]]] if kind.ceiling else setpoint) - y
        last_error, last_y, last_slope = past or (error, y, 0)
        slope = (last_slope + y - last_y) / 2
        past[:] = error, y, slope
        moves = gains[0] * (error - last_error) + gains[1] * error - gains[2] * (slope - last_slope)
        return applied + kind.sign * (moves.min(0) if kind.ceiling else moves)

    return act


def log(kind, seed, rows=2000):
    """Return y and u under random levels of the action or, under an operator's PID, of the setpoint."""
    rng = np.random.default_rng(seed)
    holds = rng.integers(2, 2 * kind.hold, (len(kind.rest), rows))
    levels = np.transpose([np.repeat(rng.uniform(*kind.moves, rows), each)[:rows] for each in holds])
    if not kind.operator:
        return [
            part[..., 0] for part in run(kind, lambda y, level, u: level, levels, np.zeros(rows), seed)[1:]
        ]
    steer = pid(kind, np.reshape(kind.operator, (3, 1, 1)))
    dither = iter(np.diff(rng.normal(0, 0.02 * np.ptp(kind.limits), rows + 1)))
    ramped = np.convolve(np.r_[[kind.state[0]] * 29, levels[:, 0]], np.ones(30) / 30, "valid")[:, None]
    logged = run(kind, lambda *now: steer(*now) + next(dither), ramped, np.zeros(rows), seed)
    return [part[..., 0] for part in logged[1:]]


def trial(kind, act, batch=1):
    """Return the mean error over the setpoints and a last load, the mean move, and the most excess."""
    setpoints = np.repeat([*kind.setpoints, kind.setpoints[-1]], kind.span, 0)
    loads = kind.load * (np.arange(len(setpoints)) >= len(setpoints) - kind.span)
    y, _, u = run(kind, act, setpoints, loads, 100, batch)
    error = abs(y[:, : setpoints.shape[1]] - setpoints[..., None]).mean((0, 1))
    moves = abs(np.diff(u, axis=0)).mean((0, 1)) / np.ptp(kind.limits)
    return np.array([error, moves, (y[:, -1].max(0) - (kind.ceiling or np.inf)).clip(0)])


def best_pid(kind):
    """Return the trial of the best PID, with charges for its moves and its excess."""

    def figures(logs):
        gains = np.exp(logs).reshape(3, len(kind.noise), -1)
        return trial(kind, pid(kind, gains), gains.shape[-1])

    def cost(logs):
        error, moves, excess = figures(logs)
        return np.nan_to_num(error * (1 + 10 * moves + excess / 20), nan=1e9, posinf=1e9)

    bounds = [(-7, 4)] * (3 * len(kind.noise))
    found = differential_evolution(
        cost, bounds, maxiter=40, seed=0, vectorized=True, updating="deferred", polish=False
    )
    return figures(found.x)[:, 0]


def module(controller):
    """Return a controller's step as `run` calls it."""
    step = rigs.stepper(controller)
    return lambda y, setpoint, u: step(y[:, 0], np.r_[setpoint, y[len(setpoint) :]][:, 0], u[:, 0])[:, None]


def on_processes(kinds, seeds):
    print(
        "| process | linear | nonlinear | moves | excess | fit | warnings | step in C | Uno flash | state |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|")
    for kind in kinds:
        options = {"limits": kind.limits, "rate_limits": kind.rate, "Q": [1, 0] if kind.ceiling else 1}
        ceilings = (None, [None, kind.ceiling]) if kind.ceiling else None
        peer, rows = best_pid(kind), []
        for seed in range(seeds):
            y, u = log(kind, seed)
            linear = trial(kind, module(fit_controller(y, u, R="auto", **options).controller))[0, 0]
            fit, seconds = timed(
                fit_nonlinear_controller, y, u, output_limits=ceilings, progress=False, **options
            )
            error, moves, excess = trial(kind, module(fit.controller))[:, 0]
            rows.append(
                [linear / peer[0], error / peer[0], moves / peer[1], excess, seconds, len(fit.warnings)]
            )
        with tempfile.TemporaryDirectory() as folder:
            export_c(fit.controller, source := Path(folder, "plant.c"))
            sizes = (
                step_seconds(source, y[0]) * 1e6,
                uno_bytes(source)[0],
                stated_bytes(source.with_suffix(".h"))[1],
            )
        cells = "{:.2f} | {:.2f} | {:.1f} | {:.1f} | {:.0f} s | {:.0f} | {:.1f} us | {:,} | {}"
        print(f"| {kind.__name__} | {cells.format(*np.max(rows, 0), *sizes)} |", flush=True)


def on_rigs(kinds):
    print("| rig | as logged | a step late | 1.4x as strong | 30 readings lost | says linear is as good |")
    print("|---|--:|--:|--:|--:|---|")
    for kind in kinds:
        y, u = rigs.log(kind, 0)
        fit = fit_nonlinear_controller(y, u, kind.limits, progress=False)
        pair = fit.controller, fit_controller(y, u, R="auto", limits=kind.limits).controller
        changes = [{}, {"late": 1}, {"strength": 1.4}, {"outage": range(3, 33)}]
        errors = [
            [abs(rigs.trial(kind, rigs.stepper(each), **change)).sum() for change in changes] for each in pair
        ]
        cells = " | ".join(f"{ratio:.2f}" for ratio in np.divide(*errors))
        print(f"| {kind.__name__} | {cells} | {'as good' in ' '.join(fit.warnings)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    on_rigs(rigs.RIGS) if "rigs" in sys.argv else on_processes(PROCESSES, seeds=1)
