"""Search a family of controllers for the best in the step test, among those with margin and little noise.

The PIDs are one such family, for a rig that can run nothing else.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tsallis_torch.design.law import Law, frequencies, loop_gain, nyquist_distance, resolvent
from tsallis_torch.design.step_test import StepTest

# A margin is one over the peak sensitivity. The late one is that with every action a step late.
SAFE_MARGIN = 0.5
THIN_LATE_MARGIN = 0.2
_AMPLE_MARGIN = 0.52
# The search's frequencies are few, and may miss a peak by this much.
_SLACK = 0.005
# Chatter is the RMS move of an action due to noise. Its limits: of the action's spread, and its rate limit.
_CHATTER = 0.2
_CHATTER_OF_RATE = 0.5
# However quiet the log, chatter is judged with sensor noise of this share of each output's spread.
LEAST_NOISE = 0.002
# Accept twice the actuator noise only for 4% less tracking error.
_CHATTER_WEIGHT = 0.06
# Beyond this, each point of overshoot counts as 2% more error.
_FREE_OVERSHOOT = 0.1
_LEAST_GAIN_OF_A_LAG = 0.1  # A setpoint filter must lower the log of the error by this much.
_GRID_REFINEMENTS = 3
_MOST_RECHECKED = 12
# A PID's derivative time over the time constant of its filter. A noisy sensor needs the smaller one.
_FILTER_RATIOS = (2, 10)


class Candidate(NamedTuple):
    """A law at a point of its family, and what the frequency domain shows of it.

    Attributes:
        margins: as logged, and the lesser of that and the late one. Above `_AMPLE_MARGIN` they may be bounds.
        chatter: as a share of what is allowed.
        noise: the variance of each output.
    """

    point: Any
    law: Law
    margins: np.ndarray
    chatter: float
    noise: np.ndarray


class Judge:
    """Screens laws in the frequency domain, where that is cheap, and then runs the step test."""

    def __init__(self, test: StepTest, settling: int | None = None) -> None:
        problem, model = test.problem, test.problem.model
        self.test = test
        self.model = model
        self.settling = settling
        self.angles = frequencies(120 + 4 * len(model.A), model.A, model.predictor)
        shocks = model.C @ resolvent(model.A, np.hstack([problem.actuation, model.K]), self.angles)
        self.plant, noise = np.split(shocks, [len(problem.R)], -1)
        self._innovation = np.linalg.cholesky(problem.covariance)
        self._noise = (noise + np.eye(len(model.C))) @ self._innovation

    def screen(self, laws: dict[Any, Law]) -> list[Candidate]:
        """Return the law at each point as a candidate. This does not tell whether a loop is stable."""
        responses = np.array([law.response(self.angles, len(self.model.C)) for law in laws.values()])
        lag = np.exp(-1j * self.angles)[:, None, None]
        loop = loop_gain(responses, self.plant)
        effort = np.linalg.solve(np.eye(responses.shape[-2]) - responses @ self.plant, responses)
        actions = effort @ self._noise
        # The last innovation is left out: no controller can answer it, and it may be the sensor's alone.
        outputs = self.plant @ actions + self._noise - self._innovation
        moves = self._variance((1 - lag) * actions) + self._variance((1 - lag) * LEAST_NOISE * effort)
        allowed = np.minimum(_CHATTER, _CHATTER_OF_RATE * self.test.limits.rate)
        chatter = (np.sqrt(moves) / allowed).max(1)
        margin, late_margin = nyquist_distance(np.array([loop, lag * loop]), _AMPLE_MARGIN)
        margins = np.column_stack([margin, np.minimum(margin, late_margin)])
        return list(map(Candidate, laws, laws.values(), margins, chatter, self._variance(outputs)))

    def search(self, family: Callable, axes: list, handicap: Callable = lambda point: 0) -> list[Candidate]:
        """Search a grid, and then ever finer ones around its best point. Return the finalists, best first.

        `family` takes a point to its law, or to None. `handicap` takes it to an addition to the log of its
        error. An axis of integers is not refined.
        """
        spacing = np.array([np.ptp(axis[:2]) * (axis.dtype.kind == "f") for axis in axes])
        moves = np.array(list(itertools.product(range(-2, 3), repeat=len(axes))))
        points = np.array(list(itertools.product(*axes)), float)
        finalists: list[Candidate] = []
        passes = None
        for zoom in range(1, _GRID_REFINEMENTS + 2):
            laws = {tuple(point): law for point in points.round(9) if (law := family(point))}
            candidates = self.screen(laws) if laws else []
            passes = passes or self._acceptance_test(candidates)
            if not (ranked := self._rank(list(filter(passes, candidates)), handicap)):
                break
            finalists = ranked + finalists
            points = np.unique(ranked[0].point + spacing / 2**zoom * moves, axis=0)
        confirmed = (at for at, best in enumerate(finalists[:_MOST_RECHECKED]) if self._confirms(best))
        return finalists[next(confirmed, 0) :]

    def smoothed(self, law: Law) -> Law:
        """Return the law with a lag on its setpoint, if that lowers the error or comes nearer `settling`."""
        lags = np.geomspace(0.02, 0.34, 13) * self.settling if self.settling else np.geomspace(1, 64, 13)
        laws = [law.with_setpoint_lag(lag, len(self.model.C)) for lag in [0, *lags]]
        scores = self._scores(laws, None)
        return laws[scores.argmin()] if scores.min() < scores[0] - _LEAST_GAIN_OF_A_LAG else law

    def _acceptance_test(self, first: list[Candidate]) -> Callable[[Candidate], bool]:
        """Return the test that a candidate must pass, given what the first grid shows to be possible.

        If no candidate meets the margin or the limit on chatter, that bound is relaxed to near the best.
        """
        for late in (1, 0):
            by_margin = sorted(first, key=lambda candidate: -candidate.margins[late])
            stable = (each for each in by_margin if each.law.stabilises(self.model, late=bool(late)))
            if safest := next(stable, None):
                break
        else:
            return lambda candidate: False
        least = SAFE_MARGIN + _SLACK if safest.margins[late] > _AMPLE_MARGIN else 0.85 * safest.margins[late]
        most = max(1, 1.5 * min(each.chatter for each in first if each.margins[late] >= least))
        return lambda candidate: candidate.margins[late] >= least and candidate.chatter <= most

    def _rank(self, candidates: list[Candidate], handicap: Callable) -> list[Candidate]:
        """Run the step test on the candidates, and list them from the best that is stable."""
        if not candidates:
            return []
        points, laws, _, chatter, noise = zip(*candidates, strict=True)
        scores = self._scores(laws, np.array(noise))
        scores += list(map(handicap, points)) + _CHATTER_WEIGHT * np.log(np.array(chatter) + 0.005)
        ranked = (candidates[at] for at in np.argsort(scores))
        return list(itertools.dropwhile(lambda candidate: not candidate.law.stabilises(self.model), ranked))

    def _scores(self, laws: Sequence[Law], noise: np.ndarray | None) -> np.ndarray:
        """Return the log of each law's error or, with `settling`, how far it is from taking that long."""
        responses = self.test.run(laws, at_least=2 * (self.settling or 0))
        errors = np.log(self.test.error(responses, noise))
        if not self.settling:
            return errors + 2 * (responses.overshoot - _FREE_OVERSHOOT).clip(0, 1)
        steps = np.clip([responses.settling, responses.recovery], 1, 2 * len(responses.outputs))
        settled, recovered = np.log(steps / self.settling)
        recovered *= self.test.integral
        # Settling late costs far more than settling early. The error and the overshoot break ties.
        miss = np.where(settled > 0, 10 + 3 * settled, -settled) + np.maximum(recovered, -recovered / 2)
        return miss + errors / 4 + 5 * responses.overshoot

    def _confirms(self, finalist: Candidate) -> bool:
        """Return whether a finer grid of frequencies finds the margins that the screening did."""
        return finalist.law.margins(self.model).min() >= min(SAFE_MARGIN, finalist.margins[1] - _SLACK)

    def _variance(self, responses: np.ndarray) -> np.ndarray:
        return np.trapezoid(np.square(abs(responses)).sum(-1), self.angles, axis=1) / np.pi


