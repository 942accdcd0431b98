"""What the terminal says of a fitted controller: its model, each figure of trust, and a verdict."""

from collections.abc import Sequence
from typing import Any

from tsallis_torch._common.messages import counted, listing
from tsallis_torch.design.search import SAFE_MARGIN
from tsallis_torch.design.trust import MOST_OVERSHOOT, THIN_LATE_MARGIN
from tsallis_torch.identification.evidence import LEAST_SKILL, TRUSTED_SHARE

_GOOD_FIT = 0.5
_GOOD_WHITENESS = 0.01
_PID_FORM = "standard (ISA), not series: u = Kp (e + integral of e / Ti - Td dy/dt), with y filtered in dy/dt"


def summarise(result: dict[str, Any]) -> str:
    """Return the contents of a result.json in words."""
    weak = weak_figures(result)
    figures = {
        "held-out fit": each(result, "output", "prediction_fit", "{}: {:.0%}"),
        "skill": each(result, "output", "skill", "{}: {:.0%}") + " (at 0, the inputs explain nothing)",
        "residual whiteness": f"p = {result['whiteness']:.2g} (near 0, the model misses something)",
        "stability margin": f"{result['margin']:.2f} (0.5 is comfortable)",
        "delay margin": f"{_delay(result)}; a step late, the margin above is {result['late_margin']:.2f}",
        "stable share": f"stabilises {result['stable_share']:.0%} of the resampled models",
        "overshoot": f"{result['overshoot']:.0%}",
        "settling": f"{_duration(result, 'settling_steps')} after a step in the setpoint",
        "recovery": f"{_duration(result, 'recovery_steps')} after a load",
    }
    figures["held-out fit"] += f" ({counted(result['prediction_horizon'], 'step')} ahead)"
    if not result["integral"]:
        del figures["recovery"]
    facts = {
        "model": f"order {result['order']}, from {result['samples']:,} rows",
        "controller": counted(len(result["controller"]["A"]), "state"),
        "dead time, in steps": each(result, "action", "delays", "{}: {}"),
        "setpoint": each(result, "output", "setpoint", "{} = {:.5g}"),
        "steady action": each(result, "action", "rest_action", "{} = {:.5g}"),
        **{name: f"{text}  <- weak" if name in weak else text for name, text in figures.items()},
        **({"nearest PID": _pid(result), "the PID's form": _PID_FORM} if result["pid"] else {}),
        "verdict": verdict(result["warnings"], weak),
    }
    return table(facts)


def each(result: dict[str, Any], group: str, key: str, form: str) -> str:
    """Return an entry's value for each output or action, with its name, in this format."""
    return ", ".join(form.format(*pair) for pair in zip(result[f"{group}_names"], result[key], strict=True))


def table(facts: dict[str, str]) -> str:
    """Return a line for each fact."""
    return "\n".join(["", *(f"{name:<22}{value}" for name, value in facts.items()), ""])


def weak_figures(result: dict[str, Any]) -> list[str]:
    """Return the name of each figure that is not good. It may still be too mild for a warning."""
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


def verdict(warnings: Sequence[str], weak: Sequence[str] = ()) -> str:
    """Return whether the controller can be trusted, in a few words."""
    if count := len(warnings):
        return f"read the {'warning' if count == 1 else f'{count} warnings'} before you use it"
    if weak:
        return f"no warning, but the {listing(weak)} {'is' if len(weak) == 1 else 'are'} weak"
    return "every check passed"


def _delay(result: dict[str, Any]) -> str:
    return "unlimited" if result["delay_margin"] is None else f"{result['delay_margin']:.1f} steps"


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
