"""The test that judges a controller: steps of the setpoint and of a load, on the model and within the limits.

It takes many controllers at once. Everything is in standard units, from the operating point.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from tsallis_torch.design.law import DesignProblem, Law, steady_state
from tsallis_torch.design.request import ActionLimits, ControllerRequest
from tsallis_torch.identification.model import radius

LONGEST_TEST = 10_000
# An output has settled within this share of the step, and has recovered within this share of its peak.
_SETTLED = 0.05
_RECOVERED = 0.1
# Sizes, as multiples of the spread in the log. An unstable plant is logged in a narrow range.
_LOAD = 0.7
_HARD_STEP = 3.0
_HARD_STEP_IF_UNSTABLE = 20.0
# A hard case's actions are this much stronger, and later by a step and this share of the dead time.
_HARD_STRENGTH = 1.4
_HARD_DELAY = 0.2
# The share of the room within the limits that holding a setpoint, or a load, may take.
_ROOM = 0.7
# The cost of moving an action by its spread. It prevents huge moves where there are no limits.
_MOVE_COST = 0.02
# A floor on the error under loads, as a share of the error after setpoint steps.
_NEGLIGIBLE = 0.1
# A run ends once the transient takes at most this share of it.
_TRANSIENT = 0.6
# Noise stays for good while steps and loads are rare, so it counts for more than the length of a run.
_NOISE_WEIGHT = 3.0
_RUNAWAY = 1e3
_MOST_VALUES = 4_000_000


class StepResponses(NamedTuple):
    """Outputs and actions, (time, law, case, column), and the steps to settle, (law, case), or infinity.

    The other figures are each law's worst on the model itself.
    """

    outputs: np.ndarray
    actions: np.ndarray
    steps: np.ndarray
    settling: np.ndarray
    recovery: np.ndarray
    overshoot: np.ndarray


@dataclass(frozen=True)
class StepTest:
    """Cases to run, a row each: steps of the setpoint, a load on each input, and perhaps both again, harder.

    Attributes:
        centre: the actions that the test starts from. They are 0 unless that is at a limit, or beyond one.
        stepped: the output that each step is for. One with no weight, or out of reach, has none.
        targets: where the outputs should end: the nearest to the setpoint that the inputs can hold.
        integral: whether a load can be expected to go away.
        lateness: the steps by which the actions of a hard case are late.
    """

    problem: DesignProblem
    limits: ActionLimits
    centre: np.ndarray
    stepped: np.ndarray
    setpoints: np.ndarray
    loads: np.ndarray
    targets: np.ndarray
    integral: bool
    lateness: int = 1

    @classmethod
    def of(cls, problem: DesignProblem, request: ControllerRequest) -> Self:
        """Return steps of each output's spread in the log, or smaller ones if the limits cannot hold that."""
        p, n = len(problem.Q), len(problem.R)
        rest, size = request.operating_point(problem)[1], request.record.spread[request.record.inputs]
        low, high = (request.limits.low - rest) / size, (request.limits.high - rest) / size
        inset = np.minimum(1, (high - low) / 4)
        centre = np.clip(0, low + inset, high - inset)
        limits = ActionLimits(low - centre, high - centre, request.limits.rate / size)
        reached, actions = _unit_steps(problem)
        weighed = problem.Q.diagonal() > 0
        stepped = np.flatnonzero(weighed & (reached.diagonal() >= 0.1 * reached.diagonal()[weighed].max()))
        steps = np.eye(p)[stepped] * _fitting(actions[stepped], 1.0, limits)[:, None]
        setpoints = np.vstack([steps, np.zeros((n, p))])
        loads = np.vstack([np.zeros((len(steps), n)), np.diag(_fitting(-np.eye(n), _LOAD, limits))])
        return cls(problem, limits, centre, stepped, setpoints, loads, setpoints @ reached, request.integral)

    def harder(self, dead_time: int) -> Self:
        """Return the test with each case run again, with larger steps and on a later and stronger plant.

        A loop that behaves on its model may swing for good under any of those.
        """
        reached, actions = _unit_steps(self.problem)
        size = _HARD_STEP_IF_UNSTABLE if radius(self.problem.model.A) > 1.005 else _HARD_STEP
        larger = np.zeros_like(self.setpoints)
        larger[range(len(self.stepped)), self.stepped] = _fitting(actions[self.stepped], size, self.limits)
        setpoints = np.vstack([self.setpoints, larger])
        return replace(
            self,
            setpoints=setpoints,
            loads=np.tile(self.loads, (2, 1)),
            targets=setpoints @ reached,
            lateness=1 + round(_HARD_DELAY * dead_time),
        )

    def run(self, laws: Sequence[Law], *, at_least: int = 0) -> StepResponses:
        """Simulate laws of one size until the one with the least error has settled in the usual cases."""
        model, (low, high, rate) = self.problem.model, self.limits
        count, size, p = len(laws), len(laws[0].advance), len(model.C)
        both = np.array([np.vstack([law.advance, law.action])[:, : size + 2 * p].T for law in laws])
        actuation = np.array([law.actuation for law in laws])
        usual = len(self.stepped) + len(low)  # The steps and then the loads, on the model itself.
        hard = np.arange(len(self.loads))[:, None] >= usual
        v = np.zeros((count, len(self.loads), size + 2 * p))
        v[..., size + p :] = self.setpoints
        x = np.zeros((count * len(self.loads), len(model.A)))
        u = np.zeros((count, *self.loads.shape))
        queue = deque([u] * self.lateness)
        slews = np.isfinite(rate).any()
        outputs: list[np.ndarray] = []
        actions = []
        longest = min(LONGEST_TEST, _MOST_VALUES // (u.size + p * len(x)) + 1)
        length = min(max(at_least, 48 + 2 * len(model.A)), longest)
        while True:
            with np.errstate(all="ignore"):  # Some of the loops may run away.
                while len(outputs) < length:
                    v[..., size : size + p] = y = (x @ model.C.T).reshape(count, -1, p)
                    result = v @ both
                    unlimited = result[..., size:]
                    if slews:
                        unlimited = np.minimum(np.maximum(unlimited, u - rate), u + rate)
                    u = np.minimum(np.maximum(unlimited, low), high)
                    v[..., :size] = result[..., :size] + u @ actuation.mT
                    queue.append(u)
                    arriving = np.where(hard, _HARD_STRENGTH * queue.popleft(), u) + self.loads
                    x = x @ model.A.T + np.dot(arriving.reshape(len(x), -1), self.problem.actuation.T)
                    outputs.append(y)
                    actions.append(u)
            responses = self._measure(np.array(outputs), np.array(actions))
            best = self.error(responses).argmin()
            bounded = abs(responses.outputs[-1, best]).max(-1) < _RUNAWAY
            waiting = bounded & (responses.steps[best] > _TRANSIENT * length)
            waiting[len(self.stepped) :] &= self.integral
            if length == longest or not waiting[:usual].any():
                return responses
            length = min(3 * length // 2, longest)

    def error(self, responses: StepResponses, noise: np.ndarray | None = None) -> np.ndarray:
        """Return each law's summed absolute error, with noise of these variances, (laws, p), on the outputs.

        It is the geometric mean of the steps' and the loads', so that neither drowns the other.
        """
        sizes = abs(self.setpoints).max(1).clip(1)
        is_load = self.loads.any(1)
        # Cap the error of a diverging step, so that the rate of divergence does not decide the ranking.
        cap = np.where(is_load, np.inf, 2 * sizes)[:, None]
        errors = np.minimum(abs(responses.outputs - self.targets), cap)
        if noise is not None:  # Near the mean of |error + noise|, and equal to it where either one dominates.
            errors = np.sqrt(np.square(errors) + 2 / np.pi * _NOISE_WEIGHT**2 * noise[:, None])
        moves = abs(np.diff(responses.actions, axis=0, prepend=0)).sum((0, -1))
        totals = (errors.sum(0) @ self._weights + _MOVE_COST * moves) / sizes
        steps, loads = totals[:, ~is_load].mean(1), totals[:, is_load].mean(1)
        return np.sqrt(steps * (loads + _NEGLIGIBLE * steps)) + 1e-300

    @property
    def _weights(self) -> np.ndarray:
        """How much a unit of each output's error counts."""
        costs = self.problem.Q.diagonal().clip(0)
        return np.sqrt(costs / costs.max())

    def _measure(self, outputs: np.ndarray, actions: np.ndarray) -> StepResponses:
        outputs, actions = (np.fmax(np.fmin(rows, _RUNAWAY), -_RUNAWAY) for rows in (outputs, actions))
        cases, own = np.arange(len(self.loads)), abs(self.setpoints).argmax(1)
        wanted = self.targets[cases, own]
        moved = outputs[..., cases, own] - wanted
        is_load = self.loads.any(1)
        # A load is judged on the outputs that the inputs hold, and a step on its own output.
        distance = np.where(is_load, (abs(outputs) * self._weights)[..., self.stepped].max(-1), abs(moved))
        band = np.where(is_load, _RECOVERED * distance.max(0), _SETTLED * abs(wanted))
        outside = (distance > band + 1e-12)[::-1]
        steps = np.where(outside[0], np.inf, (len(outputs) - outside.argmax(0)) * outside.any(0))
        usual = np.arange(len(self.stepped))
        peaks = (outputs[..., usual, self.stepped] / self.setpoints[usual, self.stepped]).max((0, 2))
        settling, recovery = steps[:, usual].max(1), steps[:, is_load][:, : len(self.problem.R)].max(1)
        return StepResponses(outputs, actions, steps, settling, recovery, overshoot=(peaks - 1).clip(0))


def _unit_steps(problem: DesignProblem) -> tuple[np.ndarray, np.ndarray]:
    """Return, with a row for a unit step in each setpoint, the outputs and the actions at rest."""
    model = problem.model
    x, u = steady_state(problem, np.zeros(model.C.T.shape), np.eye(len(model.C)))
    return (model.C @ x).T, u.T


def _fitting(actions: np.ndarray, size: float, limits: ActionLimits) -> np.ndarray:
    """Return each row of steady actions' largest multiple, from -size to size, within the limits."""

    def largest(actions: np.ndarray) -> np.ndarray:
        room = np.where(actions > 0, limits.high, -limits.low)
        return (_ROOM * room / abs(actions).clip(1e-100)).min(1, initial=size)

    up, down = largest(actions), largest(-actions)
    return np.where(down > 1.5 * up, -down, up)
