"""From a composed config to a finished run."""

import pkgutil
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from omegaconf import DictConfig

from tsallis_torch._common.progress import showing_status
from tsallis_torch.training.experiment import Experiment, build, seed_all
from tsallis_torch.training.folder import claimed
from tsallis_torch.training.launchers import check_launch
from tsallis_torch.training.problems import TrainingProblem
from tsallis_torch.training.resuming import resumed_settings
from tsallis_torch.training.runs import OneStepRun
from tsallis_torch.training.runs.actor import ActorRun
from tsallis_torch.training.runs.evaluate import evaluate
from tsallis_torch.training.runs.linear import linear_run
from tsallis_torch.training.runs.neural import NeuralRun
from tsallis_torch.training.settings import Settings, read_settings

# The kind of run that each value of `model` names.
RUNS: dict[str, Callable[[Settings, TrainingProblem], Experiment]] = {
    "linear": linear_run,
    "neural": NeuralRun,
    "actor": ActorRun,
}


def train(config: DictConfig, folder: Path, overrides: Sequence[str] = ()) -> float:
    """Train as `config` says, leave the run in `folder`, and return its score, where lower is better.

    Args:
        overrides: the keys that the user typed. A resumed run takes all others from its checkpoint.
    """
    settings = read_settings(config)
    target = _target(settings)
    if settings.evaluate is not None:
        if settings.resume or isinstance(target, OneStepRun):
            raise ValueError("evaluate= only scores a policy; drop resume=, and add problem=gym data=ID.")
        check_launch(settings, parallel=False)
        return evaluate(settings, folder, config)
    if isinstance(target, OneStepRun):
        if settings.resume:
            raise ValueError("This problem is fitted in one step, and has nothing to resume; drop resume=.")
        settings.check_data()
        check_launch(settings, parallel=False)
        with claimed(folder, config):
            return target.call(settings, folder, overrides)
    checkpoint = None
    if settings.resume:
        settings, checkpoint = resumed_settings(settings, overrides)
    check_launch(settings, parallel=True)
    from tsallis_torch.training.engine.trainer import Run  # Here, as only this needs Lightning.

    with showing_status("Preparing the problem", enabled=settings.shows_progress):
        experiment = build_experiment(settings)
    with closing(experiment.source):
        run = Run(experiment, folder, checkpoint)
        if not run.trainer.is_global_zero:
            return run.fit()
        with claimed(folder, config, settings.resume):
            return run.fit()


def build_experiment(settings: Settings) -> Experiment:
    """Return the run that the settings describe."""
    if settings.model not in RUNS:
        raise ValueError(f"model={settings.model} is unknown; choose one of {', '.join(RUNS)}.")
    return build(RUNS[settings.model], settings)


def _target(settings: Settings) -> object:
    """Return what `problem._target_` names."""
    seed_all(settings.seed)  # A user's module may draw numbers as it loads.
    name = settings.problem.get("_target_")
    try:
        return pkgutil.resolve_name(str(name))
    except Exception as error:
        raise ValueError(f"problem._target_={name} failed: {error}") from error
