"""Test a log against the assumption that x+ depends on x and u alone, linearly, and say what is wrong.

It finds each transition's past, tests whether that or a constant predicts what x and u leave over, measures
whether the misfit moves the optimal action, and names its simplest cause.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from tsallis_torch._common.messages import counted
from tsallis_torch._common.progress import report
from tsallis_torch.control import solve_riccati
from tsallis_torch.learning.sources import Log

# How far back to look: at most this many steps, and this many past actions' entries in all.
_STEPS = 16
_ENTRIES = 32
# Beyond this many states, one step of past states is all that is worth the time.
_MANY_STATES = 32
# The chance that one test fires on a sound log.
_FALSE_ALARMS = 2e-4
# Below this share of a column's sum of squares, what is left of it may be the round-off of float32.
_ROUNDOFF = 1e-13
# A constant never dies out, so its cost is finite only under a discount.
_LARGEST_GAMMA = 0.995
# A misfit that moves the optimal action by less than this share is harmless, however significant it is.
# A constant gets more room, since any curvature of the system leaves one.
_HARMLESS = 0.02
_HARMLESS_OFFSET = 0.04
# So is a past that predicts less than this share of every state's step. In a log with little noise, a slight
# curvature does that, and a model fitted to it would have dynamics that the system lacks.
_FAINT = 0.02
# A cause is named if it leaves at most this share of what the whole past predicts.
_UNEXPLAINED = 0.15

_OFFSET = "an offset (the system does not rest at x = 0 under u = 0)"
_HIDDEN = "a hidden state (earlier rows predict the next state beyond what x and u do)"
_SENSOR = "sensor noise (each jump in x is partly taken back at the next step)"


class LaggedRows(NamedTuple):
    """Transitions with their past, one a row. A row's entries are all multiplied by its weight, `one`.

    Attributes:
        states: the states one step back and, if known, two.
        actions: the actions one step back, two, and so on.
    """

    one: Tensor
    x: Tensor
    u: Tensor
    x_next: Tensor
    states: list[Tensor]
    actions: list[Tensor]


@torch.no_grad()
def diagnose(log: Log, H: Tensor, gamma: float) -> str | None:
    """Return a warning if the log has a fault that biases the gain for the cost z'Hz, or else None."""
    report("checking the assumptions")
    # A longer log gives more rows, so that it shows fainter faults, up to a table of a million entries.
    count = max(min(max(len(log.x) // 20, 4096), 2**20 // len(H)), 7 * len(H))
    rows = distinct_rows(log, log.order[:count])
    chain = ancestors(log, rows)
    data = history(log, chain)
    if not (steps := _steps_that_predict(data)) or _is_faint(data, steps):
        steps = 0
        data = history(log, [rows]) if len(chain) > 1 else data
    offset = _has_offset(data)
    change = action_change(data, H, gamma, offset=offset, steps=steps) if offset or steps else 0
    if change < (_HARMLESS_OFFSET if offset else _HARMLESS):
        return None
    faults = [_OFFSET] * offset
    # Beside an offset, the past may be no more than a trace of noise on the sensors.
    if steps and (
        not offset or action_change(_centred(data), H, gamma, offset=False, steps=steps) > _HARMLESS
    ):
        faults.append(_cause(data))
    size = f"by about {change:.0%}" if change < 1 else "by more than its own size"
    return (
        f"The log shows {' and '.join(faults)}. This fit ignores that, so its gain is biased and may be "
        f"unstable, whatever its standard errors and radius say: the best action differs {size}. "
        "Use fit_controller (problem=series in the training program), which allows for an offset, hidden "
        "states, delay and sensor noise."
    )


def _present(data: LaggedRows) -> Tensor:
    """Return an orthonormal basis of the constant, x and u."""
    return extended(data.one / data.one.norm(), data.x, data.u)


def _centred(data: LaggedRows) -> LaggedRows:
    unit = data.one / data.one.norm()

    def centre(columns: Tensor) -> Tensor:
        return columns - unit @ (unit.T @ columns)

    x, u, x_next = map(centre, (data.x, data.u, data.x_next))
    return LaggedRows(data.one, x, u, x_next, [*map(centre, data.states)], [*map(centre, data.actions)])


def _steps_that_predict(data: LaggedRows) -> int:
    """Return how many steps back the past still predicts the next state; 0 if it does not."""
    if not data.actions:
        return 0
    basis = _present(data)
    n = data.u.shape[1]
    residual = beyond(data.x_next, basis)
    late = significant(beyond(torch.cat(data.actions, 1), basis), residual, basis).nonzero()
    if len(late):
        return int(late.max()) // n + 1
    # The last step's residual adds nothing to the span, but it concentrates a weak signal in few scores.
    last = torch.cat([data.states[0], data.actions[0]], 1)
    surprise = beyond(data.x, extended(basis[:, :1], last))
    candidates = torch.cat([beyond(last, basis), beyond(surprise, basis)], 1)
    return int(significant(candidates, residual, basis).any())


def _is_faint(data: LaggedRows, steps: int) -> bool:
    past = beyond(torch.cat([data.states[0], *data.actions[:steps]], 1), _present(data))
    moves = data.x_next - data.x
    return bool(((past.T @ moves).norm(dim=0) <= _FAINT * moves.norm(dim=0)).all())


def _has_offset(data: LaggedRows) -> bool:
    basis = extended(data.x[:, :0], data.x, data.u, *data.states, *data.actions)
    return bool(significant(beyond(data.one, basis), beyond(data.x_next, basis), basis).any())


def _cause(data: LaggedRows) -> str:
    """Name the simplest fault that accounts for nearly all that the past predicts."""
    basis = _present(data)
    past = torch.cat([*data.states, *data.actions], 1)
    residual = beyond(data.x_next, basis)
    rows = len(past)

    def predicted(columns: Tensor) -> float:
        """Return the sum of the squared canonical correlations with the residual, less what chance gives."""
        fresh = beyond(columns, basis)
        by_chance = fresh.square().sum() * residual.square().sum() / rows
        return float((fresh.T @ residual).square().sum() - by_chance)

    by_delay, delay = max((predicted(u), step) for step, u in enumerate(data.actions, 1))
    # Under sensor noise the past matters only as a second reading of x, which takes a positive weight.
    earlier = extended(basis[:, :1], past)
    reading = earlier @ (earlier.T @ data.x)
    now, before = coefficients(data.x_next, torch.cat([data.x, data.u, data.one], 1), reading)
    weights = torch.linalg.solve_ex(now[: len(before)] + before, before).result
    by_sensor = predicted(reading) if weights.trace() > 0 else -math.inf

    chance = 3 * math.sqrt(2 * past.shape[1] * residual.shape[1]) / rows
    steps = counted(delay, "step")
    if max(by_delay, by_sensor) >= (1 - _UNEXPLAINED) * predicted(past) - chance:
        return _SENSOR if by_sensor > by_delay else f"a delay (an action takes effect {steps} late)"
    # An action with no effect at once may also act through a hidden state.
    without_u = extended(earlier, data.x)
    if not significant(beyond(data.u, without_u), beyond(data.x_next, without_u), without_u).all():
        return f"{_HIDDEN}, or a delay"
    return _HIDDEN


def action_change(data: LaggedRows, H: Tensor, gamma: float, *, offset: bool, steps: int) -> float:
    """Return how far the optimal action moves on the logged rows, as a share of its standard deviation.

    It compares the linear model of x+ from x and u with one that also has a constant, if `offset`, and the
    last state and the last `steps` actions, if `steps` is not 0. It is infinite if either has no optimum.
    """
    m, n = data.x.shape[1], data.u.shape[1]
    z = torch.cat([data.x, data.u], 1)
    past = [data.states[0], *data.actions[:steps]] if steps else []
    extra = torch.cat([*past, *[data.one] * offset], 1)
    now, before = coefficients(data.x_next, z, extra)
    plain = torch.cat(coefficients(data.x_next, data.x, data.u)).T

    # The richer model's state is [x; extra]. Its rows below x+ hand each past value one step further back.
    size = m + extra.shape[1]
    rich = z.new_zeros(size, size + n)
    rich[:m] = torch.cat([now[:m], before, now[m:]]).T
    sources = [*range(m), *range(size, size + n), *range(2 * m, 2 * m + n * (steps - 1))] if steps else []
    rich[range(m, size), sources + [size - 1] * offset] = 1
    try:
        (old, _), (new, weight) = (
            _optimal_actions(F, states, data.u, H, min(gamma, _LARGEST_GAMMA))
            for F, states in ((plain, data.x), (rich, torch.cat([data.x, extra], 1)))
        )
    except ValueError:
        return math.inf
    change = new - old
    spread = old - data.one * (data.one.T @ old) / data.one.square().sum()
    moved, usual = ((actions @ weight * actions).sum().abs() for actions in (change, spread))
    return math.sqrt(moved / (usual + 1e-300))


def _optimal_actions(F: Tensor, states: Tensor, u: Tensor, H: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """Return the optimal action in each state under s+ = F [s; u], and the cost of straying from it."""
    size = len(F)
    n = u.shape[1]
    m = len(H) - n
    units = torch.cat([states, u], 1).square().mean(0).sqrt().clamp(min=1e-150)
    cost = torch.block_diag(H[:m, :m], H.new_zeros(size - m, size - m), H[m:, m:]) * units.outer(units)
    # With a little cost on everything, a singular R or an unseen mode still has one optimum.
    cost.diagonal().add_(1e-9 * cost.diagonal().max())
    A, B = (F * units / units[:size, None]).tensor_split([size], 1)
    solution = solve_riccati(A, B, cost[:size, :size], cost[size:, size:], gamma=gamma)
    actions = -(states / units[:size]) @ solution.K.T * units[size:]
    return actions, solution.theta[size:, size:] / units[size:].outer(units[size:])


def distinct_rows(log: Log, rows: Tensor) -> Tensor:
    """Return these rows without repeats of a transition, which would count its noise as evidence twice."""
    keys, order = _keys(torch.cat([table[rows] for table in (log.x, log.u, log.x_next)], 1)).sort()
    return rows[order[keys != keys.roll(1).index_fill(0, order.new_zeros(1), int(keys[0]) ^ 1)]]


def ancestors(log: Log, rows: Tensor) -> list[Tensor]:
    """Return those of the rows that have a past, then the rows one step before them, and so on.

    The log may hold many episodes, interleaved or shuffled. The chain goes back as far as it can while it
    keeps half of the rows that have any past, and enough to fit on.
    """
    m, n = log.x.shape[1], log.u.shape[1]
    previous = _predecessors(log)
    chain = [rows]
    least = 0
    for step in range(1, min(_STEPS, max(_ENTRIES // n, 2)) + 1):
        before = previous[chain[-1]]
        count = int((known := before >= 0).sum())
        least = least or count // 2
        if count < max(least, 2 * (2 * m + n) + 6 * n * step):
            break
        chain = [*chain, before] if known.all() else [part[known] for part in (*chain, before)]
    return chain


def history(log: Log, chain: list[Tensor]) -> LaggedRows:
    """Return the first rows of `chain` with the others as their past, weighted so that none dominates."""
    x, u, x_next = (table[chain[0]].double() for table in (log.x, log.u, log.x_next))
    # The weight depends on z alone, so it leaves the noise with mean zero.
    z = torch.cat([x, u], 1).abs_()
    size = (z / _low_decile(z)).norm(dim=1, keepdim=True)
    one = 1 / size.hypot(3 * _low_decile(size))
    one /= one.max()
    states = [one * log.x[rows] for rows in chain[1 : 2 if x.shape[1] > _MANY_STATES else 3]]
    actions = [one * log.u[rows] for rows in chain[1:]]
    return LaggedRows(one, one * x, one * u, one * x_next, states, actions)


def _low_decile(sizes: Tensor) -> Tensor:
    """Return about the first decile of each column's nonzero entries, or 1 if there is none."""
    sample = sizes[:: max(len(sizes) // 256, 1)]
    return sample.masked_fill(sample == 0, torch.nan).nanquantile(0.1, dim=0).nan_to_num(1.0)


def _predecessors(log: Log) -> Tensor:
    """Return for each row the row whose x_next is its x, or -1. Of several, it is the latest before."""
    starts, ends = _keys(log.x), _keys(log.x_next)
    rows = torch.arange(len(starts), device=starts.device)
    follows = starts == ends.roll(1)
    if follows.sum() > 0.9 * len(rows):
        return torch.where(follows, rows - 1, -1)
    # Entry 2t is the start of row t, and 2t + 1 its end. Sorting puts equal states side by side, in order.
    keys, entries = torch.stack([starts, ends], 1).flatten().sort(stable=True)
    pairs = ((keys[1:] == keys[:-1]) & ((entries[1:] ^ entries[:-1]) & 1).bool()).nonzero()[:, 0]
    first = entries[pairs]
    second = entries[pairs + 1]
    previous = torch.full_like(rows, -1)
    # A later row can be the past only in a shuffled log. There, the state must be met nowhere else.
    padded = torch.cat([keys[:1] ^ 1, keys, keys[-1:] ^ 1])
    alone = (padded[pairs] != keys[pairs]) & (padded[pairs + 3] != keys[pairs])
    in_order = (first & 1).bool()
    backward = ~in_order & alone & (first // 2 != second // 2)
    previous[first[backward] // 2] = second[backward] // 2
    previous[second[in_order] // 2] = first[in_order] // 2
    return previous


def _keys(table: Tensor) -> Tensor:
    """Return a hash of each row at float32's precision, as one copy of a state may have been rounded."""
    factors = torch.randint(2**62, table.shape[1:], generator=torch.Generator().manual_seed(0))
    keys = []
    for piece in table.split(max(2**18 // table.shape[1], 1)):
        bits = (piece.double() + 0.0).view(torch.int64)  # Adding 0 turns -0 into 0.
        keys.append(bits.add_(2**28).bitwise_right_shift_(29).mul_(factors.to(bits.device)).sum(1))
    return torch.cat(keys)


def beyond(columns: Tensor, basis: Tensor) -> Tensor:
    """Return an orthonormal basis of what the columns add to `basis`, as near to the columns as can be.

    Here and below, columns may depend on each other exactly, as they do in a log with no noise.
    """
    rest = columns.addmm(basis, basis.T @ columns, alpha=-1)
    return rest @ _whitener(rest, columns)


def extended(basis: Tensor, *blocks: Tensor) -> Tensor:
    """Return an orthonormal basis that spans `basis` and the blocks of columns."""
    return torch.cat([basis, beyond(torch.cat(blocks, 1), basis)], 1)


def coefficients(target: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least-squares coefficients of both blocks. What either could explain goes to the first."""
    whitener = _whitener(first, first)
    basis = first @ whitener
    rest = second - basis @ (basis.T @ second)
    rest_whitener = _whitener(rest, second)
    extra = rest_whitener @ ((rest @ rest_whitener).T @ target)
    return whitener @ (basis.T @ (target - second @ extra)), extra


def significant(candidates: Tensor, residual: Tensor, basis: Tensor) -> Tensor:
    """Return for each candidate column whether it predicts the residual. Both lie `beyond` the basis.

    Each score is divided by its own root sum of squares (White, 1980), so the test keeps its level under
    noise that is heavy-tailed or grows with the state. Bonferroni's bound covers the number of scores.
    """
    scores = candidates.T @ residual / (candidates.square().T @ residual.square()).sqrt()
    shrinkage = math.sqrt(max(1 - basis.shape[1] / len(basis), 0))
    level = -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / scores.numel())
    return (shrinkage * scores.abs() > level).any(1)


def _whitener(columns: Tensor, originals: Tensor) -> Tensor:
    """Return T for which columns @ T is orthonormal, but for directions lost in the originals' round-off."""
    size = torch.linalg.vector_norm(originals, dim=0).clamp(min=1e-150)
    values, vectors = torch.linalg.eigh(columns.T @ columns / size / size[:, None])
    gains = torch.where(values > _ROUNDOFF * values[-1].clamp(min=1), values.rsqrt(), 0)
    return (vectors * gains) @ vectors.T / size[:, None]
