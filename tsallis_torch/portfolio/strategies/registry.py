"""The strategies by name. Each is built from a model and a goal."""

from collections.abc import Callable
from functools import partial

from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.strategies.baselines import EqualWeight, StaticMarkowitz
from tsallis_torch.portfolio.strategies.dynamic import DynamicProgram, amount_missing, missed
from tsallis_torch.portfolio.strategies.protocol import Strategy
from tsallis_torch.portfolio.strategies.tracking import Tracking

Builder = Callable[[MarketModel, Goal], Strategy]

OBJECTIVES: dict[str, Builder] = {
    "track": Tracking,
    "shortfall": partial(DynamicProgram, loss=amount_missing),
    "chance": partial(DynamicProgram, loss=missed),
}
BASELINES: dict[str, Builder] = {
    "equal weight": EqualWeight,
    "60/40": partial(EqualWeight, invested=0.6),
    "static Markowitz": StaticMarkowitz,
}
