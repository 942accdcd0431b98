"""The training program: Hydra composes the settings, and a bad one ends in one message."""

import logging
import os
import sys
import warnings
from pathlib import Path
from typing import NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from tsallis_torch.training.settings import CONFIG_FOLDER

_DEBUGGING = os.environ.get("HYDRA_FULL_ERROR") == "1"


@hydra.main(config_path=str(CONFIG_FOLDER), config_name="config", version_base="1.3")
def _job(config: DictConfig) -> None:
    # Here, so that --help and a mistyped key need not wait for Lightning to load.
    from tsallis_torch.training.run import train

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    job = HydraConfig.get()
    if (
        job.mode == RunMode.MULTIRUN
        and config.trainer.devices != 1
        and config.trainer.strategy != "ddp_spawn"
    ):
        # Lightning starts its workers by repeating the command, so each would run the whole sweep.
        raise ValueError("A sweep cannot start workers of this kind; add trainer.strategy=ddp_spawn.")
    try:
        train(config, Path(job.runtime.output_dir), job.overrides.task)
    except (ValueError, OSError) as error:
        # In a sweep, Hydra runs the other jobs first and then names the one that failed.
        if job.mode == RunMode.MULTIRUN:
            raise
        _fail(error)


def _fail(error: Exception) -> NoReturn:
    raise error if _DEBUGGING else SystemExit(f"Error: {error}")


def main() -> None:
    """Run `tsallis-train`."""
    # A simulator named by `_target_` may live in the folder the user stands in.
    sys.path.append(os.getcwd())
    # Hydra then hands errors on, where it would print their tracebacks.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        _job()
    except (ValueError, OSError, HydraException, OmegaConfBaseException) as error:
        _fail(error)
