"""Learn an actor in an environment, in one call."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, check_count
from tsallis_torch._common.devices import ordinary_torch
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import AccuracyWarning, warn
from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.loop import ALONE, Batch, Loop, stream
from tsallis_torch.learning.neural.actor_agent import GAMMA, ActorAgent
from tsallis_torch.learning.neural.fit import read_steps
from tsallis_torch.modules import Actor

_MOST_STEPS = 10_000_000
_STEPS_PER_REPORT = 100
_COLUMNS = ("x", "u", "x_next", "reward", "terminated")


@ordinary_torch()
def learn_actor(
    env: Any,
    steps: int = 20_000,
    *,
    q: float | None = 0.8,
    reward: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None,
    data: Sequence[TensorLike] | Mapping[str, TensorLike] | None = None,
    seed: int = 0,
    gamma: float = GAMMA,
    tau: float | str = "auto",
    repeat: int = 1,
    hidden: Sequence[int] = (128, 128),
    value_hidden: Sequence[int] = (128, 128, 128),
    model_hidden: Sequence[int] = (128, 128, 128),
) -> Actor:
    """Return an `Actor`, in eval mode, that seeks the most discounted reward in a Gymnasium environment.

    This is `model=actor` without its files. It learns a model as it goes, and trains the actor on that model.

    Args:
        env: an id, or an environment, which is left open. The actor takes its observations, flattened.
        steps: how many actions to take in it.
        q: the entropic index of the regulariser. 1 is Shannon's entropy, and None is no entropy.
        reward: takes tables of x, u and x_next, in float32, to the reward of each row. Written in torch, it
            replaces the environment's reward, which then need not be learned.
        data: logged steps to start from: (x, u, x_next, reward, terminated), as `fit_dynamics` takes them, or
            a dictionary with those keys. `terminated` may be left out, and so may a known `reward`.
        seed: of everything random. The global random state is left alone.
        gamma: the discount factor, below 1.
        tau: the weight of the entropy, in the units of the reward, or "auto" to tune it.
        repeat: the environment's steps for which each action is held.
        hidden, value_hidden, model_hidden: the widths of the policy's, the critic's and the model's layers.

    Examples:
        >>> from tsallis_torch import learn_actor
        >>> actor = learn_actor("Pendulum-v1", steps=100, model_hidden=[16])  # It needs about 1,000.
        >>> -2 < actor([1.0, 0.0, 0.0]).item() < 2
        True
    """
    check_count("steps", steps, _MOST_STEPS)
    sizes = {"hidden": hidden, "value_hidden": value_hidden, "model_hidden": model_hidden}
    with Environment(env, repeat=repeat, carry_on=True) as source:
        agent = ActorAgent(source, Exploration(q, tau), gamma=gamma, seed=seed, reward=reward, **sizes)
        if data is not None:
            agent.learn(_read_data(data, source, needs_reward=reward is None), ALONE)
        reports = range(0, steps, _STEPS_PER_REPORT)
        loop = Loop(agent, source, len(reports), streams=partial(stream, seed))
        for done in reports:
            report(f"step {done:,} of {steps:,}")
            loop.samples = min(_STEPS_PER_REPORT, steps - done)
            loop.advance()
    if doubt := agent.doubt():
        warn(doubt, AccuracyWarning)
    return agent.policy()


def _read_data(data: Any, source: Environment, *, needs_reward: bool) -> Batch:
    if isinstance(data, Sequence) and len(data) <= len(_COLUMNS):
        data = dict(zip(_COLUMNS, data, strict=False))
    needed = _COLUMNS[: 3 + needs_reward]
    if (
        not isinstance(data, Mapping)
        or data.keys() - _COLUMNS
        or any(data.get(key) is None for key in needed)
    ):
        raise ValueError(
            f"data must hold {', '.join(needed)} and, if episodes can end, terminated; pass a tuple of "
            f"tables in the order ({', '.join(_COLUMNS)}), or a dictionary with those keys."
        )
    batch, _ = read_steps(**data)
    found = batch.x.shape[1], batch.u.shape[1]
    if found != (source.state_dim, source.action_dim):
        raise ValueError(
            f"data has {found[0]} observations and {found[1]} actions a row, and the environment has "
            f"{source.state_dim} and {source.action_dim}; pass steps of this environment."
        )
    return batch
