"""The problems that conf/problem names. Each function's arguments are its config's keys."""

import math
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, check_count, cost_matrix
from tsallis_torch.control import LinearSystem
from tsallis_torch.learning.environment import Environment, Wrapper
from tsallis_torch.learning.loop import Source
from tsallis_torch.learning.sources import Log, Rollouts
from tsallis_torch.training.settings import GYM, Settings

_MOST_EPISODES = 100_000


@dataclass(frozen=True)
class TrainingProblem:
    """Where transitions come from, and what they cost.

    Attributes:
        source: a `Source`, or a simulator, which `build_problem` makes into one.
        system: the exact model, where there is one. It scores the learner, which never sees it.
        gamma: the discount to use when the settings give none.
        notes: what the user should know of how the data were read.
        episodes, video: how many episodes of an environment score a policy, and whether one is filmed.
    """

    source: Any
    Q: Tensor
    R: Tensor
    system: LinearSystem | None = None
    state_names: Sequence[str] = ()
    action_names: Sequence[str] = ()
    gamma: float | None = None
    periods_per_year: float | None = None
    notes: Sequence[str] = ()
    episodes: int = 10
    video: bool = False


Problem = TrainingProblem  # The name that released custom problems import.


def build_problem(settings: Settings) -> TrainingProblem:
    """Return the problem that the settings name, with its source ready to use."""
    settings.check_data()
    problem = _call_target(settings.problem)
    if isinstance(problem.source, Source):
        return problem
    rollouts = Rollouts(
        problem.source,
        state_dim=len(problem.Q),
        horizon=settings.horizon,
        radius=settings.state_radius,
        carry_on=settings.carry_on,
    )
    return replace(problem, source=rollouts)


def _call_target(config: dict[str, Any]) -> TrainingProblem:
    """Call the config's `_target_`, which gives a TrainingProblem or a user's simulator."""
    if config.get("_target_") == GYM and isinstance(wrappers := config.get("wrappers"), list):
        # A wrapper is called later, with each copy of the environment.
        config = config | {
            "wrappers": [w | {"_partial_": True} if isinstance(w, dict) else w for w in wrappers]
        }
    try:
        made = instantiate(config, _convert_="all")
    except InstantiationException as error:
        if isinstance(error.__cause__, ValueError | OSError):
            raise error.__cause__ from None
        raise ValueError(
            f"problem._target_={config.get('_target_')} failed: {error.__cause__ or error}"
        ) from error
    if isinstance(made, TrainingProblem):
        return made
    if missing := [name for name in ("step", "Q", "R") if not hasattr(made, name)]:
        raise ValueError(
            f"{config.get('_target_')} gave an object with no {' or '.join(missing)}; a simulator needs the "
            "cost matrices Q and R, and step(x, u, generator)."
        )
    optional = {
        name: getattr(made, name) for name in ("system", "state_names", "action_names") if hasattr(made, name)
    }
    return TrainingProblem(made, cost_matrix("Q", made.Q), cost_matrix("R", made.R), **optional)


def _known(system: LinearSystem, Q: TensorLike, R: TensorLike, **labels: Any) -> TrainingProblem:
    Q = cost_matrix("Q", Q, system.state_dim)
    R = cost_matrix("R", R, system.action_dim)
    return TrainingProblem(source=system, Q=Q, R=R, system=system, **labels)


def portfolio() -> TrainingProblem:
    """Return the market of Zhang, Zhang and Wu. They leave R open, with entries between 0 and 0.1."""
    noise = math.sqrt(0.99) * torch.eye(4, dtype=torch.float64)[1:, None]
    R = [[0.05, 0.01, 0.02], [0.01, 0.06, 0.015], [0.02, 0.015, 0.07]]
    system = LinearSystem([[1.057]], [[0.21, 0.28, 0.22]], noise)
    return _known(system, 1.0, R, state_names=["wealth"], action_names=["asset 1", "asset 2", "asset 3"])


