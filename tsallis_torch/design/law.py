"""A linear control law: its matrices for a model and a gain, and what it does in closed loop.

All is in standard units. The policy sees [x - x*; e]: the predicted state less its target, and the latest
innovation.
"""

import math
from typing import NamedTuple

import numpy as np

from tsallis_torch.control import solve_riccati
from tsallis_torch.identification.model import InnovationsModel, radius, whitener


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

    def matrices(self, signals: int | None = None) -> tuple[np.ndarray, ...]:
        """Return the A, B, C and D to u from [y; setpoint; d], or from this many of its first signals."""
        action, size = self.action, len(self.advance)
        advance = self.advance + self.actuation @ action
        inputs = slice(size, size + signals if signals else None)
        return advance[:, :size], advance[:, inputs], action[:, :size], action[:, inputs]

    def response(self, angles: np.ndarray, signals: int | None = None) -> np.ndarray:
        """Return the frequency response of those matrices, at these angles of the unit circle."""
        A, B, C, D = self.matrices(signals)
        return C @ resolvent(A, B, angles) + D

    def close(self, model: InnovationsModel) -> np.ndarray:
        """Return the closed loop's transition matrix, on [the plant's state; the controller's]."""
        A, B, C, D = self.matrices(len(model.C))
        actuation = model.B[:, : len(D)]
        return np.block([[model.A + actuation @ D @ model.C, actuation @ C], [B @ model.C, A]])

    def stable_share(self, models: list[InnovationsModel]) -> float:
        """Return the share of the models whose loop is stable: whose matrix has shrunk after 2^18 steps."""
        power = np.stack([self.close(model) for model in models])
        log_size = np.zeros(len(models))
        for _ in range(18):
            size = abs(power).max((1, 2)) + 1e-300
            log_size = 2 * (log_size + np.log(size))
            # Entries that have all but vanished would slow the products down, as subnormal numbers do.
            power /= size[:, None, None]
            power[abs(power) < 1e-100] = 0
            power = power @ power
            if log_size.max() < -40:
                break
        return float(np.mean(log_size + np.log(abs(power).max((1, 2)) + 1e-300) < 0))

    def stabilises(self, model: InnovationsModel, *, late: bool = False) -> bool:
        """Return whether the loop is stable. If `late`, actions arrive a step later than in the model."""
        n = len(self.gain)
        return radius(self.close(model.with_delays([int(late)] * n + [0] * (model.B.shape[1] - n)))) < 1

    def margins(self, model: InnovationsModel) -> np.ndarray:
        """Return one over the loop's peak sensitivity, as logged and a step late. An unstable loop has 0."""
        angles, loop = self._loop(model)
        loops = np.array([loop, np.exp(-1j * angles)[:, None, None] * loop])
        return nyquist_distance(loops) * [self.stabilises(model, late=late) for late in (False, True)]

    def delay_margin(self, model: InnovationsModel) -> float:
        """Return how many steps later all actions could arrive before a stable loop turns unstable."""
        angles, loop = self._loop(model)
        gains = np.linalg.eigvals(loop)
        gains = np.take_along_axis(gains, abs(gains).argsort(-1), -1)
        # The delay margin is the least phase margin over frequency, at the gain crossovers of the eigenloci.
        excess = np.log(abs(gains) + 1e-300)
        at, which = np.nonzero((excess[:-1] > 0) != (excess[1:] > 0))
        part = excess[at, which] / (excess[at, which] - excess[at + 1, which])
        phases = np.angle(gains[at, which]) + part * np.angle(gains[at + 1, which] / gains[at, which])
        delays = phases % (2 * np.pi) / (angles[at] + part * np.diff(angles)[at])
        return float(delays.min(initial=1 if excess[-1].max() > 0 else math.inf))

    def variances(self, problem: DesignProblem) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of each output and each action that the noise leaves in a stable loop."""
        from scipy.linalg import solve_discrete_lyapunov

        model, noise = problem.model, problem.covariance
        A, B, C, D = self.matrices(len(noise))
        shock = np.vstack([model.K + problem.actuation @ D, B])
        spread = solve_discrete_lyapunov(self.close(model), shock @ noise @ shock.T, method="bilinear")
        y = np.pad(model.C, ((0, 0), (0, len(A))))
        u = np.hstack([D @ model.C, C])
        return np.diag(y @ spread @ y.T + noise), np.diag(u @ spread @ u.T + D @ noise @ D.T)

    def _loop(self, model: InnovationsModel) -> tuple[np.ndarray, np.ndarray]:
        """Return frequencies that miss no peak, and the loop's gain at each."""
        angles = frequencies(400, self.close(model), model.A, self.matrices()[0])
        plant = model.C @ resolvent(model.A, model.B[:, : len(self.gain)], angles)
        return angles, loop_gain(self.response(angles, len(model.C)), plant)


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
    Q, R = root(problem.Q), root(problem.R)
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


def root(matrix: np.ndarray) -> np.ndarray:
    """Return an F for which F'F is this positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values * (values > 1e-15 * values[-1]))).T


def frequencies(count: int, *matrices: np.ndarray) -> np.ndarray:
    """Return about `count` angles up to pi, and more around each sharp resonance of the matrices."""
    poles = np.concatenate([np.linalg.eigvals(matrix) for matrix in matrices])
    widths = abs(1 - abs(poles)) + 1e-6
    sharp = (poles.imag > 0) & (widths < np.minimum(0.2 * np.angle(poles), 0.02))
    peaks = np.angle(poles[sharp]) + np.outer([-3, -1, 0.1, 1, 3], widths[sharp])
    slow = np.geomspace(1e-5, 0.4, count // 2, endpoint=False)
    return np.unique(np.r_[slow, np.linspace(0.4, np.pi, count // 2), peaks.ravel()].clip(1e-5, np.pi))


def resolvent(A: np.ndarray, B: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return (z - A)^-1 B at these angles of the unit circle, by back substitution in A's Schur form."""
    from scipy.linalg import schur

    T, Z = schur(A, "complex")
    points = np.exp(1j * angles)[:, None]
    X = np.repeat((Z.conj().T @ B)[:, None], len(angles), 1)
    flat = X.reshape(len(A), -1)
    for i in reversed(range(len(A))):
        flat[i] += T[i, i + 1 :] @ flat[i + 1 :]
        X[i] /= points - T[i, i]
    return (Z @ flat).reshape(X.shape).swapaxes(0, 1)


def loop_gain(controller: np.ndarray, plant: np.ndarray) -> np.ndarray:
    """Return the product of two frequency responses, with the loop cut where it has fewer signals."""
    return controller @ plant if plant.shape[-1] <= plant.shape[-2] else plant @ controller


def nyquist_distance(loop: np.ndarray, enough: float = math.inf) -> np.ndarray:
    """Return the least singular value of 1 - loop over the frequencies of (..., frequencies, k, k).

    Where that is above `enough`, the result may be a lower bound that is above it too. An SVD of every
    matrix would be most of a search's time.
    """
    k = loop.shape[-1]
    difference = np.eye(k) - loop
    if k == 1:
        return abs(difference).min((-3, -2, -1))
    squares = np.square(abs(difference)).sum((-2, -1))
    # The other singular values' product is at most that of equal ones. This spares most of the SVDs.
    others = np.sqrt(squares / (k - 1))
    least = abs(np.linalg.det(difference / others[..., None, None])) * others
    close = least < enough
    least[close] = np.linalg.svd(difference[close], compute_uv=False)[:, -1]
    return least.min(-1)
