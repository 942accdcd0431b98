"""`problem=series model=neural`: what is written, printed and drawn of a nonlinear controller."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tsallis_torch._common.files import finite_or_none
from tsallis_torch._common.messages import counted
from tsallis_torch.design.nonlinear_fit import NonlinearFit
from tsallis_torch.identification.record import ScaledLog
from tsallis_torch.training.experiment import MAIN
from tsallis_torch.training.runs.series.picture import BLUE, GREEN, ORANGE, draw_log, sheet
from tsallis_torch.training.runs.series.verdict import each, table, verdict

FORMAT_VERSION = 5


def describe(fit: NonlinearFit) -> dict[str, Any]:
    """Return the entries of result.json that only this kind of controller has."""
    run = fit.free_run
    ends = fit.controller.output_low, fit.controller.output_high
    return {
        "format_version": FORMAT_VERSION,
        "samples": len(run.measured),
        "simulation_fit": fit.simulation_fit.tolist(),
        "linear_simulation_fit": fit.linear_simulation_fit.tolist(),
        "simulation_steps": run.steps,
        "error_ratio": fit.error_ratio,
        "settled_share": fit.settled_share,
        "output_range": [run.measured.min(0).tolist(), run.measured.max(0).tolist()],
        "output_limits": [list(map(finite_or_none, end.tolist())) for end in ends],
    }


def summarise(result: dict[str, Any]) -> str:
    """Return the contents of a result.json in words."""
    ranges = zip(result["output_names"], *result["output_range"], strict=True)
    steps = counted(result["simulation_steps"], "step")
    is_limited = any(end is not None for ends in result["output_limits"] for end in ends)
    aside = ", which keeps to no limit on an output" if is_limited else ""
    facts = {
        "model": f"neural, from {result['samples']:,} rows",
        "range of the log": ", ".join(f"{name}: {low:.4g} to {high:.4g}" for name, low, high in ranges),
        "dead time, in steps": each(result, "action", "delays", "{}: {}"),
        "free-run fit": each(result, "output", "simulation_fit", "{}: {:.0%}") + f" ({steps}, held out)",
        "the linear model's": each(result, "output", "linear_simulation_fit", "{}: {:.0%}"),
        "error on the model": f"{result['error_ratio']:.2f} times that of the linear controller{aside}",
        "settling": f"at {result['settled_share']:.0%} of the setpoints, on the worst of the models",
        "verdict": verdict(result["warnings"]),
    }
    return table(facts)


def draw(fit: NonlinearFit, record: ScaledLog, result: dict[str, Any]) -> Figure:
    """Return the log against both models' free runs, and both controllers' runs through the range."""
    run, tour = fit.free_run, fit._tour
    titles = [
        f"The log, and free runs of {counted(run.steps, 'step')}",
        "Setpoints across the range, on the neural model",
    ]
    headline = f"{fit.error_ratio:.2f} times the linear controller's error."
    with sheet(record, result, headline, [], titles, [1, 1]) as page:
        lines = {"linear": (run.linear, GREEN), "neural": (run.neural, BLUE)}
        draw_log(page, record, run.measured, run.unseen, lines)
        time = page.period * np.arange(len(tour.setpoints))
        dashed: dict[str, Any] = {"color": ORANGE, "linestyle": "--", "linewidth": 1}
        for i, (log_panel, panel) in enumerate(page.upper):
            fits = f"held-out fit {fit.simulation_fit[i]:.0%}, linear {fit.linear_simulation_fit[i]:.0%}"
            log_panel.set_title(fits, loc="right")
            panel.plot(time, tour.outputs[1, :, i], GREEN, time, tour.outputs[0, :, i], BLUE)
            if fit.controller.error_signs[0, i]:
                panel.plot(time, tour.setpoints[:, i], label="setpoint", **dashed)
            for ends in result["output_limits"]:
                if ends[i] is not None:
                    panel.axhline(ends[i], color="black", linestyle=":", label="limit")
        for j, panel in enumerate(page.lower[:, 1]):
            panel.step(time, tour.actions[1, :, j], GREEN, time, tour.actions[0, :, j], BLUE, where="post")
    return page.figure


def curves(fit: NonlinearFit, names: list[str]) -> dict[str, Any]:
    """Return TensorBoard's curves, by tag."""
    found: dict[str, Any] = {
        f"final/{name}": [getattr(fit, name)] for name in ("error_ratio", "settled_share")
    }
    for i, name in enumerate(names):
        found[f"measured/{name}"] = fit.free_run.measured[:, i]
        found[f"predicted/{name}"] = fit.free_run.neural[:, i]
        found[f"final/simulation_fit/{name}"] = fit.simulation_fit[i : i + 1]
        found[f"{MAIN}/step_response/{name}"] = fit._tour.outputs[0, :, i]
    return found
