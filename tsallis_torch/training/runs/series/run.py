"""`problem=series`: fit a controller to a plant's log, save it, and say how far to trust it."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.messages import spelling
from tsallis_torch._common.progress import showing_status
from tsallis_torch._common.warnings import ControllerWarning, DataWarning, collecting, warn
from tsallis_torch.design.fit import ControllerFit, fit_request
from tsallis_torch.design.nonlinear_fit import UPDATES, NonlinearFit, fit_nonlinear_request
from tsallis_torch.design.request import ControllerRequest
from tsallis_torch.identification.record import Names, ScaledLog, read_record
from tsallis_torch.modules import export_c, save_policy
from tsallis_torch.readers.series import read_series, series_option
from tsallis_torch.training.experiment import MAIN, OneStepRun
from tsallis_torch.training.folder import events_folder
from tsallis_torch.training.runs.series.picture import draw
from tsallis_torch.training.runs.series.verdict import FIGURES, describe, summarise
from tsallis_torch.training.settings import Settings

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
_CURVE_POINTS = 1000


@OneStepRun
def run_series(settings: Settings, folder: Path, overrides: Sequence[str] = ()) -> float:
    """Leave the run in `folder`, and return the held-out prediction error over the outputs' spread."""
    keys = settings.problem
    _check_keys(keys, settings.model)
    status = partial(showing_status, enabled=settings.shows_progress)
    with spelling(series_option), status("Reading the log"):
        data, *columns = (keys[key] for key in ("data", *_COLUMN_KEYS))
        log = read_series(data, *columns, time=keys["time"], period=keys.get("period"), **keys["read"])
    names = Names(log.output_names, log.input_names, log.disturbance_names)
    try:
        with collecting() as messages, status("Fitting the controller"):
            record = read_record(log.y, log.u, log.disturbances, names)
            fit = _fit(record, settings)
    except ValueError as error:  # What was odd in the file is the likely cause.
        for note in log.notes:
            print(note)
        raise ValueError(" ".join([str(error), *log.warnings])) from None

    # Nothing is printed until all is saved, since a stream may refuse a column's name.
    with status("Saving the result"):
        save_policy(fit.controller, folder / "policy.pt")
        result = describe(fit, log, settings)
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
            draw(fit, record, result).savefig(file, format="png", dpi=110)
        _write_curves(folder, fit, result)
    print(*log.notes, summarise(result), sep="\n")
    typed = {override.lstrip("+").partition("=")[0] for override in overrides}
    has_default_costs = keys["Q"] == keys["R"] == 1 and typed.isdisjoint({"problem.Q", "problem.R"})
    if settings.model == "linear" and has_default_costs:
        print("Q = R = 1 depends on the log's units. problem.R=auto is usually better.")
    print(f"Saved in {folder}: {', '.join(saved)} and TensorBoard events.", flush=True)
    for message in log.warnings:
        warn(message, DataWarning)
    messages.issue()
    fits = fit.simulation_fit if isinstance(fit, NonlinearFit) else fit.prediction_fit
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
        updates = options.pop("updates")
        request = ControllerRequest(record, R="auto", **options)
        return fit_nonlinear_request(request, UPDATES if updates is None else updates, settings.seed)
    options |= {"q": settings.exploration.q, "tau": settings.tau}
    gamma = 0.99 if settings.gamma is None else settings.gamma
    return fit_request(ControllerRequest(record, gamma=gamma, **options))


def _write_curves(folder: Path, fit: ControllerFit | NonlinearFit, result: dict[str, Any]) -> None:
    """Give TensorBoard the figures of trust, the prediction and the step responses."""
    if isinstance(fit, NonlinearFit):
        measured, predicted = fit.free_run.measured, fit.free_run.neural
        responses = dict(enumerate(fit._tour.outputs[0].T))
    else:
        measured, predicted = fit.held_out.measured, fit.held_out.ahead
        responses = {i: fit._curves.outputs[:, case, i] for case, i in enumerate(fit._curves.stepped)}
    figures = {f"final/{name}": np.array(getattr(fit, name)) for name in FIGURES[result["format_version"]]}
    curves = {tag: value[None] for tag, value in figures.items() if not value.ndim}
    for i, name in enumerate(result["output_names"]):
        curves |= {f"measured/{name}": measured[:, i], f"predicted/{name}": predicted[:, i]}
        curves |= {f"{tag}/{name}": value[i : i + 1] for tag, value in figures.items() if value.ndim}
        if i in responses:
            curves |= {f"{MAIN}/step_response/{name}": responses[i], f"step_response/{name}": responses[i]}
    with SummaryWriter(str(events_folder(folder))) as writer:
        for tag, values in curves.items():
            for step in range(0, len(values), -(-len(values) // _CURVE_POINTS)):
                writer.add_scalar(tag, values[step], step)
