"""A linear system with multiplicative and additive noise, and its simulator."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_finite, check_symmetric
from tsallis_torch.control.riccati.algebra import diagonal, identity, outer, symmetric
from tsallis_torch.control.riccati.inputs import read_matrices


class LinearSystem:
    """The system x+ = Ax + Bu + sum_i w_i noise[i] [x; u] + e.

    The w_i are independent standard normals, and e is normal with covariance `additive_cov`. Treat the
    attributes as read-only.

    Args:
        A: (m, m).
        B: (m, n). It may be flat if there is one state or one action.
        noise: The multiplicative noise channels, (k, m, m + n).
        additive_cov: (m, m), positive semidefinite; or its diagonal, or one variance for all.

    Examples:
        >>> import torch
        >>> from tsallis_torch import LinearSystem
        >>> system = LinearSystem(A=0.9, B=1.0, noise=[[[0.0, 0.5]]])  # The action's effect varies by 50%.
        >>> x, u = torch.zeros(10_000, 1), torch.ones(10_000, 1)
        >>> x_next = system.step(x, u, torch.Generator().manual_seed(0))
        >>> round(x_next.mean().item(), 1), round(x_next.std().item(), 1)
        (1.0, 0.5)
    """

    def __init__(
        self, A: TensorLike, B: TensorLike, noise: TensorLike = None, additive_cov: TensorLike = None
    ) -> None:
        given, layout = read_matrices(A=A, B=B, noise=noise, additive_cov=additive_cov)
        if batch := layout.shape:
            raise ValueError(f"The matrices have batch shape {batch}; a LinearSystem holds one system.")
        self.A, self.B = given["A"], given["B"]
        self.state_dim, self.action_dim = self.B.shape
        self.noise = given.get("noise")
        self.additive_cov = given.get("additive_cov")
        self._shocks = None if self.additive_cov is None else _factor("additive_cov", self.additive_cov)

    @classmethod
    def from_covariances(
        cls,
        A: TensorLike,
        B: TensorLike,
        *,
        A_cov: TensorLike = None,
        B_cov: TensorLike = None,
        C: TensorLike = None,
        D: TensorLike = None,
        W: TensorLike = None,
        additive_cov: TensorLike = None,
    ) -> "LinearSystem":
        """Return x+ = (A + dA)x + (B + dB)u + sum_i (C_i x + D_i u) w_i + e, the form of the paper.

        dA, dB, w and e are independent. A covariance given as a number is that times the identity.

        Args:
            A: (m, m).
            B: (m, n).
            A_cov: The covariance of dA's entries, row by row: (m m, m m) or a number.
            B_cov: The covariance of dB's entries, row by row: (m n, m n) or a number.
            C: (m, m) for a scalar w, or (k, m, m).
            D: (m, n) for a scalar w, or (k, m, n).
            W: The covariance of w: (k, k) or a number. The default is 1.
            additive_cov: The covariance of e, (m, m).
        """
        A, B, A_cov, B_cov, C, D, W, additive_cov = as_tensors(
            A=A, B=B, A_cov=A_cov, B_cov=B_cov, C=C, D=D, W=W, additive_cov=additive_cov
        )
        m, n = cls(A, B).B.shape
        channels = []
        for name, covariance, width, padding in (("A_cov", A_cov, m, (0, n)), ("B_cov", B_cov, n, (m, 0))):
            if covariance is not None:
                entries = _factor(name, _square(name, covariance, m * width))
                channels.append(pad(entries.reshape(-1, m, width), padding))
        if C is not None or D is not None:
            stack = _join(C, D, m, n)
            weights = _factor("W", _square("W", A.new_ones(()) if W is None else W, len(stack)))
            channels.append(torch.tensordot(weights, stack, 1))
        elif W is not None:
            raise ValueError("W has no effect without C or D; for additive noise, pass additive_cov.")
        return cls(A, B, torch.cat(channels) if channels else None, additive_cov)

    def step(self, x: TensorLike, u: TensorLike, generator: torch.Generator | None = None) -> Tensor:
        """Draw the next state, (..., m), for states (..., m) and actions (..., n), with noise for each row.

        The result has the dtype and device of x and u. All randomness comes from `generator`.
        """
        x, u = as_tensors(x=x, u=u)
        if x.ndim and u.ndim and x.shape[:-1] != u.shape[:-1]:
            with suppress(ValueError):
                rows = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
                x, u = x.expand(*rows, -1), u.expand(*rows, -1)
        if x.shape[-1:] != (self.state_dim,) or u.shape != (*x.shape[:-1], self.action_dim):
            raise ValueError(
                f"x has shape {tuple(x.shape)} and u {tuple(u.shape)}; the system needs (..., "
                f"{self.state_dim}) and (..., {self.action_dim}), with leading dimensions that broadcast."
            )
        result = x @ self.A.to(x).mT + u @ self.B.to(x).mT

        def normals(count: int) -> Tensor:
            return torch.randn(*x.shape[:-1], count, generator=generator, dtype=x.dtype, device=x.device)

        if self.noise is not None:
            effects = torch.cat([x, u], -1) @ self.noise.to(x).flatten(0, 1).mT
            effects = effects.unflatten(-1, self.noise.shape[:2])
            result = result + (normals(len(self.noise)).unsqueeze(-1) * effects).sum(-2)
        if self._shocks is not None:
            result = result + normals(len(self._shocks)) @ self._shocks.to(x)
        return result

    def __repr__(self) -> str:
        channels = 0 if self.noise is None else len(self.noise)
        return f"LinearSystem(state_dim={self.state_dim}, action_dim={self.action_dim}, channels={channels})"


def _square(name: str, covariance: Tensor, size: int) -> Tensor:
    check_finite(name, covariance)
    if covariance.ndim == 0:
        return covariance * identity(covariance.expand(size))
    if covariance.shape != (size, size):
        raise ValueError(
            f"{name} has shape {tuple(covariance.shape)}; pass the ({size}, {size}) covariance of its "
            f"{size} random entries, or one variance for all."
        )
    return covariance


def _factor(name: str, covariance: Tensor) -> Tensor:
    """Return F with F'F = covariance, and a row for each direction that varies."""
    check_symmetric(name, covariance, covariance.abs().max())
    factor, info = torch.linalg.cholesky_ex(symmetric(covariance), upper=True)
    if info == 0:
        return factor
    # The rank is read from the correlations, so that a variance in small units is not taken for zero.
    deviations = diagonal(covariance).abs().sqrt()
    values, vectors = torch.linalg.eigh(symmetric(covariance) / outer(deviations.where(deviations > 0, 1)))
    eps = torch.finfo(values.dtype).eps
    spectrum = torch.linalg.eigvalsh(symmetric(covariance.detach()))
    if spectrum[0] < -(eps**0.5) * spectrum[-1]:
        raise ValueError(f"{name} has the eigenvalue {spectrum[0]:.3g}; a covariance has none below 0.")
    varies = values > len(values) * eps
    return (vectors[:, varies] * values[varies].sqrt()).mT * deviations


def _join(C: Tensor | None, D: Tensor | None, m: int, n: int) -> Tensor:
    """Return the channels [C_i D_i], with zeros for whichever is missing."""
    stacks = []
    for name, value, width, padding in (("C", C, m, (0, n)), ("D", D, n, (m, 0))):
        if value is not None:
            check_finite(name, value)
            stack = value.reshape((1,) * (3 - value.ndim) + value.shape)
            if stack.shape[1:] != (m, width):
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}; pass ({m}, {width}) or (k, {m}, {width})."
                )
            stacks.append(pad(stack, padding))
    counts = [len(stack) for stack in stacks]
    if len(set(counts)) > 1:
        raise ValueError(f"C has {counts[0]} channels and D has {counts[1]}; give each w_i one of both.")
    return torch.stack(stacks).sum(0)
