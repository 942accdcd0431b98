"""Turn a differentiable model and a cost into an actor."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import TensorLike, check_count, check_positive
from tsallis_torch._common.devices import ordinary_torch
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import AccuracyWarning, warn
from tsallis_torch.control.limits import read_limits
from tsallis_torch.control.trajectory.checks import check_functions, read_start
from tsallis_torch.control.trajectory.problem import Stage
from tsallis_torch.learning.loop import stream
from tsallis_torch.learning.neural.known_model import KnownModel
from tsallis_torch.learning.neural.value_gradient import ValueGradient, new_actor, pick
from tsallis_torch.modules import Actor

_MOST_UPDATES = 1_000_000
_VALUE_HIDDEN = (64, 64, 64)
_ROLLOUTS = 256
_ROLLOUT_STEPS = 8
# Every few updates, the policy is followed from around the starts. The states that it visits join them.
_REFRESH_EVERY = 20
_VISIT_STEPS = 32
_FARTHEST = 10  # A state this many standard deviations out has run away, and starts no rollout.
_RUNAWAY_SHARE = 0.05  # It warns if more of the visited states than this have.
# Under tau="auto", the entropy's weight over the costs' spread falls from the first of these to the second.
# With little entropy at first, the actions would stick at their limits, where they have no gradient.
_ENTROPY_WEIGHTS = (0.2, 3e-4)
_PACE = 2.5  # An exact model allows higher learning rates than a learned one.


@ordinary_torch()
def solve_actor(
    dynamics: Stage,
    cost: Stage,
    starts: TensorLike,
    limits: tuple[TensorLike, TensorLike] | None = None,
    *,
    gamma: float = 0.99,
    q: float = 0.8,
    tau: float | str = "auto",
    updates: int = 3000,
    hidden: Sequence[int] = (64, 64),
    seed: int = 0,
) -> Actor:
    """Return an `Actor`, in eval mode, that seeks the least discounted cost on a model written in torch.

    It covers `starts` and the states that it reaches from them, and knows nothing of others. It trains on the
    CPU, in the dtype of the dynamics' parameters or else of `starts`. A state in which the dynamics and the
    cost repeat every 2 pi is taken for an angle, and `actor.angles` lists those.

    Args:
        dynamics: takes states (..., m) and actions (..., n) to the next states. It may draw noise from torch.
        cost: takes the same to the cost of each step, (...).
        starts: states, (N, m), spread over all that the actor should handle.
        limits: (low, high) for the actions, each a number, one for each action, or None.
        gamma: the discount factor, below 1.
        q: the entropic index.
        tau: the weight of the entropy, in the units of the cost. "auto" lets it fade, for the least cost.
        updates: the gradient steps. Raise it for a harder problem.
        hidden: the widths of the policy's layers.
        seed: of everything random. The global random state is left alone.

    Examples:
        >>> import torch
        >>> from tsallis_torch import solve_actor
        >>> starts = torch.linspace(-1, 1, 50)[:, None]
        >>> actor = solve_actor(torch.add, lambda x, u: (x * x + u * u).sum(-1), starts, updates=100)
        >>> round(actor([1.0]).item(), 1)  # The best action is -0.62 x.
        -0.6
    """
    check_count("updates", updates, _MOST_UPDATES)
    check_positive("tau", tau, auto=True)
    parameters = dynamics.parameters() if isinstance(dynamics, nn.Module) else iter(())
    starts = read_start(starts, like=next(parameters, None)).detach().cpu()
    starts = starts.reshape(-1, starts.shape[-1])
    generator = stream(seed, 0)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(stream(seed, 1).initial_seed())
        n = check_functions(dynamics, cost, starts[:: 1 + len(starts) // 16], limits)
        low, high = (end.to(starts).expand(n) for end in read_limits(limits))
        model = KnownModel(dynamics, cost, (low, high))
        some_starts = pick(starts, _ROLLOUTS, generator)
        sizes = {"hidden": hidden, "value_hidden": _VALUE_HIDDEN, "angles": model.angles(some_starts)}
        actor = new_actor(generator, starts.shape[1], n, limits=limits, q=q, **sizes).to(starts.dtype)
        trainer = ValueGradient(actor, model, gamma, generator, robust=False)
        with _in_action_units(trainer, model.action_units(some_starts, _ROLLOUT_STEPS)):
            _train(trainer, starts, updates, tau)
        reached = trainer.visited(pick(starts, _ROLLOUTS, generator), 4 * _VISIT_STEPS)
    if (lost := 1 - float(_is_near(actor, reached).float().mean())) > _RUNAWAY_SHARE:
        warn(
            f"{lost:.0%} of the states that this actor visits lie far beyond the starts. Widen starts if "
            "they should. If not, raise updates, or see that the limits allow control from each start.",
            AccuracyWarning,
        )
    # The critic has learned minus the cost.
    actor.value_offset.neg_()
    actor.value_scale.neg_()
    return actor.eval()


def _train(trainer: ValueGradient, starts: Tensor, updates: int, tau: float | str) -> None:
    actor, generator = trainer.actor, trainer.generator
    spread = _scale_states(trainer, starts)
    first, last = _ENTROPY_WEIGHTS
    for update in range(updates):
        done = update / updates
        if update in (0, updates // 10, updates // 5):  # The first policy's costs may be far the largest.
            _scale_costs(trainer, starts)
        if update % _REFRESH_EVERY == 0:
            report(f"training the actor {done:.0%}")
            x = pick(starts, _ROLLOUTS, generator)
            visited = trainer.visited(x + spread * torch.randn_like(x), _VISIT_STEPS)
            visited = visited[_is_near(actor, visited)]
        fading = trainer.reward_spread * first * (last / first) ** done**2
        rows = torch.cat([pick(part, _ROLLOUTS // 2, generator) for part in (starts, visited)])
        pace = _PACE * min(1, 2 * (1 - done))
        trainer.update(rows, _ROLLOUT_STEPS, fading if tau == "auto" else float(tau), pace)


@contextmanager
def _in_action_units(trainer: ValueGradient, units: Tensor) -> Iterator[None]:
    """Let the head learn the actions in these units, however wide or narrow their limits are."""
    head = trainer.actor.head
    gains = units if head.low is None else units / trainer.action_size
    trainer.action_size = units
    head.linear.bias.data[len(units) :] = gains.log() - 1  # The noise starts well under one unit.
    gains = torch.cat([gains, torch.ones_like(gains)])
    with head.linear.register_forward_hook(lambda layer, inputs, outputs: gains * outputs):
        yield
    head.linear.weight.data *= gains[:, None]
    head.linear.bias.data *= gains


@torch.no_grad()
def _scale_states(trainer: ValueGradient, starts: Tensor) -> Tensor:
    """Scale the actor by the starts and the states that follow them, and return each state's spread."""
    actor = trainer.actor
    actor.centre.copy_(starts.mean(0))
    # The policy is blind until it has a scale, so that the states' units cannot sway these rollouts.
    is_used = actor.precision > 0
    actor.precision.zero_()
    x = trainer.visited(pick(starts, 4 * _ROLLOUTS, trainer.generator), _ROLLOUT_STEPS - 1)
    # The median, since an unstable plant would stretch the standard deviation.
    spread = (x - actor.centre).abs().nanmedian(0).values.maximum(starts.std(0, correction=0))
    actor.precision.copy_(torch.where(is_used & (spread > 0), 1 / spread, 0))
    return spread


@torch.no_grad()
def _scale_costs(trainer: ValueGradient, starts: Tensor) -> None:
    rollout = trainer.roll_out(pick(starts, 4 * _ROLLOUTS, trainer.generator), _ROLLOUT_STEPS)
    x, u, x_next = (part.flatten(0, 1) for part in (rollout.x[:-1], rollout.u, rollout.x[1:]))
    near = _is_near(trainer.actor, x)
    trainer.scale(trainer.model.rewards(x[near], u[near], x_next[near]))


def _is_near(actor: Actor, x: Tensor) -> Tensor:
    return (actor.standardise(x).abs() < _FARTHEST).all(1)
