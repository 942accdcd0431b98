"""Where the data moved: their units, their shape, and the directions they never took."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tsallis_torch._common.warnings import AccuracyWarning, warn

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
    # A sample of a large table will do, unless it misses a direction that only a few rows took.
    if (stride := thinning(*z.shape)) > 1:
        scatter = _scatter(z[::stride])
        if not _quiet_directions(scatter, names, _WEAK):
            return scatter
    scatter = _scatter(z)
    if still := _quiet_directions(scatter, names, _STILL):
        raise ValueError(
            f"The data never moved in these directions: {still}. Add exploration noise to every action, "
            "start from varied states, and drop states that are zero or that others determine."
        )
    if weak := _quiet_directions(scatter, names, _WEAK):
        warn(f"The data barely moved in these directions: {weak}. Explore more.", AccuracyWarning)
    return scatter


def thinning(rows: int, columns: int) -> int:
    """Return a stride that leaves enough rows for a second moment. It is 1 unless the table is large."""
    return max(rows // max(2**21 // columns, 4 * columns), 1)


def _scatter(z: Tensor) -> Tensor:
    # Rows beyond the smallest few count only by their direction.
    weight = 1 / (1 + (z / _small_sizes(z)).square_().mean(1))
    return (z.T * weight) @ z / weight.sum()


def _small_sizes(z: Tensor) -> Tensor:
    """Return about the 20th smallest nonzero size in each column, or 1 if there is none."""
    # This is nanquantile, without sorting every column.
    least = z.abs().masked_fill_(z == 0, torch.inf).topk(min(22, len(z)), dim=0, largest=False).values
    rank = min(0.1, 20 / len(z)) * (z.count_nonzero(0) - 1).clamp(min=0).to(z)[None]
    below = least.gather(0, rank.floor().long())
    above = least.gather(0, rank.ceil().long())
    return below.lerp(above, rank.frac())[0].nan_to_num(1.0, 1.0)


def correlation(scatter: Tensor) -> tuple[Tensor, Tensor]:
    """Return the correlation matrix of a second moment, and each variable's size."""
    size = scatter.diagonal().sqrt()
    size = size.masked_fill(size == 0, 1)
    return scatter / size / size[:, None], size


def has_no_eigenvalue_below(matrix: Tensor, level: float) -> bool:
    """Return whether all of a symmetric matrix's eigenvalues exceed `level`, without finding them."""
    shifted = matrix.clone()
    shifted.diagonal().sub_(level)
    return not torch.linalg.cholesky_ex(shifted).info


def _quiet_directions(scatter: Tensor, names: Sequence[str], level: float) -> str:
    """Spell out the combinations of variables that stayed at zero; "" if there is none."""
    matrix, size = correlation(scatter)
    if has_no_eigenvalue_below(matrix, level):
        return ""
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
