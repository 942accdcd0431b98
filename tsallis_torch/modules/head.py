"""The last layer of an actor: a q-Gaussian whose mean and scale both depend on the state."""

import torch
from torch import Tensor, nn
from torch.types import Device

from tsallis_torch._common.arguments import TensorLike, as_tensors
from tsallis_torch.entropy import QGaussian, check_q
from tsallis_torch.entropy.constants import support_radius
from tsallis_torch.entropy.matrices import widen
from tsallis_torch.entropy.sampling import standard_sample
from tsallis_torch.modules._shapes import as_input, check_dims

# The layer's outputs are held within this, so that a variance fits in float32.
_LIMIT = 1e15


class QGaussianHead(nn.Module):
    """Map features h to uncorrelated q-Gaussian actions: a sample in train mode, the mean in eval mode.

    With `low` and `high` the whole support lies in that box. No sample is squashed or clipped, so the
    density and the entropies are exact.

    Args:
        in_features: The size of h.
        action_dim: n, the size of an action.
        q: The entropic index, 0 <= q < (n + 4) / (n + 2), and below 1 with bounds.
        low: The least action: a number, or one for each action. The bounds and q travel with the
            `state_dict`.
        high: The greatest action.

    Attributes:
        linear: The only layer. Its first n outputs set the mean, and the others the scale.

    Examples:
        >>> import torch
        >>> from tsallis_torch import QGaussianHead
        >>> head = QGaussianHead(16, 2, low=-1, high=1)
        >>> actions = head(100 * torch.randn(500, 16))
        >>> actions.shape, actions.abs().max().item() < 1
        (torch.Size([500, 2]), True)
    """

    def __init__(
        self,
        in_features: int,
        action_dim: int,
        q: float = 0.8,
        *,
        low: TensorLike = None,
        high: TensorLike = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_dims(in_features=in_features, action_dim=action_dim)
        self.in_features, self.action_dim = int(in_features), int(action_dim)
        self.linear = nn.Linear(self.in_features, 2 * self.action_dim, device=device, dtype=dtype)
        self._configure(q, low, high)

    def reset_parameters(self) -> None:
        """Draw the weights afresh, as nn.Linear does."""
        self.linear.reset_parameters()

    def moments(self, h: TensorLike) -> tuple[Tensor, Tensor]:
        """Return the mean and the standard deviation of each action, in float32 at least."""
        outputs = self._outputs(h)
        # Slices, since chunk and unbind export as a Split that ONNX cannot take back to opset 17.
        place = outputs[..., : self.action_dim]
        size = _softplus(outputs[..., self.action_dim :])
        if self.low is None:
            return place, size + torch.finfo(size.dtype).eps
        centre, half_width, least = self._box(place, self.linear.weight.dtype)
        # The mean nears a bound, and the support fills its room, as powers of the layer's outputs. The
        # slopes of tanh and sigmoid vanish exponentially, and would freeze both there.
        position = _squash(place)
        room = half_width * (1 - position.abs())
        reach = least.addcmul(room, nn.functional.softsign(size))
        return centre.addcmul(half_width, position), reach / support_radius(self.q, self.action_dim)

    def distribution(self, h: TensorLike) -> QGaussian:
        """Return the distribution of the action at features h, (..., in_features), in either mode."""
        mean, std = self.moments(h)
        # The factor is valid by construction, and checks on values would break export and compilation.
        return QGaussian(mean, torch.diag_embed(std), q=self.q, validate_args=False)

    def forward(self, h: TensorLike) -> Tensor:
        """Map features (..., in_features) to actions (..., n): a sample with gradients, or the mean."""
        dtype = self.linear.weight.dtype
        if self.training:
            mean, std = self.moments(h)
            action = mean.addcmul(std, standard_sample(self.q, mean.shape, mean))
        else:
            action = self._outputs(h).narrow(-1, 0, self.action_dim)
            if self.low is not None:
                centre, half_width, _ = self._box(action, dtype)
                action = centre.addcmul(half_width, _squash(action))
        return action.to(dtype=dtype)

    def _box(self, like: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        table = like.new_tensor(list(zip(*inner_box(self.low, self.high, dtype), strict=True)))
        return table[0], table[1], table[2]

    def get_extra_state(self) -> Tensor:
        """Put q and the bounds in the `state_dict`. Buffers would be rounded by `.float()`."""
        return torch.tensor(
            [self.q, *(self.low or ()), *(self.high or ())], dtype=torch.float64, device="cpu"
        )

    def set_extra_state(self, state: Tensor) -> None:
        """Take q and the bounds from a `state_dict`."""
        low, high = state[1:].chunk(2) if len(state) > 1 else (None, None)
        self._configure(state[0].item(), low, high)

    def extra_repr(self) -> str:
        return f"q={self.q}" if self.low is None else f"q={self.q}, low={self.low}, high={self.high}"

    def _outputs(self, h: TensorLike) -> Tensor:
        linear = self.linear
        return widen(linear(as_input("h", h, linear.weight))).clamp(-_LIMIT, _LIMIT)

    def _configure(self, q: float, low: TensorLike, high: TensorLike) -> None:
        check_q(q, self.action_dim)
        if (low is None) != (high is None):
            raise ValueError("Only one of low and high is given; pass both, or neither.")
        if low is not None:
            if q >= 1:
                raise ValueError(
                    f"q={q} gives unbounded actions, which would pass low and high; choose q below 1."
                )
            low, high = _bounds("low", low, self.action_dim), _bounds("high", high, self.action_dim)
            inner_box(low, high, self.linear.weight.dtype)
        self.q = float(q)
        self.low, self.high = low, high


def _exporting() -> bool:
    """Return whether to use only plain arithmetic: in float64, onnxruntime has no Atan and no Softplus."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def _squash(x: Tensor) -> Tensor:
    """Return x / sqrt(1 + x^2). Written so, its slope cancels to noise where x is large."""
    return x / (1 + x * x).sqrt() if _exporting() else x.atan().sin()


def _softplus(x: Tensor) -> Tensor:
    """Return log(1 + exp(x))."""
    return (x + x.abs()) / 2 + (-x.abs()).exp().log1p() if _exporting() else nn.functional.softplus(x)


def _bounds(name: str, value: TensorLike, n: int) -> tuple[float, ...]:
    """Return one finite bound for each of n actions."""
    (bounds,) = as_tensors(**{name: value})
    if bounds.shape not in ((), (1,), (n,)):
        raise ValueError(
            f"{name} has shape {tuple(bounds.shape)}; pass a number, or one for each of {n} actions."
        )
    if not bounds.isfinite().all():
        raise ValueError(
            f"{name}={bounds.tolist()} is not finite; pass finite bounds, or neither low nor high."
        )
    return tuple(bounds.expand(n).tolist())


def inner_box(low: tuple[float, ...], high: tuple[float, ...], dtype: torch.dtype) -> list[list[float]]:
    """Return each action's centre, the half-width of its mean's range, and its support's least half-width.

    The mean keeps two margins from each bound. One is the least half-width, so that a density always
    exists. The other takes up all the rounding between here and an action of this dtype.
    """
    eps = torch.finfo(dtype).eps
    working_eps = min(eps, torch.finfo(torch.float32).eps)
    rows = []
    for i, (bottom, top) in enumerate(zip(low, high, strict=True)):
        centre, half_width = (top + bottom) / 2, (top - bottom) / 2
        margin = working_eps * (2 * abs(centre) + 16 * half_width) + eps * (abs(centre) + half_width) / 2
        if half_width <= max(2 * margin, 0):
            raise ValueError(
                f"low={bottom} and high={top} leave action {i} no room in {dtype}; put high well above low."
            )
        rows.append([centre, half_width - 2 * margin, margin])
    return rows
