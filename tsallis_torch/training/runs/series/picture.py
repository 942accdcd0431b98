"""The picture of a fitted controller: the log against the model's predictions, and the closed loop."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import font_manager, rc_context
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font

from tsallis_torch._common.messages import counted
from tsallis_torch.design import ControllerFit, NonlinearFit
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.training.runs.series.verdict import verdict, weak_figures

_MOST_PANELS = 4
_DEFAULT_FONT = "DejaVu Sans"
_BLUE, _GREEN, _ORANGE, _GREY = "#0b5cad", "#009e73", "#d55e00", "#777777"
_CASE_COLOURS = (_BLUE, _GREEN, "#cc79a7", "#e69f00")
_STYLE: Any = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
_SHADE: Any = {"color": "#f6e7c8", "linewidth": 0, "zorder": 0}
_SETPOINT_LINE: Any = {"color": _ORANGE, "linestyle": "--", "linewidth": 1}


def draw(fit: ControllerFit | NonlinearFit, record: ScaledLog, result: dict[str, Any]) -> Figure:
    """Return a row for each of the first outputs and inputs. `result` is the contents of result.json."""
    unit = result["time_unit"] or ""
    families, missing = _fonts_for("".join([*record.names.outputs, *record.names.inputs, unit]))
    with rc_context(_STYLE | {"font.family": families}):
        if isinstance(fit, NonlinearFit):
            sheet = _Sheet(record, result, missing, widths=[1, 1])
            headline = _draw_nonlinear(sheet, fit)
        else:
            sheet = _Sheet(record, result, missing, widths=[2, 1, 1])
            headline = _draw_linear(sheet, fit)
        figure = sheet.figure
        lines = [line for panel in sheet.upper.flat for line in panel.get_legend_handles_labels()[0]]
        distinct = {line.get_label(): line for line in lines}
        figure.legend(handles=list(distinct.values()), loc="outside lower center", ncols=6, frameon=False)
        warnings, weak = result["warnings"], weak_figures(result)
        title = f"{headline} Verdict: {verdict(warnings, weak)}{' (see result.json)' if warnings else ''}"
        figure.suptitle(title, color=_ORANGE if warnings or weak else "black", fontsize=11)
    return figure


class _Sheet:
    """Labelled panels, (rows, columns): `upper` for the outputs, and `lower` for the inputs.

    A name with characters that are `missing` from every font gives way to its role and position.
    """

    def __init__(self, record: ScaledLog, result: dict, missing: set[str], widths: list[int]) -> None:
        def labels(names: Sequence[str], role: str) -> list[str]:
            return [name if missing.isdisjoint(name) else f"{role} {at}" for at, name in enumerate(names, 1)]

        self.record = record
        self.period = result["sample_time"] or 1
        self.outputs = labels(record.names.outputs, "output")
        self.inputs = labels(record.names.inputs, "input")
        outputs, inputs = self.outputs[:_MOST_PANELS], self.inputs[:_MOST_PANELS]
        heights = [2.4] * len(outputs) + [1.5] * len(inputs)
        self.figure = Figure((14, 1.3 + sum(heights)), layout="constrained")
        grid = {"width_ratios": widths, "height_ratios": heights}
        axes = self.figure.subplots(len(heights), len(widths), sharex="col", gridspec_kw=grid)
        self.upper, self.lower = np.split(axes, [len(outputs)])
        for panel, label in zip(axes[:, 0], [*outputs, *inputs], strict=True):
            panel.set_ylabel(label)
        unit = result["time_unit"]
        clock = f"time ({unit})" if unit and missing.isdisjoint(unit) else "time"
        for panel in axes[-1]:
            panel.set_xlabel(clock if result["sample_time"] else "step")
        for panel in axes.flat:
            panel.margins(x=0.01)
            panel.locator_params("x", nbins=5)
            panel.ticklabel_format(axis="y", useOffset=False)

    def title(self, column: int, text: str) -> None:
        self.upper[0, column].set_title(text, loc="left")

    def time(self, rows: np.ndarray) -> np.ndarray:
        return self.period * np.arange(len(rows))

    def draw_log(self, measured: np.ndarray, unseen: np.ndarray, lines: dict[str, tuple]) -> None:
        """Draw the log in the first column. `lines` has each prediction and its colour, by label."""
        record, time = self.record, self.time(measured)
        for i, panel in enumerate(self.upper[:, 0]):
            panel.plot(time, measured[:, i], color=_GREY, linewidth=1.6, label="measured")
            panel.set_ylim(panel.get_ylim())
            for label, (predicted, colour) in lines.items():
                panel.plot(time, predicted[:, i], color=colour, linewidth=0.9, label=label)
            full_height = panel.get_xaxis_transform()
            panel.fill_between(time, 0, 1, where=unseen, label="held out", transform=full_height, **_SHADE)
        for j, panel in enumerate(self.lower[:, 0], record.p):
            u = record.centre[j] + record.spread[j] * record.rows[:, j]
            panel.step(time, u, _GREY, where="post", linewidth=0.8)

    def draw_loop(self, column: int, y: np.ndarray, u: np.ndarray, colour: str, label: str = "") -> None:
        """Draw the outputs and the actions of a closed loop, (time, signals)."""
        for panel, output in zip(self.upper[:, column], y.T, strict=False):
            panel.plot(self.time(y), output, color=colour)
        for panel, action in zip(self.lower[:, column], u.T, strict=False):
            panel.step(self.time(u), action, color=colour, where="post", label=label)


def _draw_linear(sheet: _Sheet, fit: ControllerFit) -> str:
    """Draw the prediction, the steps and the loads, each case in a colour of its own. Return the headline."""
    test, curves = fit.held_out, fit._curves
    sheet.title(0, "The log, and the model's prediction\n")
    sheet.draw_log(test.measured, test.unseen, {f"predicted {test.horizon} ahead": (test.ahead, _BLUE)})
    for panel, share, skill in zip(sheet.upper[:, 0], fit.prediction_fit, fit.skill, strict=False):
        panel.set_title(f"held-out fit {share:.0%}, skill {skill:.0%}", loc="right")

    settling = _taking(fit.settling_steps, "settles")
    recovery = _taking(fit.recovery_steps, "recovers") if fit.integral else "no integral action"
    sheet.title(1, f"A step in the setpoint, on the model\novershoot {fit.overshoot:.0%}, {settling}")
    sheet.title(2, f"A load, on the model\n{recovery}")
    steps = [f"step in {sheet.outputs[i]}" for i in curves.stepped]
    loads = [f"{size:+.3g} on {name}" for size, name in zip(curves.loads, sheet.inputs, strict=True)]
    for column, cases in ((1, enumerate(steps)), (2, enumerate(loads, len(steps)))):
        for (case, label), colour in zip(cases, _CASE_COLOURS, strict=False):
            sheet.draw_loop(column, curves.outputs[:, case], curves.actions[:, case], colour, label)
        sheet.lower[-1, column].legend(frameon=False)
    for i, setpoint in zip(curves.stepped, curves.setpoints, strict=True):
        if i < _MOST_PANELS:
            sheet.upper[i, 1].axhline(setpoint, label="new setpoint", **_SETPOINT_LINE)
    delay = "unlimited" if math.isinf(fit.delay_margin) else f"{fit.delay_margin:.1f} steps"
    return f"Stability margin {fit.margin:.2f}, delay margin {delay}."


def _draw_nonlinear(sheet: _Sheet, fit: NonlinearFit) -> str:
    """Draw both models' free runs, and both controllers' runs through the range. Return the headline."""
    run, tour, controller = fit.free_run, fit._tour, fit.controller
    sheet.title(0, f"The log, and free runs of {counted(run.steps, 'step')}")
    sheet.draw_log(run.measured, run.unseen, {"linear": (run.linear, _GREEN), "neural": (run.neural, _BLUE)})
    sheet.title(1, "Setpoints across the range, on the neural model")
    sheet.draw_loop(1, tour.outputs[1], tour.actions[1], _GREEN)
    sheet.draw_loop(1, tour.outputs[0], tour.actions[0], _BLUE)
    for i, (log_panel, panel) in enumerate(sheet.upper):
        fits = f"held-out fit {fit.simulation_fit[i]:.0%}, linear {fit.linear_simulation_fit[i]:.0%}"
        log_panel.set_title(fits, loc="right")
        if controller.error_signs[0, i]:
            panel.plot(sheet.time(tour.setpoints), tour.setpoints[:, i], label="setpoint", **_SETPOINT_LINE)
        for limit in filter(math.isfinite, (controller.output_low[i], controller.output_high[i])):
            panel.axhline(float(limit), color="black", linestyle=":", label="limit")
    return f"{fit.error_ratio:.2f} times the linear controller's error."


def _taking(steps: float, verb: str) -> str:
    return f"never {verb}" if math.isinf(steps) else f"{verb} in {counted(steps, 'step')}"


def _fonts_for(text: str) -> tuple[list[str], set[str]]:
    """Return the installed font families that draw most of the text, and the characters that none can."""
    families = [_DEFAULT_FONT]
    missing = _lacking(FT2Font(font_manager.findfont(_DEFAULT_FONT)), set(text))
    # Matplotlib's cached list may be older than a font, so the system is asked.
    for path in sorted(font_manager.findSystemFonts(), key=_plainest_first) if missing else ():
        try:
            font = FT2Font(path)
            if (left := _lacking(font, missing)) == missing:
                continue
            font_manager.fontManager.addfont(path)
        except (OSError, RuntimeError):  # A damaged file, or a font of bitmaps.
            continue
        families.append(font.family_name)
        if not (missing := left):
            break
    return families, missing


def _lacking(font: FT2Font, characters: set[str]) -> set[str]:
    return {character for character in characters if not font.get_char_index(ord(character))}


def _plainest_first(path: str) -> tuple[bool, bool, str]:
    return "sans" not in path.lower(), "regular" not in path.lower(), path
