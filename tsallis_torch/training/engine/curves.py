"""Show a run while it goes: TensorBoard curves and a progress bar."""

import time
from pathlib import Path
from typing import Any, cast

from lightning.fabric.loggers.logger import rank_zero_experiment
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import tqdm

from tsallis_torch.training.experiment import Experiment
from tsallis_torch.training.folder import events_folder

_FIRST_LOGGED = 10  # iterations
_LONG_ITERATION = 1.0  # seconds
_REDRAW = 0.25  # seconds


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
    def experiment(self) -> Any:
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
    """Logs every iteration or, if the run asks, the first ten, the last, and every `every`-th.

    It also draws one bar over the iterations, where Lightning's own would count epochs.
    """

    def __init__(self, experiment: Experiment, events: Events, every: int) -> None:
        self.experiment = experiment
        self.events = events
        self.every = every
        self.values: dict[str, float] = {}
        self.bar: tqdm | None = None
        self._scored_at = -1

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        self._quiet_until = time.monotonic() + _LONG_ITERATION
        if trainer.is_global_zero and self.experiment.settings.shows_progress:
            self.bar = tqdm(total=trainer.max_steps, initial=trainer.global_step, mininterval=_REDRAW)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if not trainer.is_global_zero:
            return
        experiment = self.experiment
        step = trainer.global_step
        last = step == trainer.max_steps
        scheduled = step <= _FIRST_LOGGED or (self.every and step % self.every == 0)
        if last or scheduled or not experiment.logs_sparsely:
            self._write(experiment.curves())
        if not last and experiment.scores_are_due():
            self._score()
        self._quiet_until = time.monotonic() + _LONG_ITERATION
        if self.bar is not None:
            self.bar.set_postfix_str(self._headline(), refresh=False)
            self.bar.update(step - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()

    def show(self, text: str) -> None:
        """Say on the bar what a long iteration is doing."""
        if self.bar is not None and time.monotonic() > self._quiet_until:
            self._quiet_until = time.monotonic() + _REDRAW
            self.bar.set_postfix_str(f"{self._headline()}; {text}".removeprefix("; "))

    def conclude(self, *, score: bool) -> None:
        """Log the last scores and the settings, unless this process has done no iteration."""
        experiment = self.experiment
        if not self.values:
            return
        if score and self._scored_at != experiment.iteration:
            self._score()
        logged = [tag for tag in experiment.finals if tag in self.values]
        final = {f"final/{tag.partition('/')[2]}": self.values[tag] for tag in logged}
        self.events.log_hyperparams(experiment.hyperparameters(), final, step=experiment.curve_step())
        self.events.finalize("success")  # Under fast_dev_run, the Trainer would not.

    def _headline(self) -> str:
        for tag, form in self.experiment.headlines.items():
            if tag in self.values:
                return form.format(self.values[tag])
        return ""

    def _score(self) -> None:
        if values := self.experiment.scores():
            self._write(values)
        self._scored_at = self.experiment.iteration

    def _write(self, values: dict[str, float]) -> None:
        self.values |= values
        # One event, straight to the writer: Lightning's own path costs more than an iteration does.
        summary = Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()])
        self.events.experiment.file_writer.add_summary(summary, self.experiment.curve_step())