class PID(NamedTuple):
    """The gains of u = kp e + ki sum(e) - kd (the change in the filtered y), where e = setpoint - y.

    Time is in steps. The sum includes this step's e, and the filter is f += (y - f) / (1 + filter_steps).
    `error_ratio` is this PID's error in the step test, over that of the fitted controller.
    """

    kp: float
    ki: float
    kd: float
    filter_steps: float
    error_ratio: float


def best_pid(test: StepTest, law: Law, settling: int | None, unit: float) -> PID | None:
    """Return the PID for a single loop, or None if none is stable. `unit` scales gains to the user's."""
    A, B, C = test.problem.model.A, test.problem.actuation, test.problem.model.C
    if (len(C), B.shape[1]) != (1, 1):
        return None
    judge = Judge(test, settling)
    # Integral action is stable with one sign only, whether or not the plant is.
    sign = np.linalg.slogdet(np.block([[np.eye(len(A)) - A, B], [-C, 0]])).sign
    size = abs(judge.plant[judge.angles > 1e-3]).clip(1e-4, 1e4)
    axes = [
        np.linspace(np.log(0.03 / size.max()), -np.log(size.min()), 12),
        np.linspace(np.log(0.5), np.log(3000), 8) if test.integral else np.zeros(1),
        np.linspace(np.log(0.1), np.log(200), 5),
        np.array(_FILTER_RATIOS),
    ]

    def gains(point: np.ndarray) -> tuple[float, float, float, float]:
        """Return kp, ki, kd and the filter's steps, from [log |kp|, log Ti, log Td, the filter's ratio]."""
        size, integral_time, derivative_time = np.exp(point[:3])
        kp = sign * size
        return kp, test.integral * kp / integral_time, kp * derivative_time, derivative_time / point[3]

    if not (finalists := judge.search(lambda point: _pid_law(*gains(point), test), axes)):
        return None
    # Compare the two with noise, over the time that the slower needs.
    both = *judge.screen({None: law}), finalists[0]
    steps = max(len(test.run([each.law]).outputs) for each in both)
    ours, theirs = (test.error(test.run([each.law], at_least=steps), each.noise[None])[0] for each in both)
    kp, ki, kd, filter_steps = map(float, gains(finalists[0].point))
    return PID(unit * kp, unit * ki, unit * kd, filter_steps, error_ratio=float(theirs / ours))


def _pid_law(kp: float, ki: float, kd: float, filter_steps: float, test: StepTest) -> Law:
    """Return a PID whose state is [the integral; the filtered y]. The integral tracks a limited action."""
    integral, filtered, y, setpoint = np.eye(3 + test.problem.model.B.shape[1])[:4]
    change = (y - filtered) / (1 + filter_steps)
    unlimited = integral + (kp + ki) * (setpoint - y) - kd * change
    tracking = min(ki / kp, 1)
    summed = test.integral * integral + ki * (setpoint - y) - tracking * unlimited
    advance, actuation = np.array([summed, filtered + change]), np.array([[tracking], [0]])
    return Law(np.zeros((1, 1)), np.zeros((1, len(y))), unlimited[None], advance, actuation)
