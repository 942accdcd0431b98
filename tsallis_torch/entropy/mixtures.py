"""Teach torch's MixtureSameFamily about components whose supports differ, as they do for q < 1.

torch asks that a point lie in every component's support, and so refuses the mixture's own samples. Where
a point lies in none, its logsumexp puts NaN in the gradient of the weights. It has no hook for either, so
importing this module wraps `support` and `log_prob`, and `expand` to keep the choice of validation.
Mixtures of anything else run torch's own code.
"""

import functools
import math
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily, constraints

from tsallis_torch.entropy.q_gaussian import QGaussian

# Torch's own are kept on its class, since a second run of this module would find the wrappers in their place.
_ORIGINALS = "_before_tsallis_torch"
if not hasattr(MixtureSameFamily, _ORIGINALS):
    setattr(MixtureSameFamily, _ORIGINALS, dict(vars(MixtureSameFamily)))
_torch_support = getattr(MixtureSameFamily, _ORIGINALS)["support"]
_torch_log_prob = getattr(MixtureSameFamily, _ORIGINALS)["log_prob"]
_torch_expand = getattr(MixtureSameFamily, _ORIGINALS)["expand"]


class _Union(constraints.Constraint):
    """The points in the support of any component, where components run along the last batch dimension."""

    def __init__(self, components: constraints.Constraint) -> None:
        self._components = components
        self.event_dim = components.event_dim

    def check(self, value: Tensor) -> Tensor:
        return self._components.check(value.unsqueeze(-1 - self.event_dim)).any(-1)

    def __repr__(self) -> str:
        return f"Union({self._components})"


def _bounded(law: Distribution) -> bool:
    if isinstance(law, Independent):
        return _bounded(law.base_dist)
    return isinstance(law, QGaussian) and law.q < 1


def _support(self: MixtureSameFamily) -> constraints.Constraint:
    components = self.component_distribution
    support = components.support if _bounded(components) else None
    return _torch_support.__get__(self) if support is None else _Union(support)


@functools.wraps(_torch_log_prob)
def _log_prob(self: MixtureSameFamily, x: Tensor) -> Tensor:
    components = self.component_distribution
    if not _bounded(components):
        return _torch_log_prob(self, x)
    # As for a QGaussian, only an explicit True refuses a point outside. Torch keeps its default on the class.
    if self._validate_args and "_validate_args" in self.__dict__:
        self._validate_sample(x)
    terms = components.log_prob(x.unsqueeze(-1 - len(self.event_shape))) + self.mixture_distribution.logits
    outside = (terms == -math.inf).all(-1)
    return terms.masked_fill(outside[..., None], 0).logsumexp(-1).masked_fill(outside, -math.inf)


@functools.wraps(_torch_expand)
def _expand(self: MixtureSameFamily, *args: Any, **kwargs: Any) -> MixtureSameFamily:
    expanded = _torch_expand(self, *args, **kwargs)
    if _bounded(self.component_distribution) and "_validate_args" not in self.__dict__:
        del expanded._validate_args  # Torch has copied its default, which would pass for a choice.
    return expanded


MixtureSameFamily.expand = _expand  # type: ignore[method-assign]
MixtureSameFamily.support = constraints.dependent_property(_support)  # type: ignore[method-assign]
MixtureSameFamily.log_prob = _log_prob  # type: ignore[method-assign]
