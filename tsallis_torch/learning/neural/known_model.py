"""A caller's dynamics and cost, and what probing them shows: the angles, and the actions' units."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tsallis_torch.control.limits import half_range
from tsallis_torch.control.trajectory.problem import Stage

_ANGLE_TOLERANCE = 1e-3  # The most that a whole turn of an angle may change, over what one radian changes.
_ROUNDING = 100  # In units of the dtype's precision.
_ACTION_SIZES = torch.logspace(-6, 6, 37, device="cpu")


@dataclass
class KnownModel:
    """The model of a `ValueGradient` where there is none to learn."""

    dynamics: Stage
    cost: Stage
    action_limits: tuple[Tensor, Tensor]

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        return self.dynamics(x, u)

    def rewards(self, x: Tensor, u: Tensor, x_next: Tensor) -> Tensor:
        return -self.cost(x, u)

    def survival(self, x_next: Tensor) -> Tensor:
        return x_next.new_ones(len(x_next))

    @torch.no_grad()
    def angles(self, starts: Tensor) -> list[int]:
        """Return the states that matter to the dynamics or the cost, though a whole turn of them does not."""
        low, high = self.action_limits
        x = starts + torch.randn_like(starts) / 10  # The starts may all lie on a line of symmetry.
        u = torch.randn(len(x), len(low), dtype=x.dtype).clamp(low, high)

        def outcome(index: int, turn: float) -> Tensor:
            turned = x.clone()
            turned[:, index] += turn
            with torch.random.fork_rng(devices=[]):  # Noisy dynamics draw the same noise each time.
                table = torch.column_stack([self.dynamics(turned, u), self.cost(turned, u)])
            table[:, index] = (table[:, index] - turn).sin()  # The dynamics may wrap the angle, or not.
            return table

        def is_angle(index: int) -> bool:
            usual = outcome(index, 0)
            whole, partial = ((outcome(index, turn) - usual).abs().mean(0) for turn in (2 * math.pi, 1))
            repeats = whole < _ANGLE_TOLERANCE * partial
            is_unchanged = whole <= _ROUNDING * torch.finfo(x.dtype).eps * usual.abs().mean(0)
            return bool(repeats.any() and (repeats | is_unchanged).all())

        return list(filter(is_angle, range(x.shape[1])))

    @torch.no_grad()
    def action_units(self, starts: Tensor, steps: int) -> Tensor:
        """Return how large each action must be, held for these steps, to change the cost by its own size."""
        low, high = self.action_limits
        middle = ((low + high) / 2).nan_to_num(0, 0, 0).clamp(low, high)

        def cost_of_holding(action: Tensor) -> Tensor:
            states = [starts]
            u = action.clamp(low, high).expand(len(starts), -1)
            for _ in range(steps):
                states.append(self.dynamics(states[-1], u))
            return torch.stack([self.cost(x, u) for x in states]).sum(0)

        usual = cost_of_holding(middle)
        usual_size = usual.square().nanmean().sqrt()
        units = half_range(low, high)
        for index, direction in enumerate(torch.eye(len(low), dtype=low.dtype)):
            for size in _ACTION_SIZES[(high - low)[index] / 2 > _ACTION_SIZES]:
                changes = [cost_of_holding(middle + sign * size * direction) - usual for sign in (1, -1)]
                if max(change.abs().nanmedian() for change in changes) > usual_size > 0:
                    units[index] = size
                    break
        return units
