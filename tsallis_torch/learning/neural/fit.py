"""Fit an ensemble of networks to transitions."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from tsallis_torch._common.arguments import TensorLike, as_tensors, as_transitions, check_count, check_finite
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import AccuracyWarning, warn
from tsallis_torch.control.bellman import backup, greedy_gain, state_value
from tsallis_torch.learning.rollouts import stream
from tsallis_torch.modules.dynamics import DynamicsEnsemble, Networks

FEWEST_ROWS = 10
_FOLDS = 10  # Each member leaves one of these out.
_GOLDEN = 0.6180339887498949
_BATCH = 128
_RATE = 0.02
_WEIGHT_DECAY = 0.025
# Hitting a stop gives outliers, so all but the smallest errors count by their size, and not by its square.
_ROBUST_LOSS = partial(smooth_l1_loss, beta=0.02)
# A reward or an ending mostly depends on a few of the inputs.
_MOTION_SPARSITY = 1e-3
_OUTCOME_SPARSITY = 1e-2
# An ending forfeits this many rewards, at this quantile of all: what a good policy would have earned.
_STAKE = 10
_GOOD = 0.9
# The cost to go of the caution is that of this many steps, at this discount.
_BACKUPS = 50
_DISCOUNT = 0.95
_DOUBTFUL = 0.7  # A held-out error, over the spread of what is predicted.


class Experience(NamedTuple):
    """Transitions, one a row, each with its reward and whether it ended the episode."""

    x: Tensor
    u: Tensor
    x_next: Tensor
    reward: Tensor
    terminated: Tensor


def fit_dynamics(
    x: TensorLike,
    u: TensorLike,
    x_next: TensorLike,
    reward: TensorLike = None,
    terminated: TensorLike = None,
    *,
    updates: int = 2000,
    seed: int = 0,
) -> DynamicsEnsemble:
    """Fit three small networks to logged transitions, for `MPC` or `solve_trajectory` to plan on.

    The model has the dtype and device of the data. Its `held_out_error` says how well it predicts, and it
    warns if that is hardly better than a constant change would.

    Args:
        x: states, (N, m).
        u: the actions taken in them, (N, n).
        x_next: the states that followed, (N, m).
        reward: of each step, (N,), from which `model.cost` is learned.
        terminated: whether each step ended its episode, (N,); a time limit does not count. Without
            `reward`, every other step earns 1.
        updates: the gradient steps of each network.
        seed: of the first weights and the minibatches. The global random state is left alone.

    Examples:
        >>> import numpy as np
        >>> from tsallis_torch import fit_dynamics
        >>> x, u = np.random.default_rng(0).uniform(-2, 2, (2, 300))
        >>> model = fit_dynamics(x, u, x + 0.5 * np.sin(x + u), updates=300)
        >>> model.held_out_error.item() < 0.05, round(model([1.0], [0.5]).item(), 1)
        (True, 1.5)
    """
    check_count("updates", updates)
    x, u, x_next = as_transitions(*as_tensors(x=x, u=u, x_next=x_next))
    if len(x) < FEWEST_ROWS:
        raise ValueError(f"x has {len(x)} rows, which are too few; pass {FEWEST_ROWS}, or better hundreds.")
    ended = _column("terminated", x.new_zeros(len(x)) if terminated is None else terminated, len(x))
    if not ((ended == 0) | (ended == 1)).all():
        raise ValueError("terminated holds values other than 0 and 1; pass a flag for each row.")
    earned = 1 - ended if reward is None else _column("reward", reward, len(x))
    data = Experience._make([*(part.cpu().double() for part in (x, u, x_next, earned)), ended.bool()])
    with torch.inference_mode(False), torch.device("cpu"):
        model = fit_experience(data, updates, stream(seed, 0))
        model.has_cost.fill_(reward is not None or terminated is not None)
        if (share := unexplained(model, data)) > _DOUBTFUL:
            warn(
                f"The model predicts little: on held-out rows its error is {share:.0%} of the spread of "
                "x_next - x. Add rows, check that they line up, and see that x holds the whole state.",
                AccuracyWarning,
            )
        return model.to(x.device, x.dtype)


def _column(name: str, value: TensorLike, rows: int) -> Tensor:
    column = as_tensors(**{name: value})[0].detach().cpu()
    if column.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"{name} has shape {tuple(column.shape)}; pass one value for each of {rows} rows.")
    check_finite(name, column)
    return column.reshape(rows)


def unexplained(model: DynamicsEnsemble, data: Experience) -> float:
    """Return the held-out error over the spread of the state's change, for the median state that moves."""
    spread = (data.x_next - data.x).std(0)
    shares = (model.held_out_error / spread)[spread > 1e-3 * model.change_scale]
    return float(shares.median()) if len(shares) else 0.0