def lq(data: str) -> TrainingProblem:
    """Return the system in an .npz file."""
    # The readers load pandas, which the other problems need not wait for.
    from tsallis_torch.readers.arrays import read_arrays

    arrays = read_arrays(data, ("A", "B", "Q", "R"), ("noise", "additive_cov"))
    Q, R = arrays.pop("Q"), arrays.pop("R")
    return _known(LinearSystem(**arrays), Q, R)


def market(data: str | list[str], R: TensorLike, read: dict[str, Any]) -> TrainingProblem:
    """Return wealth under the resampled excess returns of a market file."""
    from tsallis_torch.portfolio.beliefs.gains import ResampledMarket, default_costs
    from tsallis_torch.readers.market.read import read_for_program

    history = read_for_program(data, read, "+problem.read.{}=".format)
    excess = history.excess_returns()
    rate = 0.0 if history.risk_free is None else float(history.risk_free.mean())
    simulator = ResampledMarket(excess.to_numpy(), 1 + rate)
    gamma, penalty = default_costs(history.periods_per_year, simulator.gross_rate)
    return TrainingProblem(
        simulator,
        Q=cost_matrix("Q", 1.0, 1),
        R=cost_matrix("R", penalty if R is None else R, excess.shape[1]),
        system=simulator.system,
        state_names=["wealth"],
        action_names=[str(name) for name in excess.columns],
        gamma=gamma,
        periods_per_year=history.periods_per_year,
        notes=[*history.notes, *(f"Warning: {warning}" for warning in history.warnings)],
    )


def logged(data: str, Q: TensorLike, R: TensorLike, read: dict[str, Any]) -> TrainingProblem:
    """Return the transitions in a file, with the given costs, or else the file's, or else identities."""
    from tsallis_torch._common.messages import spelling
    from tsallis_torch.readers.transitions import read_transitions

    with spelling("+problem.read.{}=".format):
        file = read_transitions(data, **read)
    notes = ["problem=logged ignores iterations, samples and mode: it reads every transition once."]
    costs = []
    for name, given, stored, table in (("Q", Q, file.Q, file.x), ("R", R, file.R, file.u)):
        cost = stored if given is None else given
        if cost is None:
            cost = 1.0
            notes.append(f"The file holds no {name}, so it is the identity; problem.{name}=... sets it.")
        costs.append(cost_matrix(name, cost, table.shape[1]))
    return TrainingProblem(
        Log(file.x, file.u, file.x_next),
        Q=costs[0],
        R=costs[1],
        state_names=file.state_names,
        action_names=file.action_names,
        notes=notes,
    )


def gym(
    data: str,
    Q: TensorLike,
    R: TensorLike,
    make: dict[str, Any],
    states: Sequence[int] | None = None,
    region: Sequence[float | None] | None = None,
    episodes: int = 10,
    repeat: int = 1,
    wrappers: Sequence[Wrapper] | Wrapper | None = (),
    video: bool = False,
) -> TrainingProblem:
    """Return the task of a Gymnasium environment. A linear policy holds its picked observations at 0."""
    check_count("problem.episodes", episodes, least=2, most=_MOST_EPISODES)
    if not isinstance(video, bool):
        raise ValueError(f"problem.video={video} is not usable; choose true or false.")
    if video and sys.platform == "linux" and not os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"}:
        os.environ.setdefault("MUJOCO_GL", "egl")  # MuJoCo reads this as it loads.
        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    if isinstance(wrappers, str) or callable(wrappers):
        wrappers = [wrappers]
    source = Environment(data, states, region, make, repeat=repeat, wrappers=wrappers or ())
    try:
        Q, R = cost_matrix("Q", Q, source.state_dim), cost_matrix("R", R, source.action_dim)
    except ValueError:
        source.close()
        raise
    names = [f"x[{at}]" for at in source.picked]
    return TrainingProblem(source, Q, R, state_names=names, episodes=episodes, video=video)
