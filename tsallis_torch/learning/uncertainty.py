"""Carry the error of the estimated model through the Riccati equation, to first order."""

from torch import Tensor, linalg

from tsallis_torch.learning.model import lift, state_value
from tsallis_torch.learning.moments import Moments


def gain_uncertainty(moments: Moments, theta: Tensor, K: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """Return the standard errors of K and the expected P_K - P*, all in scaled units.

    The variance is a sandwich estimate: it holds whether or not the weights were right.
    """
    model, m = moments.model, K.shape[1]
    Z, P = lift(K), state_value(theta, K)
    closed_loop = model.closed_loop(K, P, model.repair(P))
    direct = gamma * moments.lookahead_errors(P)
    # K is optimal, so its own change moves P only to second order.
    value_errors = model.accumulate(Z.T @ direct @ Z, closed_loop, gamma)
    theta_errors = direct + gamma * model.linear_lookahead(value_errors)
    gain_errors = linalg.solve(theta[m:, m:], theta_errors[:, m:] @ Z)
    regret = (gain_errors.mT @ theta[m:, m:] @ gain_errors).mean(0, keepdim=True)
    return gain_errors.square().mean(0).sqrt(), model.accumulate(regret, closed_loop, gamma)[0]
