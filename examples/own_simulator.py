"""Learn from a simulator of your own: a pendulum held upright by a motor whose torque is unreliable.

    python train.py problem=custom problem._target_=examples.own_simulator.Pendulum \
        +problem.motor_noise=0.5 gamma=0.99 state_radius=0.3 iterations=100
"""

import torch
from torch import Tensor


class Pendulum:
    """All that training needs is `Q`, `R` and `step`. The names label the summary."""

    Q = ((1.0, 0.0), (0.0, 0.1))
    R = ((0.01,),)
    state_names = ("angle", "speed")
    action_names = ("torque",)

    def __init__(self, motor_noise: float = 0.3, time_step: float = 0.05) -> None:
        self.motor_noise, self.time_step = motor_noise, time_step

    def step(self, x: Tensor, u: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Return the next states, (N, 2), for states x, (N, 2), and actions u, (N, 1)."""
        angle, speed = x.unbind(1)
        luck = torch.randn(len(u), generator=generator, dtype=u.dtype)
        torque = u[:, 0] * (1 + self.motor_noise * luck)
        speed = speed + self.time_step * (9.81 * angle.sin() + torque)
        return torch.stack([angle + self.time_step * speed, speed], 1)
