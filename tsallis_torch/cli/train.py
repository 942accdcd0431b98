"""The training program: Hydra composes the settings, and a bad one ends in one message."""

import argparse
import atexit
import gc
import os
import sys
import threading
import warnings
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from tsallis_torch.cli.streams import escape_unprintable
from tsallis_torch.training import CONFIG_FOLDER
from tsallis_torch.training.engine import signals

_DEBUGGING = os.environ.get("HYDRA_FULL_ERROR") == "1"
# The collector's first threshold. At Python's 700, it spends a sixth of the imports finding no garbage.
_COLLECT_AFTER = 100_000


@hydra.main(config_path=str(CONFIG_FOLDER), config_name="config", version_base="1.3")
def _job(config: DictConfig) -> float:
    # Here, so that --help and a mistyped key need not wait for torch to load.
    from tsallis_torch.training.run import train

    # Not `formatwarning`, which Lightning replaces when it loads.
    warnings.showwarning = _show_warning
    job = HydraConfig.get()
    if (
        job.mode == RunMode.MULTIRUN
        and config.trainer.devices != 1
        and config.trainer.strategy != "ddp_spawn"
    ):
        # Lightning starts its workers by repeating the command, so each would run the whole sweep.
        raise ValueError("A sweep cannot start workers of this kind; add trainer.strategy=ddp_spawn.")
    try:
        return train(config, Path(job.runtime.output_dir), job.overrides.task)
    except (ValueError, OSError) as error:
        # In a sweep, Hydra runs the other jobs first and then names the one that failed.
        if job.mode == RunMode.MULTIRUN:
            raise
        _fail(error)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tqdm.write(f"Warning: {message}", file=sys.stderr)


def _fail(error: Exception) -> NoReturn:
    raise error if _DEBUGGING else SystemExit(f"Error: {error}")


def _with_quoting_hint(error: OverrideParseException) -> Exception:
    """Add the remedy to Hydra's complaint about its grammar, whose usual cause is a file's name."""
    if "=" not in error.override:
        return error
    reason = str(error).splitlines()[0]
    return ValueError(
        f"Cannot read the setting {error.override} ({reason}). A name with an accent, a bracket or the like "
        """needs two pairs of quotes, as in "data='José (1).csv'" or "problem.outputs=['ΔT']"."""
    )


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    # TensorBoard's writer raises a full disk again in the main thread, which says so in one line.
    if _DEBUGGING or not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)


def _accept_lazy_help() -> None:
    """Have argparse turn a flag's help into text. Hydra passes an object, which Python 3.14 rejects."""

    def add_argument(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help"), str | None):
            options["help"] = str(options["help"]).replace("%", "%%")
        return original(parser, *names, **options)

    original = argparse.ArgumentParser.add_argument
    argparse.ArgumentParser.add_argument = add_argument  # type: ignore[method-assign, assignment]


def main() -> None:
    """Run `tsallis-train`."""
    escape_unprintable()
    _accept_lazy_help()
    # A worker that Lightning started must live until it can stop together with the others.
    if os.environ.get("LOCAL_RANK", "0") == "0":
        signals.stop_at_once()
    else:
        signals.defer()
    gc.set_threshold(_COLLECT_AFTER)
    atexit.register(gc.freeze)  # Nor need it search all of torch as the process ends.
    threading.excepthook = _thread_failed
    # A simulator named by `_target_` may live in the folder the user stands in.
    sys.path.append(os.getcwd())
    # Hydra then hands errors on, where it would print their tracebacks.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        _job()
    except OverrideParseException as error:
        _fail(_with_quoting_hint(error))
    except (ValueError, OSError, HydraException, OmegaConfBaseException) as error:
        _fail(error)
