"""A plan's rule as a torch module."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import TensorLike, holds
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.strategies.dynamic import Curve, Induction
from tsallis_torch.portfolio.strategies.tracking import Tracking

DATE_TOLERANCE = 1e-3
"""A year that falls short of a rebalancing date by this share of a period, as in float32, is that date."""


class PlanRule(nn.Module):
    """What a plan holds and spends, by date and wealth. It holds only tables, in float64."""

    aims: Tensor
    mixes: Tensor
    spending_years: Tensor

    def __init__(self, strategy: Tracking | Induction, goal: Goal) -> None:
        super().__init__()
        self.steps_per_year = float(goal.steps_per_year)
        self.tracks = self.reverses = self.unlimited = False
        spending = [Curve(np.zeros(1), np.array([rate])) for rate in goal.fixed_spending]
        levels, mixes = strategy.frontier.table
        if isinstance(strategy, Tracking):
            self.tracks, self.reverses, self.unlimited = True, strategy.reverses, strategy.unlimited
            self.mix = _Curves([Curve(levels, np.arange(len(levels)))])
            self.register_buffer("aims", torch.tensor(strategy.aims, dtype=torch.float64))
        else:
            rules = [strategy.rule(step) for step in range(goal.steps)]
            self.mix = _Curves([rule.mix for rule in rules])
            spending = [rule.spending or fixed for rule, fixed in zip(rules, spending, strict=True)]
        self.spending = _Curves(spending)
        self.register_buffer("mixes", torch.tensor(mixes))
        self.register_buffer("spending_years", torch.tensor(goal.spending_years))

    def forward(self, year: TensorLike, wealth: TensorLike) -> tuple[Tensor, Tensor]:
        """Return the amounts to hold, (..., assets), and the yearly rate of spending, (...).

        `year` counts from the day of the plan, and broadcasts against `wealth`.
        """
        like: dict[str, Any] = {"dtype": self.mixes.dtype, "device": self.mixes.device}
        year, wealth = torch.broadcast_tensors(torch.as_tensor(year, **like), torch.as_tensor(wealth, **like))
        steps = len(self.spending_years)
        if not holds((year >= 0) & (year < steps / self.steps_per_year) & wealth.isfinite()):
            raise ValueError(f"Give a finite wealth, and 0 <= year < {steps / self.steps_per_year:g}.")
        step = (year * self.steps_per_year + DATE_TOLERANCE).long().clamp(0, steps - 1)
        spending = self.spending(step, wealth)
        stake = (wealth - torch.take(self.spending_years, step) * spending).clamp(min=0)
        if self.tracks:
            gap = torch.take(self.aims, step) - wealth
            gap = gap if self.reverses else gap.clamp(min=0)
            row = self.mix(torch.zeros_like(step), gap.abs() / torch.where(stake > 0, stake, 1))
            stake = gap if self.unlimited else torch.where(gap < 0, -stake, stake)
        else:
            row = self.mix(step, stake)
        below = row.detach().long()
        above = (below + 1).clamp(max=len(self.mixes) - 1)
        low, high = (nn.functional.embedding(rows, self.mixes) for rows in (below, above))
        return stake[..., None] * torch.lerp(low, high, (row - below)[..., None]), spending


class _Curves(nn.Module):
    """One curve for each step, padded to the same number of points."""

    wealth: Tensor
    values: Tensor

    def __init__(self, curves: Sequence[Curve]) -> None:
        super().__init__()
        points = 1 + max(len(curve.wealth) for curve in curves)
        for name, columns in zip(Curve._fields, zip(*curves, strict=True), strict=True):
            padded = [np.pad(column, (0, points - len(column)), "edge") for column in columns]
            self.register_buffer(name, torch.tensor(np.array(padded, dtype=float)))

    def forward(self, step: Tensor, wealth: Tensor) -> Tensor:
        points = self.wealth.shape[1]
        place = step * points
        last = place + points - 2
        # A binary search, since torch.searchsorted would need a copy of a row for each wealth.
        for bit in reversed(range(points.bit_length())):
            further = torch.minimum(place + 2**bit, last)
            place = torch.where(torch.take(self.wealth, further) <= wealth, further, place)
        low, high = torch.take(self.wealth, place), torch.take(self.wealth, place + 1)
        share = ((wealth - low) / torch.where(high > low, high - low, 1)).clamp(0, 1)
        return torch.lerp(torch.take(self.values, place), torch.take(self.values, place + 1), share)
