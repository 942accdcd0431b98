"""The picture of a fitted controller: the log against its prediction, and the closed loop's step response."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.figure import Figure

from tsallis_torch._common.messages import counted
from tsallis_torch.identification.fit import ControllerFit
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.readers.series import PlantLog

_LONGEST_RESPONSE = 3000
_MOST_PANELS = 4
_BLUE, _ORANGE, _GREY = "#0b5cad", "#d55e00", "#777777"


class Steps(NamedTuple):
    """Outputs (time, step, p) and actions (time, step, n). Step i takes output i to `setpoints[i]`."""

    outputs: np.ndarray
    actions: np.ndarray
    setpoints: np.ndarray


@torch.no_grad()
def step_responses(fit: ControllerFit, record: ScaledLog) -> Steps:
    """Raise each setpoint in turn by its output's spread in the log, on the model and within the limits."""
    controller, size = fit.controller, record.spread[: record.p]
    A, B, C, _ = map(torch.from_numpy, fit.plant)
    setpoints = controller.setpoint + torch.from_numpy(size).diag()
    x, state, outputs, actions = A.new_zeros(record.p, len(A)), None, [], []
    for step in range(_LONGEST_RESPONSE):
        y = controller.rest_output + x @ C.T
        u, state = controller(y, state, setpoints if step else None)
        x = x @ A.T + (u - controller.rest_action) @ B[:, : controller.action_dim].T
        outputs.append(y.numpy())
        actions.append(u.numpy())
        # Stop once the last third is flat, or the limits have let an unstable plant get away.
        if step >= 30 and step % 10 == 0:
            moved = (np.array(outputs) - outputs[0]).diagonal(axis1=1, axis2=2) / size
            settled = np.ptp(moved[2 * step // 3 :], axis=0) < 0.01 * np.ptp(moved, axis=0)
            if settled.all() or abs(moved[-1]).max() > 50:
                break
    return Steps(np.array(outputs), np.array(actions), setpoints.diagonal().numpy())


@rc_context({"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False})
def draw(fit: ControllerFit, record: ScaledLog, steps: Steps, log: PlantLog) -> Figure:
    """Return a row for each of the first outputs and inputs: the log on the left, the step on the right."""
    outputs, inputs, test = log.output_names[:_MOST_PANELS], log.input_names[:_MOST_PANELS], fit.held_out
    heights = [2.4] * len(outputs) + [1.5] * len(inputs)
    figure = Figure((12, 0.9 + sum(heights)), layout="constrained")
    axes = figure.subplots(len(heights), 2, sharex="col", width_ratios=[2, 1], height_ratios=heights)
    time, later = (np.arange(len(rows)) * (log.sample_time or 1) for rows in (test.measured, steps.outputs))
    for i, (name, (left, right)) in enumerate(zip(outputs, axes, strict=False)):
        left.plot(time, test.measured[:, i], color=_GREY, linewidth=1.6, label="measured")
        left.set(ylabel=name, ylim=left.get_ylim())
        left.plot(time, test.ahead[:, i], color=_BLUE, linewidth=0.9, label=f"predicted {test.horizon} ahead")
        shade = {"transform": left.get_xaxis_transform(), "color": "#f6e7c8", "linewidth": 0, "zorder": 0}
        left.fill_between(time, 0, 1, where=test.unseen, label="held out", **shade)
        left.set_title(f"held-out fit {fit.prediction_fit[i]:.0%}", loc="right", fontsize=9)
        right.axhline(steps.setpoints[i], color=_ORANGE, linestyle="--", linewidth=1, label="new setpoint")
        right.plot(later, steps.outputs[:, i, i], color=_BLUE)
    for j, (name, (left, right)) in enumerate(zip(inputs, axes[len(outputs) :], strict=True), record.p):
        left.step(
            time, record.centre[j] + record.spread[j] * record.rows[:, j], _GREY, where="post", linewidth=0.8
        )
        left.set_ylabel(name)
        for i, output in enumerate(outputs):
            right.step(
                later, steps.actions[:, i, j - record.p], where="post", label=f"for a step in {output}"
            )
    if len(outputs) > 1:
        axes[-1, 1].legend(frameon=False)
    axes[0, 0].set_title("The log, and the model's prediction", loc="left", fontweight="bold")
    axes[0, 1].set_title("A step in the setpoint, on the model", loc="left", fontweight="bold")
    clock = f"time ({log.time_unit})" if log.time_unit else "time"
    for panel in axes[-1]:
        panel.set_xlabel(clock if log.sample_time else "step")
    for panel in axes.flat:
        panel.margins(x=0.01)
        panel.locator_params("x", nbins=5)
        panel.ticklabel_format(axis="y", useOffset=False)
    handles = [handle for panel in axes[0] for handle in panel.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    if count := len(log.warnings) + len(fit.warnings):
        figure.suptitle(f"This fit has {counted(count, 'warning')}: see result.json", color=_ORANGE)
    return figure
