"""Control the level of a nonlinear tank from one log: `python examples/tank.py`.

Water reaches the tank through a slow valve and a pipe with two steps of delay, and drains as the square root
of the level. The level sensor is noisy, and the valve opens from 0 to 1. The fit is told only those limits.
"""

import numpy as np
import torch

from tsallis_torch import fit_controller


class Tank:
    def __init__(self, seed=0):
        self.rng, self.level, self.flow, self.pipe, self.leak = (
            np.random.default_rng(seed),
            1.0,
            0.5,
            [0.5] * 2,
            0,
        )

    def measure(self):
        return self.level + 0.005 * self.rng.standard_normal()

    def apply(self, valve):
        self.pipe.append(min(max(valve, 0), 1))
        self.flow += 0.4 * (self.pipe.pop(0) - self.flow)
        self.level = max(self.level + 0.1 * self.flow - (0.05 + self.leak) * self.level**0.5, 0)


def record(tank, steps=1500):
    """Move the valve to a random opening every ten steps, and log the level before each action."""
    valve, level = np.repeat(tank.rng.uniform(0.3, 0.7, steps // 10), 10), []
    for opening in valve:
        level.append(tank.measure())
        tank.apply(opening)
    return np.array(level), valve


@torch.no_grad()
def follow(tank, controller, setpoint, state=None, steps=400):
    """Run the loop, and return the true levels, the valve's openings and the controller's state."""
    levels, openings = [], []
    for _ in range(steps):
        valve, state = controller([tank.measure()], state, setpoint=setpoint)
        tank.apply(valve.item())
        levels.append(tank.level)
        openings.append(valve.item())
    return np.array(levels), np.array(openings), state


def main():
    tank, state = Tank(), None
    fit = fit_controller(*record(tank), R="auto", limits=(0, 1))
    print(f"Stable on {fit.stable_share:.0%} of the resampled models, with a margin of {fit.margin:.2f}.")
    for setpoint, tank.leak in [(1.0, 0), (2.0, 0), (0.5, 0), (0.5, 0.02)]:
        levels, openings, state = follow(tank, fit.controller, setpoint, state)
        print(
            f"setpoint {setpoint}{' with a leak' if tank.leak else ''}: the level settles at "
            f"{levels[-100:].mean():.3f}, the valve between {openings.min():.2f} and {openings.max():.2f}"
        )


if __name__ == "__main__":
    main()
