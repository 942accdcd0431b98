"""The policy file: a versioned dictionary of tensors that loads without running code."""

import os

import torch

from tsallis_torch._files import atomic_write
from tsallis_torch.modules.policy import QGaussianPolicy

_FORMAT = "tsallis-torch policy"
_FORMAT_VERSION = 1


def save_policy(policy: QGaussianPolicy, path: str | os.PathLike[str]) -> None:
    """Write the policy to `path`, which is replaced in one step or not at all."""
    parameters = {name: value.detach().to("cpu", copy=True) for name, value in policy.named_parameters()}
    with atomic_write(path) as file:
        torch.save({"format": _FORMAT, "format_version": _FORMAT_VERSION, "q": policy.q, **parameters}, file)


def load_policy(path: str | os.PathLike[str]) -> QGaussianPolicy:
    """Read a policy that `save_policy` wrote."""
    stored = torch.load(path, map_location="cpu", weights_only=True)
    n, m = stored["gain"].shape
    policy = QGaussianPolicy(m, n, stored["q"], bias="bias" in stored, device="meta")
    policy.load_state_dict(
        {**policy.state_dict(), **{k: stored[k] for k, _ in policy.named_parameters()}}, assign=True
    )
    return policy
