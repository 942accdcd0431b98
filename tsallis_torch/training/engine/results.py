"""What a run leaves behind: policy.pt, result.json, and a summary in the terminal."""

import signal
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from tsallis_torch._common.progress import showing_status
from tsallis_torch._common.warnings import collecting
from tsallis_torch.modules import save_policy
from tsallis_torch.training.artifacts.folder import announce_saved, write_result
from tsallis_torch.training.artifacts.resuming import resume_command
from tsallis_torch.training.engine.checkpoints import Stopping
from tsallis_torch.training.engine.curves import Curves
from tsallis_torch.training.engine.module import PolicyIteration
from tsallis_torch.training.experiment import Experiment


class Results(Callback):
    """Writes the files and prints the summary when training ends, or says how to resume if it was stopped."""

    def __init__(self, folder: Path, stopping: Stopping, curves: Curves) -> None:
        self.folder = folder
        self.stopping = stopping
        self.curves = curves

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        iteration = cast(PolicyIteration, module)
        experiment = iteration.experiment
        number = self.stopping.signal
        trainer.callback_metrics["signal"] = torch.tensor(int(number))
        if number and experiment.iteration < experiment.iterations:
            if trainer.is_global_zero:
                self.curves.conclude(trainer, score=experiment.scores_when_stopped)
                print(
                    f"Stopped by {signal.Signals(number).name} after {experiment.iteration:,} of "
                    f"{experiment.iterations:,} iterations, with a checkpoint. To carry on:\n"
                    f"{resume_command(self.folder)}"
                )
            return
        if not experiment.iteration:
            raise ValueError("The trainer.* settings allow no iteration; drop the limit that is 0.")
        experiment.agent.finish(iteration.workers)  # The Trainer may have cut the run short.
        if trainer.is_global_zero:
            result = self._save(trainer, experiment)
            trainer.callback_metrics["score"] = torch.tensor(experiment.loss(result), dtype=torch.float64)

    def _save(self, trainer: Trainer, experiment: Experiment) -> dict[str, Any]:
        settings = experiment.settings
        path = self.folder / "policy.pt"
        with showing_status("Checking the result", enabled=settings.shows_progress), collecting() as messages:
            try:
                experiment.check()
            except ValueError as error:  # A warning that came before it is the likely cause.
                raise ValueError(" ".join([str(error), *messages.warnings])) from None
            save_policy(experiment.policy(), path)  # First, so that no fault in scoring can lose it.
            try:
                self.curves.conclude(trainer, score=True)
                result = experiment.outcome()
            except Exception:
                print(f"The policy is saved in {path}, but scoring it failed.", flush=True)
                raise
            result["warnings"] = messages.warnings
            write_result(self.folder, result, settings)
            experiment.save_more(self.folder)
        print("", *experiment.summary(result), "", sep="\n")
        announce_saved(self.folder, "TensorBoard events")
        messages.issue()
        return result
