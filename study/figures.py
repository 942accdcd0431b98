"""Draw the study: medians over seeds, in bands from the lower to the upper quartile."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from study.bound import cramer_rao
from study.claims import MEASURES
from study.runs import Runs, Study

SAMPLES = 1200
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")


def _figure(panels: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(6.4 if panels == 1 else 10, 3.9), dpi=110, layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
    return figure, axes


def _curves(ax: Axes, group: dict[str, Runs], title: str, prefix: str = "") -> None:
    for colour, (label, runs) in zip(COLOURS, group.items(), strict=False):
        # Infinite costs leave by the top of the frame.
        low, median, high = np.quantile(runs.suboptimality.clip(max=1e3), [0.25, 0.5, 0.75], axis=0)
        steps = np.arange(1, len(median) + 1)
        ax.plot(steps, median, color=colour, label=prefix + label, linewidth=1.3)
        ax.fill_between(steps, low, high, color=colour, alpha=0.15, linewidth=0)
    ax.set(xscale="log", yscale="log", ylim=(1e-5, 3), title=title, ylabel="suboptimality")
    ax.set(xlabel=f"iteration ({SAMPLES:,} samples each)")
    ax.margins(x=0)
    ax.legend(frameon=False, loc="lower left")


def _with(group: dict[str, Runs], estimator: str) -> dict[str, Runs]:
    return {label.split()[1]: runs for label, runs in group.items() if label.split()[0] == estimator}


def draw(study: Study, folder: Path) -> None:
    """Write the study's figures into `folder`."""
    figures = {}
    for name, title in (("entropies", "the paper's exploration"), ("equal_covariance", "equal covariance")):
        figures[name], axes = _figure(2)
        for ax, estimator in zip(axes, ("recursive", "weighted_iv"), strict=True):
            _curves(ax, _with(study[name], estimator), f"{estimator}, {title}")

    figures["q_gamma"], axes = _figure(2)
    _curves(axes[0], study["q"], "The entropic index", "q = ")
    _curves(axes[1], study["gamma"], "The discount", "gamma = ")

    figures["modes"], (ax,) = _figure(1)
    _curves(ax, study["modes"], "Online against offline")

    figures["estimators"], (ax,) = _figure(1)
    _curves(ax, study["estimators"], "Four estimators on the paper's market")
    steps = np.array(ax.get_xlim())
    bound = cramer_rao("on-policy", state_free=True) / (SAMPLES * steps)
    ax.plot(steps, bound, "k--", linewidth=1, label="Cramér-Rao bound on the mean")
    ax.legend(frameon=False, loc="lower left")

    figures["extremes"], axes = _figure(2)
    # q = 1.3 would be hundreds of times off this scale.
    indices = {f"q = {q}": runs for q, runs in study["q"].items() if float(q) < 1.2}
    laws = indices | _with(study["equal_covariance"], "recursive")
    for ax, measure in zip(axes, ("largest action", "worst cost"), strict=True):
        for row, runs in enumerate(laws.values()):
            values = MEASURES[measure](runs)
            ax.plot(values, np.full(len(values), row), "o", color=COLOURS[row >= len(indices)], alpha=0.4)
        ax.set(xlabel=f"{measure} in a run, one dot a seed", yticks=range(len(laws)))
        ax.set(yticklabels=list(laws), ylim=(len(laws) - 0.5, -0.5))
    figures["extremes"].suptitle("What bounded support buys: tau = 0.7 in blue, equal covariance in orange")

    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png")
