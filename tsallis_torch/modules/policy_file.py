"""The policy file: a versioned dictionary of tensors that loads without running code."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from tsallis_torch._common.arguments import check_finite
from tsallis_torch._common.files import atomic_write, load_checked
from tsallis_torch.modules.actor import Actor
from tsallis_torch.modules.controller import Controller
from tsallis_torch.modules.dynamics import DynamicsEnsemble
from tsallis_torch.modules.mpc import MPC
from tsallis_torch.modules.nonlinear_controller import NonlinearController
from tsallis_torch.modules.policy import QGaussianPolicy

_Module = TypeVar("_Module", bound=nn.Module)

_FORMAT = "tsallis-torch policy"
# A file takes the lowest version that holds all of it, so that earlier releases open what they can obey.
_POLICY_VERSION = 1
_CONTROLLER_VERSION = 2
_RATE_LIMITS_VERSION = 3
_MPC_VERSION = 4
_ACTOR_VERSION = 5
_MODEL_VERSION = 6
_LIMITED_MPC_VERSION = 7
_NONLINEAR_VERSION = _NEWEST_VERSION = 8
_PARAMETERS = ("gain", "bias", "log_std", "coupling")
_MPC_OPTIONS = ("steps", "q", "tau", "iterations", "weights_q", "seed")
_MPC_TERMS = ("state_low", "state_high", "move_cost", "rate_limits")


def save_policy(policy: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a policy, a controller, an actor, an MPC or a fitted model to `path`, in one step or not at all.

    The file holds no code, so an MPC must plan on a model from `fit_dynamics`, with that model's costs.

    Examples:
        >>> import os, tempfile
        >>> from tsallis_torch import QGaussianPolicy, save_policy
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_policy(QGaussianPolicy(4, 1), f"{folder}/policy.pt")
        ...     os.listdir(folder)
        ['policy.pt']
    """
    version, contents = _contents(policy)
    stored = {"format": _FORMAT, "training": policy.training, "format_version": version} | contents
    _module(stored)  # Checks it as loading will.
    with atomic_write(path) as file:
        torch.save(stored, file)


def load_policy(path: str | os.PathLike[str]) -> Any:
    """Return the module that `save_policy` wrote, on the CPU, in its dtype and mode.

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
    if not isinstance(version, int) or not 1 <= version <= _NEWEST_VERSION:
        raise ValueError(
            f"{path} has format_version {version}, and this release reads up to {_NEWEST_VERSION}; "
            "upgrade tsallis-torch."
        )
    try:
        return _module(stored).train(stored["training"])
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError, RuntimeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is a damaged policy file ({cause}); save the policy again.") from error


def _contents(policy: nn.Module) -> tuple[int, dict[str, Any]]:
    """Return the version of a module's file, and the entries that hold the module."""
    match policy:
        case QGaussianPolicy():
            return _POLICY_VERSION, {"q": policy.q} | _copied_attributes(policy, _PARAMETERS)
        case Controller():
            _, linear = _contents(policy.policy)
            own = {name: value for name, value in policy.state_dict().items() if "." not in name}
            version = _CONTROLLER_VERSION if policy.rate_limits is None else _RATE_LIMITS_VERSION
            return version, linear | {"controller": _copied(own)}
        case NonlinearController():
            return _NONLINEAR_VERSION, {"controller": _copied(policy.state_dict())}
        case Actor():
            sizes = {
                "state_dim": policy.state_dim,
                "action_dim": policy.action_dim,
                "hidden": list(policy.hidden),
                "value_hidden": list(policy.critic.hidden),
                "angles": policy.angles,
            }
            return _ACTOR_VERSION, {"sizes": sizes, "actor": _copied(policy.state_dict())}
        case DynamicsEnsemble():
            return _MODEL_VERSION, {"model": policy.stored()}
        case MPC(dynamics=DynamicsEnsemble() as model) if policy._is_learned:
            terms = _copied_attributes(policy, _MPC_TERMS)
            return _LIMITED_MPC_VERSION if terms else _MPC_VERSION, {
                "model": model.stored(),
                "limits": [policy.low.to("cpu", copy=True), policy.high.to("cpu", copy=True)],
                "final_cost": policy.final_cost is not None,
                **{name: getattr(policy, name) for name in _MPC_OPTIONS},
                **terms,
            }
        case MPC():
            raise ValueError(
                "policy is an MPC with functions of your own, and a policy file holds no code; save its "
                "state_dict(), and build the MPC again to load that."
            )
    raise ValueError(
        f"policy is a {type(policy).__name__}; pass one of QGaussianPolicy, Controller, NonlinearController, "
        "Actor, MPC, DynamicsEnsemble."
    )


def _module(stored: dict[str, Any]) -> nn.Module:
    """Return the module that a file's entries hold."""
    version = stored["format_version"]
    if version == _POLICY_VERSION:
        return _linear_policy(stored)
    if version in (_CONTROLLER_VERSION, _RATE_LIMITS_VERSION):
        return Controller(_linear_policy(stored), stored["controller"])
    if version == _NONLINEAR_VERSION:
        return NonlinearController.from_state_dict(dict(stored["controller"]))
    if version == _ACTOR_VERSION:
        with torch.device("meta"):
            actor = Actor(**stored["sizes"])
        return _filled(actor, dict(stored["actor"]))
    for name, value in dict(stored["model"]).items():
        check_finite(name, value)
    model = DynamicsEnsemble.from_state_dict(stored["model"])
    if version == _MODEL_VERSION:
        return model
    return MPC(
        model,
        model.cost,
        limits=stored["limits"],
        final_cost=model.final_cost if stored["final_cost"] else None,
        state_limits=(stored["state_low"], stored["state_high"]) if "state_low" in stored else None,
        move_cost=stored.get("move_cost"),
        rate_limits=stored.get("rate_limits"),
        **{name: stored[name] for name in _MPC_OPTIONS},
    )


def _linear_policy(stored: dict[str, Any]) -> QGaussianPolicy:
    gain = stored["gain"]
    if not (isinstance(gain, Tensor) and gain.ndim == 2 and gain.is_floating_point()):
        raise ValueError("gain is no matrix of floats")
    policy = QGaussianPolicy(gain.shape[1], gain.shape[0], stored["q"], bias="bias" in stored, device="meta")
    parameters = {name: stored[name] for name, _ in policy.named_parameters()}
    return _filled(policy, policy.state_dict() | parameters)


def _filled(module: _Module, tensors: dict[str, Any]) -> _Module:
    """Return the module with these tensors.

    It was made on the meta device, so that loading draws no random numbers, and a false size takes no memory.
    """
    blanks = {name: blank for name, blank in module.state_dict().items() if not name.endswith("_extra_state")}
    dtype = tensors[next(iter(blanks))].dtype
    for name, blank in blanks.items():
        value = tensors[name]
        if not (isinstance(value, Tensor) and value.shape == blank.shape and value.dtype == dtype):
            raise ValueError(f"{name} is no {dtype} tensor of shape {tuple(blank.shape)}")
        check_finite(f"policy.{name}", value)
    module.load_state_dict(tensors, assign=True)
    return module


def _copied_attributes(module: nn.Module, names: Sequence[str]) -> dict[str, Tensor]:
    return _copied({name: value for name in names if (value := getattr(module, name)) is not None})


def _copied(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return copies on the CPU, since torch.save writes the whole storage behind a view."""
    return {name: value.detach().to("cpu", copy=True) for name, value in tensors.items()}
