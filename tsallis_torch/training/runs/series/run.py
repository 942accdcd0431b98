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
from tsallis_torch.design.nonlinear_fit import UPDATES, NonlinearFit, fit_nonlinear_record
from tsallis_torch.design.pid import PID
from tsallis_torch.design.request import read_request
from tsallis_torch.identification.record import Names, ScaledLog, read_record
from tsallis_torch.modules import export_c, save_policy
from tsallis_torch.readers.series import PlantLog, read_series, series_option
from tsallis_torch.training.experiment import MAIN
from tsallis_torch.training.folder import events_folder
from tsallis_torch.training.runs import OneStepRun
from tsallis_torch.training.runs.series import neural
from tsallis_torch.training.runs.series.picture import draw
from tsallis_torch.training.runs.series.verdict import summarise
from tsallis_torch.training.settings import Settings

FORMAT_VERSION = 2
_COLUMN_KEYS = ("inputs", "outputs", "disturbances")
_REQUEST_KEYS = ("Q", "setpoint", "limits", "rate_limits")
# The keys that only one model takes, each with the values that the other model lets pass.
_MODEL_KEYS: dict[str, dict[str, tuple]] = {
    "linear": {"R": (1, "auto"), "settling": (None,), "integral": (True,), "order": ("auto",)},
    "neural": {"output_limits": (None,), "updates": (None,)},
}
_KEYS = {"_target_", "data", "time", "period", "read", *_COLUMN_KEYS, *_REQUEST_KEYS}.union(
    *_MODEL_KEYS.values()
)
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
    keys = settings.problem
    _check_keys(keys, settings.model)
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
            fit = _fit(record, settings)
    except ValueError as error:  # What was odd in the file is the likely cause.
        _print_all(log.notes)
        raise ValueError(" ".join([str(error), *log.warnings])) from None

    # Nothing is printed until all is saved, since a stream may refuse a column's name.
    with showing_status("Saving the result", enabled=settings.shows_progress):
        save_policy(fit.controller, folder / "policy.pt")
        if isinstance(fit, NonlinearFit):
            result = neural.describe(fit) | _describe_common(fit, log, settings)
            summary, figure = neural.summarise(result), neural.draw(fit, record, result)
            curves, fits = neural.curves(fit, list(log.output_names)), fit.simulation_fit
        else:
            result = _describe(fit, log) | _describe_common(fit, log, settings)
            summary, figure = summarise(result), draw(fit, record, result)
            curves, fits = _curves(fit, log), fit.prediction_fit
        with atomic_write(folder / "result.json") as file:
            file.write(json.dumps(result, indent=1, allow_nan=False).encode())
        saved = ["policy.pt", "result.json", "fit.png"]
        try:
            with collecting() as exporting:
                export_c(fit.controller, folder / "controller.c", **names._asdict())
            messages.include(exporting)
            saved += ["controller.c", "controller.h"]
        except ValueError as error:
            messages.warn(f"No C files were written. {error}", ControllerWarning)
        with atomic_write(folder / "fit.png") as file:
            figure.savefig(file, format="png", dpi=110)
        _write_curves(folder, curves)
    _print_all([*log.notes, summary])
    typed = {override.lstrip("+").partition("=")[0] for override in overrides}
    if (
        settings.model == "linear"
        and keys["Q"] == keys["R"] == 1
        and typed.isdisjoint({"problem.Q", "problem.R"})
    ):
        print("Q = R = 1 depends on the log's units. problem.R=auto is usually better.")
    print(f"Saved in {folder}: {', '.join(saved)} and TensorBoard events.", flush=True)
    for message in log.warnings:
        warn(message, DataWarning)
    messages.issue()
    return 1 - float(fits.mean())


def _check_keys(keys: dict[str, Any], model: str) -> None:
    if model not in _MODEL_KEYS:
        raise ValueError(
            f"model={model} learns in an environment; add problem=gym, or choose linear or neural."
        )
    for prefix, given, known in (("problem", keys, _KEYS), ("problem.read", keys["read"], _READ_KEYS)):
        for key in set(given) - known:
            choices = ", ".join(sorted(known - {"_target_"}))
            raise ValueError(f"{prefix}.{key} is no setting of problem=series; choose from {choices}.")
    (other,) = set(_MODEL_KEYS) - {model}
    for key, idle in _MODEL_KEYS[other].items():
        if keys.get(key, idle[0]) not in idle:
            raise ValueError(f"problem.{key}={keys[key]} is for model={other}; choose that, or leave it out.")


