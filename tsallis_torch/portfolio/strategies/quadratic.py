"""The allowed weights x that minimise x'Hx / 2 - pull'x: a quadratic program (QP).

Weights are counted as moves from `Limits.base`. Each asset is bought or shorted, never both, which makes
the cap on leverage linear.
"""

import math

import numpy as np

from tsallis_torch.portfolio.request.limits import Limits, solve_qp

_FIRST_BATCH = 32
_NEWTON_FROM_ASSETS = 100
_NEWTON_STEPS = 30
_TOLERANCE = 1e-11


def best_weights(hessian: np.ndarray, pull: np.ndarray, limits: Limits, start: np.ndarray) -> np.ndarray:
    """Return the solution, searching from the allowed weights `start`. The Hessian's entries are about 1."""
    if limits.unlimited:
        return np.linalg.solve(hessian, pull)
    if limits.base.any():
        pull = pull - hessian @ limits.base
    moves = start - limits.base
    solved = _newton(hessian, pull, limits, moves) if len(pull) >= _NEWTON_FROM_ASSETS else None
    moves = _working_set(hessian, pull, limits, moves) if solved is None else solved
    if (total := np.abs(moves).sum()) > max(limits.spare_leverage, 0):  # By round-off alone.
        moves *= max(limits.spare_leverage, 0) / total
    return np.clip(limits.base + moves, limits.lowest, limits.caps)


def highest_mean(mean: np.ndarray, limits: Limits) -> float:
    """Return the highest mean'x of any allowed weights, which may be infinite."""
    assert limits.start is not None
    # Far enough along its pull, the nearest allowed point solves the linear program.
    pull = 1e6 * mean / max(np.abs(mean).max(), 1e-100)
    weights = best_weights(np.eye(len(mean)), pull, limits, limits.start)
    return math.inf if np.abs(weights).max() > 1e3 else float(weights @ mean)


def _times(hessian: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return hessian @ moves, reading only the rows of the assets held where those are few."""
    held = np.flatnonzero(moves)
    return moves[held] @ hessian[held] if 4 * len(held) < len(moves) else hessian @ moves


def _capped(moves: np.ndarray, limits: Limits) -> np.ndarray:
    """Return which moves have reached their bound, but for round-off."""
    return (moves != 0) & (np.abs(moves) >= limits.room(moves) * (1 - 1e-9))


def _working_set(hessian: np.ndarray, pull: np.ndarray, limits: Limits, moves: np.ndarray) -> np.ndarray:
    """Solve on the assets that are between their bounds, and free others until none would improve it."""
    members, low, high = limits.sums
    moves = moves.copy()
    signs = np.sign(moves)
    tolerance = _TOLERANCE * max(np.abs(pull).max(), 1e-3)
    chosen = (moves != 0) & ~_capped(moves, limits)
    prices = np.zeros(1 + len(members))
    slope = pull - _times(hessian, moves)
    for _ in range(100 + 10 * len(pull)):
        moved = False
        if len(index := np.flatnonzero(chosen)):
            sign, sizes = signs[index], np.abs(moves[index])
            block = hessian[index[:, None], index] * sign * sign[:, None]
            rows = np.vstack([np.ones(len(index)), members[:, index] * sign])
            totals = members @ moves
            down = np.concatenate([[-math.inf], np.minimum(low - totals, 0)])
            up = np.concatenate([[limits.spare_leverage - np.abs(moves).sum()], high - totals]).clip(0)
            now = rows @ sizes
            room = limits.room(signs)[index]
            solved = solve_qp(
                block,
                sign * slope[index] + block @ sizes,
                room=room,
                rows=rows,
                low=now + down,
                high=now + up,
            )
            if solved is None:
                break
            moved = np.abs(solved[0] - sizes).max() > 1e-7
            moves[index], prices = sign * solved[0], solved[1]
            slope = pull - _times(hessian, moves)
        # What one more unit would bring, at the prices of leverage and of the groups.
        net = slope - prices[1:] @ members
        side = np.where(moves == 0, np.sign(net), signs)
        benefit = (side * net - prices[0]) * np.where(moves == 0, 1, -1)
        benefit[(chosen & (side == signs)) | (limits.room(side) <= 0)] = 0
        entering = np.flatnonzero(benefit > tolerance)
        if not len(entering):
            return moves
        if moved:  # Dropping assets while standing still could go round in circles.
            chosen &= (moves != 0) & ~_capped(moves, limits)
        entering = entering[np.argsort(-benefit[entering])[: max(_FIRST_BATCH, chosen.sum())]]
        chosen[entering], signs[entering] = True, side[entering]
    raise ValueError(
        "The holdings could not be fitted to the limits. Some assets may be copies of others: drop them, "
        "or leave shrinkage on."
    )


def _newton(hessian: np.ndarray, pull: np.ndarray, limits: Limits, moves: np.ndarray) -> np.ndarray | None:
    """Guess which bounds hold, solve the linear system that is left, and correct the guess.

    This is the primal-dual active set method of Hintermüller, Ito and Kunisch. It moves hundreds of assets
    in one step, but need not converge, and then returns None.
    """
    members, low, high = limits.sums
    low, high = np.r_[-math.inf, low], np.r_[limits.spare_leverage, high]
    signs = np.sign(moves)
    tolerance = _TOLERANCE * max(np.abs(pull).max(), 1e-3)
    capped = _capped(moves, limits)
    totals = np.vstack([signs, members]) @ moves
    tight = (totals >= high - 1e-12).astype(int) - (totals <= low + 1e-12) * (totals < high - 1e-12)
    for _ in range(_NEWTON_STEPS):
        rows = np.vstack([signs, members])
        free = np.flatnonzero((signs != 0) & ~capped)
        moves = signs * np.where(capped, limits.room(signs), 0)
        active = np.flatnonzero(tight)
        prices = np.zeros(len(rows))
        border = rows[active][:, free]
        system = np.block([[hessian[free[:, None], free], border.T], [border, np.zeros((len(active),) * 2)]])
        slack = np.where(tight > 0, high, low)[active] - rows[active] @ moves
        try:
            solution = np.linalg.solve(system, np.r_[(pull - _times(hessian, moves))[free], slack])
        except np.linalg.LinAlgError:
            return None
        moves[free], prices[active] = solution[: len(free)], solution[len(free) :]
        net = pull - _times(hessian, moves) - prices[1:] @ members
        side = np.where(signs == 0, np.sign(net), signs)
        benefit = side * net - prices[0]
        room = limits.room(side)
        totals = rows @ moves
        enter = (signs == 0) & (benefit > tolerance) & (room > 0)
        if enter.sum() > (most := max(2 * _FIRST_BATCH, len(free))):  # Most would leave again at once.
            enter &= benefit >= np.sort(benefit[enter])[-most]
        leave, fill = signs * moves < 0, signs * moves > room
        release = capped & (benefit < -tolerance)
        broken = (totals > high + 1e-9).astype(int) - (totals < low - 1e-9)
        loose = tight * prices < -tolerance
        if not (enter | leave | fill | release).any() and not (broken.any() or loose.any()):
            return moves
        signs = np.where(enter, side, signs * ~leave)
        capped = (capped | fill) & ~release
        tight = np.where(loose, 0, np.where(broken != 0, broken, tight))
    return None
