"""How the finished controller behaves on its model, and a warning wherever that is not good enough."""

import math
from typing import NamedTuple

import numpy as np

from tsallis_torch._common.messages import counted, option
from tsallis_torch._common.warnings import ControllerWarning, warn
from tsallis_torch.design.closed_loop import Feedback
from tsallis_torch.design.matrices import Law
from tsallis_torch.design.request import ControllerRequest
from tsallis_torch.design.step_test import LONGEST_TEST, StepResponses, StepTest
from tsallis_torch.identification.evidence import TRUSTED_SHARE
from tsallis_torch.identification.model import radius, run

_THIN_MARGIN = 0.1
# An unstable plant never has much margin. So a step of delay must also leave less than this share of it.
THIN_LATE_MARGIN = 0.2
_LATE_SHARE = 0.6
MOST_OVERSHOOT = 0.3
# A loop is too slow if it takes this many times as long as the open loop, or longer than the log.
_TOO_SLOW = 4
_ALWAYS_FAST_ENOUGH = 200


class LoopFigures(NamedTuple):
    """What `ControllerFit` says of the closed loop."""

    margin: float
    late_margin: float
    delay_margin: float
    overshoot: float
    settling_steps: float
    recovery_steps: float


def measure_loop(test: StepTest, law: Law, responses: StepResponses) -> LoopFigures:
    """Return the figures of one law, given its responses in the test."""
    model, steps = test.problem.model, responses.steps[0]
    feedback = Feedback.of(law, len(model.C))
    margin, late_margin = feedback.margins(model).tolist()
    return LoopFigures(
        margin=margin,
        late_margin=late_margin,
        delay_margin=feedback.delay_margin(model),
        overshoot=float(responses.overshoot[0, test.usual_steps].max()),
        settling_steps=_whole(steps[test.usual_steps].max()),
        recovery_steps=_whole(steps[test.usual_loads].max()) if test.integral else math.inf,
    )


def check_stability(figures: LoopFigures, stable_share: float, request: ControllerRequest) -> None:
    """Warn if the loop may well be unstable on the real plant."""
    if stable_share < TRUSTED_SHARE:
        warn(
            f"This log cannot support a controller: this one stabilises only {stable_share:.0%} of the "
            "models that fit it, and may be unstable on the plant. Give the plant more excitation: log for "
            "longer, with larger random steps of the inputs, some of them long.",
            ControllerWarning,
        )
    remedy = _remedy(request, "a larger R", "a faster sample rate, or more sensors")
    if figures.margin < _THIN_MARGIN:
        warn(
            f"The loop's stability margin is only {figures.margin:.2g}, so a small change in the plant could "
            f"make it unstable. Try {remedy}.",
            ControllerWarning,
        )
    elif figures.late_margin < np.clip(_LATE_SHARE * figures.margin, _THIN_MARGIN, THIN_LATE_MARGIN):
        warn(
            f"One more step of delay would cut the stability margin from {figures.margin:.2f} to "
            f"{figures.late_margin:.2f}, and the delay margin is {figures.delay_margin:.1f} steps. A rig "
            f"that acts later than it did in the log may oscillate. Try {remedy}.",
            ControllerWarning,
        )


def check_response(figures: LoopFigures, test: StepTest, rows: int, request: ControllerRequest) -> None:
    """Warn if the loop overshoots, crawls, or is slower than was asked."""
    if figures.overshoot > MOST_OVERSHOOT:
        remedy = _remedy(
            request, "another R", "wider limits, or a log with steps held until the plant settles"
        )
        warn(
            f"On its own model, the loop overshoots a step in the setpoint by {figures.overshoot:.0%}. "
            f"Try {remedy}.",
            ControllerWarning,
        )
    remedy = _remedy(request, "a smaller R", "wider limits, or a longer log with larger moves")
    patience = min(_TOO_SLOW * _natural_steps(test), rows)
    patience = max(patience, _ALWAYS_FAST_ENOUGH, 2 * (request.settling or 0))
    if request.settling and figures.settling_steps > request.settling:
        warn(
            f"No safe controller meets {option('settling', request.settling)}: this one takes "
            f"{_duration(figures.settling_steps)} to settle. Ask for more steps, or try {remedy}.",
            ControllerWarning,
        )
    elif figures.settling_steps > patience:
        warn(
            f"The loop crawls: on its own model it takes {_duration(figures.settling_steps)} to settle after "
            f"a step in the setpoint. Try {remedy}.",
            ControllerWarning,
        )
    elif test.integral and figures.recovery_steps > patience:
        warn(
            f"The loop crawls: on its own model it takes {_duration(figures.recovery_steps)} to recover from "
            f"a load. Try {remedy}.",
            ControllerWarning,
        )


def _natural_steps(test: StepTest) -> float:
    """Return how long the plant takes to settle by itself after a step in an input."""
    model = test.problem.model
    if radius(model.A) >= 1:
        return math.inf
    steps = 0
    for push in test.problem.actuation.T:
        outputs = run(model.A, np.tile(push, (2000, 1))) @ model.C.T
        gap = abs(outputs - model.C @ np.linalg.solve(np.eye(len(push)) - model.A, push)).max(1)
        steps = max(steps, np.flatnonzero(gap >= 0.05 * gap.max())[-1])
    return steps


def _remedy(request: ControllerRequest, given: str, automatic: str) -> str:
    return automatic if request.R is None else f'{given}, or R="auto"'


def _whole(steps: float) -> float:
    return int(steps) if math.isfinite(steps) else math.inf


def _duration(steps: float) -> str:
    return counted(steps, "step") if math.isfinite(steps) else f"over {LONGEST_TEST:,} steps"
