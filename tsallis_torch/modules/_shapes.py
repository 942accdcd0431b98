"""The checks of sizes and inputs that the modules share."""

from numbers import Integral

from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors


def check_dims(**dims: int) -> None:
    """Raise ValueError unless every dimension is a positive integer."""
    for name, dim in dims.items():
        if not isinstance(dim, Integral) or dim < 1:
            raise ValueError(f"{name}={dim!r} is no dimension; pass a whole number of at least 1.")


def check_width(name: str, value: Tensor, width: int) -> None:
    """Raise ValueError unless `value` has shape (..., width)."""
    if value.ndim == 0 or value.shape[-1] != width:
        raise ValueError(f"{name} has shape {tuple(value.shape)}; pass (..., {width}).")


def as_input(name: str, value: TensorLike, weight: Tensor) -> Tensor:
    """Return a tensor or an array as the input of a layer with this weight: in its dtype, and as wide."""
    if not isinstance(value, Tensor):
        value, _ = as_tensors(**{name: value}, weight=weight)
    elif value.dtype != weight.dtype:
        value = value.to(weight.dtype)
    check_width(name, value, weight.shape[-1])
    return value
