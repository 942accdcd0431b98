"""From a model and a gain to a controller's matrices, all in standard units.

The policy sees [x - x*; e]: the predicted state less its target, and the latest innovation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tsallis_torch.control import solve_riccati
from tsallis_torch.identification.model import InnovationsModel, whitener


class DesignProblem(NamedTuple):
    """A model, the covariance of its innovations, and the costs of y and u."""

    model: InnovationsModel
    covariance: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    gamma: float

    @property
    def actuation(self) -> np.ndarray:
        """The columns of B that belong to u."""
        return self.model.B[:, : len(self.R)]

    @property
    def state_cost(self) -> np.ndarray:
        """The cost of y, as one on [x; e]."""
        output = np.hstack([self.model.C, np.eye(len(self.Q))])
        return output.T @ self.Q @ output


class Law(NamedTuple):
    """A controller as matrices on v = [its state; y; setpoint; d], each taken from the operating point.

    u = steady v - gain error v, and the next state is advance v + actuation u.
    """

    gain: np.ndarray
    error: np.ndarray
    steady: np.ndarray
    advance: np.ndarray
    actuation: np.ndarray

    @classmethod
    def stack(cls, laws: Sequence["Law"]) -> "Law":
        """Return laws of one shape as one, whose matrices have a leading axis."""
        return cls(*map(np.array, zip(*laws, strict=True)))

    def at(self, index: Any) -> "Law":
        """Return one law of a stack, or several."""
        return Law(*(matrix[index] for matrix in self))

    @property
    def action(self) -> np.ndarray:
        """The matrix from v to u."""
        return self.steady - self.gain @ self.error

    def with_setpoint_lag(self, steps: float, outputs: int) -> "Law":
        """Return the law that follows its setpoint through a first-order lag, whose states come last."""
        size, width = self.advance.shape
        x, lagged, y, setpoint, d = np.vsplit(np.eye(width + outputs), size + outputs * np.arange(4))
        lagged = (steps * lagged + setpoint) / (steps + 1)
        v = np.vstack([x, y, lagged, d])
        actuation = np.pad(self.actuation, ((0, outputs), (0, 0)))
        advance = np.vstack([self.advance @ v, lagged])
        return Law(self.gain, self.error @ v, self.steady @ v, advance, actuation)

    def matrices(self) -> tuple[np.ndarray, ...]:
        """Return the A, B, C and D from [y; setpoint; d] to u."""
        action, size = self.action, len(self.advance)
        return *np.hsplit(self.advance + self.actuation @ action, [size]), *np.hsplit(action, [size])


def optimal_theta(problem: DesignProblem) -> np.ndarray:
    """Return the Q-function's matrix over [x; e; u], for noise that is additive."""
    model, p = problem.model, len(problem.Q)
    A, B = (np.pad(rows, ((0, p), (0, 0))) for rows in (np.hstack([model.A, model.K]), problem.actuation))
    return solve_riccati(A, B, problem.state_cost, problem.R, gamma=problem.gamma).theta.numpy()


def steady_state(
    problem: DesignProblem, push: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return, column by column, the x = Ax + Bu + push and u for which Cx is nearest to `wanted`.

    Near is in the sense of Q. Of several such actions it takes the least, in the sense of R.
    """
    model, m = problem.model, len(problem.model.A)
    point, free = np.zeros((m + len(problem.R), push.shape[1])), np.eye(m + len(problem.R))
    Q, R = _root(problem.Q), _root(problem.R)
    # Lexicographic least squares: each goal is met within the null space of the earlier ones.
    for rows, goal in (
        (np.hstack([np.eye(m) - model.A, -problem.actuation]), push),
        (np.pad(Q @ model.C, ((0, 0), (0, len(R)))), Q @ wanted),
        (np.pad(R, ((0, 0), (m, 0))), 0),
    ):
        left, values, right = np.linalg.svd(rows @ free)
        rank = int((values > 1e-11 * np.linalg.norm(rows)).sum())
        point = point + free @ (right[:rank].T / values[:rank]) @ left[:, :rank].T @ (goal - rows @ point)
        free = free @ right[rank:].T
    return point[:m], point[m:]


def control_law(problem: DesignProblem, gain: np.ndarray, rate: float) -> Law:
    """Return the controller that follows constant loads at about `rate` a step, or ignores them at 0.

    This is offset-free control by a disturbance model (Pannocchia and Rawlings, 2003): the filter
    estimates one unknown constant for each output, and the target moves to cancel them.
    """
    model = problem.model
    p, m = model.C.shape
    n = len(problem.R)
    whiten = whitener(problem.covariance)
    whiten /= np.linalg.norm(whiten, 2)
    on_state, on_output = _loads(problem, whiten, rate) if rate else (np.zeros((m, 0)), np.zeros((p, 0)))
    size = m + on_state.shape[1]
    state, y, setpoint, d = np.vsplit(np.eye(size + 2 * p + model.B.shape[1] - n), np.cumsum([size, p, p]))
    C = np.hstack([model.C, on_output])
    e = y - C @ state
    if rate:
        # The Kalman filter for loads that are random walks. Its state x is the predictor's, given the loads.
        A = np.block([[model.predictor, on_state - model.K @ on_output], [np.zeros((p, m)), np.eye(p)]])
        seen, wander = whiten @ C, np.diag(np.r_[np.zeros(m), np.full(p, rate**2)])
        P = solve_riccati(A.T, seen.T, wander, np.eye(p)).P.numpy()
        state = state + P @ seen.T @ np.linalg.solve(seen @ P @ seen.T + np.eye(p), whiten @ e)
        e = y - C @ state
    x, loads = state[:m], state[m:]
    push = on_state @ loads + model.B[:, n:] @ d
    target, steady = steady_state(problem, push, setpoint - on_output @ loads)
    advance = np.vstack([model.A @ x + model.K @ e + push, loads])
    actuation = np.pad(problem.actuation, ((0, size - m), (0, 0)))
    return Law(gain, np.vstack([x - target, e]), steady, advance, actuation)


def _loads(problem: DesignProblem, whiten: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return how the unknown constants act on x and on y, each with an effect as large as the noise.

    They act on the inputs as far as those reach, so that they can be seen where the plant integrates too.
    """
    model, B = problem.model, problem.actuation
    effect = whiten @ model.C @ np.linalg.solve((1 + rate) * np.eye(len(B)) - model.predictor, B)
    left, values, right = np.linalg.svd(effect)
    rank = int((values > 1e-6 * values[0]).sum())
    bias = np.linalg.solve(whiten, left[:, rank:])
    return np.hstack([B @ right[:rank].T / values[:rank], model.K @ bias]), np.pad(bias, ((0, 0), (rank, 0)))


def _root(cost: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(cost)
    return (vectors * np.sqrt(values * (values > 1e-15 * values[-1]))).T
