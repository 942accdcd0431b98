"""`problem=series`: fit a controller to a plant's log, save it, and say how far to trust it."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.messages import spelling
from tsallis_torch._common.progress import showing_status
from tsallis_torch._common.warnings import DataWarning, collecting, warn
from tsallis_torch.identification.fit import ControllerFit, fit_record
from tsallis_torch.identification.record import Names, read_record
from tsallis_torch.identification.request import read_request
from tsallis_torch.modules import save_policy
from tsallis_torch.readers.series import PlantLog, read_series, series_option
from tsallis_torch.training.artifacts.events import MAIN, events_folder
from tsallis_torch.training.artifacts.picture import draw, step_responses
from tsallis_torch.training.settings import Settings

FORMAT_VERSION = 2
_COLUMN_KEYS = ("inputs", "outputs", "disturbances")
_REQUEST_KEYS = ("Q", "R", "setpoint", "limits", "rate_limits", "integral", "order")
_KEYS = {"_target_", "data", "time", "period", "read", *_COLUMN_KEYS, *_REQUEST_KEYS}
_READ_KEYS = {"decimal", "separator", "encoding", "sheet"}
_CURVE_POINTS = 1000


def run_series(settings: Settings, folder: Path) -> float:
    """Leave the run in `folder`, and return the held-out prediction error over the outputs' spread."""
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
    for note in log.notes:
        print(note)
    try:
        with (
            collecting() as messages,
            showing_status("Fitting the controller", enabled=settings.shows_progress),
        ):
            names = Names(log.output_names, log.input_names, log.disturbance_names)
            record = read_record(log.y, log.u, log.disturbances, names)
            options = {key: keys.get(key) for key in _REQUEST_KEYS}
            gamma = 0.99 if settings.gamma is None else settings.gamma
            request = read_request(record, **options, gamma=gamma, q=settings.exploration.q, tau=settings.tau)
            fit = fit_record(record, request)
    except ValueError as error:  # What was odd in the file is the likely cause.
        raise ValueError(" ".join([str(error), *log.warnings])) from None

    with showing_status("Drawing the result", enabled=settings.shows_progress):
        result, steps = describe(fit, log, settings), step_responses(fit, record)
        text, figure = json.dumps(result, indent=1, allow_nan=False), draw(fit, record, steps, log)
        save_policy(fit.controller, folder / "policy.pt")
        with atomic_write(folder / "result.json") as file:
            file.write(text.encode())
        with atomic_write(folder / "fit.png") as file:
            figure.savefig(file, format="png", dpi=110)
        _write_curves(folder, fit, log, steps.outputs)
    print(summarise(result))
    print(f"Saved in {folder}: policy.pt, result.json, fit.png and TensorBoard events.", flush=True)
    for message in log.warnings:
        warn(message, DataWarning)
    messages.issue()
    return 1 - float(fit.prediction_fit.mean())


def describe(fit: ControllerFit, log: PlantLog, settings: Settings) -> dict[str, Any]:
    """Return the contents of result.json."""
    controller = fit.controller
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
        "margin": fit.margin,
        "stable_share": fit.stable_share,
        "warnings": [*log.warnings, *fit.warnings],
        **{name: getattr(controller, name).tolist() for name in vectors},
        # JSON has no infinity.
        "limits": [
            [v if np.isfinite(v) else None for v in end.tolist()] for end in (controller.low, controller.high)
        ],
        "plant": {name: matrix.tolist() for name, matrix in fit.plant._asdict().items()},
        "controller": {name: matrix.tolist() for name, matrix in fit.controller_matrices._asdict().items()},
        "antiwindup": controller.actuation.tolist(),
        "settings": json.loads(json.dumps(asdict(settings)), parse_constant=str),
    }


def summarise(result: dict[str, Any]) -> str:
    """Return the model, the operating point and the grounds for trust, in words."""

    def each(group: str, key: str, form: str) -> str:
        return ", ".join(
            form.format(*pair) for pair in zip(result[f"{group}_names"], result[key], strict=True)
        )

    count, horizon = len(result["warnings"]), result["prediction_horizon"]
    facts = {
        "model": f"order {result['order']}, from {result['samples']:,} rows",
        "dead time, in steps": each("action", "delays", "{}: {}"),
        "setpoint": each("output", "setpoint", "{} = {:.5g}"),
        "steady action": each("action", "rest_action", "{} = {:.5g}"),
        f"held-out fit, {horizon} ahead": each("output", "prediction_fit", "{}: {:.0%}"),
        "residual whiteness": f"p = {result['whiteness']:.2g} (near 0, the model misses something)",
        "stability margin": f"{result['margin']:.2f} (0.5 is comfortable)",
        "stabilises": f"{result['stable_share']:.0%} of the resampled models",
        "verdict": f"read the {'warning' if count == 1 else f'{count} warnings'} before you use it"
        if count
        else "every check passed",
    }
    return "\n".join(["", *(f"{name:<28}{value}" for name, value in facts.items()), ""])


def _write_curves(folder: Path, fit: ControllerFit, log: PlantLog, steps: np.ndarray) -> None:
    with SummaryWriter(str(events_folder(folder))) as writer:
        for i, name in enumerate(log.output_names):
            curves = {
                f"{MAIN}/step_response/{name}": steps[:, i, i],
                f"measured/{name}": fit.held_out.measured[:, i],
                f"predicted/{name}": fit.held_out.ahead[:, i],
                f"step_response/{name}": steps[:, i, i],
                f"final/prediction_fit/{name}": fit.prediction_fit[i : i + 1],
            }
            for tag, values in curves.items():
                for step in range(0, len(values), -(-len(values) // _CURVE_POINTS)):
                    writer.add_scalar(tag, values[step], step)
        for name in ("order", "whiteness", "margin", "stable_share"):
            writer.add_scalar(f"final/{name}", getattr(fit, name), 0)
