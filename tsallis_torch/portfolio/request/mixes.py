"""The fixed mixes that the investor wants to see beside the plan."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from tsallis_torch._common.warnings import warn
from tsallis_torch.portfolio.request.limits import by_asset, percent

CASH_NAMES = ("cash", "(cash)")
CURRENT = "current holdings"
_ROUNDING = 0.005  # Three thirds may be typed as 33.3% or 33.4% each.


def checked_mixes(
    given: Mapping[str, Mapping[str, float]], assets: Sequence[str], taken: Collection[str]
) -> dict[str, np.ndarray]:
    """Return each mix's shares of wealth by asset. What they leave is cash."""
    mixes = {}
    for name, shares in given.items():
        if not isinstance(name, str) or not name or not hasattr(shares, "items") or not len(shares):
            raise ValueError(
                f"The mix {name!r} is {shares!r}; give each mix a name and its shares by asset, as "
                "{'mine': {'stocks': 0.6, 'bonds': 0.4}}."
            )
        if name.casefold() in map(str.casefold, taken):
            raise ValueError(f"The name {name!r} is taken by one of our own strategies; choose another.")
        mixes[name] = _shares(name, shares, assets)
    return mixes


def with_current(
    mixes: dict[str, np.ndarray], held: pd.Series | None, wealth: float, assets: Sequence[str]
) -> dict[str, np.ndarray]:
    """Return `mixes` and the shares now held, if any are. An asset that has ended counts as cash."""
    if held is None or wealth <= 0:
        return mixes
    if CURRENT in mixes:
        raise ValueError(f"The name {CURRENT!r} is taken by what you hold now; choose another for your mix.")
    return mixes | {CURRENT: held[list(assets)].to_numpy() / wealth}


def _shares(name: str, given: Mapping[str, float], assets: Sequence[str]) -> np.ndarray:
    spellings = dict.fromkeys(CASH_NAMES, "(cash)") | {asset.casefold(): asset for asset in assets}
    named = {key if key in assets else spellings.get(str(key).casefold(), key): v for key, v in given.items()}
    if len(named) < len(given):
        raise ValueError(f"The mix {name!r} names an asset twice; give each one share.")
    shares = by_asset(f"in the mix {name!r} a share", named, [*assets, "(cash)"], (), 0.0)
    total = shares.sum()
    if abs(total - 1) <= _ROUNDING:
        return shares[:-1] / total
    if "(cash)" in named or not -np.inf < total < 1:
        raise ValueError(
            f"The shares of the mix {name!r} add up to {percent(total)}; make them add up to 100%. "
            "To borrow, give cash a negative share."
        )
    warn(f"The shares of the mix {name!r} add up to {percent(total)}, so the rest is taken to be cash.")
    return shares[:-1]
