"""What the linear learner returns. Pickles name this module, so it cannot move."""

from dataclasses import dataclass

from torch import Tensor

from tsallis_torch.modules import QGaussianPolicy, QuadraticQ


@dataclass(frozen=True)
class Fit:
    """A learned policy, and how far to trust it.

    Attributes:
        policy: the q-Gaussian policy, with mean action -gain @ x.
        q_function: the Q-function that the policy is greedy for.
        gain_stderr: standard errors of the gain's entries. None for `recursive` and `ols`.
        estimated_suboptimality: the expected tr P_K / tr P* - 1 that those errors imply, or None.
        stability_radius: the closed loop's estimated mean-square radius. Below 1, it is stable.
        tau: the weight of the entropy, as given or as chosen.
        samples: the transitions used.

    Examples:
        >>> import numpy as np
        >>> from tsallis_torch import fit_policy
        >>> x, u, noise = np.random.default_rng(0).standard_normal((3, 2000))
        >>> fit = fit_policy(x, u, x + u + 0.05 * noise, Q=1, R=1, gamma=1)
        >>> fit.samples, fit.stability_radius < 1, fit.gain_stderr.item() < 0.01
        (2000, True, True)
    """

    policy: QGaussianPolicy
    q_function: QuadraticQ
    gain_stderr: Tensor | None
    estimated_suboptimality: float | None
    stability_radius: float
    tau: float | None
    samples: int
