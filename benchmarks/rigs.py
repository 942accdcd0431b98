"""Nonlinear rigs: how to log each one, a PID for it, and a trial of any controller on it.

Each PID is tuned by Skogestad's SIMC rules, from the rig's true gain, lags and dead time at rest.
"""

from collections import deque

import numpy as np
import torch


class Rig:
    """A plant at rest in `state` under the action `rest`. Time is in steps. A load adds to input 0.

    `moves` and `hold` are the size and length of the log's random steps. The trial moves the setpoint by
    `step`, and `span` steps later adds `load`. `loops` holds each input's PID: its output, gain, and times.
    """

    delay = 0
    substeps = 2
    logged_in_closed_loop = False

    def __init__(self):
        self.x = np.array(self.state, float)
        self.pipe = deque([np.array(self.rest, float)] * self.delay)

    def output(self):
        return self.x[: len(self.step)]

    def apply(self, u):
        self.pipe.append(u)
        u, h = self.pipe.popleft(), 1 / self.substeps
        for _ in range(self.substeps):
            half = self.x + h / 2 * np.array(self.slope(*self.x, *u))
            self.x = self.x + h * np.array(self.slope(*half, *u))


def simc(output, gain, lag, dead, second_lag=0.0, closed=None):
    """Return the loop for gain exp(-dead s) / ((lag s + 1)(second_lag s + 1)), in the ideal form."""
    dead += 0.5  # The action is held for a step.
    total = dead + (closed or dead)
    reset = min(lag, 4 * total)
    series = 1 + second_lag / reset
    return output, series * lag / (gain * total), series * reset, second_lag / series


class Kiln(Rig):
    """Power to the temperature of a kiln that radiates, read by a slow thermocouple."""

    state, rest, limits, rate = [800, 800], [40], (0, 100), 3
    moves, hold, noise, delay = 12, 20, 0.3, 2
    step, load, span = [30], -8, 300
    loops = (simc(0, 5, 100, 2, 8, closed=12),)

    def slope(self, sensor, kiln, power):
        return (kiln - sensor) / 8, (power - 40 * (kiln / 800) ** 4) / 20


class Drum(Rig):
    """Feed water to a boiler's level, which integrates, and first shrinks as the cold water comes in."""

    state, rest, limits, rate = [0, 0], [50], (20, 80), 1.5
    moves, hold, noise = 8, 10, 0.1
    step, load, span = [5], -4, 350
    loops = (simc(0, 0.03 * 1e6, 1e6, 11),)

    def output(self):
        return np.array([self.x[0] - self.x[1]])

    def slope(self, water, shrink, feed):
        return 0.03 * (feed - 50) / (1 + (water / 80) ** 2), (0.3 * (feed - 50) - shrink) / 4


class Dryer(Rig):
    """An equal-percentage steam valve to the dryness of a web, measured 25 steps downstream."""

    state, rest, limits, rate = [60], [50], (0, 100), 1
    moves, hold, noise, delay = 6, 12, 0.15, 25
    step, load, span = [5], 4, 300
    loops = (simc(0, 0.6, 6, 25),)

    def slope(self, dryness, valve):
        return ((30 + 30 * np.exp((valve - 50) / 50) - dryness) / 6,)


class Pendulum(Rig):
    """Torque to the angle of an upright pendulum. SIMC has no rule for it, so its PID has a triple pole."""

    state, rest, limits, rate = [0, 0], [0], (-3, 3), 0.6
    moves, hold, noise = 0.4, 4, 0.001
    step, load, span = [0.2], 0.2, 250
    logged_in_closed_loop = True
    loops = ((0, 1 + 3 * 0.06**2 / 0.0016, (0.0016 + 3 * 0.06**2) / 0.06**3, 0.18 / (0.0016 + 3 * 0.06**2)),)

    def slope(self, angle, speed, torque):
        return speed, 0.0016 * (np.sin(angle) + torque) - 0.002 * speed


class Shaft(Rig):
    """Torque to the speed of a fan, at the far end of a shaft that twists."""

    state, rest, limits, rate = [100, 100, 2], [2], (0, 6), 0.3
    moves, hold, noise, substeps = 0.8, 4, 0.05, 4
    step, load, span = [5], -0.5, 300
    loops = (simc(0, 25, 50, 9),)

    def slope(self, fan, motor, twist, torque):
        carried = twist + 0.04 * (motor - fan)
        return carried - 2 * (fan / 100) ** 2, torque - carried, 0.08 * (motor - fan)


