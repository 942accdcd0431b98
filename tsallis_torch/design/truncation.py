"""Give a large controller fewer states, where the loop hardly notices.

What is reduced is the filter, from [y; setpoint; d; u] to the action and the innovation. It is stable even
where the controller is not, and it keeps its input u, which is what prevents windup.
"""

from collections.abc import Iterator

import numpy as np

from tsallis_torch.design.law import Law, frequencies, resolvent, root
from tsallis_torch.identification.model import InnovationsModel, radius

_SMALL_ENOUGH = 20
_SIZES = (4, 6, 8, 10, 12, 16, 20, 24, 28, 32, 40, 48, 64, 96, 128)
# The most that a response of the loop may change, as a share of its peak.
_TOLERANCE = 0.05
_OUTAGE_DISCOUNT = 0.99


def smaller_laws(law: Law, model: InnovationsModel) -> Iterator[Law]:
    """Yield the truncations of a large law that act like it on the whole model, smallest first."""
    if len(law.advance) <= _SMALL_ENOUGH:
        return
    angles = frequencies(400, model.A, law.close(model))
    plant = model.C @ resolvent(model.A, model.B, angles)
    whole = _loop_responses(law, plant, angles)
    for small in _truncations(law, len(model.C)):
        change = abs(_loop_responses(small, plant, angles) - whole).max((0, 1))
        if (change > _TOLERANCE * abs(whole).max((0, 1))).any():
            continue
        transition = small.advance[:, : len(small.advance)]
        if radius(transition) < 1 and radius(_in_outage(small, len(model.C))) <= 1.0001:
            yield small


def _truncations(law: Law, outputs: int) -> Iterator[Law]:
    """Yield balanced truncations (Moore, 1981), smallest first, each corrected to keep every steady state."""
    from scipy.linalg import solve_discrete_lyapunov

    size = len(law.advance)
    A, signals = np.hsplit(law.advance, [size])
    B = np.hstack([signals, law.actuation])
    C = np.vstack([law.action, law.error[-outputs:]])[:, :size]
    # A state is worth keeping if it matters with the readings, or in an outage.
    transitions = A, _OUTAGE_DISCOUNT * _in_outage(law, outputs)
    reachable = root(np.add(*(solve_discrete_lyapunov(F, B @ B.T, "bilinear") for F in transitions))).T
    observable = root(np.add(*(solve_discrete_lyapunov(F.T, C.T @ C, "bilinear") for F in transitions))).T
    left, values, right = np.linalg.svd(observable.T @ reachable)
    rows = np.vstack([law.steady, law.error])
    at_rest = rows[:, :size] @ np.linalg.solve(np.eye(size) - A, B)
    for order in _SIZES:
        if order > 0.8 * size or values[order - 1] < 1e-10 * values[0]:
            return
        down = (observable @ left[:, :order] / np.sqrt(values[:order])).T
        up = reachable @ right[:order].T / np.sqrt(values[:order])
        states = np.linalg.solve(np.eye(order) - down @ A @ up, down @ B)
        on_states = rows[:, :size] @ up
        # Integral action is exact only if the steady states are.
        on_states += (at_rest - on_states @ states) @ np.linalg.pinv(states, 1e-9)
        if np.allclose(on_states @ states, at_rest, rtol=0, atol=1e-8 * abs(at_rest).max()):
            steady, error = np.vsplit(np.hstack([on_states, rows[:, size:]]), [len(law.steady)])
            yield Law(law.gain, error, steady, down @ np.hstack([A @ up, signals]), down @ law.actuation)


def _loop_responses(law: Law, plant: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return the closed loop's responses of y to noise, the setpoint, the disturbances and a load."""
    p, n = plant.shape[1], len(law.gain)
    driven, disturbed = np.split(plant, [n], -1)
    feedback, setpoint, forward = np.split(driven @ law.response(angles), [p, 2 * p], -1)
    noise = np.broadcast_to(np.eye(p), feedback.shape)
    return np.linalg.solve(noise - feedback, np.dstack([noise, setpoint, forward + disturbed, driven]))


def _in_outage(law: Law, p: int) -> np.ndarray:
    """Return the transition matrix in an outage, when the controller is fed its own predictions."""
    size = len(law.advance)
    A, B, *_ = law.matrices(p)
    predicted = np.linalg.lstsq(law.error[-p:, size : size + p], -law.error[-p:, :size])[0]
    return A + B @ predicted
