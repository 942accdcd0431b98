"""A problem and a learner, put together from settings and advanced an iteration at a time."""

import random
from typing import Any

import numpy as np
import torch

from tsallis_torch.learning.inputs import Log
from tsallis_torch.learning.learner import Batch, Learner, check_size, uniform_guess, variable_names
from tsallis_torch.learning.rollouts import Rollouts, stream
from tsallis_torch.learning.workers import ALONE, Workers
from tsallis_torch.training.environment import Environment
from tsallis_torch.training.problems import build_problem
from tsallis_torch.training.settings import Settings


class Experiment:
    """One run, without its logging or its files."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # A simulator may draw its own parameters.
        _seed_globals(stream(settings.seed, 0))
        self.problem = problem = build_problem(settings.problem, settings.data)
        m, n = len(problem.Q), len(problem.R)
        check_size(m, n)
        gamma = problem.gamma if settings.gamma is None else settings.gamma
        if gamma is None:
            raise ValueError("This problem has no default for gamma; choose 0 < gamma <= 1.")
        self.learner = Learner(
            problem.Q,
            problem.R,
            gamma=gamma,
            exploration=settings.exploration,
            estimator=settings.estimator,
            theta=None if settings.initial_theta is None else uniform_guess(m + n, settings.initial_theta),
            beta=settings.beta,
            names=[
                *(problem.state_names or variable_names("x", m)),
                *(problem.action_names or variable_names("u", n)),
            ],
        )
        source = problem.source
        self.source = (
            source
            if isinstance(source, Log | Environment)
            else Rollouts(source, m, settings.horizon, settings.state_radius, settings.carry_on)
        )
        if isinstance(self.source, Rollouts):
            self.learner.state_moment *= self.source.radii.square()
        self.learner.check_samples(len(source.x) if isinstance(source, Log) else settings.samples)
        self.iterations = source.blocks if isinstance(source, Log) else settings.iterations
        self.iteration = 0

    def advance(self, workers: Workers = ALONE) -> Batch:
        """Gather this worker's share of one iteration, learn from it, and return it."""
        if isinstance(self.source, Log):
            batch = self.source.teach(self.learner, self.iteration, workers)
        else:
            batch = self.gather(workers)
            self.learner.update(batch, workers)
        self.iteration += 1
        return batch

    def gather(self, workers: Workers) -> Batch:
        """Return this worker's share of the coming iteration's transitions."""
        assert not isinstance(self.source, Log)
        generator = stream(self.settings.seed, self.iteration + 1, workers.rank)
        _seed_globals(generator)
        count = workers.share(self.settings.samples)
        if isinstance(self.source, Environment) and not self.learner.accepted:
            # Nothing is known yet of the scale of the actions but their limits.
            return self.source.collect(None, count, generator)
        act = self.learner.behaviour(online=self.settings.mode == "online")
        return self.source.collect(act, count, generator)

    def state_dict(self, workers: Workers = ALONE) -> dict[str, Any]:
        """Return what it takes to carry on. Every worker must call this."""
        states = self.source.states if isinstance(self.source, Rollouts) else None
        return {
            "iteration": self.iteration,
            "learner": self.learner.state_dict(),
            "states": workers.gather(states),
        }

    def load_state_dict(self, state: dict[str, Any], workers: Workers = ALONE) -> None:
        """Carry on from `state_dict`, with as many workers as there were."""
        self.iteration = state["iteration"]
        self.learner.load_state_dict(state["learner"])
        if isinstance(self.source, Rollouts):
            self.source.states = state["states"][workers.rank]


def _seed_globals(generator: torch.Generator) -> None:
    """Make a simulator that ignores its generator repeatable too."""
    seed = int(torch.randint(2**32, (), generator=generator))
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed((seed + 1) % 2**32)
