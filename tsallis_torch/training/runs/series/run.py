"""`problem=series`: fit a controller to a plant's log, save it, and say how far to trust it."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from tsallis_torch._common.files import atomic_write, finite_or_none
from tsallis_torch._common.messages import spelling
from tsallis_torch._common.progress import showing_status
from tsallis_torch._common.warnings import ControllerWarning, DataWarning, collecting, warn
from tsallis_torch.design.fit import ControllerFit, fit_record
from tsallis_torch.design.pid import PID
from tsallis_torch.design.request import read_request
from tsallis_torch.identification.record import Names, read_record
from tsallis_torch.modules import export_c, save_policy
from tsallis_torch.readers.series import PlantLog, read_series, series_option
from tsallis_torch.training.artifacts.events import MAIN, events_folder
from tsallis_torch.training.runs import OneStepRun
from tsallis_torch.training.runs.series.picture import draw
from tsallis_torch.training.runs.series.verdict import summarise
from tsallis_torch.training.settings import Settings

FORMAT_VERSION = 2
_COLUMN_KEYS = ("inputs", "outputs", "disturbances")
_REQUEST_KEYS = ("Q", "R", "setpoint", "limits", "rate_limits", "settling", "integral", "order")
_KEYS = {"_target_", "data", "time", "period", "read", *_COLUMN_KEYS, *_REQUEST_KEYS}
_READ_KEYS = {"decimal", "separator", "encoding", "sheet"}
_LOOP_FIGURES = (
    "margin",
    "late_margin",
    "delay_margin",
    "stable_share",
    "overshoot",
    "settling_steps",
    "recovery_steps",
)
_CURVE_POINTS = 1000


@OneStepRun
def run_series(settings: Settings, folder: Path, overrides: Sequence[str] = ()) -> float:
    """Leave the run in `folder`, and return the held-out prediction error over the outputs' spread."""
    if settings.model != "linear":
        raise ValueError(f"model={settings.model} learns in an environment; add problem=gym, or drop it.")
    keys = settings.problem
    for prefix, given, known in (("problem", keys, _KEYS), ("problem.read", keys["read"], _READ_KEYS)):
        for key in set(given) - known:
            choices = ", ".join(sorted(known - {"_target_"}))
            raise ValueError(f"{prefix}.{key} is no setting of problem=series; choose from {choices}.")
    with spelling(series_option), showing_status("Reading the log", enabled=settings.shows_progress):
        log = read_series(
            keys["data"],
            *(keys[key] for key in _COLUMN_KEYS),
            time=keys["time"],
            period=keys.get("period"),
            **keys["read"],
        )
    names = Names(log.output_names, log.input_names, log.disturbance_names)
    try:
        with (
            collecting() as messages,
            showing_status("Fitting the controller", enabled=settings.shows_progress),
        ):
            record = read_record(log.y, log.u, log.disturbances, names)
            options: dict[str, Any] = {key: keys.get(key) for key in _REQUEST_KEYS}
            gamma = 0.99 if settings.gamma is None else settings.gamma
            request = read_request(record, **options, gamma=gamma, q=settings.exploration.q, tau=settings.tau)
            fit = fit_record(record, request)
    except ValueError as error:  # What was odd in the file is the likely cause.
        _print_all(log.notes)
        raise ValueError(" ".join([str(error), *log.warnings])) from None

    # Nothing is printed until all is saved, since a stream may refuse a column's name.
    with showing_status("Saving the result", enabled=settings.shows_progress):
        save_policy(fit.controller, folder / "policy.pt")
        result = describe(fit, log, settings)
        with atomic_write(folder / "result.json") as file:
            file.write(json.dumps(result, indent=1, allow_nan=False).encode())
        saved = ["policy.pt", "result.json", "fit.png"]
        try:
            export_c(fit.controller, folder / "controller.c", **names._asdict())
            saved += ["controller.c", "controller.h"]
        except ValueError as error:
            messages.warn(f"No C files were written. {error}", ControllerWarning)
        with atomic_write(folder / "fit.png") as file:
            draw(fit, record, result).savefig(file, format="png", dpi=110)
        _write_curves(folder, fit, log)
    _print_all([*log.notes, summarise(result)])
    typed = {override.lstrip("+").partition("=")[0] for override in overrides}
    if keys["Q"] == keys["R"] == 1 and typed.isdisjoint({"problem.Q", "problem.R"}):
        print("Q = R = 1 depends on the log's units. problem.R=auto is usually better.")
    print(f"Saved in {folder}: {', '.join(saved)} and TensorBoard events.", flush=True)
    for message in log.warnings:
        warn(message, DataWarning)
    messages.issue()
    return 1 - float(fit.prediction_fit.mean())


