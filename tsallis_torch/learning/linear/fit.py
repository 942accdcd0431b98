"""Learn a policy in one call: from logged transitions, or from a simulator."""

import math
from dataclasses import replace
from functools import partial

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_count, check_positive, cost_matrix
from tsallis_torch._common.devices import cpu_by_default
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.learner import Fit
from tsallis_torch.learning.linear.agent import LinearAgent, check_size
from tsallis_torch.learning.loop import MOST_ITERATIONS, Loop, stream
from tsallis_torch.learning.sources import Log, Rollouts, Simulator

_PAPERS_GUESS = 0.8  # Every svec entry of the first Theta.


@cpu_by_default()
def fit_policy(
    x: TensorLike,
    u: TensorLike,
    x_next: TensorLike,
    Q: TensorLike,
    R: TensorLike,
    *,
    gamma: float,
    q: float = 0.8,
    tau: float | str = 0.7,
    estimator: str = "weighted_iv",
    noise: str = "any",
) -> Fit:
    """Fit the policy that minimises the discounted sum of x'Qx + u'Ru - tau H_q to logged transitions.

    Any policy may have gathered them, stabilising or not, if its actions were not a linear function of
    the state alone. The fit runs in float64; the result has the dtype and device of the data.

    It warns if the log shows an offset, a hidden state, a delay or sensor noise that would bias the gain.
    `fit_controller` handles those.

    Args:
        x: states, (N, m).
        u: the actions taken in them, (N, n).
        x_next: the states that followed, (N, m).
        Q: the state cost: (m, m), its diagonal, or a number.
        R: the action cost, likewise.
        gamma: the discount factor, in (0, 1].
        q: the entropic index. With `tau`, it sets the policy's spread and never its gain.
        tau: the weight of the entropy, or "auto" to set it from the scale of the problem.
        estimator: "weighted_iv", "iv", "recursive" or "ols".
        noise: "any", or "additive" to assume that the noise does not grow with the state or the action.
            That is far faster for large systems, and warns if the data disagree.

    Raises:
        ValueError: for unusable arguments, for data that never moved in some direction, and for data
            that support no gain of finite cost.

    Examples:
        >>> import numpy as np
        >>> from tsallis_torch import fit_policy
        >>> x, u, noise = np.random.default_rng(0).standard_normal((3, 2000))
        >>> fit = fit_policy(x, u, x + u + 0.05 * noise, Q=1, R=1, gamma=1)
        >>> round(fit.policy.gain.item(), 1)  # The best gain is 0.618.
        0.6
    """
    x, u, x_next = as_tensors(x=x, u=u, x_next=x_next)
    log = Log(x, u, x_next)
    m, n = log.x.shape[1], log.u.shape[1]
    check_size(m, n, noise)
    Q = cost_matrix("Q", Q, m).to(x.device)
    R = cost_matrix("R", R, n).to(x.device)
    guess = _PAPERS_GUESS if noise == "any" else None
    exploration = Exploration(q, tau)
    agent = LinearAgent(
        log, Q, R, gamma=gamma, exploration=exploration, estimator=estimator, noise=noise, initial_theta=guess
    )
    Loop(agent, log).run()
    fit = agent.result()
    return replace(
        fit,
        policy=fit.policy.to(x.dtype),
        q_function=fit.q_function.to(x.dtype),
        gain_stderr=None if fit.gain_stderr is None else fit.gain_stderr.to(x.dtype),
    )


@cpu_by_default()
def learn_policy(
    simulator: Simulator,
    Q: TensorLike,
    R: TensorLike,
    *,
    gamma: float,
    q: float = 0.8,
    tau: float | str = "auto",
    iterations: int = 1000,
    samples: int = 1200,
    seed: int = 0,
    noise: str = "any",
) -> Fit:
    """Learn online from one-step rollouts that start in the unit ball, in constant memory.

    Args:
        simulator: has `step(x, u, generator)`, from batches of float64 states and actions to next states.
        Q: the state cost, (m, m).
        R: the action cost, (n, n).
        samples: the transitions in each of the `iterations`. Their limits are 50 million and a billion.

    The other arguments are those of `fit_policy`.

    Examples:
        >>> from tsallis_torch import LinearSystem, learn_policy
        >>> simulator = LinearSystem(A=1.2, B=1.0, noise=[[[0.0, 0.5]]])  # unstable, with a noisy actuator
        >>> fit = learn_policy(simulator, Q=[[1.0]], R=[[1.0]], gamma=0.95, iterations=5)
        >>> fit.stability_radius < 1
        True
    """
    check_positive("iterations", iterations)
    check_count("iterations", math.ceil(iterations), most=MOST_ITERATIONS)
    Q, R = cost_matrix("Q", Q).cpu(), cost_matrix("R", R).cpu()
    source = Rollouts(simulator, len(Q))
    agent = LinearAgent(source, Q, R, samples, gamma=gamma, exploration=Exploration(q, tau), noise=noise)
    Loop(agent, source, iterations, samples, partial(stream, seed)).run()
    return agent.result()
