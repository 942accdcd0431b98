"""The PID that does best in the step test, for a rig that can run nothing else."""

from functools import partial
from typing import NamedTuple

import numpy as np

from tsallis_torch.design.law import Law
from tsallis_torch.design.search import Candidates, Judge
from tsallis_torch.design.step_test import StepTest

# The derivative time over the time constant of its filter. A noisy sensor needs the smaller one.
_FILTER_RATIOS = (2, 10)


class PID(NamedTuple):
    """The gains of u = kp e + ki sum(e) - kd (the change in the filtered y), where e = setpoint - y.

    Time is in steps. The sum includes this step's e, and the filter is f += (y - f) / (1 + filter_steps).
    `error_ratio` is this PID's error in the step test, over that of the fitted controller.
    """

    kp: float
    ki: float
    kd: float
    filter_steps: float
    error_ratio: float


def best_pid(test: StepTest, law: Law, settling: int | None, unit: float) -> PID | None:
    """Return the PID for a single loop, or None if none is stable. `unit` scales gains to the user's."""
    model = test.problem.model
    if (len(model.C), len(test.problem.R)) != (1, 1):
        return None
    judge = Judge(test, settling)
    # Integral action is stable with one sign only, whether or not the plant is.
    pencil = np.block(
        [[np.eye(len(model.A)) - model.A, test.problem.actuation], [-model.C, np.zeros((1, 1))]]
    )
    sign = np.linalg.slogdet(pencil).sign
    size = abs(judge.plant[judge.angles > 1e-3]).clip(1e-4, 1e4)
    axes = [
        np.linspace(np.log(0.03 / size.max()), -np.log(size.min()), 12),
        np.linspace(np.log(0.5), np.log(3000), 8) if test.integral else np.zeros(1),
        np.linspace(np.log(0.1), np.log(200), 5),
        np.array(_FILTER_RATIOS),
    ]
    if not (finalists := judge.search(partial(_candidates, judge, sign), axes)):
        return None
    kp, ki, kd, filter_steps = map(float, _gains(finalists[0].point, sign, test.integral))
    ours, theirs = judge.errors([law, finalists[0].law])
    return PID(unit * kp, unit * ki, unit * kd, filter_steps, error_ratio=theirs / ours)


def _gains(points: np.ndarray, sign: float, integral: bool) -> tuple[np.ndarray, ...]:
    """Return kp, ki, kd and the filter's steps, from [log |kp|, log Ti, log Td, the filter's ratio]."""
    size, integral_time, derivative_time = np.exp(points.T[:3])
    kp = sign * size
    return kp, integral * kp / integral_time, kp * derivative_time, derivative_time / points.T[3]


def _candidates(judge: Judge, sign: float, points: np.ndarray) -> Candidates:
    """Return PIDs whose state is [the integral; the filtered y]. The integral tracks a limited action."""
    test = judge.test
    kp, ki, kd, lag = (gain[:, None, None] for gain in _gains(points, sign, test.integral))
    integral, filtered, y, setpoint = np.eye(3 + test.problem.model.B.shape[1])[:4]
    change = (y - filtered) / (1 + lag)
    unlimited = integral + (kp + ki) * (setpoint - y) - kd * change
    tracking = np.minimum(ki / kp, 1)
    summed = test.integral * integral + ki * (setpoint - y) - tracking * unlimited
    laws = Law(
        gain=np.zeros_like(kp),
        error=np.zeros_like(unlimited),
        steady=unlimited,
        advance=np.concatenate([summed, filtered + change], 1),
        actuation=np.concatenate([tracking, np.zeros_like(kp)], 1),
    )
    difference = 1 - np.exp(-1j * judge.angles)[:, None]
    responses = -(kp + ki / difference + kd * difference / (1 + lag * difference))
    return Candidates(points, laws, responses[..., None], handicap=np.zeros(len(points)))