def describe(fit: ControllerFit, log: PlantLog, settings: Settings) -> dict[str, Any]:
    """Return the contents of result.json."""
    controller = fit.controller
    rates = controller.rate_limits
    vectors = ("setpoint", "rest_output", "rest_action", "rest_disturbance")
    return {
        "format_version": FORMAT_VERSION,
        "output_names": list(log.output_names),
        "action_names": list(log.input_names),
        "disturbance_names": list(log.disturbance_names),
        "samples": len(fit.held_out.measured),
        "experiments": len(log.y),
        "sample_time": log.sample_time,
        "time_unit": log.time_unit,
        "order": fit.order,
        "delays": list(fit.delays),
        "prediction_fit": fit.prediction_fit.tolist(),
        "prediction_horizon": fit.held_out.horizon,
        "whiteness": fit.whiteness,
        "skill": fit.skill.tolist(),
        **{name: finite_or_none(getattr(fit, name)) for name in _LOOP_FIGURES},
        "integral": fit.integral,
        "pid": fit.pid and _describe_pid(fit.pid, log.sample_time or 1),
        "warnings": [*log.warnings, *fit.warnings],
        **{name: getattr(controller, name).tolist() for name in vectors},
        "limits": [list(map(finite_or_none, end.tolist())) for end in (controller.low, controller.high)],
        "rate_limits": None if rates is None else list(map(finite_or_none, rates.tolist())),
        "plant": {name: matrix.tolist() for name, matrix in fit.plant._asdict().items()},
        "controller": {name: matrix.tolist() for name, matrix in fit.controller_matrices._asdict().items()},
        "antiwindup": controller.actuation.tolist(),
        "settings": json.loads(json.dumps(asdict(settings)), parse_constant=str),
    }


def _describe_pid(pid: PID, period: float) -> dict[str, float | None]:
    """Return the gains for each step, and the times of the standard form in the log's unit."""
    return pid._asdict() | {
        "integral_time": period * pid.kp / pid.ki if pid.ki else None,
        "derivative_time": period * pid.kd / pid.kp,
        "filter_time": period * pid.filter_steps,
    }


def _print_all(lines: Sequence[str]) -> None:
    for line in lines:
        print(line)


def _write_curves(folder: Path, fit: ControllerFit, log: PlantLog) -> None:
    steps = fit._curves
    with SummaryWriter(str(events_folder(folder))) as writer:
        for i, name in enumerate(log.output_names):
            curves = {
                f"measured/{name}": fit.held_out.measured[:, i],
                f"predicted/{name}": fit.held_out.ahead[:, i],
                f"final/prediction_fit/{name}": fit.prediction_fit[i : i + 1],
                f"final/skill/{name}": fit.skill[i : i + 1],
            }
            if i in steps.stepped:
                response = steps.outputs[:, steps.stepped.index(i), i]
                curves |= {f"{MAIN}/step_response/{name}": response, f"step_response/{name}": response}
            for tag, values in curves.items():
                for step in range(0, len(values), -(-len(values) // _CURVE_POINTS)):
                    writer.add_scalar(tag, values[step], step)
        for name in ("order", "whiteness", *_LOOP_FIGURES):
            writer.add_scalar(f"final/{name}", getattr(fit, name), 0)
