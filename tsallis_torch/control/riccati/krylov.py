"""Krylov methods for linear maps on m-by-m matrices, which never form the m^2-by-m^2 matrix."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from .algebra import identity, norm

LinearMap: TypeAlias = Callable[[Tensor], Tensor]

_BASIS = 40  # Matrices held at once.
_RESTARTS = 50


def gmres(apply: LinearMap, right: Tensor, tolerance: float) -> Tensor:
    """Solve apply(X) = right by restarted GMRES (Saad and Schultz, 1986), to `tolerance` or a stall."""
    X = torch.zeros_like(right)
    residual = right
    size = float(norm(right))
    target = tolerance * size
    for _ in range(_RESTARTS):
        if not size > target:
            break
        basis, hessenberg = _new_basis(residual / size)
        for count in range(1, _BASIS + 1):
            exhausted = _extend(apply, basis, hessenberg, count - 1) == 0
            q, r = torch.linalg.qr(hessenberg[: count + 1, :count], mode="complete")
            reached = exhausted or not abs(float(q[0, count])) > target / size
            if reached:
                break
        weights = torch.linalg.solve_triangular(r[:count], q[:1, :count].mT, upper=True)
        X = X + size * torch.tensordot(weights[:, 0], basis[:count], 1)
        if reached and tolerance > 1e-8:  # So far above round-off, the cycle's own estimate holds.
            break
        residual = right - apply(X)
        before = size
        size = float(norm(residual))
        if not size < (0.5 if reached else 0.99) * before:  # Stalled, in round-off or for good.
            break
    return X


def dominant_modulus(apply: LinearMap, like: Tensor, restarts: int) -> tuple[Tensor, bool]:
    """Return the spectral radius and whether it settled: restarted Arnoldi (Morgan, 1996)."""
    # The identity has a share in the dominant eigenvector of every positive map. A fixed perturbation gives
    # it one in that of any other map, and leaves the global random stream alone.
    offset = torch.arange(like.numel(), dtype=like.dtype, device=like.device).square().sin().view_as(like)
    start = identity(like) + (offset + offset.mT) * (0.01 / like.shape[-1])
    basis, hessenberg = _new_basis(start / norm(start))
    tolerance = torch.finfo(like.dtype).eps ** 0.7  # 1e-11 in float64.
    kept = 0
    for _ in range(restarts):
        for size in range(kept + 1, _BASIS + 1):
            if not _extend(apply, basis, hessenberg, size - 1) > 0:
                break
        square = hessenberg[:size, :size]
        tail = hessenberg[size, size - 1]
        if not hessenberg.isfinite().all():
            return like.new_tensor(torch.inf), True
        values, vectors = torch.linalg.eig(square)
        largest = int(values.abs().argmax())
        radius = values[largest].abs()
        if tail * vectors[-1, largest].abs() <= tolerance * radius:
            return radius, True
        # A positive map's radius is also its rightmost eigenvalue, so keep the rightmost Ritz values.
        keep = torch.cat([values.real.topk(_BASIS // 3).indices, values.abs().topk(3).indices]).unique()
        keep = keep[values[keep].imag >= 0]  # One of each conjugate pair spans both.
        values = values[keep]
        vectors = vectors[:, keep]
        span = torch.cat([vectors.real, vectors[:, values.imag > 0].imag], 1)
        q = torch.linalg.qr(span)[0]
        kept = span.shape[1]
        basis[:kept] = torch.tensordot(q.mT, basis[:size], 1)
        basis[kept] = basis[size]
        hessenberg = torch.zeros_like(hessenberg)
        hessenberg[:kept, :kept] = q.mT @ square @ q
        hessenberg[kept, :kept] = tail * q[-1]
    return radius, False


def _new_basis(start: Tensor) -> tuple[Tensor, Tensor]:
    basis = start.new_empty(_BASIS + 1, *start.shape)
    basis[0] = start
    return basis, start.new_zeros(_BASIS + 1, _BASIS)


def _extend(apply: LinearMap, basis: Tensor, hessenberg: Tensor, last: int) -> float:
    """Append the orthonormalised image of basis[last], and return its length: 0 if nothing new is left."""
    known = basis[: last + 1].flatten(1)
    image = apply(basis[last]).flatten()
    before = float(image.norm())
    for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal.
        shares = known @ image
        image = torch.addmv(image, known.mT, shares, alpha=-1)
        hessenberg[: last + 1, last] += shares
    length = float(image.norm())
    if length <= 10 * torch.finfo(image.dtype).eps * before:
        return 0.0
    hessenberg[last + 1, last] = length
    torch.div(image, length, out=basis[last + 1].view(-1))
    return length
