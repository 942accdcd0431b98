"""The strategies by name. Each is built from a model and a goal."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.strategies import dynamic
from tsallis_torch.portfolio.strategies.baselines import SPENDING_RULES, StaticMarkowitz, equal_weight
from tsallis_torch.portfolio.strategies.flexible import FlexibleSpending
from tsallis_torch.portfolio.strategies.protocol import Strategy
from tsallis_torch.portfolio.strategies.tracking import Tracking

Rule = Tracking | dynamic.Induction
"""A strategy that a plan can follow. It has a frontier, and `stored` gives it as plan.json holds it."""


class Objective(NamedTuple):
    """How to build a plan's rule, and what the rule is to do, in words for the report."""

    build: Callable[[MarketModel, Goal], Rule]
    purpose: str


def _least(loss: dynamic.Loss, purpose: str) -> Objective:
    return Objective(partial(dynamic.DynamicProgram, loss=loss), purpose)


OBJECTIVES = {
    "track": Objective(Tracking, "keep mean wealth on or above the target path, with little variance"),
    "shortfall": _least(dynamic.amount_missing, "leave the least expected amount missing"),
    "chance": _least(dynamic.missed, "have the best chance of no shortfall"),
    "balanced": _least(dynamic.missing_less_upside, "leave little missing, and keep a surplus invested"),
}
FLEXIBLE = Objective(FlexibleSpending, "spend as much, and as steadily, as the money allows")
"""The objective of every plan with a flexible withdrawal, and of no other."""
BASELINES: dict[str, Callable[[MarketModel, Goal], Strategy]] = {
    "equal weight": equal_weight,
    "60/40": partial(equal_weight, invested=0.6),
    "static Markowitz": StaticMarkowitz,
}


def find_objective(name: str) -> Objective:
    return FLEXIBLE if name == "flexible" else OBJECTIVES[name]


def taken_names(objective: str) -> list[str]:
    """Return the names that a plan's tables use, which no mix of the user's can take."""
    flexible = ["flexible", *SPENDING_RULES] if objective == "flexible" else []
    return ["plan", "target", *OBJECTIVES, *BASELINES, *flexible]
