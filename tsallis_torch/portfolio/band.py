"""How far the randomised policy may stray from each holding."""

import numpy as np
import pandas as pd

from tsallis_torch.portfolio.beliefs.gains import BAND_RISK, DEFAULT_Q, band_radii
from tsallis_torch.portfolio.beliefs.model import MarketModel


def band_around(
    model: MarketModel, holdings: pd.Series, wealth: float, q: float | None, tau: float | None
) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the band and its note if entropy is on: by q, by tau, or by the policy that gave the gain."""
    q = model.gain.q if q is None else q
    if q is None and tau is not None:
        q = DEFAULT_Q
    if q is None or wealth == 0:
        return None, []
    if q >= 1:
        return None, [f"The saved policy has q = {q:g}, whose draws have no bound, so there is no band."]
    weights = holdings / wealth
    limits = model.limits
    radii = band_radii(model.gain.theta_uu, weights.to_numpy(), q, tau)
    highest = np.minimum(limits.caps, limits.max_leverage)
    low = np.maximum(weights - radii, np.maximum(limits.lowest, -highest))
    high = np.minimum(weights + radii, highest)
    return wealth * pd.DataFrame({"low": low, "high": high}), [_note(q, tau)]


def _note(q: float, tau: float | None) -> str:
    """Return what the band means."""
    size = f"sized so that a departure has at most {BAND_RISK:.0%} of the plan's risk"
    return (
        f"No draw from the q-Gaussian policy (q = {q:g}, {f'tau = {tau:g}' if tau else size}) leaves the "
        "band, which is cut to the limits. The plan holds the policy's mean."
    )
