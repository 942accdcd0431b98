"""Symmetric matrices as vectors, scaled so that tr(XY) = svec(X) . svec(Y), and sums of their products.

Those sums take most of a large fit's time. Their samples are columns, so that every product runs over
contiguous memory. A weight w on a sample's second moments is a factor sqrt(w) on its column.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import torch
from torch import Tensor

from tsallis_torch._common.progress import report
from tsallis_torch.learning.linear.excitation import correlation, has_no_eigenvalue_below

# From this many variables on, the savings of `_by_symmetry` outweigh its bookkeeping.
_LARGE = 28
# It takes this many values of j at a time. Fewer waste less, but make thinner and slower products.
_BAND = 8
# Single precision will do while the features' correlation matrix has no eigenvalue below this.
_WELL_CONDITIONED = 1e-3


def svec_size(size: int) -> int:
    """Return the length of the svec of a `size`-by-`size` matrix."""
    return size * (size + 1) // 2


@lru_cache(maxsize=32)
def _layout(size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return each svec entry's flat position and factor, and each flat position's svec entry."""
    rows, columns = torch.triu_indices(size, size, device=device)
    factor = torch.ones(len(rows), dtype=torch.float64, device=device)
    factor[rows != columns] = math.sqrt(2)
    entry = torch.empty(size, size, dtype=torch.long, device=device)
    entry[rows, columns] = entry[columns, rows] = torch.arange(len(rows), device=device)
    return rows * size + columns, factor, entry.flatten()


def svec(matrix: Tensor) -> Tensor:
    """Return the upper triangle of (..., k, k), row by row, with off-diagonal entries times sqrt 2."""
    position, factor, _ = _layout(matrix.shape[-1], matrix.device)
    return matrix.flatten(-2).index_select(-1, position) * factor


def unsvec(vector: Tensor) -> Tensor:
    """Return the symmetric matrices whose svec is `vector`."""
    size = math.isqrt(2 * vector.shape[-1])
    _, factor, entry = _layout(size, vector.device)
    return (vector / factor).index_select(-1, entry).unflatten(-1, (size, size))


def svec_congruence(M: Tensor) -> Tensor:
    """Return the matrix C for which svec(M'XM) = svec(X) @ C."""
    (i, j), (k, l) = (torch.triu_indices(size, size, device=M.device) for size in M.shape)  # noqa: E741
    first, second = M.index_select(1, k), M.index_select(1, l)
    products = first.index_select(0, i).mul_(second.index_select(0, j))
    products.addcmul_(first.index_select(0, j), second.index_select(0, i))
    return products.mul_(_layout(len(M), M.device)[1][:, None] / 2).mul_(_layout(M.shape[1], M.device)[1])


def quadratic_sums(one: Tensor, z: Tensor, y: Tensor, *, square: bool = False, rough: bool = False) -> Tensor:
    """Return the sum over samples of g [g; svec(yy')]', where g = [one^2; svec(zz')].

    Args:
        one: (1, N), the constant feature.
        z: (k, N).
        y: (m, N).
        square: add the rows svec(yy') [g; svec(yy')]' too.
        rough: y is noise, so six digits are plenty, and a large system may be summed in float32.
    """
    factor = torch.cat([_layout(len(part), z.device)[1] for part in (one, z, y)])
    rows = len(factor) if square else 1 + svec_size(len(z))
    if square or len(z) < _LARGE:
        total = z.new_zeros(rows, len(factor))
        for features in _features(one, z, y):
            total.addmm_(features[:rows], features.T)
    else:
        rough = rough and z.shape[1] > 2 * rows
        total = _by_symmetry([one, z, y], torch.float32 if rough else z.dtype)
        if rough and not has_no_eigenvalue_below(correlation(total[:, :rows])[0], _WELL_CONDITIONED):
            total = _by_symmetry([one, z, y], z.dtype)
    return total.mul_(factor).mul_(factor[:rows, None])


def _features(*parts: Tensor) -> Iterator[Tensor]:
    """Yield the products v_i v_j, i <= j, of each part in turn, for a run of samples at a time."""
    count = parts[0].shape[1]
    size = sum(svec_size(len(part)) for part in parts)
    # Narrow enough for the features to stay in the cache, wide enough to hide the loop.
    width = 4096 if size < 512 else 1024
    room = parts[0].new_empty(size * min(width, count))
    for done in range(0, count, width):
        report(f"summing {done / count:.0%}")
        features = room[: size * min(width, count - done)].view(size, -1)
        start = 0
        for part in parts:
            chunk = part[:, done : done + width]
            for i, row in enumerate(chunk):
                stop = start + len(chunk) - i
                torch.mul(row, chunk[i:], out=features[start:stop])
                start = stop
        yield features


def _by_symmetry(parts: list[Tensor], dtype: torch.dtype) -> Tensor:
    """Return the sum of f [f; y_k y_l]' for f = [one^2; z_i z_j], taking each run of samples in `dtype`.

    The sum of z_i z_j z_k z_l does not depend on the order of its indices, so only the sixth of them with
    i <= j <= k <= l is computed.
    """
    z = parts[1]
    size = len(z)
    rows = 1 + svec_size(len(z))
    place = 1 + _layout(size, z.device)[2].view(size, size)  # Of z_i z_j in f.
    by_j = place[tuple(torch.tril_indices(size, size, device=z.device))]
    blocks: list[tuple[Tensor | slice, slice]] = [(slice(1), slice(rows)), (slice(rows), slice(rows, None))]
    for low, high in pairwise([*range(0, size, _BAND), size]):
        blocks.append((by_j[svec_size(low) : svec_size(high)], slice(int(place[low, low]), rows)))

    # At sizes of at most 1, no product can overflow.
    sizes = [part.abs().amax(1, keepdim=True).clamp(min=1e-70) for part in parts]
    units = next(_features(*sizes))
    sums = [z.new_zeros(len(units[left]), len(units[right])) for left, right in blocks]
    for features in _features(*((part / unit).to(dtype) for part, unit in zip(parts, sizes, strict=True))):
        for (left, right), block in zip(blocks, sums, strict=True):
            block += _product(features[left], features[right])
    total = z.new_zeros(rows, len(units))
    for (left, right), block in zip(blocks, sums, strict=True):
        total[left, right] = block.mul_(units[left]).mul_(units[right].T)

    total[:, 0] = total[0, :rows].clone()
    c, d = torch.triu_indices(size, size, device=z.device)
    for a in range(size):
        # Merge the sorted pairs (a, b) and (c, d) into a sorted four. Entries already in order stay.
        b = torch.arange(a, size, device=z.device)[:, None]
        inner = c.clamp(min=a), b.minimum(d)
        low = place[c.clamp(max=a), torch.minimum(*inner)]
        high = place[torch.maximum(*inner), b.maximum(d)]
        total[place[a, a:], 1:rows] = total[low, high]
    return total


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Return left @ right.T."""
    if left.dtype == torch.float32 and left.is_cpu and torch.backends.mkldnn.is_available():
        # On AMD processors oneDNN is about twice as fast as MKL, which the plain product would use.
        return torch.nn.functional.linear(left.to_mkldnn(), right.to_mkldnn()).to_dense()
    return left @ right.T