def _fit(record: ScaledLog, settings: Settings) -> ControllerFit | NonlinearFit:
    keys = (*_REQUEST_KEYS, *_MODEL_KEYS[settings.model])
    options: dict[str, Any] = {key: settings.problem.get(key) for key in keys}
    if settings.model == "neural":
        if options["updates"] is None:
            options["updates"] = UPDATES
        return fit_nonlinear_record(record, seed=settings.seed, **options)
    gamma = 0.99 if settings.gamma is None else settings.gamma
    request = read_request(record, **options, gamma=gamma, q=settings.exploration.q, tau=settings.tau)
    return fit_record(record, request)


def _describe_common(fit: ControllerFit | NonlinearFit, log: PlantLog, settings: Settings) -> dict[str, Any]:
    """Return the entries of result.json that both kinds of controller have."""
    controller = fit.controller
    rates = controller.rate_limits
    return {
        "output_names": list(log.output_names),
        "action_names": list(log.input_names),
        "disturbance_names": list(log.disturbance_names),
        "experiments": len(log.y),
        "sample_time": log.sample_time,
        "time_unit": log.time_unit,
        "delays": list(fit.delays),
        "warnings": [*log.warnings, *fit.warnings],
        "setpoint": controller.setpoint.tolist(),
        "limits": [list(map(finite_or_none, end.tolist())) for end in (controller.low, controller.high)],
        "rate_limits": None if rates is None else list(map(finite_or_none, rates.tolist())),
        "settings": json.loads(json.dumps(asdict(settings)), parse_constant=str),
    }


def _describe(fit: ControllerFit, log: PlantLog) -> dict[str, Any]:
    """Return those that only a linear one has."""
    controller = fit.controller
    return {
        "format_version": FORMAT_VERSION,
        "samples": len(fit.held_out.measured),
        "order": fit.order,
        "prediction_fit": fit.prediction_fit.tolist(),
        "prediction_horizon": fit.held_out.horizon,
        "whiteness": fit.whiteness,
        "skill": fit.skill.tolist(),
        **{name: finite_or_none(getattr(fit, name)) for name in _LOOP_FIGURES},
        "integral": fit.integral,
        "pid": fit.pid and _describe_pid(fit.pid, log.sample_time or 1),
        **{
            name: getattr(controller, name).tolist()
            for name in ("rest_output", "rest_action", "rest_disturbance")
        },
        "plant": {name: matrix.tolist() for name, matrix in fit.plant._asdict().items()},
        "controller": {name: matrix.tolist() for name, matrix in fit.controller_matrices._asdict().items()},
        "antiwindup": controller.actuation.tolist(),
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


def _curves(fit: ControllerFit, log: PlantLog) -> dict[str, Any]:
    steps = fit._curves
    curves: dict[str, Any] = {
        f"final/{name}": [getattr(fit, name)] for name in ("order", "whiteness", *_LOOP_FIGURES)
    }
    for i, name in enumerate(log.output_names):
        curves |= {
            f"measured/{name}": fit.held_out.measured[:, i],
            f"predicted/{name}": fit.held_out.ahead[:, i],
            f"final/prediction_fit/{name}": fit.prediction_fit[i : i + 1],
            f"final/skill/{name}": fit.skill[i : i + 1],
        }
        if i in steps.stepped:
            response = steps.outputs[:, steps.stepped.index(i), i]
            curves |= {f"{MAIN}/step_response/{name}": response, f"step_response/{name}": response}
    return curves


def _write_curves(folder: Path, curves: dict[str, Any]) -> None:
    with SummaryWriter(str(events_folder(folder))) as writer:
        for tag, values in curves.items():
            for step in range(0, len(values), -(-len(values) // _CURVE_POINTS)):
                writer.add_scalar(tag, values[step], step)
