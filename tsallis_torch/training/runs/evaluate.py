"""`evaluate=`: score a saved policy, with no training."""

import json
import os
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import nn

from tsallis_torch._common.progress import showing_status
from tsallis_torch._common.warnings import ControllerWarning, collecting, warn
from tsallis_torch.learning.environment import Environment
from tsallis_torch.modules import DynamicsEnsemble, QGaussianPolicy, load_policy
from tsallis_torch.training.experiment import facts_table
from tsallis_torch.training.folder import VIDEO, announce_saved, claimed, write_result
from tsallis_torch.training.problems import TrainingProblem, build_problem
from tsallis_torch.training.runs.episodes import Episodes, EpisodicRun, actions, judge, returns_table
from tsallis_torch.training.runs.linear import Scorer
from tsallis_torch.training.settings import Settings

FORMAT_VERSION = 6


def evaluate(settings: Settings, folder: Path, config: DictConfig) -> float:
    """Leave the scores of the policy in `folder`, and return what a sweeper should minimise."""
    path = Path(str(settings.evaluate)).expanduser()
    path = path / "policy.pt" if path.is_dir() else path
    if not path.is_file():
        raise ValueError(f"There is no policy at {path}; give evaluate= a run's folder or its policy.pt.")
    if path.parent.resolve() == folder.resolve():
        raise ValueError(f"The scores would displace the run in {folder}; choose another hydra.run.dir.")
    policy = load_policy(path).eval()
    if isinstance(policy, DynamicsEnsemble):
        raise ValueError(f"{path} holds a model, which cannot act; save an MPC that plans on it.")
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)  # As in training: one action at a time gains nothing from threads.
    problem = build_problem(settings)
    with closing(problem.source), claimed(folder, config), collecting() as messages:
        with showing_status("Scoring the policy", enabled=settings.shows_progress):
            if isinstance(problem.source, Environment):
                _compare_settings(settings, path.with_name("result.json"))
                result = _play(policy, problem, settings, folder)
                lines, loss = returns_table(result), EpisodicRun.loss(result)
            else:
                loss = _suboptimality(policy, problem, settings)
                result = {"suboptimality": loss}
                lines = [*facts_table({"suboptimality": f"{loss:.2e}"}), ""]
        result = {"format_version": FORMAT_VERSION, **result, "warnings": messages.warnings}
        write_result(folder, result, settings)
    print("", *lines, sep="\n")
    announce_saved(folder)
    messages.issue()
    return loss


def _play(policy: nn.Module, problem: TrainingProblem, settings: Settings, folder: Path) -> dict[str, Any]:
    source = problem.source
    misfit = (
        f"evaluate={settings.evaluate} does not fit data={settings.data}, which has {source.observation_dim} "
        f"observations and {source.action_dim} actions; give the environment that the policy learned in."
    )
    try:
        u, _ = actions(policy, np.zeros((1, source.observation_dim)))
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{misfit} The policy says: {error}") from None
    if u.shape != (1, source.action_dim):
        raise ValueError(misfit)
    episodes = Episodes(source, settings.seed, problem.episodes, video=problem.video)
    played = episodes.play(policy)
    if problem.video:
        episodes.film(policy, played[1, 0], folder / VIDEO)
    return judge(played, episodes.baselines)


def _compare_settings(settings: Settings, path: Path) -> None:
    """Warn if the result beside the policy says that it learned with other actions or observations."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        learned = json.loads(path.read_bytes())["settings"]["problem"]
        for key in ("repeat", "wrappers"):
            if learned[key] != settings.problem[key]:
                warn(
                    f"The policy learned with problem.{key}={learned[key]}, and is scored with "
                    f"{settings.problem[key]}. Set the same to repeat its score.",
                    ControllerWarning,
                )


def _suboptimality(policy: nn.Module, problem: TrainingProblem, settings: Settings) -> float:
    shape = len(problem.R), len(problem.Q)
    is_linear = isinstance(policy, QGaussianPolicy) and policy.bias is None and policy.gain.shape == shape
    gamma = settings.gamma or problem.gamma
    if problem.system is None or gamma is None or not is_linear:
        raise ValueError(
            f"evaluate={settings.evaluate} needs an environment to play in; add problem=gym data=ID. Only a "
            "linear policy can do without, on a known model of its own size."
        )
    gain = policy.get_parameter("gain").detach().double()
    return Scorer(problem.system, problem.Q, problem.R, gamma).suboptimality(gain)