class FourTanks(Rig):
    """Johansson's four tanks: each of two pumps fills one lower tank, and the tank above the other."""

    state, rest, limits, rate = [16, 16, 1.96, 1.96], [4, 4], (0, 10), 0.25
    moves, hold, noise, delay = 0.8, 10, 0.04, 1
    step, load, span = [1.5, 0], -0.6, 200
    loops = tuple(simc(tank, 5.2, 32, 1, closed=8) for tank in (0, 1))

    def slope(self, *values):
        (a, b, c, d), (left, right) = np.sqrt(np.abs(values[:4])), values[4:]
        return np.array([0.65 * left + c - a, 0.65 * right + d - b, 0.35 * right - c, 0.35 * left - d]) / 4


class TwoValves(Rig):
    """A large, slow valve and a small, quick one to one flow. The PID works the large one."""

    state, rest, limits, rate = [100, 75, 25], [50, 50], (0, 100), 2
    moves, hold, noise, delay = 10, 8, 0.3, 1
    step, load, span = [10], 6, 200
    loops = (simc(0, 0.75, 15, 1, 2, closed=5), (0, 0, 1, 0))

    def slope(self, flow, large, small, coarse, fine):
        return (
            (large + small - flow) / 2,
            (75 * np.sqrt(abs(coarse) / 50) - large) / 15,
            (fine / 2 - small) / 2,
        )


RIGS = [Kiln, Drum, Dryer, Pendulum, Shaft, FourTanks, TwoValves]


def pid(kind, loops=None):
    """Return a PID's step. It differentiates the filtered output, and its integral waits at a limit."""
    columns, gain, reset, lead = np.transpose(loops or kind.loops)
    columns, past = columns.astype(int), {}

    def act(y, setpoint, applied):
        y, error = y[columns], (setpoint - y)[columns]
        slope = (past.get("slope", 0) + y - past.get("y", y)) / 2
        direct = gain * (error - lead * slope)
        free = np.isclose(applied, past.get("wish", applied))
        integral = past.get("integral", applied) + free * gain / reset * error
        past.update(y=y, slope=slope, integral=integral, wish=integral + direct)
        return past["wish"]

    return act


def stepper(controller):
    """Return a `Controller`'s step, which keeps its state. A NaN is an invalid reading."""
    state = None

    @torch.no_grad()
    def act(y, setpoint, applied):
        nonlocal state
        u, state = controller(y, state, setpoint, applied=applied, valid=np.isfinite(y))
        return u.numpy()

    return act


def log(kind, seed, rows=1500):
    """Return y and u under random steps, added to the PID's action if the rig cannot stand alone."""
    rng, rig, act = np.random.default_rng(seed), kind(), pid(kind)
    steps = kind.moves * np.repeat(rng.uniform(-1.5, 1.5, (rows, len(kind.rest))), kind.hold, 0)[:rows]
    setpoint, holding, table = rig.output(), np.array(kind.rest, float), []
    for step in steps:
        y = rig.output() + kind.noise * rng.standard_normal(len(setpoint))
        if kind.logged_in_closed_loop:
            holding = act(y, setpoint, holding)
        table.append(np.r_[y, holding + step])
        rig.apply(holding + step)
    return np.hsplit(np.array(table), [len(setpoint)])


def trial(kind, act, *, late=0, strength=1.0, rate=np.inf, outage=()):
    """Return the errors, in sizes of the setpoint's step, over that step and then the load.

    The controller is not told that its actions arrive `late` steps late, or `strength` times as strong.
    """
    rng, rig, rest = np.random.default_rng(100), kind(), np.array(kind.rest, float)
    start, applied, errors = rig.output(), rest, []
    pipe = deque([rest] * late)
    for time in range(-30, 2 * kind.span):
        setpoint = start + np.multiply(kind.step, time >= 0)
        y = rig.output() + kind.noise * rng.standard_normal(len(start)) + (np.nan if time in outage else 0)
        applied = act(y, setpoint, applied).clip(applied - rate, applied + rate).clip(*kind.limits)
        errors.append((rig.output() - setpoint) / kind.step[0])
        pipe.append(applied)
        load = np.eye(len(rest))[0] * kind.load * (time >= kind.span)
        rig.apply(rest + strength * (pipe.popleft() - rest) + load)
    return np.array(errors[30:])