@torch.no_grad()
def fit_experience(
    data: Experience, updates: int, generator: torch.Generator, start: DynamicsEnsemble | None = None
) -> DynamicsEnsemble:
    """Return a float64 model of checked float64 data, from random weights or from those of `start`."""
    m = data.x.shape[1]
    if start is None:
        model = DynamicsEnsemble(m, data.u.shape[1]).double()
        for networks in (model.motion, model.reward, model.ending):
            networks.randomise(generator)
    else:
        model = copy.deepcopy(start).double()
    z = torch.cat([data.x, data.u], 1)
    spread = z.std(0)
    model.centre.copy_(z.mean(0))
    model.precision.copy_(torch.where(spread > 1e-12 * z.abs().amax(0), 1 / spread, 0))
    inputs = model.standardise(z)[0]
    descend = partial(_descend, updates=updates, generator=generator)

    change = data.x_next - data.x
    model.change_scale.copy_(change.abs().mean(0))
    error = descend(model.motion, inputs, (change / model.change_scale).nan_to_num(0), _MOTION_SPARSITY)
    model.held_out_error.copy_(model.change_scale * error)

    # What an ending pays is often far from the other rewards, so it goes into the ending's cost.
    ended = data.terminated & ~data.terminated.all()
    reward = data.reward[~ended, None]
    model.reward_centre.copy_(reward.mean())
    model.reward_scale.copy_((reward - model.reward_centre).abs().mean())
    if model.reward_scale > 0:
        targets = (reward - model.reward_centre) / model.reward_scale
        error = descend(model.reward, inputs[~ended], targets, _OUTCOME_SPARSITY)
        model.held_out_reward_error.copy_(model.reward_scale * error[0])
    if ended.any():
        reached = model.standardise(torch.cat([data.x_next, data.u], 1))[0, :, :m]
        loss = binary_cross_entropy_with_logits
        descend(model.ending, reached, ended[:, None], _OUTCOME_SPARSITY, loss=loss, updates=updates // 2)
        model.ending_cost.copy_(_STAKE * reward.quantile(_GOOD) - data.reward[ended].mean())
        _add_caution(model, z, ended)
    return model


def _add_caution(model: DynamicsEnsemble, z: Tensor, ended: Tensor) -> None:
    """Spread the mean cost of the endings over a quadratic around the usual state and action.

    The risk of an ending is flat far from it, and so cannot tell a plan where to keep. This term can. It
    fades as endings grow rare, and is 0 where they are welcome.
    """
    model.safe.copy_(z[~ended].median(0).values)
    squares = (z - model.safe).square()
    weights = torch.where(model.precision > 0, 1 / (squares[ended].mean(0) + squares.mean(0)), 0)
    model.caution.copy_(model.ending_cost.clamp(min=0) * ended.double().mean() * weights / len(weights))
    maps = model.jacobians(model.safe)
    P = torch.zeros_like(model.caution_to_go)
    for _ in range(_BACKUPS):
        theta = backup(P, maps, model.caution.diag(), _DISCOUNT)
        if (K := greedy_gain(theta, model.state_dim)) is None:
            break
        P = state_value(theta, K)
    model.caution_to_go.copy_(P)


def _descend(
    networks: Networks,
    inputs: Tensor,
    targets: Tensor,
    sparsity: float,
    *,
    updates: int,
    generator: torch.Generator,
    loss: Callable[[Tensor, Tensor], Tensor] = _ROBUST_LOSS,
) -> Tensor:
    """Train the networks in float32, and return each output's root mean square error on held-out rows."""
    inputs, targets = inputs.float(), targets.float()
    # A row keeps its fold as more rows come, and no period in the data lines up with the folds.
    folds = (torch.arange(len(inputs), dtype=torch.float64) * _GOLDEN % 1 * _FOLDS).long()
    held = folds == torch.arange(networks.members)[:, None]
    used = [(~mask).nonzero()[:, 0] for mask in held]
    picks = [rows[torch.randint(len(rows), (updates, _BATCH), generator=generator)] for rows in used]
    parameters = networks.float().parameters()
    optimiser = torch.optim.AdamW(parameters, betas=(0.9, 0.99), weight_decay=_WEIGHT_DECAY, fused=True)
    for update, rows in enumerate(torch.stack(picks, 1)):
        report(f"fitting the model {update / updates:.0%}")
        optimiser.param_groups[0]["lr"] = _RATE * min(1, 1.5 * (1 - update / updates))
        with torch.enable_grad():
            (loss(networks(inputs[rows]), targets[rows]) + sparsity * networks.input_use()).backward()
        optimiser.step()
        optimiser.zero_grad()
    errors = [networks(inputs[None, mask])[member] - targets[mask] for member, mask in enumerate(held)]
    networks.double()
    return torch.cat(errors).square().mean(0).sqrt()
