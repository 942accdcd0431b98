"""The size checks that the policy and the Q-function share."""

from numbers import Integral

from torch import Tensor


def check_dims(**dims: int) -> None:
    """Raise ValueError unless every dimension is a positive integer."""
    for name, dim in dims.items():
        if not isinstance(dim, Integral) or dim < 1:
            raise ValueError(f"{name}={dim!r} is no dimension; pass a whole number of at least 1.")


def check_width(name: str, value: Tensor, width: int) -> None:
    """Raise ValueError unless `value` has shape (..., width)."""
    if value.ndim == 0 or value.shape[-1] != width:
        raise ValueError(f"{name} has shape {tuple(value.shape)}; pass (..., {width}).")
