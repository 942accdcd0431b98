"""Where the data moved: their units, their shape, and the directions they never took."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

# Eigenvalues of a correlation matrix. Below the first, float32 rounding could pass for movement.
_STILL = 1e-11
_WEAK = 1e-7


def robust_scatter(z: Tensor, names: Sequence[str]) -> Tensor:
    """Return a second moment of the rows of z in which no row counts for much more than another.

    The log of an unstable system spans many orders of magnitude, and its plain second moment shows
    only the last few rows.

    Raises:
        ValueError: if the rows do not span every direction.
    """
    # Rows beyond the smallest few count only by their direction.
    small = z.abs().masked_fill(z == 0, torch.nan).nanquantile(min(0.1, 20 / len(z)), dim=0).nan_to_num(1.0)
    weight = 1 / (1 + (z / small).square().mean(1))
    scatter = (z.T * weight) @ z / weight.sum()
    if still := _quiet_directions(scatter, names, _STILL):
        raise ValueError(
            f"The data never moved in these directions: {still}. Add exploration noise to every action, "
            "start from varied states, and drop states that are zero or that others determine."
        )
    if weak := _quiet_directions(scatter, names, _WEAK):
        warnings.warn(f"The data barely moved in these directions: {weak}. Explore more.", stacklevel=2)
    return scatter


def correlation(scatter: Tensor) -> tuple[Tensor, Tensor]:
    """Return the correlation matrix of a second moment, and each variable's size."""
    size = scatter.diagonal().sqrt()
    size = size.masked_fill(size == 0, 1)
    return scatter / size / size[:, None], size


def _quiet_directions(scatter: Tensor, names: Sequence[str], level: float) -> str:
    """Spell out the combinations of variables that stayed at zero; "" if there is none."""
    matrix, size = correlation(scatter)
    values, vectors = torch.linalg.eigh(matrix)
    directions = vectors.T[values < level]
    # Eliminate from the last variable back, so that each direction reads as "an action minus its rule".
    leads = []
    for i, direction in enumerate(directions):
        lead = int((direction.abs() > 0.01 * direction.abs().max()).nonzero().max())
        pivot = direction / direction[lead]
        directions -= directions[:, lead, None] * pivot
        directions[i] = pivot
        leads.append(lead)
    spelt = []
    for lead, direction in sorted(zip(leads, directions, strict=True), key=lambda pair: pair[0]):
        terms = [
            f" {'+' if part > 0 else '-'} {abs(part) * size[lead] / size[j]:.3g} {names[j]}"
            for j, part in enumerate(direction.tolist())
            if j != lead and abs(part) > 1e-3
        ]
        spelt.append(names[lead] + "".join(terms))
    return "; ".join(spelt)
