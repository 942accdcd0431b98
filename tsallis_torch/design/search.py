"""Search a family of controllers for the best in the step test, among those with margin and little noise."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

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


class Candidates(NamedTuple):
    """Points of a family, their laws as one stack, and each one's frequency response from y to u.

    A `handicap` is added to the log of a candidate's error.
    """

    points: np.ndarray
    laws: Law
    responses: np.ndarray
    handicap: np.ndarray


class Screening(NamedTuple):
    """For each candidate: its margins, its chatter over what is allowed, and its outputs' variance.

    A margin above `_AMPLE_MARGIN` may be only a lower bound.
    """

    margin: np.ndarray
    late_margin: np.ndarray
    chatter: np.ndarray
    noise: np.ndarray

    def worst_margin(self, late: bool) -> np.ndarray:
        """Return the margin as logged or, if `late`, the lesser of that and the margin a step late."""
        return np.minimum(self.margin, self.late_margin) if late else self.margin


class Finalist(NamedTuple):
    """A candidate that passed the screening."""

    point: np.ndarray
    law: Law
    margin: float
    chatter: float


Family = Callable[[np.ndarray], Candidates | None]


class Judge:
    """Screens candidates in the frequency domain, where that is cheap, and then runs the step test."""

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

    def responses(self, laws: Sequence[Law]) -> np.ndarray:
        """Return each law's frequency response from y to u."""
        return np.array([law.response(self.angles, len(self.model.C)) for law in laws])

    def screen(self, responses: np.ndarray) -> Screening:
        """Judge a stack of frequency responses. An unstable loop is not told from a stable one here."""
        lag = np.exp(-1j * self.angles)[:, None, None]
        loop = loop_gain(responses, self.plant)
        effort = np.linalg.solve(np.eye(responses.shape[-2]) - responses @ self.plant, responses)
        actions = effort @ self._noise
        # The last innovation is left out: no controller can answer it, and it may be the sensor's alone.
        outputs = self.plant @ actions + self._noise - self._innovation
        moves = self._variance((1 - lag) * actions) + self._variance((1 - lag) * LEAST_NOISE * effort)
        allowed = np.minimum(_CHATTER, _CHATTER_OF_RATE * self.test.limits.rate)
        return Screening(
            margin=nyquist_distance(loop, _AMPLE_MARGIN),
            late_margin=nyquist_distance(lag * loop, _AMPLE_MARGIN),
            chatter=(np.sqrt(moves) / allowed).max(1),
            noise=self._variance(outputs),
        )

    def search(self, family: Family, axes: Sequence[np.ndarray]) -> list[Finalist]:
        """Search a grid, and then ever finer ones around its best point. Return the finalists, best first.

        An axis of integers is not refined.
        """
        spacing = np.array([np.ptp(axis[:2]) * (axis.dtype.kind == "f") for axis in axes])
        moves = np.array(list(itertools.product(range(-2, 3), repeat=len(axes))))
        points = np.array(list(itertools.product(*axes)), float)
        finalists: list[Finalist] = []
        passes = None
        for zoom in range(1, _GRID_REFINEMENTS + 2):
            if (candidates := family(points)) is None:
                break
            screening = self.screen(candidates.responses)
            passes = passes or self._acceptance_test(candidates.laws, screening)
            if not (ranked := self._rank(candidates, screening, np.flatnonzero(passes(screening)))):
                break
            finalists = ranked + finalists
            points = np.unique(ranked[0].point + spacing / 2**zoom * moves, axis=0)
        confirmed = (at for at, best in enumerate(finalists[:_MOST_RECHECKED]) if self._confirms(best))
        return finalists[next(confirmed, 0) :]

    def smoothed(self, law: Law) -> Law:
        """Return the law with a lag on its setpoint, if that lowers the error or comes nearer `settling`."""
        lags = np.geomspace(0.02, 0.34, 13) * self.settling if self.settling else np.geomspace(1, 64, 13)
        laws = Law.stack([law.with_setpoint_lag(lag, len(self.test.problem.Q)) for lag in [0, *lags]])
        scores = self._scores(laws, None)
        return laws.at(scores.argmin()) if scores.min() < scores[0] - _LEAST_GAIN_OF_A_LAG else law

    def errors(self, laws: Sequence[Law]) -> list[float]:
        """Return the errors of laws of any sizes, with noise, over the time that the slowest needs."""
        steps = max(len(self.test.run(law.at(None)).outputs) for law in laws)
        noises = self.screen(self.responses(laws)).noise
        runs = (self.test.run(law.at(None), at_least=steps) for law in laws)
        return [self.test.error(run, noise[None]).item() for run, noise in zip(runs, noises, strict=True)]

    def _acceptance_test(self, laws: Law, first: Screening) -> Callable[[Screening], np.ndarray]:
        """Return the test that a candidate must pass, given what the first grid shows to be possible.

        If no candidate meets the margin or the limit on chatter, that bound is relaxed to near the best.
        """
        for late in (True, False):
            margins = first.worst_margin(late)
            stable = (at for at in np.argsort(-margins) if laws.at(at).stabilises(self.model, late=late))
            if (safest := next(stable, None)) is not None:
                break
        if safest is None:
            return lambda screening: np.zeros(len(screening.margin), bool)
        least = SAFE_MARGIN + _SLACK if margins[safest] > _AMPLE_MARGIN else 0.85 * margins[safest]
        most = max(1, 1.5 * first.chatter[margins >= least].min())
        return lambda screening: (screening.worst_margin(late) >= least) & (screening.chatter <= most)

    def _rank(self, candidates: Candidates, screening: Screening, kept: np.ndarray) -> list[Finalist]:
        """Run the step test on the kept candidates, and list them from the best that is stable."""
        if not len(kept):
            return []
        scores = self._scores(candidates.laws.at(kept), screening.noise[kept])
        scores += candidates.handicap[kept] + _CHATTER_WEIGHT * np.log(screening.chatter[kept] + 0.005)
        margins = screening.worst_margin(late=True)
        ranked = (
            Finalist(candidates.points[at], candidates.laws.at(at), margins[at], screening.chatter[at])
            for at in kept[np.argsort(scores)]
        )
        return list(itertools.dropwhile(lambda finalist: not finalist.law.stabilises(self.model), ranked))

    def _scores(self, laws: Law, noise: np.ndarray | None) -> np.ndarray:
        """Return the log of each law's error or, with `settling`, how far it is from taking that long."""
        responses = self.test.run(laws, at_least=2 * (self.settling or 0))
        errors = np.log(self.test.error(responses, noise))
        overshoot = responses.overshoot[:, self.test.usual_steps].max(1)
        if not self.settling:
            return errors + 2 * (overshoot - _FREE_OVERSHOOT).clip(0, 1)
        steps = responses.steps.clip(1, 2 * len(responses.outputs)) / self.settling
        settled = np.log(steps[:, self.test.usual_steps].max(1))
        recovered = np.log(steps[:, self.test.usual_loads].max(1)) * self.test.integral
        # Settling late costs far more than settling early. The error and the overshoot break ties.
        miss = np.where(settled > 0, 10 + 3 * settled, -settled) + np.maximum(recovered, -recovered / 2)
        return miss + errors / 4 + 5 * overshoot

    def _confirms(self, finalist: Finalist) -> bool:
        """Return whether a finer grid of frequencies finds the margins that the screening did."""
        return finalist.law.margins(self.model).min() >= min(SAFE_MARGIN, finalist.margin - _SLACK)

    def _variance(self, responses: np.ndarray) -> np.ndarray:
        return np.trapezoid(np.square(abs(responses)).sum(-1), self.angles, axis=1) / np.pi
