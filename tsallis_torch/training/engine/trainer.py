"""Put a Trainer together for an experiment, run it, and say in one line whatever stops it."""

import itertools
import logging
import math
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import torch
from hydra.utils import instantiate
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from tsallis_torch._common.arguments import check_count
from tsallis_torch._common.files import atomic_write, load_checked
from tsallis_torch._common.progress import listening
from tsallis_torch.learning.loop import Workers
from tsallis_torch.training.engine import signals
from tsallis_torch.training.engine.curves import Curves, Events
from tsallis_torch.training.engine.saving import Saving
from tsallis_torch.training.experiment import Experiment
from tsallis_torch.training.resuming import fingerprint

# On import, so that spawned workers are quiet too.
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
logging.getLogger("lightning.fabric").setLevel(logging.WARNING)


class PolicyIteration(LightningModule):
    """Lets a Trainer drive an experiment, on one process or on many. `global_step` counts the iterations."""

    def __init__(self, experiment: Experiment) -> None:
        super().__init__()
        self.experiment = experiment
        self.fingerprint = fingerprint(experiment.settings.problem.get("data"))
        self.automatic_optimization = False
        # An agent has its own optimizers, if any, but DDP wants a parameter and Lightning an optimizer.
        self.idle = torch.nn.Parameter(torch.zeros(()))

    def setup(self, stage: str) -> None:
        self.experiment.workers = Workers(self.trainer.global_rank, self.trainer.world_size)
        # Both are about data loaders, and ours yields only ticks. Here, they reach spawned workers too.
        warnings.filterwarnings("ignore", ".*resuming from a checkpoint that ended before the epoch")
        warnings.filterwarnings("ignore", ".*LeafSpec")

    def teardown(self, stage: str) -> None:
        self.experiment.source.close()  # A spawned worker has a copy of its own.

    def train_dataloader(self) -> Iterator[int]:
        """Return bare ticks. The data depend on the current policy, so they cannot be fetched ahead."""
        return itertools.count()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.idle], lr=0.0)

    def training_step(self, tick: int) -> None:
        self.experiment.latest = self.experiment.advance()
        cast(torch.optim.Optimizer, self.optimizers()).step()  # `global_step` counts these.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(
            format_version=self.experiment.checkpoint_version,
            experiment=self.experiment.state_dict(),
            curve_step=self.experiment.curve_step(),
            settings=asdict(self.experiment.settings),
            fingerprint=self.fingerprint,
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.experiment.load_state_dict(checkpoint["experiment"])


class AtomicCheckpointIO(TorchCheckpointIO):
    """Takes every path for a local file, where Lightning may see a URL, and drafts beside the target.

    Lightning drafts in the temporary folder, whence a move may be a copy.
    """

    def load_checkpoint(self, path: str | Path, *_: Any, **__: Any) -> dict[str, Any]:
        return load_checked(path)

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, *_: Any, **__: Any) -> None:
        with atomic_write(path) as file:
            torch.save(checkpoint, file)


