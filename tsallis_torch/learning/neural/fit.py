"""Fit an ensemble of networks to transitions."""

import copy
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from tsallis_torch._common.arguments import TensorLike, as_tensors, as_transitions, check_count, check_finite
from tsallis_torch._common.devices import ordinary_torch
from tsallis_torch._common.messages import counted
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import AccuracyWarning, DataWarning, warn
from tsallis_torch.control.bellman import backup, greedy_gain, state_value
from tsallis_torch.learning.loop import Batch, stream
from tsallis_torch.modules.dynamics import DynamicsEnsemble
from tsallis_torch.modules.networks import Networks

FEWEST_ROWS = 10
_MOST_UPDATES = 1_000_000
_FOLDS = 10  # Each member leaves one of these out.
_BLOCK_FOLDS = (3, 4, 2, 5, 6, 0, 7, 8, 9, 1)  # Of each tenth of a series, to spread the held-out ones.
_GOLDEN = 0.6180339887498949
# Up to this share of a column is left out, if a gap of so many times the rest's range sets it apart.
_MOST_WILD = 0.05
_WILD_GAP = 10
_BATCH = 128
_RATE = 0.02
_WEIGHT_DECAY = 0.025
# Hitting a stop gives outliers, so all but the smallest errors count by their size, and not by its square.
_ROBUST_LOSS = partial(smooth_l1_loss, beta=0.02)
# A reward or an ending mostly depends on a few of the inputs.
_DYNAMICS_SPARSITY = 1e-3
_OUTCOME_SPARSITY = 1e-2
# An ending forfeits this many rewards, at this quantile of all: what a good policy would have earned.
_FORFEITED_STEPS = 10
_GOOD_QUANTILE = 0.9
# For the terminal cost of the termination penalty.
_RICCATI_ITERATIONS = 50
_DISCOUNT = 0.95
DOUBTFUL_ERROR = 0.7  # A held-out error, over the spread of what is predicted.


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
    warns if that is hardly better than a constant change would. Rows with a wild value, such as -9999 for a
    failed reading, are left out with a warning.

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
    check_count("updates", updates, _MOST_UPDATES)
    data, like = read_steps(x, u, x_next, reward, terminated)
    with ordinary_torch():
        is_series = (data.x[1:] == data.x_next[:-1]).all(1).double().mean() > 0.5
        model = fit_experience(data, updates, stream(seed, 0), in_blocks=bool(is_series))
        model.has_cost.fill_(reward is not None or terminated is not None)
        if (share := unexplained(model, data)) > DOUBTFUL_ERROR:
            warn(
                f"The model predicts little: on held-out rows its error is {share:.0%} of the spread of "
                "x_next - x. Add rows, check that they line up, and see that x holds the whole state.",
                AccuracyWarning,
            )
        return model.to(like)


def read_steps(
    x: TensorLike, u: TensorLike, x_next: TensorLike, reward: TensorLike = None, terminated: TensorLike = None
) -> tuple[Batch, Tensor]:
    """Return a caller's transitions, checked and in float64, and a tensor in their own dtype and device."""
    x, u, x_next = as_transitions(*as_tensors(x=x, u=u, x_next=x_next))
    if len(x) < FEWEST_ROWS:
        raise ValueError(f"x has {len(x)} rows, which are too few; pass {FEWEST_ROWS}, or better hundreds.")
    ended = _column("terminated", x.new_zeros(len(x)) if terminated is None else terminated, len(x))
    if not ((ended == 0) | (ended == 1)).all():
        raise ValueError("terminated holds values other than 0 and 1; pass a flag for each row.")
    earned = 1 - ended if reward is None else _column("reward", reward, len(x))
    tables = [part.cpu().double() for part in (x, u, x_next, earned)]
    data = Batch(*tables)._replace(terminated=ended.bool())
    values = torch.cat([data.z, data.x_next], 1)
    wild = (_far_above(values) | _far_above(-values)).any(1)
    if wild.any():
        rows = wild.nonzero()[:, 0].tolist()
        warn(
            f"Left out {counted(len(rows), 'row')} with a value far from all others, such as a code for a "
            f"failed reading. The first is row {rows[0]}, from 0, where x, u and x_next are "
            f"{values[rows[0]].tolist()}. If such values are real, add rows that lie between.",
            DataWarning,
        )
        data = Batch(*(part[~wild] if len(part) else part for part in data))
    return data, x


def _far_above(values: Tensor) -> Tensor:
    """Return which entries a wide gap parts from the bulk of their column. A long tail has no such gap."""
    tail = math.ceil(_MOST_WILD * len(values))
    ordered = values.sort(0).values
    below, above = ordered[-tail - 1 : -1], ordered[-tail:]
    bulk = below - ordered[tail]
    parted = (bulk > 0) & (above - below > _WILD_GAP * bulk)
    return values >= above.where(parted, math.inf).amin(0)


def _column(name: str, value: TensorLike, rows: int) -> Tensor:
    column = as_tensors(**{name: value})[0].detach().cpu()
    if column.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"{name} has shape {tuple(column.shape)}; pass one value for each of {rows} rows.")
    check_finite(name, column)
    return column.reshape(rows)


def unexplained(model: DynamicsEnsemble, data: Batch) -> float:
    """Return the held-out error over the spread of the state's change, for the median state that moves."""
    spread = (data.x_next - data.x).std(0)
    shares = (model.held_out_error / spread)[spread > 1e-3 * model.dynamics.scale]
    return float(shares.median()) if len(shares) else 0.0


