"""From a composed config to a finished run."""

from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from tsallis_torch.training.artifacts.folder import claimed
from tsallis_torch.training.artifacts.resuming import resumed_settings
from tsallis_torch.training.launchers import check_launch
from tsallis_torch.training.settings import SERIES, read_settings


def train(config: DictConfig, folder: Path, overrides: Sequence[str] = ()) -> float:
    """Train as `config` says, leave the run in `folder`, and return its score, where lower is better.

    Args:
        overrides: the keys that the user typed. A resumed run takes all others from its checkpoint.
    """
    settings = read_settings(config)
    # Each branch imports its own: a series needs no Lightning, and the rest need no plots.
    if settings.problem.get("_target_") == SERIES:
        from tsallis_torch.training.series import run_series

        if settings.resume:
            raise ValueError("problem=series fits in one step, and has nothing to resume; drop resume=.")
        settings.check_data()
        check_launch(settings, parallel=False)
        with claimed(folder, config):
            return run_series(settings, folder, overrides)
    checkpoint = None
    if settings.resume:
        settings, checkpoint = resumed_settings(settings, overrides)
    check_launch(settings, parallel=True)
    from tsallis_torch.training.engine.trainer import Run

    run = Run(settings, folder, checkpoint)
    if not run.trainer.is_global_zero:
        return run.fit()
    with claimed(folder, config, settings.resume):
        return run.fit()
