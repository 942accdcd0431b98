"""Judge a policy by its returns, beside those of random actions and of doing nothing."""

import math
from typing import Any

import numpy as np

from tsallis_torch._common.messages import counted
from tsallis_torch._common.warnings import ControllerWarning, warn

_CONFIDENCE = 0.99
_BASELINES = {"random": "random actions", "zero": "doing nothing"}


def judge(played: np.ndarray, baselines: dict[str, np.ndarray], advice: str = "") -> dict[str, Any]:
    """Return the entries of result.json for rows of returns and lengths. Warn unless the policy is ahead."""
    ours = played[0]
    result: dict[str, Any] = {"episode_returns": ours.tolist()}
    for key, (returns, lengths) in {"episode": played, **baselines}.items():
        result[f"{key}_return"] = float(returns.mean())
        result[f"{key}_std"] = float(returns.std(ddof=1))
        result[f"{key}_length"] = float(lengths.mean())
    failures = int(np.isnan(ours).sum())
    behind: list[tuple[str, float]] = []
    unproven: list[tuple[str, float]] = []
    for key, name in _BASELINES.items():
        theirs = baselines[key][0]
        # A baseline's episode that turned NaN has lost, by an amount that no test can use.
        lead = (ours - theirs)[np.isfinite(theirs)]
        result[f"better_than_{key}"] = better = not failures and (len(lead) < 2 or is_positive(lead))
        if not better:
            (unproven if lead.sum() > 0 else behind).append((name, result[f"{key}_return"]))

    ours_shown = _number(result["episode_return"])
    result["verdict"] = "The policy is better than random actions, and than doing nothing."
    if failures:
        fault = f"{counted(failures, 'episode')} of {len(ours)} turned NaN or infinite"
        result["verdict"] = f"{fault}: do not use the policy."
        warn(
            f"{fault}, so the policy has no mean return. Check the environment. {advice}".strip(),
            ControllerWarning,
        )
    elif behind:
        name, mean = behind[0]
        fault = f"The policy is no better than {name}"
        result["verdict"] = f"{fault}: do not use it."
        warn(
            f"{fault}: its mean return is {ours_shown}, against {_number(mean)}. {advice}".strip(),
            ControllerWarning,
        )
    elif unproven:
        name, mean = unproven[0]
        result["verdict"] = (
            f"{len(ours)} episodes are too few to tell whether the policy is better than {name}."
        )
        warn(
            f"{result['verdict']} Its mean return is {ours_shown}, against {_number(mean)}. To score it on "
            f"more, run with evaluate=policy.pt and a larger problem.episodes. {advice}".strip(),
            ControllerWarning,
        )
    return result


def is_positive(differences: np.ndarray) -> bool:
    """Return whether a one-sided t-test finds the mean of these differences above 0."""
    from scipy.special import stdtrit

    count = len(differences)
    error = differences.std(ddof=1) / math.sqrt(count)
    return bool(differences.mean() > stdtrit(count - 1, _CONFIDENCE) * error)


def returns_table(result: dict[str, Any]) -> list[str]:
    """Return the entries of `judge` as lines for the terminal."""
    rows = {f"{len(result['episode_returns'])} episodes": ["mean return", "std. dev.", "mean length"]}
    for key, name in {"episode": "learned policy", **_BASELINES}.items():
        mean, spread, length = (result[f"{key}_{figure}"] for figure in ("return", "std", "length"))
        rows[name] = [_number(mean), _number(spread, ".4g"), f"{length:.1f}"]
    lines = [name.ljust(28) + "".join(f"{cell:>13}" for cell in cells) for name, cells in rows.items()]
    return [*lines, result["verdict"], ""]


def return_loss(result: dict[str, Any]) -> float:
    """Return what a sweeper should minimise."""
    return -result["episode_return"] if math.isfinite(result["episode_return"]) else math.inf


def _number(value: float, form: str = ".6g") -> str:
    return format(value, form) if math.isfinite(value) else "not finite"
