"""The picture of a fitted controller: the log against its prediction, a step in the setpoint, and a load."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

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
BLUE, GREEN, ORANGE, _GREY = "#0b5cad", "#009e73", "#d55e00", "#777777"
_CASE_COLOURS = (BLUE, GREEN, "#cc79a7", "#e69f00")
_STYLE: Any = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


class Sheet(NamedTuple):
    """A figure's panels, (rows, columns), for the outputs and the inputs, with their labels and period."""

    figure: Figure
    upper: np.ndarray
    lower: np.ndarray
    outputs: list[str]
    inputs: list[str]
    period: float


def draw(fit: ControllerFit, record: ScaledLog, result: dict[str, Any]) -> Figure:
    """Return a row for each of the first outputs and inputs. `result` is the contents of result.json."""
    test = fit.held_out
    delay = "unlimited" if math.isinf(fit.delay_margin) else f"{fit.delay_margin:.1f} steps"
    headline = f"Stability margin {fit.margin:.2f}, delay margin {delay}."
    with sheet(record, result, headline, weak_figures(result), _titles(fit), [2, 1, 1]) as page:
        draw_log(
            page, record, test.measured, test.unseen, {f"predicted {test.horizon} ahead": (test.ahead, BLUE)}
        )
        for panel, share, skill in zip(page.upper[:, 0], fit.prediction_fit, fit.skill, strict=False):
            panel.set_title(f"held-out fit {share:.0%}, skill {skill:.0%}", loc="right")
        _draw_responses(page, fit._curves)
    return page.figure


@contextmanager
def sheet(
    record: ScaledLog,
    result: dict[str, Any],
    headline: str,
    weak: list[str],
    titles: list[str],
    widths: list[int],
) -> Iterator[Sheet]:
    """Yield a column of panels for each title, and then add the labels, the legend and the verdict."""
    outputs, inputs, _ = record.names
    unit = result["time_unit"] or ""
    families, missing = fonts_for("".join([*outputs, *inputs, unit]))
    outputs, inputs = _labels(outputs, "output", missing), _labels(inputs, "input", missing)
    clock = f"time ({unit})" if unit and missing.isdisjoint(unit) else "time"
    with rc_context(_STYLE | {"font.family": families}):
        rows = outputs[:_MOST_PANELS], inputs[:_MOST_PANELS]
        heights = [2.4] * len(rows[0]) + [1.5] * len(rows[1])
        figure = Figure((14, 1.3 + sum(heights)), layout="constrained")
        axes = figure.subplots(
            len(heights), len(titles), sharex="col", width_ratios=widths, height_ratios=heights
        )
        upper, lower = np.split(axes, [len(rows[0])])
        yield Sheet(figure, upper, lower, outputs, inputs, result["sample_time"] or 1)
        for panel, label in zip(axes[:, 0], [*rows[0], *rows[1]], strict=True):
            panel.set_ylabel(label)
        for panel, title in zip(axes[0], titles, strict=True):
            panel.set_title(title, loc="left")
        for panel in axes[-1]:
            panel.set_xlabel(clock if result["sample_time"] else "step")
        for panel in axes.flat:
            panel.margins(x=0.01)
            panel.locator_params("x", nbins=5)
            panel.ticklabel_format(axis="y", useOffset=False)
        labelled = {
            line.get_label(): line for panel in upper.flat for line in panel.get_legend_handles_labels()[0]
        }
        figure.legend(handles=list(labelled.values()), loc="outside lower center", ncols=6, frameon=False)
        where = " (see result.json)" if result["warnings"] else ""
        title = f"{headline} Verdict: {verdict(result['warnings'], weak)}{where}"
        figure.suptitle(title, color=ORANGE if result["warnings"] or weak else "black", fontsize=11)


def _labels(names: Sequence[str], role: str, missing: set[str]) -> list[str]:
    """Return the names. One that no installed font can draw gives way to its role and position."""
    return [name if missing.isdisjoint(name) else f"{role} {at}" for at, name in enumerate(names, 1)]


def _titles(fit: ControllerFit) -> list[str]:
    def taking(steps: float, verb: str) -> str:
        return f"never {verb}" if math.isinf(steps) else f"{verb} in {counted(steps, 'step')}"

    settling = taking(fit.settling_steps, "settles")
    recovery = taking(fit.recovery_steps, "recovers") if fit.integral else "no integral action"
    return [
        "The log, and the model's prediction\n",
        f"A step in the setpoint, on the model\novershoot {fit.overshoot:.0%}, {settling}",
        f"A load, on the model\n{recovery}",
    ]


def draw_log(
    page: Sheet,
    record: ScaledLog,
    measured: np.ndarray,
    unseen: np.ndarray,
    lines: dict[str, tuple[np.ndarray, str]],
) -> None:
    """Draw the log in the first column. `lines` has each prediction and its colour, by label."""
    time = page.period * np.arange(len(measured))
    for i, panel in enumerate(page.upper[:, 0]):
        panel.plot(time, measured[:, i], color=_GREY, linewidth=1.6, label="measured")
        panel.set_ylim(panel.get_ylim())
        for label, (predicted, colour) in lines.items():
            panel.plot(time, predicted[:, i], color=colour, linewidth=0.9, label=label)
        shade = {"transform": panel.get_xaxis_transform(), "color": "#f6e7c8", "linewidth": 0, "zorder": 0}
        panel.fill_between(time, 0, 1, where=unseen, label="held out", **shade)
    for j, panel in enumerate(page.lower[:, 0], record.p):
        u = record.centre[j] + record.spread[j] * record.rows[:, j]
        panel.step(time, u, _GREY, where="post", linewidth=0.8)


def _draw_responses(page: Sheet, curves: StepCurves) -> None:
    """Draw the steps in the second column and the loads in the third, each case in a colour of its own."""
    _, upper, lower, outputs, inputs, period = page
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
            upper[i, 1].axhline(setpoint, color=ORANGE, linestyle="--", linewidth=1, label="new setpoint")
