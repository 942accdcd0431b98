"""From a composed config to a finished run."""

import os
import pkgutil
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from tsallis_torch._common.progress import showing_status
from tsallis_torch._common.warnings import warn
from tsallis_torch.training.experiment import Experiment, OneStepRun, build, seed_all
from tsallis_torch.training.folder import claimed
from tsallis_torch.training.problems import TrainingProblem
from tsallis_torch.training.resuming import resumed_settings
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
# Where srun, Open MPI, MPICH and launchers in torch's style count the processes that they start.
_COUNTS = ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "WORLD_SIZE")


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
        _check_launch(settings, parallel=False)
        return evaluate(settings, folder, config)
    if isinstance(target, OneStepRun):
        if settings.resume:
            raise ValueError("This problem is fitted in one step, and has nothing to resume; drop resume=.")
        settings.check_data()
        _check_launch(settings, parallel=False)
        with claimed(folder, config):
            return target.call(settings, folder, overrides)
    checkpoint = None
    if settings.resume:
        settings, checkpoint = resumed_settings(settings, overrides)
    _check_launch(settings, parallel=True)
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


def _check_launch(settings: Settings, *, parallel: bool) -> None:
    """Refuse torchrun's processes unless they will work together, and warn of any other launcher's.

    The others also serve to start unrelated jobs side by side, so they are not refused.

    Args:
        parallel: whether this kind of run can be shared among workers.
    """
    devices = settings.trainer.get("devices", 1)
    nodes = settings.trainer.get("num_nodes", 1)
    shared = parallel and (devices not in (1, "auto") or nodes != 1)
    if "TORCHELASTIC_RUN_ID" in os.environ and (count := _count("WORLD_SIZE")) > 1:
        sweep = HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN
        started = f"torchrun started {count} processes, and each would do the same job"
        if sweep or not parallel:
            raise ValueError(f"{started}, which cannot be shared; start it without torchrun.")
        if not shared:
            local = _count("LOCAL_WORLD_SIZE", default=count)
            machines = f" trainer.num_nodes={count // local}" if local < count else ""
            raise ValueError(f"{started}; add trainer.devices={local}{machines} to share it.")
    elif not shared and (name := next((name for name in _COUNTS if _count(name) > 1), None)):
        remedy = "Set trainer.devices and trainer.num_nodes to share one." if parallel else "Start only one."
        warn(f"A launcher started {_count(name)} processes ({name}), and each does a whole run. {remedy}")


def _count(name: str, default: int = 1) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else default
