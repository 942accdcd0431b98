"""Run every variant of every `experiment=` config over many seeds, and keep what each run did."""

import itertools
import json
from dataclasses import asdict, dataclass, replace
from multiprocessing import get_context

import numpy as np
import torch
from omegaconf import OmegaConf
from tqdm import tqdm

from tsallis_torch import evaluate_gain, stability_radius
from tsallis_torch.training.run import build_experiment
from tsallis_torch.training.runs.linear import Scorer
from tsallis_torch.training.settings import CONFIG_FOLDER, Settings, compose_config, read_settings

EXPERIMENTS = ("entropies", "q", "gamma", "modes", "estimators", "equal_covariance")


@dataclass(frozen=True)
class Runs:
    """One variant's runs. Each array is (seeds, iterations).

    Attributes:
        suboptimality: infinite for a gain of infinite cost.
        step: how far the gain moved, relative to the optimal one.
        action: the largest |u| in the iteration.
        cost: the largest x'Qx + u'Ru in the iteration.
        rejected: the updates rejected so far.
    """

    suboptimality: np.ndarray
    step: np.ndarray
    action: np.ndarray
    cost: np.ndarray
    rejected: np.ndarray


Study = dict[str, dict[str, Runs]]
"""Runs by experiment, then by the values of its swept keys, such as "recursive tsallis"."""


def variants(name: str, iterations: int) -> dict[str, Settings]:
    """Return the jobs of `python train.py -m experiment=NAME`."""
    sweep = OmegaConf.load(CONFIG_FOLDER / "experiment" / f"{name}.yaml").hydra.sweeper.params
    return {
        " ".join(values): read_settings(
            compose_config(
                f"experiment={name}",
                f"iterations={iterations}",
                *(f"{key}={value}" for key, value in zip(sweep, values, strict=True)),
            )
        )
        for values in itertools.product(*(values.split(",") for values in sweep.values()))
    }


@torch.inference_mode()
def run(settings: Settings) -> np.ndarray:
    """Return one run's rows of `Runs`."""
    experiment = build_experiment(settings)
    experiment.agent.eager = settings.iterations  # The paper refits at every iteration.
    problem, estimator = experiment.problem, experiment.estimator
    gains, extremes = [estimator.estimate.gain], []
    for _ in range(settings.iterations):
        x, u, *_ = experiment.advance()
        cost = (x @ problem.Q * x).sum(1) + (u @ problem.R * u).sum(1)
        gains.append(estimator.estimate.gain)
        extremes.append((float(u.norm(dim=1).max()), float(cost.max()), estimator.rejected))

    optimum = Scorer(problem.system, problem.Q, problem.R, estimator.gamma).optimum
    A, B, noise = problem.system.A, problem.system.B, problem.system.noise
    step = torch.stack(gains).diff(dim=0).norm(dim=(1, 2)) / optimum.K.norm()
    K = torch.stack(gains[1:])
    finite = estimator.gamma * stability_radius(K, A, B, noise=noise) < 1
    P = evaluate_gain(K[finite], A, B, problem.Q, problem.R, noise=noise, gamma=estimator.gamma)
    suboptimality = torch.full_like(step, torch.inf).masked_scatter(finite, P / optimum.P - 1)
    return np.vstack([suboptimality, step, np.transpose(extremes)])


def run_all(seeds: int, iterations: int) -> Study:
    """Run the study on every core. A variant that several experiments share runs once."""

    def key(settings: Settings) -> str:
        return json.dumps(asdict(settings), sort_keys=True)

    plan = {name: variants(name, iterations) for name in EXPERIMENTS}
    distinct = {key(settings): settings for group in plan.values() for settings in group.values()}
    jobs = [replace(settings, seed=seed) for settings in distinct.values() for seed in range(seeds)]
    with get_context("spawn").Pool(initializer=torch.set_num_threads, initargs=(1,)) as pool:
        rows = np.array(list(tqdm(pool.imap(run, jobs), total=len(jobs), unit="run")))
    stacks = dict(zip(distinct, np.split(rows, len(distinct)), strict=True))
    return {
        name: {label: Runs(*stacks[key(settings)].swapaxes(0, 1)) for label, settings in group.items()}
        for name, group in plan.items()
    }
