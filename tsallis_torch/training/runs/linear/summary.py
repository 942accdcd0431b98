"""A linear run's result, in words for the terminal."""

import itertools
from typing import Any

from tsallis_torch.training.runs import facts_table

_SHOWN_ENTRIES = 60


def summarise(result: dict[str, Any], *, played: bool = False) -> list[str]:
    """Return the learned gain, and how far to trust it. If it `played` episodes, they are the verdict."""
    return [*_gain(result), "", *_facts(result, played)]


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


def _facts(result: dict[str, Any], played: bool) -> list[str]:
    facts = {"samples": f"{result['samples']:,}", "rejected updates": result["rejected_updates"]}
    if "suboptimality" in result:
        score = result["suboptimality"]
        facts["suboptimality"] = (
            "infinite: this gain's true cost diverges" if score is None else f"{score:.2e}"
        )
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
    return facts_table(facts)
