"""A run's result, in words for the terminal."""

import itertools
from typing import Any

_SHOWN_ENTRIES = 60
FAR_FROM_LINEAR = "For a task that is far from linear, such as a swing-up, use model=neural."
_ADVICE = {
    "linear": "It is linear, and steers the picked observations to 0. Pick those that are 0 at the goal with "
    f"problem.states, and keep the data near it with problem.region. {FAR_FROM_LINEAR}",
    "neural": "Raise iterations or, if an action takes long to pay, lookahead. The observation must hold the "
    "whole state, and the rewards must lead towards the goal.",
}


def summarise(result: dict[str, Any]) -> str:
    """Return the environment's returns if there are any, the learned gain, and how far to trust it."""
    if "gain" not in result:
        return "\n".join(["", *_returns(result), *_model(result), ""])
    return "\n".join(["", *_returns(result), *_gain(result), "", *_facts(result), ""])


def no_better_than_random(result: dict[str, Any]) -> str:
    """Return the warning for a policy that fails in its environment."""
    ours, random = result["episode_return"], result["random_return"]
    chance = " by more than chance" if None not in (ours, random) and ours > random else ""
    return (
        f"The policy is no better than random actions{chance}: its mean return is {_number(ours)}, against "
        f"{_number(random)}. {_ADVICE[result['settings']['model']]}"
    )


def _number(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.6g}"


def _returns(result: dict[str, Any]) -> list[str]:
    if "episode_return" not in result:
        return []
    lines = [
        f"{result['settings']['problem']['episodes']} episodes".ljust(28)
        + f"{'mean return':>13}{'mean length':>13}"
    ]
    for name, key in (("learned policy", "episode"), ("random actions", "random")):
        lines.append(f"{name:<28}{_number(result[f'{key}_return']):>13}{result[f'{key}_length']:13.1f}")
    verdict = [] if result["better_than_random"] else ["The policy is no better than random: do not use it."]
    return [*lines, *verdict, ""]


def _model(result: dict[str, Any]) -> list[str]:
    facts = {
        "samples": f"{result['samples']:,}",
        "held-out error of the model": f"{result['model_error']:.1%} of a step's change",
        "and of the reward": f"{result['held_out_reward_error']:.3g}",
    }
    return [f"{name:<28}{value}" for name, value in facts.items()]


def _gain(result: dict[str, Any]) -> list[str]:
    columns = {"gain": "learned", "gain_stderr": "std. error", "optimal_gain": "optimal"}
    columns = {key: title for key, title in columns.items() if result.get(key) is not None}
    states, actions = result["state_names"], result["action_names"]
    entries = itertools.islice(itertools.product(enumerate(actions), enumerate(states)), _SHOWN_ENTRIES)
    rows = [
        (action if len(states) == 1 else f"{action} on {state}", [result[key][i][j] for key in columns])
        for (i, action), (j, state) in entries
    ]
    heading = "gain K, u = -Kx"
    width = max(len(heading), *(len(label) for label, _ in rows))
    lines = [heading.ljust(width) + "".join(f"{title:>13}" for title in columns.values())]
    lines += [label.ljust(width) + "".join(f"{value:#13.4g}" for value in values) for label, values in rows]
    if hidden := len(states) * len(actions) - len(rows):
        lines.append(f"... and {hidden} more in result.json")
    return lines


def _facts(result: dict[str, Any]) -> list[str]:
    facts = {"samples": f"{result['samples']:,}", "rejected updates": result["rejected_updates"]}
    if "suboptimality" in result:
        score = result["suboptimality"]
        facts["suboptimality"] = (
            "infinite: this gain's true cost diverges" if score is None else f"{score:.2e}"
        )
    # An environment is not linear, so its returns are the verdict, and the fitted model gives none.
    played = "episode_return" in result
    if (expected := result["estimated_suboptimality"]) is not None and not played:
        facts["expected from the errors"] = f"{expected:.2e}"
    radius = result["stability_radius"]
    if radius >= 1:
        verdict = "not mean-square stable; a larger gamma may mend that"
    elif played:
        verdict = "of the fitted linear model, not of the environment"
    elif result["warnings"]:
        verdict = "of a fit that is in doubt; see the warning"
    else:
        verdict = "mean-square stable"
    facts["estimated stability radius"] = f"{radius:.4f} ({verdict})"
    if result["tau"] is not None:
        facts["tau"] = f"{result['tau']:.4g}"
    return [f"{name:<28}{value}" for name, value in facts.items()]
