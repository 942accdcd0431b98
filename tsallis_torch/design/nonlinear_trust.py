"""How a nonlinear controller and its model compare with the linear ones, and when not to trust them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from tsallis_torch._common.messages import counted
from tsallis_torch._common.warnings import AccuracyWarning, ControllerWarning, warn
from tsallis_torch.design.scheduling import Scheduled
from tsallis_torch.design.simulation import Act, Loops, Scenario
from tsallis_torch.identification.neural_model import MEMBERS
from tsallis_torch.modules import Controller
from tsallis_torch.modules.nonlinear_controller import NonlinearController

LEAST_SIMULATION_FIT = 0.7
LEAST_SETTLED_SHARE = 0.9
# The linear controller is as good if this one has over this share of its error, or of its model's.
_AS_GOOD = 0.9
_SETTLED = 0.05  # In spreads of the log.
_RUNS = 64
_STRETCHES = 4
_SETTLING_STRETCHES = 8
_TOUR = (0.5, 0.1, 0.3, 0.7, 0.9, 0.5)  # Quantiles of the setpoints.


class Tour(NamedTuple):
    """Setpoints across the range, (time, p), and how the two controllers follow them, (2, time, columns)."""

    setpoints: np.ndarray
    outputs: np.ndarray
    actions: np.ndarray


def _acts(controller: NonlinearController, baseline: Controller) -> tuple[Act, Act]:
    """Return both controllers as `Loops` calls them, with fresh states."""
    state = None

    def act(levels: Tensor, setpoint: Tensor) -> Tensor:
        nonlocal state
        y, d, last = levels.split([baseline.output_dim, baseline.disturbance_dim, baseline.action_dim], 1)
        u, state = baseline(y, state, setpoint, d, last)
        return u.float() - last

    return Scheduled(controller), act


def error_ratio(
    controller: NonlinearController, baseline: Controller, scenario: Scenario, seed: int
) -> float:
    """Return the controller's error over the linear one's, under the same setpoints, loads and noise."""
    ours, theirs = (
        Loops(scenario, _RUNS, np.random.default_rng(seed)).episode(act, _STRETCHES)
        for act in _acts(controller, baseline)
    )
    return ours / theirs


def settle(
    controller: NonlinearController, scenario: Scenario, rng: np.random.Generator
) -> tuple[float, Tensor]:
    """Return the share of setpoints at which the loop settles on the worst member, and the last levels."""
    loops, act = Loops(scenario, _RUNS, rng, ideal=True), Scheduled(controller)
    loops.run(act, scenario.steps)
    loops.setpoint = loops.draw_setpoints()
    for _ in range(_SETTLING_STRETCHES):
        y, errors, u = loops.run(act, scenario.steps)
    reversals = y.diff(dim=0).abs().sum(0) - (y[-1] - y[0]).abs()
    excess = linear(y[-1], controller.limit_outputs) - controller.limit_values
    # An error may stay where a limit binds, or where the outputs outnumber the inputs.
    excused = ((u[-1] <= loops.low) | (u[-1] >= loops.high)).any(1) | (excess > -_SETTLED).any(1)
    excused |= scenario.weights.count_nonzero() > controller.action_dim
    held = scenario.model.in_log(y[-1]) & (excess < _SETTLED).all(1) & (reversals < 2 * _SETTLED).all(1)
    assert act.memory is not None
    settled = held & (excused | (errors[-1] < _SETTLED))
    return settled.view(MEMBERS, -1).double().mean(1).min().item(), act.memory.levels


def tour(controller: NonlinearController, baseline: Controller, scenario: Scenario, seed: int) -> Tour:
    """Return both controllers' runs through the range, on the last member and in standard units."""
    ranked = scenario.setpoints[scenario.setpoints[:, scenario.weights.argmax()].argsort()]
    stops = ranked[[int(quantile * len(ranked)) for quantile in _TOUR]]
    steps = 2 * scenario.steps
    outputs, actions = [], []
    for act in _acts(controller, baseline):
        loops = Loops(scenario, 1, np.random.default_rng(seed), ideal=True)
        traces = []
        for stop in stops:
            loops.setpoint = stop.expand(MEMBERS, -1)
            traces.append(loops.run(act, steps))
        outputs.append(torch.cat([trace.outputs[:, -1] for trace in traces[1:]]))
        actions.append(torch.cat([trace.actions[1:, -1] for trace in traces[1:]]))
    return Tour(stops[1:].numpy().repeat(steps, 0), np.array(outputs), np.array(actions))


def check_model(fits: np.ndarray, names: list[str], steps: int) -> None:
    """Warn of each of these outputs that the model does not follow in a free run."""
    for name, fit in zip(names, fits, strict=True):
        if fit < LEAST_SIMULATION_FIT:
            warn(
                f"The model does not run freely: over {counted(steps, 'step')} of held-out rows, it misses "
                f"{name} by {1 - fit:.0%} of its spread. The controller was tuned on that model. Log for "
                "longer, cover the whole range more than once, and log any disturbance that moves the plant.",
                AccuracyWarning,
            )


def check_settling(share: float) -> None:
    """Warn if the loop often fails to settle on some member."""
    if share < LEAST_SETTLED_SHARE:
        warn(
            f"On one of the {MEMBERS} models that fit the log, the loop settles at only {share:.0%} of the "
            "setpoints. At the others it cycles, crawls, runs away or stays beyond a limit, and so may the "
            "plant. Log more moves across the range, or try more updates.",
            ControllerWarning,
        )


def check_benefit(ratio: float, fits: np.ndarray, linear_fits: np.ndarray) -> None:
    """Warn if `fit_controller` would do as well."""
    if ratio > _AS_GOOD:
        cause = f"on the neural model, this one has {ratio:.2f} times its error"
    elif (1 - fits > _AS_GOOD * (1 - linear_fits)).all():
        cause = f"in a free run, its model fits {linear_fits.mean():.0%} and the neural one {fits.mean():.0%}"
    else:
        return
    warn(
        f'The linear controller is about as good: {cause}. Prefer fit_controller with R="auto", which is '
        "smaller and has stability margins.",
        ControllerWarning,
    )
