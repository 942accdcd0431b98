"""Two Gymnasium tasks on which no default of model=neural was chosen.

Each gives its dynamics and cost in torch, so an MPC that knows them shows what a good return is. To train
on one, pass `data=benchmarks.neural_tasks:Rover-v0`.
"""

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box


class Task(gymnasium.Env):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = torch.tensor(self.start(self.np_random), dtype=torch.float64)
        return self.x.numpy().copy(), {}

    def step(self, action):
        u = torch.tensor(action, dtype=torch.float64)
        reward = -float(self.cost(self.x, u))
        self.x = self.dynamics(self.x, u)
        return self.x.numpy().copy(), reward, self.has_failed(), False, {}

    def has_failed(self):
        return False


class Rover(Task):
    """Drive to the origin from any heading. It cannot slide sideways, and is slow in reverse.

    The state is the place, the heading's cosine and sine, and the speed, which lags its command.
    """

    observation_space = Box(-np.inf, np.inf, (5,), np.float64)
    action_space = Box(np.float32([-0.3, -2]), np.float32([1.5, 2]))

    def start(self, rng):
        heading = rng.uniform(-np.pi, np.pi)
        return [*rng.uniform(-2, 2, 2), np.cos(heading), np.sin(heading), 0]

    @staticmethod
    def dynamics(x, u):
        east, north, cos, sin, speed = x.unbind(-1)
        heading = torch.atan2(sin, cos) + 0.1 * u[..., 1]
        speed = speed + 0.3 * (u[..., 0] - speed)
        place = east + 0.1 * speed * cos, north + 0.1 * speed * sin
        return torch.stack([*place, heading.cos(), heading.sin(), speed], -1)

    @staticmethod
    def cost(x, u):
        return (x[..., :2].square().sum(-1) + 0.01).sqrt() + 0.02 * u.square().sum(-1)


class Levitator(Task):
    """Hold a steel ball at a wanted gap below a magnet. It is unstable, and ends if it sticks or drops.

    The state is the gap, its rate and the wanted gap, in metres, and the action is the current in amperes.
    """

    observation_space = Box(-np.inf, np.inf, (3,), np.float64)
    action_space = Box(0, 2, (1,))

    def start(self, rng):
        return [rng.uniform(0.016, 0.024), 0, rng.uniform(0.014, 0.026)]

    @staticmethod
    def dynamics(x, u):
        gap, rate, wanted = x.unbind(-1)
        rate = rate + 0.01 * 9.81 * (1 - (0.02 * u[..., 0] / gap.clamp(min=0.005)).square())
        return torch.stack([gap + 0.01 * rate, rate, wanted], -1)

    @staticmethod
    def cost(x, u):
        return -1 / (1 + ((x[..., 0] - x[..., 2]) / 0.004).square())

    def has_failed(self):
        return not 0.008 < self.x[0] < 0.035


gymnasium.register("Rover-v0", Rover, max_episode_steps=60)
gymnasium.register("Levitator-v0", Levitator, max_episode_steps=100)
