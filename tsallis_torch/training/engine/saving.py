"""What a run saves, and when: checkpoints on the way or at a signal, and at the end its policy and result."""

import itertools
import signal
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from tsallis_torch._common.progress import showing_status
from tsallis_torch._common.warnings import collecting
from tsallis_torch.modules import save_policy
from tsallis_torch.training.engine import signals
from tsallis_torch.training.engine.curves import Curves
from tsallis_torch.training.experiment import Experiment
from tsallis_torch.training.folder import LAST, announce_saved, write_result
from tsallis_torch.training.resuming import resume_command


class Saving(Callback):
    """Writes a checkpoint at the start, every `checkpoint_every` iterations, and at the end.

    A signal to any worker ends the loop on all of them after that iteration. The run then says how to resume.
    """

    def __init__(self, experiment: Experiment, folder: Path, curves: Curves) -> None:
        self.experiment = experiment
        self.folder = folder
        self.curves = curves
        self.signal = 0

    def setup(self, *_: Any, **__: Any) -> None:
        signals.defer()  # A spawned worker starts here.

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        # Lightning has just put in a handler that broadcasts, whatever exchange the workers are in.
        signals.defer()
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        votes: Any = [signals.received() == number for number in signals.STOPS]
        if trainer.world_size > 1:
            (votes,) = self.experiment.workers.sum(torch.tensor(votes).long())
        if any(votes):
            self.signal = next(itertools.compress(signals.STOPS, votes))
            trainer.should_stop = True
            # A floor on the steps must not outweigh a signal.
            trainer.fit_loop.min_epochs = None
            trainer.fit_loop.epoch_loop.min_steps = None
        if trainer.global_step % self.experiment.settings.checkpoint_every == 0:
            trainer.save_checkpoint(self.folder / LAST, weights_only=False)

    def on_fit_end(self, trainer: Trainer, *_: Any) -> None:
        experiment = self.experiment
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)
        trainer.callback_metrics["signal"] = torch.tensor(int(self.signal))
        if self.signal and experiment.iteration < experiment.iterations:
            if trainer.is_global_zero:
                self.curves.conclude(score=experiment.scores_when_stopped)
                print(
                    f"Stopped by {signal.Signals(self.signal).name} after {experiment.iteration:,} of "
                    f"{experiment.iterations:,} iterations, with a checkpoint. To carry on:\n"
                    f"{resume_command(self.folder)}"
                )
            return
        if not experiment.iteration:
            raise ValueError("The trainer.* settings allow no iteration; drop the limit that is 0.")
        experiment.agent.finish(experiment.workers)  # The Trainer may have cut the run short.
        if trainer.is_global_zero:
            result = self._save_result()
            trainer.callback_metrics["score"] = torch.tensor(experiment.loss(result), dtype=torch.float64)

    def _save_result(self) -> dict[str, Any]:
        experiment = self.experiment
        settings = experiment.settings
        path = self.folder / "policy.pt"
        with showing_status("Checking the result", enabled=settings.shows_progress), collecting() as messages:
            try:
                experiment.check()
            except ValueError as error:  # A warning that came before it is the likely cause.
                raise ValueError(" ".join([str(error), *messages.warnings])) from None
            save_policy(experiment.policy(), path)  # First, so that no fault in scoring can lose it.
            try:
                self.curves.conclude(score=True)
                result = experiment.outcome()
            except Exception:
                print(f"The policy is saved in {path}, but scoring it failed.", flush=True)
                raise
            result |= {"iterations": experiment.iteration, "warnings": messages.warnings}
            write_result(self.folder, result, settings)
            experiment.save_more(self.folder)
        print("", *experiment.summary(result), "", sep="\n")
        announce_saved(self.folder, "TensorBoard events")
        messages.issue()
        return result
