"""Show a run while it goes: TensorBoard curves and a progress bar."""

import math
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

from lightning.fabric.loggers.logger import rank_zero_experiment
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import tqdm

from tsallis_torch.learning.linear.learner import Learner
from tsallis_torch.training.artifacts.events import MAIN, events_folder
from tsallis_torch.training.engine.module import FIRST_LOGGED, PolicyIteration
from tsallis_torch.training.problems.episodes import Episodes
from tsallis_torch.training.problems.scoring import Scorer

_LONG_ITERATION = 1.0  # seconds
_RETURNS = ("episode_return", "random_return")
_FINAL = ("score/suboptimality", "learning/estimated_stability_radius", *(f"score/{key}" for key in _RETURNS))
_ROUND_OFF = 1e-16


class Events(TensorBoardLogger):
    """Writes to the run's `events_folder`, whose name Lightning's logger would read for URLs and variables.

    Args:
        done: the iterations of the checkpoint that the run resumes. TensorBoard drops any later points that
            a killed run left, so that the curve does not double back.
    """

    def __init__(self, folder: Path, done: int | None = None) -> None:
        super().__init__(".", name="", version="", default_hp_metric=False)
        self._root_dir = str(folder)
        self.purge_step = None if done is None else done + 1

    @property
    def log_dir(self) -> str:
        return self._root_dir

    @property
    @rank_zero_experiment
    def experiment(self) -> SummaryWriter:
        if self._experiment is None:
            folder = events_folder(Path(self._root_dir))
            self._experiment = SummaryWriter(str(folder), purge_step=self.purge_step)
        return self._experiment

    def save(self) -> None:
        """Write no hparams.yaml: the settings are in the events, in result.json and under .hydra."""


class Curves(Callback):
    """Logs the first ten iterations, the last, and every `log_every_n_steps`-th.

    The main curve is the run's score. Where no model gives it, it costs more than an iteration does, and is
    found only at the powers of two and at the last.
    """

    def __init__(self, scorer: Scorer | None, episodes: Episodes | None, every: int) -> None:
        self.scorer = scorer
        self.episodes = episodes
        self.every = every
        self.values: dict[str, float] = {}
        self._measured_refits = -1
        self._measured: dict[str, float] = {}

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if not trainer.is_global_zero:
            return
        values = self.measure(trainer, cast(PolicyIteration, module))
        self.values |= values
        if values and isinstance(trainer.logger, TensorBoardLogger):  # fast_dev_run has a dummy.
            # One event, straight to the writer: Lightning's own path costs more than an iteration does.
            summary = Summary(
                value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
            )
            trainer.logger.experiment.file_writer.add_summary(summary, trainer.global_step)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        experiment = cast(PolicyIteration, module).experiment
        settings = asdict(experiment.settings)
        if settings["model"] == "linear":
            settings["gamma"] = experiment.learner.gamma
        settings["problem"] = experiment.settings.problem["_target_"].rpartition(".")[2]
        del settings["trainer"]
        final = {
            f"final/{tag.partition('/')[2]}": value for tag, value in self.values.items() if tag in _FINAL
        }
        cast(TensorBoardLogger, trainer.logger).log_hyperparams(settings, final, step=trainer.global_step)

    def measure(self, trainer: Trainer, module: PolicyIteration) -> dict[str, float]:
        """Return what to log of the iteration that has just ended."""
        learner = module.experiment.learner
        step = trainer.global_step
        values = {}
        last = step == trainer.max_steps
        if last or step <= FIRST_LOGGED or (self.every and step % self.every == 0):
            assert module.latest is not None
            # Late iterations share a refit, and only this value changes between refits.
            values = {"learning/sample_bellman_residual": learner.bellman_residual(module.latest)}
            refits = learner.accepted + learner.rejected
            if refits != self._measured_refits or last:
                self._measured_refits = refits
                self._measured = self._measure(learner)
            values |= self._measured
        if last or (step.bit_count() == 1 and not trainer.should_stop):
            values |= self._costly_scores(learner)
        return values

    def returns(self, policy: Any) -> dict[str, float]:
        """Return the curves of a policy's episodes."""
        assert self.episodes is not None
        scores = self.episodes.scores(policy)
        values = {f"score/{key}": scores[key] for key in _RETURNS}
        return values | {f"{MAIN}/episode_return": scores["episode_return"]}

    def _measure(self, learner: Learner) -> dict[str, float]:
        covariance, tau = learner.covariance()
        values = {
            "policy/entropy": learner.exploration.entropy(covariance),
            "policy/exploration_size": float(covariance.trace().sqrt()),
            "learning/estimated_stability_radius": learner.estimator.stability_radius(learner.estimate),
            "learning/conditioning": learner.estimator.conditioning(),
            "learning/rejected_updates": learner.rejected,
        }
        if tau is not None:
            values["policy/tau"] = tau
        if self.scorer is not None:
            scores = self.scorer.scores(*learner.estimate)
            values |= {f"score/{name}": value for name, value in scores.items()}
            values[f"{MAIN}/log10_suboptimality"] = _log10(scores["suboptimality"])
        return values

    def _costly_scores(self, learner: Learner) -> dict[str, float]:
        estimate = learner.estimate
        if self.episodes is not None:
            return self.returns(estimate.gain)
        if (
            self.scorer is None
            and learner.accepted
            and learner.estimator.has_finite_cost(estimate.gain, estimate)
        ):
            _, suboptimality = learner.estimator.uncertainty(estimate) or (None, None)
            if suboptimality is not None:
                return {f"{MAIN}/log10_estimated_suboptimality": _log10(suboptimality)}
        return {}


def _log10(suboptimality: float) -> float:
    """Return the power of ten. A suboptimality falls by several, and TensorBoard shows 0.00001 as 0."""
    return math.log10(max(suboptimality, _ROUND_OFF))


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
        values = self.curves.values
        text = ""
        if "score/suboptimality" in values:
            text = f"suboptimality {values['score/suboptimality']:.1e}"
        if f"{MAIN}/exploring_return" in values:
            text = f"return while exploring {values[f'{MAIN}/exploring_return']:.5g}"
        if "score/episode_return" in values:
            text = f"return {values['score/episode_return']:.5g}"
        self.bar.set_postfix_str(text, refresh=False)
        self.quiet_until = time.monotonic() + _LONG_ITERATION
        self.bar.update(trainer.global_step - self.bar.n)

    def show(self, text: str) -> None:
        """Say what a long iteration is doing."""
        if hasattr(self, "bar") and not self.hidden and time.monotonic() > self.quiet_until:
            self.quiet_until = time.monotonic() + self.bar.mininterval
            self.bar.set_postfix_str(text)

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