class Run:
    """An experiment and its Trainer. Making one checks the settings, and writes nothing."""

    def __init__(self, experiment: Experiment, folder: Path, checkpoint: dict[str, Any] | None) -> None:
        self.experiment = experiment
        self.settings = settings = experiment.settings
        arguments = instantiate(settings.trainer, _convert_="all")
        if arguments["accelerator"] != "cpu":
            raise ValueError(
                f"trainer.accelerator={arguments['accelerator']} is not supported; training runs on cpu."
            )
        every = arguments["log_every_n_steps"] or 0
        check_count("trainer.log_every_n_steps", every, least=0)
        events = Events(folder, done=checkpoint["curve_step"] if checkpoint else 0)
        self.curves = Curves(experiment, events, every)
        saving = Saving(experiment, folder, self.curves)  # It goes first, as the curves' scoring may fail.
        try:
            self.trainer = Trainer(
                max_steps=experiment.iterations,
                logger=events,
                callbacks=[saving, self.curves, *arguments.pop("callbacks", [])],
                plugins=[AtomicCheckpointIO(), *_cluster(arguments)],
                enable_checkpointing=False,
                **{"enable_model_summary": False} | arguments | {"enable_progress_bar": False},
            )
            if cluster := getattr(self.trainer.strategy, "cluster_environment", None):
                cluster.validate_settings(self.trainer.num_devices, self.trainer.num_nodes)
        except (TypeError, ValueError, RuntimeError, ImportError, MisconfigurationException) as error:
            raise _bad_trainer(error) from None
        self._check_workers(checkpoint)

    def fit(self) -> float:
        """Train, and return the score. Raise SystemExit if a signal came."""
        trainer = self.trainer
        if not self.experiment.threaded and "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(1)
        if trainer.is_global_zero:
            self._announce()
        module = PolicyIteration(self.experiment)
        # Lightning gives names such as "last" and "best" meanings of its own.
        resume = os.path.abspath(self.settings.resume) if self.settings.resume else None
        with signals.deferring(self._pass_on), self._plain_errors(), listening(self.curves.show):
            trainer.fit(module, ckpt_path=resume, weights_only=True)
            # Spawned workers hand back nothing but these metrics.
            number = signals.received() or int(trainer.callback_metrics.get("signal", 0))
        # Lightning kills the first process of a machine if one that it started ends with a status but 0.
        if number and trainer.local_rank == 0:
            raise signals.stopped(number)
        return float(trainer.callback_metrics.get("score", math.inf))

    def _check_workers(self, checkpoint: dict[str, Any] | None) -> None:
        samples = self.settings.samples
        size = self.trainer.world_size
        if samples < size:
            raise ValueError(f"samples={samples} leaves some of {size} workers idle; raise it.")
        if checkpoint is None:
            return
        done = checkpoint["experiment"]["iteration"]
        workers = len(checkpoint["experiment"]["states"])
        if done > self.experiment.iterations:
            raise ValueError(
                f"The run to resume has done {done} iterations; choose iterations={done} or more."
            )
        if workers != size:
            raise ValueError(f"The run to resume had {workers} workers, not {size}; keep that number.")

    def _announce(self) -> None:
        for note in self.experiment.problem.notes:
            print(note)
        if self.settings.entropy == "shannon":
            print("entropy=shannon ignores q: the policy is Gaussian.")
        if self.settings.entropy == "none":
            print("entropy=none ignores q and tau: exploration is uniform.")

    def _pass_on(self) -> None:
        """Tell the workers that this process started, for it may be none of them. Windows would kill them."""
        if self.trainer.local_rank == 0 and signals.received() == signal.SIGINT:
            os.write(2, b"\nStopping after this iteration. Press Ctrl-C again to quit at once.\n")
        if self.trainer.strategy.launcher is not None and sys.platform != "win32":
            self.trainer.strategy.launcher.kill(signal.SIGTERM)

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except MisconfigurationException as error:
            raise _bad_trainer(error) from None
        except (ProcessRaisedException, ProcessExitedException, RuntimeError) as error:
            if signals.received() and not isinstance(error, RuntimeError):  # while the workers were starting
                raise signals.stopped(signals.received()) from None
            last = str(error).strip().rpartition("\n")[2]
            if plain := re.fullmatch(r"[\w.]*(?:ValueError|OSError|MisconfigurationException): (.*)", last):
                raise ValueError(plain[1]) from error
            if "gloo" not in str(error) or not re.search("by peer|Broken pipe", str(error)):
                raise
            if self.trainer.local_rank:
                raise SystemExit(0) from None  # The worker that failed has said why.
            raise OSError("Another worker has failed or was killed; resume= carries on.") from error


def _bad_trainer(error: Exception) -> ValueError:
    text = " ".join(str(error).split())
    argument = re.search(r"Trainer\((\w+)=", text)
    if argument and ("gradient" in text.lower() or "accumulate_grad" in text):
        text = f"the Trainer takes no gradient steps here, so drop trainer.{argument[1]}."
    return ValueError(f"The trainer.* settings do not work: {text}")


def _cluster(arguments: dict[str, Any]) -> list[LightningEnvironment]:
    """Return the plugin that has Lightning ignore a scheduler which did not start this run's workers."""
    # A batch script has SLURM's variables too, but only srun starts tasks, and it then counts them.
    unlaunched = SLURMEnvironment.detect() and os.environ.get("SLURM_STEP_NUM_TASKS", "1") == "1"
    alone = arguments.get("devices", 1) in (1, "auto")
    if arguments.get("num_nodes", 1) != 1 or not (
        alone or (unlaunched and "TORCHELASTIC_RUN_ID" not in os.environ)
    ):
        return []
    environment = LightningEnvironment()
    environment.set_global_rank(0)
    return [environment]
