"""`model=linear`: learn a gain, from a simulator, a log or an environment."""

from tsallis_torch.learning.environment import Environment
from tsallis_torch.training.problems import TrainingProblem
from tsallis_torch.training.runs.linear.in_environment import LinearEnvironmentRun
from tsallis_torch.training.runs.linear.run import LinearRun
from tsallis_torch.training.settings import Settings


def linear_run(settings: Settings, problem: TrainingProblem) -> LinearRun:
    """Return the run that suits the problem's source."""
    kind = LinearEnvironmentRun if isinstance(problem.source, Environment) else LinearRun
    return kind(settings, problem)
