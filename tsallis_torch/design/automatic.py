"""R="auto": search the optimal controllers for the action's weight and the integral action's speed."""

from dataclasses import replace
from functools import cache

import numpy as np

from tsallis_torch.control import RiccatiError, solve_riccati
from tsallis_torch.design.law import DesignProblem, Law, control_law, optimal_theta
from tsallis_torch.design.search import LEAST_NOISE, Judge
from tsallis_torch.design.step_test import StepTest
from tsallis_torch.design.truncation import reduced
from tsallis_torch.design.tuning import AMPLE_SHARE, NO_CONTROLLER, TRUSTED_SHARE, Design, keeps_integral
from tsallis_torch.identification.model import InnovationsModel

# Designs are ranked by the step test, which has no discount.
UNDISCOUNTED = 1 - 1e-6
_SLOWEST_RATE = 0.0015
_FASTEST_RATE = 1.0
# Extra sensor noise that a filter may be designed for, as multiples of the innovations.
_EXTRA_NOISES = (0, 2, 10)
# Such a filter relies more on the model, whose errors the step test cannot see, so its score is penalised.
_HANDICAP = 0.25


def best_design(test: StepTest, bootstrap_models: list[InnovationsModel], settling: int | None) -> Design:
    """Return the design that does best in the test, with integral action if that is robustly stable."""
    best = _most_trusted(Judge(test, settling), bootstrap_models)
    if test.integral and (best is None or best.share < TRUSTED_SHARE):
        plain = _most_trusted(Judge(replace(test, integral=False), settling), bootstrap_models)
        if plain and not keeps_integral(best, plain):
            best = plain
    if best is None:
        raise ValueError(NO_CONTROLLER)
    best = reduced(best)
    judge = Judge(replace(test, integral=best.integral), settling)
    return replace(best, law=judge.smoothed(best.law))


def _most_trusted(judge: Judge, bootstrap_models: list[InnovationsModel]) -> Design | None:
    """Return the search's winner or, if it fails on many bootstrap models, the next best that does not."""
    family = _Regulators(judge)
    best = None
    tried: list[float] = []
    for finalist in judge.search(family.law, family.axes(), lambda point: _HANDICAP * (point[2] > 0)):
        # The bootstrap test is slow, so skip designs whose actuator noise is close to one already tried.
        if any(0.4 * chatter <= finalist.chatter <= 2.5 * chatter for chatter in tried):
            continue
        tried.append(finalist.chatter)
        problem = family.problem(finalist.point)
        trial = Design(problem, optimal_theta(problem), finalist.law, judge.test.integral, bootstrap_models)
        if trial.share >= AMPLE_SHARE:
            return trial
        if best is None or trial.share >= best.share + 0.04:
            best = trial
    return best


class _Regulators:
    """A point is [log of R's multiple, log of the integral action's rate, extra sensor noise].

    The Kalman filter for a quiet sensor is fast, which leaves little margin for a high gain. One designed for
    more noise leaves more. The gain and the filter are solved separately, so a grid is cheap.
    """

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self._problem = judge.test.problem
        self._gain = cache(self._solve_gain)
        self._with_extra_noise = cache(self._solve_predictor)
        self._filter = cache(self._solve_filter)

    def axes(self) -> list[np.ndarray]:
        """Return a grid from a loop that acts at every frequency to one that hardly acts at all."""
        plant = self._judge.plant[self._judge.angles > 1e-3]
        power = np.einsum("fij,ik,fkj->f", plant.conj(), self._problem.Q, plant).real
        lowest, highest = np.log(np.clip([power.min() / 10, 10 * power.max()], 1e-8, 1e8))
        weights = np.r_[np.linspace(lowest, highest, 9), highest + 8]
        rates = np.linspace(
            np.log(_SLOWEST_RATE), np.log(_FASTEST_RATE), 7 if self._judge.test.integral else 1
        )
        # If the predictor all but ignores the readings, more noise only slows the integral action.
        follows = np.linalg.norm(self._problem.model.C @ self._problem.model.K, 2) > 0.1
        return [weights, rates, np.array(_EXTRA_NOISES if follows else _EXTRA_NOISES[:1])]

    def problem(self, point: np.ndarray) -> DesignProblem:
        """Return the problem for which the controller at this point is optimal."""
        problem = self._with_extra_noise(point[2])
        return problem._replace(R=np.exp(point[0]) * problem.R)

    def law(self, point: np.ndarray) -> Law | None:
        """Return the controller at this point, if there is one."""
        gain, law = self._gain(point[0]), self._filter(*point[1:])
        return None if gain is None or law is None else law._replace(gain=gain @ law.gain)

    def _solve_gain(self, log_weight: float) -> np.ndarray | None:
        """Return the gain on Ax + Ke, the next state under no action."""
        model, _, Q, R, gamma = self._problem
        B, R = self._problem.actuation, np.exp(log_weight) * R
        try:
            P = gamma * solve_riccati(model.A, B, model.C.T @ Q @ model.C, R, gamma=gamma).P.numpy()
        except RiccatiError:
            return None
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P)

    def _solve_predictor(self, extra_noise: float) -> DesignProblem:
        """Return the problem as it would be with noisier sensors."""
        problem = self._problem
        if not extra_noise:
            return problem
        (A, _, C, K, *_), noise = problem.model, problem.covariance
        sensed = noise + extra_noise**2 * np.diag(noise.diagonal() + LEAST_NOISE**2)
        try:
            filtered = solve_riccati(A.T, C.T, K @ noise @ K.T, sensed, S=K @ noise)
        except RiccatiError:
            return problem
        model = problem.model._replace(K=filtered.K.numpy().T)
        return problem._replace(model=model, covariance=sensed + C @ filtered.P.numpy() @ C.T)

    def _solve_filter(self, log_rate: float, extra_noise: float) -> Law | None:
        """Return a law whose gain is [A K]."""
        problem = self._with_extra_noise(extra_noise)
        onward = np.hstack([problem.model.A, problem.model.K])
        try:
            return control_law(problem, onward, np.exp(log_rate) * self._judge.test.integral)
        except RiccatiError:
            return None
