"""A user's own function as a strategy."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing
from tsallis_torch.portfolio.strategies.frontiers import Frontier
from tsallis_torch.portfolio.strategies.protocol import Choice, Today

ShareFunction = Callable[[pd.DataFrame, float, float], Any]
"""From the returns so far, wealth and the years into the episode to shares of wealth by asset."""
_LARGEST_NET_SHARE = 20


class UserStrategy:
    """Calls `function` with a copy of the past, so that it can neither see nor change what comes later."""

    def __init__(self, name: str, function: ShareFunction, returns: pd.DataFrame) -> None:
        if not isinstance(name, str) or not name or not callable(function):
            raise ValueError(
                f"The strategy {name!r} needs a name in text and a function f(past, wealth, year)."
            )
        self.name = name
        self.function = function
        self.returns = returns

    def choose(self, today: Today, wealth: np.ndarray) -> Choice:
        past = self.returns.iloc[: today.row].copy()
        year = today.step / today.goal.steps_per_year
        answer = self.function(past, float(wealth[0]), year)
        try:
            return Choice(wealth.clip(0), Frontier.single(self._shares(answer)))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The strategy {self.name!r} returned {' '.join(repr(answer).split()):.80} in year "
                f"{year:.3g} ({error}); return a share of wealth for each asset, in order or by name."
            ) from None

    def _shares(self, answer: Any) -> np.ndarray:
        assets = self.returns.columns
        if hasattr(answer, "keys"):
            if strangers := [repr(name) for name in dict(answer) if name not in assets]:
                raise ValueError(f"no asset is named {listing(strangers)}")
            answer = [answer.get(name, 0.0) for name in assets]
        shares = np.array(answer, dtype=float)
        if shares.shape != assets.shape:
            raise ValueError(f"not one number for each of {len(assets)} assets")
        if not np.isfinite(shares).all():
            raise ValueError("not all finite")
        if abs(shares.sum()) > _LARGEST_NET_SHARE:
            raise ValueError(f"{shares.sum():,.0f} times wealth, as amounts or percentages would be")
        return shares
