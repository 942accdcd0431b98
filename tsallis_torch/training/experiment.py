"""What the engine asks of every kind of run."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from tsallis_torch.learning.loop import Agent, Batch, Loop, stream
from tsallis_torch.training.problems import TrainingProblem, build_problem
from tsallis_torch.training.settings import Settings

# The group of the main curve. TensorBoard sorts groups by name, and this one comes before all our others.
MAIN = "convergence"


class Experiment(Loop, ABC):
    """The loop of one run, with its curves and its result. The engine logs and saves them.

    Attributes:
        checkpoint_version: the oldest `format_version` of last.ckpt that can hold this kind of run.
        logs_sparsely: whether `curves` is asked only as often as `trainer.log_every_n_steps` says.
        scores_when_stopped: whether `scores` is worth the wait after a signal.
        threaded: whether the matrices are large enough to gain from threads.
        latest: this worker's steps in the engine's last iteration.
        headlines: tags with their formats. The progress bar shows the first that has been logged.
        finals: the tags by whose last values TensorBoard's HPARAMS tab compares runs.
    """

    checkpoint_version: ClassVar[int] = 2
    logs_sparsely = False
    scores_when_stopped = False
    threaded = False
    latest: Batch
    headlines: ClassVar[dict[str, str]] = {}
    finals: ClassVar[tuple[str, ...]] = ()

    def __init__(self, settings: Settings, problem: TrainingProblem) -> None:
        self.settings = settings
        self.problem = problem
        self.streams = partial(seed_all, settings.seed)
        agent = self.make_agent()
        super().__init__(agent, problem.source, settings.iterations, settings.samples, self.streams)

    def __reduce__(self) -> tuple[Any, ...]:
        """A spawned worker builds its own. Copies would share tensors, and an environment may not pickle."""
        return build, (type(self), self.settings)

    @abstractmethod
    def make_agent(self) -> Agent:
        """Return the agent that the settings ask for, or raise ValueError naming the one at fault."""

    @abstractmethod
    def outcome(self) -> dict[str, Any]:
        """Return the entries of result.json. The engine adds the iterations, warnings and settings."""

    @abstractmethod
    def summary(self, result: dict[str, Any]) -> list[str]:
        """Return a result as lines for the terminal."""

    def check(self) -> None:
        """At the end, raise ValueError if what was learned must not be saved."""
        return

    def policy(self) -> Any:
        """Return the policy to score and to save."""
        return self.agent.policy()

    def save_more(self, folder: Path) -> None:
        """Write any files that follow policy.pt and result.json."""
        return

    def curve_step(self) -> int:
        """Return where the present point of a curve lies on its horizontal axis."""
        return self.iteration

    def loss(self, result: dict[str, Any]) -> float:
        """Return what a sweeper should minimise."""
        return math.inf

    def curves(self) -> dict[str, float]:
        """Return what to log after an iteration."""
        return self.agent.metrics()

    def scores(self) -> dict[str, float]:
        """Return the curves that cost more than an iteration. They are logged at the end, and when due."""
        return {}

    def scores_are_due(self) -> bool:
        return False

    def hyperparameters(self) -> dict[str, Any]:
        """Return the settings as the HPARAMS tab lists them."""
        settings = asdict(self.settings)
        settings["problem"] = settings["problem"]["_target_"].rpartition(".")[2]
        del settings["trainer"]
        return settings


class OneStepRun(NamedTuple):
    """Marks a `problem._target_` that is a whole run, with no iterations, and returns its score."""

    call: Callable[[Settings, Path, Sequence[str]], float]


def build(kind: Callable[[Settings, TrainingProblem], Experiment], settings: Settings) -> Experiment:
    """Return a run of this kind on the settings' problem. It has written nothing, and its source is open."""
    seed_all(settings.seed)  # A simulator may draw its own parameters.
    problem = build_problem(settings)
    try:
        return kind(settings, problem)
    except BaseException:
        problem.source.close()
        raise


def seed_all(seed: int, iteration: int = -1, rank: int = 0) -> torch.Generator:
    """Return an iteration's stream, and seed the global ones from it for a simulator that ignores it."""
    generator = stream(seed, iteration + 1, rank)
    seed = int(torch.randint(2**32, (), generator=generator))
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed((seed + 1) % 2**32)
    return generator


def facts_table(facts: Mapping[str, object]) -> list[str]:
    """Return a line for each name and its value."""
    return [f"{name:<28}{value}" for name, value in facts.items()]
