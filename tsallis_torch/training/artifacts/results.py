"""What a run leaves behind: policy.pt, result.json, and a summary in the terminal."""

import json
import math
import signal
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from tsallis_torch._common.files import atomic_write, finite_or_none
from tsallis_torch._common.progress import showing_status
from tsallis_torch._common.warnings import ControllerWarning, collecting, warn
from tsallis_torch.learning.linear.learner import Fit
from tsallis_torch.modules import QGaussianPolicy, save_policy
from tsallis_torch.training.artifacts.resuming import resume_command
from tsallis_torch.training.artifacts.summary import FAR_FROM_LINEAR, no_better_than_random, summarise
from tsallis_torch.training.engine.checkpoints import Stopping
from tsallis_torch.training.engine.module import PolicyIteration
from tsallis_torch.training.experiment import Experiment
from tsallis_torch.training.problems.environment import Environment
from tsallis_torch.training.problems.episodes import Episodes
from tsallis_torch.training.problems.scoring import Scorer

FORMAT_VERSION = 1


class Results(Callback):
    """Writes the files and prints the summary when training ends, or says how to resume if it was stopped."""

    def __init__(
        self, folder: Path, scorer: Scorer | None, episodes: Episodes | None, stopping: Stopping
    ) -> None:
        self.folder = folder
        self.scorer = scorer
        self.episodes = episodes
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
        experiment.catch_up(iteration.workers)
        if trainer.is_global_zero:
            result = self._save(experiment)
            trainer.callback_metrics["score"] = torch.tensor(score(result), dtype=torch.float64)

    def outcome(self, experiment: Any) -> tuple[dict[str, Any], Any]:
        """Return the contents of result.json but for the warnings, which it raises, and the policy."""
        try:
            fit = experiment.result()
        except ValueError as error:
            if self.episodes is None:
                raise
            raise ValueError(f"{error} {FAR_FROM_LINEAR}") from None
        result = describe(experiment, fit, self.scorer)
        if self.episodes is None:
            return result, fit.policy
        result |= _episode_entries(self.episodes, experiment.learner.estimate.gain)
        if not result["better_than_random"]:
            warn(no_better_than_random(result), ControllerWarning)
        return result, _on_observations(fit.policy, self.episodes.environment)

    def _save(self, experiment: Experiment) -> dict[str, Any]:
        with (
            showing_status("Checking the result", enabled=experiment.settings.shows_progress),
            collecting() as messages,
        ):
            try:
                result, policy = self.outcome(experiment)
            except ValueError as error:  # A warning that came before it is the likely cause.
                raise ValueError(" ".join([str(error), *messages.warnings])) from None
            result["warnings"] = messages.warnings
            text = json.dumps(result, indent=1, allow_nan=False)
            save_policy(policy, self.folder / "policy.pt")
            with atomic_write(self.folder / "result.json") as file:
                file.write(text.encode())
        print(summarise(result))
        print(
            f"Saved in {self.folder}: policy.pt, result.json, checkpoints/last.ckpt and TensorBoard events.",
            flush=True,
        )
        messages.issue()
        return result


def score(result: dict[str, Any]) -> float:
    """Return what a sweeper should minimise: minus the return, or the suboptimality, true or estimated."""
    if "episode_return" in result:
        return math.inf if result["episode_return"] is None else -result["episode_return"]
    value = result.get("suboptimality", result["estimated_suboptimality"])
    return math.inf if value is None else value


def _episode_entries(episodes: Episodes, gain: torch.Tensor) -> dict[str, Any]:
    scores = {key: finite_or_none(value) for key, value in episodes.scores(gain).items()}
    return scores | {"states": episodes.environment.picked}


def _on_observations(policy: QGaussianPolicy, environment: Environment) -> QGaussianPolicy:
    """Return the policy that takes a whole observation, with gain 0 on the entries that were not picked."""
    gain = policy.gain.new_zeros(environment.action_dim, environment.observation_dim)
    gain[:, environment.picked] = policy.gain.detach()
    return QGaussianPolicy.from_gain(gain, policy.covariance, policy.q)


def describe(experiment: Experiment, fit: Fit, scorer: Scorer | None) -> dict[str, Any]:
    """Return the contents of result.json."""
    learner = experiment.learner
    result = {
        "format_version": FORMAT_VERSION,
        "state_names": list(learner.names[: learner.state_dim]),
        "action_names": list(learner.names[learner.state_dim :]),
        "gain": learner.estimate.gain.tolist(),
        "gain_stderr": None if fit.gain_stderr is None else fit.gain_stderr.tolist(),
        "covariance": fit.policy.covariance.tolist(),
        "theta": learner.estimate.theta.tolist(),
        "q": learner.exploration.q,
        "tau": fit.tau,
        "gamma": learner.gamma,
        "samples": fit.samples,
        "iterations": experiment.iteration,
        "rejected_updates": learner.rejected,
        "stability_radius": fit.stability_radius,
        "estimated_suboptimality": finite_or_none(fit.estimated_suboptimality),
        "periods_per_year": experiment.problem.periods_per_year,
        "settings": asdict(experiment.settings),
    }
    if scorer is not None:
        result["optimal_gain"] = scorer.optimum.K.tolist()
        result["suboptimality"] = finite_or_none(scorer.suboptimality(learner.estimate.gain))
    return result
