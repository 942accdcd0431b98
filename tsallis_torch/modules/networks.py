"""Ensembles of perceptrons, from which every learned model is made."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, silu

from tsallis_torch._common.arguments import check_count

# A column counts as constant if its standard deviation is below this share of its size.
_CONSTANT = 1e-12
_MOST_LAYERS = 10
_MOST_UNITS = 2048


class Networks(nn.Module):
    """Perceptrons of one shape, side by side, with SiLU units and a linear skip from input to output.

    Each weight is (members, inputs, outputs), and each bias (members, 1, outputs).
    """

    def __init__(self, members: int, inputs: int, outputs: int, hidden: Sequence[int] = (32, 32)) -> None:
        super().__init__()
        self.members = members
        self.hidden = tuple(hidden)
        for layer, (entering, leaving) in enumerate(pairwise([inputs, *hidden, outputs])):
            self.register_parameter(f"weight{layer}", nn.Parameter(torch.zeros(members, entering, leaving)))
            self.register_parameter(f"bias{layer}", nn.Parameter(torch.zeros(members, 1, leaving)))
        self.skip = nn.Parameter(torch.zeros(members, inputs, outputs))

    @torch.no_grad()
    def randomise(self, generator: torch.Generator) -> None:
        """Draw the hidden layers. The outputs start at 0."""
        for weight, bias in self._layers(self.skip)[0][:-1]:
            weight.normal_(0, 1 / math.sqrt(weight.shape[1]), generator=generator)
            bias.normal_(0, 0.5, generator=generator)

    def forward(self, z: Tensor) -> Tensor:
        """Take (members or 1, rows, inputs) to (members, rows, outputs), in the dtype of z."""
        (*hidden, (last, last_bias)), skip = self._layers(z)
        units = z = z.expand(self.members, -1, -1)
        for weight, bias in hidden:
            units = silu(torch.baddbmm(bias, units, weight))
        return torch.baddbmm(last_bias, units, last).baddbmm(z, skip)

    def jacobians(self, z: Tensor) -> Tensor:
        """Return (members, rows, outputs, inputs). By hand, it takes a third of autograd's time."""
        (*hidden, (last, _)), skip = self._layers(z)
        sums: list[Tensor] = []
        for weight, bias in hidden:
            units = silu(sums[-1]) if sums else z.expand(self.members, -1, -1)
            sums.append(torch.baddbmm(bias, units, weight))
        chain = last.mT[:, None]
        for (weight, _), entering in zip(reversed(hidden), reversed(sums), strict=True):
            gate = entering.sigmoid()
            chain = chain * (gate * (1 + entering * (1 - gate)))[:, :, None]
            chain = (chain.flatten(1, 2) @ weight.mT).unflatten(1, chain.shape[1:3])
        return chain + skip.mT[:, None]

    def group_lasso(self) -> Tensor:
        """Return the summed norms of each input's weights. As a penalty, it drops an input of little use."""
        return torch.cat([self.get_parameter("weight0"), self.skip], -1).norm(dim=-1).sum(-1).mean()

    def _layers(self, z: Tensor) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
        """Return each layer's weight and bias, and the skip, in the dtype of z."""
        *tensors, skip = like(z, *self._parameters.values())
        return list(zip(tensors[::2], tensors[1::2], strict=True)), skip


class Predictor(Networks):
    """Networks that work in standard units, with the scaling from and to the data's units.

    Attributes:
        centre, precision: an input is standardised as (input - centre) * precision.
        offset, scale: a prediction is offset + scale * output.
        error: the size of each prediction's error on rows that the networks had not seen.
    """

    centre: Tensor
    precision: Tensor
    offset: Tensor
    scale: Tensor
    error: Tensor

    def __init__(self, members: int, inputs: int, outputs: int, hidden: Sequence[int] = (32, 32)) -> None:
        super().__init__(members, inputs, outputs, hidden)
        for name in ("centre", "precision"):
            self.register_buffer(name, torch.zeros(inputs))
        self.register_buffer("offset", torch.zeros(outputs))
        self.register_buffer("scale", torch.ones(outputs))
        self.register_buffer("error", torch.zeros(outputs))

    def scale_inputs(self, rows: Tensor) -> None:
        """Take the inputs' scaling from a table of them. A constant column is ignored from then on."""
        spread = rows.std(0)
        self.centre.copy_(rows.mean(0))
        self.precision.copy_(torch.where(spread > _CONSTANT * rows.abs().amax(0), 1 / spread, 0))

    def standardise(self, z: Tensor) -> Tensor:
        """Return inputs, (..., inputs), as the networks take them, (1, rows, inputs)."""
        centre, precision = like(z, self.centre, self.precision)
        return ((z - centre) * precision).reshape(1, -1, z.shape[-1])

    def predict(self, z: Tensor) -> Tensor:
        """Take (..., inputs) to (..., outputs), in the data's units. The members share the rows in turn."""
        outputs = self(self.standardise(z).view(self.members, -1, z.shape[-1]))
        offset, scale = like(z, self.offset, self.scale)
        return offset.addcmul(scale, outputs.view(*z.shape[:-1], len(scale)))


class Critic(Networks):
    """Two networks of a state's value. Layer normalisation keeps them bounded far from their data."""

    def __init__(self, inputs: int, hidden: Sequence[int]) -> None:
        super().__init__(2, inputs, 1, hidden)
        self.skip.requires_grad_(False)

    def forward(self, z: Tensor) -> Tensor:
        """Take (rows, inputs) to (2, rows)."""
        (*hidden, (last, last_bias)), _ = self._layers(z)
        units = z.expand(self.members, -1, -1)
        for weight, bias in hidden:
            units = silu(layer_norm(torch.baddbmm(bias, units, weight), weight.shape[-1:]))
        return torch.baddbmm(last_bias, units, last)[..., 0]


def like(z: Tensor, *tensors: Any) -> Sequence[Tensor]:
    """Return the tensors in the dtype of z. A planner calls a model so often that an idle `.to` counts."""
    return tensors if tensors[0].dtype == z.dtype else [tensor.to(z.dtype) for tensor in tensors]


def layer_sizes(name: str, widths: Sequence[int]) -> tuple[int, ...]:
    """Return the widths of a network's hidden layers, or raise ValueError if they are not usable."""
    if isinstance(widths, str) or not isinstance(widths, Sequence) or not 1 <= len(widths) <= _MOST_LAYERS:
        raise ValueError(f"{name}={widths} is not usable; list 1 to {_MOST_LAYERS} widths, as in [128,128].")
    for layer, width in enumerate(widths):
        check_count(f"{name}[{layer}]", width, _MOST_UNITS)
    return tuple(map(int, widths))
