"""What a run leaves behind: policy.pt, result.json, and a summary in the terminal."""

import json
import signal
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.progress import showing_status
from tsallis_torch._common.warnings import collecting
from tsallis_torch.modules import save_policy
from tsallis_torch.training.artifacts.resuming import resume_command
from tsallis_torch.training.engine.checkpoints import Stopping
from tsallis_torch.training.engine.module import PolicyIteration
from tsallis_torch.training.experiment import Experiment


class Results(Callback):
    """Writes the files and prints the summary when training ends, or says how to resume if it was stopped."""

    def __init__(self, folder: Path, stopping: Stopping) -> None:
        self.folder = folder
        self.stopping = stopping

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        iteration = cast(PolicyIteration, module)
        experiment = iteration.experiment
        number = self.stopping.signal
        trainer.callback_metrics["signal"] = torch.tensor(int(number))
        if number and experiment.iteration < experiment.iterations:
            if trainer.is_global_zero:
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
            result = self._save(experiment)
            trainer.callback_metrics["score"] = torch.tensor(experiment.loss(result), dtype=torch.float64)

    def _save(self, experiment: Experiment) -> dict[str, Any]:
        with (
            showing_status("Checking the result", enabled=experiment.settings.shows_progress),
            collecting() as messages,
        ):
            try:
                result, policy = experiment.outcome()
            except ValueError as error:  # A warning that came before it is the likely cause.
                raise ValueError(" ".join([str(error), *messages.warnings])) from None
            result["warnings"] = messages.warnings
            text = json.dumps(result, indent=1, allow_nan=False)
            save_policy(policy, self.folder / "policy.pt")
            with atomic_write(self.folder / "result.json") as file:
                file.write(text.encode())
        print("", *experiment.summary(result), "", sep="\n")
        print(
            f"Saved in {self.folder}: policy.pt, result.json, checkpoints/last.ckpt and TensorBoard events.",
            flush=True,
        )
        messages.issue()
        return result
