"""The kind of run that each value of `model` names."""

from collections.abc import Callable
from functools import partial

from tsallis_torch.training.experiment import Experiment, seed_all
from tsallis_torch.training.problems import TrainingProblem, build_problem
from tsallis_torch.training.runs.actor import ActorRun
from tsallis_torch.training.runs.linear import linear_run
from tsallis_torch.training.runs.neural import NeuralRun
from tsallis_torch.training.settings import Settings

RUNS: dict[str, Callable[[Settings, TrainingProblem], Experiment]] = {
    "linear": linear_run,
    "neural": NeuralRun,
    "actor": ActorRun,
}


def build_experiment(settings: Settings) -> Experiment:
    """Return the run that the settings describe. It has written nothing, and its source is open."""
    if settings.model not in RUNS:
        raise ValueError(f"model={settings.model} is unknown; choose one of {', '.join(RUNS)}.")
    seed_all(settings.seed)  # A simulator may draw its own parameters.
    problem = build_problem(settings)
    try:
        experiment = RUNS[settings.model](settings, problem)
    except BaseException:
        problem.source.close()
        raise
    experiment.rebuild = partial(build_experiment, settings)
    return experiment
