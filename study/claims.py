"""Measure the runs, and judge the paper's claims by one rule."""

import numpy as np

from study.runs import Runs, Study

# Each gives one number a seed. "Late" leaves out the first tenth of the iterations.
MEASURES = {
    "final": lambda runs: runs.suboptimality[:, -1],
    "early": lambda runs: np.median(runs.suboptimality[:, 4:50], axis=1),
    "fluctuation": lambda runs: np.sqrt(np.mean(_late(runs.step) ** 2, axis=1)),
    "largest action": lambda runs: _late(runs.action).max(1),
    "worst cost": lambda runs: _late(runs.cost).max(1),
}

# The claim, the experiment, the measure, and the variants that the claim makes lower and higher.
CLAIMS = [
    (
        "Tsallis is smoother than Shannon",
        "entropies",
        "fluctuation",
        "recursive tsallis",
        "recursive shannon",
    ),
    (
        "Tsallis is smoother than no entropy",
        "entropies",
        "fluctuation",
        "recursive tsallis",
        "recursive none",
    ),
    (
        "Shannon is smoother than no entropy",
        "entropies",
        "fluctuation",
        "recursive shannon",
        "recursive none",
    ),
    ("A small q is faster", "q", "early", "0.3", "0.95"),
    ("A small q is noisier", "q", "fluctuation", "0.95", "0.3"),
    ("A small gamma is faster", "gamma", "early", "0.75", "0.9"),
    ("A small gamma ends worse", "gamma", "final", "0.9", "0.75"),
    ("Online is faster", "modes", "early", "online", "offline"),
    ("Online is noisier", "modes", "fluctuation", "offline", "online"),
]


def _late(curves: np.ndarray) -> np.ndarray:
    return curves[:, curves.shape[1] // 10 :]


def bootstrap(values: np.ndarray) -> np.ndarray:
    """Return medians of resampled seeds. Every call draws the same seeds, so comparisons are paired."""
    return np.median(np.random.default_rng(0).choice(values, (10_000, len(values))), axis=1)


def judge(estimate: float, draws: np.ndarray, line: float, form: str) -> str:
    """Return two table cells on the claim that a quantity is below `line`: its interval, and the verdict."""
    low, high = np.quantile(draws, [0.025, 0.975], method="nearest")
    verdict = "confirmed" if high < line else "contradicted" if low > line else "not confirmed"
    return f"{estimate:{form}} ({low:{form}} to {high:{form}}) | {verdict}"


def verdicts(study: Study) -> str:
    """Return the table of claims."""
    lines = ["| claim | measure | median (95% interval) | verdict |", "|---|---|---|---|"]
    for entropy in ("tsallis", "shannon", "none"):
        final = MEASURES["final"](study["entropies"][f"recursive {entropy}"])
        cells = judge(np.median(final), bootstrap(final), 1e-4, ".1e")
        lines.append(f"| `{entropy}` ends at 1e-4 or below | final | {cells} |")
    for claim, experiment, measure, lower, higher in CLAIMS:
        a, b = (MEASURES[measure](study[experiment][label]) for label in (lower, higher))
        cells = judge(np.median(a) / np.median(b), bootstrap(a) / bootstrap(b), 1, ".2f")
        lines.append(f"| {claim} | {measure}, {lower.split()[-1]} over {higher.split()[-1]} | {cells} |")
    return "\n".join(lines)


def summary(study: Study) -> str:
    """Return the table of every variant's medians, rejected updates and failed runs."""
    titles = ["experiment", "variant", *MEASURES, "rejected", "above 10%", "infinite"]
    lines = [f"| {' | '.join(titles)} |", "|---" * len(titles) + "|"]
    for name, group in study.items():
        lines += [f"| {name} | {label} | {_cells(runs)} |" for label, runs in group.items()]
    return "\n".join(lines)


def _cells(runs: Runs) -> str:
    medians = [np.median(measure(runs)) for measure in MEASURES.values()]
    cells = [f"{value:.1e}" if not 0.1 <= value < 100 else f"{value:.2f}" for value in medians]
    final = runs.suboptimality[:, -1]
    counts = runs.rejected[:, -1].sum(), (final > 0.1).sum(), np.isinf(final).sum()
    return " | ".join([*cells, *(f"{count:,.0f}" for count in counts)])
