"""The policy file: a versioned dictionary of tensors that loads without running code."""

import os
from typing import Any

import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import check_finite
from tsallis_torch._common.files import atomic_write
from tsallis_torch._common.torch_files import load_checked
from tsallis_torch.modules.controller import Controller
from tsallis_torch.modules.dynamics import DynamicsEnsemble
from tsallis_torch.modules.mpc import MPC
from tsallis_torch.modules.policy import QGaussianPolicy

_FORMAT = "tsallis-torch policy"
# A file takes the lowest version that holds all of it, so that earlier releases open what they can obey.
_POLICY_VERSION = 1
_CONTROLLER_VERSION = 2
_RATE_LIMITS_VERSION = 3
_MPC_VERSION = 4
_PARAMETERS = ("gain", "bias", "log_std", "coupling")
_MPC_OPTIONS = ("steps", "q", "tau", "iterations", "weights_q", "seed")


def save_policy(policy: QGaussianPolicy | Controller | MPC, path: str | os.PathLike[str]) -> None:
    """Write the policy, controller or MPC to `path`, which is replaced in one step or not at all.

    The file holds no code, so an MPC must plan on a model from `fit_dynamics`, with that model's costs.

    Examples:
        >>> import os, tempfile
        >>> from tsallis_torch import QGaussianPolicy, save_policy
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_policy(QGaussianPolicy(4, 1), f"{folder}/policy.pt")
        ...     os.listdir(folder)
        ['policy.pt']
    """
    if not isinstance(policy, QGaussianPolicy | Controller | MPC):
        raise ValueError(
            f"policy is a {type(policy).__name__}; pass a QGaussianPolicy, a Controller or an MPC."
        )
    entries = _mpc_entries(policy) if isinstance(policy, MPC) else _linear_entries(policy)
    with atomic_write(path) as file:
        torch.save({"format": _FORMAT, "training": policy.training} | entries, file)


def _mpc_entries(mpc: MPC) -> dict[str, Any]:
    model: Any = mpc.dynamics
    learned = isinstance(model, DynamicsEnsemble)
    if not (learned and mpc.cost == model.cost and mpc.final_cost in (None, model.final_cost)):
        raise ValueError(
            "policy is an MPC with functions of your own, and a policy file holds no code; save its "
            "state_dict(), and build the MPC again to load that."
        )
    stored = {
        "format_version": _MPC_VERSION,
        "model": model.stored(),
        "limits": [mpc.low.to("cpu", copy=True), mpc.high.to("cpu", copy=True)],
        "final_cost": mpc.final_cost is not None,
        **{name: getattr(mpc, name) for name in _MPC_OPTIONS},
    }
    _build_mpc(stored)  # Checks it as loading will.
    return stored


def _linear_entries(policy: QGaussianPolicy | Controller) -> dict[str, Any]:
    stored: dict[str, Any] = {"format_version": _POLICY_VERSION}
    if isinstance(policy, Controller):
        own = {name: value for name, value in policy.state_dict().items() if "." not in name}
        buffers = {name: value.to("cpu", copy=True) for name, value in own.items()}
        version = _CONTROLLER_VERSION if policy.rate_limits is None else _RATE_LIMITS_VERSION
        stored |= {"format_version": version, "controller": buffers}
        policy = Controller(policy.policy, buffers).policy  # Checks the buffers as loading will.
    stored["q"] = policy.q
    for name in _PARAMETERS:
        if (value := getattr(policy, name)) is not None:
            check_finite(f"policy.{name}", value)
            # A copy, since torch.save writes the whole storage behind a view.
            stored[name] = value.detach().to("cpu", copy=True)
    return stored


def load_policy(path: str | os.PathLike[str]) -> Any:
    """Return the `QGaussianPolicy`, `Controller` or `MPC` that was saved, on the CPU, in its dtype and mode.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is damaged, holds something else, or comes from a newer version.

    Examples:
        >>> import tempfile
        >>> from tsallis_torch import QGaussianPolicy, load_policy, save_policy
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_policy(QGaussianPolicy.from_gain([[0.5]], [[1.0]]), f"{folder}/policy.pt")
        ...     policy = load_policy(f"{folder}/policy.pt")
        >>> policy.eval()([2.0]).tolist()
        [-1.0]
    """
    try:
        stored = load_checked(path)
    except ValueError as error:
        raise ValueError(f"{path} is damaged or is no policy file; pass one from save_policy.") from error
    if not isinstance(stored, dict) or str(stored.get("format")) != _FORMAT:
        raise ValueError(f"{path} is a torch file but no policy file; pass one from save_policy.")
    version = stored.get("format_version")
    if not isinstance(version, int) or not _POLICY_VERSION <= version <= _MPC_VERSION:
        raise ValueError(
            f"{path} has format_version {version}, and this release reads up to {_MPC_VERSION}; "
            "upgrade tsallis-torch."
        )
    try:
        if version == _MPC_VERSION:
            return _build_mpc(stored).train(stored["training"])
        policy = _build(stored)
        loaded = policy if version == _POLICY_VERSION else Controller(policy, stored["controller"])
        return loaded.train(stored["training"])
    except (LookupError, OverflowError, TypeError, ValueError, RuntimeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is a damaged policy file ({cause}); save the policy again.") from error


def _build_mpc(stored: dict[str, Any]) -> MPC:
    for name, value in dict(stored["model"]).items():
        check_finite(name, value)
    model = DynamicsEnsemble.from_state_dict(stored["model"])
    return MPC(
        model,
        model.cost,
        limits=stored["limits"],
        final_cost=model.final_cost if stored["final_cost"] else None,
        **{name: stored[name] for name in _MPC_OPTIONS},
    )


def _build(stored: dict[str, Any]) -> QGaussianPolicy:
    gain = stored["gain"]
    if not (isinstance(gain, Tensor) and gain.ndim == 2 and gain.is_floating_point()):
        raise ValueError("gain is no matrix of floats")
    # On the meta device, so that loading draws no random numbers.
    policy = QGaussianPolicy(gain.shape[1], gain.shape[0], stored["q"], bias="bias" in stored, device="meta")
    for name, blank in list(policy.named_parameters()):
        value = stored[name]
        if not (isinstance(value, Tensor) and value.shape == blank.shape and value.dtype == gain.dtype):
            raise ValueError(f"{name} is no {gain.dtype} tensor of shape {tuple(blank.shape)}")
        check_finite(name, value)
        setattr(policy, name, nn.Parameter(value))
    return policy
