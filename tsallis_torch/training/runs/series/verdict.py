"""What is said of a fitted controller: the contents of result.json, and the same in words, with a verdict."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from tsallis_torch._common.messages import counted, listing
from tsallis_torch.design import ControllerFit, NonlinearFit
from tsallis_torch.design.fit import MOST_OVERSHOOT
from tsallis_torch.design.search import SAFE_MARGIN, THIN_LATE_MARGIN
from tsallis_torch.design.tuning import TRUSTED_SHARE
from tsallis_torch.identification.evidence import LEAST_SKILL
from tsallis_torch.readers.series import PlantLog
from tsallis_torch.training.settings import Settings

LINEAR_VERSION = 2
NEURAL_VERSION = 5
# For each format_version, the fit's figures of trust. Some have a value for each output.
FIGURES = {
    LINEAR_VERSION: (
        *("order", "prediction_fit", "whiteness", "skill"),
        *("margin", "late_margin", "delay_margin", "stable_share"),
        *("overshoot", "settling_steps", "recovery_steps"),
    ),
    NEURAL_VERSION: ("simulation_fit", "error_ratio", "settled_share"),
}
_GOOD_FIT = 0.5
_GOOD_WHITENESS = 0.01
_PID_FORM = "standard (ISA), not series: u = Kp (e + integral of e / Ti - Td dy/dt), with y filtered in dy/dt"


def describe(fit: ControllerFit | NonlinearFit, log: PlantLog, settings: Settings) -> dict[str, Any]:
    """Return the contents of result.json. It has null for an infinity."""
    controller = fit.controller
    result = _describe_neural(fit) if isinstance(fit, NonlinearFit) else _describe_linear(fit, log)
    result |= {name: getattr(fit, name) for name in FIGURES[result["format_version"]]}
    result |= {
        "output_names": log.output_names,
        "action_names": log.input_names,
        "disturbance_names": log.disturbance_names,
        "experiments": len(log.y),
        "sample_time": log.sample_time,
        "time_unit": log.time_unit,
        "delays": fit.delays,
        "warnings": [*log.warnings, *fit.warnings],
        "setpoint": controller.setpoint,
        "limits": [controller.low, controller.high],
        "rate_limits": controller.rate_limits,
        "settings": json.loads(json.dumps(asdict(settings)), parse_constant=str),
    }
    return json.loads(json.dumps(result, default=lambda array: array.tolist()), parse_constant=lambda _: None)


def _describe_linear(fit: ControllerFit, log: PlantLog) -> dict[str, Any]:
    pid, period = None, log.sample_time or 1
    if gains := fit.pid:  # The gains are for each step, and the standard form's times are in the log's unit.
        pid = gains._asdict() | {
            "integral_time": period * gains.kp / gains.ki if gains.ki else None,
            "derivative_time": period * gains.kd / gains.kp,
            "filter_time": period * gains.filter_steps,
        }
    return {
        "format_version": LINEAR_VERSION,
        "samples": len(fit.held_out.measured),
        "prediction_horizon": fit.held_out.horizon,
        "integral": fit.integral,
        "pid": pid,
        "rest_output": fit.controller.rest_output,
        "rest_action": fit.controller.rest_action,
        "rest_disturbance": fit.controller.rest_disturbance,
        "plant": fit.plant._asdict(),
        "controller": fit.controller_matrices._asdict(),
        "antiwindup": fit.controller.actuation,
    }


def _describe_neural(fit: NonlinearFit) -> dict[str, Any]:
    y = fit.free_run.measured
    return {
        "format_version": NEURAL_VERSION,
        "samples": len(y),
        "linear_simulation_fit": fit.linear_simulation_fit,
        "simulation_steps": fit.free_run.steps,
        "output_range": [y.min(0), y.max(0)],
        "output_limits": [fit.controller.output_low, fit.controller.output_high],
    }


def summarise(result: dict[str, Any]) -> str:
    """Return the contents of a result.json in words, a line for each fact."""
    facts = _linear_facts(result) if result["format_version"] == LINEAR_VERSION else _neural_facts(result)
    weak = weak_figures(result)
    for name in weak:
        facts[name] += "  <- weak"
    facts["verdict"] = verdict(result["warnings"], weak)
    return "\n".join(["", *(f"{name:<22}{value}" for name, value in facts.items()), ""])


def _linear_facts(result: dict[str, Any]) -> dict[str, str]:
    horizon = counted(result["prediction_horizon"], "step")
    delay = "unlimited" if result["delay_margin"] is None else f"{result['delay_margin']:.1f} steps"
    facts = {
        "model": f"order {result['order']}, from {result['samples']:,} rows",
        "controller": counted(len(result["controller"]["A"]), "state"),
        "dead time, in steps": _each(result, "action", "delays", "{}: {}"),
        "setpoint": _each(result, "output", "setpoint", "{} = {:.5g}"),
        "steady action": _each(result, "action", "rest_action", "{} = {:.5g}"),
        "held-out fit": _each(result, "output", "prediction_fit", "{}: {:.0%}") + f" ({horizon} ahead)",
        "skill": _each(result, "output", "skill", "{}: {:.0%}") + " (at 0, the inputs explain nothing)",
        "residual whiteness": f"p = {result['whiteness']:.2g} (near 0, the model misses something)",
        "stability margin": f"{result['margin']:.2f} (0.5 is comfortable)",
        "delay margin": f"{delay}; a step late, the margin above is {result['late_margin']:.2f}",
        "stable share": f"stabilises {result['stable_share']:.0%} of the resampled models",
        "overshoot": f"{result['overshoot']:.0%}",
        "settling": f"{_duration(result, 'settling_steps')} after a step in the setpoint",
    }
    if result["integral"]:
        facts["recovery"] = f"{_duration(result, 'recovery_steps')} after a load"
    if result["pid"]:
        facts |= {"nearest PID": _pid(result), "the PID's form": _PID_FORM}
    return facts


def _neural_facts(result: dict[str, Any]) -> dict[str, str]:
    ranges = zip(result["output_names"], *result["output_range"], strict=True)
    steps = counted(result["simulation_steps"], "step")
    is_limited = any(end is not None for ends in result["output_limits"] for end in ends)
    aside = ", which keeps to no limit on an output" if is_limited else ""
    return {
        "model": f"neural, from {result['samples']:,} rows",
        "range of the log": ", ".join(f"{name}: {low:.4g} to {high:.4g}" for name, low, high in ranges),
        "dead time, in steps": _each(result, "action", "delays", "{}: {}"),
        "free-run fit": _each(result, "output", "simulation_fit", "{}: {:.0%}") + f" ({steps}, held out)",
        "the linear model's": _each(result, "output", "linear_simulation_fit", "{}: {:.0%}"),
        "error on the model": f"{result['error_ratio']:.2f} times that of the linear controller{aside}",
        "settling": f"at {result['settled_share']:.0%} of the setpoints, on the worst of the models",
    }


def weak_figures(result: dict[str, Any]) -> list[str]:
    """Return the name of each figure that is not good. It may still be too mild for a warning."""
    if result["format_version"] == NEURAL_VERSION:
        return []
    good = {
        "held-out fit": min(result["prediction_fit"]) >= _GOOD_FIT,
        "skill": min(result["skill"]) >= LEAST_SKILL,
        "residual whiteness": result["whiteness"] >= _GOOD_WHITENESS,
        "stability margin": round(result["margin"], 2) >= SAFE_MARGIN,
        "delay margin": result["late_margin"] >= THIN_LATE_MARGIN,
        "stable share": result["stable_share"] >= TRUSTED_SHARE,
        "overshoot": result["overshoot"] <= MOST_OVERSHOOT,
        "settling": result["settling_steps"] is not None,
        "recovery": result["recovery_steps"] is not None or not result["integral"],
    }
    return [name for name, is_good in good.items() if not is_good]


def verdict(warnings: Sequence[str], weak: Sequence[str]) -> str:
    """Return whether the controller can be trusted, in a few words."""
    if count := len(warnings):
        return f"read the {'warning' if count == 1 else f'{count} warnings'} before you use it"
    if weak:
        return f"no warning, but the {listing(weak)} {'is' if len(weak) == 1 else 'are'} weak"
    return "every check passed"


def _each(result: dict[str, Any], group: str, key: str, form: str) -> str:
    """Return an entry's value for each output or action, with its name, in this format."""
    return ", ".join(form.format(*pair) for pair in zip(result[f"{group}_names"], result[key], strict=True))


def _duration(result: dict[str, Any], key: str) -> str:
    if (steps := result[key]) is None:
        return "never"
    if result["sample_time"] is None:
        return counted(steps, "step")
    return f"{counted(steps, 'step')} ({steps * result['sample_time']:.4g} {_time_unit(result)})"


def _time_unit(result: dict[str, Any]) -> str:
    return "steps" if result["sample_time"] is None else result["time_unit"] or "time units"


def _pid(result: dict[str, Any]) -> str:
    pid, unit = result["pid"], _time_unit(result)
    keys = {"Ti": "integral_time", "Td": "derivative_time", "filter": "filter_time"}
    times = [f"{symbol} = {pid[key]:.4g} {unit}" for symbol, key in keys.items() if pid[key] is not None]
    return f"Kp = {pid['kp']:.4g}, {', '.join(times)}; {pid['error_ratio']:.3g} times this controller's error"
