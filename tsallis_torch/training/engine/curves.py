"""Show a run while it goes: TensorBoard curves and a progress bar."""

import time
from pathlib import Path
from typing import Any, cast

from lightning.fabric.loggers.logger import rank_zero_experiment
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import tqdm

from tsallis_torch.training.artifacts.events import events_folder
from tsallis_torch.training.engine.module import PolicyIteration
from tsallis_torch.training.experiment import Experiment

_FIRST_LOGGED = 10  # iterations
_LONG_ITERATION = 1.0  # seconds


class Events(TensorBoardLogger):
    """Writes to the run's `events_folder`, whose name Lightning's logger would read for URLs and variables.

    Args:
        done: the curves' step in the checkpoint that the run resumes. TensorBoard drops any later points
            that a killed run left, so that the curve does not double back.
    """

    def __init__(self, folder: Path, done: int = 0) -> None:
        super().__init__(".", name="", version="", default_hp_metric=False)
        self._root_dir = str(folder)
        self.purge_step = done + 1

    @property
    def log_dir(self) -> str:
        return self._root_dir

    @property
    @rank_zero_experiment
    def experiment(self) -> SummaryWriter:
        if self._experiment is None:
            folder = events_folder(Path(self._root_dir))
            self._experiment = SummaryWriter(str(folder), purge_step=self.purge_step)
            # A second START event, since TensorBoard's Python loader ignores the first that it meets.
            start = Event(session_log=SessionLog(status=SessionLog.START))
            cast(Any, self._experiment.file_writer).add_event(start, self.purge_step)
        return self._experiment

    def save(self) -> None:
        """Write no hparams.yaml: the settings are in the events, in result.json and under .hydra."""


class Curves(Callback):
    """Logs every iteration or, if the run asks, the first ten, the last, and every `every`-th."""

    def __init__(self, experiment: Experiment, every: int) -> None:
        self.experiment = experiment
        self.every = every
        self.values: dict[str, float] = {}
        self._scored_at = -1

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if not trainer.is_global_zero:
            return
        experiment = self.experiment
        step = trainer.global_step
        last = step == trainer.max_steps
        scheduled = step <= _FIRST_LOGGED or (self.every and step % self.every == 0)
        values: dict[str, float] = {}
        if last or scheduled or not experiment.logs_sparsely:
            values |= experiment.curves(cast(PolicyIteration, module).latest)
        if not last and experiment.scores_are_due():
            values |= experiment.scores()
            self._scored_at = step
        self._write(trainer, values)

    def conclude(self, trainer: Trainer, *, score: bool) -> None:
        """Log the last scores and the settings, unless this process has done no iteration."""
        experiment = self.experiment
        if not self.values:
            return
        if score and self._scored_at != experiment.iteration:
            self._write(trainer, experiment.scores())
        logged = [tag for tag in experiment.finals if tag in self.values]
        final = {f"final/{tag.partition('/')[2]}": self.values[tag] for tag in logged}
        logger = cast(TensorBoardLogger, trainer.logger)
        logger.log_hyperparams(experiment.hyperparameters(), final, step=experiment.curve_step())

    def headline(self) -> str:
        """Return the run's main figure so far, in words."""
        for tag, form in self.experiment.headlines.items():
            if tag in self.values:
                return form.format(self.values[tag])
        return ""

    def _write(self, trainer: Trainer, values: dict[str, float]) -> None:
        self.values |= values
        if values and isinstance(trainer.logger, TensorBoardLogger):  # fast_dev_run has a dummy.
            # One event, straight to the writer: Lightning's own path costs more than an iteration does.
            summary = Summary(
                value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
            )
            trainer.logger.experiment.file_writer.add_summary(summary, self.experiment.curve_step())


class Progress(ProgressBar):
    """One bar over the iterations, where Lightning's own count epochs."""

    def __init__(self, curves: Curves) -> None:
        super().__init__()
        self.curves = curves
        self.hidden = False

    def disable(self) -> None:
        self.hidden = True

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.quiet_until = time.monotonic() + _LONG_ITERATION
        self.bar = tqdm(
            total=trainer.max_steps, initial=trainer.global_step, disable=self.hidden, mininterval=0.25
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.bar.set_postfix_str(self.curves.headline(), refresh=False)
        self.quiet_until = time.monotonic() + _LONG_ITERATION
        self.bar.update(trainer.global_step - self.bar.n)

    def show(self, text: str) -> None:
        """Say what a long iteration is doing."""
        if hasattr(self, "bar") and not self.hidden and time.monotonic() > self.quiet_until:
            self.quiet_until = time.monotonic() + self.bar.mininterval
            self.bar.set_postfix_str(f"{self.curves.headline()}; {text}".removeprefix("; "))

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