@torch.no_grad()
def fit_experience(
    data: Batch,
    updates: int,
    generator: torch.Generator,
    start: DynamicsEnsemble | None = None,
    *,
    in_blocks: bool = False,
) -> DynamicsEnsemble:
    """Return a float64 model of checked float64 data, from random weights or from those of `start`.

    Args:
        in_blocks: whether to hold out consecutive rows. In a time series, a row's neighbours give it away.
    """
    m = data.x.shape[1]
    model = (DynamicsEnsemble(m, data.u.shape[1]) if start is None else copy.deepcopy(start)).double()
    dynamics, reward, termination = model.dynamics, model.reward, model.termination
    if start is None:
        for part in (dynamics, reward, termination):
            part.randomise(generator)
    z = data.z
    dynamics.scale_inputs(z)
    reward.scale_inputs(z)
    inputs = dynamics.standardise(z)[0]
    descend = partial(_descend, updates=updates, generator=generator, in_blocks=in_blocks)

    change = data.x_next - data.x
    dynamics.scale.copy_(change.abs().mean(0))
    error = descend(dynamics, inputs, (change / dynamics.scale).nan_to_num(0), _DYNAMICS_SPARSITY)
    dynamics.error.copy_(dynamics.scale * error)

    # What an ending pays is often far from the other rewards, so it goes into the ending's cost.
    ended = data.terminated & ~data.terminated.all()
    earned = data.reward[~ended, None]
    reward.offset.copy_(earned.mean())
    reward.scale.copy_((earned - reward.offset).abs().mean())
    if reward.scale > 0:
        error = descend(reward, inputs[~ended], (earned - reward.offset) / reward.scale, _OUTCOME_SPARSITY)
        reward.error.copy_(reward.scale * error)
    if ended.any():
        loss = binary_cross_entropy_with_logits
        reached = dynamics.standardise(torch.cat([data.x_next, data.u], 1))[0, :, :m]
        descend(termination, reached, ended[:, None], _OUTCOME_SPARSITY, loss, updates=updates // 2)
        forfeit = _FORFEITED_STEPS * earned.quantile(_GOOD_QUANTILE) - data.reward[ended].mean()
        model.penalty.forfeit.copy_(forfeit)
        _fit_penalty(model, z, ended)
    return model


def _fit_penalty(model: DynamicsEnsemble, z: Tensor, ended: Tensor) -> None:
    """Spread the mean cost of the endings over a quadratic around the usual state and action.

    The risk of an ending is flat far from it, and so gives a plan no gradient. This term does. It fades as
    endings grow rare, and is 0 where they are welcome.
    """
    penalty = model.penalty
    penalty.centre.copy_(z[~ended].median(0).values)
    squares = (z - penalty.centre).square()
    weights = torch.where(model.dynamics.precision > 0, 1 / (squares[ended].mean(0) + squares.mean(0)), 0)
    penalty.weights.copy_(penalty.forfeit.clamp(min=0) * ended.double().mean() * weights / len(weights))
    maps = model.jacobians(penalty.centre)
    P = torch.zeros_like(penalty.P)
    for _ in range(_RICCATI_ITERATIONS):
        theta = backup(P, maps, penalty.weights.diag(), _DISCOUNT)
        if (K := greedy_gain(theta, model.state_dim)) is None:
            break
        P = state_value(theta, K)
    penalty.P.copy_(P)


def _descend(
    networks: Networks,
    inputs: Tensor,
    targets: Tensor,
    sparsity: float,
    loss: Callable[[Tensor, Tensor], Tensor] = _ROBUST_LOSS,
    *,
    updates: int,
    generator: torch.Generator,
    in_blocks: bool,
) -> Tensor:
    """Train the networks in float32, and return each output's root mean square error on held-out rows."""
    inputs, targets = inputs.float(), targets.float()
    if in_blocks:
        folds = torch.tensor(_BLOCK_FOLDS)[torch.arange(len(inputs)) * _FOLDS // len(inputs)]
    else:
        # A row keeps its fold as more rows come, and no period in the data lines up with the folds.
        folds = (torch.arange(len(inputs), dtype=torch.float64) * _GOLDEN % 1 * _FOLDS).long()
    held = folds == torch.arange(networks.members)[:, None]
    used = [(~mask).nonzero()[:, 0] for mask in held]
    picks = [rows[torch.randint(len(rows), (updates, _BATCH), generator=generator)] for rows in used]
    trained = copy.deepcopy(networks).float()
    parameters = trained.parameters()
    optimiser = torch.optim.AdamW(parameters, betas=(0.9, 0.99), weight_decay=_WEIGHT_DECAY, fused=True)
    for update, rows in enumerate(torch.stack(picks, 1)):
        report(f"fitting the model {update / updates:.0%}")
        optimiser.param_groups[0]["lr"] = _RATE * min(1, 1.5 * (1 - update / updates))
        with torch.enable_grad():
            (loss(trained(inputs[rows]), targets[rows]) + sparsity * trained.group_lasso()).backward()
        optimiser.step()
        optimiser.zero_grad()
    errors = [trained(inputs[None, mask])[member] - targets[mask] for member, mask in enumerate(held)]
    networks.load_state_dict(dict(trained.named_parameters()), strict=False)
    return torch.cat(errors).square().mean(0).sqrt()
