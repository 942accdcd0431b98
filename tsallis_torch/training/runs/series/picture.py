"""The picture of a fitted controller: the log against its prediction, a step in the setpoint, and a load."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from tsallis_torch._common.messages import counted
from tsallis_torch.design.assembly import StepCurves
from tsallis_torch.design.fit import ControllerFit
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.training.runs.series.fonts import fonts_for
from tsallis_torch.training.runs.series.verdict import verdict, weak_figures

_MOST_PANELS = 4
_BLUE, _ORANGE, _GREY = "#0b5cad", "#d55e00", "#777777"
_CASE_COLOURS = (_BLUE, "#009e73", "#cc79a7", "#e69f00")
_STYLE: Any = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


def draw(fit: ControllerFit, record: ScaledLog, result: dict[str, Any]) -> Figure:
    """Return a row for each of the first outputs and inputs. `result` is the contents of result.json."""
    outputs, inputs, _ = record.names
    unit = result["time_unit"] or ""
    families, missing = fonts_for("".join([*outputs, *inputs, unit]))
    outputs, inputs = _labels(outputs, "output", missing), _labels(inputs, "input", missing)
    clock = f"time ({unit})" if unit and missing.isdisjoint(unit) else "time"
    period = result["sample_time"] or 1
    with rc_context(_STYLE | {"font.family": families}):
        rows = outputs[:_MOST_PANELS], inputs[:_MOST_PANELS]
        heights = [2.4] * len(rows[0]) + [1.5] * len(rows[1])
        figure = Figure((14, 1.3 + sum(heights)), layout="constrained")
        axes = figure.subplots(len(heights), 3, sharex="col", width_ratios=[2, 1, 1], height_ratios=heights)
        upper, lower = np.split(axes, [len(rows[0])])
        _draw_log(upper[:, 0], lower[:, 0], fit, record, period)
        _draw_responses(upper, lower, fit._curves, outputs, inputs, period)
        for panel, label in zip(axes[:, 0], [*rows[0], *rows[1]], strict=True):
            panel.set_ylabel(label)
        for panel, title in zip(axes[0], _titles(fit, result["integral"]), strict=True):
            panel.set_title(title, loc="left")
        for panel in axes[-1]:
            panel.set_xlabel(clock if result["sample_time"] else "step")
        for panel in axes.flat:
            panel.margins(x=0.01)
            panel.locator_params("x", nbins=5)
            panel.ticklabel_format(axis="y", useOffset=False)
        handles = [handle for panel in axes[0] for handle in panel.get_legend_handles_labels()[0]]
        figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
        doubtful = result["warnings"] or weak_figures(result)
        figure.suptitle(_headline(fit, result), color=_ORANGE if doubtful else "black", fontsize=11)
    return figure


def _labels(names: Sequence[str], role: str, missing: set[str]) -> list[str]:
    """Return the names. One that no installed font can draw gives way to its role and position."""
    return [name if missing.isdisjoint(name) else f"{role} {at}" for at, name in enumerate(names, 1)]


def _headline(fit: ControllerFit, result: dict[str, Any]) -> str:
    delay = "unlimited" if math.isinf(fit.delay_margin) else f"{fit.delay_margin:.1f} steps"
    where = " (see result.json)" if result["warnings"] else ""
    return f"Stability margin {fit.margin:.2f}, delay margin {delay}. Verdict: {verdict(result)}{where}"


def _titles(fit: ControllerFit, integral: bool) -> list[str]:
    def taking(steps: float, verb: str) -> str:
        return f"never {verb}" if math.isinf(steps) else f"{verb} in {counted(steps, 'step')}"

    settling = taking(fit.settling_steps, "settles")
    recovery = taking(fit.recovery_steps, "recovers") if integral else "no integral action"
    return [
        "The log, and the model's prediction\n",
        f"A step in the setpoint, on the model\novershoot {fit.overshoot:.0%}, {settling}",
        f"A load, on the model\n{recovery}",
    ]


def _draw_log(
    upper: np.ndarray, lower: np.ndarray, fit: ControllerFit, record: ScaledLog, period: float
) -> None:
    test = fit.held_out
    time = period * np.arange(len(test.measured))
    for i, panel in enumerate(upper):
        panel.plot(time, test.measured[:, i], color=_GREY, linewidth=1.6, label="measured")
        panel.set_ylim(panel.get_ylim())
        panel.plot(
            time, test.ahead[:, i], color=_BLUE, linewidth=0.9, label=f"predicted {test.horizon} ahead"
        )
        shade = {"transform": panel.get_xaxis_transform(), "color": "#f6e7c8", "linewidth": 0, "zorder": 0}
        panel.fill_between(time, 0, 1, where=test.unseen, label="held out", **shade)
        panel.set_title(f"held-out fit {fit.prediction_fit[i]:.0%}, skill {fit.skill[i]:.0%}", loc="right")
    for j, panel in enumerate(lower, record.p):
        u = record.centre[j] + record.spread[j] * record.rows[:, j]
        panel.step(time, u, _GREY, where="post", linewidth=0.8)


def _draw_responses(
    upper: np.ndarray,
    lower: np.ndarray,
    curves: StepCurves,
    outputs: list[str],
    inputs: list[str],
    period: float,
) -> None:
    """Draw the steps in the second column and the loads in the third, each case in a colour of its own."""
    time = period * np.arange(len(curves.outputs))
    steps = {case: f"step in {outputs[i]}" for case, i in enumerate(curves.stepped)}
    loads = {
        case: f"{size:+.3g} on {name}"
        for case, (size, name) in enumerate(zip(curves.loads, inputs, strict=True), len(steps))
    }
    for column, cases in ((1, steps), (2, loads)):
        for (case, label), colour in zip(cases.items(), _CASE_COLOURS, strict=False):
            for i, panel in enumerate(upper[:, column]):
                panel.plot(time, curves.outputs[:, case, i], color=colour)
            for j, panel in enumerate(lower[:, column]):
                panel.step(time, curves.actions[:, case, j], color=colour, where="post", label=label)
        lower[-1, column].legend(frameon=False)
    for i, setpoint in zip(curves.stepped, curves.setpoints, strict=True):
        if i < len(upper):
            upper[i, 1].axhline(setpoint, color=_ORANGE, linestyle="--", linewidth=1, label="new setpoint")
