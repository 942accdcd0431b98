"""The family of optimal controllers that R="auto" searches."""

from functools import cache

import numpy as np

from tsallis_torch.control import RiccatiError, solve_riccati
from tsallis_torch.design.closed_loop import resolvent, solve_stack
from tsallis_torch.design.matrices import DesignProblem, Law, control_law
from tsallis_torch.design.search import LEAST_NOISE, Candidates, Judge

_SLOWEST_RATE = 0.0015
_FASTEST_RATE = 1.0
# Extra sensor noise that a filter may be designed for, as multiples of the innovations.
_EXTRA_NOISES = (0, 2, 10)
# Such a filter relies more on the model, whose errors the step test cannot see, so its score is penalised.
_HANDICAP = 0.25


class Regulators:
    """A point is [log of R's multiple, log of the integral action's rate, extra sensor noise].

    The Kalman filter for a quiet sensor is fast, which leaves little margin for a high gain. One designed for
    more noise leaves more. The gain and the filter are solved separately, so a grid is cheap.
    """

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self._gain = cache(self._solve_gain)
        self._with_extra_noise = cache(self._solve_predictor)
        self._filter = cache(self._solve_filter)

    def axes(self) -> list[np.ndarray]:
        """Return a grid from a loop that acts at every frequency to one that hardly acts at all."""
        test = self._judge.test
        plant = self._judge.plant[self._judge.angles > 1e-3]
        power = np.einsum("fij,ik,fkj->f", plant.conj(), test.problem.Q, plant).real
        lowest, highest = np.log(np.clip([power.min() / 10, 10 * power.max()], 1e-8, 1e8))
        weights = np.r_[np.linspace(lowest, highest, 9), highest + 8]
        rates = np.linspace(np.log(_SLOWEST_RATE), np.log(_FASTEST_RATE), 7 if test.integral else 1)
        # If the predictor all but ignores the readings, more noise only slows the integral action.
        model = test.problem.model
        follows = np.linalg.norm(model.C @ model.K, 2) > 0.1
        return [weights, rates, np.array(_EXTRA_NOISES if follows else _EXTRA_NOISES[:1])]

    def problem(self, point: np.ndarray) -> DesignProblem:
        """Return the problem for which the controller at this point is optimal."""
        problem = self._with_extra_noise(point[2])
        return problem._replace(R=np.exp(point[0]) * problem.R)

    def __call__(self, points: np.ndarray) -> Candidates | None:
        """Return the controllers at those points that have one."""
        kept, laws, responses = [], [], []
        for point in points.round(9):
            gain, filtered = self._gain(point[0]), self._filter(*point[1:])
            if gain is None or filtered is None:
                continue
            law, signals = filtered
            kept.append(point)
            laws.append(law._replace(gain=gain @ law.gain))
            rows = np.hstack([np.eye(len(gain)), -laws[-1].gain]) @ signals
            responses.append(rows.reshape(len(gain), len(self._judge.angles), -1).swapaxes(0, 1))
        if not kept:
            return None
        from_y, from_u = np.split(np.array(responses), [len(self._judge.test.problem.Q)], -1)
        closed = solve_stack(np.eye(from_u.shape[-1]) - from_u, from_y)
        points = np.array(kept)
        return Candidates(points, Law.stack(laws), closed, handicap=_HANDICAP * (points[:, 2] > 0))

    def _solve_gain(self, log_weight: float) -> np.ndarray | None:
        """Return the gain on Ax + Ke, the next state under no action."""
        model, _, Q, R, gamma = self._judge.test.problem
        B, R = self._judge.test.problem.actuation, np.exp(log_weight) * R
        try:
            P = gamma * solve_riccati(model.A, B, model.C.T @ Q @ model.C, R, gamma=gamma).P.numpy()
        except RiccatiError:
            return None
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P)

    def _solve_predictor(self, extra_noise: float) -> DesignProblem:
        """Return the problem as it would be with noisier sensors."""
        problem = self._judge.test.problem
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

    def _solve_filter(self, log_rate: float, extra_noise: float) -> tuple[Law, np.ndarray] | None:
        """Return a law whose gain is [A K], and its response from [y; u] to [steady; error]."""
        problem = self._with_extra_noise(extra_noise)
        onward = np.hstack([problem.model.A, problem.model.K])
        try:
            law = control_law(problem, onward, np.exp(log_rate) * self._judge.test.integral)
        except RiccatiError:
            return None
        size, p = len(law.advance), len(problem.Q)
        forcing = np.hstack([law.advance[:, size : size + p], law.actuation])
        rows = np.vstack([law.steady, law.error])
        signals = rows[:, :size] @ resolvent(law.advance[:, :size], forcing, self._judge.angles)
        signals[..., :p] += rows[:, size : size + p]
        return law, signals.swapaxes(0, 1).reshape(len(rows), -1)
