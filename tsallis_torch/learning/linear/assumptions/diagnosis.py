"""Decide whether a constant or the past predicts what x and u leave over, whether that matters, and why."""

import math

import torch
from torch import Tensor

from tsallis_torch._common.messages import counted
from tsallis_torch._common.progress import report
from tsallis_torch.learning.linear.assumptions.effect import action_change
from tsallis_torch.learning.linear.assumptions.history import LaggedRows, ancestors, distinct_rows, history
from tsallis_torch.learning.linear.assumptions.regression import beyond, coefficients, extended, significant
from tsallis_torch.learning.sources import Log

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


@torch.no_grad()
def diagnose(log: Log, H: Tensor, gamma: float) -> str | None:
    """Return a warning if the log has a fault that biases the gain for the cost z'Hz, or else None."""
    report("checking the assumptions")
    # A longer log gives more rows, so that it shows fainter faults, up to a table of a million entries.
    count = max(min(max(len(log.x) // 20, 4096), 2**20 // len(H)), 7 * len(H))
    rows = distinct_rows(log, log.sample(count))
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
    return LaggedRows(
        data.one, x, u, x_next, states=[*map(centre, data.states)], actions=[*map(centre, data.actions)]
    )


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
        return float(
            (fresh.T @ residual).square().sum() - fresh.square().sum() * residual.square().sum() / rows
        )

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
