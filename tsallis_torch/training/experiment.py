"""A problem and a learner, put together from settings and advanced an iteration at a time."""

import random
from functools import partial

import numpy as np
import torch

from tsallis_torch.learning.linear.learner import Learner, check_size, uniform_theta, variable_names
from tsallis_torch.learning.loop import Loop
from tsallis_torch.learning.neural.loop import NeuralLoop
from tsallis_torch.learning.rollouts import stream
from tsallis_torch.training.problems import build_problem
from tsallis_torch.training.settings import Settings


class Experiment(Loop):
    """One run, without its logging or its files."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # A simulator may draw its own parameters.
        _seed_all(settings.seed, iteration=-1, rank=0)
        self.problem = problem = build_problem(settings)
        m, n = len(problem.Q), len(problem.R)
        check_size(m, n, settings.noise)
        gamma = problem.gamma if settings.gamma is None else settings.gamma
        if gamma is None:
            raise ValueError("This problem has no default for gamma; choose 0 < gamma <= 1.")
        states = problem.state_names or variable_names("x", m)
        actions = problem.action_names or variable_names("u", n)
        learner = Learner(
            problem.Q,
            problem.R,
            gamma=gamma,
            exploration=settings.exploration,
            estimator=settings.estimator,
            theta=None if settings.initial_theta is None else uniform_theta(m + n, settings.initial_theta),
            beta=settings.beta,
            noise=settings.noise,
            names=[*states, *actions],
        )
        super().__init__(
            learner,
            problem.source,
            iterations=settings.iterations,
            samples=settings.samples,
            streams=partial(_seed_all, settings.seed),
            online=settings.mode == "online",
        )


class NeuralExperiment(NeuralLoop):
    """One run of model=neural, without its logging or its files."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        _seed_all(settings.seed, iteration=-1, rank=0)
        self.problem = build_problem(settings)
        for key in ("states", "region"):
            if settings.problem.get(key) is not None:
                raise ValueError(f"model=neural learns from every observation, anywhere; drop problem.{key}.")
        if settings.mode == "offline":
            raise ValueError("model=neural gathers its data by its latest plans; drop mode=offline.")
        super().__init__(
            self.problem.source,
            settings.exploration,
            iterations=settings.iterations,
            samples=settings.samples,
            lookahead=settings.lookahead,
            streams=partial(_seed_all, settings.seed),
        )


def _seed_all(seed: int, iteration: int, rank: int) -> torch.Generator:
    """Return an iteration's stream, and seed the global ones from it for a simulator that ignores it."""
    generator = stream(seed, iteration + 1, rank)
    seed = int(torch.randint(2**32, (), generator=generator))
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed((seed + 1) % 2**32)
    return generator
