"""The PID that does best in the step test, for a rig that can run nothing else."""

from typing import NamedTuple

import numpy as np

from tsallis_torch.design.law import Law
from tsallis_torch.design.search import Judge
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
    A, B, C = test.problem.model.A, test.problem.actuation, test.problem.model.C
    if (len(C), B.shape[1]) != (1, 1):
        return None
    judge = Judge(test, settling)
    # Integral action is stable with one sign only, whether or not the plant is.
    sign = np.linalg.slogdet(np.block([[np.eye(len(A)) - A, B], [-C, 0]])).sign
    size = abs(judge.plant[judge.angles > 1e-3]).clip(1e-4, 1e4)
    axes = [
        np.linspace(np.log(0.03 / size.max()), -np.log(size.min()), 12),
        np.linspace(np.log(0.5), np.log(3000), 8) if test.integral else np.zeros(1),
        np.linspace(np.log(0.1), np.log(200), 5),
        np.array(_FILTER_RATIOS),
    ]

    def gains(point: np.ndarray) -> tuple[float, float, float, float]:
        """Return kp, ki, kd and the filter's steps, from [log |kp|, log Ti, log Td, the filter's ratio]."""
        size, integral_time, derivative_time = np.exp(point[:3])
        kp = sign * size
        return kp, test.integral * kp / integral_time, kp * derivative_time, derivative_time / point[3]

    if not (finalists := judge.search(lambda point: _pid_law(*gains(point), test), axes)):
        return None
    # Compare the two with noise, over the time that the slower needs.
    both = *judge.screen({None: law}), finalists[0]
    steps = max(len(test.run([each.law]).outputs) for each in both)
    ours, theirs = (test.error(test.run([each.law], at_least=steps), each.noise[None])[0] for each in both)
    kp, ki, kd, filter_steps = map(float, gains(finalists[0].point))
    return PID(unit * kp, unit * ki, unit * kd, filter_steps, error_ratio=float(theirs / ours))


def _pid_law(kp: float, ki: float, kd: float, filter_steps: float, test: StepTest) -> Law:
    """Return a PID whose state is [the integral; the filtered y]. The integral tracks a limited action."""
    integral, filtered, y, setpoint = np.eye(3 + test.problem.model.B.shape[1])[:4]
    change = (y - filtered) / (1 + filter_steps)
    unlimited = integral + (kp + ki) * (setpoint - y) - kd * change
    tracking = min(ki / kp, 1)
    summed = test.integral * integral + ki * (setpoint - y) - tracking * unlimited
    advance, actuation = np.array([summed, filtered + change]), np.array([[tracking], [0]])
    return Law(np.zeros((1, 1)), np.zeros((1, len(y))), unlimited[None], advance, actuation)
