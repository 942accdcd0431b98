"""The training program: Hydra composes the settings, and a bad one ends in one message."""

import logging
import os
import sys
import warnings
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from tsallis_torch.training.settings import CONFIG_FOLDER


@hydra.main(config_path=str(CONFIG_FOLDER), config_name="config", version_base="1.3")
def _job(config: DictConfig) -> None:
    # Here, so that --help and a mistyped key need not wait for Lightning to load.
    from tsallis_torch.training.run import train

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    job = HydraConfig.get()
    train(config, Path(job.runtime.output_dir), job.overrides.task)


def main() -> None:
    """Run `tsallis-train`."""
    # A simulator named by `_target_` may live in the folder the user stands in.
    sys.path.append(os.getcwd())
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1"
    # Hydra then hands errors on, where it would print their tracebacks.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        _job()
    except (ValueError, OSError, HydraException, OmegaConfBaseException) as error:
        if debugging:
            raise
        sys.exit(f"Error: {error}")
